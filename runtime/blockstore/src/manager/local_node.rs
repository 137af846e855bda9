//! Keeps an agent's own node in line with the metadata, and the metadata in line with that node.

use std::collections::BTreeMap;
use std::time::Duration;

use pagemesh_blockstore_client::{GroupId, ProviderId};
use pagemesh_membership::MemberId;

use super::{ClusterManager, ManagerAction};
use crate::group::GroupConfig;
use crate::metadata::{MetadataCommand, NodeRecord, ProviderProcess};
use crate::save::{LoadReport, SaveId};
use crate::{ProviderCommand, ProviderEvent, StorePhase};

#[derive(Default)]
pub(super) struct LocalNode {
    pub id: ProviderId,
    /// The node's process id, from its start until it has ended.
    pid: Option<u32>,
    /// The node's process, once it serves.
    pub process: Option<ProviderProcess>,
    restored: LoadReport,
    /// The configuration that the node was last given for each group that it has a copy of.
    told: BTreeMap<GroupId, GroupConfig>,
    /// The leader that the node was last told to send each class's deliveries to.
    routes: BTreeMap<GroupId, ProviderId>,
    told_roster: Option<u64>,
    /// The save that the node was last asked to write, with the result once there is one.
    pub save: Option<(SaveId, Option<Result<(), String>>)>,
    /// A lease that has yet to be passed on: its end, and how many metadata commands must have
    /// reached the node first.
    grant: Option<(Duration, u64)>,
}

impl LocalNode {
    pub fn new(agent: MemberId) -> Self {
        let id = ProviderId { place: agent.place, incarnation: u64::from(agent.incarnation) << 32 };
        Self { id, ..Self::default() }
    }

    pub fn on_grant(&mut self, until: Duration, commands: u64) {
        self.grant = Some((until, commands));
    }
}

impl ClusterManager {
    /// The id for the node that is started next, or `None` if none is wanted now.
    pub fn wanted_node(&self) -> Option<ProviderId> {
        let id = ProviderId { incarnation: self.node.id.incarnation + 1, ..self.node.id };
        (self.node.pid.is_none() && self.ending.is_none()).then_some(id)
    }

    /// Whether the metadata has this node as one that serves.
    pub fn is_in_service(&self, node: ProviderId) -> bool {
        let record = self.metadata().record_of(self.own);
        record.is_some_and(|record| record.provider == node && record.is_serving())
    }

    pub(super) fn is_node_silent(&self) -> bool {
        !self.node_detector.is_present(self.own)
    }

    pub fn on_node_started(&mut self, id: ProviderId, pid: u32) {
        self.node = LocalNode { id, pid: Some(pid), ..LocalNode::default() };
    }

    pub fn on_node_ended(&mut self) {
        self.node = LocalNode { id: self.node.id, ..LocalNode::default() };
        self.report_node();
    }

    pub fn on_provider_event(&mut self, event: ProviderEvent) {
        self.node_detector.on_heard(self.own, false);
        match event {
            ProviderEvent::Alive => return,
            ProviderEvent::Reports(reports) => {
                return self.propose(&MetadataCommand::Reports(reports));
            }
            ProviderEvent::Halted(run, copies) => {
                if let Some(halt) = &mut self.halt {
                    halt.on_node_halted(run, copies);
                }
            }
            ProviderEvent::Serving { address, restored } => {
                self.node.told =
                    restored.held.keys().map(|&id| (id, GroupConfig::default())).collect();
                (self.node.process, self.node.restored) =
                    (self.node.pid.map(|pid| ProviderProcess { address, pid }), restored);
            }
            ProviderEvent::Saved(save, result) => {
                if let Some((_, known)) = self.node.save.as_mut().filter(|asked| asked.0 == save) {
                    *known = Some(result);
                }
            }
        }
        self.report_node();
    }

    pub(super) fn report_node(&mut self) {
        let (metadata, LocalNode { id, pid, process, restored, save, .. }) =
            (self.group.state(), &self.node);
        let Some(record) = metadata.record_of(self.own) else { return };
        // While a node starts, the news is that the one before it has ended.
        let is_starting = pid.is_some() && process.is_none();
        let provider = ProviderId { incarnation: id.incarnation - u64::from(is_starting), ..*id };
        let command = match (&metadata.phase, save) {
            _ if record.process != *process || process.is_some() && record.provider != provider => {
                let (process, restored) = (*process, restored.clone());
                MetadataCommand::Node { agent: self.own, provider, process, restored }
            }
            (StorePhase::Saving { save: asked, awaited, .. }, Some((save, Some(result))))
                if asked == save && awaited.contains(id) =>
            {
                MetadataCommand::Saved(*id, *save, result.clone())
            }
            _ => return,
        };
        self.propose(&command);
    }

    pub(super) fn command_node(&mut self) {
        if self.halt.is_some() {
            return;
        }
        let effects = &mut self.group.state_mut().effects;
        let (mut changed, is_all_changed) =
            (std::mem::take(&mut effects.changed), std::mem::take(&mut effects.is_all_changed));
        let (metadata, node) = (self.group.state(), &mut self.node);
        if node.process.is_none()
            || matches!(metadata.phase, StorePhase::Starting { .. } | StorePhase::Failed(_))
        {
            return;
        }
        let mut command = |command| self.actions.push(ManagerAction::Command(command));
        if is_all_changed || node.told_roster.is_none() {
            changed
                .extend(metadata.entries.keys().chain(node.told.keys()).chain(node.routes.keys()));
        }
        if node.told_roster.replace(metadata.roster) != Some(metadata.roster) {
            let peer = |record: &NodeRecord| Some((record.provider, record.process?.address));
            command(ProviderCommand::Peers(metadata.nodes.values().filter_map(peer).collect()));
            command(ProviderCommand::InService(metadata.providers_in_service()));
        }
        for id in changed {
            let entry = metadata.entries.get(&id);
            let class = entry.filter(|entry| entry.spec.class.is_some());
            let leader = class.and_then(|entry| entry.config.members.first().copied());
            if leader != node.routes.get(&id).copied() {
                node.routes.remove(&id);
                node.routes.extend(leader.map(|leader| (id, leader)));
                command(ProviderCommand::Route(id, leader));
            }
            match entry.filter(|entry| entry.config.holders().any(|holder| holder == node.id)) {
                Some(entry) if node.told.get(&id) == Some(&entry.config) => {}
                Some(entry) => {
                    node.told.insert(id, entry.config.clone());
                    command(ProviderCommand::Assign(id, entry.spec.clone(), entry.config.clone()));
                }
                None => {
                    if node.told.remove(&id).is_some() {
                        command(ProviderCommand::Drop(id));
                    }
                }
            }
        }
        if let Some((until, _)) = node.grant.take_if(|(_, commands)| *commands <= metadata.commands)
        {
            command(ProviderCommand::Lease(until));
        }
        if let StorePhase::Saving { save, awaited, .. } = &metadata.phase
            && awaited.contains(&node.id)
            && node.save.as_ref().is_none_or(|(asked, _)| asked != save)
            && let Some((descriptor, copies)) = metadata.node_save_plan(node.id)
        {
            node.save = Some((*save, None));
            command(ProviderCommand::Save(descriptor, copies));
        }
    }
}
