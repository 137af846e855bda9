//! Which member of a group a client asks.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Location, Op, Protocol, ProviderId, Template, index_of};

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

    /// This class's member of the template's read group. The groups share the members out evenly.
    fn reader_for(&self, template: &Template) -> ProviderId {
        let mut members = Vec::from_iter(self.members());
        members.sort();
        members[index_of(template.search_class(), members.len())]
    }

    pub fn choose(
        &self,
        op: &Op,
        silent: &BTreeMap<ProviderId, Duration>,
        turn: u32,
    ) -> Option<ProviderId> {
        let leader = self.members().find(|&member| member == self.leader);
        if !self.has_choice(op) {
            return leader;
        }
        let first = match op.template() {
            _ if !op.is_query() => leader,
            Some(template) if template.key().is_none() => Some(self.reader_for(template)),
            _ => None,
        };
        let mut preferred = first.into_iter().chain(self.members());
        let in_turn = self.members().nth(turn as usize % self.location.members.len());
        preferred.find(|member| !silent.contains_key(member)).or(in_turn)
    }
}
