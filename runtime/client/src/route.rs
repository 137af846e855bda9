//! Which member of a group a client asks.

use std::collections::BTreeSet;

use crate::{Location, Op, Protocol, ProviderId};

pub(crate) struct Route {
    pub location: Location,
    /// The last that was known to order the updates.
    pub leader: ProviderId,
}

impl Route {
    pub fn members(&self) -> impl Iterator<Item = ProviderId> + Clone {
        self.location.members.iter().map(|&(member, _)| member)
    }

    pub fn on_led_by(&mut self, member: ProviderId) {
        if self.location.protocol == Protocol::Majority {
            self.leader = member;
        }
    }

    /// Whether another member could answer in place of a silent one.
    pub fn has_choice(&self, op: &Op) -> bool {
        let is_open = op.is_query() || self.location.protocol == Protocol::Majority;
        is_open && self.location.members.len() > 1
    }

    pub fn choose(&self, op: &Op, silent: &BTreeSet<ProviderId>, turn: u32) -> Option<ProviderId> {
        let leader = self.members().find(|&member| member == self.leader);
        if !self.has_choice(op) {
            return leader;
        }
        let mut preferred = leader.filter(|_| !op.is_query()).into_iter().chain(self.members());
        let in_turn = self.members().nth(turn as usize % self.location.members.len());
        preferred.find(|member| !silent.contains(member)).or(in_turn)
    }
}
