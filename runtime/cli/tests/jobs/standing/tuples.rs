//! Tuple spaces.

use std::time::Duration;

use nix::sys::signal::Signal::{SIGKILL, SIGSTOP};
use pagemesh::{ErrorKind, Pattern, Space, SpaceOptions, template, tuple};

use super::Standing;
use crate::harness::{Json, Running, Sandbox, assert_kind, is_rank, signal};

#[allow(dead_code)]
mod primes {
    include!("../../../../../examples/src/bin/primes.rs");

    pub fn run_with(words: &str) {
        run(&Vec::from_iter(words.split(' '))).unwrap()
    }
}

#[test]
fn the_bag_of_tasks_is_exact_while_workers_and_pairs_of_nodes_are_killed() {
    if is_rank() {
        primes::run_with(&std::env::var("WORDS").unwrap());
        std::process::exit(0);
    }
    let store = Standing::up("-n 5 --node-timeout 2 --client-timeout 2");
    let start =
        |words: &str| store.0.start(store.0.outsider().env("WORDS", format!("store {words}")));
    let space = store.connect().space("primes", &SpaceOptions::new().tolerance(2)).unwrap();
    let counter = start("count 3000000");
    // Tasks are let out a few at a time, so that every round has work however fast the workers are.
    let mut held = Vec::from_iter((0..1000).map(|task| {
        space.lease(&template![task, Pattern::int(), Pattern::int(), Pattern::int()]).unwrap()
    }));
    let mut workers: Vec<Running> = vec![start("work")];
    for (round, process) in ["pid", "agent_pid", "pid"].into_iter().enumerate() {
        let class = &store.status()["store"]["spaces"][0]["classes"][round % 2];
        let pair = [0, 1].map(|index| class[index].number());
        let pids = pair.map(|node| store.node(node)[process].number());
        workers.push(start("work"));
        held.truncate(held.len() - 300);
        pids.into_iter().for_each(|pid| signal(pid, SIGSTOP));
        pids.into_iter().for_each(|pid| signal(pid, SIGKILL));
        let victim = workers.remove(0);
        signal(victim.pid(), SIGKILL);
        victim.wait();
        if process == "agent_pid" {
            store.wait_until(|status| {
                let classes = status["store"]["spaces"][0]["classes"].as_array().unwrap();
                let is_refilled = |class: &serde_json::Value| {
                    let nodes = class.as_array().unwrap();
                    nodes.len() == 3 && pair.iter().all(|&dead| !nodes.contains(&dead.into()))
                };
                classes.iter().all(is_refilled)
            });
            // Three nodes could not outlast two more crashes.
            assert_eq!(store.status()["redundant"], false);
            assert_eq!(store.output("rejoin").lines().count(), 2);
        }
        store.wait_until(|status| {
            pair.iter()
                .zip(pids)
                .all(|(&node, pid)| status["nodes"][usize::try_from(node).unwrap()][process] != pid)
        });
        store.wait_until_whole();
    }
    drop(held);
    workers.push(start("work"));
    counter.wait().printed("there are 216816 primes below 3000000\n");
    assert_eq!(space.count().unwrap(), 0);
    for worker in workers {
        signal(worker.pid(), SIGKILL);
        worker.wait();
    }
    store.down();
}

#[test]
fn the_command_keeps_every_kind_of_field_across_a_restart() {
    let store = Standing::up_in(Sandbox::unprivileged(), "-n 3");
    let tuple = |action: &str, json: &str| {
        store.0.start(store.0.command(&format!("tuple {action} --dir store")).arg(json)).wait()
    };
    let odd = r#"["né \"$x\"\n",-9223372036854775808,0.30000000000000004,1.0,{"bytes":"00ff"},{"float":"-inf"}]"#;
    for json in [odd, r#"["k",1]"#, r#"["k",2.5]"#, r#"["k",3]"#, r#"["k","x"]"#] {
        tuple("insert", json).succeeded();
    }
    let leased: serde_json::Value =
        serde_json::from_str(&tuple("take --lease 9999", r#"["k",null]"#).stdout).unwrap();
    assert_eq!(leased["tuple"].to_string(), r#"["k",1]"#);
    store.down();
    store.output("up -n 4");

    let found =
        |action: &str, json: &str| tuple(action, json).succeeded().stdout.trim_end().to_owned();
    assert_eq!(found("read", odd), odd);
    assert_eq!(found("take", r#"[null,{"min":2,"max":3}]"#), r#"["k",2.5]"#);
    assert_eq!(found("take", r#"["k",{"type":"string"}]"#), r#"["k","x"]"#);
    tuple("take --timeout 0.05", r#"["k",1.0]"#).failed(3, "no tuple");
    let complete = |leased: &serde_json::Value| {
        tuple(&format!("complete {}", leased["lease"].as_str().unwrap()), "[5]")
    };
    complete(&leased).failed(1, "the lease has ended");
    let leased: serde_json::Value =
        serde_json::from_str(&found("take --lease 9999", r#"["k",null]"#)).unwrap();
    complete(&leased).succeeded();
    assert_eq!(
        [found("take --timeout 0", "[null]"), found("take", "[null,null]")],
        ["[5]", r#"["k",3]"#]
    );
    assert!(store.output("tuple ls").contains(" 1 tuples  tolerance 1  2 classes"));

    for (json, words) in [
        ("[null]", "is no field"),
        ("[]", "1 to 64 fields"),
        ("7", "JSON array"),
        ("[99999999999999999999]", "64 bits"),
    ] {
        tuple("insert", json).failed(1, words);
    }
    store.run("tuple create --space two --tolerance 2").failed(1, "needs 5 nodes");
    store.run("tuple create --space two --delta 1 --tolerance 1").failed(1, "Choose another δ");
    store.run("tuple create --tolerance 0").failed(1, "exists, with a tolerance of 1");
    store.output("retire 0");
    store.run("retire 1").failed(1, "could not give the space \"default\" its tolerance");
    store.output("tuple free");
    store.run("tuple free").failed(1, "has no space");
    store.down();
}

#[test]
fn a_blocked_take_outlives_its_nodes_and_a_killed_one_takes_nothing() {
    let store = Standing::up("-n 3");
    store.output("tuple insert [0]");
    let takers = ["[1,null]", "[null,2,null]", "[3,null]", "[3,null] --lease 600"]
        .map(|json| store.0.start_command(&format!("tuple take {json} --dir store")));
    for node in 0..3 {
        store.kill(&[node]);
        store.wait_until_whole();
    }
    let [keyed, wildcard, killed @ ..] = takers;
    for taker in killed {
        signal(taker.pid(), SIGKILL);
        taker.wait();
    }
    for json in ["[3,3]", "[1,1]", "[9,2,2]"] {
        store.output(&format!("tuple insert {json}"));
    }
    assert_eq!(
        [keyed, wildcard].map(|taker| taker.wait().succeeded().stdout),
        ["[1,1]\n", "[9,2,2]\n"]
    );
    assert_eq!(store.output("tuple take [null,null] --timeout 0"), "[3,3]");
    store.down();
}

#[test]
fn going_down_under_busy_workers_loses_and_repeats_no_tuple() {
    let store = Standing::up("-n 3");
    let open = || store.connect().space("busy", &SpaceOptions::new()).unwrap();
    let space = open();
    let pass = |key: i32| {
        let steps = [
            |space: &Space, key| space.insert(&tuple![key]),
            |space: &Space, key| space.take(&template![key]).map(drop),
        ];
        steps.iter().cycle().take_while(|step| step(&space, key).is_ok()).count() % 2
    };
    let held: usize = std::thread::scope(|scope| {
        let workers = [0, 1, 2, 3].map(|key| scope.spawn(move || pass(key)));
        space.read(&template![3]).unwrap();
        store.down();
        workers.map(|worker| worker.join().unwrap()).iter().sum()
    });
    store.output("up");
    assert_eq!(open().count().unwrap(), held as u64);
    store.down();
}

#[test]
fn a_full_space_pushes_back_and_a_freed_one_wakes_its_waiters() {
    let store = Standing::up("-n 2");
    let space = store.connect().space("small", &SpaceOptions::new().memory(128 << 10)).unwrap();
    let large = |number: i32| tuple![number, vec![7; 60_000]];
    assert_kind(space.insert(&tuple![vec![7; 1 << 16]]), ErrorKind::InvalidUse);
    space.insert(&large(0)).and_then(|()| space.insert(&large(1))).unwrap();
    assert_kind(space.insert_within(&large(2), Duration::from_millis(20)), ErrorKind::Refused);
    std::thread::scope(|scope| {
        scope.spawn(|| (2..20).try_for_each(|number| space.insert(&large(number))).unwrap());
        let waiter = scope.spawn(|| space.read(&template!["never"]).unwrap_err().kind());
        let take = || space.take(&template![Pattern::any(), Pattern::bytes()]).unwrap();
        assert!((0..20).all(|number| take() == large(number)));
        space.clone().free().unwrap();
        assert_eq!(waiter.join().unwrap(), ErrorKind::NotFound);
    });
    store.down();
}

#[test]
fn a_tuple_that_nobody_reads_from_the_pipe_is_shown_in_the_error() {
    let store = Standing::up("");
    store.run("tuple free").failed(1, "the store has no space");
    Sandbox::new().run("tuple ls").failed(2, "name the store with --dir");
    store.output("tuple insert [7]");
    let script =
        "mkfifo pipe; exec 3<>pipe 4>pipe 3<&-; $PAGEMESH tuple take [null] --dir store >&4";
    store.0.start(store.0.program("sh").args(["-c", script])).wait().failed(1, "cannot print [7]");
    store.down();
}
