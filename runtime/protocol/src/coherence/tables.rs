//! The state that several of the protocol's roles use.

use super::context::Context;
use super::directory::Directory;
use super::fetches::Fetches;
use super::relayed::RelayedCopies;
use crate::Access;
use crate::message::PageRequest;
use crate::prediction::Purpose;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Tables {
    pub fetches: Fetches,
    pub directory: Directory,
    pub relayed: RelayedCopies,
    /// The stripes in which the current event has taken pages away or ended a fetch. The next phase
    /// may now be able to ask for them.
    pub changed_stripes: Vec<usize>,
}

impl Tables {
    /// Starts a fetch for a rank. A write tells the manager if this node has relayed the pages.
    pub fn fetch(&mut self, purpose: Purpose, request: PageRequest, cx: &mut Context) {
        let has_relayed =
            request.access == Access::Write && !self.relayed.among(request.asked).is_empty();
        let is_turn = cx.predictor.is_for_turn(purpose, request.asked.stripe, cx.config);
        self.fetches.start(Some(purpose), PageRequest { has_relayed, is_turn, ..request }, cx);
    }
}
