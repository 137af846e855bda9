//! Stories of freezes, deaths, bad disks and partitions, each with the end that users are promised.
//!
//! The job is a stencil on a mapped file, which goes on until the story lets it finish.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use pagemesh_checkpoint::Level;
use pagemesh_membership::{JobStage, ResourceFailure, TICK, UserRequest, Verdict};

use crate::cluster::{self, Cluster, DISK_TIMEOUT, NODE_TIMEOUT, expect};
use crate::disks::SimDisks;
use crate::{Kind, Op, Shape, Tally, Violation, World};

const PARTITION_TIMEOUT: Duration = Duration::from_secs(60);
const RETRIES: u32 = 3;
/// Each rank has one page of the file.
const MAX_RANKS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Story {
    /// A node or a host stalls for less than the time-out, and nothing is rolled back.
    Busy,
    /// A node is frozen, is voted out, and is replaced.
    NodeFrozen,
    /// A host is frozen or cut off. The others go on, and it rejoins when it is back.
    HostAway,
    /// The same for the leader's host.
    LeaderAway,
    /// A second host is away before the store has recorded the loss of the first. The job waits.
    SecondHostAway,
    /// The witness is away. Another member leads, and nothing is rolled back.
    WitnessAway,
    /// No side has enough to go on, until the network heals.
    Split,
    /// It never does, and every member gives up.
    SplitForGood,
    /// Hosts die one after another, for as long as a majority is left.
    HostsDie,
    /// A node's disk damages pages, and the node is restarted. The second time it is given up.
    DiskDamages,
    /// A node's disk is full. The others go on, and it rejoins only once it has room.
    DiskFills,
    /// A node's disk hangs, under the node or while the store is opened. The job says so, goes on
    /// without the node, and takes it back when the user asks.
    DiskHangs,
    /// All nodes share a disk that is full, and the job ends with none given up.
    SharedDiskFills,
    /// All nodes share a disk that hangs. The job ends naming it, or soon after a Ctrl-C.
    SharedDiskHangs,
    /// Two nodes die at once, and the job's line names both and the checkpoint that they cost.
    TwoNodesDie,
    AlwaysCrashes,
    Suspended,
    /// Anything, at any moment, and then calm.
    Storm,
}

impl Story {
    pub const ALL: [Self; 18] = [
        Self::Busy,
        Self::NodeFrozen,
        Self::HostAway,
        Self::LeaderAway,
        Self::SecondHostAway,
        Self::WitnessAway,
        Self::Split,
        Self::SplitForGood,
        Self::HostsDie,
        Self::DiskDamages,
        Self::DiskFills,
        Self::DiskHangs,
        Self::SharedDiskFills,
        Self::SharedDiskHangs,
        Self::TwoNodesDie,
        Self::AlwaysCrashes,
        Self::Suspended,
        Self::Storm,
    ];
}

fn launch(nodes: usize, has_witness: bool, rng: Rng, tally: &mut Tally) -> Cluster<'_> {
    let programs = vec![vec![vec![Op::Open(Kind::WritableFile)]]; nodes.min(MAX_RANKS)];
    let (world, store) = World::before_launch(Shape::new(nodes, MAX_RANKS, 1), programs);
    let settings = cluster::settings(RETRIES, PARTITION_TIMEOUT);
    Cluster::launch(world, store.one_for_each_folder(), has_witness, settings, rng, tally)
}

/// Kills the leader's host in a job of many nodes. Returns how many pairs of members have talked
/// by the time that the job runs again.
pub fn lose_leader(nodes: usize, seed: u64) -> Result<usize, Violation> {
    let mut tally = Tally::default();
    let mut cluster = launch(nodes, false, Rng::with_seed(seed), &mut tally);
    cluster.until_running(0, 0)?;
    cluster.end_agent(cluster.leader().expect("a job that runs has had a leader"));
    cluster.until_running(1, 1).map(|()| cluster.pairs.len())
}

pub fn run(seed: u64, told: &mut BTreeMap<Story, u64>) -> Result<(), String> {
    let (mut rng, mut tally) = (Rng::with_seed(seed), Tally::default());
    let story = Story::ALL[rng.usize(..Story::ALL.len())];
    let has_witness = story == Story::WitnessAway || rng.bool();
    let nodes = match story {
        Story::Split | Story::SplitForGood => 4,
        Story::SecondHostAway => rng.usize(5..=7),
        _ => rng.usize(if has_witness { 2 } else { 3 }..=7),
    };
    let mut cluster = launch(nodes, has_witness, rng.fork(), &mut tally);
    *told.entry(story).or_default() += 1;
    tell(story, &mut cluster, &mut rng).map_err(|error| {
        let said: Vec<_> = cluster.hosts.iter().flat_map(|host| &host.said).collect();
        let (now, record) = (cluster.now, &cluster.record);
        let (stage, verdict) = (&record.stage, &record.verdict);
        format!(
            "{story:?} on {nodes} nodes, at {now:?}: {error}\n{said:#?}\n{stage:?}, {verdict:?}"
        )
    })
}

impl Cluster<'_> {
    fn until_running(&mut self, rollbacks: u64, lost: usize) -> Result<(), Violation> {
        let what = format!("the job to run after {rollbacks} rollbacks, without {lost} nodes");
        self.until(&what, |Cluster { record, .. }| {
            record.stage == JobStage::Running
                && record.rollbacks >= rollbacks
                && record.layout.lost.len() == lost
        })
    }

    fn end_with(&mut self, expected: &Verdict) -> Result<(), Violation> {
        let verdicts = self.until_ended()?;
        let is_right = !verdicts.is_empty() && verdicts.iter().all(|verdict| verdict == expected);
        expect(is_right, &format!("{expected:?}, not {verdicts:?}"))
    }

    fn end_naming_disk(&mut self) -> Result<(), Violation> {
        let verdicts = self.until_ended()?;
        let names_disk = verdicts.iter().all(|verdict| matches!(verdict, Verdict::Resource(_)));
        expect(names_disk, &format!("the disk to be named, not {verdicts:?}"))
    }

    fn signal(&mut self, place: usize, number: i32) {
        let request = UserRequest::Signal { number, should_forward: true };
        self.agents[place].tell(|member| member.on_request(request));
    }
}

fn tell(story: Story, cluster: &mut Cluster, rng: &mut Rng) -> Result<(), Violation> {
    if story == Story::AlwaysCrashes {
        while cluster.record.verdict.is_none() {
            cluster.until("rank 0 to start", |cluster| cluster.is_healthy())?;
            cluster.kill_rank(0, libc::SIGSEGV);
            cluster.until("the crash to be noticed", |it| it.record.stage != JobStage::Running)?;
        }
        cluster.end_with(&Verdict::RankKilled { rank: 0, signal: libc::SIGSEGV })?;
        return expect(cluster.record.rollbacks == u64::from(RETRIES), "a rollback for each retry");
    }
    cluster.until_running(0, 0)?;
    cluster.loss = if rng.bool() { 0.02 } else { 0.0 };
    let needs_disks = matches!(
        story,
        Story::DiskFills | Story::DiskHangs | Story::SharedDiskFills | Story::SharedDiskHangs
    );
    let is_permanent = needs_disks || story != Story::TwoNodesDie && rng.u32(..4) == 0;
    cluster.endless_work = Some(if is_permanent { Level::Permanent } else { Level::Memory });
    cluster.pass(TICK * rng.u32(1..30))?;
    let nodes = cluster.record.agents().len();
    let (victim, by_freezing) = (rng.usize(..nodes), rng.bool());
    match story {
        Story::Busy => {
            cluster.freeze_node(victim, true);
            cluster.hosts[victim].is_frozen = by_freezing;
            cluster.pass(NODE_TIMEOUT / 3)?;
            cluster.freeze_node(victim, false);
            cluster.reconnect();
            cluster.pass(2 * NODE_TIMEOUT)?;
            expect(cluster.record.epoch == 0, "no rollback")?;
        }
        Story::NodeFrozen => {
            cluster.freeze_node(victim, true);
            cluster.until_running(1, 0)?;
        }
        Story::HostAway | Story::LeaderAway => {
            let leader =
                cluster.leader().filter(|&place| story == Story::LeaderAway && place < nodes);
            cluster.isolate(leader.unwrap_or(victim), by_freezing);
            cluster.until_running(1, 1)?;
            cluster.pass(TICK * rng.u32(..200))?;
            cluster.reconnect();
            cluster.until_running(1, 0)?;
        }
        Story::SecondHostAway => {
            cluster.isolate(victim, by_freezing);
            cluster.until("the host to be given up", |it| !it.record.layout.lost.is_empty())?;
            cluster.isolate((victim + rng.usize(1..nodes)) % nodes, true);
            cluster.pass(5 * NODE_TIMEOUT)?;
            expect(cluster.record.verdict.is_none(), "the job to wait")?;
            cluster.reconnect();
            cluster.until_running(1, 0)?;
        }
        Story::WitnessAway => {
            cluster.loss = 0.0;
            cluster.isolate(nodes, by_freezing);
            cluster.pass(5 * NODE_TIMEOUT)?;
            cluster.reconnect();
            cluster.pass(NODE_TIMEOUT)?;
            expect(cluster.record.epoch == 0, "no rollback")?;
        }
        Story::Split | Story::SplitForGood => {
            for place in [victim, (victim + rng.usize(1..4)) % 4] {
                cluster.isolate(place, false);
            }
            let iterations = cluster.world.iterations();
            cluster.pass(5 * NODE_TIMEOUT)?;
            // The ranks may have finished an iteration just before the split.
            let has_waited = cluster.world.iterations() <= iterations + 1;
            expect(has_waited && cluster.record.rollbacks == 0, "both sides to wait")?;
            if story == Story::SplitForGood {
                let verdicts = cluster.until_ended()?;
                let have_failed = verdicts.iter().all(|verdict| verdict.exit_code() == 1);
                return expect(have_failed, "all to fail");
            }
            cluster.reconnect();
            cluster.until_running(1, 0)?;
        }
        Story::HostsDie => {
            let mut places: Vec<_> = (0..nodes).collect();
            rng.shuffle(&mut places);
            for (lost, &place) in (1..).zip(&places[..cluster.hosts.len() - 2]) {
                cluster.hosts[place].side = u8::from(rng.bool()) * 2;
                cluster.end_agent(place);
                cluster.until_running(lost as u64, lost)?;
                cluster.pass(NODE_TIMEOUT)?;
            }
        }
        Story::DiskDamages => {
            for (rollbacks, lost) in [(1, 0), (2, 1)] {
                let process = cluster.hosts[victim].process.as_mut().expect("the job runs");
                process.fail(ResourceFailure::damage("damage".to_owned()));
                cluster.until_running(rollbacks, lost)?;
            }
        }
        Story::DiskFills => {
            cluster.set_disk_full(victim, true);
            cluster.until_running(1, 1)?;
            let epoch = cluster.record.epoch;
            cluster.ask_to_rejoin();
            cluster.pass(NODE_TIMEOUT)?;
            expect(cluster.record.epoch == epoch, "a node with a full disk to stay out")?;
            cluster.set_disk_full(victim, false);
            cluster.ask_to_rejoin();
            cluster.until_running(1, 0)?;
        }
        Story::DiskHangs => {
            cluster.hosts[victim].is_disk_hung = true;
            if rng.bool() {
                (0..nodes).for_each(|place| cluster.kill_node(place));
            }
            cluster.pass(DISK_TIMEOUT - NODE_TIMEOUT)?;
            let said = &cluster.hosts[victim].said;
            let warnings = said.iter().filter(|line| line.contains("--disk-timeout")).count();
            expect(warnings == 1 && cluster.record.rollbacks == 0, "a warning, and patience")?;
            cluster.until_running(1, 1)?;
            cluster.pass(2 * NODE_TIMEOUT)?;
            cluster.hosts[victim].is_disk_hung = false;
            cluster.ask_to_rejoin();
            cluster.until_running(1, 0)?;
        }
        Story::SharedDiskFills => {
            (0..nodes).for_each(|place| cluster.set_disk_full(place, true));
            cluster.end_naming_disk()?;
            return expect(cluster.record.layout.lost.is_empty(), "every node to be kept");
        }
        Story::SharedDiskHangs => {
            // One node meets the hang first, and the others when they next use the disk.
            cluster.hosts[victim].is_disk_hung = true;
            cluster.pass(TICK * rng.u32(..200))?;
            cluster.hosts[..nodes].iter_mut().for_each(|host| host.is_disk_hung = true);
            if rng.bool() {
                return cluster.end_naming_disk();
            }
            let began = cluster.now;
            cluster.signal(victim, libc::SIGINT);
            cluster.end_with(&Verdict::Interrupted(libc::SIGINT))?;
            return expect(cluster.now - began < DISK_TIMEOUT / 3, "a prompt end");
        }
        Story::TwoNodesDie => {
            cluster.pass(2 * NODE_TIMEOUT)?;
            let victims = [victim, (victim + 1) % nodes];
            victims.into_iter().for_each(|place| cluster.kill_node(place));
            cluster.until_running(1, 0)?;
            let line = &cluster.record.rollback_log[0].description;
            let is_named = |node| line.contains(&format!("node {node} was killed"));
            let is_right = victims.into_iter().all(is_named) && line.contains("passed over memory");
            expect(is_right, &format!("both nodes and the checkpoint in {line:?}"))?;
        }
        Story::Suspended => {
            (victim..cluster.agents.len()).for_each(|place| cluster.signal(place, libc::SIGTERM));
            if rng.bool() {
                cluster.kill_node(rng.usize(..nodes));
            }
            return cluster.end_with(&Verdict::Suspended);
        }
        Story::Storm => storm(cluster, rng)?,
        Story::AlwaysCrashes => unreachable!("its job never gets this far"),
    }
    cluster.endless_work = None;
    cluster.world.add_exit();
    cluster.end_with(&Verdict::Success)?;
    let is_redundant = cluster.record.layout.live_count() > 1;
    cluster.world.check_committed_in(&SimDisks::gather(&cluster.disks()), is_redundant, rng)
}

fn storm(cluster: &mut Cluster, rng: &mut Rng) -> Result<(), Violation> {
    let (nodes, mut may_replace) = (cluster.record.agents().len(), cluster.record.has_witness);
    cluster.loss = 0.1 * rng.f64();
    for _ in 0..8 {
        let place = rng.usize(..nodes);
        match rng.u32(..8) {
            0 => cluster.kill_node(place),
            1 => cluster.freeze_node(place, true),
            // Until its pages have new mirrors, any further failure might end the job.
            2 if cluster.is_healthy() && cluster.record.layout.lost.is_empty() => {
                cluster.delete_folder(place);
                cluster.until("the job to go on without the folder", Cluster::is_healthy)?;
            }
            3 => cluster.isolate(rng.usize(..cluster.hosts.len()), rng.bool()),
            4 => cluster.hosts.iter_mut().for_each(|host| host.side = rng.u8(..2)),
            // A second death might leave no majority, for good.
            5 if std::mem::take(&mut may_replace) && nodes > 2 => {
                cluster.end_agent(place);
                cluster.replace_agent(place);
            }
            _ => cluster.reconnect(),
        }
        cluster.pass(TICK * if rng.bool() { rng.u32(..4) } else { rng.u32(..70) })?;
    }
    cluster.reconnect();
    cluster.loss = 0.0;
    cluster.pass(5 * NODE_TIMEOUT)?;
    cluster.ask_to_rejoin();
    cluster.until_running(0, 0)
}
