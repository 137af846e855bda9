//! Sequential consistency and atomicity, with every rank on its own node unless stated.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use anyhow::Result;
use pagemesh::{Job, Reduce};

use crate::harness::{Sandbox, as_rank, total};

/// Runs `body` on two fresh-valued variables each round, and returns what each rank observed in
/// each. The accesses are relaxed, so only the page protocol orders them.
fn litmus(
    job: Job,
    body: impl Fn(&AtomicU64, &AtomicU64) -> [u64; 2],
) -> Result<Vec<Vec<[u64; 2]>>> {
    let stripe = 64 * job.page_size() / 8;
    let mut array = job.array::<u64>("cells", 4 * stripe)?;
    let cells = array.atomics()?;
    let rounds = if job.size() <= 4 { 1500 } else { 300 };
    let mut observed = vec![0; rounds * job.size() * 2];
    for round in 0..rounds {
        // Vary the managers, the owners and who holds read copies.
        let (x, y) = (&cells[round % 4 * stripe], &cells[round / 4 % 4 * stripe + stripe / 2]);
        if job.rank() == round / 16 % job.size() {
            x.store(0, Relaxed);
            y.store(0, Relaxed);
        }
        job.barrier()?;
        if round % 3 != 0 {
            assert_eq!(x.load(Relaxed) + y.load(Relaxed), 0);
        }
        job.barrier()?;
        (0..(round * 7919 * (job.rank() + 1)) % 2000).for_each(|_| std::hint::spin_loop());
        observed[(round * job.size() + job.rank()) * 2..][..2].copy_from_slice(&body(x, y));
        job.barrier()?;
    }
    job.all_reduce_in_place(&mut observed, Reduce::Sum)?;
    Ok(observed.chunks(job.size() * 2).map(|round| round.as_chunks().0.to_vec()).collect())
}

/// Keeps the compiler, but not the processor, from reordering two accesses.
fn in_order(first: impl FnOnce() -> u64, second: impl FnOnce() -> u64) -> [u64; 2] {
    let first = first();
    std::sync::atomic::compiler_fence(SeqCst);
    [first, second()]
}

fn set(cell: &AtomicU64) -> u64 {
    cell.store(1, Relaxed);
    1
}

fn assert_never(rounds: &[Vec<[u64; 2]>], is_forbidden: impl Fn(&[[u64; 2]]) -> bool) {
    assert_eq!(rounds.iter().find(|round| is_forbidden(round)), None);
    assert!(rounds.iter().any(|round| round != &rounds[0]), "the ranks never raced");
}

fn run_with_trees(flags: &str) {
    let report = Sandbox::new().report_of(&format!("-n 16 --trees on {flags}"));
    assert!(total(&report, "pages_lent") > 1000, "the trees were barely used");
}

#[test]
fn store_buffering_is_never_seen() {
    as_rank(|job| {
        let rounds = litmus(job, |x, y| {
            let (mine, theirs) = if job.rank() == 0 { (x, y) } else { (y, x) };
            // Any others only spread copies.
            in_order(
                || if job.rank() < 2 { set(mine) } else { mine.load(Relaxed) },
                || theirs.load(Relaxed),
            )
        })?;
        assert_never(&rounds, |seen| seen[0][1] == 0 && seen[1][1] == 0);
        Ok(())
    });
    Sandbox::new().run_job("-n 2 --transport tcp").succeeded();
    Sandbox::unprivileged().run_job("-n 2").succeeded();
    run_with_trees("--transport tcp --groups a,b");
}

#[test]
fn a_flag_is_never_seen_before_its_message() {
    as_rank(|job| {
        let rounds = litmus(job, |message, flag| match job.rank() {
            0 => in_order(|| set(message), || set(flag)),
            _ => in_order(|| flag.load(Relaxed), || message.load(Relaxed)),
        })?;
        assert_never(&rounds, |seen| seen[1..].contains(&[1, 0]));
        Ok(())
    });
    Sandbox::new().run_job("-n 3 --transport quic").succeeded();
    run_with_trees("");
}

#[test]
fn readers_agree_on_the_order_of_independent_writes() {
    as_rank(|job| {
        let rounds = litmus(job, |x, y| match job.rank() {
            0 => [set(x), 0],
            1 => [set(y), 0],
            rank if rank % 2 == 0 => in_order(|| x.load(Relaxed), || y.load(Relaxed)),
            _ => in_order(|| y.load(Relaxed), || x.load(Relaxed)),
        })?;
        assert_never(&rounds, |seen| {
            [2, 3].iter().all(|&first| seen[first..].iter().step_by(2).any(|pair| *pair == [1, 0]))
        });
        Ok(())
    });
    Sandbox::new().run_job("-n 4 --transport tcp").succeeded();
    run_with_trees("--transport tcp --mesh 4x4");
}

fn on_threads(threads: usize, work: impl Fn() + Sync) {
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(&work))));
}

#[test]
fn atomic_increments_from_many_threads_all_count() {
    as_rank(|job| {
        let mut array = job.array::<u64>("counter", 1)?;
        let counter = &array.atomics()?[0];
        on_threads(4, || {
            for step in 0..20_000 {
                counter.fetch_add(1, Relaxed);
                // Else each thread would finish within one turn at the page.
                if step % 100 == 0 {
                    std::thread::sleep(std::time::Duration::from_micros(100));
                }
            }
        });
        assert_eq!(array.read()?[0], 20_000 * 4 * job.size() as u64);
        Ok(())
    });
    let report = Sandbox::unprivileged().report_of("-n 4 --ranks 8");
    assert!(total(&report, "pages_sent") > 20, "the page barely moved");
}

#[test]
fn plain_increments_under_a_lock_all_count() {
    as_rank(|job| {
        let (mut by_view, mut by_id) =
            (job.array::<f64>("by view", 1)?, job.array::<u64>("by id", 1)?);
        let (guarded, cell) = (by_view.guarded()?, &by_id.atomics()?[0]);
        on_threads(4, || {
            for _ in 0..100 {
                guarded.lock().unwrap()[0] += 1.0;
                let _guard = job.lock(7).unwrap();
                cell.store(cell.load(Relaxed) + 1, Relaxed);
            }
        });
        assert_eq!((by_view.read()?[0], by_id.read()?[0]), (3200.0, 3200));
        Ok(())
    });
    Sandbox::new().run_job("-n 4 --ranks 8").succeeded();
}

#[test]
fn ranks_write_interleaved_bytes_of_one_page() {
    as_rank(|job| {
        let mut bytes = job.array::<u8>("bytes", job.page_size())?;
        for pass in 1..=50 {
            for (index, byte) in bytes.write(pagemesh::Split::cyclic())?.iter_mut() {
                *byte += u8::try_from(index % 5)?;
                if index % 512 < job.size() {
                    std::thread::yield_now();
                }
            }
            let mut seen = bytes.read()?.iter().enumerate();
            assert!(seen.all(|(index, &byte)| usize::from(byte) == index % 5 * pass));
        }
        Ok(())
    });
    Sandbox::new().run_job("-n 4 --ranks 6").succeeded();
}

#[test]
fn rivals_that_never_pause_take_turns() {
    as_rank(|job| {
        let mut array = job.array::<u64>("turns", job.size())?;
        let turns = array.atomics()?;
        // Each rank writes without rest, and advances only once all the others have caught up.
        let mut mine = 0;
        while mine < 100 {
            mine += u64::from(turns.iter().all(|theirs| theirs.load(Relaxed) >= mine));
            turns[job.rank()].store(mine, Relaxed);
        }
        assert_eq!(array.read()?, vec![100; job.size()]);
        Ok(())
    });
    Sandbox::new().run_job("-n 4").succeeded();
}

#[test]
#[allow(unsafe_code)]
fn stores_that_span_two_pages_make_progress() {
    as_rank(|job| {
        let boundary = 64 * job.page_size();
        let (bytes, mut done) =
            (job.array::<u8>("bytes", 2 * boundary)?, job.array::<u64>("done", 1)?);
        let done = &done.atomics()?[0];
        // A word that lies across a page and a stripe boundary.
        let word = bytes.as_ptr().wrapping_add(boundary - 4).cast::<u64>();
        let mine = u64::from_ne_bytes([u8::try_from(job.rank() + 1)?; 8]);
        while done.load(Relaxed) < 100 {
            // SAFETY: the word is inside the array. The ranks race on purpose, and each store is
            // one instruction on the processors that this runs on.
            (0..2000).for_each(|_| unsafe { std::hint::black_box(word).write_unaligned(mine) });
            // Counts only turns taken in rank order, so every rank must get through.
            let turn = done.load(Relaxed);
            if turn % job.size() as u64 == job.rank() as u64 {
                done.store(turn + 1, Relaxed);
            }
        }
        job.barrier()?;
        // SAFETY: nobody writes any more.
        let last = unsafe { word.read_unaligned() }.to_ne_bytes();
        assert!(last[0] != 0 && last == [last[0]; 8], "{last:?}");
        Ok(())
    });
    Sandbox::new().run_job("-n 3").succeeded();
}
