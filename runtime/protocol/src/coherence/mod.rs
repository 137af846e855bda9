//! Coherence by write-invalidate: a page has one writer or many readers.
//!
//! A node plays three roles in a transfer. As **requester** it turns [`faults`] into [`fetches`]
//! from a stripe's manager, and [`prefetch`]es what is predicted. As **manager** it keeps the [`directory`], puts requests in order and
//! tells the holders what to do. As [**holder**](holder) it sends pages from its memory or its
//! disk, invalidates its copies, and replies straight to the requester, which then tells the
//! manager that it is done. An eviction goes through the manager too, so it never overlaps a
//! transfer of the same page. In a large job a node is also a [**relay**](relay) for the reads of
//! others.
//!
//! This file joins the roles. They reach the rest of the node only through a [`Context`]. Another
//! protocol would be a sibling of this module, with the same context and its own variant of
//! `Message`. The node would give it the faults, evictions and checkpoint planning of its arrays.

mod context;
mod directory;
mod faults;
mod fetches;
mod holder;
mod prefetch;
mod relay;
mod relayed;
mod tables;

use std::ops::Range;

use pagemesh_pfs::{NodeId, PageMask, Pages};

pub(crate) use self::context::Context;
use self::directory::Directory;
use self::faults::Faults;
use self::fetches::Ended;
use self::holder::Holder;
use self::relay::Relay;
use self::tables::Tables;
use crate::outbox::Outbox;
use crate::paging::{EvictionResult, Loaded};
use crate::prediction::TurnEnd;
use crate::{Access, Action, CoherenceMessage, Failure, Metric, PayloadSource, Rank, Thread};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Coherence {
    faults: Faults,
    holder: Holder,
    relay: Relay,
    tables: Tables,
}

/// What the node's ranks do.
impl Coherence {
    pub fn on_fault(
        &mut self,
        thread: Thread,
        page: usize,
        access: Access,
        is_prompt: bool,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        self.faults.on_fault(thread, page, access, is_prompt, &mut self.tables, cx)?;
        // The fault has ended some of the thread's holds.
        self.holder.retry_deferred(&mut self.tables, cx);
        Ok(())
    }

    pub fn on_thread_ran(&mut self, thread: Thread, cx: &mut Context) {
        cx.holds.release(|other| other == thread);
        self.holder.retry_deferred(&mut self.tables, cx);
    }

    pub fn end_turn(&mut self, why: TurnEnd, cx: &mut Context) {
        cx.predictor.end_turn(why, cx.config);
        self.holder.retry_deferred(&mut self.tables, cx);
    }

    pub fn on_exit(&mut self, rank: Rank, cx: &mut Context) {
        self.faults.on_exit(rank, cx);
        cx.holds.release(|thread| thread.rank == rank);
        self.holder.retry_deferred(&mut self.tables, cx);
    }

    /// Fetches some of the pages that are planned for this phase, or that the program has hinted at.
    pub fn prefetch(&mut self, cx: &mut Context) {
        prefetch::fetch_some(&mut self.tables, cx);
    }

    /// All this node's ranks are in a collective call. At a barrier, the pages that other nodes have
    /// asked for leave now, and so do the requests for the phase after the next.
    ///
    /// Only barriers count, all-reduce and broadcast among them. A safe point or a checkpoint now and
    /// then would put the phases out of step.
    pub fn on_ranks_arrived(&mut self, is_barrier: bool, cx: &mut Context) {
        cx.predictor.end_turn(TurnEnd::PhaseOver, cx.config);
        if is_barrier {
            cx.predictor.on_ranks_arrived(cx.arrays, cx.config);
        }
        // What the turn has deferred leaves only now, so that it does not count towards the new phase.
        self.holder.retry_deferred(&mut self.tables, cx);
        if is_barrier {
            self.relay.on_ranks_arrived(self.holder.barriers_reached);
            self.holder.on_ranks_arrived(&mut self.tables, cx);
            prefetch::ask_early_for_all(&mut self.tables, cx);
        }
    }

    /// The node has nothing to do until the other nodes reach the collective call.
    pub fn on_waiting_for_nodes(&mut self, out: &mut Outbox) {
        self.tables.fetches.allocate_due(self.holder.barriers_reached, out);
    }

    /// A collective call is over, with all its stages, and the ranks are about to go on.
    pub fn on_phase_begun(&mut self, cx: &mut Context) {
        cx.predictor.on_phase_begun(cx.arrays, cx.config);
        self.relay.on_new_phase();
        self.prefetch(cx);
    }

    /// Sends the requests that wait until the node has dealt with its own messages: those for the
    /// next phase in the stripes that have changed, and the batch for pages of files. Returns false
    /// if there were none to consider.
    pub fn send_requests(&mut self, cx: &mut Context) -> bool {
        // A thread that has to wait for room ends its node's turn, and so frees the deferred orders.
        if cx.cache.threads_awaiting_room() > 0 && cx.predictor.turns.is_taken() {
            self.end_turn(TurnEnd::Waiting, cx);
            return true;
        }
        let has_changes = !self.tables.changed_stripes.is_empty();
        while let Some(stripe) = self.tables.changed_stripes.pop() {
            prefetch::ask_early(stripe, &mut self.tables, cx);
        }
        self.tables.fetches.send_batch(cx) || has_changes
    }

    /// The node has nothing more to do for the current event.
    pub fn on_event_handled(&mut self, out: &mut Outbox) {
        self.tables.fetches.allocate_single_page(out);
    }

    /// Fails if a thread waits for a page of the arrays in `pages`, which are being freed.
    pub fn close(&self, pages: &Range<usize>) -> Result<(), Failure> {
        self.faults.check_none_within(pages)
    }

    /// No fetch may wait for the next barrier any longer, since all have to end before it.
    pub fn drain(&mut self, out: &mut Outbox) {
        self.tables.fetches.expedite_all(out);
    }

    /// Whether this node has no fetch under way in `stripes`.
    pub fn is_drained(&self, stripes: &Range<usize>) -> bool {
        !self.tables.fetches.has_any_within(stripes)
    }

    /// Drops all that is known of a freed array.
    pub fn forget(&mut self, stripes: Range<usize>) {
        self.tables.directory.forget(stripes.clone());
        self.tables.relayed.forget(stripes);
    }
}

/// What other nodes and the disk say.
impl Coherence {
    pub fn on_message(
        &mut self,
        from: NodeId,
        message: CoherenceMessage,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        let Self { holder, relay, tables, .. } = self;
        let Tables { fetches, directory, .. } = tables;
        match message {
            CoherenceMessage::Request(request) if cx.is_manager_of(request.asked) => {
                directory.on_request(request, cx.backing(request.asked), cx.out)
            }
            CoherenceMessage::Request(request) => relay.on_request(request, tables, cx),
            CoherenceMessage::Order(order) => holder.on_order(from, order, tables, cx)?,
            CoherenceMessage::Reply(reply) => {
                let ended = fetches.on_reply(from, reply, cx)?;
                self.serve_waiters(ended, cx);
            }
            CoherenceMessage::Done(asked) => {
                directory.end_transfer(from, asked, cx.backing(asked), cx.out)
            }
            CoherenceMessage::ExpediteRequest { requester, asked } if cx.is_manager_of(asked) => {
                directory.expedite(requester, asked, cx.backing(asked), cx.out)
            }
            CoherenceMessage::ExpediteRequest { requester, asked } => {
                relay.expedite(requester, asked, fetches, cx.out)
            }
            CoherenceMessage::ExpediteOrder { requester, asked } => {
                holder.expedite(requester, asked, tables, cx)
            }
            CoherenceMessage::RelayReply { asked, carried } => {
                let ended = fetches.on_relay_reply(from, asked, carried, cx)?;
                self.serve_waiters(ended, cx);
            }
            CoherenceMessage::InvalidateRelayed(transfer) => {
                holder.on_invalidate_relayed(from, transfer, tables, cx)
            }
            CoherenceMessage::Invalidated { requester, asked } => {
                holder::on_invalidated(from, requester, asked, tables, cx)?
            }
            CoherenceMessage::Evict(asked) => {
                directory.on_evict(from, asked, cx.backing(asked), cx.out)
            }
            CoherenceMessage::EvictionGranted { asked, drop, save } => {
                self.on_eviction_granted(from, asked, drop, save, cx)?
            }
            CoherenceMessage::Evicted { asked, new_owner, relayed } => {
                let result = EvictionResult { asked, new_owner };
                directory.end_eviction(from, result, relayed, cx.backing(asked), cx.out);
            }
        }
        Ok(())
    }

    /// This node's disk has given pages for an order.
    pub fn on_loaded(&mut self, loaded: &Loaded, cx: &mut Context) -> Result<(), Failure> {
        let reply = self.holder.reply_for(loaded);
        let requester = reply.transfer.requester;
        if requester == cx.config.id {
            let ended = self.tables.fetches.on_reply(requester, reply, cx)?;
            self.serve_waiters(ended, cx);
        } else {
            cx.out.send_pages(requester, CoherenceMessage::Reply(reply), PayloadSource::Event);
        }
        holder::after_reply(&reply, &mut self.tables, cx);
        Ok(())
    }

    /// If a fetch or an eviction has ended, serves the nodes and threads that waited for it.
    fn serve_waiters(&mut self, ended: Option<Ended>, cx: &mut Context) {
        if let Some(ended) = ended {
            self.tables.changed_stripes.push(ended.pages.stripe);
            let page = cx.config.striping.first_page(ended.pages.stripe);
            if let Some(array_pages) = cx.predictor.turns.on_fetched(page) {
                cx.out.act(Action::TimeTurn { array_pages });
            }
            self.relay.serve_waiting(ended.pages, &mut self.tables, cx);
            self.faults.serve_waiting(ended, &mut self.tables, cx);
        }
    }
}

/// What paging asks of the protocol.
impl Coherence {
    /// There is room now for the page that `thread` waits for.
    pub fn on_room_for(&mut self, thread: Thread, cx: &mut Context) {
        self.faults.on_room_for(thread, &mut self.tables, cx);
    }

    /// Drops the victim's copies from relays, and asks the manager about its other pages.
    pub fn evict(&mut self, victim: Pages, cx: &mut Context) {
        let dropped = cx.cache.drop_untracked(victim, cx.out);
        if !dropped.is_empty() {
            cx.predictor.on_evicted(victim.with(dropped), PageMask::EMPTY, cx.config);
            cx.out.count(Metric::Dropped, dropped);
        }
        let asked = victim.with(victim.mask - dropped);
        if !asked.mask.is_empty() {
            cx.evictions.begin(asked, cx.backing(asked), cx.cache);
            cx.out.send(cx.config.manager(asked.stripe), CoherenceMessage::Evict(asked));
        }
    }

    fn on_eviction_granted(
        &mut self,
        from: NodeId,
        asked: Pages,
        drop: PageMask,
        save: PageMask,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        if !cx.evictions.has_begun(asked) || !cx.cache.allows(asked.with(drop | save), Access::Read)
        {
            return Err(Failure::Violation { from, what: "an eviction that nobody asked for" });
        }
        cx.predictor.on_evicted(asked.with(drop | save), save, cx.config);
        cx.checkpoint.spill_readable(asked.with(drop), cx.storage, cx.out);
        let result = cx.evictions.carry_out(asked, drop, save, cx.cache, cx.storage, cx.out);
        self.report_eviction(result, cx);
        Ok(())
    }

    /// If an eviction has ended, tells the manager where its last copies went.
    pub fn report_eviction(&mut self, result: Option<EvictionResult>, cx: &mut Context) {
        let Some(EvictionResult { asked, new_owner }) = result else { return };
        let (manager, relayed) =
            (cx.config.manager(asked.stripe), self.tables.relayed.among(asked));
        cx.out.send(manager, CoherenceMessage::Evicted { asked, new_owner, relayed });
        self.serve_waiters(Some(Ended { pages: asked, mapped: None }), cx);
    }
}

/// What checkpointing asks of the protocol.
impl Coherence {
    /// The directory plans each stripe's part in a checkpoint, and is rebuilt after a rollback.
    pub fn directory(&mut self) -> &mut Directory {
        &mut self.tables.directory
    }
}
