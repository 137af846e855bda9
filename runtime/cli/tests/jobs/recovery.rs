//! Checkpoints and recovery, with failures at chosen places in the program.

use std::fs;

use anyhow::Result;
use nix::sys::signal::{Signal, raise};
use pagemesh::{Array, Job, Level, Split};

use crate::harness::{
    Json, Running, Sandbox, WRAPPER, as_rank, assert_error, noise, signal, total, wait_for_file,
};

const LEN: usize = 300_000;

fn add(array: &mut Array<u64>, amount: u64) -> Result<()> {
    let mut share = array.write(Split::block_cyclic(5000))?;
    share.iter_mut().for_each(|(index, value)| *value += amount * index as u64);
    Ok(())
}

fn assert_holds(array: &mut Array<u64>, amount: u64) -> Result<()> {
    assert!(array.read()?.iter().zip(0..).all(|(&value, index)| value == amount * index));
    Ok(())
}

/// Takes a permanent checkpoint with 1 in an array and a file, a memory one with 2, makes it 3, and
/// waits for a failure. A restart checks what it finds, and does the same until `enough` exists.
fn wait_for_failure(job: Job) -> Result<()> {
    let restored = job.restored::<(u64, usize)>()?;
    let mut arrays = [job.array::<u64>("array", LEN)?, job.create::<u64>("file", LEN)?];
    let own_state = |amount| (amount, job.rank());
    let mut amount = 0;
    if let Some(state) = restored {
        amount = state.0;
        assert_eq!(state, own_state(amount));
        arrays.iter_mut().try_for_each(|array| assert_holds(array, amount))?;
        println!("restored {amount}");
    }
    for (next, level) in
        (1..).zip([Some(Level::Permanent), Some(Level::Memory), None]).skip(amount.try_into()?)
    {
        arrays.iter_mut().try_for_each(|array| add(array, 1))?;
        level.map_or(Ok(()), |level| job.checkpoint(level, &own_state(next)))?;
    }
    job.barrier()?;
    println!("waiting");
    wait_for_file("enough");
    Ok(())
}

struct Scene {
    sandbox: Sandbox,
    running: Running,
    ranks: usize,
    waits: usize,
}

impl Scene {
    fn start(nodes: usize, options: &str) -> Self {
        let sandbox = Sandbox::new();
        let running =
            sandbox.start_job(&format!("-n {nodes} --dir store --report report.json {options}"));
        let mut scene = Self { sandbox, running, ranks: nodes, waits: 0 };
        scene.settle();
        scene
    }

    fn settle(&mut self) -> serde_json::Value {
        self.waits += self.ranks;
        self.running.wait_for_output("waiting", self.waits);
        self.sandbox.running_status()
    }

    fn signal_nodes(&self, nodes: &[usize], what: Signal) {
        let status = self.sandbox.running_status();
        for what in [Signal::SIGSTOP, what] {
            nodes.iter().for_each(|&node| signal(status["nodes"][node]["pid"].number(), what));
        }
    }

    fn delete_folder(&self, node: usize) {
        self.sandbox.rename(format!("store/node-{node}"), format!("deleted-{node}"));
    }

    /// Returns the amounts that rollbacks restored, and the launcher's messages.
    fn end(self) -> (Sandbox, Vec<u64>, String) {
        self.sandbox.write("enough", "");
        let ended = self.running.wait().succeeded();
        assert_file_holds(&self.sandbox, 3);
        let amounts =
            ended.stdout.lines().filter_map(|line| line.strip_prefix("restored ")?.parse().ok());
        (self.sandbox, amounts.step_by(self.ranks).collect(), ended.stderr)
    }
}

fn assert_file_holds(sandbox: &Sandbox, amount: u64) {
    let expected = (0..LEN as u64).flat_map(|index| (amount * index).to_ne_bytes());
    assert!(sandbox.export("file") == Vec::from_iter(expected));
}

#[test]
fn any_one_node_can_be_lost_and_then_another() {
    as_rank(wait_for_failure);
    for (first, options) in [
        (0, ""),
        (1, "--memory 1MiB --transport quic"),
        (2, "--transport tcp"),
        (3, "--memory 2MiB"),
    ] {
        let mut scene = Scene::start(4, options);
        for node in [first, (first + 1) % 4] {
            // The launcher notices the missing folder even though the node lives.
            scene.delete_folder(node);
            let status = scene.settle();
            assert_eq!(status["nodes"][node]["state"], "lost", "{status}");
            assert_eq!(status["redundant"], true, "{status}");
            assert!(status["ranks"].items().all(|rank| rank["node"] != node));
        }
        let (sandbox, amounts, _) = scene.end();
        assert_eq!(amounts, [2, 2]);
        sandbox.remove_folder((first + 2) % 4);
        assert_file_holds(&sandbox, 3);
    }
}

#[test]
fn a_killed_node_goes_back_to_memory_and_two_go_back_to_disk() {
    as_rank(wait_for_failure);
    for options in ["", "--memory 1MiB"] {
        let mut scene = Scene::start(3, options);
        for nodes in [&[0][..], &[2], &[1, 2]] {
            scene.signal_nodes(nodes, Signal::SIGKILL);
            scene.settle();
        }
        let (sandbox, amounts, messages) = scene.end();
        assert_eq!(amounts, [2, 2, 1]);
        assert!(messages.starts_with("pagemesh: node 0 was killed by SIGKILL; restarted it and went back to memory checkpoint 1, in "));
        assert_eq!(sandbox.json("report.json")["rollbacks"], 3);
    }
}

#[test]
fn two_folders_lost_at_once_stop_the_job_and_are_named() {
    as_rank(wait_for_failure);
    let scene = Scene::start(4, "");
    signal(scene.running.pid(), Signal::SIGSTOP);
    scene.signal_nodes(&[1, 3], Signal::SIGKILL);
    [1, 3].into_iter().for_each(|node| scene.delete_folder(node));
    signal(scene.running.pid(), Signal::SIGCONT);
    scene.running.wait().failed(1, "the folders node-1, node-3 are missing");
}

#[test]
fn an_unfinished_job_is_resumed_and_never_silently_dropped() {
    as_rank(wait_for_failure);
    let Scene { sandbox, running, .. } = Scene::start(3, "");
    running.signal_group(Signal::SIGKILL).unwrap();
    running.wait();
    sandbox.wait_until_empty();
    assert_file_holds(&sandbox, 1);
    assert_eq!(sandbox.run("fs ls --dir store").succeeded().stdout.lines().count(), 1);

    sandbox
        .run_job("--dir store")
        .failed(1, "Add --resume")
        .failed(1, "\"file\" is as an unfinished job left it");
    sandbox.run("run --dir store --resume -- true").failed(1, "--allow-changed-program");
    sandbox.run_job("--dir store --resume --ranks 2").failed(1, "states of 3 ranks");
    sandbox.run("fs rm file --dir store").failed(1, "checkpoint has \"file\" mapped");
    sandbox
        .run("run --dir store --resume --allow-changed-program -- false")
        .failed(1, "exited with code 1");

    sandbox.remove_folder(0);
    sandbox.write("enough", "");
    let ended = sandbox.run_job("-n 5 --dir store --resume --report report.json").succeeded();
    assert_eq!(ended.stdout.matches("restored 1").count(), 3);
    assert_eq!(sandbox.json("report.json")["resumed"], true);
    assert_file_holds(&sandbox, 3);
    sandbox.run("run --dir store --resume -- true").said("no checkpoint to resume");
}

#[test]
fn a_checkpoint_can_be_given_up() {
    let sandbox = Sandbox::new();
    sandbox
        .run("mgs -n 2 --size 50 --permanent-every 10 --dir store --output /dev/full")
        .failed(1, "No space");
    sandbox
        .run("mgs --size 51 --dir store --resume")
        .failed(1, "the checkpoint is from \"mgs --size 50\"");
    // A job that is refused leaves the checkpoint.
    sandbox.import("data", b"1", 2);
    sandbox.run("mgs -n 3 --size 51 --dir store --discard-checkpoint").failed(1, "fs resize");
    sandbox.run("mgs --size 51 --dir store").failed(1, "Add --resume");
    sandbox.run("fs rm data --dir store").succeeded();
    sandbox.run("mgs --size 51 --dir store --discard-checkpoint").succeeded();
    assert!(sandbox.store_bytes(2) < 2000);
}

#[test]
fn a_rollback_brings_back_freed_arrays_and_keeps_clean_pages() {
    as_rank(|job| {
        let is_restored = job.restored::<()>()?.is_some();
        let (mut input, mut old) = (job.map::<u8>("input")?, job.array::<u64>("old", LEN)?);
        assert!(input.read()? == noise(1, 1 << 20));
        if is_restored {
            assert_holds(&mut old, 5)?;
            return assert_holds(&mut job.array("new", LEN)?, 0);
        }
        add(&mut old, 5)?;
        job.checkpoint(Level::Memory, &())?;
        old.free()?;
        add(&mut job.array("new", LEN)?, 9)?;
        job.barrier()?;
        Ok(raise(Signal::SIGKILL)?)
    });
    let sandbox = Sandbox::new();
    sandbox.import("input", &noise(1, 1 << 20), 2);
    let report = sandbox.report_of("--dir store");
    assert_eq!(total(&report, "disk_bytes_read"), 2 << 20);
    assert_eq!(total(&report, "disk_bytes_written"), 0);
}

#[test]
fn memory_checkpoints_send_only_what_has_changed_and_has_no_copy() {
    as_rank(|job| {
        let page = job.page_size();
        let mut array = job.array::<u8>("bytes", 1024 * page)?;
        array.write(Split::only(0))?.blocks_mut().for_each(|(_, bytes)| bytes.fill(1));
        job.checkpoint(Level::Memory, &())?;
        job.checkpoint(Level::Memory, &())?;
        for (_, bytes) in array.write(Split::only(0))?.blocks_mut() {
            [100, 900].into_iter().for_each(|number| bytes[number * page] = 2);
        }
        assert_eq!(array.read()?[100 * page], 2);
        job.checkpoint(Level::Memory, &())?;
        assert_error(job.checkpoint(Level::Memory, &vec![0u8; 70_000]), "65536 bytes");
        Ok(())
    });
    let report = Sandbox::new().report_of("-n 2");
    let counts =
        ["recovery_copies_created", "recovery_copies_reused", "pages_sent", "disk_bytes_written"]
            .map(|name| total(&report, name));
    assert_eq!(counts, [1025, 1, 1026, 0]);
}

#[test]
fn space_does_not_grow_with_the_number_of_checkpoints() {
    as_rank(|job| {
        let mut array = job.array::<u64>("array", LEN)?;
        for round in 0..20 {
            add(&mut array, 1)?;
            job.checkpoint(if round % 3 == 0 { Level::Permanent } else { Level::Memory }, &round)?;
        }
        // With two nodes, each has one copy: committed, sealed, shadow, swapped and spilled.
        let used: u64 = fs::read_dir("store/node-0")?
            .map(|entry| entry.unwrap().metadata().unwrap().len())
            .sum();
        assert!(used < 5 * 8 * LEN as u64, "{used} bytes");
        Ok(job.barrier()?)
    });
    let sandbox = Sandbox::new();
    sandbox.run_job("-n 2 --dir store --memory 2MiB").succeeded();
    assert!(sandbox.store_bytes(2) < 2000);
}

#[test]
fn a_schedulers_sigterm_to_every_process_leaves_a_resumable_job() {
    as_rank(|job| {
        // The step is saved as an `i32`.
        if let Some(step) = job.restored::<u64>()? {
            assert!(job.restored::<String>().is_err());
            return assert_holds(&mut job.array("array", 1000)?, step);
        }
        let mut array = job.array::<u64>("array", 1000)?;
        (0..).try_for_each(|step| {
            if job.safe_point(&step)? == Some(Level::Memory) {
                println!("saved");
            }
            add(&mut array, 1)
        })
    });
    let sandbox = Sandbox::new();
    // The shell dies of the signal.
    sandbox.write("wrapper", WRAPPER);
    let mut running =
        sandbox.start_job("-n 3 --dir store --checkpoint-interval 0.05 -- sh wrapper");
    running.wait_for_output("saved", 9);
    running.signal_group(Signal::SIGTERM).unwrap();
    assert!(!running.wait().failed(143, "--resume").stderr.contains("went back"));
    sandbox.run_job("--dir store --resume -- sh wrapper").succeeded();
}

#[test]
fn a_program_that_always_crashes_is_tried_a_few_times() {
    let sandbox = Sandbox::new();
    let ended =
        sandbox.finish(sandbox.command("run --retries 2 -- sh -c").arg("echo try; kill -SEGV $$"));
    assert_eq!(ended.failed(139, "giving up").stdout, "try\n".repeat(3));
}

/// Checkpoints at every step, also the one that it was restored to, and crashes where `crashes` says.
fn count_to_twenty(job: Job, crashes: impl Fn(u32, u32) -> bool) -> Result<()> {
    let first = job.restored()?.unwrap_or(0);
    for step in first..20 {
        [Level::Memory, Level::Permanent]
            .into_iter()
            .try_for_each(|level| job.checkpoint(level, &step))?;
        if crashes(first, step) {
            std::process::abort();
        }
    }
    Ok(())
}

#[test]
fn saving_the_restored_state_again_is_no_progress() {
    as_rank(|job| count_to_twenty(job, |_, step| step == 5));
    let ended = Sandbox::new().run_job("-n 2").failed(134, "giving up");
    assert_eq!(ended.stderr.matches("went back").count(), 3);
}

#[test]
fn a_program_that_gets_further_between_crashes_is_never_given_up() {
    as_rank(|job| count_to_twenty(job, |first, step| step == first + 1));
    assert_eq!(Sandbox::new().run_job("-n 2").succeeded().stderr.matches("went back").count(), 19);
}

#[test]
fn a_program_that_never_asks_whether_it_was_restored_is_stopped() {
    as_rank(|job| {
        job.checkpoint(Level::Memory, &())?;
        Ok(raise(Signal::SIGKILL)?)
    });
    Sandbox::new().run_job("-n 2").failed(101, "has not called restored()");
}

#[test]
fn a_program_that_has_been_replaced_is_not_restarted() {
    let sandbox = Sandbox::new();
    let script = "printf '#!/bin/sh\\necho \\\\# >> program; kill -KILL $$\\n' > program; chmod +x program; \"$PAGEMESH\" run -- ./program";
    sandbox.shell("sh", script).failed(1, "has been replaced");
}

#[test]
fn a_job_whose_folders_all_vanish_does_not_start_again_on_a_blank_store() {
    as_rank(wait_for_failure);
    for nodes in [1, 2] {
        let scene = Scene::start(nodes, "");
        signal(scene.running.pid(), Signal::SIGSTOP);
        (0..nodes).for_each(|node| scene.delete_folder(node));
        signal(scene.running.pid(), Signal::SIGCONT);
        scene.running.wait().failed(1, "folders in \"store\" are missing");
    }
}

#[test]
fn a_checkpoint_in_the_background_has_the_pages_as_they_were_at_the_call() {
    as_rank(|job| {
        let restored = job.restored::<u64>()?;
        let mut array = job.array::<u64>("array", 10 * LEN)?;
        let first = restored.unwrap_or(0);
        assert_holds(&mut array, first)?;
        if first == 6 {
            return Ok(());
        }
        for amount in first + 1..=first + 3 {
            add(&mut array, 1)?;
            job.checkpoint_in_background(&amount)?;
        }
        add(&mut array, 100)?;
        job.wait_for_checkpoint()?;
        assert!(job.is_checkpoint_committed()?);
        job.barrier()?;
        // First a rank dies, and then a node.
        if job.rank() == 0 {
            let victim =
                if first == 0 { std::process::id() } else { std::os::unix::process::parent_id() };
            signal(victim.into(), Signal::SIGKILL);
        }
        Ok(job.barrier()?)
    });
    for options in ["-n 2 --transport quic", "-n 3 --transport tcp", "-n 3 --memory 12MiB"] {
        let ended = Sandbox::unprivileged().run_job(options);
        let ended = ended.said("; went back to memory checkpoint 3");
        ended.said("it and went back to memory checkpoint 6");
    }
}
