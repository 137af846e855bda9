//! The manager's role: knows where each page is, and puts transfers and evictions in order.

mod duties;
mod plan;
mod whereabouts;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use pagemesh_pfs::{NodeId, PageMask, Pages};

use self::whereabouts::Whereabouts;
use crate::arrays::Backing;
use crate::message::{Request, Transfer};
use crate::outbox::Outbox;
use crate::{Access, Message};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Petition {
    Fetch(Request),
    Evict(Pages),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Open {
    Transfer(Transfer),
    Eviction { node: NodeId, asked: Pages, drop: PageMask, save: PageMask },
}

/// What an eviction leaves behind.
#[derive(Clone, Copy)]
pub(super) struct Legacy {
    pub heir: Option<NodeId>,
    pub lent: PageMask,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Entry {
    /// As they stood before what is open.
    whereabouts: Whereabouts,
    /// Transfers of read copies may overlap each other; nothing else does.
    open: Vec<Open>,
    /// A node asks about a page once at a time, which bounds this.
    queue: VecDeque<(NodeId, Petition)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Directory {
    stripes: BTreeMap<usize, Entry>,
    /// Takes in every stripe that the next memory checkpoint has work for, so that its cost depends
    /// on what has changed and not on what there is.
    due: BTreeSet<usize>,
}

impl Directory {
    pub fn petition(
        &mut self,
        from: NodeId,
        petition: Petition,
        backing: Backing,
        out: &mut Outbox,
    ) {
        let (Petition::Fetch(Request { asked, .. }) | Petition::Evict(asked)) = petition;
        let entry = self.stripes.entry(asked.stripe).or_default();
        // Even a read makes an untouched page its reader's own.
        if matches!(petition, Petition::Fetch(request) if request.access == Access::Write || backing.is_new)
        {
            self.due.insert(asked.stripe);
        }
        entry.queue.push_back((from, petition));
        entry.serve_queue(backing, out);
    }

    /// Ends an eviction, which has a `legacy`, or else a transfer. Both may be open for the same
    /// pages, since a request through a relay can overtake the news. That may also come after its
    /// array has been freed, and is then ignored.
    pub fn close(
        &mut self,
        from: NodeId,
        pages: Pages,
        legacy: Option<Legacy>,
        backing: Backing,
        out: &mut Outbox,
    ) {
        let Some(entry) = self.stripes.get_mut(&pages.stripe) else { return };
        let is_meant = |open: &Open| match *open {
            Open::Transfer(Transfer { requester, asked, .. }) => {
                legacy.is_none() && (requester, asked) == (from, pages)
            }
            Open::Eviction { node, asked, .. } => {
                legacy.is_some() && (node, asked) == (from, pages)
            }
        };
        let Some(index) = entry.open.iter().position(is_meant) else { return };
        match (entry.open.remove(index), legacy) {
            (Open::Transfer(transfer), _) => entry.whereabouts.record_transfer(&transfer),
            (Open::Eviction { node, drop, save, .. }, Some(Legacy { heir, lent })) => {
                entry.whereabouts.record_saving(node, save, heir, backing);
                entry.whereabouts.entry(node).lent |= lent & (drop | save);
                entry.whereabouts.record_leaving(node, drop | save);
            }
            (Open::Eviction { .. }, None) => unreachable!("it was not meant"),
        }
        entry.serve_queue(backing, out);
        if entry.open.is_empty() {
            // Most stripes of a large job are idle, and should cost little.
            (entry.open, entry.queue) = Default::default();
            if entry.whereabouts == Whereabouts::default() {
                self.stripes.remove(&pages.stripe);
            }
        }
    }

    pub fn hasten(&mut self, pages: Pages, out: &mut Outbox) {
        if let Some(entry) = self.stripes.get_mut(&pages.stripe) {
            entry.hasten(pages.mask, out);
        }
    }

    pub fn forget(&mut self, stripes: Range<usize>) {
        self.due.extract_if(stripes.clone(), |_| true).for_each(drop);
        super::remove_stripes(&mut self.stripes, stripes).for_each(drop);
    }
}

impl Entry {
    /// Starts every petition that conflicts with nothing open and with no earlier petition.
    fn serve_queue(&mut self, backing: Backing, out: &mut Outbox) {
        let mut reserved = PageMask::EMPTY;
        let mut index = 0;
        while let Some(&(from, petition)) = self.queue.get(index) {
            let (needed, access) = match petition {
                Petition::Fetch(request) => (request.needed, request.access),
                Petition::Evict(asked) => (asked.mask, Access::Write),
            };
            let busy = self.busy(access) | reserved;
            if needed.intersects(busy) {
                self.hasten(needed, out);
                reserved |= needed;
                index += 1;
                continue;
            }
            self.queue.remove(index);
            self.open.push(match petition {
                Petition::Fetch(request) => Open::Transfer(plan::start_transfer(
                    &self.whereabouts,
                    &request,
                    busy,
                    backing,
                    out,
                )),
                Petition::Evict(asked) => {
                    let (drop, save) = plan::verdict(&self.whereabouts, from, asked.mask);
                    out.send(from, Message::Verdict { asked, drop, save });
                    Open::Eviction { node: from, asked, drop, save }
                }
            });
        }
    }

    fn hasten(&mut self, pages: PageMask, out: &mut Outbox) {
        for open in &mut self.open {
            if let Open::Transfer(Transfer { requester, asked, not_before, .. }) = open
                && asked.mask.intersects(pages)
                && not_before.take().is_some()
            {
                let holders = self
                    .whereabouts
                    .holders
                    .iter()
                    .filter(|(_, holding)| holding.owned.intersects(asked.mask));
                // A read is ordered from the owners, or from the manager itself.
                for node in
                    BTreeSet::from_iter(holders.map(|&(node, _)| node).chain([out.config.id]))
                {
                    out.send(node, Message::Hurry { requester: *requester, asked: *asked });
                }
            }
        }
    }

    fn busy(&self, access: Access) -> PageMask {
        let conflicting = |open: &Open| match (open, access) {
            (Open::Transfer(transfer), Access::Read) => transfer.exclusive,
            (Open::Transfer(transfer), Access::Write) => transfer.exclusive | transfer.shared,
            (Open::Eviction { drop, save, .. }, _) => *drop | *save,
        };
        self.open.iter().map(conflicting).collect()
    }
}
