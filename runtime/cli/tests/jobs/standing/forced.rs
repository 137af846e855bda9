//! `down --force`.

use std::fs;

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use super::Standing;
use crate::harness::{Json, signal};

impl Standing {
    /// Kills the agents at once, and waits until the others have no leader.
    fn kill_agents(&self, ids: &[u64]) {
        let pids = Vec::from_iter(ids.iter().map(|&id| self.node(id)["agent_pid"].as_u64()));
        pids.into_iter().for_each(|pid| signal(pid.unwrap(), SIGKILL));
        self.wait_until(|status| status["store"]["leader"].is_null());
    }
}

#[test]
fn the_survivors_are_saved_and_what_may_lag_is_named() {
    let store = Standing::up("-n 4 --memory 4MiB");
    store.put("--name gone --copies 1", b"old");
    store.restart();
    store.connect().map("gone").unwrap().put(b"new").unwrap();
    store.put("--name pair", b"current");
    store.put("--name all --copies 4", b"unproven");
    let pair = store.holders("pair");
    let dead = Vec::from_iter((0..4).filter(|node| !pair.contains(node)));
    assert!(dead.contains(&store.holders("gone")[0]), "new copies go where there is most room");
    store.kill_agents(&dead);
    assert!(store.output("status").contains("pagemesh down --force"));
    store.run("up").failed(1, "pagemesh down --force");

    let ended = store.run("down --force").said("may lack the last updates: block \"all\"\n");
    ended.said("what an earlier save has: block \"gone\"\n");
    assert_eq!(store.0.processes(), [0; 0]);
    let ended = store.run("up").said("\"all\" may be out of date").said("\"gone\" may be out");
    assert!(!ended.said("Nodes: 4").stderr.contains("pair"));
    assert_eq!([store.get("pair"), store.get("all")], [&b"current"[..], b"unproven"]);
    assert_eq!(store.get("gone"), b"old");
    store.down();
    assert_eq!(store.saves().len(), 4);
}

/// The group has gone on without the survivor. That may still think itself a member, or may find the
/// news in its socket and drop its copy.
#[test]
fn a_survivor_that_was_left_behind_is_not_passed_off_as_current() {
    let store = Standing::up("-n 3 --node-timeout 2");
    store.put("--name x --copies 3", b"old");
    store.restart();
    let [first, second, last] = [0, 1, 2].map(|node| store.node(node));
    let frozen = ["pid", "agent_pid"].map(|process| last[process].number());
    frozen.into_iter().for_each(|pid| signal(pid, SIGSTOP));
    store.connect().map("x").unwrap().put(b"new").unwrap();
    [first, second].iter().for_each(|node| signal(node["agent_pid"].number(), SIGKILL));
    frozen.into_iter().for_each(|pid| signal(pid, SIGCONT));
    store.run("down --force").said(": block \"x\"");
    store.run("up").said("block \"x\" may be out of date").said("forced without some");
    // The update may have been waiting in the frozen node's socket.
    assert!([b"old", b"new"].map(Vec::from).contains(&store.get("x")));
    store.down();
}

#[test]
fn a_forced_save_that_cannot_be_written_ends_nothing() {
    let store = Standing::up("-n 2");
    store.put("--name x --copies 1", b"old");
    let (block, holder) = (store.connect().map("x").unwrap(), store.holders("x")[0]);
    let folder = store.folder(holder);
    fs::write(&folder, "").unwrap();
    store.run("down --force").failed(1, &format!("stays up: node {holder}: cannot write"));
    block.put(b"new").unwrap();
    fs::remove_file(folder).unwrap();
    assert!(!store.run("down --force").succeeded().stderr.contains("warning"));
    assert!(!store.run("up").succeeded().stderr.contains("warning"));
    assert_eq!(store.get("x"), b"new");
    store.down();
}

#[test]
fn an_older_copy_does_not_take_the_place_of_one_whose_folder_is_missing() {
    let store = Standing::up("-n 4");
    store.put("--name x", b"old");
    store.restart();
    store.connect().map("x").unwrap().put(b"new").unwrap();
    let holders = store.holders("x");
    store.kill_agents(&[holders[0], (0..4).find(|node| !holders.contains(node)).unwrap()]);
    store.run("down --force").said("may lack the last updates: block \"x\"");

    let (folder, aside) = (store.folder(holders[1]), store.0.path("aside"));
    fs::rename(&folder, &aside).unwrap();
    store.run("up").failed(1, "no good copy of block \"x\". Put back");
    fs::rename(&aside, &folder).unwrap();
    store.run("up").said("\"x\" may be out of date");
    assert_eq!(store.get("x"), b"new");
    store.down();
}
