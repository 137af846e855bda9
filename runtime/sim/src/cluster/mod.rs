//! The agents around a [`World`]. Real Raft, the real director and the real opening of the store
//! start, halt and replace its nodes, over a network that loses and reorders their messages.
//!
//! Beside the world's invariants, these hold at every step: an epoch has one plan, a node has one
//! process, and the store is never opened under a running node.

mod agents;
mod faults;
mod host;
mod node_process;
mod nodes;
mod store_task;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use pagemesh_checkpoint::{EpochPlan, Level};
use pagemesh_membership::{JobSettings, MemberId, MemberMessage, Record, TICK, Verdict};

use self::agents::SimAgent;
use self::host::SimHost;
use crate::disks::SimDisks;
use crate::scheduler::Scheduler;
use crate::{Tally, Violation, World};

/// A message between agents takes a round or a few.
const ROUNDS_PER_TICK: u64 = 10;
pub(crate) const NODE_TIMEOUT: Duration = Duration::from_secs(3);
pub(crate) const DISK_TIMEOUT: Duration = Duration::from_secs(70);
/// Longer than any chain of time-outs that a job may wait through.
pub(crate) const STUCK_AFTER: Duration = Duration::from_secs(180);

pub(crate) struct Cluster<'a> {
    pub world: World,
    /// By place, as are the agents.
    pub hosts: Vec<SimHost>,
    pub agents: Vec<SimAgent>,
    /// The latest that any leader has had.
    pub record: Record,
    /// The share of the agents' messages that are lost.
    pub loss: f64,
    /// The most steps that the world takes in a round.
    pub pace: usize,
    /// Whether a node notices that its peer has closed their link, as it does at once over TCP.
    pub sees_closed_links: bool,
    /// While this is set, the program gains an iteration each second if it has done the last. The
    /// iteration ends with a checkpoint of this level.
    pub endless_work: Option<Level>,
    /// Since the job's start.
    pub now: Duration,
    /// How many steps the world has taken.
    pub steps: usize,
    /// The places that have needed a connection, the lower first.
    pub pairs: BTreeSet<(usize, usize)>,
    /// The epochs that the store has been opened for.
    pub opened_epochs: BTreeSet<u64>,
    pub tally: &'a mut Tally,
    /// Sees each step of the world, each new record and each injected fault.
    pub observe: &'a dyn Fn(&dyn std::fmt::Debug),
    rng: Rng,
    scheduler: Scheduler,
    rounds: u64,
    in_flight: Vec<(MemberId, MemberId, MemberMessage)>,
    plans: BTreeMap<u64, EpochPlan>,
}

pub(crate) fn settings(retries: u32, partition_timeout: Duration) -> JobSettings {
    JobSettings {
        is_cluster: true,
        default_ranks: None,
        folders: Vec::new(),
        retries,
        node_timeout: NODE_TIMEOUT,
        disk_timeout: DISK_TIMEOUT,
        start_timeout: NODE_TIMEOUT,
        partition_timeout,
        intervals: [None; 2],
        arrangement: Default::default(),
    }
}

impl<'a> Cluster<'a> {
    /// Launches a job with `--resume`, on a host for each of `disks`. No node of `world` may run.
    pub fn launch(
        mut world: World,
        disks: Vec<SimDisks>,
        has_witness: bool,
        settings: JobSettings,
        mut rng: Rng,
        tally: &'a mut Tally,
    ) -> Self {
        world.prepare_for_new_job();
        let disks = disks.into_iter().chain(has_witness.then(SimDisks::default));
        let hosts: Vec<_> = disks.map(SimHost::new).collect();
        let members = (0..hosts.len()).map(|place| agents::info(MemberId::first_at(place)));
        let record = Record::founding(rng.u64(1..), settings, members.collect(), has_witness);
        let agent = |own: &_| SimAgent::start(own, &record, Duration::ZERO);
        Self {
            world,
            hosts,
            agents: record.members.iter().map(agent).collect(),
            record,
            loss: 0.0,
            pace: 200,
            sees_closed_links: rng.bool(),
            endless_work: None,
            now: Duration::ZERO,
            steps: 0,
            pairs: BTreeSet::new(),
            opened_epochs: BTreeSet::new(),
            tally,
            observe: &|_| {},
            scheduler: Scheduler::new(&mut rng),
            rng,
            rounds: 0,
            in_flight: Vec::new(),
            plans: BTreeMap::new(),
        }
    }

    /// Lets every process have a turn.
    pub fn round(&mut self) -> Result<(), Violation> {
        if self.rounds.is_multiple_of(ROUNDS_PER_TICK) {
            self.now += TICK;
            self.send_heartbeats();
            self.tick_agents();
            if let Some(level) = self.endless_work.filter(|_| self.now.subsec_nanos() == 0) {
                self.world.add_iteration(level);
            }
        }
        self.rounds += 1;
        for place in 0..self.hosts.len() {
            self.run_node_process(place)?;
            self.run_agent(place)?;
        }
        self.deliver_between_agents();
        self.step_world()
    }

    pub fn pass(&mut self, time: Duration) -> Result<(), Violation> {
        let end = self.now + time;
        self.until("the time to pass", |cluster| cluster.now >= end)
    }

    /// Fails if the job is stuck first. `what` says what is expected.
    pub fn until(&mut self, what: &str, is_so: impl Fn(&Self) -> bool) -> Result<(), Violation> {
        let deadline = self.now + STUCK_AFTER;
        while !is_so(self) {
            expect(self.now < deadline, what)?;
            self.round()?;
        }
        Ok(())
    }

    pub fn has_ended(&self) -> bool {
        self.agents.iter().all(|agent| agent.member.is_none())
    }

    /// Returns the verdicts of the members that have lived to the end.
    pub fn until_ended(&mut self) -> Result<Vec<Verdict>, Violation> {
        // A member that misses all of the leader's last messages can only give up.
        self.loss = 0.0;
        self.until("every member to end", Self::has_ended)?;
        Ok(self.agents.iter().filter_map(|agent| Some(agent.ending.clone()?.0)).collect())
    }

    /// The disks of the hosts that run nodes.
    pub fn disks(&self) -> Vec<SimDisks> {
        self.hosts[..self.record.agents().len()].iter().map(|host| host.disks.clone()).collect()
    }
}

pub(crate) fn expect(is_so: bool, what: &str) -> Result<(), Violation> {
    if is_so { Ok(()) } else { Err(Violation::Expected(what.to_owned())) }
}
