//! System calls that split or change the mapping of an array, and tools that get in its way.

use nix::unistd::geteuid;

use crate::c::{built, built_with, read};
use crate::harness::{Ended, Sandbox, total};

const SPLITTING_CALLS: &str =
    "sequential random hugepage nohugepage dodump dofork mprotect mbind name mlock2 mlock";
const OTHER_CALLS: &str = "willneed dontneed dontneed-locked cold pageout free wipeonfork \
                           mergeable populate-read populate-write collapse msync mlockall";

fn source() -> String {
    read("runtime/cli/tests/c/mappings.c")
}

/// Runs the job as the user who runs the tests. For root, the kernel also reports the faults that
/// it takes inside calls such as `mlock`.
fn run_as_tester(sandbox: &Sandbox, words: &str) -> Ended {
    sandbox.finish(Sandbox::new().command(words).current_dir(sandbox.path("")))
}

#[test]
fn calls_that_split_the_mapping_are_harmless() {
    let sandbox = built(&source());
    // Each call has a job of its own, so that it is the one that makes the splits.
    for call in SPLITTING_CALLS.split(' ') {
        sandbox.run(&format!("run -n 2 --ranks 3 -- ./program harmless {call}")).succeeded();
    }
}

#[test]
fn calls_on_parts_of_an_array_change_no_value_under_eviction() {
    let sandbox = built(&source());
    let job = format!(
        "run -n 2 --ranks 3 --transport tcp --memory 2MiB --report report.json -- \
         ./program harmless {OTHER_CALLS} {SPLITTING_CALLS}"
    );
    for run in [Sandbox::run, run_as_tester] {
        run(&sandbox, &job).succeeded();
        let report = sandbox.json("report.json");
        assert!(report["rollbacks"] == 1 && total(&report, "pages_swapped_out") > 0);
    }
}

#[test]
fn unmapping_or_remapping_ends_the_job_with_that_cause() {
    let sandbox = built(&source());
    for (calls, cause) in [("munmap mmap shrink", "unmapped"), ("move duplicate", "remapped")] {
        for call in calls.split(' ') {
            sandbox
                .run(&format!("run -n 2 -- ./program fatal {call} never"))
                .failed(1, &format!("rank 0: the program has {cause} the shared memory"));
        }
    }
}

#[test]
fn pages_that_madv_remove_has_destroyed_are_never_read_as_zeros() {
    let sandbox = built(&source());
    for (flags, use_of_pages) in [
        ("-n 2", "here"),
        ("--ranks 2", "elsewhere"),
        ("-n 2", "elsewhere"),
        ("-n 2 --transport tcp", "elsewhere"),
        ("-n 2", "checkpoint"),
    ] {
        let ended = sandbox.run(&format!("run {flags} -- ./program fatal remove {use_of_pages}"));
        assert!(!ended.failed(1, "madvise(MADV_REMOVE)").stderr.contains("wrong value"));
    }
}

#[test]
fn a_child_cannot_read_stale_pages_after_madv_dofork() {
    built(&source()).run("run -n 2 -- ./program fork").succeeded();
}

#[test]
fn locking_future_mappings_works_or_names_the_limit() {
    let sandbox = built(&source());
    // `ulimit -f` keeps the space small, in case the kernel fills all of it.
    let script = "ulimit -f 200000; ulimit -Sl 8000; \
                  \"$PAGEMESH\" run -n 2 -- ./program future sequential";
    sandbox.shell("bash", script).failed(1, "`ulimit -l`");
    if geteuid().is_root() {
        let root = Sandbox::new();
        root.finish(root.program("bash").args(["-c", script]).current_dir(sandbox.path("")))
            .succeeded();
    }
}

#[test]
fn locking_all_current_mappings_is_harmless_or_named() {
    let sandbox = built(&source());
    let job = "run -n 2 -- ./program harmless mlockall-current sequential";
    for run in [Sandbox::run, run_as_tester] {
        let ended = run(&sandbox, job);
        // The job fails only for a user whose system calls fetch pages.
        if ended.code != Some(0) {
            ended.failed(1, "called mlockall(MCL_CURRENT)");
        }
    }
}

#[test]
fn address_sanitizer_works_and_thread_sanitizer_is_named() {
    // Some distributions pack the sanitizers apart from the compiler. `.ci/run` has them.
    let probe = Sandbox::new();
    let script =
        "echo 'int main(void) {}' > a.c && cc -fsanitize=address a.c && cc -fsanitize=thread a.c";
    let has_both = probe.shell("sh", script).code == Some(0);
    if !has_both && std::env::var_os("CI").is_none() {
        return eprintln!("skipped: this C compiler has no sanitizers");
    }
    let job = "run -n 2 -- ./program harmless sequential";
    built_with(&source(), &["-fsanitize=address"]).run(job).succeeded();
    let sandbox = built_with(&source(), &["-fsanitize=thread"]);
    // Older sanitizers crash at their start where the kernel randomises addresses widely.
    let job = job.replace("./program", "setarch -R ./program");
    for run in [Sandbox::run, run_as_tester] {
        run(&sandbox, &job).failed(1, "built with ThreadSanitizer");
    }
}

#[test]
fn a_freed_array_leaves_no_protection_behind() {
    built(&source()).run("run -n 2 --retries 0 -- ./program reuse").succeeded();
}
