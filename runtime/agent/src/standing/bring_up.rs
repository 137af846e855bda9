//! `pagemesh up`: starts a standing store, with all that it had when it went down.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use indicatif::HumanDuration;
use pagemesh_blockstore::save::StartupPlan;
use pagemesh_blockstore::{Overview, StoreMetadata, StoreSettings, peer_id};
use pagemesh_blockstore_client::{Credentials, random_number};
use pagemesh_membership::MemberId;
use pagemesh_net::{Privacy, Secret};
use pagemesh_node::TransportKind;
use pagemesh_node::provider::save_folders;

use super::admin::{NO_MAJORITY, StoreAdmin};
use super::folder;
use super::saved_config::{SavedConfig, UpConfig};
use super::starting::{Admission, StoreInfo, admit_agents, new_nodes, start_agents};
use super::take_down::warn_of_leftovers;
use crate::bootstrap::message::VERSION;
use crate::bootstrap::{ExternalLauncher, address};
use crate::console::{say, warn};
use crate::local_store;

const USUAL_TIMEOUT: Duration = Duration::from_secs(5);
/// `up` names this many stale blocks and spaces, and counts the rest.
const MAX_NAMED: usize = 16;

/// As many nodes as the store went down with, or else as its files are striped over.
fn usual_count(dir: &Path) -> usize {
    match save_folders(dir).inventory().unwrap_or_default().count_last() {
        0 => local_store::open(dir).map_or(1, |store| store.catalogue().layout.nodes),
        count => count,
    }
}

pub fn up(given: &UpConfig) -> Result<()> {
    let dir = &given.nodes.dir;
    if let Some(ExternalLauncher { name, .. }) = ExternalLauncher::detect()? {
        bail!(
            "`pagemesh up` starts the nodes itself. Run it once, without {name}, and give it --hosts"
        );
    }
    let mut config = SavedConfig::read(dir)?.unwrap_or_default();
    // The saved cluster settings fill in for those that are not given.
    let cluster = &config.override_with(given);
    config.nodes = match &config.nodes[..] {
        [] => given.nodes.locations(|| usual_count(dir))?,
        last => given.nodes.locations_after(last)?,
    };
    let places = config.number_nodes();
    folder::create(dir)?;
    if let Some((_, overview)) = StoreAdmin::find(dir)? {
        if overview.leader.is_none() {
            bail!("the store in {dir:?} is already up, but {NO_MAJORITY}");
        }
        bail!(
            "the store in {dir:?} is already up, with {} nodes. Add nodes with `pagemesh join`, or restart dead ones with `pagemesh rejoin`",
            overview.nodes.len()
        );
    }
    let is_tcp = config.transport == Some(TransportKind::Tcp);
    let privacy = if is_tcp { Privacy::Clear } else { Privacy::Encrypted };
    let client_timeout = config.client_timeout_ms.map_or(USUAL_TIMEOUT, Duration::from_millis);
    let credentials = Credentials::new(Secret::generate()?, privacy, client_timeout);
    let settings = StoreSettings {
        release: VERSION.to_owned(),
        node_timeout: config.node_timeout_ms.map_or(USUAL_TIMEOUT, Duration::from_millis),
        client_timeout,
        accepts_loss: given.accept_loss,
        cluster_json: serde_json::to_string(cluster)?,
    };
    let logins = config.nodes.iter().filter_map(|location| location.login.as_deref());
    let peer_ip =
        Some(address::choose_for_starter(cluster, logins)?.ip).filter(|ip| !ip.is_loopback());
    let store = StoreInfo { dir: std::path::absolute(dir)?.into(), credentials, settings, peer_ip };
    let nodes = new_nodes(places.iter().copied(), &config.nodes, config.memory);
    let (processes, reports): (Vec<_>, Vec<_>) =
        start_agents(&store, cluster, nodes)?.into_iter().unzip();

    let inventories = Vec::from_iter(reports.iter().map(|report| report.saves.clone()));
    let startup = StartupPlan::plan(&inventories, given.accept_loss, random_number()?)
        .map_err(anyhow::Error::msg)?;
    if reports.iter().any(|report| report.finds_old_key) {
        let contents =
            if startup.last.is_some() { "as it was when it last went down" } else { "empty" };
        warn(format_args!("the store ended without `pagemesh down`, and comes up {contents}"));
    }
    startup.warnings.iter().for_each(warn);
    let founders = Vec::from_iter(reports.into_iter().map(|report| report.profile));
    let StoreInfo { mut credentials, settings, .. } = store;
    credentials.agents = founders
        .iter()
        .map(|founder| (peer_id(MemberId::first_at(founder.place)), founder.address))
        .collect();
    let metadata = StoreMetadata::founding(settings, founders, &startup);
    let admissions = places.into_iter().zip(startup.load_plans).map(|(place, saves)| Admission {
        id: MemberId::first_at(place),
        founding: Some(metadata.clone()),
        saves,
    });
    admit_agents(processes.into_iter().zip(admissions).collect())?;
    wait_until_serving(StoreAdmin::new(dir, credentials)?, &config)
}

/// Names what has come up from a copy that may lack updates, with the age of that copy.
fn warn_of_stale(overview: &Overview) {
    let blocks = overview.blocks.iter().filter(|block| block.stale).map(|block| {
        let name = block.name.as_ref().map_or(block.id.clone(), |name| format!("{name:?}"));
        (format!("block {name}"), block.saved_at)
    });
    let spaces = overview.spaces.iter().filter(|space| space.stale);
    let spaces =
        spaces.map(|space| (format!("a part of the space {:?}", space.name), space.saved_at));
    let mut stale = spaces.chain(blocks);
    for (title, saved_at) in stale.by_ref().take(MAX_NAMED) {
        let saved_at = UNIX_EPOCH + Duration::from_secs(saved_at.unwrap_or_default());
        warn(format_args!(
            "{title} may be out of date: no copy that was sure to be current could be saved, and it is back from one that was saved {} ago",
            HumanDuration(saved_at.elapsed().unwrap_or_default())
        ));
    }
    if let more @ 1.. = stale.count() {
        warn(format_args!(
            "{more} more may be out of date. `block ls --json` and `tuple ls --json` show them as stale, with the time of their save"
        ));
    }
}

fn wait_until_serving(mut admin: StoreAdmin, config: &SavedConfig) -> Result<()> {
    const STUCK: &str = "the store has not come up. Its hosts must reach each other: choose a network with --interface or \
                         --subnet, and give --ports if there is a firewall";
    let outcome = admin.wait_until(STUCK, |overview| {
        overview.failure.is_some() || !overview.is_starting && overview.is_steady
    });
    let overview = outcome.as_ref().cloned().or_else(|_| admin.describe()).context(STUCK)?;
    overview.troubles.iter().for_each(warn);
    if let Some(failure) = outcome.err().or(overview.failure.clone().map(anyhow::Error::msg)) {
        warn_of_leftovers(admin.quit(&overview)?);
        admin.wait_for_end(None)?;
        return Err(failure);
    }
    warn_of_stale(&overview);
    config.write(&admin.dir);
    admin.record_members(&overview)?;
    let hosts = BTreeSet::from_iter(overview.nodes.iter().map(|node| &node.host));
    if hosts.len() == 2 {
        warn(
            "a store on two hosts survives the death of a node's process, but not that of a host. That takes three",
        );
    }
    let short =
        overview.blocks.iter().filter(|block| !block.redundant && !block.nodes.is_empty()).count()
            + overview.spaces.iter().filter(|space| !space.redundant && !space.is_lost()).count();
    if short > 0 {
        warn(format_args!(
            "too few nodes have room for all the copies of some blocks or spaces ({short}). Add some with `pagemesh join`"
        ));
    }
    if let Some(node) = overview.nodes.iter().find(|node| node.used_bytes > node.offered_bytes) {
        warn(format_args!(
            "node {} has loaded {}, which is more than it offers. Use `pagemesh reconfigure`",
            node.id,
            ByteSize(node.used_bytes as u64)
        ));
    }
    say(format_args!(
        "the store is up. Nodes: {}; blocks: {}; tuple spaces: {}",
        overview.nodes.len(),
        overview.blocks.len(),
        overview.spaces.len()
    ));
    Ok(())
}
