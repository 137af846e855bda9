//! The list of a store's files. Every node keeps a copy.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::record::{Kind, Reader, Unreadable, Writer};
use crate::{Error, NodeId, PageMask, Pages, Result, Striping};

const MAX_NAME_BYTES: usize = 255;
/// Every commit rewrites the catalogue.
const MAX_FILES: usize = 16_384;
/// A node may have two slots for each page of a file, and numbers them in 32 bits.
const MAX_FILE_PAGES: usize = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileEntry {
    pub id: FileId,
    pub bytes: usize,
    /// The commit that last changed the file.
    pub version: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Catalogue {
    /// Random, and the same for the store's whole life.
    pub store: [u8; 16],
    pub commit: u64,
    pub nodes: usize,
    pub page_bytes: usize,
    pub striping: Striping,
    next_id: u64,
    pub files: BTreeMap<String, FileEntry>,
}

/// Any text is a name; none is ever used as a path.
pub fn check_name(name: &str) -> Result<()> {
    match name.len() {
        1..=MAX_NAME_BYTES => Ok(()),
        length => Err(Error::BadName { length, limit: MAX_NAME_BYTES }),
    }
}

impl Catalogue {
    pub fn empty(store: [u8; 16], nodes: usize, page_bytes: usize, striping: Striping) -> Self {
        Self { store, commit: 0, nodes, page_bytes, striping, next_id: 1, files: BTreeMap::new() }
    }

    /// A draft of a later commit, to be changed by the methods below.
    pub fn numbered(&self, commit: u64) -> Self {
        Self { commit, ..self.clone() }
    }

    pub fn get(&self, name: &str) -> Result<FileEntry> {
        self.files.get(name).copied().ok_or_else(|| Error::NoSuchFile(name.to_owned()))
    }

    /// Adds a file of zeros, in place of any that has this name.
    pub fn create(&mut self, name: &str, bytes: usize) -> Result<FileEntry> {
        check_name(name)?;
        self.check_size(bytes)?;
        if self.files.len() >= MAX_FILES && !self.files.contains_key(name) {
            return Err(Error::TooManyFiles(MAX_FILES));
        }
        let entry = FileEntry { id: FileId(self.next_id), bytes, version: self.commit };
        self.next_id += 1;
        self.files.insert(name.to_owned(), entry);
        Ok(entry)
    }

    pub(crate) fn check_size(&self, bytes: usize) -> Result<()> {
        let limit = MAX_FILE_PAGES * self.page_bytes;
        if bytes > limit { Err(Error::FileTooLarge(limit)) } else { Ok(()) }
    }

    pub fn mark_changed(&mut self, name: &str) {
        if let Some(entry) = self.files.get_mut(name) {
            entry.version = self.commit;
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

    pub(crate) fn encode(&self, node: NodeId) -> Vec<u8> {
        let mut writer = Writer::new(Kind::Catalogue);
        writer.bytes(&self.store).size(node.0).number(self.commit).size(self.nodes);
        writer
            .size(self.page_bytes)
            .size(self.striping.stripe_pages())
            .number(self.next_id)
            .size(self.files.len());
        for (name, entry) in &self.files {
            writer
                .number(entry.id.0)
                .size(entry.bytes)
                .number(entry.version)
                .size(name.len())
                .bytes(name.as_bytes());
        }
        writer.finish()
    }

    /// Also returns the node whose copy it is.
    pub(crate) fn decode(bytes: &[u8]) -> Result<(NodeId, Self), Unreadable> {
        Reader::read(bytes, Kind::Catalogue, |reader| {
            let (store, node, commit) = (reader.array()?, NodeId(reader.size()?), reader.number()?);
            let nodes = reader.size().filter(|nodes| (1..=1 << 20).contains(nodes))?;
            let page_bytes = reader.size().filter(|bytes| (1..=1 << 16).contains(bytes))?;
            let striping = Striping::new(
                reader.size().filter(|pages| (1..=PageMask::CAPACITY).contains(pages))?,
            );
            let (next_id, mut files) = (reader.number()?, BTreeMap::new());
            for _ in 0..reader.size()? {
                let entry = FileEntry {
                    id: FileId(reader.number()?),
                    bytes: reader.size()?,
                    version: reader.number()?,
                };
                let length = reader.size()?;
                files.insert(str::from_utf8(reader.bytes(length)?).ok()?.to_owned(), entry);
            }
            Some((node, Self { store, commit, nodes, page_bytes, striping, next_id, files }))
        })
    }
}
