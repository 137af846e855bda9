//! From a failure to the next epoch.
//!
//! The nodes halt and say how far they have come. With at most one of them gone, they roll back
//! among themselves. After more, or after a failure in the middle of that, all start again from the
//! store.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pagemesh_checkpoint::{Change, Counts, Level, Plan};
use pagemesh_node::control::{Command, Problem};
use pagemesh_pfs::NodeId;

use super::notices::GRACE_AFTER_FAILURE;
use super::{Phase, Process, Progress, Watch};
use crate::launch::resume::Start;
use crate::launch::verdict::Verdict;
use crate::status::{NodeStatus, REJOIN_FILE, Rollback, State};
use crate::{say, store};

/// A program that has crashed will probably do so again; what kills it from outside may not.
const STRIKES_PER_CRASH: u64 = 10;
const MAX_LOGGED_ROLLBACKS: usize = 200;

pub(super) enum Step {
    Halting,
    /// Every node has been killed, and some are yet to be reaped.
    Clearing,
    /// New nodes have yet to give their addresses.
    Listening(Plan),
    Restoring(Plan),
}

pub(super) struct Recovery {
    pub step: Step,
    /// `None` at the start of the job, and when a node rejoins.
    cause: Option<Verdict>,
    since: Instant,
    dead: BTreeSet<usize>,
    /// A rank has died while other nodes were still restoring.
    deferred: Option<Verdict>,
}

impl Recovery {
    fn phase(step: Step, cause: Option<Verdict>, dead: Option<usize>) -> Phase {
        Phase::Recovering(Box::new(Self {
            step,
            cause,
            since: Instant::now(),
            dead: dead.into_iter().collect(),
            deferred: None,
        }))
    }
}

impl Watch<'_> {
    pub(super) fn begin(&mut self, start: Start) -> Result<()> {
        let nodes = start.plan.layout().nodes;
        self.nodes.resize_with(nodes, || None);
        self.status.nodes = (0..nodes)
            .map(|id| NodeStatus {
                id,
                pid: 0,
                state: State::Starting,
                counters: Default::default(),
            })
            .collect();
        self.is_store_whole = start.is_redundant;
        self.start_missing_nodes(&start.plan)?;
        self.phase = Recovery::phase(Step::Listening(start.plan), None, None);
        Ok(())
    }

    pub(super) fn is_halting(&self) -> bool {
        matches!(&self.phase, Phase::Recovering(recovery) if matches!(recovery.step, Step::Halting | Step::Clearing))
    }

    /// `dead` is a node that has ended or been killed.
    pub(super) fn on_failure(&mut self, cause: Verdict, dead: Option<usize>) {
        if self.processes().any(|node| node.progress.is_finished) {
            return self.conclude(Verdict::Success, Duration::ZERO);
        }
        let is_ranks_own =
            matches!(cause, Verdict::RankKilled { .. } | Verdict::RankVanished { .. });
        match &mut self.phase {
            Phase::Ending(_) | Phase::Stopping(_) => self.conclude(cause, Duration::ZERO),
            Phase::Recovering(recovery)
                if matches!(recovery.step, Step::Halting | Step::Clearing) =>
            {
                recovery.dead.extend(dead);
                recovery.cause.take_if(|first| first.may_be_a_symptom() && dead.is_some());
                recovery.cause.get_or_insert(cause);
            }
            Phase::Recovering(recovery) if is_ranks_own => {
                _ = recovery.deferred.get_or_insert(cause)
            }
            Phase::Running | Phase::Recovering(_) => {
                self.strikes += if cause.is_crash() { STRIKES_PER_CRASH } else { 1 };
                if self.strikes > u64::from(self.job.options.retries) * STRIKES_PER_CRASH {
                    if self.status.rollbacks > 0 {
                        say(
                            "the job keeps failing without reaching a new checkpoint; giving up (see --retries)",
                        );
                    }
                    return self.conclude(cause, GRACE_AFTER_FAILURE);
                }
                self.end_epoch(Some(cause), dead);
            }
        }
    }

    pub(super) fn begin_rejoin(&mut self) {
        self.end_epoch(None, None);
    }

    fn end_epoch(&mut self, cause: Option<Verdict>, dead: Option<usize>) {
        let interrupted =
            match std::mem::replace(&mut self.phase, Recovery::phase(Step::Halting, cause, dead)) {
                Phase::Recovering(interrupted) => Some(interrupted),
                _ => None,
            };
        (self.status.state, self.status.redundant, self.is_status_stale) =
            (State::Recovering, false, true);
        self.status.ranks.clear();
        self.nodes.iter_mut().flatten().for_each(|node| node.progress = Progress::default());
        match (interrupted, &mut self.phase) {
            (Some(interrupted), Phase::Recovering(recovery)) => {
                (recovery.step, recovery.since) = (Step::Clearing, interrupted.since);
                interrupted
                    .cause
                    .and_then(|cause| cause.reason())
                    .into_iter()
                    .for_each(|reason| say(format_args!("{reason}, and recovery was cut short")));
                (0..self.nodes.len()).for_each(|id| self.kill(id));
            }
            _ => self.tell_all(&Command::Halt),
        }
    }

    pub(super) fn advance_recovery(&mut self) -> Result<()> {
        while let Phase::Recovering(recovery) = &self.phase {
            let have_all = |test: fn(&Process) -> bool| {
                self.processes().all(|node| !node.is_doomed && test(node))
            };
            let next = match &recovery.step {
                Step::Halting if have_all(|node| node.progress.history.is_some()) => {
                    self.plan_rollback(&recovery.dead.clone(), recovery.cause.is_none())?
                }
                Step::Clearing if self.processes().next().is_none() => self.plan_restart()?,
                Step::Listening(plan) if have_all(|node| node.progress.address.is_some()) => {
                    Some(self.begin_epoch(plan.clone()))
                }
                Step::Restoring(_) if have_all(|node| node.progress.is_ready) => {
                    self.end_recovery();
                    continue;
                }
                _ => break,
            };
            match (next, &mut self.phase) {
                (Some(step), Phase::Recovering(recovery)) => recovery.step = step,
                _ => self.conclude(Verdict::Success, Duration::ZERO),
            }
        }
        Ok(())
    }

    /// `None`, here and below, if the job's last commit turns out to have been decided.
    fn plan_rollback(&mut self, dead: &BTreeSet<usize>, is_rejoin: bool) -> Result<Option<Step>> {
        let histories: Vec<_> =
            self.processes().filter_map(|node| node.progress.history.clone()).collect();
        let change = match dead.first().copied().map(NodeId) {
            Some(node) if self.disks.is_intact(node) => Some(Change::Restarted(node)),
            Some(node) => Some(Change::Lost(node)),
            None => self.layout.lost.last().copied().filter(|_| is_rejoin).map(Change::Returned),
        };
        self.epoch += 1;
        // The store knows best whether a last commit is whole, and can finish it.
        let is_possible =
            |plan: &Plan| dead.len() < 2 && plan.committed.finished_run != self.job.run;
        let Some(plan) = Plan::after_failure(self.epoch, &histories, change).filter(is_possible)
        else {
            (0..self.nodes.len()).for_each(|id| self.kill(id));
            return Ok(Some(Step::Clearing));
        };
        if let Some(Change::Returned(node)) = change {
            self.disks
                .make_blank(node)
                .with_context(|| format!("cannot make the folder node-{node}"))?;
        }
        self.start_missing_nodes(&plan)?;
        Ok(Some(Step::Listening(plan)))
    }

    fn plan_restart(&mut self) -> Result<Option<Step>> {
        self.supervisor.kill_descendants();
        let root = &self.job.folder.path;
        let found = store::open(root, None)?;
        ensure!(
            found.catalogue().store == self.job.store,
            "the job cannot recover: all its nodes' folders in {root:?} are missing. Put them back, and run it with --resume"
        );
        if found.catalogue().finished_run == self.job.run {
            return Ok(None);
        }
        let (store, is_whole) = store::open_for_writing(root, Some(self.nodes.len()))
            .context("the job cannot recover")?;
        (self.epoch, self.is_store_whole) = (self.epoch + 1, is_whole);
        let plan = Plan::from_store(self.epoch, store.catalogue().clone(), store.draft().commit);
        self.start_missing_nodes(&plan)?;
        Ok(Some(Step::Listening(plan)))
    }

    fn start_missing_nodes(&mut self, plan: &Plan) -> Result<()> {
        if plan.epoch > 0 {
            self.job.check_unchanged()?;
        }
        self.layout = plan.layout().clone();
        for node in plan.layout().live() {
            if self.nodes[node.0].is_none() {
                let (pid, channel) = self.job.start_node(node, plan, self.supervisor)?;
                self.nodes[node.0] = Some(Process {
                    pid,
                    channel: Some(channel),
                    silence: Duration::ZERO,
                    is_doomed: false,
                    progress: Progress::default(),
                });
                (self.status.nodes[node.0].pid, self.status.nodes[node.0].state) =
                    (pid, State::Starting);
            }
        }
        self.layout.lost.iter().for_each(|node| self.status.nodes[node.0].state = State::Lost);
        self.status.checkpoints =
            plan.checkpoint().map_or(Counts::default(), |(_, manifest)| manifest.counts);
        (self.checkpoints_at_rollback, self.is_status_stale) =
            (self.status.checkpoints.total(), true);
        Ok(())
    }

    fn begin_epoch(&mut self, plan: Plan) -> Step {
        let addresses: Vec<_> =
            self.nodes.iter().map(|node| node.as_ref()?.progress.address).collect();
        for (node, placement) in plan.layout().live().zip(self.job.placements(plan.layout())) {
            self.tell(
                node,
                &Command::Begin {
                    plan: Box::new(plan.clone()),
                    addresses: addresses.clone(),
                    placement,
                },
            );
        }
        self.time_connecting = Duration::ZERO;
        Step::Restoring(plan)
    }

    fn end_recovery(&mut self) {
        let Phase::Recovering(recovery) = std::mem::replace(&mut self.phase, Phase::Running) else {
            return;
        };
        let Recovery { step: Step::Restoring(plan), cause, since, deferred, .. } = *recovery else {
            return;
        };
        self.layout.live().for_each(|node| self.status.nodes[node.0].state = State::Running);
        (self.status.state, self.is_status_stale) = (State::Running, true);
        self.status.redundant = self.is_store_whole && self.layout.live_count() > 1;
        if self.layout.lost.is_empty() {
            let _ = std::fs::remove_file(self.job.folder.path.join(REJOIN_FILE));
        }

        let level = plan.checkpoint().map_or(Level::Permanent, |(level, _)| level);
        let work_lost = self.schedule.on_rollback(level, since);
        if plan.epoch > 0 {
            let recovery_seconds = since.elapsed().as_secs_f64();
            let description = describe(cause.as_ref(), &plan);
            say(format_args!("{description}, in {recovery_seconds:.2} s"));
            let (at_seconds, work_lost_seconds) =
                ((since - self.start).as_secs_f64(), work_lost.as_secs_f64());
            let log = &mut self.status.rollback_log;
            log.drain(..(log.len() + 1).saturating_sub(MAX_LOGGED_ROLLBACKS));
            log.push(Rollback { at_seconds, description, work_lost_seconds, recovery_seconds });
            self.status.rollbacks += u64::from(cause.is_some());
        }
        deferred.into_iter().for_each(|cause| self.on_failure(cause, None));
    }
}

fn describe(cause: Option<&Verdict>, plan: &Plan) -> String {
    let failure = match cause {
        // Which link broke first says little.
        Some(Verdict::Problem(Problem::LinkLost { peer, .. })) => {
            format!("the connection to node {peer} broke; ")
        }
        _ => cause.and_then(Verdict::reason).map_or(String::new(), |reason| reason + "; "),
    };
    let target = match plan.checkpoint() {
        Some((level, mut manifest)) => format!("{level} checkpoint {}", manifest.counts.of(level)),
        None => "the start".to_owned(),
    };
    match plan.reconfiguration.as_ref().map(|reconfiguration| reconfiguration.change) {
        Some(Change::Restarted(_)) => format!("{failure}restarted it and went back to {target}"),
        Some(Change::Lost(node)) => {
            format!("{failure}gave up node {node}, whose disk is lost, and went back to {target}")
        }
        Some(Change::Returned(node)) => format!("node {node} rejoined at {target}"),
        None => format!("{failure}went back to {target}"),
    }
}
