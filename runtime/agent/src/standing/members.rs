//! Changes a standing store's nodes while it is up: `pagemesh join`, `rejoin`, `retire` and `reconfigure`.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use pagemesh_blockstore::{NodeState, NodeView, Overview};
use pagemesh_blockstore_client::{Answer, MetadataRequest};
use pagemesh_membership::MemberId;
use pagemesh_node::provider::save_folders;
use pagemesh_os::codec;

use super::admin::StoreAdmin;
use super::locations::{MAX_STANDING_NODES, NodeLocation, NodesConfig};
use super::starting::{Admission, NewNode, StoreInfo, admit_agents, new_nodes, start_agents};
use super::{files, folder};
use crate::bootstrap::ClusterConfig;
use crate::bootstrap::address::{self, Destination};
use crate::bootstrap::message::VERSION;
use crate::console::say;
use crate::job_folder::JobFolder;
use crate::machine::host_name;

/// Starts agents for a store that is up, and makes them members.
struct NodeAdder {
    store: StoreInfo,
    cluster: ClusterConfig,
    on_joined: OnJoined,
}

/// Is given the number of each node that has joined.
type OnJoined = fn(usize) -> Result<()>;

impl NodeAdder {
    fn new(
        admin: &StoreAdmin,
        overview: &Overview,
        mut cluster: ClusterConfig,
        on_joined: OnJoined,
    ) -> Result<Self> {
        ensure!(
            admin.dir.is_dir(),
            "{:?} is no folder. Put the key file in one, with the name key",
            admin.dir
        );
        cluster.fall_back_on_json(&overview.settings.cluster_json);
        let mut addresses = overview.agents.iter().map(|(_, profile)| profile.address.ip());
        let store = StoreInfo {
            dir: std::path::absolute(&admin.dir)?.into(),
            credentials: admin.credentials.clone(),
            settings: overview.settings.clone(),
            peer_ip: addresses.find(|ip| !ip.is_loopback()),
        };
        Ok(Self { store, cluster, on_joined })
    }

    /// Admits one node at a time, so that a failure leaves no more than one member that never came.
    fn add(&self, admin: &mut StoreAdmin, nodes: Vec<NewNode>) -> Result<()> {
        for (process, report) in start_agents(&self.store, &self.cluster, nodes)? {
            let mut profile = Vec::new();
            codec::encode(&report.profile, &mut profile);
            let Answer::Admitted { place, incarnation } =
                admin.request(MetadataRequest::Admit { release: VERSION.to_owned(), profile })?
            else {
                bail!("the store answered out of turn");
            };
            let id = MemberId { place, incarnation };
            let admission = Admission { id, founding: None, saves: Default::default() };
            admit_agents(vec![(process, admission)])?;
            let is_running = |overview: &Overview| {
                let mut members = overview.agents.iter().zip(&overview.nodes);
                members.any(|((agent, _), node)| *agent == id && node.state == NodeState::Running)
            };
            let unheard = format!("node {place} is not heard by the others");
            let overview = admin.wait_until(&unheard, is_running)?;
            admin.record_members(&overview)?;
            (self.on_joined)(place)?;
        }
        Ok(())
    }
}

/// Adds nodes, and calls `on_joined` with the number of each.
pub fn join(config: &NodesConfig, on_joined: OnJoined) -> Result<()> {
    let (mut admin, locations) = (StoreAdmin::connect(&config.dir)?, config.locations(|| 1)?);
    let overview = admin.describe()?;
    ensure!(
        overview.nodes.len() + locations.len() <= MAX_STANDING_NODES,
        "a store can have {MAX_STANDING_NODES} nodes, and has {}",
        overview.nodes.len()
    );
    let adder = NodeAdder::new(&admin, &overview, config.cluster.clone(), on_joined)?;
    let is_on_one_machine = adder.store.peer_ip.is_none();
    let logins = locations.iter().filter_map(|location| location.login.as_deref());
    ensure!(
        !is_on_one_machine || matches!(address::destination_of(logins), Destination::ThisMachine),
        "the store listens on this machine only. Take it down, and bring it up with --interface or --subnet"
    );
    let is_free = |&place: &usize| {
        overview.nodes.iter().all(|node| node.id != place)
            && !folder::is_running(&config.dir, Some(place))
    };
    // On one machine, a new node offers as much as the others. On its own host, it decides for itself.
    let largest_offer = overview.nodes.iter().map(|node| node.offered_bytes).max();
    let offer = config.memory.or(largest_offer.filter(|_| is_on_one_machine));
    adder.add(&mut admin, new_nodes((0..).filter(is_free), &locations, offer))
}

/// Starts the agents again whose processes have ended. Returns whether any node was away.
pub fn rejoin(admin: &mut StoreAdmin, overview: &Overview, on_joined: OnJoined) -> Result<bool> {
    let overview =
        &if overview.leader.is_some() { overview.clone() } else { admin.wait_for_leader()? };
    let adder = NodeAdder::new(admin, overview, ClusterConfig::default(), on_joined)?;
    let members = overview.agents.iter().zip(&overview.nodes);
    let away = members.filter(|(_, node)| node.state == NodeState::Away);
    let mut failures = Vec::new();
    for ((agent, profile), _) in away.clone() {
        let login = Some(profile.login.clone()).filter(|login| *login != host_name());
        let node = NewNode {
            place: agent.place,
            location: NodeLocation { login, group: profile.group.clone() },
            succeeds: Some(*agent),
            offer: Some(profile.offer),
            nodes_on_host: 1,
        };
        failures.extend(adder.add(admin, vec![node]).err().map(|error| format!("{error:#}")));
    }
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(away.count() > 0)
}

/// Changes how many bytes a node offers, and waits until its copies fit.
pub fn reconfigure(dir: &Path, place: usize, bytes: usize) -> Result<()> {
    let mut admin = StoreAdmin::connect(dir)?;
    admin.request(MetadataRequest::Offer { place, bytes })?;
    let fits = |node: &NodeView| node.offered_bytes == bytes && node.used_bytes <= bytes;
    let is_done =
        |overview: &Overview| overview.nodes.iter().all(|node| node.id != place || fits(node));
    let stuck = format!("node {place} has not handed over enough of its copies");
    admin.wait_until(&stuck, is_done).map(drop)
}

/// Takes a node out, once it has handed over its copies, and restripes the store's files without it.
pub fn retire(dir: &Path, place: usize) -> Result<()> {
    let mut admin = StoreAdmin::connect(dir)?;
    ensure!(
        !JobFolder::is_in_use(dir),
        "a job or a command is using the files in {dir:?}, so node {place} cannot hand its part of them over. Wait for that to end"
    );
    let before = admin.describe()?;
    admin.request(MetadataRequest::Retire { place })?;
    let is_gone = |overview: &Overview| overview.nodes.iter().all(|node| node.id != place);
    let overview =
        admin.wait_until(&format!("node {place} has not handed over its copies"), is_gone)?;
    admin.record_members(&overview)?;
    if before.nodes.iter().any(|node| node.id == place && node.state != NodeState::Away) {
        admin.wait_for_end(Some(place))?;
    }
    let unfinished = format!(
        "node {place} has retired, but files may still have a copy in its folder. Keep that until `pagemesh fs resize` has succeeded on one of the store's hosts"
    );
    if dir.is_dir() {
        files::restripe(dir, &overview).context(unfinished)?;
        say(format_args!("node {place} has retired"));
        if save_folders(dir).list(place).is_ok_and(|files| !files.is_empty()) {
            say(
                "its folder has a part of the last save, which a power cut would need. Keep it until the next `down`",
            );
        }
    } else {
        // This host has only a copy of the store's key, and not its folders, so the files cannot be
        // restriped from here.
        say(unfinished);
    }
    Ok(())
}
