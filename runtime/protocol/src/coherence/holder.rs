//! The holder's role: sends pages and gives them up, as a manager or a relay orders.

use std::collections::VecDeque;

use pagemesh_pfs::{Area, NodeId, PageMask, Pages};

use super::context::Context;
use super::relayed::{AwaitedBy, RelayedCopies};
use super::tables::Tables;
use crate::message::{PageReply, Transfer, TransferOrder};
use crate::paging::{DiskLoad, Loaded};
use crate::prediction::Loss;
use crate::{Access, Action, CoherenceMessage, Failure, Metric, PayloadSource};

/// Each entry of these queues belongs to some node's request, which bounds them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Holder {
    /// Orders that wait for a hold or a turn to end.
    awaiting_hold: Vec<TransferOrder>,
    /// `InvalidateRelayed` messages that wait for a hold to end, each with its sender.
    invalidations_awaiting_hold: Vec<(NodeId, Transfer)>,
    /// Orders that wait for this node's ranks to reach the barrier of their `not_before`.
    awaiting_barrier: Vec<TransferOrder>,
    /// How many barriers all those ranks have entered.
    pub barriers_reached: u64,
    /// Orders that wait for the disk, oldest first.
    loading: VecDeque<(DiskLoad, Transfer)>,
}

impl Holder {
    pub fn on_order(
        &mut self,
        from: NodeId,
        order: TransferOrder,
        tables: &mut Tables,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        let TransferOrder { transfer, send, invalidate, area } = order;
        if let Some(area) = area {
            let pages = transfer.asked.with(send);
            if area == Area::Recovery {
                cx.checkpoint.spill_pure(pages, cx.cache, cx.storage, cx.out);
            }
            let load = DiskLoad { reader: transfer.requester, area, pages };
            cx.storage.load(load, cx.backing(pages), cx.out);
            self.loading.push_back((load, transfer));
        } else if !cx.cache.allows(transfer.asked.with(send | invalidate), Access::Read) {
            return Err(Failure::Violation { from, what: "an order for pages that are not here" });
        } else if transfer.not_before >= Some(self.barriers_reached) && cx.config.local_ranks > 0 {
            if transfer.not_before == Some(self.barriers_reached) {
                announce(&order, cx);
            }
            self.awaiting_barrier.push(order);
        } else {
            self.obey_or_defer(order, tables, cx);
        }
        Ok(())
    }

    /// The reply that carries what the disk has given for an order.
    pub fn reply_for(&mut self, &Loaded { load, intact, is_final }: &Loaded) -> PageReply {
        let index = self.loading.iter().position(|(other, _)| *other == load);
        let index = index.expect("storage completes only the loads that it was given");
        let (_, transfer) = self.loading[index];
        if is_final {
            self.loading.remove(index);
        }
        PageReply { transfer, carried: intact, area: Some(load.area), is_final }
    }

    pub fn on_ranks_arrived(&mut self, tables: &mut Tables, cx: &mut Context) {
        let barrier = self.barriers_reached;
        self.barriers_reached += 1;
        let due = self.take_postponed(|transfer| transfer.not_before <= Some(barrier));
        due.into_iter().for_each(|order| self.obey_or_defer(order, tables, cx));
        // These came from nodes that reached this barrier first.
        self.awaiting_barrier.iter().for_each(|order| announce(order, cx));
    }

    pub fn expedite(
        &mut self,
        requester: NodeId,
        asked: Pages,
        tables: &mut Tables,
        cx: &mut Context,
    ) {
        cx.out.count(Metric::Expedited, asked.mask);
        let due = self.take_postponed(|it| (it.requester, it.asked) == (requester, asked));
        due.into_iter().for_each(|order| self.obey_or_defer(order, tables, cx));
    }

    fn take_postponed(&mut self, is_due: impl Fn(&Transfer) -> bool) -> Vec<TransferOrder> {
        self.awaiting_barrier.extract_if(.., |order| is_due(&order.transfer)).collect()
    }

    /// Tries the deferred orders and invalidations again, since a hold may have ended.
    pub fn retry_deferred(&mut self, tables: &mut Tables, cx: &mut Context) {
        let orders = std::mem::take(&mut self.awaiting_hold);
        orders.into_iter().for_each(|order| self.obey_or_defer(order, tables, cx));
        for (relay, transfer) in std::mem::take(&mut self.invalidations_awaiting_hold) {
            self.on_invalidate_relayed(relay, transfer, tables, cx);
        }
    }

    fn obey_or_defer(&mut self, order: TransferOrder, tables: &mut Tables, cx: &mut Context) {
        if must_await_turn(&order.transfer, cx)
            || watch_holds(&order.transfer, order.send, order.invalidate, cx)
        {
            self.awaiting_hold.push(order);
        } else {
            tables.changed_stripes.push(order.transfer.asked.stripe);
            if let Some(reply) = obey(order, &mut tables.relayed, cx) {
                after_reply(&reply, tables, cx);
            }
        }
    }

    /// Drops the copies from `relay` that a transfer is to write, and has the nodes that got them
    /// from this one do the same.
    pub fn on_invalidate_relayed(
        &mut self,
        relay: NodeId,
        transfer: Transfer,
        tables: &mut Tables,
        cx: &mut Context,
    ) {
        let Transfer { requester, asked, exclusive, .. } = transfer;
        let pages = asked.with(cx.cache.get(asked.stripe).untracked & exclusive);
        if watch_holds(&transfer, PageMask::EMPTY, pages.mask, cx) {
            return self.invalidations_awaiting_hold.push((relay, transfer));
        }
        if !pages.mask.is_empty() {
            cx.out.count(Metric::RelayedCopyInvalidated, pages.mask);
            cx.out.act(Action::CountInvalidated(pages));
            cx.cache.discard(pages, cx.out);
            report_loss(&transfer, pages.mask, None, cx);
            tables.changed_stripes.push(pages.stripe);
        }
        if !tables.relayed.invalidate(transfer, AwaitedBy::Relay(relay), cx.out) {
            cx.out.send(relay, CoherenceMessage::Invalidated { requester, asked });
        }
    }
}

/// A node has dropped its copies from this one. After the last, answers whoever waits for that.
pub(super) fn on_invalidated(
    from: NodeId,
    requester: NodeId,
    asked: Pages,
    tables: &mut Tables,
    cx: &mut Context,
) -> Result<(), Failure> {
    for awaited_by in tables.relayed.on_invalidated(from, requester, asked)? {
        match awaited_by {
            AwaitedBy::Requester(transfer) => {
                let carried = PageMask::EMPTY;
                let reply = PageReply { transfer, carried, area: None, is_final: true };
                cx.out.send_pages(requester, CoherenceMessage::Reply(reply), PayloadSource::Frames);
                after_reply(&reply, tables, cx);
            }
            AwaitedBy::Relay(relay) => {
                cx.out.send(relay, CoherenceMessage::Invalidated { requester, asked })
            }
        }
    }
    Ok(())
}

/// When the manager gives the only reply, whatever it orders next reaches the requester after
/// that reply. So the transfer can end here, with one message fewer.
pub(super) fn after_reply(reply: &PageReply, tables: &mut Tables, cx: &mut Context) {
    let Transfer { requester, asked, replies, .. } = reply.transfer;
    if reply.is_final && replies == 1 && cx.is_manager_of(asked) {
        tables.directory.end_transfer(requester, asked, cx.backing(asked), cx.out);
    }
}

/// Tells the driver what access an order that is due at the next barrier will take away.
fn announce(&TransferOrder { transfer, send, invalidate, .. }: &TransferOrder, cx: &mut Context) {
    let protected = (send - invalidate) & cx.cache.get(transfer.asked.stripe).writable;
    for (lost, access) in [(invalidate, Access::Read), (protected, Access::Write)] {
        if !lost.is_empty() {
            cx.out.act(Action::RevokeSoon(transfer.asked.with(lost), access));
        }
    }
}

/// Whether a transfer has to wait for the end of this node's turn. It does only if all its pages are
/// writable here, so that this node cannot come to wait for the transfer in return.
fn must_await_turn(transfer: &Transfer, cx: &mut Context) -> bool {
    let (granted, turns) = (transfer.granted(), &mut cx.predictor.turns);
    let Some(array) = turns.around(cx.config.striping.first_page(granted.stripe)) else {
        return false;
    };
    let array = array.clone();
    let must_wait = transfer.requester > cx.config.id
        && !granted.mask.is_empty()
        && cx.cache.allows(granted, Access::Write);
    if must_wait && turns.on_awaited() {
        cx.out.count(Metric::AwaitedTurn, granted.mask);
        cx.out.act(Action::TimeTurn { array_pages: array.len() });
        // The other node will take the whole array when the turn is over.
        for pages in cx.config.striping.split(array) {
            let held = cx.cache.get(pages.stripe).readable;
            cx.out.act(Action::RevokeSoon(pages.with(held), Access::Read));
        }
    }
    must_wait
}

/// Has the driver watch the threads whose holds keep this node from sending and invalidating these
/// pages of a transfer. Returns false if there are none.
fn watch_holds(
    transfer: &Transfer,
    send: PageMask,
    invalidate: PageMask,
    cx: &mut Context,
) -> bool {
    let threads = cx.holds.obstructing(transfer.granted(), send, invalidate, cx.config.striping);
    threads.map(|thread| cx.out.act(Action::Watch(thread))).count() > 0
}

fn report_loss(transfer: &Transfer, lost: PageMask, kept: Option<Access>, cx: &mut Context) {
    let loss = Loss {
        pages: transfer.asked.with(lost),
        needed: transfer.needed & lost,
        by: transfer.requester,
        kept,
        is_with_barrier: transfer.not_before.is_some(),
        is_turn: transfer.is_turn,
    };
    cx.predictor.on_lost(loss, cx.arrays, cx.config);
}

/// Carries out an order for pages in memory. Returns the reply that it has sent, if any: with
/// nothing to send, the only reply waits until the copies that this node has relayed are
/// invalidated.
fn obey(order: TransferOrder, relayed: &mut RelayedCopies, cx: &mut Context) -> Option<PageReply> {
    let TransferOrder { transfer, send, invalidate, .. } = order;
    let (asked, lost) = (transfer.asked, transfer.asked.with(invalidate));
    // Protect before copying, or a store could be lost. Discard before replying, or a rank
    // here could read the old value after the requester has written a new one.
    if !send.is_empty() {
        let being_written = cx.cache.get(asked.stripe).writable;
        report_loss(&transfer, (send - invalidate) & being_written, Some(Access::Read), cx);
        cx.cache.protect(asked.with(send), cx.out);
    }
    if !invalidate.is_empty() {
        cx.out.act(Action::CountInvalidated(lost));
        cx.checkpoint.set_aside(lost, cx.cache, cx.out);
        if send.is_empty() {
            cx.out.act(Action::Discard(lost));
        }
        cx.cache.record_discard(lost);
        report_loss(&transfer, invalidate, None, cx);
    }
    let is_final = !relayed.invalidate(transfer, AwaitedBy::Requester(transfer), cx.out);
    if !is_final && send.is_empty() {
        return None;
    }
    let reply = PageReply { transfer, carried: send, area: None, is_final };
    if send.is_empty() || invalidate.is_empty() {
        cx.out.send_pages(
            transfer.requester,
            CoherenceMessage::Reply(reply),
            PayloadSource::Frames,
        );
    } else {
        cx.out.migrate(transfer.requester, CoherenceMessage::Reply(reply), lost);
    }
    Some(reply)
}
