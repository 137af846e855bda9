//! Runs this host's disk server on a thread of its own, so that a slow disk never delays a vote.
//!
//! The thread serves the leader's calls and the agent's probes in order. The leader repeats a call
//! until it is answered, and each is carried out only once.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender, bounded};
use pagemesh_membership::MemberId;
use pagemesh_membership::opening::{
    DiskCall, DiskReply, DiskServer, FolderFacts, FolderHost, HostFacts,
};
use pagemesh_pfs::{DiskError, Disks, FolderId};

use super::host_context::HostContext;
use super::message::DiskCallId;
use crate::event_loop::LoopWaker;
use crate::machine::{available_memory, machine_id};

/// A leader has one call at a time, so requests pile up only behind a disk that hangs.
const MAX_WAITING: usize = 8;

enum DiskServerRequest {
    Call(DiskCallId, DiskCall),
    Probe(FolderId),
    CloseFiles,
}

pub struct DiskServerThread {
    requests: Sender<DiskServerRequest>,
    replies: Receiver<(DiskCallId, DiskReply)>,
    probes: Receiver<Result<(), DiskError>>,
    /// The newest call that has been accepted, and its caller.
    latest_call: Option<(DiskCallId, MemberId)>,
    /// The reply to that call, kept in case the call is repeated.
    latest_reply: Option<DiskReply>,
    /// How many requests have entered the queue, and how many the thread has finished.
    submitted: u64,
    finished: Arc<AtomicU64>,
}

impl DiskServerThread {
    /// The thread wakes the loop whenever a reply or the result of a probe is ready.
    pub fn start(host: Arc<HostContext>, waker: LoopWaker) -> Result<Self> {
        let (requests, request_receiver) = bounded(MAX_WAITING);
        let (reply_sender, replies) = bounded(MAX_WAITING);
        let (probe_sender, probes) = bounded(MAX_WAITING);
        let mut server = DiskServer::new(host.disks(), LocalFolders(host.clone()));
        let finished = Arc::new(AtomicU64::new(0));
        let counter = finished.clone();
        let serve = move || {
            for request in request_receiver {
                match request {
                    DiskServerRequest::Call(id, call) => server.serve(call, |answer| {
                        let _ = reply_sender.send((id, answer.map_err(Into::into)));
                        waker.wake();
                    }),
                    DiskServerRequest::Probe(folder) => {
                        // Results that nobody takes must not block the leader's calls.
                        let _ = probe_sender.try_send(host.folder.probe_disk(folder));
                        waker.wake();
                    }
                    DiskServerRequest::CloseFiles => server.close_files(),
                }
                counter.fetch_add(1, Ordering::Relaxed);
            }
        };
        std::thread::Builder::new()
            .spawn(serve)
            .context("cannot start a thread. Raise `ulimit -u`")?;
        let (latest_call, latest_reply) = (None, None);
        Ok(Self { requests, replies, probes, latest_call, latest_reply, submitted: 0, finished })
    }

    /// Returns false, and drops the request, if the queue is full.
    fn enqueue(&mut self, request: DiskServerRequest) -> bool {
        let is_queued = self.requests.try_send(request).is_ok();
        self.submitted += u64::from(is_queued);
        is_queued
    }

    /// Asks for a test write in a node's folder. Returns false if the queue is full.
    pub fn start_probe(&mut self, folder: FolderId) -> bool {
        self.enqueue(DiskServerRequest::Probe(folder))
    }

    pub fn take_probe(&self) -> Option<Result<(), DiskError>> {
        self.probes.try_recv().ok()
    }

    /// Queues a new call. For one that has been carried out already, returns its reply instead.
    pub fn submit(&mut self, from: MemberId, id: DiskCallId, call: DiskCall) -> Option<DiskReply> {
        match self.latest_call {
            Some((latest, _)) if latest == id => return self.latest_reply.clone(),
            Some((latest, _)) if latest > id => {}
            _ => {
                if self.enqueue(DiskServerRequest::Call(id, call)) {
                    (self.latest_call, self.latest_reply) = (Some((id, from)), None);
                }
            }
        }
        None
    }

    /// The reply to the newest call, with its caller, once it is ready. Older replies are dropped.
    pub fn take_reply(&mut self) -> Option<(MemberId, DiskCallId, DiskReply)> {
        let (latest, caller) = self.latest_call?;
        let (id, reply) = self.replies.try_iter().find(|&(id, _)| id == latest)?;
        Some((caller, id, self.latest_reply.insert(reply).clone()))
    }

    /// While the thread is busy, how many requests it has finished. The number stops rising if the
    /// disk hangs.
    pub fn progress_if_busy(&self) -> Option<u64> {
        Some(self.finished.load(Ordering::Relaxed)).filter(|&finished| finished < self.submitted)
    }

    /// Call it once a node runs: a file that is open here keeps its space after the node removes it.
    pub fn close_files(&mut self) {
        self.enqueue(DiskServerRequest::CloseFiles);
    }
}

/// Does for the disk server what takes more than a `Disk`.
struct LocalFolders(Arc<HostContext>);

impl FolderHost for LocalFolders {
    fn describe(&mut self, folders: io::Result<Vec<FolderFacts>>) -> Result<HostFacts> {
        let HostContext { spec, folder, space, fingerprint, input_digest, .. } = &*self.0;
        let (root, space) = (&folder.path, space.as_ref().context("it runs no node")?);
        let cannot_list = || format!("cannot list the store's folder {root:?}");
        let file_system = nix::sys::statvfs::statvfs(root).with_context(cannot_list)?;
        let free_bytes = file_system.blocks_available().saturating_mul(file_system.fragment_size());
        Ok(HostFacts {
            folders: folders.with_context(cannot_list)?,
            machine: machine_id(),
            available_memory_bytes: available_memory()?,
            file_system: file_system.filesystem_id(),
            free_disk_bytes: free_bytes.try_into()?,
            space: space.range.clone(),
            gap_bytes: space.gap_bytes,
            description: spec.description(),
            fingerprint: *fingerprint,
            input_digest: *input_digest,
        })
    }

    fn probe(&mut self, folder: FolderId) -> io::Result<()> {
        self.0.folder.probe_disk(folder).map_err(|failed| failed.error)
    }

    fn lock(&mut self, folder: FolderId) -> Result<()> {
        self.0.folder.lock_node(folder)
    }

    fn discard(&mut self, folder: FolderId) -> Result<()> {
        self.lock(folder)?;
        self.0.disks().make_blank(folder)?;
        self.0.disks().remove(folder);
        self.0.folder.unlock_node(folder);
        Ok(())
    }
}
