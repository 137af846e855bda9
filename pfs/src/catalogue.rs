//! The catalogue: the list of a store's files. Every node keeps a copy.

use serde::{Deserialize, Serialize};

use crate::file_table::ARRAY_MARK;
use crate::record::{Reader, RecordKind, Unreadable, Writer};
use crate::{
    Error, FileEntry, FileId, FileTable, FolderId, Layout, NodeId, PageMask, Pages, Result,
    Striping,
};

const MAX_NAME_BYTES: usize = 255;
/// Bounds the catalogue, which every commit rewrites.
pub const MAX_FILES: usize = 16_384;
/// A node may have two slots for each page of a file, and numbers them in 32 bits.
const MAX_FILE_PAGES: usize = 1 << 30;
/// Bounds the numbers that are read from disk. No store gets this far, and counting on from here
/// cannot overflow.
const MAX_COUNT: u64 = 1 << 62;
const MAX_LINEAGE: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Catalogue {
    /// The store's id: random, and the same for its whole life.
    pub store: [u8; 16],
    pub commit: u64,
    pub layout: Layout,
    /// The folder of each node of the layout. Empty if each has the folder of its own number, as
    /// it does unless a standing store's nodes have come and gone.
    folders: Vec<FolderId>,
    pub page_bytes: usize,
    pub striping: Striping,
    next_id: u64,
    /// Includes the files that hold an unfinished job's arrays.
    pub files: FileTable,
    /// What an unfinished job needs to go on from this commit; empty if there is no such job.
    pub checkpoint: Vec<u8>,
    /// The last run whose end was committed.
    pub finished_run: u64,
    /// This commit and the latest before it, each with a random number of the process that made it.
    /// Copies of a store that have been changed separately differ here.
    pub(crate) lineage: Vec<(u64, u64)>,
}

/// Whether two lineages have different commits of one number.
pub(crate) fn have_diverged(ours: &[(u64, u64)], theirs: &[(u64, u64)]) -> bool {
    ours.iter().any(|ours| theirs.iter().any(|theirs| ours.0 == theirs.0 && ours != theirs))
}

/// The folders for a store that goes from `folders` to `nodes` nodes. It keeps its first ones, and
/// takes new ones from above them, as a lower number that is unused is that of a retired node.
pub fn resize_folders(folders: &[FolderId], nodes: usize) -> Vec<FolderId> {
    let new = (folders.last().map_or(0, |last| last.0 + 1)..).map(FolderId);
    folders.iter().copied().chain(new).take(nodes).collect()
}

/// Checks a user's name for a file. Almost any text will do, since none is ever used as a path.
pub fn check_name(name: &str) -> Result<()> {
    match name.len() {
        _ if name.starts_with(ARRAY_MARK) => Err(Error::ReservedName),
        1..=MAX_NAME_BYTES => Ok(()),
        length => Err(Error::BadName { length, limit: MAX_NAME_BYTES }),
    }
}

impl Catalogue {
    pub fn empty(store: [u8; 16], nodes: usize, page_bytes: usize, striping: Striping) -> Self {
        let (layout, files) = (Layout::full(nodes), FileTable::default());
        Self {
            store,
            commit: 0,
            layout,
            folders: Vec::new(),
            page_bytes,
            striping,
            next_id: 1,
            files,
            checkpoint: Vec::new(),
            finished_run: 0,
            lineage: Vec::new(),
        }
    }

    pub fn folder_of(&self, node: NodeId) -> FolderId {
        self.folders.get(node.0).copied().unwrap_or(FolderId(node.0))
    }

    /// The folder of each node, lost or not, in rising order.
    pub fn folders(&self) -> Vec<FolderId> {
        (0..self.layout.nodes).map(|node| self.folder_of(NodeId(node))).collect()
    }

    /// The folders of the nodes that are not lost.
    pub fn live_folders(&self) -> impl Iterator<Item = FolderId> {
        self.layout.live().map(|node| self.folder_of(node))
    }

    pub(crate) fn uses(&self, folder: FolderId) -> bool {
        self.live_folders().any(|live| live == folder)
    }

    /// The folders that store `stripe`, the primary first.
    pub(crate) fn copies(&self, stripe: usize) -> impl Iterator<Item = FolderId> {
        self.layout.copies(stripe).map(|node| self.folder_of(node))
    }

    /// Places the store on other nodes. `folders` has one for each node of `layout`, in rising
    /// order.
    pub fn place_on(&mut self, layout: Layout, folders: &[FolderId]) {
        assert!(folders.len() == layout.nodes && folders.is_sorted_by(|one, next| one < next));
        let is_usual = folders.iter().zip(0..).all(|(folder, node)| folder.0 == node);
        (self.layout, self.folders) = (layout, if is_usual { Vec::new() } else { folders.into() });
    }

    /// Whether every stripe has the same folders under both catalogues.
    pub fn is_placed_like(&self, other: &Self) -> bool {
        (&self.layout, &self.folders) == (&other.layout, &other.folders)
    }

    /// A draft of a later commit, to be changed by the methods below.
    pub fn numbered(&self, commit: u64) -> Self {
        Self { commit, ..self.clone() }
    }

    /// Gives this draft the files of an earlier one, with the changes that it had.
    pub fn take_files_of(&mut self, draft: &Self) {
        (self.files, self.next_id) = (draft.files.clone(), draft.next_id);
        self.files
            .values_mut()
            .filter(|entry| entry.version == draft.commit)
            .for_each(|entry| entry.version = self.commit);
    }

    /// Adds a draft that is about to be prepared to its own lineage, as the work of `author`.
    pub fn sign(&mut self, author: u64) {
        self.lineage.truncate(MAX_LINEAGE - 1);
        self.lineage.insert(0, (self.commit, author));
    }

    pub fn users_files(&self) -> impl Iterator<Item = (&str, &FileEntry)> {
        self.files.iter().filter(|(name, _)| !name.starts_with(ARRAY_MARK))
    }

    /// The name of the file that holds an array's pages at a checkpoint.
    pub fn array_file(array: &str) -> String {
        format!("{ARRAY_MARK}{array}")
    }

    pub fn create_for_array(&mut self, array: &str, bytes: usize) -> FileEntry {
        self.insert(&Self::array_file(array), bytes)
    }

    pub fn drop_checkpoint(&mut self) {
        self.checkpoint.clear();
        self.files.retain(|name| !name.starts_with(ARRAY_MARK));
    }

    pub fn get(&self, name: &str) -> Result<FileEntry> {
        check_name(name)?;
        self.files.get(name).ok_or_else(|| Error::NoSuchFile(name.to_owned()))
    }

    /// Adds a file of zeros, in place of any that has this name.
    pub fn create(&mut self, name: &str, bytes: usize) -> Result<FileEntry> {
        check_name(name)?;
        self.check_size(bytes)?;
        if self.files.len() >= MAX_FILES
            && self.users_files().count() >= MAX_FILES
            && self.files.get(name).is_none()
        {
            return Err(Error::TooManyFiles(MAX_FILES));
        }
        Ok(self.insert(name, bytes))
    }

    pub(crate) fn insert(&mut self, name: &str, bytes: usize) -> FileEntry {
        let entry = FileEntry { id: FileId(self.next_id), bytes, version: self.commit };
        self.next_id += 1;
        self.files.insert(name, entry);
        entry
    }

    pub(crate) fn check_size(&self, bytes: usize) -> Result<()> {
        let limit = MAX_FILE_PAGES * self.page_bytes;
        if bytes > limit { Err(Error::FileTooLarge(limit)) } else { Ok(()) }
    }

    pub fn mark_changed(&mut self, name: &str) {
        if let Some(entry) = self.files.get(name) {
            self.files.insert(name, FileEntry { version: self.commit, ..entry });
        }
    }

    pub fn changed(&self) -> impl Iterator<Item = &FileEntry> {
        self.files.values().filter(|entry| entry.version == self.commit)
    }

    pub(crate) fn stripes(&self, entry: FileEntry) -> impl Iterator<Item = Pages> + use<> {
        self.striping.split(0..entry.bytes.div_ceil(self.page_bytes))
    }

    pub(crate) fn stripe_bytes(&self) -> usize {
        self.striping.stripe_pages() * self.page_bytes
    }

    pub(crate) fn encode(&self, folder: FolderId) -> Vec<u8> {
        let version = if self.folders.is_empty() { 1 } else { 2 };
        let mut writer = Writer::with_version(RecordKind::Catalogue, version);
        writer
            .bytes(&self.store)
            .size(folder.0)
            .number(self.commit)
            .size(self.layout.nodes)
            .size(self.layout.lost.len());
        self.layout.lost.iter().for_each(|node| _ = writer.size(node.0));
        writer
            .size(self.page_bytes)
            .size(self.striping.stripe_pages())
            .number(self.next_id)
            .size(self.files.len());
        for (name, entry) in self.files.iter() {
            writer.number(entry.id.0).size(entry.bytes).number(entry.version).blob(name.as_bytes());
        }
        writer.number(self.finished_run).blob(&self.checkpoint).size(self.lineage.len());
        self.lineage.iter().for_each(|&(commit, author)| _ = writer.number(commit).number(author));
        self.folders.iter().for_each(|folder| _ = writer.size(folder.0));
        writer.finish()
    }

    /// Returns the catalogue, with the folder that this copy of it was written for.
    pub(crate) fn decode(bytes: &[u8]) -> Result<(FolderId, Self), Unreadable> {
        Reader::read(bytes, RecordKind::Catalogue, |reader, version| {
            let (store, folder, commit) =
                (reader.array()?, FolderId(reader.size()?), reader.number()?);
            let nodes = reader.size().filter(|nodes| (1..=1 << 20).contains(nodes))?;
            let lost_count = reader.size().filter(|&count| count < nodes)?;
            let lost: Vec<_> =
                (0..lost_count).map(|_| reader.size().map(NodeId)).collect::<Option<_>>()?;
            let layout = Some(Layout { nodes, lost })
                .filter(|layout| layout.live().count() == layout.live_count())?;
            let page_bytes = reader.size().filter(|bytes| (1..=1 << 16).contains(bytes))?;
            let striping = Striping::new(
                reader.size().filter(|pages| (1..=PageMask::CAPACITY).contains(pages))?,
            );
            let (next_id, mut files) = (reader.number()?, FileTable::default());
            for _ in 0..reader.size()? {
                let entry = FileEntry {
                    id: FileId(reader.number()?),
                    bytes: reader.size()?,
                    version: reader.number()?,
                };
                let is_sound = entry.id.0 < next_id && (entry.bytes as u64) < MAX_COUNT;
                files.push(str::from_utf8(reader.blob()?).ok().filter(|_| is_sound)?, entry)?;
            }
            if commit.max(next_id) >= MAX_COUNT {
                return None;
            }
            let (finished_run, checkpoint) = (reader.number()?, reader.blob()?.to_vec());
            let lineage = (0..reader.size()?)
                .map(|_| reader.number().zip(reader.number()))
                .collect::<Option<_>>()?;
            let folders = (0..if version > 1 { nodes } else { 0 })
                .map(|_| reader.size().filter(|&id| (id as u64) < MAX_COUNT).map(FolderId))
                .collect::<Option<Vec<_>>>()
                .filter(|folders| folders.is_sorted_by(|one, next| one < next))?;
            let catalogue = Self {
                store,
                commit,
                layout,
                folders,
                page_bytes,
                striping,
                next_id,
                files,
                checkpoint,
                finished_run,
                lineage,
            };
            Some((folder, catalogue))
        })
    }
}
