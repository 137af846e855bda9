//! The relay's role: a read request climbs the stripe's access tree until a node serves it from its
//! own copy, or it reaches the manager.
//!
//! A relay serves what it has or is about to get. It forwards the first request for anything else,
//! so that a page with one reader goes straight to it. At a second node's request it fetches the
//! pages itself, and all later ones wait for that. So each subtree asks about twice, however large.
//!
//! The manager does not know of [relayed copies](super::relayed): the relay invalidates them. A
//! page that is being written is never relayed, and any request can be forwarded instead.

use std::collections::BTreeMap;

use pagemesh_pfs::{NodeId, PageMask, Pages};

use super::context::Context;
use super::fetches::Fetches;
use super::tables::Tables;
use crate::message::PageRequest;
use crate::outbox::Outbox;
use crate::{CoherenceMessage, Metric, PayloadSource};

/// A relay fetches nothing for others while it has asked for this many pages.
const MAX_RELAYED_PAGES: usize = 8192;
/// Bounds the forwarded requests that are remembered of one phase.
const MAX_REMEMBERED_STRIPES: usize = 2048;

/// Another node's request that waits for this node's own fetches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct WaitingRequest {
    request: PageRequest,
    awaited: PageMask,
    /// This node has asked for the request's needed page as needed, not just as a guess.
    has_insisted: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Relay {
    /// By stripe. At most one for each fetch of another node.
    waiting: BTreeMap<usize, Vec<WaitingRequest>>,
    /// Who asked for what was forwarded, by stripe, in this phase and in the one before.
    forwarded: [BTreeMap<usize, Vec<(NodeId, PageMask)>>; 2],
    /// The forwarded requests that have a `not_before`, until that barrier is over.
    forwarded_early: Vec<PageRequest>,
}

impl Relay {
    pub fn on_new_phase(&mut self) {
        self.forwarded = [BTreeMap::new(), std::mem::take(&mut self.forwarded[0])];
    }

    pub fn on_ranks_arrived(&mut self, barrier: u64) {
        self.forwarded_early.retain(|request| request.not_before >= Some(barrier));
    }

    pub fn on_request(&mut self, request: PageRequest, tables: &mut Tables, cx: &mut Context) {
        let PageRequest { requester, asked, .. } = request;
        let (first, held) = (request.first_page(), cx.cache.get(asked.stripe));
        let is_shared = (held.readable | held.pending).intersects(first)
            || self.has_forwarded_for_another(requester, asked.with(first));
        if is_shared && !held.writable.intersects(asked.mask) {
            self.fetch_for(request, false, tables, cx);
        } else {
            self.forward(request, cx.out);
        }
    }

    fn has_forwarded_for_another(&self, requester: NodeId, pages: Pages) -> bool {
        let mut all = self.forwarded.iter().filter_map(|phase| phase.get(&pages.stripe)).flatten();
        all.any(|&(node, theirs)| node != requester && theirs.intersects(pages.mask))
    }

    fn forward(&mut self, request: PageRequest, out: &mut Outbox) {
        if self.forwarded[0].len() >= MAX_REMEMBERED_STRIPES {
            self.on_new_phase();
        }
        let forwarded = self.forwarded[0].entry(request.asked.stripe).or_default();
        match forwarded.iter_mut().find(|(node, _)| *node == request.requester) {
            Some((_, pages)) => *pages |= request.asked.mask,
            None => forwarded.push((request.requester, request.asked.mask)),
        }
        self.forwarded_early.extend(request.not_before.map(|_| request));
        out.count(Metric::ForwardedByRelay, request.asked.mask);
        out.send(out.config.parent(request.asked.stripe), CoherenceMessage::Request(request));
    }

    /// Fetches what this node lacks of another's request, and serves that once nothing is awaited.
    fn fetch_for(
        &mut self,
        request: PageRequest,
        mut has_insisted: bool,
        tables: &mut Tables,
        cx: &mut Context,
    ) {
        let asked = request.asked;
        let lacking = asked.with(cx.cache.lacking(asked, request.access));
        if !lacking.mask.is_empty() {
            if !can_fetch_for_others(lacking, cx) {
                return self.forward(request, cx.out);
            }
            let needed = request.needed & lacking.mask;
            has_insisted |= !needed.is_empty();
            cx.out.count(Metric::FetchedByRelay, lacking.mask);
            let own = PageRequest { requester: cx.config.id, asked: lacking, needed, ..request };
            tables.fetches.start(None, own, cx);
        }
        // Expedite only the first page: a mere guess must not fetch early what is still to be
        // written before a barrier.
        tables.fetches.expedite(asked.with(request.first_page()), request.not_before, cx.out);
        let later = tables.fetches.due_after(asked.stripe, request.not_before);
        let awaited = (cx.cache.get(asked.stripe).pending & asked.mask) - later;
        self.serve(WaitingRequest { request, awaited, has_insisted }, tables, cx);
    }

    /// Answers a request from this node's copies, or queues it if it still awaits some.
    fn serve(&mut self, waiting: WaitingRequest, tables: &mut Tables, cx: &mut Context) {
        let WaitingRequest { request, awaited, has_insisted } = waiting;
        let PageRequest { requester, asked, needed, .. } = request;
        if !awaited.is_empty() {
            return self.waiting.entry(asked.stripe).or_default().push(waiting);
        }
        let held = cx.cache.get(asked.stripe);
        let carried = asked.mask & (held.readable - held.pending);
        if held.writable.intersects(asked.mask) {
            self.forward(request, cx.out);
        } else if carried.includes(needed) {
            tables.relayed.record(requester, asked.with(carried));
            cx.out.count(Metric::ServedByRelay, carried);
            let reply = CoherenceMessage::RelayReply { asked, carried };
            cx.out.send_pages(requester, reply, PayloadSource::Frames);
        } else if has_insisted {
            self.forward(request, cx.out);
        } else {
            // The page was only a guess of this node's, which the manager has refused.
            self.fetch_for(request, true, tables, cx);
        }
    }

    /// Serves the requests that waited for the fetch or the eviction of `ended`.
    pub fn serve_waiting(&mut self, ended: Pages, tables: &mut Tables, cx: &mut Context) {
        for mut waiting in self.waiting.remove(&ended.stripe).unwrap_or_default() {
            waiting.awaited -= ended.mask;
            self.serve(waiting, tables, cx);
        }
    }

    /// Expedites another node's request, wherever it has got to: here, or further up the tree.
    pub fn expedite(
        &mut self,
        requester: NodeId,
        asked: Pages,
        fetches: &mut Fetches,
        out: &mut Outbox,
    ) {
        let is_meant =
            |request: &PageRequest| (request.requester, request.asked) == (requester, asked);
        let mut waiting = self.waiting.get_mut(&asked.stripe).into_iter().flatten();
        if let Some(waiting) = waiting.find(|waiting| is_meant(&waiting.request)) {
            waiting.request.not_before = None;
            fetches.expedite(asked.with(waiting.awaited), None, out);
        } else if self.forwarded_early.extract_if(.., |request| is_meant(request)).count() > 0 {
            let parent = out.config.parent(asked.stripe);
            out.send(parent, CoherenceMessage::ExpediteRequest { requester, asked });
        }
    }
}

fn can_fetch_for_others(pages: Pages, cx: &Context) -> bool {
    cx.arrays.open_around(cx.config.striping.first_page(pages.stripe)).is_some()
        && cx.cache.may_guess()
        && cx.cache.incoming_pages() < MAX_RELAYED_PAGES
        // This node's own faults must not run short.
        && pages.mask.len() <= cx.cache.room(cx.config) / 2
}
