//! Waiting for descriptors: the one poller under every event loop.
//!
//! It calls epoll itself, because the usual libraries would slow a page fault down. `mio` is only
//! edge-triggered, and rounds time-outs up to a millisecond, while a node holds a page for 20 µs.
//! `polling` has precise time-outs, but adds up to four system calls to each wait, to arm its timer
//! and its notifier.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::time::TimeSpec;

const EVENTS_PER_WAIT: usize = 16;

/// What makes a descriptor ready. An error on it always does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    Read,
    ReadOrWrite,
    /// Input has come since the descriptor was last reported, whether or not the earlier was read.
    NewInput,
    /// The other end has closed, whether or not there is input left to read.
    HangUp,
}

/// A descriptor that is ready.
#[derive(Clone, Copy, Debug)]
pub struct Ready {
    /// The number that the descriptor was added with.
    pub token: u64,
    /// False if the descriptor can merely be written. An error or a hang-up shows in a read.
    pub should_read: bool,
}

/// A set of descriptors. It is level-triggered, so one that is served only in part comes up again.
/// A descriptor leaves the set when its last copy is closed.
#[derive(Clone)]
pub struct Poller {
    epoll: Arc<Epoll>,
    first_token: u64,
}

impl Poller {
    pub fn new() -> nix::Result<Self> {
        Ok(Self { epoll: Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?), first_token: 0 })
    }

    /// Another handle on the same set, whose token 0 is reported as `first_token`. It lets a part
    /// of a process number its own descriptors from zero.
    pub fn with_tokens_from(&self, first_token: impl Into<u64>) -> Self {
        Self { epoll: self.epoll.clone(), first_token: first_token.into() }
    }

    /// Adds a descriptor with [`Interest::Read`].
    pub fn add(&self, descriptor: impl AsFd, token: impl Into<u64>) -> nix::Result<()> {
        self.epoll.add(descriptor, self.event(token.into(), Interest::Read))
    }

    /// The descriptor must have been added.
    pub fn set_interest(
        &self,
        descriptor: impl AsFd,
        token: impl Into<u64>,
        interest: Interest,
    ) -> nix::Result<()> {
        self.epoll.modify(descriptor, &mut self.event(token.into(), interest))
    }

    pub fn remove(&self, descriptor: impl AsFd) -> nix::Result<()> {
        self.epoll.delete(descriptor)
    }

    fn event(&self, token: u64, interest: Interest) -> EpollEvent {
        let flags = match interest {
            Interest::Read => EpollFlags::EPOLLIN,
            Interest::ReadOrWrite => EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT,
            Interest::NewInput => EpollFlags::EPOLLIN | EpollFlags::EPOLLET,
            Interest::HangUp => EpollFlags::EPOLLRDHUP,
        };
        EpollEvent::new(flags, self.first_token + token)
    }

    /// Waits, in one system call, until a descriptor is ready, the time is up or a signal comes.
    /// A time-out that is not in whole milliseconds needs Linux 5.11.
    pub fn wait(&self, timeout: Duration) -> nix::Result<impl Iterator<Item = Ready> + use<>> {
        let mut events = [EpollEvent::empty(); EVENTS_PER_WAIT];
        let result = if timeout.subsec_nanos().is_multiple_of(1_000_000) {
            self.epoll.wait(&mut events, in_milliseconds(timeout))
        } else {
            self.wait_precisely(&mut events, timeout)
        };
        let count = if result == Err(Errno::EINTR) { 0 } else { result? };
        Ok(events.into_iter().take(count).map(|event| Ready {
            token: event.data(),
            should_read: event.events() != EpollFlags::EPOLLOUT,
        }))
    }

    #[allow(unsafe_code)]
    fn wait_precisely(&self, events: &mut [EpollEvent], timeout: Duration) -> nix::Result<usize> {
        let timeout = TimeSpec::from_duration(timeout);
        let timeout: &libc::timespec = timeout.as_ref();
        let (epoll, no_mask) = (self.epoll.0.as_raw_fd(), std::ptr::null::<libc::sigset_t>());
        let (events, capacity) = (events.as_mut_ptr(), events.len());
        // SAFETY: `EpollEvent` has the kernel's layout, the slice has the length given, and the
        // time-out outlives the call.
        let count = unsafe {
            libc::syscall(libc::SYS_epoll_pwait2, epoll, events, capacity, timeout, no_mask, 0)
        };
        Errno::result(count).map(|count| count.try_into().unwrap_or(0))
    }
}

/// A poller can be read while one of its descriptors is ready, so it can be added to another.
impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

/// Waits for a single descriptor, and returns whether a read from it would not block. A signal ends
/// the wait early.
pub fn wait_readable(descriptor: impl AsFd, timeout: Duration) -> bool {
    let mut descriptors = [PollFd::new(descriptor.as_fd(), PollFlags::POLLIN)];
    !matches!(poll(&mut descriptors, in_milliseconds(timeout)), Ok(0) | Err(Errno::EINTR))
}

fn in_milliseconds(timeout: Duration) -> PollTimeout {
    timeout.try_into().unwrap_or(PollTimeout::MAX)
}
