//! Makes the store fit for a job's nodes to write. If one node's disk fails meanwhile, that node is
//! left out.

use anyhow::Result;
use pagemesh_pfs::{Error, FolderId, Layout, NodeId, Store};

use super::options::StoreOptions;
use super::remote_disks::RemoteDisks;
use super::store::{self, Console};
use crate::{OpenedStore, ResourceFailure};

type RemoteStore<'a> = Store<RemoteDisks<'a>>;

/// The folders that the agents have locked for the leader.
pub struct ClaimedFolders<'a> {
    pub disks: RemoteDisks<'a>,
    pub options: &'a StoreOptions,
    pub console: &'a dyn Console,
}

/// What the store is to be like when the nodes start.
pub struct StoreGoal {
    pub layout: Layout,
    pub drops_checkpoint: bool,
    /// A folder that the job must not go on without, even if its disk has failed.
    pub needed_folder: Option<FolderId>,
    /// The folder of each node of the layout.
    folders: Vec<FolderId>,
    failed_folders: Vec<FolderId>,
}

impl StoreGoal {
    pub fn new(layout: Layout, folders: Vec<FolderId>) -> Self {
        Self {
            layout,
            drops_checkpoint: false,
            needed_folder: None,
            folders,
            failed_folders: Vec::new(),
        }
    }

    pub fn leave_out_failed(&mut self, node: NodeId) {
        self.layout.lost.push(node);
        self.failed_folders.push(self.folders[node.0]);
    }
}

impl<'a> ClaimedFolders<'a> {
    /// Opens the store, and changes nothing on the disks.
    pub fn open(&self) -> Result<RemoteStore<'a>> {
        store::open(self.disks.clone(), &self.options.root, self.options.blank.clone())
    }

    /// Opens the store after an attempt that has failed, and may have made folders.
    fn reopen(&self) -> Result<RemoteStore<'a>> {
        let mut disks = self.disks.clone();
        disks.find_present();
        store::open(disks, &self.options.root, self.options.blank.clone())
    }

    pub fn make_writable(
        &self,
        store: RemoteStore<'a>,
        mut goal: StoreGoal,
    ) -> Result<Box<OpenedStore>> {
        let outcome = self.attempt(store, &goal).or_else(|error| {
            let Some((node, failure)) = self.spare_node(&error, &goal) else { return Err(error) };
            goal.leave_out_failed(node);
            let mut opened = self.attempt(self.reopen()?, &goal).map_err(|_| error)?;
            self.console.say(&format!(
                "warning: {}. The job goes on without node {node}; `pagemesh rejoin` brings it back",
                failure.cause
            ));
            opened.disk_failure = Some((node, failure));
            Ok(opened)
        });
        // What was copied before a disk filled up would keep it full.
        outcome.map(Box::new).inspect_err(|_| self.reopen().iter_mut().for_each(store::tidy))
    }

    fn attempt(&self, mut store: RemoteStore<'a>, goal: &StoreGoal) -> Result<OpenedStore> {
        goal.failed_folders.iter().for_each(|&id| store.mark_failed(id));
        if goal.drops_checkpoint {
            store.drop_checkpoint()?;
        }
        let (root, layout) = (&self.options.root, goal.layout.clone());
        let is_whole = store::make_writable(&mut store, root, layout, &goal.folders, self.console)?;
        let (catalogue, next_commit) = (store.catalogue().clone(), store.draft().commit);
        Ok(OpenedStore { catalogue, next_commit, is_whole, disk_failure: None })
    }

    /// The node whose disk has caused `error`, if the disks of all the others still take writes.
    fn spare_node(
        &self,
        error: &anyhow::Error,
        goal: &StoreGoal,
    ) -> Option<(NodeId, ResourceFailure)> {
        let Error::Disk(error) = error.downcast_ref()? else { return None };
        let folder_of = |node: NodeId| goal.folders[node.0];
        let node = goal.layout.live().find(|&node| folder_of(node) == error.folder)?;
        let mut others = goal.layout.live().filter(|&other| other != node).map(folder_of);
        let can_cover = goal.layout.live_count() > 1
            && goal.needed_folder != Some(error.folder)
            && others.all(|other| self.disks.passes_probe(other));
        can_cover.then(|| (node, error.into()))
    }
}
