//! The requester's role: this node's requests from their start until their pages are mapped.
//!
//! The requests for other nodes' pages of mapped files that one event gives rise to are a *batch*,
//! whose disks the [collision rule](collision) chooses. A copy on this node's own disk always wins.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::{Area, NodeId, PageMask, Pages, collision};

use super::context::Context;
use crate::message::{PageReply, PageRequest, Transfer};
use crate::outbox::Outbox;
use crate::paging::ResidentPages;
use crate::prediction::Purpose;
use crate::{Access, Action, CoherenceMessage, Failure, Metric, Rank};

/// These bound what other nodes queue for this one when they reach a barrier. The first counts the pages
/// that are absent; a request to write a page that is here seldom brings bytes.
const MAX_POSTPONED_PAGES: usize = 4096;
const MAX_POSTPONED_FETCHES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Fetch {
    /// Its rank gets the pages mapped without faulting on each. A relay's fetch has none.
    purpose: Option<Purpose>,
    sent_to: NodeId,
    /// The node whose disk is to give the pages, if the request was in a batch.
    disk: Option<NodeId>,
    /// How many final replies have come.
    replies: usize,
    /// For a request that had a `not_before`: the pages that were not here, even to read.
    postponed: Option<PageMask>,
    /// The request's `not_before`, until it is expedited.
    not_before: Option<u64>,
    /// The driver has found memory for the pages already.
    is_allocated: bool,
}

impl Fetch {
    fn expedite(&mut self, asked: Pages, barrier: Option<u64>, out: &mut Outbox) {
        if self.not_before.take_if(|due| Some(*due) > barrier).is_some() {
            let requester = out.config.id;
            out.send(self.sent_to, CoherenceMessage::ExpediteRequest { requester, asked });
        }
    }
}

/// Who has answered a request.
#[derive(Clone, Copy, PartialEq, Eq)]
enum AnsweredBy {
    /// The manager has yet to hear that the transfer is over.
    Holders,
    Manager,
    Relay,
}

/// A fetch or an eviction that has ended.
#[derive(Clone, Copy)]
pub(super) struct Ended {
    pub pages: Pages,
    /// The pages that a fetch has mapped, and for which rank.
    pub mapped: Option<(Rank, PageMask)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Fetches {
    /// By the pages that they asked for.
    under_way: BTreeMap<Pages, Fetch>,
    /// The requests of the batch, each with its first stop.
    batch: Vec<(NodeId, PageRequest)>,
    /// The fetch of a single absent page that the current event started, if any.
    single_page: Option<Pages>,
    /// The number of pages in the `postponed` masks of the fetches under way.
    absent_postponed_pages: usize,
    /// Memory has been found for what comes with the barriers before this one.
    allocated_until: u64,
}

impl Fetches {
    /// Starts a fetch for a rank, or else for another node. An empty request is ignored. A write
    /// must come through `Tables::fetch`, which tells the manager of relayed copies.
    pub fn start(&mut self, purpose: Option<Purpose>, request: PageRequest, cx: &mut Context) {
        let asked = request.asked;
        if asked.mask.is_empty() {
            return;
        }
        if request.access == Access::Write {
            // The manager does not know of a relay's copies, and so will have the pages sent again.
            cx.cache.drop_untracked(asked, cx.out);
        }
        if asked.mask == request.needed && !cx.cache.allows(asked, Access::Read) {
            self.single_page = Some(asked);
        }
        let postponed = request.not_before.map(|_| cx.cache.lacking(asked, Access::Read));
        self.absent_postponed_pages += postponed.map_or(0, PageMask::len);
        cx.cache.begin_fetch(asked, postponed.is_some());
        let fetch = Fetch {
            purpose,
            sent_to: self.send(request, cx),
            disk: None,
            replies: 0,
            postponed,
            not_before: request.not_before,
            is_allocated: false,
        };
        self.under_way.insert(asked, fetch);
    }

    /// Whether more may be asked for to come with a barrier.
    pub fn may_postpone(&self) -> bool {
        self.absent_postponed_pages < MAX_POSTPONED_PAGES
            && self.under_way.len() < MAX_POSTPONED_FETCHES
    }

    /// Sends a request or adds it to the batch. Returns its first stop: this node's parent in the
    /// access tree, or the manager.
    fn send(&mut self, request: PageRequest, cx: &mut Context) -> NodeId {
        let (config, stripe) = (cx.config, request.asked.stripe);
        let backing = cx.backing(request.asked);
        let is_local =
            backing.is_mapped && backing.copies(stripe, config).any(|node| node == config.id);
        // A relay might be waiting for the very pages that a waiting thread holds here.
        let may_relay =
            request.access == Access::Read && !is_local && !cx.holds.is_any_held_while_waiting();
        let to = if may_relay { config.parent(stripe) } else { config.manager(stripe) };
        // Send a request with a `not_before` now: if it sat in the batch, the message that
        // expedites it could arrive first.
        if backing.is_mapped && !is_local && request.not_before.is_none() {
            self.batch.push((to, request));
        } else {
            cx.out.send(to, CoherenceMessage::Request(request));
        }
        to
    }

    /// Chooses a disk for each request of the batch, and sends it. Returns false if the batch was
    /// empty.
    pub fn send_batch(&mut self, cx: &mut Context) -> bool {
        if self.batch.is_empty() {
            return false;
        }
        let mut loads = vec![0; cx.config.layout.nodes];
        self.under_way.values().filter_map(|fetch| fetch.disk).for_each(|disk| loads[disk.0] += 1);
        let batch = std::mem::take(&mut self.batch);
        let disks_of = |(_, request): &(NodeId, PageRequest)| {
            let copies = cx.backing(request.asked).copies(request.asked.stripe, cx.config);
            Vec::from_iter(copies.map(|node| node.0))
        };
        let disks = Vec::from_iter(batch.iter().map(disks_of));
        let chosen = collision::schedule(&disks, 1, &mut loads).chosen;
        for (((to, request), disks), chosen) in batch.into_iter().zip(disks).zip(chosen) {
            let copy = chosen.first().unwrap_or(0);
            let disk = Some(NodeId(disks[copy]));
            self.under_way.entry(request.asked).and_modify(|fetch| fetch.disk = disk);
            if copy > 0 {
                cx.out.count(Metric::AskedOfMirror, request.asked.mask);
            }
            cx.out.send(
                to,
                CoherenceMessage::Request(PageRequest { prefers_mirror: copy > 0, ..request }),
            );
        }
        true
    }

    /// Finds memory for a single page while its request is on the way.
    pub fn allocate_single_page(&mut self, out: &mut Outbox) {
        let Some(asked) = self.single_page.take() else { return };
        if let Some(fetch) = self.under_way.get_mut(&asked) {
            fetch.is_allocated = true;
            out.act(Action::Allocate(asked));
        }
    }

    /// Finds memory for the pages that will come with a barrier before `barriers_reached`, once.
    pub fn allocate_due(&mut self, barriers_reached: u64, out: &mut Outbox) {
        if std::mem::replace(&mut self.allocated_until, barriers_reached) == barriers_reached {
            return;
        }
        for (&asked, fetch) in &mut self.under_way {
            let is_due = fetch.not_before.is_some_and(|barrier| barrier < barriers_reached);
            if let Some(absent) = fetch.postponed.filter(|absent| is_due && !absent.is_empty())
                && !std::mem::replace(&mut fetch.is_allocated, true)
            {
                out.act(Action::Allocate(asked.with(absent)));
            }
        }
    }

    /// Expedites the fetches of `pages` that would not be served by `barrier`, or at once without
    /// one.
    pub fn expedite(&mut self, pages: Pages, barrier: Option<u64>, out: &mut Outbox) {
        for (&asked, fetch) in self.fetching(pages) {
            fetch.expedite(asked, barrier, out);
        }
    }

    /// A thread waits for `page`. If that was asked for on behalf of a later phase, the request is
    /// expedited, and counts as the thread's `demand`.
    pub fn on_awaited(&mut self, page: Pages, demand: Purpose, out: &mut Outbox) {
        for (&asked, fetch) in self.fetching(page) {
            fetch.expedite(asked, None, out);
            if fetch.purpose.is_some_and(|purpose| purpose.phase > demand.phase) {
                fetch.purpose = Some(demand);
            }
        }
    }

    pub fn expedite_all(&mut self, out: &mut Outbox) {
        self.under_way.iter_mut().for_each(|(&asked, fetch)| fetch.expedite(asked, None, out));
    }

    /// The fetches that have asked for some of `pages`.
    fn fetching(&mut self, pages: Pages) -> impl Iterator<Item = (&Pages, &mut Fetch)> {
        let from_stripe = self.under_way.range_mut(pages.with(PageMask::EMPTY)..);
        from_stripe
            .take_while(move |(asked, _)| asked.stripe == pages.stripe)
            .filter(move |(asked, _)| asked.intersects(pages))
    }

    /// The pages of a stripe that are being fetched for a later barrier than `barrier`.
    pub fn due_after(&self, stripe: usize, barrier: Option<u64>) -> PageMask {
        let from_stripe = self.under_way.range(Pages { stripe, mask: PageMask::EMPTY }..);
        from_stripe
            .take_while(|(asked, _)| asked.stripe == stripe)
            .filter(|(_, fetch)| fetch.not_before > barrier)
            .map(|(asked, _)| asked.mask)
            .collect()
    }

    pub fn has_any_within(&self, stripes: &Range<usize>) -> bool {
        let mut from_start =
            self.under_way.range(Pages { stripe: stripes.start, mask: PageMask::EMPTY }..);
        from_start.next().is_some_and(|(asked, _)| asked.stripe < stripes.end)
    }

    /// Stores a reply's pages, and ends the fetch if no other reply is due.
    pub fn on_reply(
        &mut self,
        from: NodeId,
        reply: PageReply,
        cx: &mut Context,
    ) -> Result<Option<Ended>, Failure> {
        let PageReply { transfer, carried, area, is_final } = reply;
        let asked = transfer.asked;
        if let Some(area) = area {
            cx.out.count(disk_read_metric(from, area, asked, cx), carried);
        }
        let absent = asked.mask - cx.cache.get(asked.stripe).readable;
        let is_expected = absent.includes(carried | transfer.untouched);
        let Some(fetch) = self.under_way.get_mut(&asked).filter(|_| is_expected) else {
            return Err(Failure::Violation { from, what: "pages that nobody asked for" });
        };
        // What this node's own disk gives is in memory already.
        if !carried.is_empty() && from != cx.config.id {
            cx.out.act(Action::Store(asked.with(carried)));
        }
        fetch.replies += usize::from(is_final);
        if fetch.replies < transfer.replies {
            return Ok(None);
        }
        let is_closed = transfer.replies == 1 && from == cx.config.manager(asked.stripe);
        let by = if is_closed { AnsweredBy::Manager } else { AnsweredBy::Holders };
        Ok(self.end(&transfer, by, cx))
    }

    pub fn on_relay_reply(
        &mut self,
        from: NodeId,
        asked: Pages,
        carried: PageMask,
        cx: &mut Context,
    ) -> Result<Option<Ended>, Failure> {
        if !self.under_way.contains_key(&asked) || !asked.mask.includes(carried) {
            return Err(Failure::Violation { from, what: "pages that nobody asked for" });
        }
        // Some of the pages may have been injected meanwhile. Whoever waits for the others asks
        // again.
        let is_overtaken = cx.cache.get(asked.stripe).readable.intersects(carried);
        let shared = if is_overtaken { PageMask::EMPTY } else { carried };
        if !shared.is_empty() {
            cx.out.act(Action::Store(asked.with(shared)));
        }
        Ok(self.end(&Transfer::from_relay(cx.config.id, asked, shared), AnsweredBy::Relay, cx))
    }

    fn end(&mut self, transfer: &Transfer, by: AnsweredBy, cx: &mut Context) -> Option<Ended> {
        let (asked, granted) = (transfer.asked, transfer.granted());
        let fetch = self.under_way.remove(&asked)?;
        self.absent_postponed_pages -= fetch.postponed.map_or(0, PageMask::len);
        let before = cx.cache.get(asked.stripe);
        let refused = asked.mask - before.readable - granted.mask;
        if fetch.is_allocated && !refused.is_empty() {
            cx.out.act(Action::Discard(asked.with(refused)));
        }
        cx.checkpoint.set_aside(asked.with(transfer.exclusive), cx.cache, cx.out);
        let only_if = |condition, mask| if condition { mask } else { PageMask::EMPTY };
        let is_withheld = fetch
            .purpose
            .is_none_or(|purpose| cx.predictor.on_fetched(purpose, transfer, cx.config));
        cx.out
            .count(Metric::Withheld, only_if(is_withheld && fetch.purpose.is_some(), granted.mask));
        let fetched = ResidentPages {
            readable: granted.mask,
            writable: transfer.exclusive,
            // In the background, the manager counts changes from a checkpoint that may yet fail.
            clean: only_if(!cx.checkpoint.is_in_background(), transfer.unchanged),
            untracked: only_if(by == AnsweredBy::Relay, granted.mask),
            withheld: only_if(is_withheld, granted.mask - (before.readable - before.withheld)),
            write_withheld: only_if(is_withheld, transfer.exclusive),
            ..ResidentPages::default()
        };
        cx.cache.end_fetch(asked, fetch.postponed.is_some(), fetched);
        if !transfer.untouched.is_empty() {
            cx.out.act(Action::Zero(asked.with(transfer.untouched)));
        }
        let mapped = fetch.purpose.filter(|_| !is_withheld).map(|Purpose { rank, .. }| {
            let triggers = cx.predictor.read_ahead.triggers(rank, asked.stripe, cx.config.striping);
            let mapped = granted.mask - triggers;
            cx.cache.map(rank, asked.with(mapped), cx.out);
            (rank, mapped)
        });
        if by == AnsweredBy::Holders {
            cx.out.send(cx.config.manager(asked.stripe), CoherenceMessage::Done(asked));
        }
        Some(Ended { pages: asked, mapped })
    }
}

/// How to count pages that came from the disk of `node`.
fn disk_read_metric(node: NodeId, area: Area, pages: Pages, cx: &Context) -> Metric {
    let primary = || cx.backing(pages).copies(pages.stripe, cx.config).next();
    match area {
        Area::Swap | Area::Recovery => Metric::SwappedIn,
        _ if node != cx.config.id => Metric::ReadRemoteFile,
        _ if primary() == Some(node) => Metric::ReadLocalPrimary,
        _ => Metric::ReadLocalMirror,
    }
}
