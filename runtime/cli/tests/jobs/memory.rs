//! Jobs with more data than memory.

use std::sync::atomic::Ordering::Relaxed;

use pagemesh::{Job, Split};
use serde_json::Value;

use crate::harness::{Json, Sandbox, as_rank, total};

/// Rank 0 sweeps 12 MiB three times.
fn sweep(job: Job) -> anyhow::Result<()> {
    let mut array = job.array::<usize>("numbers", 3 << 19)?;
    for pass in 0..3 {
        for (index, value) in array.write(Split::only(0))?.iter_mut() {
            assert_eq!(*value, index * pass);
            *value += index;
        }
    }
    Ok(())
}

fn report_of(options: &str) -> Value {
    let sandbox = Sandbox::unprivileged();
    let report = sandbox.report_of(&format!("{options} --dir store"));
    assert!(sandbox.store_bytes(1) < 1000, "the swap area was left behind");
    report
}

fn most_resident(report: &Value) -> u64 {
    let peak = |node: &Value| node["counters"]["peak_resident_pages"].number();
    report["nodes"].items().map(peak).max().unwrap()
}

#[test]
fn idle_peers_take_the_overflow_and_the_disk_gets_none() {
    as_rank(sweep);
    let report = report_of("-n 5 --ranks 1 --memory 4MiB");
    assert!(total(&report, "pages_injected") > 4000, "{report:#}");
    assert!(most_resident(&report) <= 1024, "{report:#}");
    assert_eq!(total(&report, "disk_bytes_written"), 0);
}

#[test]
fn the_disk_takes_what_no_peer_has_room_for() {
    as_rank(sweep);
    for (options, is_injected) in [("-n 1", false), ("-n 2", true), ("-n 4 --no-injection", false)]
    {
        let report = report_of(&format!("{options} --memory 2MiB"));
        assert!(total(&report, "pages_swapped_in") > 3000, "{report:#}");
        assert!(most_resident(&report) <= 512, "{report:#}");
        assert_eq!(total(&report, "pages_injected") > 0, is_injected);
    }
}

#[test]
fn the_smallest_budget_serves_more_threads_than_it_has_pages() {
    as_rank(|job| {
        const THREADS: usize = 300;
        let mut array = job.array::<u64>("counters", 1 << 20)?;
        let counters = array.atomics()?;
        std::thread::scope(|scope| {
            for thread in 0..THREADS {
                let mut rng = fastrand::Rng::with_seed(thread as u64);
                scope.spawn(move || {
                    (0..30).for_each(|_| {
                        _ = counters[rng.usize(..counters.len())].fetch_add(1, Relaxed)
                    })
                });
            }
        });
        assert_eq!(array.read()?.iter().sum::<u64>(), (job.size() * THREADS * 30) as u64);
        Ok(())
    });
    assert!(most_resident(&report_of("-n 2 --memory 1MiB")) <= 256);
    Sandbox::new().run("run --memory 1023KiB -- true").failed(2, "at least 1.0 MiB");
}

#[test]
fn a_hint_larger_than_memory_does_no_harm() {
    as_rank(|job| {
        let mut vast = job.array::<u8>("vast", 1 << 36)?;
        job.prefetch(vast.read()?);
        sweep(job)
    });
    assert!(total(&report_of("-n 2 --memory 16MiB"), "pages_zeroed") < 20_000);
}
