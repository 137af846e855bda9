//! The state of the pages that this node has in memory, and what it would cost to evict them.

use pagemesh_pfs::PageMask;

use crate::Access;

/// The state of one stripe's pages on this node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ResidentPages {
    pub readable: PageMask,
    /// A subset of `readable`, as are the next five.
    pub writable: PageMask,
    /// Probably the last copy of a dirty page. Only the manager knows for sure.
    pub last_copy: PageMask,
    /// Known to be as it was at the last checkpoint.
    pub clean: PageMask,
    /// Copies that the stripe's manager does not know of, such as those from a relay. They can be
    /// dropped without a message, and a rollback keeps none of them.
    pub untracked: PageMask,
    /// Kept from the ranks until one faults on them, so that the predictor learns of their use.
    /// They were fetched for another node, or to check a prediction.
    pub withheld: PageMask,
    /// Writable pages that are mapped read-only, for the same reason.
    pub write_withheld: PageMask,
    /// Named in a fetch or an eviction that is under way.
    pub pending: PageMask,
    /// The cache's clock when pages of the stripe last arrived.
    pub arrival: usize,
    /// The stripe's array is being freed.
    pub is_unevictable: bool,
}

impl ResidentPages {
    pub fn allowing(self, access: Access) -> PageMask {
        match access {
            Access::Read => self.readable,
            Access::Write => self.writable,
        }
    }

    pub fn withholding(self, access: Access) -> PageMask {
        match access {
            Access::Read => self.withheld,
            Access::Write => self.write_withheld,
        }
    }

    pub(super) fn evictable(self, cost: EvictionCost) -> PageMask {
        match cost {
            EvictionCost::Cheap => self.readable - self.last_copy - self.pending,
            EvictionCost::Costly => self.last_copy - self.pending,
        }
    }

    /// The stripe's entries in the order of eviction.
    pub(super) fn eviction_keys(self, stripe: usize) -> impl Iterator<Item = EvictionKey> {
        [EvictionCost::Cheap, EvictionCost::Costly]
            .into_iter()
            .filter(move |&cost| !self.is_unevictable && !self.evictable(cost).is_empty())
            .map(move |cost| (cost, self.arrival, stripe))
    }
}

/// A cheap page can probably be dropped, and a costly one must probably be saved first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum EvictionCost {
    Cheap,
    Costly,
}

/// A place in the order of eviction: the cost, the arrival and the stripe.
pub(super) type EvictionKey = (EvictionCost, usize, usize);
