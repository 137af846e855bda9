//! Mapped files, and the commit at the end of a job.

use std::fs;

use nix::sys::signal::Signal;
use pagemesh::{Job, Split};

use crate::harness::{Sandbox, alter, as_rank, assert_error, noise, total};

const BYTES: usize = 6_000_001;

fn assert_is_noise(job: Job) -> anyhow::Result<()> {
    assert!(job.map::<u8>("data")?.read()? == noise(1, BYTES));
    Ok(())
}

/// Adds one to every byte of "data", and leaves a copy of the result in "copy".
fn increment(job: Job) -> anyhow::Result<()> {
    let mut data = job.map_mut::<u8>("data")?;
    data.write(Split::block())?.iter_mut().for_each(|(_, byte)| *byte = byte.wrapping_add(1));
    let mut copy = job.create::<u8>("copy", data.len())?;
    let source = data.read()?;
    for (range, block) in copy.write(Split::block_cyclic(100_000))?.blocks_mut() {
        block.copy_from_slice(&source[range]);
    }
    Ok(())
}

fn incremented(times: u8) -> Vec<u8> {
    noise(1, BYTES).into_iter().map(|byte| byte.wrapping_add(times)).collect()
}

fn store_with_data(nodes: usize) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.import("data", &noise(1, BYTES), nodes);
    sandbox
}

#[test]
fn a_job_that_ends_well_commits_its_files_and_reuses_freed_slots() {
    as_rank(increment);
    for nodes in [1, 2, 5] {
        let sandbox = store_with_data(nodes);
        for options in [
            "",
            "--memory 1MiB --ranks 3 --transport quic",
            "--memory 2MiB --no-injection --transport tcp",
            "--ranks 1 --memory 4MiB",
            "",
        ] {
            sandbox.run_job(&format!("--dir store {options}")).succeeded();
        }
        assert!(sandbox.export("data") == incremented(5));
        assert!(sandbox.export("copy") == incremented(5));
        sandbox.run("fs check --dir store").printed("copies repaired: 0");
        // At most the two files and one set of shadows, each mirrored.
        assert!(sandbox.store_bytes(nodes) < (nodes.min(2) * BYTES * 31 / 10) as u64);
    }
}

#[test]
fn a_job_that_fails_leaves_the_files_and_the_space_as_they_were() {
    as_rank(|job| {
        increment(job)?;
        job.barrier()?;
        std::process::exit(if job.rank() == 1 { 3 } else { 0 })
    });
    let sandbox = store_with_data(3);
    let bytes_before = sandbox.store_bytes(3);
    sandbox.run_job("--dir store --memory 1MiB --report report.json").failed(3, "rank 1");
    assert!(total(&sandbox.json("report.json"), "pages_written_back") > 1000);
    assert!(sandbox.store_bytes(3) == bytes_before && sandbox.export("data") == incremented(0));
    sandbox.run("fs export copy out --dir store").failed(1, "no file named");
}

#[test]
fn a_crash_that_a_wrapper_hides_commits_nothing() {
    as_rank(|job| {
        increment(job)?;
        job.barrier()?;
        if job.rank() == 1 { std::process::abort() } else { Ok(()) }
    });
    let sandbox = store_with_data(2);
    sandbox.write("wrapper", "\"$@\"\necho done\n");
    sandbox
        .run_job("--dir store --retries 0 -- sh wrapper")
        .failed(1, "rank 1 ended without calling exit");
    assert!(sandbox.export("data") == incremented(0));
}

#[test]
fn a_file_that_is_made_again_and_again_takes_its_space_once() {
    as_rank(|job| {
        for round in 1..=10 {
            let mut file = job.create::<u8>("output", 1 << 20)?;
            file.write(Split::block())?.blocks_mut().for_each(|(_, bytes)| bytes.fill(round));
            file.free()?;
        }
        assert!(fs::read_dir("store/node-0")?.count() <= 2);
        Ok(job.barrier()?)
    });
    Sandbox::new().run_job("-n 2 --dir store").succeeded();
}

#[test]
fn a_job_killed_around_its_commit_leaves_all_old_or_all_new() {
    as_rank(|job| {
        increment(job)?;
        job.barrier()?;
        println!("ending");
        Ok(())
    });
    let sandbox = store_with_data(3);
    sandbox.run_job("--dir store").succeeded();
    let mut times = 1;
    for delay_ms in (0..60).step_by(4) {
        let mut running = sandbox.start_job("--dir store --memory 4MiB");
        running.wait_for_output("ending", 1);
        std::thread::sleep(std::time::Duration::from_millis(delay_ms));
        let _ = running.signal_group(Signal::SIGKILL);
        let has_succeeded = running.wait().code == Some(0);
        sandbox.wait_until_empty();
        let data = sandbox.export("data");
        times += u8::from(has_succeeded || data != incremented(times));
        let copy = sandbox.export("copy");
        assert!(data == incremented(times) && copy == data, "after {delay_ms} ms");
    }
}

#[test]
fn a_file_keeps_its_changes_between_mappings_in_one_job() {
    as_rank(|job| {
        let mut file = job.create::<u32>("numbers", 1 << 20)?;
        let same_name = job.array::<u8>("numbers", 1)?;
        file.write(Split::block().within(1000..1 << 19))?
            .iter_mut()
            .for_each(|(index, value)| *value = index.try_into().unwrap());
        assert_error(job.map::<u32>("numbers"), "already open");
        file.free()?;
        same_name.free()?;

        assert_error(job.map::<[u8; 3]>("numbers"), "not whole elements of 3");
        let absent = job.map::<u8>("absent").unwrap_err();
        assert!(absent.to_string().contains("no file named \"absent\""));
        assert_eq!(absent.kind(), pagemesh::ErrorKind::NotFound);
        let mut part = job.map::<u8>("numbers")?.into_part::<u32>(4 * 999, 1 << 19)?;
        assert!(part.read()?.iter().zip(999..).all(
            |(&value, index)| value == if (1000..1 << 19).contains(&index) { index } else { 0 }
        ));
        assert_error(part.into_part::<u64>(0, 1), "no aligned place");
        assert!(job.create::<u8>("empty", 0)?.read()?.is_empty());
        Ok(())
    });
    let sandbox = Sandbox::unprivileged();
    sandbox.run_job("-n 3 --dir store --memory 1MiB").succeeded();
    assert_eq!((sandbox.export("numbers").len(), sandbox.export("empty").len()), (4 << 20, 0));
}

#[test]
#[allow(unsafe_code)]
fn a_write_to_a_read_only_mapping_is_reported_with_the_files_name() {
    as_rank(|job| {
        let mut data = job.map::<u8>("data")?;
        assert_error(data.write(Split::block()), "\"data\" is mapped read-only");
        assert!(data.atomics().is_err() && data.guarded().is_err());
        // SAFETY: none; this is the mistake under test, and the rank never gets past it.
        unsafe { data.as_ptr().write_volatile(data.as_ptr().read_volatile() ^ 1) };
        Ok(())
    });
    let sandbox = store_with_data(2);
    sandbox.run_job("--dir store --ranks 1").failed(1, "rank 0 wrote to the file \"data\"");
}

#[test]
fn a_node_reads_its_own_primaries_and_mirrors_locally() {
    as_rank(|job| {
        let mut data = job.map::<u8>("data")?;
        let bytes = data.read()?;
        assert!(job.rank() != 2 || bytes == noise(1, bytes.len()));
        Ok(())
    });
    let sandbox = Sandbox::new();
    sandbox.import("data", &noise(1, 24 * 64 * 4096), 4);
    let report = sandbox.report_of("--dir store");
    let reads = ["local_primary_reads", "local_mirror_reads", "remote_reads"]
        .map(|counter| total(&report, counter));
    assert_eq!(reads, [6 * 64, 6 * 64, 12 * 64]);
    assert_eq!(total(&report, "disk_bytes_written"), 0);
}

#[test]
fn a_job_is_served_from_the_other_copy_and_repairs_the_bad_one() {
    as_rank(assert_is_noise);
    let sandbox = store_with_data(3);
    alter(&sandbox.node_files(0, ".pages")[0], |bytes| {
        bytes.iter_mut().skip(5000).step_by(50_000).for_each(|byte| *byte ^= 4)
    });
    assert!(total(&sandbox.report_of("--dir store"), "pages_repaired") > 50);

    alter(&sandbox.node_files(1, ".pages")[0], |bytes| bytes.truncate(100_001));
    sandbox.run_job("--dir store --memory 1MiB").succeeded();
    sandbox.run("fs check --dir store").printed("copies repaired: 0");

    sandbox.remove_folder(2);
    sandbox.run_job("--dir store --report report.json").said("rebuilding");
    assert_eq!(sandbox.json("report.json")["redundant"], true);
}

#[test]
fn a_job_that_meets_two_bad_copies_names_the_file_and_offset() {
    as_rank(assert_is_noise);
    for nodes in [1, 2] {
        let sandbox = store_with_data(nodes);
        (0..nodes).for_each(|node| {
            alter(&sandbox.node_files(node, ".pages")[0], |bytes| bytes[4096 + 300 * 4096] ^= 1)
        });
        sandbox
            .run_job("--dir store")
            .failed(1, &format!("\"data\" is damaged or missing at offset {}", 300 * 4096));
    }
}

#[test]
fn a_full_disk_gives_a_clear_error_and_keeps_the_last_commit() {
    as_rank(increment);
    let sandbox = Sandbox::new();
    sandbox.write("data", noise(1, BYTES));
    // The nodes' disk has room for the file and its mirror, but not for their shadows.
    let script = r#"small_disk store 16m
        "$PAGEMESH" fs import data data --dir store -n 2 || exit
        "$@"; "$PAGEMESH" fs import data more --dir store
        "$PAGEMESH" mgs --dir store --size 800 --memory 1MiB --output store:q
        "$PAGEMESH" fs check --dir store && "$PAGEMESH" fs export data out --dir store"#;
    let Some(ended) = crate::disks::with_mounts(&sandbox, "--dir store", script) else { return };
    let ended = ended.succeeded();
    assert_eq!(ended.stderr.matches(" is full: ").count(), 3, "{ended:?}");
    assert!(ended.stdout.contains("files: 1, pages: 1465, copies repaired: 0"));
    assert!(sandbox.read("out") == incremented(0));
}
