//! Runs a standing store's real agents, nodes and clients through deaths, freezes and partitions.
//!
//! Every block's history must be linearizable. Within a block's tolerance no call may fail, and
//! once the store is healed it must become whole, go down, and come up with the same contents.

mod blocks;
mod clients;
mod cluster;
mod disks;
mod faults;
pub mod group;
mod host;
mod model;
pub mod real;
pub mod saves;
pub mod space;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pagemesh_blockstore_client::{
    AllocRequest, Answer, Cause, GroupId, GroupOp, MetadataRequest, Protocol, StoreCall,
};

use self::blocks::{BlockLog, BlockUser};
use self::clients::Harness;
use self::cluster::{CLIENT_TIMEOUT, NODE_TIMEOUT};
pub use self::faults::StoreFault;
use self::model::{BlockCall, CELLS};
use crate::linearizability::Timed;

/// Under the majority protocol, the longest that a silent minority may hold a call up.
const NO_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scenario {
    /// One fault at a time, which every block tolerates.
    Tolerated,
    /// Like `Tolerated`, on a network that loses, repeats and delays messages.
    BadNetwork,
    /// A minority of the copies is frozen or killed.
    Minority,
    /// Faults follow each other at any moment, and blocks may be lost.
    Storm,
}

/// A bug that a test plants, to show that the checks would notice it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlantedBug {
    /// Nodes take their leases to last for ever.
    EndlessLeases,
    /// A save removes the earlier ones even if something is lost.
    RemovesNeededSaves,
    /// A save removes files that it does not descend from.
    RemovesForeignSaves,
    /// Nothing is reported as stale.
    HidesStaleness,
    /// A save's file is renamed before its contents have been synced.
    NoSyncBeforeRename,
    /// The rename that commits a save is not synced.
    NoSyncAfterRename,
}

/// How often each thing has happened, to show that the seeds reach it.
pub type CaseCounts = BTreeMap<String, usize>;

fn count(tally: &mut CaseCounts, what: &str, times: usize) {
    *tally.entry(what.to_owned()).or_default() += times;
}

type Logs = Vec<(GroupId, Rc<RefCell<BlockLog>>)>;

pub fn run(seed: u64, bug: Option<PlantedBug>, tally: &mut CaseCounts) -> Result<(), String> {
    let mut rng = Rng::with_seed(seed);
    let scenario = [Scenario::Tolerated, Scenario::BadNetwork, Scenario::Minority, Scenario::Storm]
        [rng.usize(..4)];
    let mut harness = Harness::new(rng.fork(), bug);
    let nodes = rng.usize(3..7);
    harness.cluster.bring_up(nodes)?;
    let mut logs = Logs::new();
    for id in [1, 2].map(GroupId) {
        let (protocol, copies) = match scenario {
            Scenario::Storm if rng.bool() => (Protocol::WriteAll, rng.usize(1..=3)),
            Scenario::Storm => (Protocol::Majority, rng.usize(1..=nodes)),
            _ if scenario == Scenario::Minority || rng.bool() => {
                (Protocol::Majority, rng.usize(3..=nodes))
            }
            _ => (Protocol::WriteAll, rng.usize(2..=3)),
        };
        let request = AllocRequest {
            bytes: 8 * CELLS,
            copies: Some(copies),
            protocol,
            is_spread: rng.bool(),
            is_hashed: rng.bool(),
            name: None,
        };
        harness.require(MetadataRequest::Alloc { id, request, is_draft: false })?;
        logs.push((id, Rc::default()));
    }
    harness.heal()?;
    for (id, log) in logs.iter().cycle().take(6) {
        harness.start_client(BlockUser::new(*id, log.clone()));
    }
    if scenario == Scenario::BadNetwork || scenario == Scenario::Storm && rng.bool() {
        (harness.cluster.loss, harness.cluster.delays) = (rng.f64() / 20.0, rng.f64() / 100.0);
    }
    inject_faults(scenario, &mut harness, tally)?;
    (harness.cluster.loss, harness.cluster.delays) = (0.0, 0.0);
    harness.heal()?;
    logs.iter().for_each(|(_, log)| log.borrow_mut().is_over = true);
    harness.run_until("all calls have ended", |harness| !harness.has_clients())?;

    read_all(&mut harness, &logs)?;
    harness.close()?;
    harness.cluster.kill_all_hosts();
    harness.cluster.bring_up(rng.usize(1..7))?;
    read_all(&mut harness, &logs)?;
    logs.iter()
        .try_for_each(|(_, log)| judge(scenario, &log.borrow(), tally))
        .map_err(|error| format!("{scenario:?}: {error}"))
}

fn inject_faults(
    scenario: Scenario,
    harness: &mut Harness,
    tally: &mut CaseCounts,
) -> Result<(), String> {
    let mut may_kill_a_host = true;
    for _ in 0..if scenario == Scenario::Storm { 8 } else { 3 } {
        harness.run_for_up_to(NODE_TIMEOUT)?;
        let faults: &[_] = match scenario {
            Scenario::Minority => {
                &[StoreFault::KillNode, StoreFault::FreezeNode, StoreFault::FreezeHost]
            }
            _ => &StoreFault::ALL,
        };
        let fault = faults[harness.cluster.rng.usize(..faults.len())];
        // Keep the agents' majority, since a join or a retirement waits for its answer.
        if matches!(fault, StoreFault::KillHost | StoreFault::Join | StoreFault::Retire)
            && scenario == Scenario::Storm
        {
            harness.cluster.cut_off.clear();
            if !may_kill_a_host {
                continue;
            }
            may_kill_a_host = false;
        }
        let hosts = match fault {
            StoreFault::Partition | StoreFault::FreezeHost | StoreFault::FreezeNode
                if scenario != Scenario::Minority =>
            {
                harness.cluster.rng.usize(1..3)
            }
            _ => 1,
        };
        let victims = harness.victims(hosts);
        harness.inject(fault, &victims)?;
        count(tally, &format!("{fault:?}"), 1);
        if scenario != Scenario::Storm {
            let pause = (3 * NODE_TIMEOUT).mul_f64(harness.cluster.rng.f64());
            harness.run_for(pause)?;
            harness.heal()?;
        }
    }
    Ok(())
}

fn read_all(harness: &mut Harness, logs: &Logs) -> Result<(), String> {
    for (id, log) in logs {
        let start = harness.cluster.now;
        let get = GroupOp::Get { ranges: vec![blocks::bytes_of(&(0..CELLS))], fence: None };
        match harness.call(StoreCall::Group(*id, get, Duration::ZERO))? {
            (Ok(Answer::Data { .. }), attachment) => {
                let (end, values) = (Some(harness.cluster.now), blocks::values_in(&attachment));
                let call = BlockCall::Get { cells: 0..CELLS, values, fence: None };
                log.borrow_mut().history.push(Timed { start, end, call });
            }
            (Err(refusal), _) if refusal.cause == Cause::DataLost => {
                log.borrow_mut().failure = Some(refusal.cause)
            }
            (other, _) => return Err(format!("a healed store answers {other:?}")),
        }
    }
    Ok(())
}

fn judge(scenario: Scenario, log: &BlockLog, tally: &mut CaseCounts) -> Result<(), String> {
    let fenced = log.history.iter().filter(|timed| matches!(timed.call, BlockCall::Fenced(_)));
    count(tally, "calls", log.history.len());
    count(tally, "fenced", fenced.count());
    count(tally, "failed", log.failure.is_some().into());
    count(tally, &format!("{scenario:?}"), 1);
    if let Some(cause) = log.failure.filter(|_| scenario != Scenario::Storm) {
        return Err(format!("a call has failed: {cause:?}"));
    }
    if scenario == Scenario::Minority && log.longest > NO_PAUSE {
        return Err(format!("a call has taken {:?}", log.longest));
    }
    // The hosts' clocks may be a little fast.
    model::check_block(&log.history, CLIENT_TIMEOUT.mul_f64(0.98))
}
