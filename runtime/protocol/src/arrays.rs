//! The job's arrays and mapped files. Every node applies the same collective calls to its own copy
//! of this table, so all agree on every address without a message.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use pagemesh_pfs::{Catalogue, FileId};
use serde::{Deserialize, Serialize};

use crate::Config;

/// Bounds the table, and the time that a search of it takes.
const MAX_ARRAYS: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Name {
    Array(String),
    File(String),
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Array(name) => write!(formatter, "array {name:?}"),
            Self::File(name) => write!(formatter, "file {name:?}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Opening {
    /// Zeros. An array of this name and size is opened again instead; a file is replaced.
    New { bytes: usize },
    /// A file that the store has, whose length must be a multiple of `unit_bytes`.
    Existing { is_writable: bool, unit_bytes: usize },
}

/// Where an array's pages are when they are in no node's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Backing {
    Swap,
    File {
        id: FileId,
        first_stripe: usize,
        is_writable: bool,
        /// The disks have only what has been written back through this mapping.
        is_new: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Array {
    pub name: Name,
    pub bytes: usize,
    pub pages: Range<usize>,
    pub backing: Backing,
    /// It is being freed, so no new transfer or eviction of its pages may start.
    pub is_closed: bool,
}

impl Array {
    pub fn is_writable(&self) -> bool {
        !matches!(self.backing, Backing::File { is_writable: false, .. })
    }

    pub fn is_writable_file(&self) -> bool {
        matches!(self.backing, Backing::File { is_writable: true, .. })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Arrays {
    by_first_page: BTreeMap<usize, Array>,
}

impl Arrays {
    /// Changes nothing if it fails. `draft` is the catalogue that the job will commit.
    pub fn open(
        &mut self,
        config: &Config,
        draft: &mut Catalogue,
        name: &Name,
        opening: Opening,
    ) -> Result<&Array, String> {
        let bytes = match (name, opening) {
            (_, Opening::New { bytes }) => bytes,
            (Name::File(text), Opening::Existing { unit_bytes, .. }) => {
                let bytes = draft.get(text).map_err(|error| error.to_string())?.bytes;
                if !bytes.is_multiple_of(unit_bytes) {
                    return Err(format!(
                        "the {name} has {bytes} bytes, which are not whole elements of {unit_bytes}. Map it as u8"
                    ));
                }
                bytes
            }
            (Name::Array(_), Opening::Existing { .. }) => {
                return Err("only a file can be mapped".to_owned());
            }
        };
        let first_page = match self.named(name) {
            Some(array) => array.reopen(opening, bytes)?,
            None => self.add(config, draft, name, opening, bytes)?,
        };
        Ok(&self.by_first_page[&first_page])
    }

    fn add(
        &mut self,
        config: &Config,
        draft: &mut Catalogue,
        name: &Name,
        opening: Opening,
        bytes: usize,
    ) -> Result<usize, String> {
        if self.by_first_page.len() == MAX_ARRAYS {
            return Err(format!(
                "a job can have at most {MAX_ARRAYS} arrays at a time. Free some, or merge small ones"
            ));
        }
        // This makes the manager of each of a file's stripes the node that has its primary copy.
        let stripes = if matches!(name, Name::File(_)) { config.nodes } else { 1 };
        let length = bytes.div_ceil(config.page_bytes);
        let first_page = self.first_fit(config, length, stripes * config.striping.stripe_pages()).ok_or_else(|| {
            format!(
                "there is no room for the {name} of {bytes} bytes: a job's arrays share {} bytes of \
                 address space. Make it smaller, or free other arrays",
                config.space_pages * config.page_bytes
            )
        })?;
        let backing = match name {
            Name::Array(_) => Backing::Swap,
            Name::File(text) => {
                let is_new = matches!(opening, Opening::New { .. });
                let is_writable = !matches!(opening, Opening::Existing { is_writable: false, .. });
                let entry = if is_new { draft.create(text, bytes) } else { draft.get(text) };
                let id = entry.map_err(|error| error.to_string())?.id;
                if is_writable {
                    draft.mark_changed(text);
                }
                Backing::File {
                    id,
                    first_stripe: config.striping.locate(first_page).stripe,
                    is_writable,
                    is_new,
                }
            }
        };
        let pages = first_page..first_page + length;
        self.by_first_page.insert(
            first_page,
            Array { name: name.clone(), bytes, pages, backing, is_closed: false },
        );
        Ok(first_page)
    }

    /// Leaves at least one unused page after each array, so that running off its end is caught.
    fn first_fit(&self, config: &Config, length: usize, alignment: usize) -> Option<usize> {
        let mut start = 0;
        for array in self.by_first_page.values() {
            if start + length < array.pages.start {
                break;
            }
            start = (array.pages.end + 1).next_multiple_of(alignment);
        }
        (start + length < config.space_pages).then_some(start)
    }

    pub fn named(&self, name: &Name) -> Option<&Array> {
        self.by_first_page.values().find(|array| array.name == *name)
    }

    pub fn within(&self, pages: Range<usize>) -> impl Iterator<Item = &Array> {
        self.by_first_page.range(pages).map(|(_, array)| array)
    }

    /// Here and below, `pages` takes in the start of each array that is meant.
    pub fn close(&mut self, pages: Range<usize>) {
        self.by_first_page.range_mut(pages).for_each(|(_, array)| array.is_closed = true);
    }

    pub fn remove(&mut self, pages: Range<usize>) {
        self.by_first_page.extract_if(pages, |_, _| true).for_each(drop);
    }

    /// The array that `page` belongs to.
    pub fn around(&self, page: usize) -> Option<&Array> {
        self.at_or_before(page).filter(|array| page < array.pages.end)
    }

    /// A faster node may use an array that this one has yet to hear of, but never a file.
    pub fn backing(&self, stripe: usize, config: &Config) -> Backing {
        self.around(config.striping.first_page(stripe)).map_or(Backing::Swap, |array| array.backing)
    }

    /// The name of the array whose last page comes just before `page`.
    pub fn ending_at(&self, page: usize) -> Option<Name> {
        self.at_or_before(page)
            .filter(|array| array.pages.end == page)
            .map(|array| array.name.clone())
    }

    fn at_or_before(&self, page: usize) -> Option<&Array> {
        self.by_first_page.range(..=page).next_back().map(|(_, array)| array)
    }
}

impl Array {
    /// Its pages, and the unused one after them, which makes even an empty array take up room.
    pub fn extent(&self) -> Range<usize> {
        self.pages.start..self.pages.end + 1
    }

    fn reopen(&self, opening: Opening, bytes: usize) -> Result<usize, String> {
        let name = &self.name;
        match (self.backing, opening) {
            (Backing::Swap, _) if self.bytes != bytes => Err(format!(
                "the {name} exists with {} bytes, not {bytes}. Free it first, or choose another name",
                self.bytes
            )),
            (Backing::Swap, _) => Ok(self.pages.start),
            (_, Opening::Existing { is_writable, .. }) if is_writable == self.is_writable() => {
                Ok(self.pages.start)
            }
            _ => {
                Err(format!("the {name} is already mapped in another way. Free that mapping first"))
            }
        }
    }
}
