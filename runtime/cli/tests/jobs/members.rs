//! Agents and their group, on this machine. `.ci/cluster` has real hosts and launchers.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use nix::sys::signal::Signal;
use pagemesh::{Job, Split};
use serde_json::Value;

use crate::harness::{Ended, Json, Running, Sandbox, as_rank, noise, signal, wait_for, wait_until};

/// Counts in every element of an array, and checks the count, until the file `enough` appears.
fn count(job: Job) -> Result<()> {
    let mut array = job.array::<u64>("counts", 20_000)?;
    for step in job.restored::<u64>()?.unwrap_or(0).. {
        job.safe_point(&step)?;
        assert!(array.read()?.iter().all(|&count| count == step));
        array.write(Split::block())?.iter_mut().for_each(|(_, count)| *count += 1);
        let mut is_enough = [u8::from(fs::exists("enough")?)];
        job.broadcast(0, &mut is_enough)?;
        if is_enough == [1] {
            break;
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    Ok(())
}

const COUNTING: &str = "--dir store --checkpoint-interval 0.1 --node-timeout 5";

/// Starts a job of [`count`], and returns its status once it has a checkpoint.
fn start_counting(sandbox: &Sandbox, nodes: usize) -> (Running, Value) {
    let running = sandbox.start_job(&format!("-n {nodes} {COUNTING}"));
    (running, status_when(sandbox, has_checkpoint))
}

fn status_when(sandbox: &Sandbox, is_so: impl Fn(&Value) -> bool) -> Value {
    wait_for("the status to change", || Some(sandbox.running_status()).filter(&is_so))
}

fn has_checkpoint(status: &Value) -> bool {
    status["checkpoints"]["memory"] != 0
}

fn end(sandbox: &Sandbox, running: Running) -> Ended {
    sandbox.write("enough", "");
    let ended = running.wait().succeeded();
    sandbox.wait_until_empty();
    ended
}

#[test]
fn with_the_launcher_as_witness_one_of_two_hosts_is_voted_out_and_rejoins_when_it_wakes() {
    as_rank(count);
    let sandbox = Sandbox::unprivileged();
    let (running, before) = start_counting(&sandbox, 2);
    let [agent, node] = ["agent_pid", "pid"].map(|process| before["nodes"][0][process].number());
    [agent, node].into_iter().for_each(|pid| signal(pid, Signal::SIGSTOP));
    status_when(&sandbox, |status| status["nodes"][0]["state"] == "lost");
    [node, agent].into_iter().for_each(|pid| signal(pid, Signal::SIGCONT));
    let after = status_when(&sandbox, |status| status["redundant"] == true);
    assert!(after["rollbacks"] == 1 && after["nodes"][0]["pid"] != node, "{after}");
    assert!(end(&sandbox, running).stderr.contains("node 0 rejoined"));
}

#[test]
fn the_launcher_replaces_agents_that_are_killed() {
    as_rank(count);
    let sandbox = Sandbox::new();
    let (running, mut status) = start_counting(&sandbox, 3);
    for node in [0, 1, 2, 0] {
        let old = status["nodes"][node]["agent_pid"].clone();
        signal(old.number(), Signal::SIGKILL);
        status = status_when(&sandbox, |status| {
            status["nodes"][node]["agent_pid"] != old && status["redundant"] == true
        });
    }
    assert!(!end(&sandbox, running).stderr.contains("the start"));
}

#[test]
fn a_job_recovers_and_ends_while_its_launcher_is_stopped() {
    as_rank(count);
    let sandbox = Sandbox::new();
    let (running, status) = start_counting(&sandbox, 3);
    let before = sandbox.processes();
    signal(running.pid(), Signal::SIGSTOP);
    signal(status["nodes"][1]["pid"].number(), Signal::SIGKILL);
    // A node and three ranks.
    wait_until("a recovery", || {
        sandbox.processes().iter().filter(|pid| !before.contains(pid)).count() >= 4
    });
    sandbox.write("enough", "");
    wait_until("all but the leader to end", || sandbox.processes().len() == 2);
    signal(running.pid(), Signal::SIGCONT);
    end(&sandbox, running).said("restarted it and went back to memory checkpoint");
    assert!(sandbox.run("status --dir store").stdout.contains("rollbacks: 1"));
}

/// As mpirun would start process `place` of three.
fn start_place(sandbox: &Sandbox, place: usize, words: &str) -> Running {
    let mut command = sandbox.job(words);
    command.env("HOME", sandbox.path("")).env("PMI_RANK", place.to_string());
    sandbox.start(command.envs([("PMI_SIZE", "3"), ("MPI_LOCALNRANKS", "3"), ("PMI_JOBID", "1")]))
}

fn rendezvous_files(sandbox: &Sandbox) -> Vec<std::path::PathBuf> {
    let paths = fs::read_dir(sandbox.path("")).unwrap().map(|entry| entry.unwrap().path());
    let is_rendezvous_file =
        |name: &str| name.strip_prefix(".pagemesh-rendezvous-").is_some_and(|id| id.len() == 16);
    paths.filter(|path| is_rendezvous_file(path.file_name().unwrap().to_str().unwrap())).collect()
}

#[test]
fn without_a_launcher_a_stale_rendezvous_file_is_passed_over_and_the_first_process_can_be_lost() {
    as_rank(count);
    let sandbox = Sandbox::unprivileged();
    let stale = start_place(&sandbox, 0, COUNTING);
    let file = wait_for("a rendezvous file", || rendezvous_files(&sandbox).pop());
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0);
    signal(stale.pid(), Signal::SIGKILL);
    stale.wait();

    let [second, third, first] = [1, 2, 0]
        .map(|place| start_place(&sandbox, place, &format!("{COUNTING} --report report.json")));
    status_when(&sandbox, has_checkpoint);
    assert!(rendezvous_files(&sandbox).is_empty());
    signal(first.pid(), Signal::SIGKILL);
    assert!(first.wait().stderr.contains("warning: several nodes share a host"));
    status_when(&sandbox, |status| status["nodes"][0]["state"] == "lost");
    end(&sandbox, second);
    third.wait().succeeded();
    assert_eq!(sandbox.json("report.json")["rollbacks"], 1);
}

#[test]
fn without_a_majority_the_last_process_stops_and_says_so() {
    as_rank(count);
    let sandbox = Sandbox::new();
    let [first, second, third] = [0, 1, 2].map(|place| start_place(&sandbox, place, COUNTING));
    status_when(&sandbox, has_checkpoint);
    for what in [Signal::SIGSTOP, Signal::SIGKILL] {
        [&first, &third].into_iter().for_each(|victim| signal(victim.pid(), what));
    }
    second.wait().failed(1, "no majority");
    sandbox.wait_until_empty();
}

#[test]
fn only_those_with_the_key_get_in_whatever_else_calls() {
    as_rank(count);
    let sandbox = Sandbox::new();
    let write_key = |name, seed, mode| {
        sandbox.write(name, noise(seed, 32));
        sandbox.set_mode(name, mode);
    };
    write_key("key", 1, 0o600);
    write_key("other", 2, 0o600);
    write_key("open", 1, 0o644);
    // No other test uses this address, so none can take the port in between.
    let address = TcpListener::bind("127.0.0.77:0").unwrap().local_addr().unwrap();
    let words = |key, seconds| {
        format!("{COUNTING} --coordinator {address} --key-file {key} --start-timeout {seconds}")
    };
    let first = start_place(&sandbox, 0, &words("key", 200));
    let pester = || -> Vec<_> {
        let call = |seed| {
            let mut stream = wait_for("the port", || TcpStream::connect(address).ok());
            let junk = [vec![], vec![22, 3, 3, 0xff, 0xff], noise(seed, 100_000)];
            let _ = stream.write_all(&junk[usize::try_from(seed).unwrap() % 3]);
            stream
        };
        (0..300).map(call).collect()
    };
    let _idle = pester();
    start_place(&sandbox, 1, &words("open", 1)).wait().failed(1, "chmod 600");
    start_place(&sandbox, 1, &words("other", 3))
        .wait()
        .failed(1, "does not have this job's secret");

    let others = [1, 2].map(|place| start_place(&sandbox, place, &words("key", 200)));
    status_when(&sandbox, has_checkpoint);
    let _idle = pester();
    assert!(!end(&sandbox, first).stderr.contains("went back"));
    others.into_iter().for_each(|other| drop(other.wait().succeeded()));
}

#[test]
fn a_process_that_never_comes_is_named() {
    let sandbox = Sandbox::new();
    start_place(&sandbox, 0, "--start-timeout 0.5")
        .wait()
        .failed(1, "have not reached 127.0.0.1")
        .failed(1, "[1, 2]");
    start_place(&sandbox, 1, "--start-timeout 0.5").wait().failed(1, "has left no word");
    start_place(&sandbox, 1, "-n 2").wait().failed(1, "Leave -n out");
    assert!(rendezvous_files(&sandbox).is_empty());
    assert_eq!(fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
fn a_host_with_another_version_is_named() {
    let sandbox = Sandbox::new();
    // In place of ssh: runs its last argument here, as if the launcher were older.
    let script = "for last; do :; done; read -r line; echo 'pagemesh 0.0.1' | sh -c \"$last\"";
    sandbox.write("old-ssh", script);
    let mut command = sandbox.command("run --hosts 127.0.0.1 --ssh");
    sandbox
        .finish(command.args(["sh old-ssh", "--", "true"]))
        .failed(1, "but the launcher is 0.0.1")
        .failed(1, "the agent on 127.0.0.1 ended");
}

#[test]
fn a_job_on_one_machine_listens_on_loopback_alone_and_is_closed_to_other_users() {
    as_rank(count);
    let (sandbox, intruder) = (Sandbox::new(), Sandbox::unprivileged());
    sandbox.set_mode("", 0o755);
    let (running, status) = start_counting(&sandbox, 2);

    let descriptors =
        sandbox.processes().into_iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/fd")));
    let links: Vec<_> =
        descriptors.flatten().flatten().flat_map(|entry| fs::read_link(entry.path())).collect();
    let tables = ["tcp", "udp", "tcp6", "udp6"]
        .map(|name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default());
    let rows = tables
        .iter()
        .flat_map(|table| table.lines())
        .map(|row| Vec::from_iter(row.split_whitespace()));
    let ours: Vec<_> =
        rows.filter(|row| links.contains(&format!("socket:[{}]", row[9]).into())).collect();
    assert!(ours.len() >= 5 && ours.iter().all(|row| row[1].starts_with("0100007F:")), "{ours:?}");

    // Only root can be another user.
    if nix::unistd::geteuid().is_root() {
        let environment = fs::read(format!("/proc/{}/environ", status["ranks"][0]["pid"])).unwrap();
        let environment = String::from_utf8_lossy(&environment);
        let variables = environment.split('\0').filter_map(|pair| pair.split_once('='));
        let mut rank = intruder.command("rank -- mgs --size 10");
        rank.envs(
            variables.filter(|(name, _)| ["PAGEMESH_NODE_SOCKET", "PAGEMESH_RANK"].contains(name)),
        );
        intruder.finish(&mut rank).failed(1, "another user");
        intruder
            .finish(intruder.program("ls").arg(sandbox.path("store/node-0")))
            .failed(2, "Permission denied");
    }
    assert!(!end(&sandbox, running).stderr.contains("went back"));
}
