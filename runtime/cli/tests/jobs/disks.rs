//! One node's disk damages, loses or refuses data in the middle of a job, is full, or hangs.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use pagemesh::{Job, Level, Split};

use crate::harness::{Ended, Sandbox, alter, as_rank, assert_says, noise, signal, wait_for_file};

const LEN: usize = 450_000;
const STEPS: u64 = 5;
const TIGHT: &str = "--dir store --memory 1MiB --no-injection --report report.json";

/// Counts up in an array and a file, with a checkpoint before each step: a permanent one before
/// step 1. At the end of step N, rank 0 runs the shell script `at-N`, once.
fn count_up(job: Job) -> Result<()> {
    let restored = job.restored::<u64>()?;
    let mut arrays = [job.array::<u64>("array", LEN)?, job.create::<u64>("file", LEN)?];
    for step in restored.unwrap_or(0)..STEPS {
        if restored != Some(step) {
            job.checkpoint(if step == 1 { Level::Permanent } else { Level::Memory }, &step)?;
        }
        for array in &mut arrays {
            for (index, value) in array.write(Split::block())?.iter_mut() {
                assert_eq!(*value, step * index as u64);
                *value += index as u64;
            }
        }
        job.barrier()?;
        let script = format!("at-{step}");
        if job.rank() == 0 && fs::rename(script, "script").is_ok() {
            ensure!(Command::new("sh").args(["-e", "script"]).status()?.success());
        }
        job.barrier()?;
    }
    Ok(())
}

fn counted() -> Vec<u8> {
    (0..LEN as u64).flat_map(|index| (STEPS * index).to_ne_bytes()).collect()
}

fn at_step(sandbox: &Sandbox, step: u64, script: &str) {
    sandbox.write(format!("at-{step}"), script);
}

/// Checks that the job ends well with the right file, and returns its messages.
#[track_caller]
fn run_through(sandbox: &Sandbox, flags: &str) -> String {
    let messages = sandbox.run_job(&format!("{TIGHT} {flags}")).succeeded().stderr;
    assert!(sandbox.export("file") == counted(), "{messages}");
    messages
}

/// Runs a shell script that may mount small disks, with a job of the current test as its `"$@"`.
/// `None` where an ordinary user may mount nothing.
pub fn with_mounts(sandbox: &Sandbox, flags: &str, script: &str) -> Option<Ended> {
    let script = format!(
        r#"small_disk() {{ mkdir -p "$1" && mount -t tmpfs -o "size=$2" none "$1" && touch mounted || exit; }}
        fill() {{ cat /dev/zero > "$1/filler" 2>/dev/null || true; }}
        {script}"#
    );
    let job = sandbox.job(flags);
    let mut command = sandbox.program("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", &script, "sh"]);
    let ended = sandbox.finish(command.arg(job.get_program()).args(job.get_args()));
    if !sandbox.path("mounted").exists() && !nix::unistd::geteuid().is_root() {
        eprintln!("skipped: this system lets no ordinary user mount a small disk");
        return None;
    }
    Some(ended)
}

#[test]
fn a_node_whose_swap_area_is_damaged_is_restarted_and_the_second_time_given_up() {
    as_rank(count_up);
    let sandbox = Sandbox::unprivileged();
    let truncate = "truncate -s 0 store/node-1/swap.pages store/node-1/recovery.pages";
    at_step(&sandbox, 2, truncate);
    at_step(&sandbox, 3, truncate);
    let damage = "pages that node 1 moved to its disk came back damaged; ";
    let restarted = format!("{damage}restarted it and went back to memory checkpoint 2");
    let given_up = format!("{damage}gave up node 1 until `pagemesh rejoin`");
    assert_says(&run_through(&sandbox, "-n 3"), &[&restarted, &given_up]);
}

#[test]
fn any_file_of_one_node_may_be_damaged_deleted_or_made_unreadable() {
    as_rank(count_up);
    for script in [
        "truncate -s 5000 store/node-1/*",
        "rm store/node-1/*",
        "chmod 0 store/node-1/*",
        "chmod 0 store/node-1",
    ] {
        let sandbox = Sandbox::unprivileged();
        at_step(&sandbox, 0, script);
        run_through(&sandbox, "-n 3");
        // An ordinary user could not remove the sandbox.
        sandbox.set_mode("store/node-1", 0o700);
    }
}

#[test]
fn a_job_starts_without_a_folder_that_it_cannot_use_and_the_next_takes_it_back() {
    as_rank(count_up);
    let (sandbox, data) = (Sandbox::unprivileged(), noise(1, 2 << 20));
    sandbox.import("data", &data, 3);
    sandbox.set_mode("store/node-1", 0o0);
    let messages = run_through(&sandbox, "");
    assert_says(&messages, &["cannot use the folder node-1", "goes on without node 1"]);
    assert_eq!(sandbox.json("report.json")["nodes"][1]["state"], "lost");

    sandbox.set_mode("store/node-1", 0o700);
    sandbox.run("run --dir store -- true").succeeded();
    sandbox.remove_folder(0);
    assert!(sandbox.export("data") == data && sandbox.export("file") == counted());
}

#[test]
fn a_node_whose_disk_fills_is_given_up_and_does_not_rejoin_without_room() {
    as_rank(count_up);
    let sandbox = Sandbox::new();
    at_step(&sandbox, 0, "cat /dev/zero > store/node-1/filler 2>/dev/null || true");
    let ask = r#""$PAGEMESH" rejoin --dir store"#;
    at_step(&sandbox, 2, &format!("{ask}; until grep -q 'cannot rejoin' log; do sleep 0.05; done"));
    let script = r#"small_disk store/node-1 40m
        "$@" 2> log || exit
        "$PAGEMESH" fs export file out --dir store"#;
    let Some(ended) = with_mounts(&sandbox, &format!("-n 3 {TIGHT}"), script) else { return };
    let messages = sandbox.text("log");
    assert_eq!(ended.code, Some(0), "{messages}");
    let full = "the disk of node-1 is full: No space left on device (os error 28); gave up node 1";
    assert_says(&messages, &[full, "node 1 cannot rejoin: the disk of node-1 is full"]);
    assert!(!messages.contains("passed over") && sandbox.read("out") == counted());
}

#[test]
fn a_full_disk_that_all_nodes_share_ends_the_job_and_keeps_both_copies() {
    as_rank(count_up);
    let sandbox = Sandbox::new();
    sandbox.write("data", noise(1, 1 << 20));
    let script = r#"small_disk store 4m
        "$PAGEMESH" fs import data data --dir store -n 2 || exit
        "$@" && exit
        rm -r store/node-0 && "$PAGEMESH" fs export data out --dir store"#;
    let Some(ended) = with_mounts(&sandbox, TIGHT, script) else { return };
    let messages = ended.succeeded().stderr;
    assert_says(&messages, &["is full", "Free some space"]);
    assert!(!messages.contains("went back"), "{messages}");
    assert!(sandbox.read("out") == noise(1, 1 << 20));
}

#[test]
fn files_can_be_removed_from_a_full_disk() {
    let sandbox = Sandbox::new();
    sandbox.write("data", noise(1, 1 << 20));
    // One node of three is full, then all of three, then the only one. The last file is removed
    // from folders without a reserve, as an older release leaves them, and with one missing.
    let script = r#"set -e; small_disk a/node-1 8m; small_disk b 8m; small_disk c 8m
        for case in "a 3 a/node-1" "b 3 b" "c 1 c"; do
            set -- $case
            for name in empty kept large; do
                source=data; [ $name != empty ] || source=/dev/null
                "$PAGEMESH" fs import $source $name --dir $1 -n $2
            done
            fill $3; "$PAGEMESH" fs rm empty --dir $1
            rm -rf $1/node-*/catalogue.reserve $1/node-2
            mv $3/filler $3/filler-2; fill $3; "$PAGEMESH" fs rm large --dir $1
            rm $3/filler*; "$PAGEMESH" fs check --dir $1 > /dev/null; "$PAGEMESH" fs check --dir $1
            "$PAGEMESH" fs export kept - --dir $1 | cmp - data
        done"#;
    let Some(ended) = with_mounts(&sandbox, "", script) else { return };
    let checks = "files: 1, pages: 256, copies repaired: 0, pages lost: 0\n";
    assert_eq!(ended.succeeded().stdout, checks.repeat(3));
}

/// A job in which syncs hang while there is a file named `hang`, for paths with `part` in them.
fn job_on_hanging_disk(sandbox: &Sandbox, part: &str, flags: &str) -> Command {
    let mut job = sandbox.job(&format!("{TIGHT} {flags}"));
    job.env("LD_PRELOAD", sandbox.path("program")).env("HUNG_PATH", part);
    job
}

fn run_with_hanging_disk(sandbox: &Sandbox, part: &str, flags: &str) -> Ended {
    sandbox.finish(&mut job_on_hanging_disk(sandbox, part, &format!("--disk-timeout 5 {flags}")))
}

fn with_hanging_disk() -> Sandbox {
    crate::c::built_with(&crate::c::read("runtime/cli/tests/c/hung_disk.c"), &["-shared", "-fPIC"])
}

#[test]
fn a_node_whose_disk_hangs_is_given_up_and_can_rejoin() {
    as_rank(count_up);
    let sandbox = with_hanging_disk();
    at_step(&sandbox, 0, "touch hang");
    let wait_until_taken = "while [ -e store/rejoin ]; do sleep 0.05; done";
    let mend = format!(r#"rm hang; "$PAGEMESH" rejoin --dir store; {wait_until_taken}"#);
    at_step(&sandbox, 1, &mend);
    let messages = run_with_hanging_disk(&sandbox, "/node-1/", "-n 3").succeeded().stderr;
    assert_says(&messages, &["unfinished for 5 s; gave up node 1", "node 1 rejoined"]);
    sandbox.remove_folder(0);
    assert!(sandbox.export("file") == counted());
}

#[test]
fn a_disk_that_hangs_at_the_start_is_named_and_nothing_is_lost() {
    as_rank(count_up);
    let (sandbox, data) = (with_hanging_disk(), noise(1, 1 << 20));
    sandbox.import("data", &data, 3);
    // Rebuilding the folder makes its agent sync.
    sandbox.remove_folder(1);
    sandbox.write("hang", "");
    run_with_hanging_disk(&sandbox, "/node-1/", "").failed(1, "raise --disk-timeout");
    assert!(sandbox.export("data") == data);
}

#[test]
fn a_hung_disk_that_all_nodes_share_is_named_and_the_job_can_be_resumed() {
    as_rank(count_up);
    let sandbox = with_hanging_disk();
    at_step(&sandbox, 2, "touch hang");
    run_with_hanging_disk(&sandbox, "/node-", "-n 3").failed(1, "raise --disk-timeout");
    run_through(&sandbox, "--resume");
}

#[test]
fn ctrl_c_ends_a_job_whose_disk_hangs() {
    as_rank(count_up);
    let sandbox = with_hanging_disk();
    at_step(&sandbox, 2, "touch hang");
    let job = sandbox.start(&mut job_on_hanging_disk(&sandbox, "/node-1/", "-n 3"));
    wait_for_file(sandbox.path("hanging"));
    signal(job.pid(), Signal::SIGINT);
    let ended = job.wait();
    assert_says(&ended.stderr, &["stopped by SIGINT"]);
    assert_eq!(sandbox.processes(), [0; 0]);
}

/// Kills the nodes of these numbers. It stops them first, so that they fail at once.
fn kill_nodes(nodes: &str) -> String {
    format!(
        r#"pids=$(for node in {nodes}; do
            tr -d ' \n' < store/status.json | sed "s/.*\"id\":$node,\"pid\":\([0-9]*\).*/\1 /"
        done)
        kill -STOP $pids; kill -KILL $pids; sleep 300"#
    )
}

#[test]
fn a_rollback_that_passes_over_a_checkpoint_names_every_failed_node_and_says_why() {
    as_rank(count_up);
    let sandbox = Sandbox::new();
    at_step(&sandbox, 2, &kill_nodes("1 2"));
    let messages = run_through(&sandbox, "-n 3");
    let line = messages.lines().find(|line| line.contains("went back")).unwrap();
    let parts =
        ["node 1", "node 2", "passed over memory checkpoint 2, since", "to permanent checkpoint 1"];
    assert_says(line, &parts);
}

#[test]
fn a_damaged_copy_that_is_met_during_a_recovery_sends_the_job_back_to_the_disks() {
    as_rank(count_up);
    let sandbox = Sandbox::new();
    let damage = "truncate -s 5000 store/node-1/recovery.pages";
    at_step(&sandbox, 2, &format!("{damage}; {}", kill_nodes("2")));
    let messages = run_through(&sandbox, "-n 3");
    let line = messages.lines().find(|line| line.contains("went back")).unwrap();
    assert_says(line, &["node 2 was killed", "node 1 moved", "a failure came during recovery"]);
}

#[test]
fn a_node_that_is_given_up_keeps_the_last_good_copy_of_a_page() {
    as_rank(count_up);
    let (sandbox, data) = (Sandbox::unprivileged(), noise(1, 1 << 20));
    sandbox.import("data", &data, 2);
    alter(&sandbox.node_files(0, ".pages")[0], |bytes| bytes[5000] ^= 1);
    at_step(&sandbox, 1, "chmod 500 store/node-1");
    assert_says(&run_through(&sandbox, ""), &["the folder node-1", "node 0 has a damaged copy"]);
    sandbox.set_mode("store/node-1", 0o700);
    assert!(sandbox.export("data") == data);
}

#[test]
fn a_folder_that_was_left_behind_is_not_served_while_the_newer_one_cannot_be_read() {
    as_rank(count_up);
    let sandbox = Sandbox::unprivileged();
    let shell =
        |script: String| sandbox.finish(sandbox.program("sh").args(["-ec", &script])).succeeded();
    sandbox.import("file", b"old", 2);
    at_step(&sandbox, 0, "chmod 500 store/node-1");
    sandbox.run_job(TIGHT).succeeded();
    sandbox.set_mode("store/node-1", 0o700);
    for newer in ["store/node-0", "store/node-0/*.committed"] {
        shell(format!("chmod 0 {newer}"));
        sandbox.run("run --dir store -- true").failed(1, "node-0");
        shell(format!("chmod 700 {newer}"));
    }
    assert!(sandbox.export("file") == counted());
}
