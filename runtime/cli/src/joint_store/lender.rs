//! Carries out the leader's calls and the agent's probes on this host's disk, in order, on a thread
//! of its own.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};

use anyhow::{Context, Result};
use nix::sys::eventfd::EventFd;
use pagemesh_membership::MemberId;
use pagemesh_pfs::{Disk, DiskError, Disks, FolderId, Glance, LocalDisk, LocalDisks};

use super::calls::{Answer, Call, Facts, FileCall, FolderFacts, Reply, Serial};
use crate::job::Job;
use crate::job_folder::JobFolder;
use crate::machine::{Machine, available_memory, machine_id};

/// A leader has one call at a time, so more wait only behind a disk that hangs.
const MAX_WAITING: usize = 8;

enum Work {
    Call(Serial, Call),
    Probe(FolderId),
    CloseFiles,
}

pub struct Lender {
    queue: SyncSender<Work>,
    replies: Receiver<(Serial, Reply)>,
    probes: Receiver<Result<(), DiskError>>,
    latest: Option<(Serial, MemberId)>,
    /// To the latest call, in case it is asked again.
    reply: Option<Reply>,
    /// How many items have entered the queue, and how many the thread has finished.
    submitted: u64,
    answered: Arc<AtomicU64>,
}

struct Shelf {
    job: Arc<Job>,
    folder: Arc<JobFolder>,
    machine: Option<Machine>,
    fingerprint: u64,
    disks: LocalDisks,
    open: BTreeMap<FolderId, LocalDisk>,
    /// Those that were started early, and have yet to be asked for.
    listings: BTreeMap<FolderId, io::Result<Vec<String>>>,
}

impl Lender {
    /// Rings `bell` when there is a reply to [`take`](Self::take).
    pub fn start(
        job: Arc<Job>,
        folder: Arc<JobFolder>,
        machine: Option<Machine>,
        fingerprint: u64,
        bell: Arc<EventFd>,
    ) -> Result<Self> {
        let ((queue, inbox), (outbox, replies)) = (sync_channel(MAX_WAITING), channel());
        let disks = LocalDisks { root: folder.path.clone() };
        let (open, listings) = (BTreeMap::new(), BTreeMap::new());
        let mut shelf = Shelf { job, folder, machine, fingerprint, disks, open, listings };
        let ((probe_outbox, probes), answered) = (channel(), Arc::new(AtomicU64::new(0)));
        let counter = answered.clone();
        let work = move || {
            for work in inbox {
                match work {
                    Work::Call(serial, call) => {
                        let to_list =
                            if let Call::StartListing(id) = call { Some(id) } else { None };
                        let _ = outbox.send((serial, shelf.carry_out(call).map_err(Into::into)));
                        let _ = bell.write(1);
                        if let Some(id) = to_list {
                            let names = shelf.disk(id).list();
                            shelf.listings.insert(id, names);
                        }
                    }
                    Work::Probe(id) => {
                        let _ = probe_outbox.send(shelf.folder.probe_disk(id));
                        let _ = bell.write(1);
                    }
                    Work::CloseFiles => shelf.open.clear(),
                }
                counter.fetch_add(1, Ordering::Relaxed);
            }
        };
        std::thread::Builder::new()
            .spawn(work)
            .context("cannot start a thread. Raise `ulimit -u`")?;
        Ok(Self { queue, replies, probes, latest: None, reply: None, submitted: 0, answered })
    }

    /// Returns whether the queue had room.
    fn enqueue(&mut self, work: Work) -> bool {
        let is_queued = self.queue.try_send(work).is_ok();
        self.submitted += u64::from(is_queued);
        is_queued
    }

    /// Returns whether the queue had room.
    pub fn start_probe(&mut self, folder: FolderId) -> bool {
        self.enqueue(Work::Probe(folder))
    }

    pub fn take_probe(&self) -> Option<Result<(), DiskError>> {
        self.probes.try_recv().ok()
    }

    /// Returns the reply if the call has been carried out before.
    pub fn submit(&mut self, from: MemberId, serial: Serial, call: Call) -> Option<Reply> {
        match self.latest {
            Some((latest, _)) if latest == serial => return self.reply.clone(),
            Some((latest, _)) if latest > serial => {}
            _ => {
                if self.enqueue(Work::Call(serial, call)) {
                    (self.latest, self.reply) = (Some((serial, from)), None);
                }
            }
        }
        None
    }

    pub fn take(&mut self) -> Option<(MemberId, Serial, Reply)> {
        let (latest, caller) = self.latest?;
        let (serial, reply) = self.replies.try_iter().find(|&(serial, _)| serial == latest)?;
        Some((caller, serial, self.reply.insert(reply).clone()))
    }

    /// If the disk has a call to answer, how many it has answered before.
    pub fn pending_call(&self) -> Option<u64> {
        Some(self.answered.load(Ordering::Relaxed)).filter(|&answered| answered < self.submitted)
    }

    /// An open file would keep its space after the node has removed it.
    pub fn close_files(&mut self) {
        self.enqueue(Work::CloseFiles);
    }
}

impl Shelf {
    fn disk(&mut self, id: FolderId) -> &mut LocalDisk {
        self.open.entry(id).or_insert_with(|| self.disks.open(id))
    }

    fn carry_out(&mut self, call: Call) -> io::Result<Answer> {
        let as_text = |error: anyhow::Error| io::Error::other(format!("{error:#}"));
        match call {
            Call::Examine { wants_glances } => {
                self.open.clear();
                self.listings.clear();
                let facts = self.examine(wants_glances);
                return facts.map(|facts| Answer::Facts(Box::new(facts))).map_err(as_text);
            }
            Call::Probe(id) => self.folder.probe_disk(id).map_err(|failed| failed.error)?,
            Call::Claim(id) => self.folder.lock_node(id).map_err(as_text)?,
            Call::Create(id) => self.disks.create(id)?,
            Call::Remove(id) => self.disks.remove(id),
            Call::Discard(id) => {
                self.folder.lock_node(id).map_err(as_text)?;
                self.disks.make_blank(id)?;
                self.disks.remove(id);
                self.folder.unlock_node(id);
            }
            Call::SyncRoot => self.disks.sync()?,
            Call::StartListing(_) => {}
            Call::List(id) => {
                let names = self.listings.remove(&id).unwrap_or_else(|| self.disk(id).list());
                return names.map(Answer::Names);
            }
            Call::SyncNames(id) => self.disk(id).sync_names()?,
            Call::File(id, name, call) => return on_file(self.disk(id), &name, call),
        }
        Ok(Answer::Done)
    }

    fn examine(&mut self, wants_glances: bool) -> Result<Facts> {
        let (root, machine) =
            (&self.folder.path, self.machine.as_ref().context("it runs no node")?);
        let cannot_list = || format!("cannot list the store's folder {root:?}");
        let file_system = nix::sys::statvfs::statvfs(root).with_context(cannot_list)?;
        let folders = self.disks.present().with_context(cannot_list)?.into_iter();
        let free_bytes = file_system.blocks_available().saturating_mul(file_system.fragment_size());
        let mut glance = |id| wants_glances.then(|| Glance::take(&mut self.disks.open(id)))?;
        Ok(Facts {
            folders: folders.map(|id| FolderFacts { id, glance: glance(id) }).collect(),
            machine: machine_id(),
            available_memory_bytes: available_memory()?,
            file_system: file_system.filesystem_id(),
            free_disk_bytes: free_bytes.try_into()?,
            space: machine.space.clone(),
            gap_bytes: machine.gap_bytes,
            description: self.job.description(),
            fingerprint: self.fingerprint,
        })
    }
}

fn on_file(disk: &mut LocalDisk, name: &str, call: FileCall) -> io::Result<Answer> {
    match call {
        FileCall::Length => return disk.length(name).map(Answer::Length),
        FileCall::Read(range) => {
            let mut bytes = vec![0; range.len()];
            return disk.read(name, range.start, &mut bytes).map(|()| Answer::Bytes(bytes.into()));
        }
        FileCall::Write(offset, bytes) => disk.write(name, offset, &bytes),
        FileCall::Truncate(length) => disk.truncate(name, length),
        FileCall::Sync => disk.sync(name),
        FileCall::Rename(to) => disk.rename(name, &to),
        FileCall::Remove => disk.remove(name),
    }
    .map(|()| Answer::Done)
}
