//! `doctor`, and jobs on machines with filters and limits.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::harness::Sandbox;

/// What a container's default seccomp profile does.
#[allow(unsafe_code)]
fn without_userfaultfd(mut command: Command) -> Command {
    let instruction =
        |code: u32, k, jf| libc::sock_filter { code: code.try_into().unwrap(), jt: 0, jf, k };
    let userfaultfd = libc::SYS_userfaultfd.try_into().unwrap();
    let refuse = libc::SECCOMP_RET_ERRNO | libc::EPERM.cast_unsigned();
    let mut filter = [
        instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        instruction(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, userfaultfd, 1),
        instruction(libc::BPF_RET | libc::BPF_K, refuse, 0),
        instruction(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    // SAFETY: between fork and exec the closure makes two system calls, on memory that it owns.
    unsafe {
        command.pre_exec(move || {
            nix::sys::prctl::set_no_new_privs()?;
            let program = libc::sock_fprog { len: 4, filter: filter.as_mut_ptr() };
            nix::errno::Errno::result(libc::prctl(
                libc::PR_SET_SECCOMP,
                libc::SECCOMP_MODE_FILTER,
                &raw const program,
            ))?;
            Ok(())
        });
    }
    command
}

#[test]
fn doctor_passes_for_an_ordinary_user() {
    Sandbox::unprivileged().run("doctor").printed("This machine can run");
}

#[test]
fn doctor_and_run_give_the_same_remedy_for_a_seccomp_filter() {
    let sandbox = Sandbox::new();
    let doctor = sandbox.finish(&mut without_userfaultfd(sandbox.command("doctor"))).failed(1, "");
    let advice =
        doctor.stdout.lines().find_map(|line| line.strip_prefix("FAIL  shared memory: ")).unwrap();
    assert!(advice.contains("--security-opt seccomp"));
    sandbox.finish(&mut without_userfaultfd(sandbox.command("run -- true"))).failed(1, advice);
}

#[test]
fn jobs_run_under_the_limits_that_clusters_set() {
    let sandbox = Sandbox::new();
    let under = |limit: &str, words: &str| {
        sandbox.shell("bash", &format!("ulimit {limit}; \"$PAGEMESH\" {words}"))
    };
    for limit in ["-v 4000000", "-f 1000000", "-s hard", "-Sn 40"] {
        under(limit, "mgs -n 3 --size 100").succeeded();
    }
    assert!(under("-v 4000000", "doctor").stdout.contains("`ulimit -v unlimited`"));
    under("-f 100", "run -- true").failed(1, "`ulimit -f unlimited`");
}

#[test]
fn each_node_shares_its_cores_with_its_ranks_and_with_no_other_node() {
    let sandbox = Sandbox::new();
    let script = "for pid in $PPID $$; do grep Cpus_allowed: /proc/$pid/status; done | uniq";
    let masks = |options| {
        sandbox.finish(sandbox.command(options).args(["sh", "-c", script])).succeeded().stdout
    };
    let distinct = |text: String| {
        (text.lines().count(), text.lines().collect::<std::collections::HashSet<_>>().len())
    };
    let cores = std::thread::available_parallelism().unwrap().get();
    assert_eq!(distinct(masks("run -n 2 --")), (2, cores.min(2)));
    assert_eq!(distinct(masks("run -n 2 --no-pin --")), (2, 1));
}
