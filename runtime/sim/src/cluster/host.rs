//! A simulated host: its disks, the process of its node, and what has gone wrong with it.

use std::io;

use pagemesh_checkpoint::{EpochPlan, NodeChange};
use pagemesh_membership::opening::{DiskServer, FolderFacts, FolderHost, HostFacts};
use pagemesh_membership::{FolderState, NodeError, NodeHost, NodeOrder, Record, ResourceFailure};
use pagemesh_pfs::{DiskError, Disks, FolderId, NodeId};

use super::node_process::SimNodeProcess;
use crate::disks::SimDisks;
use crate::world::SPACE_BYTES;

pub(crate) struct SimHost {
    /// All hosts have the same ones if they share a file system.
    pub disks: SimDisks,
    pub server: DiskServer<SimDisks, HostFolders>,
    /// Until the agent has seen it end.
    pub process: Option<SimNodeProcess>,
    /// Neither the agent nor the node runs.
    pub is_frozen: bool,
    /// Only hosts on the same side of a partition hear each other.
    pub side: u8,
    pub is_disk_hung: bool,
    /// A call of the leader's has met the hung disk.
    pub has_hung_call: bool,
    /// The folder whose probe has been started, until the agent takes the result.
    pub probe: Option<FolderId>,
    /// What the agent has told the user.
    pub said: Vec<String>,
    pub has_started_twice: bool,
}

impl SimHost {
    pub fn new(disks: SimDisks) -> Self {
        Self {
            server: DiskServer::new(disks.clone(), HostFolders(disks.clone())),
            disks,
            process: None,
            is_frozen: false,
            side: 0,
            is_disk_hung: false,
            has_hung_call: false,
            probe: None,
            said: Vec::new(),
            has_started_twice: false,
        }
    }
}

impl NodeHost for SimHost {
    fn claim_folder(&mut self, folder: FolderId) -> FolderState {
        if self.disks.is_intact(folder) { FolderState::Intact } else { FolderState::Blank }
    }

    fn has_folder(&mut self, folder: FolderId) -> bool {
        self.disks.has(folder)
    }

    fn start_probe(&mut self, folder: FolderId) -> bool {
        self.probe = Some(folder);
        true
    }

    fn take_probe(&mut self) -> Option<Result<(), ResourceFailure>> {
        let folder = self.probe.take_if(|_| !self.is_disk_hung)?;
        Some(self.server.host.probe(folder).map_err(|error| (&DiskError { folder, error }).into()))
    }

    fn check_program(&mut self, _: &EpochPlan) -> Result<(), String> {
        Ok(())
    }

    fn start_node(
        &mut self,
        node: NodeId,
        record: &Record,
        plan: &EpochPlan,
    ) -> Result<u32, NodeError> {
        self.has_started_twice |= self.process.is_some();
        if plan.reconfiguration.as_ref().is_some_and(|new| new.change == NodeChange::Returned(node))
        {
            let folder = record.assignments[node.0].folder;
            self.disks.make_blank(folder).expect("removing files takes no room");
        }
        self.process = Some(SimNodeProcess::new(node, record, plan));
        Ok(1)
    }

    fn order(&mut self, order: NodeOrder) {
        if let Some(process) = &mut self.process {
            process.order(&order);
        }
    }

    fn say(&mut self, message: String) {
        self.said.push(message);
    }
}

/// The host as its disk server sees it. No other job runs, so every lock is free.
pub(crate) struct HostFolders(SimDisks);

impl FolderHost for HostFolders {
    fn describe(&mut self, folders: io::Result<Vec<FolderFacts>>) -> anyhow::Result<HostFacts> {
        Ok(HostFacts {
            folders: folders?,
            machine: 0,
            available_memory_bytes: SPACE_BYTES,
            file_system: 0,
            free_disk_bytes: SPACE_BYTES,
            space: 0..SPACE_BYTES,
            gap_bytes: SPACE_BYTES,
            description: String::new(),
            fingerprint: 0,
            input_digest: 0,
        })
    }

    fn probe(&mut self, folder: FolderId) -> io::Result<()> {
        self.0.with(folder, |disk| disk.check_writable()).unwrap_or(Ok(()))
    }

    fn lock(&mut self, _: FolderId) -> anyhow::Result<()> {
        Ok(())
    }

    fn discard(&mut self, folder: FolderId) -> anyhow::Result<()> {
        self.0.replace(folder, None);
        Ok(())
    }
}
