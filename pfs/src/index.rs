//! The index of one node's pages of one file: the slot and the checksum of each.
//!
//! A checksum lives here and not beside its page. So a slot that a write never reached, or that
//! holds another page or an older one, fails the check as surely as a damaged one.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::names::FileName;
use crate::record::{Reader, RecordKind, Writer};
use crate::{FileId, FolderId, PageMask, Pages};

/// This is kept to twelve bytes, since there is one in memory for each page of each file in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct PageLocation {
    /// Zero for a page of zeros, which takes no slot.
    pub slot: u32,
    pub checksum: [u8; 8],
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct IndexRow {
    listed: PageMask,
    /// One for each listed page.
    locations: Vec<PageLocation>,
}

/// What an index on disk must say of itself, or it counts as damaged.
#[derive(Clone, Copy)]
pub(crate) struct IndexIdentity {
    pub store: [u8; 16],
    pub folder: FolderId,
    pub file: FileId,
    pub version: u64,
}

impl IndexIdentity {
    pub fn file_name(self) -> String {
        FileName::Index { file: self.file, version: self.version }.to_string()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Index {
    /// Whether the pages that are not listed are zeros. If not, this node has lost them.
    pub is_complete: bool,
    rows: BTreeMap<usize, IndexRow>,
}

impl Index {
    pub fn of_zeros() -> Self {
        Self { is_complete: true, rows: BTreeMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn listed(&self, stripe: usize) -> PageMask {
        self.rows.get(&stripe).map_or(PageMask::EMPTY, |row| row.listed)
    }

    /// The page's location, or `None` if the page is lost.
    pub fn get(&self, stripe: usize, position: usize) -> Option<PageLocation> {
        match self.rows.get(&stripe).filter(|row| row.listed.contains(position)) {
            Some(row) => Some(row.locations[(row.listed & PageMask::below(position)).len()]),
            None => self.is_complete.then(PageLocation::default),
        }
    }

    /// `locations` has one entry for each of `pages`.
    pub fn set(&mut self, pages: Pages, locations: impl IntoIterator<Item = PageLocation>) {
        let row = self.rows.entry(pages.stripe).or_default();
        row.locations.reserve_exact((pages.mask - row.listed).len());
        for (position, location) in pages.mask.positions().zip(locations) {
            let at = (row.listed & PageMask::below(position)).len();
            if row.listed.contains(position) {
                row.locations[at] = location;
            } else {
                row.locations.insert(at, location);
                row.listed |= PageMask::single(position);
            }
        }
    }

    pub fn overlay(&mut self, newer: &Self) {
        for (&stripe, row) in &newer.rows {
            self.set(Pages { stripe, mask: row.listed }, row.locations.iter().copied());
        }
    }

    pub fn slots(&self) -> impl Iterator<Item = u32> {
        let locations = self.rows.values().flat_map(|row| &row.locations);
        locations.map(|location| location.slot).filter(|&slot| slot != 0)
    }

    /// The first stripe from `stripe` on that has a page listed.
    pub fn next_listed(&self, stripe: usize) -> Option<Pages> {
        self.rows.range(stripe..).next().map(|(&stripe, row)| Pages { stripe, mask: row.listed })
    }

    /// Drops the stripes that are not to be kept. Returns whether it has dropped any.
    pub fn retain(&mut self, is_kept: impl Fn(usize) -> bool) -> bool {
        self.rows.extract_if(.., |&stripe, _| !is_kept(stripe)).count() > 0
    }

    /// The slots of this index that `newer` has other pages for.
    pub fn superseded_by(&self, newer: &Self) -> impl Iterator<Item = u32> {
        let pages = newer.rows.iter().flat_map(|(&stripe, row)| {
            row.listed.positions().map(move |position| (stripe, position))
        });
        pages
            .filter_map(|(stripe, position)| self.get(stripe, position))
            .map(|location| location.slot)
            .filter(|&slot| slot != 0)
    }

    pub fn split_off(&mut self, stripes: Range<usize>) -> Self {
        let rows = self.rows.extract_if(stripes, |_, _| true).collect();
        Self { is_complete: self.is_complete, rows }
    }

    pub fn encode(&self, identity: IndexIdentity) -> Vec<u8> {
        let mut writer = Writer::new(RecordKind::Index);
        writer
            .bytes(&identity.store)
            .size(identity.folder.0)
            .number(identity.file.0)
            .number(identity.version);
        writer.number(self.is_complete.into()).size(self.rows.len());
        for (&stripe, row) in &self.rows {
            writer.size(stripe).number(row.listed.bits());
            for location in &row.locations {
                writer.bytes(&location.slot.to_le_bytes()).bytes(&location.checksum);
            }
        }
        writer.finish()
    }

    pub fn decode(bytes: &[u8], identity: IndexIdentity) -> Option<Self> {
        let parse = |reader: &mut Reader, _| {
            let found = (reader.array()?, reader.size()?, reader.number()?, reader.number()?);
            let mut index = Self { is_complete: reader.number()? == 1, rows: BTreeMap::new() };
            for _ in 0..reader.size()? {
                let (stripe, listed) = (reader.size()?, PageMask::from_bits(reader.number()?));
                let location = |_| {
                    let slot = u32::from_le_bytes(reader.array()?);
                    Some(PageLocation { slot, checksum: reader.array()? })
                };
                let locations = listed.positions().map(location).collect::<Option<_>>()?;
                index.rows.insert(stripe, IndexRow { listed, locations });
            }
            (found == (identity.store, identity.folder.0, identity.file.0, identity.version))
                .then_some(index)
        };
        Reader::read(bytes, RecordKind::Index, parse).ok()
    }
}
