//! Where the pages of one stripe are: in which memories, and on which disks.

use pagemesh_pfs::{NodeId, PageMask};

use crate::arrays::Backing;
use crate::message::Transfer;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Holding {
    pub copies: PageMask,
    /// A subset of `copies`. Each page in memory has one owner, at first its last writer.
    pub owned: PageMask,
    /// The node's swap area has the current contents of these.
    pub swapped: PageMask,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Whereabouts {
    /// In the order of the nodes, and none empty.
    pub holders: Vec<(NodeId, Holding)>,
    /// No disk has the current contents of these, so some memory does.
    pub dirty: PageMask,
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

    /// The pages whose current contents some disk has.
    pub fn on_disk(&self, backing: Backing) -> PageMask {
        match backing {
            Backing::Swap => self.union(|_, holding| holding.swapped),
            Backing::File { is_new: true, .. } => self.written_back - self.dirty,
            Backing::File { is_new: false, .. } => PageMask::below(PageMask::CAPACITY) - self.dirty,
        }
    }

    pub fn owner(&self, page: PageMask) -> Option<NodeId> {
        self.holders
            .iter()
            .find(|(_, holding)| holding.owned.intersects(page))
            .map(|&(node, _)| node)
    }

    fn entry(&mut self, node: NodeId) -> &mut Holding {
        let index = self.holders.binary_search_by_key(&node, |&(holder, _)| holder).unwrap_or_else(
            |index| {
                self.holders.reserve_exact(1);
                self.holders.insert(index, (node, Holding::default()));
                index
            },
        );
        &mut self.holders[index].1
    }

    fn prune(&mut self) {
        self.holders.retain(|(_, holding)| *holding != Holding::default());
    }

    pub fn record_transfer(&mut self, transfer: &Transfer) {
        for (_, holding) in &mut self.holders {
            holding.copies -= transfer.exclusive;
            holding.owned -= transfer.exclusive;
            holding.swapped -= transfer.exclusive;
        }
        let (granted, in_memory) = (transfer.granted().mask, self.in_memory());
        let requester = self.entry(transfer.requester);
        requester.copies |= granted;
        requester.owned |= granted - in_memory;
        self.dirty |= transfer.exclusive;
        self.prune();
    }

    /// `node` has given these pages to `heir`, or else put them on disk.
    pub fn record_saving(
        &mut self,
        node: NodeId,
        pages: PageMask,
        heir: Option<NodeId>,
        backing: Backing,
    ) {
        match (heir, backing) {
            (Some(heir), _) => return self.entry(heir).copies |= pages,
            (None, Backing::Swap) => self.entry(node).swapped |= pages,
            (None, Backing::File { is_new: true, .. }) => self.written_back |= pages,
            (None, Backing::File { is_new: false, .. }) => {}
        }
        self.dirty -= pages;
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
        debug_assert!(!orphans.intersects(self.dirty), "the last copy of a dirty page was dropped");
        self.prune();
    }
}
