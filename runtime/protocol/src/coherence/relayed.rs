//! The copy sets of a [relay](super::relay): which nodes have read copies from this one. They are
//! invalidated along the edges that they took.
//!
//! A relay answers a write's order, or an invalidation from the relay above it, only when all the
//! nodes that it has served have answered. It remembers a relayed copy until then, even if either
//! end has evicted the page: the served node tells nobody of an eviction, and the relay tells the
//! manager that it must still be ordered.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::{NodeId, PageMask, Pages};

use crate::message::Transfer;
use crate::outbox::Outbox;
use crate::{CoherenceMessage, Failure};

/// Who waits for this node's relayed copies to be invalidated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum AwaitedBy {
    /// The requester of this write, for the final reply to the manager's order.
    Requester(Transfer),
    /// The relay above, for `Invalidated`.
    Relay(NodeId),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Invalidation {
    unanswered: usize,
    awaited_by: Vec<AwaitedBy>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct RelayedCopies {
    /// By stripe, and by the node that got them.
    copies: BTreeMap<usize, BTreeMap<NodeId, PageMask>>,
    /// By the write's requester and what it asked for.
    invalidations: BTreeMap<(NodeId, Pages), Invalidation>,
}

impl RelayedCopies {
    pub fn record(&mut self, node: NodeId, pages: Pages) {
        if !pages.mask.is_empty() {
            *self.copies.entry(pages.stripe).or_default().entry(node).or_default() |= pages.mask;
        }
    }

    /// Those of `pages` that some node may have from this one.
    pub fn among(&self, pages: Pages) -> PageMask {
        let copies = self.copies.get(&pages.stripe).into_iter().flat_map(BTreeMap::values);
        copies.map(|&mask| mask & pages.mask).collect()
    }

    pub fn forget(&mut self, stripes: Range<usize>) {
        self.copies.extract_if(stripes, |_, _| true).for_each(drop);
    }

    /// Starts to invalidate the relayed copies of what the transfer is to write. Returns false if
    /// there are none, so that nobody has to wait.
    pub fn invalidate(&mut self, transfer: Transfer, by: AwaitedBy, out: &mut Outbox) -> bool {
        let Transfer { requester, asked, exclusive, .. } = transfer;
        if self.among(asked.with(exclusive)).is_empty() {
            return false;
        }
        let invalidation = self.invalidations.entry((requester, asked)).or_default();
        invalidation.awaited_by.push(by);
        let mut copies = self.copies.remove(&asked.stripe).unwrap_or_default();
        for (&node, mask) in copies.iter_mut().filter(|(_, mask)| mask.intersects(exclusive)) {
            out.send(node, CoherenceMessage::InvalidateRelayed(transfer));
            invalidation.unanswered += 1;
            *mask -= exclusive;
        }
        copies.retain(|_, mask| !mask.is_empty());
        self.copies.extend((!copies.is_empty()).then_some((asked.stripe, copies)));
        true
    }

    /// Counts an answer. After the last one, returns those who have waited for the invalidation.
    pub fn on_invalidated(
        &mut self,
        from: NodeId,
        requester: NodeId,
        asked: Pages,
    ) -> Result<Vec<AwaitedBy>, Failure> {
        let violation = Failure::Violation { from, what: "an invalidation that nobody asked for" };
        let mut invalidation = self.invalidations.remove(&(requester, asked)).ok_or(violation)?;
        invalidation.unanswered -= 1;
        if invalidation.unanswered == 0 {
            return Ok(invalidation.awaited_by);
        }
        self.invalidations.insert((requester, asked), invalidation);
        Ok(Vec::new())
    }
}
