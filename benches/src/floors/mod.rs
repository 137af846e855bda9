//! What the kernel and the transports cost with no protocol on top. Each end has a core and polls.

mod quic;
mod tls;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use pagemesh_os::{SharedSpace, create_memory, open_page_table, page_bytes};

const REPEATS: usize = 5000;
const PIECE_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Tls,
    Quic,
}

/// One end of a connection. Neither its reads nor its writes block.
trait PolledStream: Read + Write + Send {}

impl<T: Read + Write + Send> PolledStream for T {}

/// Ties this thread to one of the cores that the process may use.
fn pin(index: usize) -> Result<()> {
    let allowed = sched_getaffinity(Pid::this())?;
    let cores: Vec<_> =
        (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect();
    Ok(pagemesh_os::scheduling::pin(&[cores[index * cores.len() / 2]])?)
}

/// Runs two closures at once, each on its own core, and returns how long `timed` took.
fn side_by_side(
    cores: [usize; 2],
    timed: impl FnOnce() -> Result<()> + Send,
    other: impl FnOnce() -> Result<()> + Send,
) -> Result<f64> {
    std::thread::scope(|scope| {
        let other = scope.spawn(|| pin(cores[1]).and_then(|()| other()));
        let timed = scope.spawn(|| {
            pin(cores[0])?;
            let start = Instant::now();
            timed().map(|()| start.elapsed().as_secs_f64())
        });
        other.join().expect("it does not panic").and(timed.join().expect("nor does this"))
    })
}

fn connect(transport: Transport) -> Result<[Box<dyn PolledStream>; 2]> {
    if transport == Transport::Quic {
        return Ok(quic::pair()?.map(|end| Box::new(end) as _));
    }
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let streams = [TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0];
    for stream in &streams {
        stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true))?;
    }
    if transport == Transport::Tls {
        tls::pair(streams)
    } else {
        Ok(streams.map(|stream| Box::new(stream) as _))
    }
}

/// Repeats a read or a write, which is given how far it has come, until it has done `length` bytes.
fn in_full(length: usize, mut step: impl FnMut(usize) -> io::Result<usize>) -> Result<()> {
    let (mut done, start) = (0, Instant::now());
    while done < length {
        match step(done) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            moved => done += moved?,
        }
        ensure!(start.elapsed().as_secs() < 60, "the floor's other end has stopped");
    }
    Ok(())
}

fn send(end: &mut dyn PolledStream, bytes: &[u8]) -> Result<()> {
    in_full(bytes.len(), |done| end.write(&bytes[done..]))
}

fn receive(end: &mut dyn PolledStream, bytes: &mut [u8]) -> Result<()> {
    in_full(bytes.len(), |done| end.read(&mut bytes[done..]))
}

/// Times a round trip of a few bytes one way, and a page back.
pub fn round_trip(transport: Transport) -> Result<f64> {
    let [mut asker, mut answerer] = connect(transport)?;
    let (mut received, page) = (vec![0; page_bytes()], vec![1; page_bytes()]);
    let ask = || {
        (0..REPEATS).try_for_each(|_| {
            send(&mut asker, &[1; 16]).and_then(|()| receive(&mut asker, &mut received))
        })
    };
    let answer = || {
        (0..REPEATS).try_for_each(|_| {
            receive(&mut answerer, &mut [0; 16]).and_then(|()| send(&mut answerer, &page))
        })
    };
    Ok(side_by_side([0, 1], ask, answer)? / REPEATS as f64)
}

/// Times a stream of `bytes` into memory that has never been touched.
pub fn stream(transport: Transport, bytes: usize) -> Result<f64> {
    let [mut receiver, mut sender] = connect(transport)?;
    let (mut fresh, source) = (vec![0; bytes], vec![1; bytes]);
    let take = || receive(&mut receiver, &mut fresh).and_then(|()| send(&mut receiver, &[1]));
    let give = || {
        source.chunks(PIECE_BYTES).try_for_each(|piece| send(&mut sender, piece))?;
        receive(&mut sender, &mut [0])
    };
    side_by_side([0, 1], take, give)
}

/// Two threads each fill half of `bytes` of new shared memory, and free it.
pub fn fill(bytes: usize) -> Result<f64> {
    let fill = || {
        let (memory, piece) = (create_memory(bytes / 2)?, vec![1; PIECE_BYTES]);
        let mut offsets = (0..bytes as u64 / 2).step_by(PIECE_BYTES);
        Ok(offsets.try_for_each(|offset| memory.write_all_at(&piece, offset))?)
    };
    side_by_side([0, 1], fill, fill)
}

/// Times a fault on a shared page, which a thread on the same core fills.
#[allow(unsafe_code)]
pub fn fault() -> Result<f64> {
    const ADDRESS: usize = 1 << 44;
    let (page, memory) = (vec![1; page_bytes()], create_memory(REPEATS * page_bytes())?);
    let space = SharedSpace::new(memory.as_fd(), ADDRESS..ADDRESS + REPEATS * page.len(), false)?;
    let touch = || {
        let start = space.mapping().start();
        // SAFETY: each address is that of a page of the mapping.
        let read = |number: usize| unsafe { start.add(number * page.len()).read_volatile() };
        ensure!((0..REPEATS).all(|number| read(number) == 1), "a wrong value was read");
        Ok(())
    };
    let serve = || {
        let mut page_table = open_page_table(space.fault_channel().try_clone_to_owned()?);
        let mut served = 0;
        while served < REPEATS {
            poll(&mut [PollFd::new(space.fault_channel(), PollFlags::POLLIN)], PollTimeout::NONE)?;
            for fault in page_table.read_faults()? {
                // The first byte of each page is read, so the address is the page's.
                memory.write_all_at(&page, (fault.address - ADDRESS) as u64)?;
                let addresses = fault.address..fault.address + page.len();
                page_table.install(&mut std::iter::once(addresses), true)?;
                served += 1;
            }
        }
        Ok(())
    };
    Ok(side_by_side([0, 0], touch, serve)? / REPEATS as f64)
}
