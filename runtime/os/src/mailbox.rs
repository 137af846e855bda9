//! A short cut beside a rank's socket to its node, for collective calls.
//!
//! On a socket, a call and its answer each cost a copy through the kernel and a wake-up, which is
//! half of a barrier's time. A mailbox carries the same messages in shared memory. The rank rings an
//! eventfd, and then yields its core to the node instead of sleeping, so the node need not wake it. A
//! rank that has waited for long goes to sleep on the socket, and is answered there.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use nix::sys::eventfd::{EfdFlags, EventFd};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::shared_words::SharedWords;
use crate::socket::MAX_MESSAGE_BYTES;
use crate::{codec, create_memory};

/// How long a rank yields before it sleeps. After this long a wait, being woken adds a few percent.
const PATIENCE: Duration = Duration::from_micros(500);

// Released libraries depend on this layout, and on the values of the first two words.
/// 1 from when the rank has written a call until the node has read it.
const HAS_CALL: usize = 0;
/// Where the rank looks for its answer.
const WAIT: usize = 1;
const LENGTH: usize = 2;
const MESSAGE: usize = 3;
const WORDS: usize = MESSAGE + MAX_MESSAGE_BYTES / size_of::<u64>();

/// The values of `WAIT`.
const ON_SOCKET: u64 = 0;
const IN_MAILBOX: u64 = 1;
const ANSWERED: u64 = 2;

pub struct Mailbox {
    words: SharedWords,
    doorbell: File,
    bytes: Vec<u8>,
}

impl Mailbox {
    /// For the rank: the eventfd that it sends to its node.
    pub fn new_doorbell() -> io::Result<OwnedFd> {
        Ok(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?.into())
    }

    /// For the node: a new mailbox, and the file that the rank maps it from.
    pub fn create(doorbell: OwnedFd) -> anyhow::Result<(Self, File)> {
        let file = create_memory(WORDS * size_of::<u64>())?;
        Ok((Self::map(file.as_fd(), doorbell)?, file))
    }

    pub fn map(file: BorrowedFd, doorbell: OwnedFd) -> io::Result<Self> {
        Ok(Self {
            words: SharedWords::map(file, WORDS)?,
            doorbell: doorbell.into(),
            bytes: Vec::new(),
        })
    }

    /// For the rank: makes a call. Returns `None` if the answer will come on the socket.
    pub fn call<T: DeserializeOwned>(&mut self, request: &impl Serialize) -> io::Result<Option<T>> {
        self.write(request)?;
        self.words[WAIT].store(IN_MAILBOX, Relaxed);
        self.words[HAS_CALL].store(1, Release);
        let start = Instant::now();
        self.doorbell.write_all(&1u64.to_ne_bytes())?;
        let wait = &self.words[WAIT];
        while wait.load(Relaxed) == IN_MAILBOX && start.elapsed() < PATIENCE {
            std::thread::yield_now();
        }
        if wait.swap(ON_SOCKET, AcqRel) == ANSWERED { self.read().map(Some) } else { Ok(None) }
    }

    /// For the node: the call that is waiting, if any.
    pub fn take_call<T: DeserializeOwned>(&mut self) -> Option<io::Result<T>> {
        (self.words[HAS_CALL].swap(0, Acquire) != 0).then(|| self.read())
    }

    /// For the node. Returns false if the rank waits on the socket, and must be answered there.
    pub fn answer(&mut self, answer: &impl Serialize) -> bool {
        self.words[WAIT].load(Relaxed) == IN_MAILBOX
            && self.write(answer).is_ok()
            && self.words[WAIT].compare_exchange(IN_MAILBOX, ANSWERED, Release, Relaxed).is_ok()
    }

    fn write(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.bytes.clear();
        codec::encode(message, &mut self.bytes);
        if self.bytes.len() > MAX_MESSAGE_BYTES {
            return Err(io::Error::from_raw_os_error(libc::EMSGSIZE));
        }
        self.words[LENGTH].store(self.bytes.len() as u64, Relaxed);
        self.bytes.resize(self.bytes.len().next_multiple_of(size_of::<u64>()), 0);
        for (word, &bytes) in self.words[MESSAGE..].iter().zip(self.bytes.as_chunks().0) {
            word.store(u64::from_ne_bytes(bytes), Relaxed);
        }
        Ok(())
    }

    fn read<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let length = usize::try_from(self.words[LENGTH].load(Relaxed)).unwrap_or(usize::MAX);
        let words = self.words[MESSAGE..].iter().take(length.div_ceil(size_of::<u64>()));
        self.bytes.clear();
        self.bytes.extend(words.flat_map(|word| word.load(Relaxed).to_ne_bytes()));
        self.bytes.truncate(length);
        codec::decode(&self.bytes)
    }
}

/// The doorbell. The node never reads it, and so must poll it for [edges](crate::Interest::NewInput).
impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }
}
