//! `pagemesh drill`, which is itself the test of recovery with real signals.

use pagemesh::Split;

use crate::harness::{Ended, Sandbox, as_rank};

fn assert_passed(ended: Ended, count: usize) {
    assert!(ended.succeeded().stdout.ends_with(&format!("drills passed: {count}, failed: 0\n")));
}

#[test]
fn the_tour_passes_for_an_ordinary_user() {
    let sandbox = Sandbox::unprivileged();
    assert_passed(sandbox.run("drill"), 10);
    assert_eq!(std::fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
fn drills_pass_with_mapped_files_and_tight_memory() {
    let sandbox = Sandbox::new();
    for words in [
        "lost --memory 1MiB -n 3",
        "node --program matmul --memory 12MiB",
        "power --program matmul",
        "rejoin -n 2",
    ] {
        assert_passed(sandbox.run(&format!("drill {words} --mapped")), 1);
    }
}

/// A slow sum in a mapped file. A forgetful one starts its loop again after a rollback.
fn add_up(job: pagemesh::Job, is_forgetful: bool) -> anyhow::Result<()> {
    let first = job.restored::<u64>()?.filter(|_| !is_forgetful).unwrap_or(0);
    let mut sums = job.create::<u64>("sums", 10_000)?;
    for step in first..100 {
        job.safe_point(&step)?;
        sums.write(Split::block())?.iter_mut().for_each(|(index, sum)| *sum += step * index as u64);
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    Ok(())
}

fn drill_this_test(words: &str) -> Ended {
    let sandbox = Sandbox::new();
    let job = sandbox.job("");
    sandbox.finish(sandbox.command(&format!("drill {words} --")).args(job.get_args().skip(1)))
}

#[test]
fn a_users_own_program_can_be_drilled() {
    as_rank(|job| add_up(job, false));
    assert_passed(drill_this_test("node"), 1);
}

#[test]
fn a_drill_catches_a_program_that_restores_itself_wrongly() {
    as_rank(|job| add_up(job, true));
    assert!(drill_this_test("term").failed(1, "").stdout.contains("FAILED: the result differs"));
}
