//! The manager's decisions: which pages a request gets and from where, and what an eviction must
//! save.

use pagemesh_pfs::{NodeId, PageMask, placement};

use super::whereabouts::Whereabouts;
use crate::arrays::Backing;
use crate::message::{Lenders, Order, Request, Transfer};
use crate::outbox::Outbox;
use crate::{Access, Message};

const NONE: PageMask = PageMask::EMPTY;

/// The pages that `node` may simply drop, and those that it must save first.
pub(super) fn verdict(
    whereabouts: &Whereabouts,
    node: NodeId,
    asked: PageMask,
    keeps: bool,
) -> (PageMask, PageMask) {
    let holding = whereabouts.of(node);
    if keeps {
        return (NONE, asked & holding.owned & whereabouts.dirty);
    }
    let elsewhere =
        whereabouts.union(|holder, holding| if holder == node { NONE } else { holding.copies });
    let save = (asked & holding.copies & whereabouts.dirty) - elsewhere;
    ((asked & holding.copies) - save, save)
}

/// The asked pages, up to the first that would be taken from a node the request may not borrow
/// from. A change of owner is the sign that a neighbour's share begins.
fn harmless(whereabouts: &Whereabouts, request: &Request) -> PageMask {
    let lender = match request.lenders {
        Lenders::Anyone => return request.asked.mask,
        Lenders::Only(lender) => lender,
        Lenders::OwnerOfNeededPage => whereabouts.owner(request.needed),
    };
    let mut obstacles =
        whereabouts.union(|node, holding| if Some(node) == lender { NONE } else { holding.owned });
    if request.access == Access::Read {
        // One more copy of a page that is already read-only costs its owner nothing.
        obstacles = (obstacles & whereabouts.dirty)
            - whereabouts.union(|_, holding| holding.copies - holding.owned);
    }
    request.asked.mask.before(obstacles & request.asked.mask)
}

/// Which nodes' disks are to give which of the `missing` pages. Memory comes before any disk, except
/// that the requester reads its own copy of a file and leaves the network alone.
fn loads(
    whereabouts: &Whereabouts,
    requester: NodeId,
    stripe: usize,
    missing: PageMask,
    backing: Backing,
    nodes: usize,
) -> Vec<(NodeId, PageMask)> {
    let only_on_disk = missing - whereabouts.in_memory();
    let mut loads = match backing {
        Backing::Swap => whereabouts
            .holders
            .iter()
            .map(|(node, holding)| (*node, only_on_disk & holding.swapped))
            .collect(),
        Backing::File { first_stripe, .. }
            if placement::copies(stripe - first_stripe, nodes).any(|node| node == requester) =>
        {
            vec![(requester, missing & whereabouts.on_disk(backing))]
        }
        Backing::File { first_stripe, .. } => {
            vec![(placement::primary(stripe - first_stripe, nodes), only_on_disk)]
        }
    };
    loads.retain(|(_, pages)| !pages.is_empty());
    loads
}

/// Grants what the request needs and what it can have of the rest, and sends the orders.
pub(super) fn start_transfer(
    whereabouts: &Whereabouts,
    requester: NodeId,
    request: &Request,
    busy: PageMask,
    backing: Backing,
    out: &mut Outbox,
) -> Transfer {
    let manager = out.config.id;
    let granted = request.needed | (harmless(whereabouts, request) - busy);
    let untouched = granted - whereabouts.in_memory() - whereabouts.on_disk(backing);
    // Whoever touches a page first owns it, which spares a reader's later upgrade.
    let exclusive = if request.access == Access::Write { granted } else { untouched };
    let missing = granted - untouched - whereabouts.of(requester).copies;

    let loads =
        loads(whereabouts, requester, request.asked.stripe, missing, backing, out.config.nodes);
    let from_memory = missing - loads.iter().map(|&(_, pages)| pages).collect();
    // The manager's own copy is one crossing nearer than the owner's.
    let from_manager = from_memory & whereabouts.of(manager).copies;

    let mut orders: Vec<_> =
        loads.into_iter().map(|(node, load)| (node, NONE, NONE, load)).collect();
    for &(node, holding) in whereabouts.holders.iter().filter(|&&(node, _)| node != requester) {
        let send = if node == manager {
            from_manager
        } else {
            (from_memory - from_manager) & holding.owned
        };
        let invalidate = exclusive & holding.copies;
        if !(send | invalidate).is_empty() {
            orders.push((node, send, invalidate, NONE));
        }
    }
    if orders.is_empty() {
        orders.push((manager, NONE, NONE, NONE));
    }

    let transfer = Transfer {
        requester,
        asked: request.asked,
        shared: granted - exclusive,
        exclusive,
        untouched,
        lender: whereabouts.owner(request.needed),
        replies: orders.len(),
    };
    for (node, send, invalidate, load) in orders {
        out.send(node, Message::Order(Order { transfer, send, invalidate, load }));
    }
    transfer
}
