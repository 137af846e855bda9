//! Arrays: their contents, their lives, and what moving them costs.

use std::fs::File;
use std::io::Write;
use std::os::unix::net::UnixStream;

use pagemesh::{ErrorKind, Split};

use crate::harness::{Sandbox, as_rank, assert_error, assert_kind, total};

#[test]
fn data_follows_every_change_of_split() {
    as_rank(|job| {
        let (rows, columns) = (301, 777);
        let mut array = job.array::<u32>("grid", rows * columns)?;
        let splits = [
            Split::block(),
            Split::cyclic(),
            Split::only(job.size() - 1),
            Split::block_cyclic(7),
            Split::block(),
        ];
        for (pass, split) in (1..).zip(splits) {
            for (index, value) in array.write(split.row_len(columns))?.iter_mut() {
                *value += u32::try_from(index)?;
            }
            if pass % 2 == 1 {
                assert!(array.read()?.iter().zip(0..).all(|(&value, index)| value == index * pass));
            }
        }
        let mut share = array.write(Split::cyclic().row_len(columns).within(1..rows - 1))?;
        let (top, bottom) = (share.before(), share.after());
        assert_eq!((top.len(), top[1], bottom.len()), (columns, 5, columns));
        assert!(
            share.rows_mut().map(|(row, _)| row).eq(job.cyclic(rows - 1).filter(|&row| row > 0))
        );
        Ok(())
    });
    for shape in [
        "-n 1",
        "-n 1 --ranks 3",
        "-n 3 --ranks 1",
        "-n 5 --transport tcp",
        "-n 3 --ranks 7 --transport quic",
        "-n 11",
    ] {
        Sandbox::new().run_job(shape).succeeded();
    }
}

#[test]
fn a_sparse_terabyte_costs_only_the_pages_touched() {
    as_rank(|job| {
        let mut array = job.array::<u64>("sparse", 1 << 37)?;
        for (_, block) in array.write(Split::block())?.blocks_mut() {
            block.iter_mut().step_by(1 << 29).for_each(|value| *value = 1);
        }
        assert_eq!(array.read()?.iter().step_by(1 << 28).sum::<u64>(), 256);
        Ok(array.free()?)
    });
    let report = Sandbox::new().report_of("-n 4 --memory 64MiB");
    assert_eq!(total(&report, "peak_resident_pages"), 4 * 512);
    assert_eq!(total(&report, "pages_sent"), 3 * 256);
}

#[test]
fn a_scan_moves_runs_of_pages_and_an_upgrade_moves_none() {
    as_rank(|job| {
        let mut array = job.array::<u8>("bytes", 8192 * job.page_size())?;
        array.write(Split::only(0))?.blocks_mut().for_each(|(_, bytes)| bytes.fill(1));
        assert!(array.read()?.iter().all(|&byte| byte == 1));
        array.write(Split::only(1))?.blocks_mut().for_each(|(_, bytes)| bytes.fill(2));
        Ok(())
    });
    let report = Sandbox::new().report_of("-n 2");
    assert_eq!((total(&report, "pages_sent"), total(&report, "pages_received")), (8192, 8192));
    let faults = total(&report, "read_faults") + total(&report, "write_faults");
    assert!(faults < 8192 / 8, "{report:#}");
}

#[test]
fn prefetched_pages_arrive_without_being_touched() {
    as_rank(|job| {
        let mut array = job.array::<u8>("bytes", 1000 * job.page_size())?;
        array.write(Split::only(0))?.blocks_mut().for_each(|(_, bytes)| bytes.fill(1));
        job.prefetch(array.read()?);
        job.prefetch(&[0u8; 100]);
        // The hint needs no more than these turns of the node, and a free waits for its transfers.
        (0..100).try_for_each(|_| job.barrier())?;
        Ok(array.free()?)
    });
    let counters = &Sandbox::new().report_of("-n 2")["nodes"][1]["counters"];
    assert_eq!((&counters["pages_received"], &counters["read_faults"]), (&1000.into(), &0.into()));
}

#[test]
fn freeing_returns_the_memory_and_the_name() {
    as_rank(|job| {
        for _ in 0..10 {
            let mut array = job.array::<u64>("scratch", 1 << 19)?;
            assert!(array.read()?.iter().all(|&value| value == 0));
            array.write(Split::block())?.iter_mut().for_each(|(_, value)| *value = 9);
            job.prefetch(array.read()?);
            array.free()?;
        }
        Ok(())
    });
    Sandbox::new().run_job("-n 3 --memory 6MiB").succeeded();
}

#[test]
fn an_array_has_one_address_and_keeps_its_name_until_it_is_freed() {
    as_rank(|job| {
        let mut array = job.array::<usize>("../odd \"name\"\n", job.size())?;
        let address = array.as_ptr().addr();
        array.write(Split::block())?.iter_mut().for_each(|(_, value)| *value = address);
        let name = array.name().to_owned();
        assert_kind(job.array::<usize>(&name, job.size()), ErrorKind::InvalidUse);
        assert_eq!(array.read()?, [address; 3]);
        drop(array);
        assert_error(job.array::<usize>(&name, job.size()), "free()");

        assert!(job.array::<u8>("empty", 0)?.read()?.is_empty());
        assert_error(job.array::<u8>("huge", usize::MAX), "no room");
        assert_kind(job.array::<u64>("overflowing", usize::MAX), ErrorKind::InvalidUse);
        assert_kind(job.array::<u8>(&"n".repeat(256), 1), ErrorKind::InvalidUse);
        Ok(())
    });
    Sandbox::new().run_job("-n 3").succeeded();
}

#[test]
fn files_and_sockets_work_on_remote_pages_for_an_ordinary_user() {
    as_rank(|job| {
        let count = 300_000;
        let [mut source, mut from_file, mut from_socket] =
            ["a", "b", "c"].map(|name| job.array::<u64>(name, count).unwrap());
        source.write(Split::only(0))?.iter_mut().for_each(|(index, value)| *value = index as u64);
        let values = source.read()?;
        let (mut file_share, mut socket_share) =
            (from_file.write(Split::only(1))?, from_socket.write(Split::only(1))?);
        for ((_, file_values), (_, socket_values)) in
            file_share.blocks_mut().zip(socket_share.blocks_mut())
        {
            let direct = File::create("direct")?.write_all(bytemuck::cast_slice(values));
            let is_privileged =
                std::fs::read_to_string("/proc/sys/vm/unprivileged_userfaultfd")?.trim() == "1";
            assert_eq!(
                direct.err().and_then(|error| error.raw_os_error()),
                (!is_privileged).then_some(libc::EFAULT)
            );

            pagemesh::io::write_all(File::create("values")?, values)?;
            pagemesh::io::read_exact(File::open("values")?, file_values)?;
            let (sender, receiver) = UnixStream::pair()?;
            std::thread::scope(|scope| {
                scope.spawn(|| pagemesh::io::write_all(sender, values).unwrap());
                let mut bytes: &mut [u8] = bytemuck::cast_slice_mut(socket_values);
                while !bytes.is_empty() {
                    let length = pagemesh::io::read(&receiver, bytes).unwrap();
                    bytes = &mut bytes[length..];
                }
            });
        }
        assert!(from_file.read()? == values && from_socket.read()? == values);
        Ok(())
    });
    Sandbox::unprivileged().run_job("-n 2").succeeded();
}

#[test]
#[allow(unsafe_code)]
fn a_forked_child_crashes_rather_than_read_zeros() {
    use nix::sys::signal::Signal;
    use nix::sys::wait::{WaitStatus, waitpid};
    use nix::unistd::{ForkResult, fork};
    as_rank(|job| {
        let mut array = job.array::<i32>("numbers", 1)?;
        array.write(Split::only(0))?.iter_mut().for_each(|(_, value)| *value = 7);
        let values = array.read()?;
        // SAFETY: the child makes one load and exits.
        match unsafe { fork() }? {
            // SAFETY: `_exit` is safe after a fork.
            ForkResult::Child => unsafe { libc::_exit(values[0]) },
            ForkResult::Parent { child } => {
                let status = waitpid(child, None)?;
                assert!(matches!(status, WaitStatus::Signaled(_, Signal::SIGSEGV, _)));
            }
        }
        assert_eq!(values[0], 7);
        Ok(())
    });
    Sandbox::new().run_job("-n 2").succeeded();
}

#[test]
#[allow(unsafe_code)]
fn signals_during_faults_and_calls_do_no_harm() {
    use std::sync::atomic::{AtomicBool, Ordering};

    use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
    extern "C" fn ignore(_: i32) {}
    as_rank(|job| {
        let action = SigAction::new(SigHandler::Handler(ignore), SaFlags::empty(), SigSet::empty());
        // SAFETY: the handler does nothing, and `pthread_self` has no conditions.
        let (_, worker) = unsafe { (sigaction(Signal::SIGALRM, &action)?, libc::pthread_self()) };
        static IS_DONE: AtomicBool = AtomicBool::new(false);
        std::thread::spawn(move || {
            while !IS_DONE.load(Ordering::Relaxed) {
                // SAFETY: the worker lives until the process exits.
                unsafe { libc::pthread_kill(worker, libc::SIGALRM) };
                std::thread::sleep(std::time::Duration::from_micros(50));
            }
        });
        let mut array = job.array::<u64>("numbers", 100_000)?;
        for pass in 1..=30 {
            let split = Split::block_cyclic(300 * pass);
            array.write(split)?.iter_mut().for_each(|(_, value)| *value += 1);
            assert!(array.read()?.iter().all(|&value| value == pass as u64));
        }
        IS_DONE.store(true, Ordering::Relaxed);
        Ok(())
    });
    Sandbox::new().run_job("-n 3").succeeded();
}
