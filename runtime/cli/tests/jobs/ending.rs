//! Every way that a job ends gives a clear message and leaves no process behind.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pagemesh::{Job, Split};

use crate::c::{built, read};
use crate::harness::{Json, Running, Sandbox, WRAPPER, as_rank, assert_says, signal, wait_until};

fn sleep_for_ever() -> ! {
    loop {
        std::thread::park();
    }
}

#[test]
fn a_failing_rank_ends_the_job_with_its_code_and_output() {
    as_rank(|job| {
        if job.rank() == 2 {
            eprintln!("the mesh is inside out");
            std::process::exit(42);
        }
        Ok(job.barrier()?)
    });
    let sandbox = Sandbox::new();
    let ended = sandbox.run_job("-n 3").failed(42, "the mesh is inside out");
    let ended = ended.failed(42, "rank 2 exited with code 42");
    let kept = std::fs::read_dir(sandbox.path("tmp")).unwrap().next().unwrap().unwrap().path();
    assert!(ended.stderr.contains(kept.to_str().unwrap()));
}

#[test]
fn a_rank_that_exits_while_another_waits_is_named() {
    as_rank(|job| match job.rank() {
        0 => sleep_for_ever(),
        1 => Ok(job.barrier()?),
        _ => Ok(()),
    });
    let message = "rank 2 exited while rank 1 waits for it in barrier()";
    for shape in ["-n 3", "-n 1 --ranks 3"] {
        Sandbox::new().run_job(shape).failed(1, message);
    }
}

#[test]
fn ranks_that_disagree_are_named() {
    as_rank(|job| {
        let mut array = job.array::<u8>("grid", 100)?;
        array.write(if job.rank() == 1 { Split::cyclic() } else { Split::block() })?;
        unreachable!("no rank may get an overlapping share");
    });
    let message = "rank 0 called \"grid\".write(rows 0..100 of length 1, block), but rank 1 called";
    for shape in ["-n 2", "--ranks 2"] {
        Sandbox::new().run_job(shape).failed(1, message);
    }
}

#[test]
fn a_rank_that_exits_with_a_wanted_lock_is_named() {
    as_rank(|job| {
        if job.rank() == 0 {
            std::mem::forget(job.lock(3)?);
        }
        job.barrier()?;
        if job.rank() == 1 {
            drop(job.lock(3)?);
        }
        Ok(())
    });
    let message = "rank 0 exited while it held a lock that rank 1 waits for";
    Sandbox::new().run_job("-n 2").failed(1, message);
}

#[test]
fn the_pages_of_a_rank_that_has_ended_stay_readable() {
    as_rank(|job| {
        let mut array = job.array::<u32>("pids", 5000)?;
        array.write(Split::only(0))?.iter_mut().for_each(|(_, value)| *value = std::process::id());
        let values = array.read()?;
        let process = format!("/proc/{}", values[0]);
        if job.rank() == 1 {
            wait_until("rank 0 to end", || !std::fs::exists(&process).unwrap());
            assert_eq!(values[4999], values[0]);
        }
        Ok(())
    });
    Sandbox::new().run_job("-n 2").succeeded();
}

#[test]
#[allow(unsafe_code)]
fn running_off_the_end_of_an_array_is_reported() {
    as_rank(|job| {
        let array = job.array::<u8>("short", job.page_size())?;
        // SAFETY: none; this is the mistake under test, and the rank never gets past it.
        unsafe { array.as_ptr().wrapping_add(array.len()).write_volatile(1) };
        Ok(())
    });
    Sandbox::new().run_job("-n 1").failed(1, "just past the end of array \"short\"");
}

#[test]
fn ranks_that_disagree_on_a_type_are_named() {
    as_rank(|job| match job.rank() {
        0 => Ok(job.array::<f64>("a", 4).map(drop)?),
        _ => Ok(job.array::<i64>("a", 4).map(drop)?),
    });
    Sandbox::new().run_job("-n 2").failed(1, "4 f64), but rank 1 called array(\"a\", 4 i64)");
}

/// Keeps a page moving between all nodes until the file `enough` appears.
fn keep_busy(job: Job) -> Result<()> {
    let mut array = job.array::<u64>("counter", 1)?;
    let counter = &array.atomics()?[0];
    counter.fetch_add(1, Relaxed);
    job.barrier()?;
    println!("busy");
    while !std::fs::exists("enough")? {
        if counter.fetch_add(1, Relaxed) == 0 {
            std::fs::write("saw zeros", "")?;
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    Ok(())
}

/// Each rank is the child of a wrapper, which also leaves a process of its own running.
fn start_busy_job(sandbox: &Sandbox, options: &str) -> Running {
    sandbox.write("wrapper", "sleep 1000 &\n\"$@\"\nexit $?\n");
    let mut running = sandbox.start_job(&format!("-n 3 --dir store {options} -- sh wrapper"));
    running.wait_for_output("busy", 3);
    running
}

#[test]
fn an_interrupt_leaves_no_process() {
    as_rank(keep_busy);
    for to_whole_group in [true, false] {
        let sandbox = Sandbox::new();
        let running = start_busy_job(&sandbox, "");
        if to_whole_group {
            running.signal_group(Signal::SIGINT).unwrap()
        } else {
            signal(running.pid(), Signal::SIGTERM)
        }
        // After Ctrl-C the launcher dies of the signal, which is what stops a shell's loop.
        let ended = running.wait();
        assert_eq!(ended.code, (!to_whole_group).then_some(143), "{ended:?}");
        assert_says(&ended.stderr, &["the job was stopped by SIG"]);
        assert_eq!(sandbox.processes(), [0; 0]);
    }
}

#[test]
fn a_killed_launcher_leaves_no_process() {
    as_rank(keep_busy);
    let sandbox = Sandbox::new();
    let running = start_busy_job(&sandbox, "");
    signal(running.pid(), Signal::SIGKILL);
    assert_eq!(running.wait().code, None);
    sandbox.wait_until_empty();
    sandbox.run("status --dir store").printed("the launcher was killed");
}

#[test]
fn with_no_retries_a_killed_node_ends_the_job_and_no_rank_reads_zeros() {
    as_rank(keep_busy);
    for transport in ["tls", "quic", "tcp"] {
        let sandbox = Sandbox::unprivileged();
        let running = start_busy_job(&sandbox, &format!("--transport {transport} --retries 0"));
        signal(sandbox.running_status()["nodes"][1]["pid"].number(), Signal::SIGKILL);
        running.wait().failed(1, "node 1 was killed by SIGKILL");
        assert!(sandbox.processes().is_empty() && !sandbox.path("saw zeros").exists());
    }
}

#[test]
fn a_wrapped_rank_dies_with_its_node_even_with_no_launcher_left() {
    as_rank(keep_busy);
    let sandbox = Sandbox::new();
    sandbox.write("wrapper", WRAPPER);
    let mut running = sandbox.start_job("-n 2 --dir store -- sh wrapper");
    running.wait_for_output("busy", 2);
    let status = sandbox.running_status();
    signal(running.pid(), Signal::SIGSTOP);
    (0..2).for_each(|node| signal(status["nodes"][node]["pid"].number(), Signal::SIGKILL));
    signal(running.pid(), Signal::SIGKILL);
    running.wait();
    sandbox.wait_until_empty();
    assert!(!sandbox.path("saw zeros").exists());
}

#[test]
fn forked_descendants_end_whichever_processes_are_killed_together() {
    let sandbox = built(&read("runtime/cli/tests/c/forks.c"));
    sandbox.write("wrapper", WRAPPER);
    let (launcher, agents, nodes, wrappers) = (1, 2, 4, 8);
    for chosen in (1..=launcher | agents | nodes | wrappers).rev() {
        let mut running =
            sandbox.start_command("run -n 2 --dir store --retries 0 sh wrapper ./program");
        running.wait_for_output("forked", 2);
        let status = sandbox.running_status();
        let pids = |list: &str, field: &str| {
            Vec::from_iter(status[list].items().map(|each| each[field].number()))
        };
        let groups = [
            (wrappers, pids("ranks", "pid")),
            (nodes, pids("nodes", "pid")),
            (agents, pids("nodes", "agent_pid")),
            (launcher, vec![running.pid()]),
        ];
        let victims = groups.into_iter().filter(|(group, _)| chosen & group != 0);
        let victims = Vec::from_iter(victims.flat_map(|(_, pids)| pids));
        // Stopping them first, and killing children before their parents, leaves none the time to
        // clean up after another. The kernel kills a wrapper along with its node.
        victims.iter().for_each(|&pid| signal(pid, Signal::SIGSTOP));
        for &pid in &victims {
            let _ = kill(Pid::from_raw(pid.try_into().unwrap()), Signal::SIGKILL);
        }
        let ended = running.wait();
        assert_ne!(ended.code, Some(0), "{chosen:#06b}: {ended:?}");
        sandbox.wait_until_empty();
        std::fs::remove_dir_all(sandbox.path("store")).unwrap();
    }
}

#[test]
fn a_job_whose_agents_are_all_killed_is_not_reported_as_a_success() {
    as_rank(keep_busy);
    let sandbox = Sandbox::new();
    let running = start_busy_job(&sandbox, "");
    let status = sandbox.running_status();
    for kind in [Signal::SIGSTOP, Signal::SIGKILL] {
        (0..3).for_each(|node| signal(status["nodes"][node]["agent_pid"].number(), kind));
    }
    // The orphaned nodes exit with 0, and the launcher reaps them.
    running.wait().failed(1, "those that are left are no majority");
    assert_eq!(sandbox.processes(), [0; 0]);
}

#[test]
fn with_no_retries_a_frozen_node_ends_the_job() {
    as_rank(keep_busy);
    let sandbox = Sandbox::new();
    let running = start_busy_job(&sandbox, "--node-timeout 5 --retries 0");
    signal(sandbox.running_status()["nodes"][2]["pid"].number(), Signal::SIGSTOP);
    running.wait().failed(1, "node 2 has not answered for 5 s");
    assert_eq!(sandbox.processes(), [0; 0]);
}

#[test]
fn a_job_stopped_as_a_whole_can_be_continued() {
    as_rank(keep_busy);
    let sandbox = Sandbox::new();
    let running = start_busy_job(&sandbox, "--node-timeout 5");
    running.signal_group(Signal::SIGSTOP).unwrap();
    std::thread::sleep(std::time::Duration::from_secs(6));
    running.signal_group(Signal::SIGCONT).unwrap();
    sandbox.write("enough", "");
    running.wait().succeeded();
    assert_eq!(sandbox.processes(), [0; 0]);
}

#[test]
fn two_jobs_run_side_by_side_but_not_in_one_folder() {
    as_rank(keep_busy);
    let sandboxes = [Sandbox::new(), Sandbox::new()];
    let jobs = sandboxes.each_ref().map(|sandbox| start_busy_job(sandbox, ""));
    for (sandbox, running) in sandboxes.iter().zip(jobs) {
        sandbox.start_command("run --dir store -- true").wait().failed(1, "in use by another job");
        sandbox.write("enough", "");
        running.wait().succeeded();
    }
}

#[test]
fn any_program_runs_with_its_arguments_and_input_untouched() {
    let sandbox = Sandbox::new();
    sandbox.write("input", "for rank 0");
    let odd = OsStr::from_bytes(b"-n '$(x)' \"\xff\n");
    let mut command = sandbox.command("run -n 2 -- sh -c");
    command
        .args([r#"{ printf %s "$1"; cat; } > "out$PAGEMESH_RANK-of-$PAGEMESH_SIZE""#, "sh"])
        .arg(odd);
    sandbox.finish(command.stdin(std::fs::File::open(sandbox.path("input")).unwrap())).succeeded();
    assert_eq!(sandbox.read("out0-of-2"), [odd.as_bytes(), b"for rank 0"].concat());
    assert_eq!(sandbox.read("out1-of-2"), odd.as_bytes());
    assert_eq!(std::fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
fn programs_that_cannot_start_or_that_crash_are_named() {
    let sandbox = Sandbox::new();
    sandbox.run("run -n 2 -- ./absent").failed(127, "cannot start \"./absent\"");
    sandbox
        .finish(sandbox.command("run -- sh -c").arg("kill -SEGV $$"))
        .failed(139, "rank 0 was killed by SIGSEGV");
    sandbox.run("run -n 0 -- true").failed(2, "from 1 to 1024");
}
