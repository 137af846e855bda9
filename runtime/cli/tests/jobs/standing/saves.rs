//! Going down, and coming up again.

use std::fs;

use nix::sys::signal::Signal;

use super::Standing;
use crate::harness::{Json, Sandbox, alter, noise, signal};

#[test]
fn blocks_come_back_on_other_nodes_and_past_one_bad_copy() {
    let (store, bytes) = (Standing::up("-n 3"), noise(5, 600_000));
    let id = store.put("--name all --copies 3", &bytes);
    store.put("--name majority --protocol majority", &bytes[1..]);
    store.output("block lock all --lease 100000");
    store.down();
    let save = |node| store.0.node_files(node, ".committed").remove(0);
    alter(&save(0), |file| file[500_000] ^= 1);
    store.0.remove_folder(1);
    store.run("up -n 4").said("damaged copies");
    assert_eq!(store.status()["redundant"], true);
    store.output("block lock all");
    store.down();

    // A power cut between the nodes' renames leaves this.
    fs::rename(save(0), save(0).with_extension("prepared")).unwrap();
    store.run("up -n 1").said("too few nodes");
    assert!(store.get(&id) == bytes && store.get("majority") == bytes[1..]);
    store.down();
    assert_eq!((0..4).map(|node| store.0.node_files(node, "").len()).sum::<usize>(), 1);

    let committed = save(0);
    fs::rename(&committed, committed.with_extension("prepared")).unwrap();
    store.run("up").said("never marked as whole");
    store.output("down --without-saving");
    fs::rename(committed.with_extension("prepared"), committed).unwrap();

    let good = fs::read(save(0)).unwrap();
    alter(&save(0), |file| file[8] = 3);
    store.run("up").failed(1, "it has format 3");
    fs::write(save(0), &good[..good.len() - 1]).unwrap();
    store.run("up").failed(1, "no good copy of block");
    store.0.wait_until_empty();
    store.output("up --accept-loss");
    assert_eq!(store.output("block ls").matches("lost").count(), 1);
    store.down();
}

#[test]
fn a_store_that_cannot_be_saved_stays_up_and_sigterm_saves_it() {
    let store = Standing::up("-n 2");
    store.put("--name b --copies 1", &[1]);
    let holder = store.holders("b")[0];
    let folder = store.folder(holder);
    fs::write(&folder, "").unwrap();
    store
        .run("down")
        .failed(1, &format!("was not saved, and stays up: node {holder}: cannot write"));
    store.connect().map("b").unwrap().put(&[2u8]).unwrap();
    fs::remove_file(folder).unwrap();
    store.signal(1, "agent_pid", Signal::SIGTERM);
    store.0.wait_until_empty();

    store.output("up");
    store.connect().map("b").unwrap().put(&[3u8]).unwrap();
    let agents = [0, 1].map(|node| store.node(node)["agent_pid"].number());
    agents.into_iter().for_each(|pid| signal(pid, Signal::SIGKILL));
    store.0.wait_until_empty();
    store.run("block get b got").failed(1, "the store is not up");
    store.run("up").said("ended without `pagemesh down`");
    assert_eq!(store.get("b"), [2]);
    store.output("down --without-saving");
    assert_eq!(store.0.processes(), [0; 0]);
}

#[test]
fn a_save_of_the_first_format_comes_up() {
    let store = Standing::from_fixture("save-format-1");
    store.output("up");
    assert_eq!(store.get("greeting"), b"hello\n");
    assert!(store.get("sparse") == [&[0; 524_288][..], b"hello\n"].concat());
    assert!(store.output("block ls").contains("majority   2/2"));
    assert_eq!(store.get("hashed"), [0]);
    assert_eq!(store.output("block ls").matches("hashed").count(), 2, "its name and its placing");
    assert_eq!(
        store.output("tuple take [null,7,null,null] --space bag"),
        r#"["task",7,0.5,{"bytes":"00ff"}]"#
    );
    store.down();
}

/// It was forced with one of two agents, after an earlier save, and has its flags beside it.
#[test]
fn a_save_of_the_second_format_comes_up() {
    let store = Standing::from_fixture("save-format-2");
    store.0.set_mode("store/up.json", 0o600);
    let ended = store.run("up").said("forced without some of the agents");
    let ended = ended.said("\"both\" may be out of date").said("\"gone\" may be out of date");
    assert!(!ended.stderr.contains("here"));
    assert_eq!(
        ["here", "both", "gone"].map(|name| store.get(name)),
        [b"new\n", b"new\n", b"old\n"]
    );
    assert_eq!(store.node(1)["group"], "b");
    assert_eq!(store.node(1)["offered_bytes"], 4 << 20);
    store.down();
    assert_eq!(store.saves().len(), 2);
}

#[test]
fn a_block_that_is_out_of_reach_stops_the_command_but_not_a_signal() {
    let store = Standing::up("-n 3 --node-timeout 2");
    store.put("--name kept --copies 3", &[1]);
    store.put("--name scratch --copies 1", &[2]);
    store.down();
    store.output("up --node-timeout 2");
    let dead = store.holders("scratch")[0];
    store.signal(dead, "agent_pid", Signal::SIGKILL);
    store.run("down").failed(1, "stays up: block \"scratch\" needs one of the nodes");
    assert_eq!(store.get("kept"), [1]);
    store.signal((dead + 1) % 3, "agent_pid", Signal::SIGTERM);
    store.0.wait_until_empty();
    let log = store.0.text("store/standing.log");
    assert!(log.contains("what an earlier save has: block \"scratch\""), "{log}");
    store.run("up").said("block \"scratch\" may be out of date");
    assert_eq!(store.get("kept"), [1]);
    assert_eq!(store.get("scratch"), [2]);
    store.down();
}

#[test]
fn a_save_on_a_signal_spares_a_bad_disk_if_the_others_have_all() {
    let store = Standing::up("-n 3");
    store.put("--name pair --copies 2", &[1]);
    let bad = store.folder(store.holders("pair")[0]);
    fs::write(&bad, "").unwrap();
    store.signal(0, "agent_pid", Signal::SIGTERM);
    store.0.wait_until_empty();
    fs::remove_file(bad).unwrap();
    store.output("up");
    assert_eq!(store.get("pair"), [1]);
    store.down();
}

#[test]
fn a_save_on_a_signal_that_needs_a_bad_disk_says_so_and_leaves_what_it_wrote() {
    let store = Standing::up("-n 3 --node-timeout 2");
    store.put("--name all --copies 3", &[1]);
    store.put("--name lone --copies 1", &[2]);
    let holder = store.holders("lone")[0];
    let (bad, ending) = (store.folder(holder), (holder + 1) % 3);
    fs::write(&bad, "").unwrap();
    store.signal(ending, "agent_pid", Signal::SIGTERM);
    store.wait_for_state(ending, "away");
    assert_eq!(store.get("lone"), [2]);
    store.output("down --without-saving");
    let log = store.0.text("store/standing.log");
    assert!(log.contains(&format!("could not be saved: node {holder}: cannot write")), "{log}");

    fs::remove_file(bad).unwrap();
    let warning = store.run("up").succeeded().stderr;
    let name = warning.split(' ').find(|word| word.ends_with(".prepared")).expect(&warning);
    store.output("down --without-saving");
    let prepared = store.0.path(format!("store/{name}"));
    fs::rename(&prepared, prepared.with_extension("committed")).unwrap();
    store.output("up --accept-loss");
    assert_eq!(store.get("all"), [1]);
    store.down();
}

#[test]
fn a_save_on_a_signal_that_fails_gives_up_no_block() {
    let store = Standing::up("-n 5 --node-timeout 2");
    store.put("--name lone --copies 1", &[2]);
    let away = store.holders("lone")[0];
    let [frozen, ending] = [away, (away + 1) % 5].map(|node| store.node(node));
    store.0.write(format!("store/node-{}", (away + 2) % 5), "");
    signal(frozen["pid"].number(), Signal::SIGSTOP);
    store.wait_for_state(away, "away");
    signal(ending["agent_pid"].number(), Signal::SIGTERM);
    store.wait_for_state((away + 1) % 5, "away");
    signal(frozen["pid"].number(), Signal::SIGCONT);
    store.wait_for_state(away, "running");
    fs::remove_file(store.folder((away + 2) % 5)).unwrap();
    assert_eq!(store.get("lone"), [2]);
    store.output("down --without-saving");
}

#[test]
fn a_folder_that_cannot_be_listed_is_not_taken_for_an_empty_one() {
    let store = Standing::up_in(Sandbox::unprivileged(), "--transport tcp");
    assert_eq!(store.status()["transport"], "tcp");
    store.output("tuple insert [1]");
    store.down();
    store.0.set_mode("store/node-0", 0);
    store.run("up").failed(1, "Make it readable");
    store.0.set_mode("store/node-0", 0o700);
    store.output("up");
    assert_eq!(store.output("tuple take [null]"), "[1]");
    store.down();
}
