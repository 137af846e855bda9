//! The manager's plan for a transfer: which pages a request gets, and from where.

use pagemesh_pfs::{Area, NodeId, PageMask};

use super::entry::DirectoryEntry;
use crate::arrays::Backing;
use crate::message::{GuessScope, PageRequest, Transfer, TransferOrder};
use crate::outbox::Outbox;
use crate::{Access, CoherenceMessage, EpochConfig};

const NONE: PageMask = PageMask::EMPTY;

/// The asked pages, up to the first that would be taken from a node outside the request's
/// scope. A change of owner is the sign that a neighbour's share begins.
fn in_scope(entry: &DirectoryEntry, request: &PageRequest) -> PageMask {
    let owner = match request.scope {
        GuessScope::AnyOwner => return request.asked.mask,
        GuessScope::Owner(owner) => owner,
        GuessScope::OwnerOfNeededPage => entry.owner(request.needed),
    };
    let mut obstacles = entry.union(|node, has| if Some(node) == owner { NONE } else { has.owned });
    if request.access == Access::Read {
        // One more copy of a page that is already read-only costs its owner nothing.
        obstacles = (obstacles & entry.dirty()) - entry.union(|_, has| has.copies - has.owned);
    }
    request.asked.mask.before(obstacles & request.asked.mask)
}

/// Which nodes' disks are to give which of the `missing` pages. Memory comes before any disk,
/// except that the requester reads its own copy of a file and leaves the network alone.
fn loads(
    entry: &DirectoryEntry,
    request: &PageRequest,
    missing: PageMask,
    backing: Backing,
    config: &EpochConfig,
) -> Vec<(NodeId, Area, PageMask)> {
    let (requester, stripe) = (request.requester, request.asked.stripe);
    let (only_on_disk, in_file) = (missing - entry.in_memory(), missing & entry.in_file(backing));
    let mut loads = entry.on_own_disks(only_on_disk - in_file);
    if !in_file.is_empty() {
        let mut copies = backing.copies(stripe, config);
        let is_local = copies.clone().any(|node| node == requester);
        let remote = if request.prefers_mirror { copies.last() } else { copies.next() };
        let node = if is_local { requester } else { remote.expect("a stripe has a primary") };
        let pages = if is_local && backing.is_mapped { in_file } else { in_file & only_on_disk };
        loads.extend((!pages.is_empty()).then_some((node, Area::File(backing.id), pages)));
    }
    loads
}

/// Grants what the request needs and what it can have of the rest, and sends the orders.
pub(super) fn start(
    entry: &DirectoryEntry,
    request: &PageRequest,
    busy: PageMask,
    backing: Backing,
    out: &mut Outbox,
) -> Transfer {
    let (manager, requester) = (out.config.id, request.requester);
    let granted = request.needed | (in_scope(entry, request) - busy);
    let untouched = granted - entry.in_memory() - entry.unsaved - entry.in_file(backing);
    // Whoever touches a page first owns it, which spares a reader's later upgrade.
    let exclusive = if request.access == Access::Write { granted } else { untouched };
    let missing = granted - untouched - entry.of(requester).copies;

    let loads = loads(entry, request, missing, backing, out.config);
    let from_memory = missing - loads.iter().map(|&(_, _, pages)| pages).collect();
    // The manager's own copy is one crossing nearer than the owner's.
    let from_manager = from_memory & entry.of(manager).copies;

    let mut orders: Vec<_> =
        loads.into_iter().map(|(node, area, pages)| (node, pages, NONE, Some(area))).collect();
    for &(node, has) in entry.holders.iter().filter(|&&(node, _)| node != requester) {
        let send =
            if node == manager { from_manager } else { (from_memory - from_manager) & has.owned };
        let invalidate = exclusive & has.copies;
        if !(send | invalidate).is_empty() || has.relayed.intersects(exclusive) {
            orders.push((node, send, invalidate, None));
        }
    }
    if request.has_relayed {
        orders.push((requester, NONE, NONE, None));
    }
    if orders.is_empty() {
        orders.push((manager, NONE, NONE, None));
    }

    let transfer = Transfer {
        requester,
        asked: request.asked,
        needed: request.needed,
        shared: granted - exclusive,
        exclusive,
        untouched,
        unchanged: granted - exclusive - entry.changed,
        owner: entry.owner(request.needed),
        replies: orders.len(),
        // A refusal has nothing to wait for.
        not_before: request.not_before.filter(|_| !granted.is_empty()),
        is_turn: request.is_turn,
    };
    for (node, send, invalidate, area) in orders {
        out.send(node, CoherenceMessage::Order(TransferOrder { transfer, send, invalidate, area }));
    }
    transfer
}
