//! No save destroys the last good copy, and no bad disk stops a save that the others can hold.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;
use pagemesh::{BlockOptions, SpaceOptions, template, tuple};

use super::Standing;
use crate::harness::{Sandbox, alter, as_rank};

#[test]
fn a_lost_block_comes_back_from_its_last_save_and_a_freed_one_does_not() {
    let store = Standing::up("-n 3");
    store.put("--name x", b"saved");
    store.put("--name freed --copies 3", b"freed");
    store.restart();
    store.output("block free freed");
    for flags in ["-n 3", "-n 2", "-n 1"] {
        store.connect().map("x").unwrap().put(b"later").unwrap();
        store.kill(&store.holders("x"));
        let error = store.run("block get x got").failed(1, "saved copy is still on disk").stderr;
        assert!(!error.contains("Free it"), "{error}");
        store.run("down").said("the next `up` brings back what an earlier save has: block \"x\"");
        store.run(&format!("up {flags}")).said("block \"x\" may be out of date").said(" ago");
        assert_eq!(store.get("x"), b"saved");
        assert_eq!(store.output("block ls").lines().count(), 1);
        assert_eq!(store.status()["store"]["blocks"][0]["stale"], true);
    }
    store.down();
    assert_eq!(store.saves().len(), 1, "nothing needs the earlier saves now");
    assert!(!store.run("up").succeeded().stderr.contains("out of date"));
    assert_eq!(store.get("x"), b"saved");
    store.down();
}

#[test]
fn a_save_of_the_first_format_outlasts_the_loss_of_its_blocks() {
    let store = Standing::from_fixture("save-format-1");
    let three_days_ago = SystemTime::now() - Duration::from_secs(3 * 86_400);
    for path in store.saves() {
        File::open(path).unwrap().set_modified(three_days_ago).unwrap();
    }
    store.output("up");
    store.kill(&[0, 1]);
    store.signal(0, "agent_pid", Signal::SIGTERM);
    store.0.wait_until_empty();
    store.run("up").said("\"greeting\" may be out of date").said("saved 3 days ago");
    assert_eq!(store.get("greeting"), b"hello\n");
    store.output("tuple take [null,7,null,null] --space bag --timeout 0");
    store.down();
}

/// Each class counts the results that it has had from the other, and the counts no longer agree.
#[test]
fn results_pass_both_ways_between_a_class_from_an_earlier_save_and_a_current_one() {
    let store = Standing::up("-n 2");
    let open = || store.connect().space("s", &SpaceOptions::new().delta(1.0)).unwrap();
    // Among these keys are some of each class.
    let pass_results = || {
        let space = open();
        for (from, to) in (0..6).flat_map(|from| (0..6).map(move |to| (from, to))) {
            space.insert(&tuple![from, "task"]).unwrap();
            let lease = space.lease(&template![from, "task"]).unwrap();
            lease.complete([tuple![to, "result"]]).unwrap();
            assert!(space.take_within(&template![to, "result"], Duration::ZERO).unwrap().is_some());
        }
    };
    (0..6).for_each(|key| open().insert(&tuple![key, "saved"]).unwrap());
    store.restart();
    pass_results();
    store.kill(&[0]);
    store.down();
    store.run("up").said("a part of the space \"s\" may be out of date");
    assert_eq!(open().count().unwrap(), 6);
    pass_results();
    store.down();
}

#[test]
fn a_name_that_was_published_anew_and_lost_has_its_saved_contents() {
    as_rank(|job| {
        let mut array = job.array::<u8>("a", 3)?;
        Ok(array.publish("result", &BlockOptions::new()).map(drop)?)
    });
    let store = Standing::up("-n 2");
    store.put("--name result", b"saved");
    store.restart();
    store.run_job("").succeeded();
    assert_eq!(store.get("result"), [0; 3]);
    store.kill(&[0, 1]);
    store.down();
    store.run("up").said("block \"result\" may be out of date");
    assert_eq!(store.get("result"), b"saved");
    store.down();
}

#[test]
fn a_loss_that_was_accepted_is_undone_when_the_folder_is_back() {
    let store = Standing::up("-n 2");
    store.put("--name x --copies 1", b"saved");
    let folder = store.folder(store.holders("x")[0]);
    store.down();
    fs::rename(&folder, store.0.path("away")).unwrap();
    for _ in 0..2 {
        store.output("up -n 2 --accept-loss");
        store.run("block get x got").failed(1, "put that back");
        store.down();
    }
    fs::remove_dir_all(&folder).unwrap();
    fs::rename(store.0.path("away"), &folder).unwrap();
    store.run("up").said("block \"x\" may be out of date");
    assert_eq!(store.get("x"), b"saved");
    store.down();
}

#[test]
fn a_save_that_was_passed_over_is_never_removed() {
    let store = Standing::up("");
    store.put("--name x", b"saved");
    store.down();
    let unreadable = store.saves().remove(0);
    alter(&unreadable, |file| file[30] ^= 1);
    store.run("up").failed(1, "the store's save cannot be read");
    store.0.wait_until_empty();
    store.output("up --accept-loss");
    store.down();
    assert!(unreadable.exists());

    store.run("up").said("its files stay until you remove them");
    store.put("--name y", b"never marked");
    let second = store.saves().remove(1);
    let bytes = fs::read(&second).unwrap();
    store.down();
    // A power cut just before the rename leaves this.
    fs::write(second, bytes).unwrap();
    let unmarked = store.saves()[2].with_extension("prepared");
    fs::rename(&store.saves()[2], &unmarked).unwrap();
    store.run("up").said("never marked as whole");
    store.down();
    assert!(unreadable.exists() && unmarked.exists());
}

#[test]
fn a_file_that_is_kept_for_a_lost_block_is_not_taken_for_the_last_save() {
    let store = Standing::up("");
    store.put("--name x", b"saved");
    store.restart();
    store.kill(&[0]);
    store.down();
    fs::remove_file(store.saves().pop().unwrap()).unwrap();
    store.run("up").failed(1, "the store's last save is missing");
}

#[test]
fn one_bad_disk_costs_neither_down_nor_up() {
    let store = Standing::up_in(Sandbox::unprivileged(), "-n 3");
    store.put("--name x --copies 3", b"saved");
    let folder = store.0.path("store/node-0");
    fs::write(&folder, "").unwrap();
    store.run("down").said("node 0: cannot write").said("The other disks have everything");
    fs::remove_file(&folder).unwrap();
    store.output("up");
    store.down();

    alter(&store.0.node_files(1, ".committed")[0], |file| file[8] = 99);
    store.0.set_mode("store/node-0", 0o0);
    store.run("up").said("Make it readable").said("it has format 99");
    store.0.set_mode("store/node-0", 0o700);
    assert_eq!(store.get("x"), b"saved");
    store.down();
    assert_eq!(store.saves().len(), 3);
}
