//! Broadcast, all-reduce and locks.

use std::sync::atomic::Ordering::SeqCst;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pagemesh::{ErrorKind, Reduce};

use crate::harness::{Sandbox, as_rank, assert_error, assert_kind};

#[test]
fn broadcast_carries_any_length_from_any_rank() {
    as_rank(|job| {
        for (root, length) in (0..job.size()).cycle().zip([0, 1, 8192, 8193, 100_000]) {
            let of_rank = |rank| (0..length).map(|index| index * 10 + rank).collect::<Vec<usize>>();
            let mut values = of_rank(job.rank());
            job.broadcast(root, &mut values)?;
            assert_eq!(values, of_rank(root));
        }
        assert_kind(job.broadcast(job.size(), &mut [0]), ErrorKind::InvalidUse);
        Ok(())
    });
    Sandbox::new().run_job("-n 3 --ranks 4").succeeded();
}

#[test]
fn all_reduce_gives_the_same_bits_on_any_number_of_nodes() {
    as_rank(|job| {
        let rank = i32::try_from(job.rank())?;
        let reduced = [Reduce::Sum, Reduce::Product, Reduce::Min, Reduce::Max]
            .map(|how| job.all_reduce(rank + 1, how).unwrap());
        assert_eq!(reduced, [78, 479_001_600, 1, 12]);
        assert!(job.all_reduce(if rank == 5 { f64::NAN } else { 0.0 }, Reduce::Max)?.is_nan());

        let mut values: Vec<i32> = (0..30_000).map(|index| index + rank).collect();
        job.all_reduce_in_place(&mut values, Reduce::Sum)?;
        assert!(values.into_iter().eq((0..30_000).map(|index| 12 * index + 66)));

        println!("sum {:x}", job.all_reduce((-7.3f64).powi(rank * 5 % 12), Reduce::Sum)?.to_bits());
        Ok(())
    });
    let outputs = ["-n 1", "-n 5", "-n 12"]
        .map(|nodes| Sandbox::new().run_job(&format!("{nodes} --ranks 12")).succeeded().stdout);
    let lines = outputs.iter().flat_map(|output| output.lines());
    let sums = Vec::from_iter(lines.filter(|line| line.starts_with("sum")));
    assert_eq!(sums, [sums[0]; 36]);
}

#[test]
fn taking_a_lock_twice_is_an_error_and_not_a_hang() {
    as_rank(|job| {
        let guard = job.lock(1)?;
        assert_kind(job.lock(1), ErrorKind::InvalidUse);
        drop(guard);
        drop(job.lock(1)?);
        Ok(())
    });
    Sandbox::new().run_job("-n 3").succeeded();
}

#[test]
fn outside_a_job_init_says_how_to_start_one() {
    let error = pagemesh::init().unwrap_err();
    assert!(error.kind() == ErrorKind::NotInJob && error.to_string().contains("pagemesh run"));
}

#[test]
fn a_barrier_that_fails_for_want_of_descriptors_can_be_made_again() {
    as_rank(|job| {
        if job.rank() == 0 {
            let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
            setrlimit(Resource::RLIMIT_NOFILE, 0, hard)?;
            assert_error(job.barrier(), "ulimit -n");
            setrlimit(Resource::RLIMIT_NOFILE, soft, hard)?;
        }
        job.barrier()?;
        let mut arrivals = job.array::<usize>("arrivals", 1)?;
        let arrivals = &arrivals.atomics()?[0];
        for round in 1..1000 {
            arrivals.fetch_add(1, SeqCst);
            job.barrier()?;
            assert!(arrivals.load(SeqCst) >= 2 * round);
        }
        Ok(())
    });
    Sandbox::new().run_job("--ranks 2").succeeded();
}

#[test]
fn safe_points_on_one_node_take_the_checkpoints_that_are_due() {
    as_rank(|job| {
        let (mut step, mut taken) = (0u64, 0);
        while taken < 5 {
            taken += u32::from(job.safe_point(&step)?.is_some());
            step += 1;
        }
        assert_eq!(job.all_reduce(step, Reduce::Max)?, step);
        Ok(())
    });
    Sandbox::new().run_job("--ranks 2 --checkpoint-interval 0.02").succeeded();
}
