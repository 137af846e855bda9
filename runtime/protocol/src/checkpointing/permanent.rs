//! The permanent checkpoint, which is a commit of the store: the draft of the next commit, this
//! node's three steps in making it, and the history from which a rollback is planned.

use std::collections::VecDeque;
use std::sync::Arc;

use pagemesh_checkpoint::{CheckpointHistory, MemoryMetadata, NodeChange};
use pagemesh_pfs::{Catalogue, DiskTask, FileId, Layer};

use crate::arrays::ArrayTable;
use crate::outbox::Outbox;
use crate::paging::Storage;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Commits {
    pub history: CheckpointHistory,
    /// The store's next commit, as it stands.
    pub draft: Arc<Catalogue>,
}

impl Commits {
    pub fn draft_mut(&mut self) -> &mut Catalogue {
        Arc::make_mut(&mut self.draft)
    }

    /// The first step: makes the pages and the catalogue of `next` durable on this node.
    pub fn prepare(&mut self, next: &Catalogue, storage: &mut Storage, out: &mut Outbox) {
        self.history.has_prepared = true;
        storage.run(DiskTask::Prepare(next.clone()), out);
    }

    /// The second step, once every node has prepared. The first disk to do it decides the commit.
    pub fn decide(&mut self, next: Arc<Catalogue>, storage: &mut Storage, out: &mut Outbox) {
        storage.run(DiskTask::Commit(next.commit), out);
        self.history.decided = Some(next);
    }

    /// The third step, once every node has committed: frees the old state, and starts a new draft.
    pub fn clean(
        &mut self,
        committed: Arc<Catalogue>,
        arrays: &ArrayTable,
        storage: &mut Storage,
        out: &mut Outbox,
    ) {
        storage.run(DiskTask::Clean(Catalogue::clone(&committed)), out);
        let mut draft = committed.numbered(committed.commit + 1);
        arrays.mark_writable_as_changed(&mut draft);
        self.history = CheckpointHistory::at(committed, draft.commit);
        self.draft = Arc::new(draft);
    }

    /// Records a memory checkpoint on top of the last commit, and seals the shadows that it needs.
    pub fn seal(&mut self, metadata: Arc<MemoryMetadata>, storage: &mut Storage, out: &mut Outbox) {
        storage.seal(&metadata.draft, out);
        self.history.memory = Some(metadata);
    }

    /// Whether the job has the file now, or would have it after a rollback.
    pub fn needs_file(&self, id: FileId) -> bool {
        let checkpointed = self.history.memory.as_ref().map(|metadata| &metadata.draft);
        let mut catalogues = [&self.draft, &self.history.committed].into_iter().chain(checkpointed);
        catalogues.any(|catalogue| catalogue.files.values().any(|entry| entry.id == id))
    }

    /// The layers of files that may need new copies after `change`, each with its file's name.
    pub fn files_to_restripe(&self, change: NodeChange) -> VecDeque<(String, FileId, Layer)> {
        // Only a file that the job has changed can have shadows.
        let changed = self.draft.files.iter().filter(|(_, file)| file.version == self.draft.commit);
        let sealed = changed.map(|(name, file)| (name.to_owned(), file.id, Layer::Sealed));
        // A node that was only restarted still has its committed pages.
        let has_disk_changed = !matches!(change, NodeChange::Restarted(_));
        let committed = self.history.committed.files.iter().filter(|_| has_disk_changed);
        let committed = committed.map(|(name, file)| (name.to_owned(), file.id, Layer::Committed));
        sealed.chain(committed).collect()
    }
}
