//! Where the pages of one stripe are: in which memories, and on which disks.

use pagemesh_pfs::{Area, NodeId, PageMask};

use crate::arrays::Backing;
use crate::message::Transfer;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Holding {
    pub copies: PageMask,
    /// A subset of `copies`. Each page in memory has one owner, at first its last writer.
    pub owned: PageMask,
    /// The node's swap area has the current contents of these.
    pub swapped: PageMask,
    /// The node has recovery copies of these: the current contents, unless they are `changed`.
    pub recovery: PageMask,
    /// The node has evicted these, but others may still have them from it.
    pub lent: PageMask,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Whereabouts {
    /// In the order of the nodes, and none empty.
    pub holders: Vec<(NodeId, Holding)>,
    /// The file lacks the current contents of these.
    pub unsaved: PageMask,
    /// Written since the last checkpoint.
    pub changed: PageMask,
    /// For a new file: the pages that its disks have.
    written_back: PageMask,
}

impl Whereabouts {
    pub fn of(&self, node: NodeId) -> Holding {
        self.holders
            .iter()
            .find(|&&(holder, _)| holder == node)
            .map(|&(_, holding)| holding)
            .unwrap_or_default()
    }

    pub fn union(&self, part: impl Fn(NodeId, &Holding) -> PageMask) -> PageMask {
        self.holders.iter().map(|(node, holding)| part(*node, holding)).collect()
    }

    pub fn in_memory(&self) -> PageMask {
        self.union(|_, holding| holding.owned)
    }

    pub fn in_file(&self, backing: Backing) -> PageMask {
        (if backing.is_new { self.written_back } else { PageMask::below(PageMask::CAPACITY) })
            - self.unsaved
    }

    /// The pages that would be lost if every copy in memory were dropped. A recovery copy goes to
    /// its node's disk then.
    pub fn dirty(&self) -> PageMask {
        self.unsaved - self.union(|_, holding| holding.swapped | (holding.recovery - self.changed))
    }

    /// Which node has each of these pages in which area of its disk, leaving files aside. They must
    /// be in no memory.
    pub fn on_own_disks(&self, mut pages: PageMask) -> Vec<(NodeId, Area, PageMask)> {
        let mut places = Vec::new();
        for &(node, holding) in &self.holders {
            for (area, held) in
                [(Area::Swap, holding.swapped), (Area::Recovery, holding.recovery - self.changed)]
            {
                places.extend(pages.intersects(held).then_some((node, area, pages & held)));
                pages -= held;
            }
        }
        places
    }

    pub fn owner(&self, page: PageMask) -> Option<NodeId> {
        self.holders
            .iter()
            .find(|(_, holding)| holding.owned.intersects(page))
            .map(|&(node, _)| node)
    }

    pub fn entry(&mut self, node: NodeId) -> &mut Holding {
        let index = self.holders.binary_search_by_key(&node, |&(holder, _)| holder).unwrap_or_else(
            |index| {
                self.holders.reserve_exact(1);
                self.holders.insert(index, (node, Holding::default()));
                index
            },
        );
        &mut self.holders[index].1
    }

    pub fn prune(&mut self) {
        self.holders.retain(|(_, holding)| *holding != Holding::default());
    }

    pub fn record_transfer(&mut self, transfer: &Transfer) {
        for (_, holding) in &mut self.holders {
            holding.copies -= transfer.exclusive;
            holding.owned -= transfer.exclusive;
            holding.swapped -= transfer.exclusive;
            holding.lent -= transfer.exclusive;
        }
        self.add_copies(transfer.requester, transfer.granted().mask);
        self.unsaved |= transfer.exclusive;
        self.changed |= transfer.exclusive;
        self.prune();
    }

    pub fn add_copies(&mut self, node: NodeId, pages: PageMask) {
        let in_memory = self.in_memory();
        let holding = self.entry(node);
        holding.copies |= pages;
        holding.owned |= pages - in_memory;
    }

    /// `node` has given these pages to `heir`, or else put them on disk.
    pub fn record_saving(
        &mut self,
        node: NodeId,
        pages: PageMask,
        heir: Option<NodeId>,
        backing: Backing,
    ) {
        match heir {
            Some(heir) => self.entry(heir).copies |= pages,
            None if backing.is_mapped => self.record_write_back(pages, backing),
            None => self.entry(node).swapped |= pages,
        }
    }

    pub fn record_write_back(&mut self, pages: PageMask, backing: Backing) {
        self.unsaved -= pages;
        if backing.is_new {
            self.written_back |= pages;
        }
    }

    /// What `node` owned of these pages passes to another holder, if there is one.
    pub fn record_leaving(&mut self, node: NodeId, pages: PageMask) {
        let leaver = self.entry(node);
        let mut orphans = leaver.owned & pages;
        leaver.copies -= pages;
        leaver.owned -= pages;
        for (_, holding) in &mut self.holders {
            holding.owned |= orphans & holding.copies;
            orphans -= holding.copies;
        }
        debug_assert!(
            !orphans.intersects(self.dirty()),
            "the last copy of a dirty page was dropped"
        );
        self.prune();
    }
}
