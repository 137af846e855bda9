//! Which member of a group a client asks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pagemesh_pfs::collision;

use crate::{GroupOp, Location, Protocol, ProviderId, Template, index_of};

pub(crate) struct Route {
    pub location: Location,
    /// The member that was last known to order the group's updates.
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
    pub fn has_choice(&self, op: &GroupOp) -> bool {
        let is_open = op.is_query() || self.location.protocol == Protocol::Majority;
        is_open && self.location.members.len() > 1
    }

    /// The member that serves this template's searches in this class. Templates are spread evenly
    /// over the members.
    fn reader_for(&self, template: &Template) -> ProviderId {
        let mut members = Vec::from_iter(self.members());
        members.sort();
        members[index_of(template.search_class(), members.len())]
    }

    pub fn choose(
        &self,
        op: &GroupOp,
        preferred: Option<ProviderId>,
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
            _ => self.members().find(|&member| Some(member) == preferred),
        };
        let mut preferred = first.into_iter().chain(self.members());
        let in_turn = self.members().nth(turn as usize % self.location.members.len());
        preferred.find(|member| !silent.contains_key(member)).or(in_turn)
    }
}

/// Chooses one of each block's nearest copies for a batch of gets, by the collision rule. A block
/// without a copy gets `None`.
pub fn choose_copies<'a>(
    blocks: impl Iterator<Item = &'a Location> + Clone,
) -> Vec<Option<ProviderId>> {
    let nearest =
        |block: &'a Location| block.members.iter().take(block.nearest).map(|&(member, _)| member);
    let nodes = Vec::from_iter(BTreeSet::from_iter(blocks.clone().flat_map(nearest)));
    let modules = |block| {
        Vec::from_iter(nearest(block).map(|member| nodes.partition_point(|&node| node < member)))
    };
    let requests = Vec::from_iter(blocks.map(modules));
    let chosen = collision::schedule(&requests, 1, &mut vec![0; nodes.len()]).chosen;
    requests.iter().zip(chosen).map(|(modules, copy)| Some(nodes[modules[copy.first()?]])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::GroupId;

    #[test]
    fn a_batch_is_shared_out_but_a_nearer_copy_always_wins() {
        let block = |nearest| Location {
            id: GroupId(1),
            name: None,
            bytes: 1,
            copies: 3,
            protocol: Protocol::WriteAll,
            epoch: 1,
            members: [4, 5, 6]
                .map(|place| (ProviderId { place, incarnation: 0 }, ([127, 0, 0, 1], 1).into()))
                .into(),
            nearest,
            leader: ProviderId::default(),
            trouble: None,
        };
        for (nearest, shares) in [(3, [10, 10, 10]), (2, [15, 15, 0]), (1, [30, 0, 0])] {
            let copies = choose_copies(std::iter::repeat_n(&block(nearest), 30));
            let share = |place| copies.iter().flatten().filter(|copy| copy.place == place).count();
            assert_eq!([4, 5, 6].map(share), shares);
        }
    }
}
