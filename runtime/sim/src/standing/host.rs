//! A simulated host of a standing store: its agent and its node.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use pagemesh_blockstore::save::LoadPlan;
use pagemesh_blockstore::{ClusterManager, NodeProfile, Provider};
use pagemesh_blockstore_client::{PeerId, ProviderId};
use pagemesh_membership::MemberId;

/// Messages are routed by `PeerId`, so no address is ever used.
pub const ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

pub struct StoreHost {
    pub id: MemberId,
    pub agent: Option<ClusterManager>,
    pub node: Option<(ProviderId, Provider)>,
    /// The agent, and below it the node, is frozen until this time.
    pub agent_thaws_at: Duration,
    pub node_thaws_at: Duration,
    /// What the host's clock shows at time zero, and how fast it runs.
    pub clock: (Duration, f64),
    pub saves: LoadPlan,
    pub has_committed: bool,
}

pub fn node_profile(place: usize, succeeds: Option<MemberId>) -> NodeProfile {
    NodeProfile {
        place,
        host: format!("host-{place}"),
        login: String::new(),
        address: ADDRESS,
        pid: 1,
        group: format!("rack-{}", place % 2),
        offer: 1 << 30,
        memory: 1 << 30,
        succeeds,
    }
}

impl StoreHost {
    pub fn peer_id(&self) -> PeerId {
        pagemesh_blockstore::peer_id(self.id)
    }

    /// The id of the node, if one runs.
    pub fn node_id(&self) -> Option<ProviderId> {
        self.node.as_ref().map(|&(id, _)| id)
    }

    /// What the host's clock shows at the simulator's time `now`.
    pub fn time(&self, now: Duration) -> Duration {
        self.clock.0 + now.mul_f64(self.clock.1)
    }
}
