//! Which nodes get a group's copies.

use std::cmp::Reverse;

use bytesize::ByteSize;
use pagemesh_blockstore_client::{Cause, GroupId, Origin, ProviderId, Refusal};
use pagemesh_pfs::collision;

use super::{Availability, GroupSpec, NodeProfile, NodeRecord, StoreMetadata};

pub(super) fn size(bytes: usize) -> ByteSize {
    ByteSize(bytes as u64)
}

impl NodeProfile {
    pub fn check_offer(&self, bytes: usize) -> Result<(), Refusal> {
        let (place, offer, memory) = (self.place, size(bytes), size(self.memory));
        let excess = || {
            Cause::NoRoom.because(format_args!("node {place} cannot offer {offer}: its host has {memory} available. Give --memory less"))
        };
        if bytes <= self.memory { Ok(()) } else { Err(excess()) }
    }
}

impl StoreMetadata {
    pub(super) fn home_of<'a>(&'a self, origin: &'a Origin) -> Option<&'a String> {
        let neighbour = || self.nodes.values().find(|record| record.profile.host == origin.host);
        origin.group.as_ref().or_else(|| Some(&neighbour()?.profile.group))
    }

    /// Chooses up to `count` more nodes for a group, beside those that are `staying` and at none of
    /// the `barred` places.
    pub(super) fn place(
        &self,
        id: GroupId,
        spec: &GroupSpec,
        staying: &[ProviderId],
        barred: &[usize],
        count: usize,
    ) -> Vec<ProviderId> {
        let mut chosen: Vec<&NodeRecord> =
            staying.iter().filter_map(|holder| self.nodes.get(&holder.place)).collect();
        let first_new = chosen.len();
        for _ in 0..count {
            let candidates = self.nodes.values().filter(|record| {
                let is_taken = barred.contains(&record.agent.place)
                    || chosen.iter().any(|other| other.agent == record.agent);
                record.is_serving() && record.free() >= spec.charge() && !is_taken
            });
            let best = candidates.min_by_key(|NodeRecord { profile, .. }: &&NodeRecord| {
                let in_group = chosen
                    .iter()
                    .filter(|other| spec.is_spread && other.profile.group == profile.group);
                let on_host = chosen.iter().filter(|other| other.profile.host == profile.host);
                let is_outside_home = !spec.is_hashed && spec.home.as_ref() != Some(&profile.group);
                let merit = if spec.is_hashed {
                    collision::hash((chosen.len() as u64) << 32 | profile.place as u64, id.0)
                } else {
                    self.nodes[&profile.place].free() as u64
                };
                (in_group.count(), is_outside_home, on_host.count(), Reverse(merit))
            });
            chosen.extend(best);
        }
        chosen[first_new..].iter().map(|record| record.provider).collect()
    }

    /// The nodes that serve, or are about to again.
    pub(super) fn present(&self) -> impl Iterator<Item = &NodeRecord> + Clone {
        let records = self.nodes.values();
        records.filter(|record| record.availability == Availability::Present && !record.is_retiring)
    }

    pub(super) fn no_room(&self, spec: &GroupSpec) -> Refusal {
        let GroupSpec { copies, bytes, .. } = *spec;
        let (nodes, free) = (self.present().count(), self.present().map(NodeRecord::free));
        let asked = format!(
            "there is no room for {copies} {} of {} ({bytes} bytes)",
            if copies == 1 { "copy" } else { "copies" },
            size(bytes)
        );
        let total = size(free.clone().fold(0, usize::saturating_add));
        if nodes < copies {
            return Cause::NoRoom.because(format_args!(
                "{asked}: each needs a node of its own, and the store has {nodes} in service, with {total} free. \
                 Ask for fewer, or add nodes with `pagemesh join`"
            ));
        }
        let mut free: Vec<_> = free.collect();
        free.sort_by_key(|&bytes| Reverse(bytes));
        Cause::NoRoom.because(format_args!(
            "{asked}: {total} is free in all, which has room for {copies} of {}, as a copy lies whole on one node. \
             Free something, or add memory with `pagemesh reconfigure` or `pagemesh join`",
            size(free[copies - 1])
        ))
    }
}
