//! Where one node keeps its pages of one file, and what they must sum to.
//!
//! A checksum lives here and not beside its page. So a slot that a write never reached, or that
//! holds another page or an older one, fails the check as surely as a damaged one.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::record::{Kind, Reader, Writer};
use crate::{FileId, FolderId, PageMask, Pages};

/// Twelve bytes, since there is one in memory for each page of each file in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    /// Zero for a page of zeros, which takes no slot.
    pub slot: u32,
    pub checksum: [u8; 8],
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Row {
    listed: PageMask,
    /// One for each listed page.
    places: Vec<Place>,
}

/// What an index must say of itself to be believed.
#[derive(Clone, Copy)]
pub(crate) struct Identity {
    pub store: [u8; 16],
    pub folder: FolderId,
    pub file: FileId,
    pub version: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Index {
    /// Whether the pages that are not listed are zeros. If not, this node has lost them.
    pub is_complete: bool,
    rows: BTreeMap<usize, Row>,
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

    /// `None` if the page is lost.
    pub fn get(&self, stripe: usize, position: usize) -> Option<Place> {
        match self.rows.get(&stripe).filter(|row| row.listed.contains(position)) {
            Some(row) => Some(row.places[(row.listed & PageMask::below(position)).len()]),
            None => self.is_complete.then(Place::default),
        }
    }

    /// `places` has one entry for each of `pages`.
    pub fn set(&mut self, pages: Pages, places: impl IntoIterator<Item = Place>) {
        let row = self.rows.entry(pages.stripe).or_default();
        row.places.reserve_exact((pages.mask - row.listed).len());
        for (position, place) in pages.mask.positions().zip(places) {
            let at = (row.listed & PageMask::below(position)).len();
            if row.listed.contains(position) {
                row.places[at] = place;
            } else {
                row.places.insert(at, place);
                row.listed |= PageMask::single(position);
            }
        }
    }

    pub fn overlay(&mut self, newer: &Self) {
        for (&stripe, row) in &newer.rows {
            self.set(Pages { stripe, mask: row.listed }, row.places.iter().copied());
        }
    }

    pub fn slots(&self) -> impl Iterator<Item = u32> {
        self.rows
            .values()
            .flat_map(|row| &row.places)
            .map(|place| place.slot)
            .filter(|&slot| slot != 0)
    }

    /// The first stripe from `stripe` on that has a page listed.
    pub fn next_listed(&self, stripe: usize) -> Option<Pages> {
        self.rows.range(stripe..).next().map(|(&stripe, row)| Pages { stripe, mask: row.listed })
    }

    /// Returns whether it dropped any stripe.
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
            .map(|place| place.slot)
            .filter(|&slot| slot != 0)
    }

    pub fn split_off(&mut self, stripes: Range<usize>) -> Self {
        Self {
            is_complete: self.is_complete,
            rows: self.rows.extract_if(stripes, |_, _| true).collect(),
        }
    }

    pub fn encode(&self, identity: Identity) -> Vec<u8> {
        let mut writer = Writer::new(Kind::Index);
        writer
            .bytes(&identity.store)
            .size(identity.folder.0)
            .number(identity.file.0)
            .number(identity.version);
        writer.number(self.is_complete.into()).size(self.rows.len());
        for (&stripe, row) in &self.rows {
            writer.size(stripe).number(row.listed.bits());
            for place in &row.places {
                writer.bytes(&place.slot.to_le_bytes()).bytes(&place.checksum);
            }
        }
        writer.finish()
    }

    pub fn decode(bytes: &[u8], identity: Identity) -> Option<Self> {
        let parse = |reader: &mut Reader, _| {
            let found = (reader.array()?, reader.size()?, reader.number()?, reader.number()?);
            let mut index = Self { is_complete: reader.number()? == 1, rows: BTreeMap::new() };
            for _ in 0..reader.size()? {
                let (stripe, listed) = (reader.size()?, PageMask::from_bits(reader.number()?));
                let place = |_| {
                    Some(Place {
                        slot: u32::from_le_bytes(reader.array()?),
                        checksum: reader.array()?,
                    })
                };
                index.rows.insert(
                    stripe,
                    Row { listed, places: listed.positions().map(place).collect::<Option<_>>()? },
                );
            }
            (found == (identity.store, identity.folder.0, identity.file.0, identity.version))
                .then_some(index)
        };
        Reader::read(bytes, Kind::Index, parse).ok()
    }
}
