//! The node's disk, on a thread of its own, so that no fault waits for another's I/O.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use nix::sys::eventfd::{EfdFlags, EventFd};
use pagemesh_os::Poller;
use pagemesh_pfs::{DiskOutput, DiskTask, Folder, LocalDisk, Pages, Payload};

use crate::memory::BankFile;
use crate::token::Token;

/// The disk stops reading while this many results, of up to a stripe each, wait for the node.
const MAX_RESULTS: usize = 8;

pub(crate) struct DiskJob {
    pub task: DiskTask,
    pub payload: Payload,
    /// The frames that a read goes straight into.
    pub destination: Option<Pages>,
}

impl DiskJob {
    fn run(self, folder: &mut Folder<LocalDisk>, frames: &BankFile) -> Result<DiskOutput> {
        let mut read = self.task.run(folder, self.payload.borrowed())?;
        // Here the bytes are still in cache, and the node's thread is spared the copy.
        if let Some(pages) = self.destination {
            frames.store(pages.with(read.payload.mask), read.payload.borrowed())?;
            folder.recycle(std::mem::take(&mut read.payload.bytes));
        }
        Ok(read)
    }
}

pub(crate) struct DiskThread {
    /// The protocol bounds the tasks: each belongs to a request or an eviction that is under way.
    /// A bound here too could deadlock, since the disk's thread waits for room for its results.
    tasks: Sender<DiskJob>,
    results: Receiver<Result<DiskOutput>>,
    wakeup: Arc<EventFd>,
    /// For each unanswered task, whether the job can go on if it fails.
    pending: VecDeque<bool>,
    /// How many tasks' results have been taken. The agent tells a slow disk from a hung one by it.
    pub answered: u64,
}

impl DiskThread {
    pub fn start(
        mut folder: Folder<LocalDisk>,
        frames: Arc<BankFile>,
        poller: &Poller,
    ) -> Result<Self> {
        let wakeup = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        poller.add(&*wakeup, Token::Disk)?;
        let ((tasks, inbox), (outbox, results)) = (unbounded::<DiskJob>(), bounded(MAX_RESULTS));
        let notifier = wakeup.clone();
        let work = move || {
            for job in inbox {
                if outbox.send(job.run(&mut folder, &frames)).is_err() || notifier.write(1).is_err()
                {
                    return;
                }
            }
        };
        let thread = std::thread::Builder::new().name("disk".to_owned());
        thread.spawn(work).context("cannot start a thread. Raise `ulimit -u`")?;
        Ok(Self { tasks, results, wakeup, pending: VecDeque::new(), answered: 0 })
    }

    pub fn submit(&mut self, job: DiskJob) -> Result<()> {
        self.pending.push_back(job.task.is_optional());
        self.tasks.send(job).ok().context("the disk's thread has died")
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// Call it on [`Token::Disk`]. Returns how many results there are to [`take`](Self::take).
    pub fn count_finished(&self) -> u64 {
        self.wakeup.read().unwrap_or(0)
    }

    /// Returns what the oldest task has read. An optional task that failed has read nothing.
    pub fn take(&mut self) -> Result<DiskOutput> {
        self.answered += 1;
        match (self.results.try_recv(), self.pending.pop_front()) {
            (Ok(Err(error)), Some(true)) => {
                tracing::warn!("{error}");
                Ok(DiskOutput::default())
            }
            (Ok(result), _) => result,
            (Err(_), _) => bail!("the disk's thread has died"),
        }
    }
}
