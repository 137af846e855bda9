//! The state that several of the protocol's roles use.

use super::context::Context;
use super::directory::Directory;
use super::fetches::Fetches;
use super::relayed::RelayedCopies;
use crate::message::PageRequest;
use crate::{Access, Rank};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Tables {
    pub fetches: Fetches,
    pub directory: Directory,
    pub relayed: RelayedCopies,
}

impl Tables {
    /// Starts a fetch for a rank. A write tells the manager if this node has relayed the pages.
    pub fn fetch(&mut self, rank: Rank, request: PageRequest, cx: &mut Context) {
        let has_relayed =
            request.access == Access::Write && !self.relayed.among(request.asked).is_empty();
        self.fetches.start(Some(rank), PageRequest { has_relayed, ..request }, cx);
    }
}
