//! The directory entry of one stripe: in which memories and on which disks its pages are.

use pagemesh_pfs::{Area, NodeId, PageMask};

use crate::arrays::Backing;
use crate::message::Transfer;

/// What one node has of the stripe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct NodeCopies {
    pub copies: PageMask,
    /// A subset of `copies`. Each page in memory has one owner, at first its last writer.
    pub owned: PageMask,
    /// The node's swap area has the current contents of these.
    pub swapped: PageMask,
    /// The node has recovery copies of these: the current contents, unless they are `changed`.
    pub recovery: PageMask,
    /// The node has evicted these, but other nodes may still have copies that it relayed.
    pub relayed: PageMask,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct DirectoryEntry {
    /// The nodes that have anything of the stripe, in ascending order.
    pub holders: Vec<(NodeId, NodeCopies)>,
    /// The file lacks the current contents of these.
    pub unsaved: PageMask,
    /// Written since the last checkpoint.
    pub changed: PageMask,
    /// For a new file: the pages that its disks have.
    written_back: PageMask,
}

impl DirectoryEntry {
    pub fn of(&self, node: NodeId) -> NodeCopies {
        let holder = self.holders.iter().find(|&&(holder, _)| holder == node);
        holder.map(|&(_, has)| has).unwrap_or_default()
    }

    pub fn union(&self, part: impl Fn(NodeId, &NodeCopies) -> PageMask) -> PageMask {
        self.holders.iter().map(|(node, has)| part(*node, has)).collect()
    }

    pub fn in_memory(&self) -> PageMask {
        self.union(|_, has| has.owned)
    }

    pub fn in_file(&self, backing: Backing) -> PageMask {
        (if backing.is_new { self.written_back } else { PageMask::below(PageMask::CAPACITY) })
            - self.unsaved
    }

    /// The pages that would be lost if every copy in memory were dropped. Current recovery copies
    /// are not among them, since an eviction spills those to disk.
    pub fn dirty(&self) -> PageMask {
        self.unsaved - self.union(|_, has| has.swapped | (has.recovery - self.changed))
    }

    /// The pages of an eviction that `node` may simply drop, and those that it must save first.
    pub fn to_drop_and_save(&self, node: NodeId, asked: PageMask) -> (PageMask, PageMask) {
        let held = asked & self.of(node).copies;
        let elsewhere =
            self.union(|other, has| if other == node { PageMask::EMPTY } else { has.copies });
        let save = (held & self.dirty()) - elsewhere;
        (held - save, save)
    }

    /// Which node has each of `pages` in which area of its disk, leaving files aside. The pages must
    /// be in no memory.
    pub fn on_own_disks(&self, mut pages: PageMask) -> Vec<(NodeId, Area, PageMask)> {
        let mut places = Vec::new();
        for &(node, has) in &self.holders {
            for (area, held) in
                [(Area::Swap, has.swapped), (Area::Recovery, has.recovery - self.changed)]
            {
                places.extend(pages.intersects(held).then_some((node, area, pages & held)));
                pages -= held;
            }
        }
        places
    }

    pub fn owner(&self, page: PageMask) -> Option<NodeId> {
        self.holders.iter().find(|(_, has)| has.owned.intersects(page)).map(|&(node, _)| node)
    }

    pub fn of_mut(&mut self, node: NodeId) -> &mut NodeCopies {
        let found = self.holders.binary_search_by_key(&node, |&(holder, _)| holder);
        let (Ok(index) | Err(index)) = found;
        if found.is_err() {
            self.holders.reserve_exact(1);
            self.holders.insert(index, (node, NodeCopies::default()));
        }
        &mut self.holders[index].1
    }

    pub fn prune(&mut self) {
        self.holders.retain(|(_, has)| *has != NodeCopies::default());
    }

    pub fn record_transfer(&mut self, transfer: &Transfer) {
        for (_, has) in &mut self.holders {
            has.copies -= transfer.exclusive;
            has.owned -= transfer.exclusive;
            has.swapped -= transfer.exclusive;
            has.relayed -= transfer.exclusive;
        }
        self.add_copies(transfer.requester, transfer.granted().mask);
        self.unsaved |= transfer.exclusive;
        self.changed |= transfer.exclusive;
        self.prune();
    }

    pub fn add_copies(&mut self, node: NodeId, pages: PageMask) {
        let in_memory = self.in_memory();
        let has = self.of_mut(node);
        has.copies |= pages;
        has.owned |= pages - in_memory;
    }

    /// `node` has given these pages to `new_owner`, or else put them on disk.
    pub fn record_saving(
        &mut self,
        node: NodeId,
        pages: PageMask,
        new_owner: Option<NodeId>,
        backing: Backing,
    ) {
        match new_owner {
            Some(new_owner) => self.of_mut(new_owner).copies |= pages,
            None if backing.is_mapped => self.record_write_back(pages, backing),
            None => self.of_mut(node).swapped |= pages,
        }
    }

    pub fn record_write_back(&mut self, pages: PageMask, backing: Backing) {
        self.unsaved -= pages;
        if backing.is_new {
            self.written_back |= pages;
        }
    }

    /// `node` no longer has these pages. Those that it owned pass to another holder, if any.
    pub fn record_leaving(&mut self, node: NodeId, pages: PageMask) {
        let leaver = self.of_mut(node);
        let mut orphans = leaver.owned & pages;
        leaver.copies -= pages;
        leaver.owned -= pages;
        for (_, has) in &mut self.holders {
            has.owned |= orphans & has.copies;
            orphans -= has.copies;
        }
        debug_assert!(
            !orphans.intersects(self.dirty()),
            "the last copy of a dirty page was dropped"
        );
        self.prune();
    }
}
