//! The manager's role: knows each page's owner and copy set, and puts requests in order.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use pagemesh_pfs::{NodeId, PageMask, Pages};

use crate::message::{Lenders, Order, Request, Transfer};
use crate::outbox::Outbox;
use crate::{Access, Message};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Holding {
    copies: PageMask,
    /// A subset of `copies`. A page's owner is its last writer, or the first to touch it.
    owned: PageMask,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Entry {
    /// As they stood before the open transfers.
    holders: Vec<(NodeId, Holding)>,
    /// Transfers of read copies may overlap each other; no others do.
    open: Vec<Transfer>,
    /// A node asks for a page once at a time, which bounds this.
    queue: VecDeque<(NodeId, Request)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Directory {
    stripes: BTreeMap<usize, Entry>,
}

impl Directory {
    pub fn on_request(&mut self, from: NodeId, request: Request, out: &mut Outbox) {
        let entry = self.stripes.entry(request.asked.stripe).or_default();
        entry.queue.push_back((from, request));
        entry.serve_queue(out);
    }

    /// Ends a transfer. The news may come after its array has been freed, and is then ignored.
    pub fn close(&mut self, requester: NodeId, asked: Pages, out: &mut Outbox) {
        let Some(entry) = self.stripes.get_mut(&asked.stripe) else { return };
        let is_meant =
            |transfer: &Transfer| transfer.requester == requester && transfer.asked == asked;
        if let Some(index) = entry.open.iter().position(is_meant) {
            let transfer = entry.open.remove(index);
            entry.record(&transfer);
            entry.serve_queue(out);
        }
    }

    pub fn forget(&mut self, stripes: Range<usize>) {
        super::remove_stripes(&mut self.stripes, stripes).for_each(drop);
    }
}

impl Entry {
    /// Starts every request that conflicts with no open transfer and with no earlier request.
    fn serve_queue(&mut self, out: &mut Outbox) {
        let mut reserved = PageMask::EMPTY;
        let mut index = 0;
        while let Some(&(from, request)) = self.queue.get(index) {
            let busy = self.busy(request.access) | reserved;
            if request.needed.intersects(busy) {
                reserved |= request.needed;
                index += 1;
            } else {
                self.queue.remove(index);
                let granted = request.needed | (self.harmless(&request) - busy);
                self.start(from, &request, granted, out);
            }
        }
    }

    fn busy(&self, access: Access) -> PageMask {
        let conflicting = |transfer: &Transfer| match access {
            Access::Read => transfer.exclusive,
            Access::Write => transfer.exclusive | transfer.shared,
        };
        self.open.iter().map(conflicting).collect()
    }

    /// The asked pages, up to the first that would be taken from a node the request may not
    /// borrow from. A change of owner is the sign that a neighbour's share begins.
    fn harmless(&self, request: &Request) -> PageMask {
        let lender = match request.lenders {
            Lenders::Anyone => return request.asked.mask,
            Lenders::Only(lender) => lender,
            Lenders::OwnerOfNeededPage => self.owner(request.needed),
        };
        let others = self.holders.iter().filter(|(node, _)| Some(*node) != lender);
        let mut obstacles: PageMask = others.map(|(_, holding)| holding.owned).collect();
        if request.access == Access::Read {
            // One more copy of a page that is already read-only costs its owner nothing.
            obstacles -=
                self.holders.iter().map(|(_, holding)| holding.copies - holding.owned).collect();
        }
        request.asked.mask.before(obstacles & request.asked.mask)
    }

    fn owner(&self, page: PageMask) -> Option<NodeId> {
        self.holders
            .iter()
            .find(|(_, holding)| holding.owned.intersects(page))
            .map(|&(node, _)| node)
    }

    fn copies(&self, node: NodeId) -> PageMask {
        let holding = self.holders.iter().find(|&&(holder, _)| holder == node);
        holding.map_or(PageMask::EMPTY, |(_, holding)| holding.copies)
    }

    fn start(&mut self, requester: NodeId, request: &Request, granted: PageMask, out: &mut Outbox) {
        let manager = out.config.id;
        let untouched = granted - self.holders.iter().map(|(_, holding)| holding.owned).collect();
        // Whoever touches a page first owns it, which spares a reader's later upgrade.
        let exclusive = if request.access == Access::Write { granted } else { untouched };
        let missing = granted - untouched - self.copies(requester);
        // The manager's own copy is one crossing nearer than the owner's.
        let from_manager = missing & self.copies(manager);

        let mut orders = Vec::new();
        for &(node, holding) in self.holders.iter().filter(|&&(node, _)| node != requester) {
            let send = if node == manager {
                from_manager
            } else {
                (missing - from_manager) & holding.owned
            };
            let invalidate = exclusive & holding.copies;
            if !(send | invalidate).is_empty() {
                orders.push((node, send, invalidate));
            }
        }
        if orders.is_empty() {
            orders.push((manager, PageMask::EMPTY, PageMask::EMPTY));
        }

        let transfer = Transfer {
            requester,
            asked: request.asked,
            shared: granted - exclusive,
            exclusive,
            untouched,
            lender: self.owner(request.needed),
            replies: orders.len(),
        };
        self.open.push(transfer);
        for (node, send, invalidate) in orders {
            out.send(node, Message::Order(Order { transfer, send, invalidate }));
        }
    }

    fn record(&mut self, transfer: &Transfer) {
        if let Err(index) =
            self.holders.binary_search_by_key(&transfer.requester, |&(node, _)| node)
        {
            self.holders.insert(index, (transfer.requester, Holding::default()));
        }
        self.holders.retain_mut(|(node, holding)| {
            if *node == transfer.requester {
                holding.copies |= transfer.granted().mask;
                holding.owned |= transfer.exclusive;
            } else {
                holding.copies -= transfer.exclusive;
                holding.owned -= transfer.exclusive;
            }
            !holding.copies.is_empty()
        });
    }
}
