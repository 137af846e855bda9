//! Waiting for many descriptors at once.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::time::TimeSpec;

const EVENTS_PER_WAIT: usize = 64;

/// What a descriptor is for. The number means something to its owner alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Agent,
    Signals,
    RankListener,
    RankSocket(usize),
    Faults(usize),
    Network(usize),
    Disk,
}

impl Source {
    const KIND_BITS: u32 = 8;

    fn encode(self) -> u64 {
        let (kind, number) = match self {
            Self::Agent => (0, 0),
            Self::Signals => (1, 0),
            Self::RankListener => (2, 0),
            Self::RankSocket(number) => (3, number),
            Self::Faults(number) => (4, number),
            Self::Network(number) => (5, number),
            Self::Disk => (6, 0),
        };
        (number as u64) << Self::KIND_BITS | kind
    }

    fn decode(token: u64) -> Self {
        let number = usize::try_from(token >> Self::KIND_BITS).expect("it was a usize");
        match token % (1 << Self::KIND_BITS) {
            0 => Self::Agent,
            1 => Self::Signals,
            2 => Self::RankListener,
            3 => Self::RankSocket(number),
            4 => Self::Faults(number),
            5 => Self::Network(number),
            _ => Self::Disk,
        }
    }
}

/// Level-triggered: a source that is served only in part comes up again.
pub(crate) struct Poller(Epoll);

impl Poller {
    pub fn new() -> nix::Result<Self> {
        Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map(Self)
    }

    pub fn add(&self, descriptor: impl AsFd, source: Source) -> nix::Result<()> {
        self.0.add(descriptor, EpollEvent::new(EpollFlags::EPOLLIN, source.encode()))
    }

    pub fn remove(&self, descriptor: impl AsFd) -> nix::Result<()> {
        self.0.delete(descriptor)
    }

    /// Says whether the descriptor should also come up when it can be written.
    pub fn watch_writes(
        &self,
        descriptor: impl AsFd,
        source: Source,
        is_wanted: bool,
    ) -> nix::Result<()> {
        let mut flags = EpollFlags::EPOLLIN;
        flags.set(EpollFlags::EPOLLOUT, is_wanted);
        self.0.modify(descriptor, &mut EpollEvent::new(flags, source.encode()))
    }

    /// `epoll_wait` counts in milliseconds, which is longer than a page is usually held.
    #[allow(unsafe_code)]
    pub fn wait(&self, timeout: Duration, ready: &mut Vec<Source>) -> nix::Result<()> {
        let mut events = [EpollEvent::empty(); EVENTS_PER_WAIT];
        let timeout = TimeSpec::from_duration(timeout);
        let (timeout, no_mask): (&libc::timespec, _) =
            (timeout.as_ref(), std::ptr::null::<libc::sigset_t>());
        // SAFETY: `EpollEvent` has the kernel's layout, the array has the length given, and the
        // time-out outlives the call.
        let count = unsafe {
            libc::syscall(
                libc::SYS_epoll_pwait2,
                self.0.0.as_raw_fd(),
                events.as_mut_ptr(),
                events.len(),
                timeout,
                no_mask,
                0,
            )
        };
        match Errno::result(count) {
            Ok(count) => {
                let events = events.iter().take(count.try_into().unwrap_or(0));
                ready.extend(events.map(|event| Source::decode(event.data())));
                Ok(())
            }
            Err(Errno::EINTR) => Ok(()),
            Err(errno) => Err(errno),
        }
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}
