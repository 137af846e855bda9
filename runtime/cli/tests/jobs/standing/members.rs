//! Nodes that join and retire.

use super::Standing;
use crate::harness::{Sandbox, noise};

#[test]
fn data_follows_the_nodes_until_none_of_the_first_is_left() {
    let (store, bytes) = (Standing::up("-n 2 --memory 4MiB"), noise(4, 1 << 20));
    store.put("--name single --copies 1", &bytes);
    store.put("--name double --protocol majority", &bytes);
    let early = store.connect().map("double").unwrap();
    let idle = store.connect();
    store.run("retire 0").failed(1, "node 0 cannot hand over its copy of block \"double\"");
    store.run("retire 7").failed(1, "has no node 7");
    assert_eq!(store.output("join -n 2 --groups new"), "2\n3");
    for node in [0, 1] {
        store.output(&format!("retire {node}"));
        assert!(early.get::<u8>().unwrap() == bytes);
    }
    assert_eq!(store.status()["redundant"], true);
    assert_eq!(store.0.processes().len(), 4);
    assert!(idle.map("single").unwrap().get::<u8>().unwrap() == bytes);

    let node = store.holders("single")[0];
    store.output(&format!("reconfigure {node} --memory 3MiB"));
    assert_eq!(store.node(node)["offered_bytes"], 3 << 20);
    store.run(&format!("reconfigure {node} --memory 1KiB")).failed(1, "cannot hand over");
    store.run(&format!("reconfigure {node} --memory 1PiB")).failed(1, "cannot offer 1.0 PiB");
    store.output("block free double");
    store.output(&format!("reconfigure {node} --memory 1KiB"));
    assert_eq!(store.holders("single"), [5 - node]);
    store.output(&format!("retire {node}"));
    store.run(&format!("retire {}", 5 - node)).failed(1, "the last in service");
    assert!(store.get("single") == bytes);
    store.down();
}

#[test]
fn a_node_retires_while_another_is_dead() {
    let store = Standing::up("-n 3 --node-timeout 2");
    store.put("--name b --copies 1", b"kept");
    let [dead, retiring] = [1, 2].map(|step| (store.holders("b")[0] + step) % 3);
    store.signal(dead, "agent_pid", nix::sys::signal::Signal::SIGKILL);
    store.wait_until(|status| status["nodes"][usize::try_from(dead).unwrap()]["state"] == "away");
    store.output(&format!("retire {retiring}"));
    assert_eq!((store.output("rejoin"), store.get("b")), (dead.to_string(), b"kept".to_vec()));
    store.down();
}

#[test]
fn a_node_that_retires_hands_over_its_part_of_the_files() {
    let (store, bytes) = (Standing::up("-n 4"), noise(5, 6 << 20));
    let sandbox = &store.0;
    let move_away = |folder: &str| sandbox.rename(format!("store/{folder}"), folder);
    let export = || {
        store.output("fs export data out");
        sandbox.read("out")
    };
    sandbox.write("data", &bytes);
    store.output("fs import data data");
    store.output("join -n 2");
    store.output("retire 0");

    // An unfinished job's checkpoint moves too.
    let job = "mgs --size 50 --permanent-every 10";
    store.run(&format!("{job} --output /dev/full")).failed(1, "No space");
    store.output("retire 1");
    let resumed = store.run(&format!("{job} --resume")).succeeded();
    assert!(resumed.stderr.contains("resuming") && !resumed.stderr.contains("copying"));
    ["node-0", "node-1"].into_iter().for_each(move_away);
    assert!(export() == bytes);

    // The file has both its copies without those folders, also once the store is down.
    store.down();
    store.output("run -- true");
    store.output("up");
    store.output("run -- true");
    store.down();
    assert!(!sandbox.path("store/node-0").exists());
    move_away("node-4");
    assert!(export() == bytes);
}

#[test]
fn a_node_does_not_retire_under_a_job() {
    let store = Standing::up("-n 3");
    let script = "\"$PAGEMESH\" retire 0 --dir store";
    let mut job = store.0.command("run --dir store --ranks 1 -- sh -c");
    store.0.start(job.arg(script)).wait().failed(1, "node 0 cannot hand its part of them over");
    assert_eq!(store.node(0)["state"], "running");
    store.down();
}

#[test]
fn a_node_whose_folder_takes_no_write_can_retire() {
    let (sandbox, bytes) = (Sandbox::unprivileged(), noise(6, 2 << 20));
    sandbox.import("data", &bytes, 3);
    let store = Standing::up_in(sandbox, "-n 3");
    store.0.set_mode("store/node-0", 0o555);
    store.output("retire 0");
    store.output("run -- true");
    store.down();
    store.0.set_mode("store/node-0", 0o700);
    store.0.remove_folder(0);
    store.0.remove_folder(1);
    assert!(store.0.export("data") == bytes);
}
