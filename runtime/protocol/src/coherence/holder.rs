//! The holder's role: sends pages and gives them up, as a manager orders.

use pagemesh_pfs::NodeId;

use super::Coherence;
use crate::message::Order;
use crate::outbox::Outbox;
use crate::{Access, Action, Failure, Message};

impl Coherence {
    pub fn on_order(
        &mut self,
        from: NodeId,
        order: Order,
        out: &mut Outbox,
    ) -> Result<(), Failure> {
        let pages = order.transfer.asked.with(order.send | order.invalidate);
        if !self.cache.allows(pages, Access::Read) {
            return Err(Failure::Violation { from, what: "an order for pages that are not here" });
        }
        self.obey_or_defer(order, out);
        Ok(())
    }

    pub(super) fn retry_deferred(&mut self, out: &mut Outbox) {
        for order in std::mem::take(&mut self.deferred) {
            self.obey_or_defer(order, out);
        }
    }

    fn obey_or_defer(&mut self, order: Order, out: &mut Outbox) {
        let mut is_held = false;
        for thread in self.holds.obstructing(&order, out.config.striping) {
            out.act(Action::Watch(thread));
            is_held = true;
        }
        if is_held {
            self.deferred.push(order);
        } else {
            self.obey(order, out);
        }
    }

    fn obey(&mut self, Order { transfer, send, invalidate }: Order, out: &mut Outbox) {
        let asked = transfer.asked;
        let being_written = self.cache.get(asked.stripe).writable & send;
        // Protect before copying, or a store could be lost. Discard before replying, or a rank
        // here could read the old value after the requester has written a new one.
        if !being_written.is_empty() {
            out.act(Action::Protect(asked.with(being_written)));
        }
        if !send.is_empty() {
            out.act(Action::Capture(asked.with(send)));
        }
        if !invalidate.is_empty() {
            out.act(Action::Discard(asked.with(invalidate)));
            self.read_ahead.on_invalidated(asked.with(invalidate));
        }
        self.cache.update(asked.stripe, |held| {
            held.writable -= send | invalidate;
            held.readable -= invalidate;
        });
        out.send(transfer.requester, Message::Reply { transfer, carried: send });

        // When the manager gives the only reply, whatever it orders next reaches the requester
        // after that reply. So the transfer can end here, with one message fewer.
        if transfer.replies == 1 && out.config.manager(asked.stripe) == out.config.id {
            self.directory.close(transfer.requester, asked, out);
        }
    }
}
