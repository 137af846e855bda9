//! Sends the replicas of a memory checkpoint while the ranks run on.
//!
//! The pause gives out all tasks, protects the pages, and reserves room for each replica. A page
//! that is written before the commit is first set aside as a *tentative* copy, beside the old
//! checkpoint's. A replica is tentative too, and so no read copy. At the commit the tentative
//! copies become pure.
//!
//! No page goes to disk meanwhile, or it would be sealed into a checkpoint that it is newer than. A
//! fault that finds no room waits for the commit.

use std::collections::BTreeMap;

use pagemesh_checkpoint::RecoveryCopies;
use pagemesh_pfs::{PageMask, Pages};

use crate::outbox::Outbox;
use crate::{Message, PayloadSource, SnapshotKind};

/// Bounds the stripes that wait for the link, and so how long a fault waits behind them.
const MAX_UNCONFIRMED: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct BackgroundCopy {
    /// The pause is over, so replicas may be sent.
    pub has_started: bool,
    /// The replicas that this node has yet to send, by stripe. All go to the next live node.
    unsent: BTreeMap<usize, PageMask>,
    /// How many of this node's `BackgroundReplica` messages have yet to be answered.
    unconfirmed: usize,
    /// How many pages of replicas this node has yet to receive.
    expected_pages: usize,
}

impl BackgroundCopy {
    /// Whether this node has sent and received all its replicas.
    pub fn is_done(&self) -> bool {
        self.unsent.is_empty() && self.unconfirmed + self.expected_pages == 0
    }

    pub fn on_stored(&mut self) {
        self.unconfirmed = self.unconfirmed.saturating_sub(1);
    }

    pub fn send_later(&mut self, pages: Pages) {
        *self.unsent.entry(pages.stripe).or_default() |= pages.mask;
    }

    pub fn cancel(&mut self, pages: Pages) {
        let rest = self.unsent.remove(&pages.stripe).unwrap_or_default() - pages.mask;
        self.unsent.extend((!rest.is_empty()).then_some((pages.stripe, rest)));
    }

    pub fn expect(&mut self, pages: Pages) {
        self.expected_pages += pages.mask.len();
    }

    /// Counts a replica that has arrived. Returns false if it was not expected.
    pub fn receive(&mut self, pages: Pages) -> bool {
        let rest = self.expected_pages.checked_sub(pages.mask.len());
        rest.map(|rest| self.expected_pages = rest).is_some()
    }

    /// Sends one more stripe's replicas. Returns false if there are none, or they have to wait.
    pub fn advance(&mut self, copies: &RecoveryCopies, out: &mut Outbox) -> bool {
        if !self.has_started || self.unconfirmed >= MAX_UNCONFIRMED {
            return false;
        }
        let Some((stripe, mask)) = self.unsent.pop_first() else { return false };
        let to = out.config.layout.live_after(out.config.id).next().expect("it has reserved room");
        let tentative = Pages { stripe, mask: mask & copies.tentative(stripe) };
        let readable = tentative.with(mask - tentative.mask);
        let snapshots = PayloadSource::Snapshots(SnapshotKind::Tentative);
        for (pages, source) in [(readable, PayloadSource::Frames), (tentative, snapshots)] {
            if !pages.mask.is_empty() {
                self.unconfirmed += 1;
                out.send_pages(to, Message::BackgroundReplica(pages), source);
            }
        }
        true
    }
}
