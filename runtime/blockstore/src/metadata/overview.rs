//! The metadata as `pagemesh status` shows it. A command may be newer than the store that it asks,
//! so a field that is added needs a default.

use std::collections::BTreeMap;

use pagemesh_blockstore_client::{GroupId, Protocol, ProviderId};
use pagemesh_membership::MemberId;
use serde::{Deserialize, Serialize};

use super::spaces::nodes_to_tolerate;
use super::{
    Availability, Backup, GroupRecord, NodeProfile, NodeRecord, StoreMetadata, StorePhase,
    StoreSettings,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Starting,
    Running,
    Retiring,
    Away,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeView {
    pub id: usize,
    pub pid: u32,
    pub state: NodeState,
    pub host: String,
    pub agent_pid: u32,
    pub group: String,
    pub offered_bytes: usize,
    pub used_bytes: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupView {
    pub name: String,
    pub manager: Option<usize>,
    pub standby: Option<usize>,
    pub free_bytes: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlockView {
    pub id: String,
    pub name: Option<String>,
    pub bytes: usize,
    pub copies: usize,
    pub protocol: Protocol,
    #[serde(default)]
    pub spread: bool,
    #[serde(default)]
    pub hashed: bool,
    /// The nodes that have a copy. Empty if the block is lost.
    pub nodes: Vec<usize>,
    pub redundant: bool,
    /// When its copy on disk was saved, in seconds since 1970.
    #[serde(default)]
    pub saved_at: Option<u64>,
    /// The block has come up from a copy that may lack updates.
    #[serde(default)]
    pub stale: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpaceView {
    pub name: String,
    pub tolerance: usize,
    pub copies: usize,
    pub bytes: usize,
    /// The nodes of each class's write group. The list of a lost class is empty.
    pub classes: Vec<Vec<usize>>,
    pub redundant: bool,
    /// When the oldest of its classes' copies on disk was saved, in seconds since 1970.
    #[serde(default)]
    pub saved_at: Option<u64>,
    /// A class has come up from a copy that may lack updates.
    #[serde(default)]
    pub stale: bool,
}

impl SpaceView {
    /// Whether any of the space's classes is lost.
    pub fn is_lost(&self) -> bool {
        self.classes.iter().any(Vec::is_empty)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overview {
    pub is_starting: bool,
    pub is_closing: bool,
    pub is_saving: bool,
    /// No group is between two sets of members.
    pub is_steady: bool,
    pub redundant: bool,
    /// The node whose agent leads, if the agent that was asked knows of any.
    pub leader: Option<usize>,
    /// Each node's agent, in the order of `nodes`.
    pub agents: Vec<(MemberId, NodeProfile)>,
    pub nodes: Vec<NodeView>,
    pub groups: Vec<GroupView>,
    pub blocks: Vec<BlockView>,
    pub spaces: Vec<SpaceView>,
    pub troubles: Vec<String>,
    pub failure: Option<String>,
    pub settings: StoreSettings,
}

impl NodeRecord {
    fn view(&self) -> NodeView {
        NodeView {
            id: self.agent.place,
            pid: self.process.map_or(0, |process| process.pid),
            state: match self.availability {
                Availability::Present if self.is_retiring => NodeState::Retiring,
                Availability::Present if self.process.is_none() => NodeState::Starting,
                Availability::Present => NodeState::Running,
                Availability::Away | Availability::LeaseExpired => NodeState::Away,
            },
            host: self.profile.host.clone(),
            agent_pid: self.profile.pid,
            group: self.profile.group.clone(),
            offered_bytes: self.profile.offer,
            used_bytes: self.used,
        }
    }
}

impl GroupRecord {
    fn saved_at(&self) -> Option<u64> {
        if let Backup::Saved { saved_at, .. } = self.backup { Some(saved_at) } else { None }
    }

    fn is_stale(&self) -> bool {
        matches!(self.backup, Backup::Saved { is_stale: true, .. })
    }
}

impl StoreMetadata {
    /// The nodes that have a copy. A group in the backlog still lists members that are gone.
    fn places(&self, id: GroupId) -> Vec<usize> {
        let entry = &self.entries[&id];
        let is_outdated = self.backlog.waiting.contains(&id) && self.is_in_reach(entry);
        let members = entry.config.members.iter();
        members.filter(|&&at| !(is_outdated && self.is_gone(at))).map(|at| at.place).collect()
    }

    fn groups(&self) -> Vec<GroupView> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for record in self.nodes.values() {
            let present = groups.entry(&record.profile.group).or_default();
            present.extend((record.availability == Availability::Present).then_some(record));
        }
        let view = |(name, records): (&String, Vec<&NodeRecord>)| GroupView {
            name: name.clone(),
            manager: records.first().map(|record| record.agent.place),
            standby: records.get(1).map(|record| record.agent.place),
            free_bytes: records.iter().map(|record| record.free()).fold(0, usize::saturating_add),
        };
        groups.into_iter().map(view).collect()
    }

    pub fn overview(&self, leader: Option<MemberId>) -> Overview {
        let is_serving = |member: &ProviderId| {
            self.record_if_running(*member).is_some_and(NodeRecord::is_serving)
        };
        let is_present = |record: &&NodeRecord| record.availability == Availability::Present;
        let present = self.nodes.values().filter(is_present).count();
        let is_redundant = |entry: &GroupRecord| {
            let needed = entry.spec.class.map_or(0, |class| nodes_to_tolerate(class.tolerance));
            entry.is_whole() && entry.config.members.iter().all(is_serving) && present >= needed
        };
        let spaces = self.spaces.keys().filter_map(|name| {
            let space = self.describe_space(name)?;
            let classes = space.classes.iter().map(|id| &self.entries[id]);
            Some(SpaceView {
                name: name.clone(),
                tolerance: space.tolerance,
                copies: space.copies,
                bytes: space.bytes,
                redundant: classes.clone().all(is_redundant),
                classes: space.classes.iter().map(|&id| self.places(id)).collect(),
                saved_at: classes.clone().filter_map(GroupRecord::saved_at).min(),
                stale: classes.clone().any(GroupRecord::is_stale),
            })
        });
        let blocks = self.entries.iter().filter(|(_, entry)| entry.spec.class.is_none());
        let blocks = blocks.map(|(id, entry)| BlockView {
            id: id.to_string(),
            name: entry.spec.name.clone(),
            bytes: entry.spec.bytes,
            copies: entry.spec.copies,
            protocol: entry.spec.protocol,
            spread: entry.spec.is_spread,
            hashed: entry.spec.is_hashed,
            nodes: self.places(*id),
            saved_at: entry.saved_at(),
            stale: entry.is_stale(),
            redundant: is_redundant(entry),
        });
        let mut kept = self.entries.values().filter(|entry| !entry.is_lost());
        Overview {
            is_starting: matches!(self.phase, StorePhase::Starting { .. }),
            is_closing: matches!(self.phase, StorePhase::Closing { .. }),
            is_saving: matches!(self.phase, StorePhase::Saving { .. } | StorePhase::Closed(_)),
            is_steady: self.backlog.waiting.is_empty() && kept.all(GroupRecord::is_steady),
            redundant: self.entries.values().all(is_redundant),
            leader: leader.map(|leader| leader.place),
            agents: self.nodes.values().map(|node| (node.agent, node.profile.clone())).collect(),
            nodes: self.nodes.values().map(NodeRecord::view).collect(),
            groups: self.groups(),
            blocks: blocks.collect(),
            spaces: spaces.collect(),
            troubles: self.troubles.clone(),
            failure: match &self.phase {
                StorePhase::Failed(reason) => Some(reason.clone()),
                _ => None,
            },
            settings: self.settings.clone(),
        }
    }
}
