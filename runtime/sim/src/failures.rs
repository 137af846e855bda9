//! Random jobs on a whole cluster, with faults injected at random moments, during recoveries too.
//!
//! A job that ends early is resumed, on the same hosts or on others, until it has finished. Its
//! file must then be right. `Cost` says how far back each fault may set the job.

use std::fmt::Debug;
use std::time::Duration;

use fastrand::Rng;
use pagemesh_membership::{JobStage, Verdict};

use crate::cluster::{self, Cluster, STUCK_AFTER, expect};
use crate::disks::SimDisks;
use crate::random_job::random_job;
use crate::{Bug, Case, Tally, Violation, World, seeded};

const PARTITION_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest wait between two faults, for a job that cannot get on.
const MAX_WAIT: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum InjectedFault {
    KillRank,
    KillNode,
    KillTwoNodes,
    FreezeNode,
    /// The launcher replaces the agent, if there is a launcher.
    KillAgent,
    /// The host is frozen or cut off, until the next `Repair`.
    IsolateHost,
    FillDisk,
    DeleteFolder,
    DeleteTwoFolders,
    CutPower,
    /// No fault: hosts and disks work again, and the user asks for the lost nodes to rejoin.
    Repair,
}

/// The worst that the faults so far may cost the job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Cost {
    /// It goes back to its newest checkpoint.
    Rollback,
    /// It opens the store again, and goes back to its newest permanent checkpoint.
    MemoryCheckpoint,
    /// It ends, and goes on from that permanent checkpoint when it is resumed.
    Job,
    /// Some pages have no copy left, and the job may stop for good. It must not read a wrong value.
    Data,
}

struct Run<'a> {
    cluster: Cluster<'a>,
    rng: Rng,
    cost: Cost,
    /// A host or a disk has failed since the job was last healthy, and not only a process.
    has_hardware_fault: bool,
    /// How many times the store had been opened when the cost was last checked.
    openings: usize,
}

/// Makes a job from the seed, and runs it to its end. `observe` sees each step and each fault.
pub fn run(
    seed: u64,
    bug: Option<Bug>,
    tally: &mut Tally,
    observe: &dyn Fn(&dyn Debug),
) -> Result<(), Violation> {
    let mut rng = Rng::with_seed(seed);
    let (shape, programs) = random_job(&mut rng, bug, true);
    let mut length = 0;
    seeded::drive(World::new(shape, programs.clone()), &mut rng, &mut Tally::default(), |_, _| {
        length += 1;
        Ok(())
    })?;
    let (mut world, store) = World::before_launch(shape, programs);
    let is_shared = rng.bool();
    let mut disks = if is_shared { vec![store; shape.nodes] } else { store.one_for_each_folder() };
    let mut faults_left = rng.usize(1..=6);
    loop {
        rng.shuffle(&mut disks);
        let settings = cluster::settings(u32::MAX, PARTITION_TIMEOUT);
        let mut cluster = Cluster::launch(world, disks, rng.bool(), settings, rng.fork(), tally);
        cluster.observe = observe;
        cluster.pace = (length / [10, 40, 150][rng.usize(..3)]).max(8);
        cluster.loss = if rng.bool() { 0.02 } else { 0.0 };
        let mut run = Run {
            cluster,
            rng: rng.fork(),
            cost: Cost::Rollback,
            has_hardware_fault: false,
            openings: 1,
        };
        let result = run.go_through_faults(&mut faults_left, length);
        let Run { cluster, cost: worst, .. } = run;
        let (record, has_lost_data) = (cluster.record.clone(), worst == Cost::Data);
        let is_redundant = worst == Cost::Rollback
            && cluster.live_folders_left() >= record.layout.live_count().max(2);
        (disks, world) = (cluster.disks(), cluster.world);

        let store = SimDisks::gather(&disks);
        let has_committed =
            store.open_store().is_ok_and(|store| store.catalogue().finished_run == record.run);
        match result {
            Ok(verdict) if verdict == Verdict::Success || has_committed => {
                tally.count(Case::AlreadyFinished, !world.has_announced_finish);
                return match world.check_committed_in(&store, is_redundant, &mut rng) {
                    Err(Violation::Unreadable(_)) if has_lost_data => Ok(()),
                    result => result,
                };
            }
            Ok(_) | Err(Violation::Failed(_) | Violation::IndexLost) if has_lost_data => {
                tally.count(Case::Stopped, true);
                return Ok(());
            }
            Ok(verdict) => expect(worst == Cost::Job, &format!("success, not {verdict:?}"))?,
            Err(violation) => return Err(violation),
        }
        tally.count(Case::ResumedWithoutAFolder, store.folders().len() < record.layout.nodes);
        if rng.u32(..3) == 0 {
            // Node-local disks must all take part, so only a shared file system allows fewer hosts.
            let hosts = if is_shared { rng.usize(1..=5) } else { disks.len() + 1 };
            tally.count(Case::ResumedOnOtherNodes, hosts != disks.len());
            disks.resize(hosts, if is_shared { disks[0].clone() } else { SimDisks::default() });
        }
    }
}

impl Run<'_> {
    /// Returns the job's best verdict. The job takes about `length` steps if nothing fails.
    fn go_through_faults(&mut self, left: &mut usize, length: usize) -> Result<Verdict, Violation> {
        while *left > 0 {
            self.wait_for_next_fault(length)?;
            if self.cluster.has_ended() {
                break;
            }
            let fault = self.choose_fault();
            *left -= usize::from(fault != InjectedFault::Repair);
            self.inject(fault);
        }
        if self.rng.bool() {
            self.wait_for_next_fault(length)?;
        }
        self.repair();
        self.wait_until(|it| it.has_ended(), STUCK_AFTER)?;
        let verdicts = self.cluster.until_ended()?;
        let best = verdicts.into_iter().min_by_key(Verdict::exit_code);
        Ok(best.unwrap_or(Verdict::Interrupted(libc::SIGKILL)))
    }

    /// Often aims at a commit or at a stage of a recovery, since those are over in a few steps.
    fn wait_for_next_fault(&mut self, length: usize) -> Result<(), Violation> {
        let is_starting = self.cluster.now.is_zero();
        let will_open_store = is_starting || self.cost >= Cost::MemoryCheckpoint;
        match self.rng.u32(..if is_starting { 16 } else { 8 }) {
            0 | 1 if will_open_store => self.wait_until(|it| it.is_opening_store(), MAX_WAIT)?,
            2 if !self.cluster.is_healthy() => {
                let is_restoring = |stage: &_| matches!(stage, JobStage::Restoring { .. });
                self.wait_until(|it| is_restoring(&it.record.stage), MAX_WAIT)?
            }
            3 => {}
            4 => return self.wait_for_commit(),
            _ => {
                self.wait_until(|it| it.is_healthy(), MAX_WAIT)?;
                let end = self.cluster.steps + self.rng.usize(..=length / 2);
                return self.wait_until(|it| it.steps >= end, MAX_WAIT);
            }
        }
        (0..self.rng.usize(..8)).try_for_each(|_| self.round())
    }

    fn wait_for_commit(&mut self) -> Result<(), Violation> {
        self.wait_until(|it| it.is_healthy() && it.world.is_checkpointing(), MAX_WAIT)?;
        let pace = std::mem::replace(&mut self.cluster.pace, 16);
        self.wait_until(|it| it.world.is_committing(), MAX_WAIT)?;
        self.cluster.pace = pace;
        Ok(())
    }

    fn wait_until(
        &mut self,
        is_so: impl Fn(&Cluster) -> bool,
        limit: Duration,
    ) -> Result<(), Violation> {
        let deadline = self.cluster.now + limit;
        while !is_so(&self.cluster) && !self.cluster.has_ended() && self.cluster.now < deadline {
            self.round()?;
        }
        Ok(())
    }

    fn round(&mut self) -> Result<(), Violation> {
        self.cluster.round()?;
        let openings = self.cluster.opened_epochs.len();
        if openings > self.openings {
            expect(self.cost >= Cost::MemoryCheckpoint, "the memory checkpoint to be used")?;
            self.openings = openings;
        }
        if self.cost < Cost::Data && self.is_calm() {
            (self.cost, self.has_hardware_fault) = (Cost::Rollback, false);
        }
        Ok(())
    }

    /// Whether the job is healthy, and no node is about to rejoin.
    fn is_calm(&self) -> bool {
        let record = &self.cluster.record;
        let may_rejoin = |&node| self.cluster.is_reachable(record.place_of(node));
        self.cluster.is_healthy() && !record.layout.lost.iter().any(may_rejoin)
    }

    fn choose_fault(&mut self) -> InjectedFault {
        use InjectedFault::*;
        let weights = [
            (KillRank, 3),
            (KillNode, 5),
            (KillTwoNodes, 2),
            (FreezeNode, 1),
            (KillAgent, 2),
            (IsolateHost, 3),
            (FillDisk, 1),
            (DeleteFolder, 3),
            (DeleteTwoFolders, 1),
            (CutPower, 3),
            (Repair, 4),
        ];
        let choices = weights.into_iter().flat_map(|(fault, weight)| vec![fault; weight]);
        self.rng.choice(Vec::from_iter(choices)).expect("there are faults")
    }

    fn inject(&mut self, fault: InjectedFault) {
        use InjectedFault::*;
        let mut victims = self.cluster.live_places();
        self.rng.shuffle(&mut victims);
        let (live, count) =
            (victims.len(), 1 + usize::from(matches!(fault, KillTwoNodes | DeleteTwoFolders)));
        victims.truncate(count);
        let deletes = matches!(fault, DeleteFolder | DeleteTwoFolders);
        if fault == Repair {
            return self.repair();
        } else if deletes && self.cluster.live_folders_left() <= count {
            // Nothing could tell a store that is gone altogether from one that never was.
            return;
        }
        (self.cluster.observe)(&(fault, &victims));
        self.count_cases(fault, &victims);

        let (is_calm, members) = (self.is_calm(), self.cluster.agents.len());
        let reachable = (0..members).filter(|&place| self.cluster.is_reachable(place)).count();
        let keeps_majority =
            !matches!(fault, KillAgent | IsolateHost) || 2 * reachable > members + 2;
        self.has_hardware_fault |=
            !matches!(fault, KillRank | KillNode | KillTwoNodes | FreezeNode);
        self.cost = self.cost.max(match fault {
            CutPower => Cost::Job,
            _ if is_calm && count == 1 && keeps_majority && (live > 1 || fault == KillRank) => {
                Cost::Rollback
            }
            _ if deletes => Cost::Data,
            _ => self.cost_of_overlap(),
        });

        let (cluster, is_either) = (&mut self.cluster, self.rng.bool());
        for place in victims {
            match fault {
                KillRank => cluster.kill_rank(place, libc::SIGKILL),
                KillNode | KillTwoNodes => cluster.kill_node(place),
                FreezeNode => cluster.freeze_node(place, true),
                KillAgent => {
                    cluster.end_agent(place);
                    if is_either && cluster.record.has_witness && cluster.record.config.is_some() {
                        cluster.replace_agent(place);
                    }
                }
                IsolateHost => cluster.isolate(place, is_either),
                FillDisk => cluster.set_disk_full(place, true),
                DeleteFolder | DeleteTwoFolders => {
                    cluster.delete_folder(place);
                    if is_either {
                        cluster.kill_node(place);
                    }
                }
                CutPower => cluster.cut_power(),
                Repair => {}
            }
        }
    }

    /// The cost of two events at once, if no folder is deleted by the second.
    fn cost_of_overlap(&self) -> Cost {
        if self.has_hardware_fault { Cost::Job } else { Cost::MemoryCheckpoint }
    }

    fn count_cases(&mut self, fault: InjectedFault, victims: &[usize]) {
        use InjectedFault::*;
        let cluster = &mut self.cluster;
        let is_recovering = cluster.record.epoch > 0 && cluster.record.stage != JobStage::Running;
        let loses_host = matches!(fault, KillAgent | IsolateHost);
        let cases = [
            (Case::PowerCut, fault == CutPower),
            (Case::BothCopiesLost, victims.len() == 2),
            (Case::LeaderLost, loses_host && cluster.leader() == Some(victims[0])),
            (Case::DuringCheckpoint, cluster.world.is_checkpointing()),
            (Case::DuringRecovery, is_recovering),
            (Case::DuringOpening, cluster.is_opening_store()),
            (Case::HostLostDuringRecovery, is_recovering && loses_host),
            (Case::FolderLostDuringRecovery, is_recovering && fault == DeleteFolder),
        ];
        cases.into_iter().for_each(|(case, is_met)| cluster.tally.count(case, is_met));
    }

    fn repair(&mut self) {
        (self.cluster.observe)(&InjectedFault::Repair);
        if !self.cluster.is_healthy() && !self.cluster.record.layout.lost.is_empty() {
            // A node may begin to rejoin before the last fault has been noticed.
            self.cost = self.cost.max(self.cost_of_overlap());
        }
        self.cluster.reconnect();
        (0..self.cluster.hosts.len()).for_each(|place| self.cluster.set_disk_full(place, false));
        self.cluster.ask_to_rejoin();
    }
}
