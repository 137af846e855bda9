//! What a leader does with no client asking: it ends clients' leases, and delivers a class's
//! results to other classes.

use std::time::Duration;

use pagemesh_blockstore_client::{Attachment, GroupId, GroupOp};

use super::{FIRST_RETRY, Replica, ReplicaContext, Retry, Version};

#[derive(Clone, Default, Hash)]
pub(super) struct Forwarding {
    /// Results for other classes, held until this version is committed. Before that, a new leader
    /// could produce different results.
    packed: Option<(Version, Vec<(GroupId, GroupOp)>)>,
    /// When to send the deliveries again, while some are not confirmed.
    retry: Option<Retry>,
}

impl Replica {
    fn is_in_charge(&self) -> bool {
        self.is_leader() && !self.config.is_frozen
    }

    /// When the next lock or lease of a client ends, by the node's clock.
    fn expiry(&self) -> Option<Duration> {
        Some(self.updated_at + self.log.machine.next_expiry()?.saturating_sub(self.log.time))
            .filter(|&time| time <= self.stall())
    }

    pub(super) fn end_leases(&mut self, now: Duration) {
        if self.is_in_charge() && self.expiry().is_some_and(|time| time <= now) {
            self.order(None, Attachment::new(), now);
        }
    }

    /// Takes the news that the class `target` has received `count` of this class's results.
    pub fn on_receipt(&mut self, target: GroupId, count: u64, now: Duration) {
        let is_news = |(class, op): &(GroupId, GroupOp)| {
            *class == target && matches!(op, GroupOp::Deliver { first, .. } if *first < count)
        };
        if self.is_in_charge() && self.log.machine.deliveries().iter().any(is_news) {
            self.order(Some((None, GroupOp::Confirm { target, count })), Attachment::new(), now);
            self.forwarding.retry = None;
        }
    }

    pub(super) fn send_deliveries(&mut self, context: &mut ReplicaContext) {
        let is_in_charge = self.is_in_charge();
        let Forwarding { packed, retry } = &mut self.forwarding;
        if !is_in_charge
            || packed.as_ref().is_some_and(|(version, _)| version.ballot != self.promised)
        {
            (*packed, *retry) = (None, None);
        }
        if is_in_charge
            && packed.is_none()
            && retry.as_mut().is_none_or(|retry| retry.is_due(context.now))
        {
            *packed = Some((self.log.version, self.log.machine.deliveries()))
                .filter(|(_, deliveries)| !deliveries.is_empty());
            *retry =
                packed.as_ref().map(|_| retry.unwrap_or(Retry::after(FIRST_RETRY, context.now)));
        }
        if let Some((_, deliveries)) = packed.take_if(|(version, _)| *version <= self.committed) {
            context.outbox.deliveries.extend(deliveries);
        }
    }

    pub(super) fn housekeeping_deadline(&self) -> Option<Duration> {
        let Forwarding { packed, retry } = &self.forwarding;
        let retry = retry.filter(|_| packed.is_none()).map(|retry| retry.at);
        retry.into_iter().chain(self.expiry()).min().filter(|_| self.is_in_charge())
    }
}
