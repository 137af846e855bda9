//! The faults that are injected into a simulated store, and how it is healed again.

use std::time::Duration;

use pagemesh_blockstore::save::LoadPlan;
use pagemesh_blockstore::{NodeState, NodeView};
use pagemesh_blockstore_client::{Answer, MetadataRequest};
use pagemesh_membership::MemberId;
use pagemesh_os::codec;

use super::clients::Harness;
use super::cluster::{NODE_TIMEOUT, StoreCluster};
use super::host::{StoreHost, node_profile};

/// A healed store must be whole again by then.
const HEALING: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StoreFault {
    KillNode,
    KillHost,
    FreezeNode,
    FreezeAgent,
    FreezeHost,
    Partition,
    Join,
    Retire,
}

impl StoreFault {
    pub const ALL: [Self; 8] = [
        Self::KillNode,
        Self::KillHost,
        Self::FreezeNode,
        Self::FreezeAgent,
        Self::FreezeHost,
        Self::Partition,
        Self::Join,
        Self::Retire,
    ];
}

/// Whether every live host's node serves, and all that is not lost has all its copies.
fn is_whole(cluster: &StoreCluster) -> bool {
    let is_in_service = |host: &StoreHost| {
        let both = host.agent.as_ref().zip(host.node_id());
        both.is_some_and(|(agent, node)| agent.is_in_service(node))
    };
    cluster.live_hosts().all(is_in_service)
        && cluster.overview().is_some_and(|overview| {
            let nodes = overview.nodes.len();
            let mut short = overview.blocks.iter().filter(|block| !block.redundant);
            short.all(|block| [0, nodes].contains(&block.nodes.len()))
                && overview.spaces.iter().all(|space| space.redundant)
                && overview.nodes.iter().all(|node| node.state == NodeState::Running)
                && overview.is_steady
                && !overview.is_starting
                && nodes == cluster.live_hosts().count()
        })
}

impl Harness {
    /// Runs for a random time up to `longest`. Very short times are as likely as long ones.
    pub fn run_for_up_to(&mut self, longest: Duration) -> Result<(), String> {
        let rng = &mut self.cluster.rng;
        let time = longest.mul_f64(rng.f64()) / (1 << rng.u32(..4).pow(2));
        self.run_for(time)
    }

    pub fn run_until(&mut self, what: &str, is_so: fn(&Self) -> bool) -> Result<(), String> {
        let deadline = self.cluster.now + 2 * HEALING;
        while !is_so(self) {
            if self.cluster.now > deadline {
                return Err(format!("gave up waiting until {what}: {:?}", self.cluster.overview()));
            }
            self.run_for(Duration::from_millis(50))?;
        }
        Ok(())
    }

    /// Chooses different places that have a live agent, and favours the leader's.
    pub fn victims(&mut self, count: usize) -> Vec<usize> {
        let cluster = &mut self.cluster;
        let mut places = Vec::from_iter(cluster.live_hosts().map(|host| host.id.place));
        cluster.rng.shuffle(&mut places);
        let leader = cluster.overview().and_then(|overview| overview.leader);
        let leader = leader.filter(|_| cluster.rng.u8(..3) == 0);
        places.sort_by_key(|&place| Some(place) != leader);
        places.truncate(count);
        places
    }

    pub fn inject(&mut self, fault: StoreFault, places: &[usize]) -> Result<(), String> {
        let thaws_at = self.cluster.now + (3 * NODE_TIMEOUT).mul_f64(self.cluster.rng.f64());
        for &place in places {
            let host = self.cluster.hosts.get_mut(&place).expect("victims are hosts");
            if matches!(fault, StoreFault::FreezeNode | StoreFault::FreezeHost) {
                host.node_thaws_at = host.node_thaws_at.max(thaws_at);
            }
            if matches!(fault, StoreFault::FreezeAgent | StoreFault::FreezeHost) {
                host.agent_thaws_at = host.agent_thaws_at.max(thaws_at);
            }
            match fault {
                StoreFault::KillNode => self.cluster.kill_node(place),
                StoreFault::KillHost => self.cluster.kill_host(place),
                StoreFault::Partition => drop(self.cluster.cut_off.insert(place)),
                StoreFault::Join => {
                    let place = self.cluster.hosts.keys().max().map_or(0, |last| last + 1);
                    return self.admit(place, None);
                }
                // The request may be refused, for lack of other nodes.
                StoreFault::Retire
                    if self.cluster.overview().is_some_and(|overview| overview.nodes.len() > 3) =>
                {
                    return self.ask_agents(MetadataRequest::Retire { place }).map(drop);
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn admit(&mut self, place: usize, succeeds: Option<MemberId>) -> Result<(), String> {
        let profile = codec::to_bytes(&node_profile(place, succeeds));
        match self.ask_agents(MetadataRequest::Admit { release: String::new(), profile })? {
            Ok(Answer::Admitted { place, incarnation }) => {
                self.cluster.start_agent(MemberId { place, incarnation }, None, LoadPlan::default())
            }
            other => return Err(format!("node {place} was not admitted: {other:?}")),
        }
        Ok(())
    }

    pub fn close(&mut self) -> Result<(), String> {
        self.require(MetadataRequest::Close)?;
        // Let the other agents commit, since the one that has answered may have no file to mark.
        self.run_for(Duration::from_millis(10))
    }

    /// Ends partitions, replaces dead hosts, and waits until all that is not lost has all its copies.
    pub fn heal(&mut self) -> Result<(), String> {
        self.cluster.cut_off.clear();
        let hosts = self.cluster.hosts.values();
        let thaws = hosts.map(|host| host.agent_thaws_at.max(host.node_thaws_at));
        let frozen_for = thaws.max().unwrap_or_default().saturating_sub(self.cluster.now);
        self.run_for(frozen_for + NODE_TIMEOUT / 4)?;
        self.run_until("an agent leads", |harness| harness.cluster.overview().is_some())?;
        for (agent, _) in self.cluster.overview().map_or(Vec::new(), |overview| overview.agents) {
            let is_retiring = |node: &NodeView| node.id == agent.place && node.offered_bytes == 0;
            if self.cluster.hosts[&agent.place].agent.is_none()
                && !self.cluster.overview().is_some_and(|now| now.nodes.iter().any(is_retiring))
            {
                self.admit(agent.place, Some(agent))?;
            }
        }
        self.run_until("the store is whole", |harness| is_whole(&harness.cluster))
    }
}
