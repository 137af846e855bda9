//! The streams of faults that [read-ahead](super::read_ahead) follows in the current phase.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use pagemesh_pfs::NodeId;

use crate::message::GuessScope;
use crate::{Access, Rank, StridePattern};

/// Enough for a sort that scatters to a thousand buckets.
const MAX_STREAMS: usize = 2048;
/// How many of the streams below a fault it may continue. Strided ones can overlap.
const MAX_OVERLAP: usize = 4;
/// How many of the latest streams are searched for lone faults.
const MAX_NEW_STREAMS: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct FaultStream {
    pub rank: Rank,
    pub access: Access,
    pub start: usize,
    pub last_fault: usize,
    /// The end of its latest window.
    pub end: usize,
    pub scope: GuessScope,
    /// The stream has faulted on a page that was to be avoided, and so now ignores such advice.
    pub is_probing: bool,
    pub pattern: Option<StridePattern>,
    pub trigger: Option<usize>,
}

impl FaultStream {
    pub fn on_fetched_from(&mut self, owner: NodeId) {
        self.scope = match (self.access, self.scope) {
            // A reader that has crossed from one owner's pages to another's means to read them all.
            (Access::Read, GuessScope::Owner(Some(earlier))) if earlier != owner => {
                GuessScope::AnyOwner
            }
            (_, GuessScope::AnyOwner) => GuessScope::AnyOwner,
            _ => GuessScope::Owner(Some(owner)),
        };
    }
}

/// A stream's rank, access and last fault.
type Key = (Rank, Access, usize);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Streams {
    /// Each with the number of faults before its last.
    all: BTreeMap<Key, (FaultStream, usize)>,
    triggers: BTreeMap<(Rank, usize), Access>,
    /// The first faults of the newest streams, the latest first.
    newest: VecDeque<Key>,
    faults: usize,
}

impl Streams {
    /// Adds a stream that has just faulted.
    pub fn insert(&mut self, stream: FaultStream) {
        let key = (stream.rank, stream.access, stream.last_fault);
        self.remove(key);
        if self.all.len() >= MAX_STREAMS {
            let is_old =
                |(_, (_, time)): &(&Key, &(_, usize))| time + MAX_STREAMS / 2 < self.faults;
            let old = Vec::from_iter(self.all.iter().filter(is_old).map(|(&key, _)| key));
            old.into_iter().for_each(|key| _ = self.remove(key));
        }
        if stream.start == stream.last_fault {
            self.newest.truncate(MAX_NEW_STREAMS - 1);
            self.newest.push_front(key);
        }
        self.triggers.extend(stream.trigger.map(|page| ((stream.rank, page), stream.access)));
        self.all.insert(key, (stream, self.faults));
        self.faults += 1;
    }

    /// Removes a stream. Also returns how many faults other streams have had since its last.
    pub fn remove(&mut self, key: Key) -> Option<(FaultStream, usize)> {
        let (stream, time) = self.all.remove(&key)?;
        stream.trigger.inspect(|&page| _ = self.triggers.remove(&(stream.rank, page)));
        self.newest.retain(|&other| other != key);
        Some((stream, self.faults - time - 1))
    }

    /// The streams that a fault may continue, the nearest first.
    pub fn below(&self, (rank, access, page): Key) -> impl Iterator<Item = &FaultStream> {
        let lower = self.all.range((rank, access, 0)..=(rank, access, page));
        lower.rev().take(MAX_OVERLAP).map(|(_, (stream, _))| stream)
    }

    /// The pages of the latest faults that no stream has continued, the latest first.
    pub fn lone_faults(&self, rank: Rank, access: Access) -> impl Iterator<Item = usize> {
        self.newest.iter().filter(move |key| (key.0, key.1) == (rank, access)).map(|key| key.2)
    }

    pub fn faulted_on(&mut self, key: Key) -> Option<&mut FaultStream> {
        self.all.get_mut(&key).map(|(stream, _)| stream)
    }

    /// The rank's triggers among `pages`, each with the access of its stream.
    pub fn triggers(
        &self,
        rank: Rank,
        pages: Range<usize>,
    ) -> impl Iterator<Item = (usize, Access)> {
        let within = self.triggers.range((rank, pages.start)..(rank, pages.end));
        within.map(|(&(_, page), &access)| (page, access))
    }
}
