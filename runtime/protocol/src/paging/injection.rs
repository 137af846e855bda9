//! Injection: the last copy of a page moves to a node with room, which puts off the disk.
//!
//! A node counts on every other having room until it is refused, and then not until it is told
//! otherwise. A node that has had to evict takes nothing in, so pages do not bounce between full
//! ones.

use std::collections::BTreeSet;

use pagemesh_pfs::{NodeId, Pages};

use super::cache::{Cache, headroom};
use crate::outbox::Outbox;
use crate::{EpochConfig, Message};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Injection {
    /// The nodes that have refused this one, and not announced room since.
    full: BTreeSet<NodeId>,
    /// The nodes that count this one as full.
    refused: BTreeSet<NodeId>,
    /// This node has had to evict since it was last half empty.
    pub(super) is_under_pressure: bool,
}

impl Injection {
    /// The node to offer pages to. Each node starts with its successor, which spreads the load.
    pub fn node_with_room(&self, config: &EpochConfig) -> Option<NodeId> {
        config.layout.live_after(config.id).find(|node| config.injects && !self.full.contains(node))
    }

    pub fn on_refused(&mut self, by: NodeId) {
        self.full.insert(by);
    }

    pub fn on_has_room(&mut self, from: NodeId) {
        self.full.remove(&from);
    }

    fn would_accept(&self, pages: usize, cache: &Cache, config: &EpochConfig) -> bool {
        !self.is_under_pressure && cache.room(config) >= pages + headroom(config)
    }

    pub fn on_inject(&mut self, from: NodeId, pages: Pages, cache: &mut Cache, out: &mut Outbox) {
        let is_accepted = self.would_accept(pages.mask.len(), cache, out.config);
        if is_accepted {
            cache.accept(pages, true, out);
        } else {
            self.refused.insert(from);
        }
        out.send(from, Message::Injected { pages, is_accepted });
    }

    /// Tells the refused nodes if this one would now take a whole stripe.
    pub fn announce_room(&mut self, cache: &Cache, out: &mut Outbox) {
        let config = out.config;
        self.is_under_pressure &= cache.room(config) <= config.budget_pages / 2;
        if !self.refused.is_empty()
            && self.would_accept(config.striping.stripe_pages(), cache, config)
        {
            for node in std::mem::take(&mut self.refused) {
                out.send(node, Message::HasRoom);
            }
        }
    }
}
