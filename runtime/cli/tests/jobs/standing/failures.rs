//! Nodes, agents and clients that die or freeze.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use pagemesh::{ErrorKind, Store};

use super::Standing;
use crate::harness::{Json, assert_kind, is_rank, noise, signal, wait_for_file, wait_until};

const IMPATIENT: &str = "--node-timeout 2 --client-timeout 2";

#[test]
fn histories_are_linearizable_while_nodes_and_managers_die_and_freeze() {
    let store = Standing::up(&format!("-n 4 {IMPATIENT}"));
    let (is_over, rounds, client) = (AtomicBool::new(false), AtomicUsize::new(0), store.connect());
    let should_stop = || rounds.fetch_add(1, SeqCst) == usize::MAX || is_over.load(SeqCst);
    let let_them_work = || {
        let before = rounds.load(SeqCst);
        wait_until("the clients", || rounds.load(SeqCst) > before + 100);
        store.wait_until_whole();
    };
    let leader_of = |block: usize| store.status()["store"]["blocks"][block]["nodes"][0].number();
    let calls = std::thread::scope(|scope| {
        let clients = scope.spawn(|| pagemesh_sim::standing::real::exercise(&client, should_stop));
        let faults = scope.spawn(|| {
            for block in [0, 1, 0] {
                let_them_work();
                store.kill(&[leader_of(block)]);
            }
            let_them_work();
            // It comes back with old copies, and calls that have waited for it.
            let node = leader_of(1);
            let frozen = ["pid", "agent_pid"].map(|process| store.signal(node, process, SIGSTOP));
            store.wait_until(|status| {
                status["redundant"] == true
                    && status["nodes"][usize::try_from(node).unwrap()]["used_bytes"] == 0
            });
            frozen.into_iter().for_each(|pid| signal(pid, SIGCONT));
            let_them_work();
            let manager = store.status()["store"]["leader"].number();
            store.signal(manager, "agent_pid", SIGKILL);
            store.wait_until(|status| {
                status["redundant"] == true
                    && status["nodes"][usize::try_from(manager).unwrap()]["state"] == "away"
            });
            assert_eq!(store.output("rejoin"), manager.to_string());
            let_them_work();
        });
        let faults = faults.join();
        is_over.store(true, SeqCst);
        let calls = clients.join().unwrap().unwrap();
        faults.map(|()| calls).unwrap()
    });
    assert!(calls > 600);
    store.down();
}

/// The timeout is so long that only the protocol can get past the frozen node.
#[test]
fn a_majority_goes_on_without_any_one_copy_and_write_all_reads_from_any() {
    let store = Standing::up("-n 3 --node-timeout 86400");
    store.put("--name majority --protocol majority", &[0]);
    store.put("--name all --copies 3", &[7]);
    let (majority, all) =
        (store.connect().map("majority").unwrap(), store.connect().map("all").unwrap());
    for node in 0..3u8 {
        let frozen = store.signal(node.into(), "pid", SIGSTOP);
        majority.put(&[node]).unwrap();
        assert_eq!((store.get("majority"), all.get().unwrap()), (vec![node], vec![7u8]));
        signal(frozen, SIGCONT);
    }
    store.down();
}

#[test]
fn copies_are_restored_and_a_loss_is_named() {
    let (store, bytes) = (Standing::up("-n 3"), noise(3, 3_000_000));
    store.put("--name two", &bytes);
    for _ in 0..3 {
        store.kill(&store.holders("two")[..1]);
        store.wait_until_whole();
    }
    store.put("--name three --copies 3", &bytes);
    assert!(store.get("two") == bytes);
    store.kill(&store.holders("two"));
    assert!(store.get("three") == bytes);
    store.run("block get two got").failed(1, "block \"two\" is lost");
    assert_eq!(store.status()["redundant"], false);
    store.output("block free two");
    store.wait_until_whole();
    store.down();
}

#[test]
fn a_silent_clients_lock_is_released_and_its_late_write_is_refused() {
    if is_rank() {
        let mut block = Store::connect("store").unwrap().map("b").unwrap();
        let guard = block.lock().unwrap();
        println!("locked");
        wait_for_file("go");
        guard.put(&[1u8]).unwrap();
        println!("kept");
        nix::sys::signal::raise(SIGSTOP).unwrap();
        assert_kind(guard.put(&[3u8]), ErrorKind::LeaseLost);
        assert_kind(guard.unlock(), ErrorKind::LeaseLost);
        std::process::exit(0);
    }
    let store = Standing::up(&format!("-n 3 {IMPATIENT}"));
    store.put("--name b", &[0]);
    let mut holder = store.0.start(&mut store.0.outsider());
    holder.wait_for_output("locked", 1);
    // A lease of another block that runs out shows that the holder has outlasted its own.
    store.put("--name clock", &[0]);
    store.output("block lock clock --lease 3");
    store.kill(&store.holders("b")[..1]);
    store.output("block lock clock");
    store.0.write("go", "");
    holder.wait_for_output("kept", 1);

    let mut block = store.connect().map("b").unwrap();
    block.lock().unwrap().put(&[2u8]).unwrap();
    signal(holder.pid(), SIGCONT);
    holder.wait().succeeded();
    assert_eq!(store.get("b"), [2]);
    store.down();
}
