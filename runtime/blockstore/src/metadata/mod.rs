//! The store's metadata, which its agents agree on: its nodes, its groups, and their names.
//!
//! Every agent applies the same commands in the same order, and all policy is in how they are
//! applied. So any agent can answer a client, and a new leader needs no hand-over. For the
//! replicated groups, this is Vertical Paxos's configuration master.

mod backlog;
mod overview;
mod phases;
mod placement;
mod repair;
mod requests;
mod save_plan;
mod spaces;
mod starting;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use pagemesh_blockstore_client::{
    Answer, Contact, GroupId, MetadataRequest, Origin, PeerId, ProviderId,
};
use pagemesh_membership::{MemberId, Replicated};
use pagemesh_os::codec;
use serde::{Deserialize, Serialize};

use self::backlog::{Backlog, REPAIRS_PER_NODE};
pub use self::overview::{BlockView, GroupView, NodeState, NodeView, Overview, SpaceView};
pub use self::phases::{StorePhase, time_to_save};
use crate::answer_cache::{AnswerCache, CallId};
use crate::group::{GroupConfig, ReplicaReport};
use crate::save::{LoadReport, SaveId, SaveLineage, SavedCopy, StartupPlan};
use crate::spec::GroupSpec;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StoreSettings {
    /// Only members of one release can work together.
    pub release: String,
    pub node_timeout: Duration,
    pub client_timeout: Duration,
    /// Come up even if the save lacks something.
    pub accepts_loss: bool,
    /// How `up` reached the store's hosts, for jobs and new nodes to do the same. Only the command
    /// reads this. Its name in JSON must stay, for overviews from other releases.
    #[serde(rename = "reach")]
    pub cluster_json: String,
}

impl StoreSettings {
    pub(crate) fn lease(&self) -> Duration {
        self.node_timeout / 4
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeProfile {
    pub place: usize,
    pub host: String,
    /// What ssh knows the host as.
    pub login: String,
    pub address: SocketAddr,
    pub pid: u32,
    pub group: String,
    pub offer: usize,
    /// The memory that the host had available when the agent started.
    pub memory: usize,
    /// The agent that had the place before, and whose lock the new agent now holds.
    pub succeeds: Option<MemberId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Availability {
    Present,
    /// The node is suspected, and gets no new lease.
    Away,
    /// The node's last lease has run out, so groups may go on without it.
    LeaseExpired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProviderProcess {
    pub address: SocketAddr,
    pub pid: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NodeRecord {
    pub agent: MemberId,
    pub profile: NodeProfile,
    /// The latest provider at this place. `process` is that provider's, unless it has ended.
    pub provider: ProviderId,
    pub process: Option<ProviderProcess>,
    pub availability: Availability,
    pub absences: u64,
    used: usize,
    is_retiring: bool,
}

pub fn peer_id(agent: MemberId) -> PeerId {
    PeerId::Agent { place: agent.place, incarnation: agent.incarnation }
}

impl NodeRecord {
    fn new(incarnation: u32, profile: NodeProfile) -> Self {
        let place = profile.place;
        Self {
            agent: MemberId { place, incarnation },
            profile,
            provider: ProviderId { place, incarnation: 0 },
            process: None,
            availability: Availability::Present,
            absences: 0,
            used: 0,
            is_retiring: false,
        }
    }

    pub fn is_serving(&self) -> bool {
        self.availability == Availability::Present && self.process.is_some()
    }

    fn free(&self) -> usize {
        self.profile.offer.saturating_sub(self.used)
    }

    pub fn contact(&self) -> Contact {
        (peer_id(self.agent), self.profile.address)
    }
}

/// What the disks have of a group.
#[derive(Clone, Copy, Serialize, Deserialize)]
enum Backup {
    /// The group was made since the store came up.
    None,
    /// The last save lists the group, but no copy was found.
    Missing,
    /// `saved_at` is in seconds since 1970. A stale copy may lack updates from before the store went down.
    Saved { save_number: u64, saved_at: u64, is_stale: bool },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct GroupRecord {
    pub spec: GroupSpec,
    /// The configuration has no members if the group is lost.
    pub config: GroupConfig,
    /// The places that are to give their copies up, once others have them.
    leaving: Vec<usize>,
    backup: Backup,
    /// The saved block whose name this one was published under. `backup` is then that block's.
    replaced: Option<Box<(GroupId, GroupSpec)>>,
}

#[derive(Serialize, Deserialize)]
pub enum MetadataCommand {
    /// A client's request. `via` is the place of the agent that answers it.
    Request {
        call: CallId,
        via: usize,
        origin: Origin,
        request: MetadataRequest,
    },
    Node {
        agent: MemberId,
        provider: ProviderId,
        process: Option<ProviderProcess>,
        restored: LoadReport,
    },
    Reports(Vec<(GroupId, u64, ReplicaReport)>),
    Saved(ProviderId, SaveId, Result<(), String>),
    /// Changes a node's availability, if its count of absences is still the given one.
    Availability(MemberId, Availability, u64),
    /// Frees a draft, if it still has that many touches.
    Expire(GroupId, u64),
    /// Save all that can be saved, since the processes are about to be killed.
    Terminate,
    GiveUpClosing,
    /// Starts further repairs, if still only so many have been started.
    PassStuckRepairs(u64),
}

/// What applying commands has left for this agent to do.
#[derive(Clone, Default)]
pub(crate) struct PendingEffects {
    pub answers: Vec<(usize, CallId, Answer)>,
    pub changed: BTreeSet<GroupId>,
    pub is_all_changed: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StoreMetadata {
    pub settings: StoreSettings,
    pub phase: StorePhase,
    /// How many commands have been applied.
    pub(crate) commands: u64,
    /// The version of `nodes`, which rises when one of them changes.
    pub(crate) roster: u64,
    pub(crate) nodes: BTreeMap<usize, NodeRecord>,
    /// How many agents have been admitted since the founding.
    pub(crate) admissions: u32,
    pub(crate) entries: BTreeMap<GroupId, GroupRecord>,
    names: BTreeMap<String, GroupId>,
    /// The first class of each tuple space, by the space's name.
    spaces: BTreeMap<String, GroupId>,
    /// The blocks that have no name now: how often each has been touched, and the name that it is
    /// to have or has had.
    pub(crate) drafts: BTreeMap<GroupId, (u64, Option<String>)>,
    /// The last save that was begun.
    save: SaveId,
    lineage: SaveLineage,
    /// While the store comes up, what the node at each place has loaded.
    loaded: BTreeMap<usize, BTreeMap<GroupId, SavedCopy>>,
    pub(crate) backlog: Backlog,
    /// How many repairs may be under way for each node. The simulator lowers it, to reach the backlog.
    pub repairs_per_node: usize,
    /// What went wrong the last time that the store came up or tried to go down.
    pub(crate) troubles: Vec<String>,
    answers: AnswerCache,
    #[serde(skip)]
    pub(crate) effects: PendingEffects,
}

impl StoreMetadata {
    pub fn founding(
        settings: StoreSettings,
        founders: Vec<NodeProfile>,
        startup: &StartupPlan,
    ) -> Self {
        let (lacks_listing, lost) = (startup.last.is_some(), BTreeMap::new());
        let record = |founder: NodeProfile| (founder.place, NodeRecord::new(0, founder));
        Self {
            settings,
            phase: StorePhase::Starting { lacks_listing, lost },
            roster: 1,
            nodes: founders.into_iter().map(record).collect(),
            save: startup.next,
            lineage: startup.lineage.clone(),
            repairs_per_node: REPAIRS_PER_NODE,
            ..Self::default()
        }
    }

    pub fn group(&self, id: GroupId) -> Option<(&GroupSpec, &GroupConfig)> {
        self.entries.get(&id).map(|entry| (&entry.spec, &entry.config))
    }

    pub(crate) fn agents(&self) -> impl Iterator<Item = MemberId> {
        self.nodes.values().map(|record| record.agent)
    }

    /// The providers that groups may count on.
    pub(crate) fn providers_in_service(&self) -> BTreeSet<ProviderId> {
        let providers = self.nodes.values().map(|record| record.provider);
        providers.filter(|&provider| !self.is_gone(provider)).collect()
    }

    pub(crate) fn record_of(&self, agent: MemberId) -> Option<&NodeRecord> {
        self.nodes.get(&agent.place).filter(|record| record.agent == agent)
    }

    /// The record of the provider's place, or `None` if the provider's process has ended.
    fn record_if_running(&self, provider: ProviderId) -> Option<&NodeRecord> {
        let record = self.nodes.get(&provider.place);
        record.filter(|record| record.provider == provider && record.process.is_some())
    }

    /// Changes a group's configuration, and updates the memory that each node has in use.
    fn set_config(&mut self, id: GroupId, config: GroupConfig) {
        let entry = self.entries.get_mut(&id).expect("the caller has found it");
        let old = std::mem::replace(&mut entry.config, config);
        let charge = entry.spec.charge();
        for (config, is_new) in [(&old, false), (&entry.config, true)] {
            for holder in config.followers() {
                let record = self.nodes.get_mut(&holder.place);
                if let Some(record) = record.filter(|record| record.provider == holder) {
                    record.used = if is_new { record.used + charge } else { record.used - charge };
                }
            }
        }
        self.effects.changed.insert(id);
    }

    fn names_of(&mut self, spec: &GroupSpec) -> &mut BTreeMap<String, GroupId> {
        if spec.class.is_some() { &mut self.spaces } else { &mut self.names }
    }

    fn insert(&mut self, id: GroupId, spec: GroupSpec) {
        let name = spec.name.clone().filter(|_| spec.class.is_none_or(|class| class.index == 0));
        self.names_of(&spec).extend(name.map(|name| (name, id)));
        let record = GroupRecord {
            spec,
            config: GroupConfig::default(),
            leaving: Vec::new(),
            backup: Backup::None,
            replaced: None,
        };
        self.entries.insert(id, record);
    }

    /// Starts a group's first epoch since the store came up.
    fn set_first_members(&mut self, id: GroupId, members: Vec<ProviderId>) {
        let config = GroupConfig { epoch: self.commands, members, ..GroupConfig::default() };
        self.set_config(id, config);
    }

    fn remove(&mut self, id: GroupId) {
        self.set_config(id, GroupConfig::default());
        let spec = self.entries.remove(&id).expect("its members were just set").spec;
        spec.name.iter().for_each(|name| _ = self.names_of(&spec).remove(name));
        self.drafts.remove(&id);
        self.backlog.forget(id);
    }

    fn on_node(
        &mut self,
        agent: MemberId,
        provider: ProviderId,
        process: Option<ProviderProcess>,
        restored: LoadReport,
    ) {
        let record = self.nodes.get_mut(&agent.place);
        let Some(record) = record.filter(|record| record.agent == agent) else { return };
        if (provider, process.is_none()) <= (record.provider, record.process.is_none()) {
            return;
        }
        if provider != record.provider {
            record.used = 0;
        }
        (record.provider, record.process) = (provider, process);
        self.take_in_save(provider.place, restored);
        self.on_nodes_changed();
    }

    fn on_availability(&mut self, agent: MemberId, availability: Availability, absence: u64) {
        let record = self.nodes.get_mut(&agent.place);
        let Some(record) = record.filter(|record| record.agent == agent) else { return };
        let follows = match availability {
            Availability::Away => record.availability == Availability::Present,
            Availability::LeaseExpired => record.availability == Availability::Away,
            Availability::Present => record.availability != Availability::Present,
        };
        if follows && record.absences == absence {
            record.availability = availability;
            record.absences += u64::from(availability == Availability::Away);
            self.on_nodes_changed();
        }
    }

    fn on_nodes_changed(&mut self) {
        self.roster += 1;
        self.schedule_repairs();
    }

    /// Applies a command that Raft has committed.
    pub fn carry_out(&mut self, command: MetadataCommand) {
        match command {
            MetadataCommand::Request { call, via, origin, request } => {
                let answer = self.answer_once(call, &origin, request);
                self.effects.answers.extend(answer.map(|answer| (via, call, answer)));
            }
            MetadataCommand::Node { agent, provider, process, restored } => {
                self.on_node(agent, provider, process, restored)
            }
            MetadataCommand::Reports(reports) => reports
                .into_iter()
                .for_each(|(id, epoch, report)| self.on_report(id, epoch, report)),
            MetadataCommand::Saved(provider, save, result) => self.on_saved(provider, save, result),
            MetadataCommand::Availability(agent, availability, absence) => {
                self.on_availability(agent, availability, absence)
            }
            MetadataCommand::Expire(id, touches)
                if self.drafts.get(&id).is_some_and(|draft| draft.0 == touches) =>
            {
                self.free(id)
            }
            MetadataCommand::Expire(..) => {}
            MetadataCommand::Terminate => self.close(true),
            MetadataCommand::GiveUpClosing => self.give_up_closing(),
            MetadataCommand::PassStuckRepairs(started) if started == self.backlog.started => {
                self.pass_stuck_repairs()
            }
            MetadataCommand::PassStuckRepairs(_) => {}
        }
        self.start_repairs();
        self.release_retired();
        self.advance_phase();
    }
}

impl Replicated for StoreMetadata {
    fn apply(&mut self, command: &[u8]) {
        self.commands += 1;
        self.carry_out(codec::decode(command).expect("all members are of one release"));
    }

    fn snapshot(&self) -> Vec<u8> {
        codec::to_bytes(self)
    }

    fn restore(&mut self, snapshot: &[u8]) {
        *self = codec::decode(snapshot).expect("all members are of one release");
        self.effects.is_all_changed = true;
    }
}
