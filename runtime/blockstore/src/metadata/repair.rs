//! Keeps each group at its number of copies: drops members that are gone, and brings in others.

use pagemesh_blockstore_client::{Cause, GroupId, Protocol, ProviderId, Refusal};

use super::placement::size;
use super::{Availability, GroupRecord, StoreMetadata, StorePhase};
use crate::group::{GroupConfig, Quorum, ReplicaReport};

impl GroupRecord {
    pub(super) fn is_lost(&self) -> bool {
        self.config.members.is_empty()
    }

    fn staying(&self, config: &GroupConfig) -> Vec<ProviderId> {
        config.followers().filter(|holder| !self.leaving.contains(&holder.place)).collect()
    }

    pub(super) fn is_short(&self) -> bool {
        let staying = self.config.followers().filter(|at| !self.leaving.contains(&at.place));
        staying.count() < self.spec.copies
    }

    /// Whether the group is not between two sets of members.
    pub(super) fn is_steady(&self) -> bool {
        self.config.is_settled && self.config.learners.is_empty()
    }

    pub(super) fn is_whole(&self) -> bool {
        self.config.is_settled && self.config.members.len() >= self.spec.copies
    }

    /// Whether the members that pass the test are sure to have every update that was answered.
    fn survives_on(&self, is_there: impl Fn(ProviderId) -> bool) -> bool {
        let protocol = self.spec.protocol;
        self.config.former.iter().chain([&self.config.promise_quorum(protocol)]).all(|quorum| {
            match protocol {
                Protocol::WriteAll => quorum.of.iter().any(|&member| is_there(member)),
                Protocol::Majority => quorum.is_met(&is_there),
            }
        })
    }
}

impl GroupConfig {
    fn change_members(&mut self, protocol: Protocol, change: impl FnOnce(&mut Vec<ProviderId>)) {
        let (quorum, before) = (self.promise_quorum(protocol), self.members.clone());
        change(&mut self.members);
        if self.members != before {
            self.former.push(quorum);
            self.is_settled = false;
        }
    }

    /// Drops the members that are gone. Their leases have run out, so none can be serving reads any
    /// more.
    fn drop_members(&mut self, protocol: Protocol, is_gone: impl Fn(ProviderId) -> bool) {
        self.change_members(protocol, |members| members.retain(|&member| !is_gone(member)));
        if protocol == Protocol::WriteAll {
            for Quorum { of, needed } in &mut self.former {
                of.retain(|&member| !is_gone(member));
                *needed = of.len();
            }
        }
        self.former.dedup();
    }
}

impl StoreMetadata {
    fn is_dead(&self, provider: ProviderId) -> bool {
        self.record_if_running(provider).is_none()
    }

    pub(crate) fn is_gone(&self, provider: ProviderId) -> bool {
        self.record_if_running(provider)
            .is_none_or(|record| record.availability == Availability::LeaseExpired)
    }

    pub(super) fn is_in_reach(&self, entry: &GroupRecord) -> bool {
        entry.survives_on(|member| !self.is_gone(member))
    }

    pub(super) fn is_beyond_repair(&self, entry: &GroupRecord) -> bool {
        !entry.survives_on(|member| !self.is_dead(member))
    }

    /// Repairs every group at once, past the backlog.
    pub(super) fn repair_all(&mut self) {
        for id in Vec::from_iter(self.entries.keys().copied()) {
            self.repair(id);
        }
    }

    pub(super) fn free(&mut self, id: GroupId) {
        let ids = self.entries[&id].spec.class.map_or(vec![id], |class| class.siblings(id));
        ids.into_iter().for_each(|id| self.remove(id));
        self.backlog.on_room_freed();
    }

    pub(super) fn on_report(&mut self, id: GroupId, epoch: u64, report: ReplicaReport) {
        let Some(entry) = self.entries.get(&id).filter(|entry| entry.config.epoch == epoch) else {
            return;
        };
        match report {
            ReplicaReport::Settled => {
                let config = entry.config.clone();
                self.set_config(id, GroupConfig { former: Vec::new(), is_settled: true, ..config });
                self.repair(id);
            }
            ReplicaReport::Blocked => self.expedite(id),
            ReplicaReport::Learned => self.repair_with(id, |config, protocol| {
                let learners = std::mem::take(&mut config.learners);
                config.change_members(protocol, |members| members.extend(learners));
            }),
        }
    }

    /// Starts an epoch if what has happened to the nodes calls for one.
    pub(super) fn repair(&mut self, id: GroupId) {
        self.repair_with(id, |_, _| {});
    }

    /// Like [`repair`](Self::repair), with a `change` of the configuration besides.
    pub(super) fn repair_with(
        &mut self,
        id: GroupId,
        change: impl FnOnce(&mut GroupConfig, Protocol),
    ) {
        self.update_config(id, change);
        self.track_repair(id);
    }

    fn update_config(&mut self, id: GroupId, change: impl FnOnce(&mut GroupConfig, Protocol)) {
        let entry = &self.entries[&id];
        if entry.is_lost() || matches!(self.phase, StorePhase::Starting { .. }) {
            return;
        }
        if self.is_beyond_repair(entry) {
            return self.set_config(id, GroupConfig::default());
        }
        let (mut config, spec) = (entry.config.clone(), &entry.spec);
        let is_leaving = |holder: &ProviderId| entry.leaving.contains(&holder.place);
        config.learners.retain(|&learner| !self.is_gone(learner) && !is_leaving(&learner));
        change(&mut config, spec.protocol);
        // Members that are away keep their place if the group cannot do without them.
        if self.is_in_reach(entry) {
            config.drop_members(spec.protocol, |member| self.is_gone(member));
            let staying = entry.staying(&config);
            if config.is_settled && config.learners.is_empty() && staying.len() >= spec.copies {
                config.change_members(spec.protocol, |members| {
                    members.retain(|member| !is_leaving(member))
                });
            }
            if !config.is_frozen {
                let missing = spec.copies.saturating_sub(staying.len());
                config.learners.extend(self.place(id, spec, &staying, &entry.leaving, missing));
            }
        }
        if config != entry.config {
            config.epoch += 1;
            let entry = self.entries.get_mut(&id).expect("it was just read");
            entry.leaving.retain(|&place| config.followers().any(|holder| holder.place == place));
            self.set_config(id, config);
        }
    }

    /// Changes what a node offers, and moves copies away until the rest fit. Changes nothing if
    /// they have nowhere to go.
    pub(super) fn set_offer(&mut self, place: usize, bytes: usize) -> Result<(), Refusal> {
        self.nodes[&place].profile.check_offer(bytes)?;
        let before = self.clone();
        let record = self.nodes.get_mut(&place).expect("the caller has found it");
        (record.profile.offer, record.is_retiring) = (bytes, false);
        let (provider, mut kept, mut moved) = (record.provider, 0, Vec::new());
        for (&id, entry) in &mut self.entries {
            if entry.config.followers().any(|holder| holder == provider) {
                if kept + entry.spec.charge() <= bytes && !entry.leaving.contains(&place) {
                    kept += entry.spec.charge();
                } else {
                    entry.leaving.retain(|&other| other != place);
                    entry.leaving.push(place);
                    moved.push(id);
                }
            }
        }
        // Room for every copy is set aside now, so that the hand-over cannot get stuck.
        self.roster += 1;
        moved.iter().for_each(|&id| self.repair(id));
        self.schedule_repairs();
        let Some(id) = moved.into_iter().find(|id| self.entries[id].is_short()) else {
            return Ok(());
        };
        *self = before;
        let spec = &self.entries[&id].spec;
        let others = self.present().filter(|record| record.agent.place != place);
        Err(Cause::NoRoom.because(format_args!(
            "node {place} cannot hand over its copy of {}, which has {} of {}: the {} other nodes in service have \
             {} free in all, and each copy needs a node of its own. Add one with `pagemesh join`, or free something",
            self.title(id),
            spec.copies,
            size(spec.bytes),
            others.clone().count(),
            size(others.map(super::NodeRecord::free).fold(0, usize::saturating_add)),
        )))
    }

    pub(super) fn release_retired(&mut self) {
        let is_needed = |provider| {
            self.entries.values().flat_map(|entry| entry.config.holders()).any(|at| at == provider)
        };
        let done = self.nodes.values().find(|record| {
            record.is_retiring && (record.process.is_none() || !is_needed(record.provider))
        });
        if let Some(place) =
            done.map(|record| record.agent.place).filter(|_| self.phase == StorePhase::Serving)
        {
            self.nodes.remove(&place);
            self.roster += 1;
            self.release_retired();
        }
    }
}
