//! The scenarios: one for each way in which a job can fail.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use fastrand::Rng;
use nix::sys::signal::Signal;
use pagemesh_agent::local_store;
use pagemesh_agent::status::{JobStatus, REJOIN_FILE, RunState};

use super::run::{DrillRun, JobEndedEarly};

#[derive(ValueEnum, Clone, Copy, PartialEq, Eq)]
pub enum DrillScenario {
    /// Some or all ranks are killed, three times
    Ranks,
    /// A node is killed, and keeps its disk
    Node,
    /// A node is lost with its disk, and then another
    Lost,
    /// A node is lost, and brought back
    Rejoin,
    /// A node is frozen, and woken when it has been replaced
    Freeze,
    /// Two nodes are killed at once
    Double,
    /// A node is killed while the job recovers from the death of another
    Recovery,
    /// Everything is killed, twice; the job resumes, perhaps without a folder or on other nodes
    Power,
    /// The job gets SIGTERM, and resumes
    Term,
    /// The program crashes every time
    Crash,
    /// Any of these, on a random program with random options
    Random,
}

impl DrillScenario {
    pub const TOUR: [Self; 10] = [
        Self::Ranks,
        Self::Node,
        Self::Lost,
        Self::Rejoin,
        Self::Freeze,
        Self::Double,
        Self::Recovery,
        Self::Power,
        Self::Term,
        Self::Crash,
    ];

    pub fn title(self) -> String {
        let value = self.to_possible_value().expect("none is hidden");
        let help = value.get_help().map(ToString::to_string).unwrap_or_default();
        format!("{}: {help}", value.get_name())
    }

    pub fn ends_well(self) -> bool {
        self != Self::Crash
    }

    /// `length` is about how long the job runs.
    pub fn play(self, run: &mut DrillRun, length: Duration, rng: &mut Rng) -> Result<()> {
        let mut nodes: Vec<usize> = (0..run.job.nodes).collect();
        rng.shuffle(&mut nodes);
        let (first, second) = (nodes[0], nodes[1]);
        let mut delays = rng.fork();
        // A random moment at which the job runs, after this many rollbacks.
        let mut moment = |run: &mut DrillRun, rollbacks, share: f64| {
            run.wait_until_recovered(rollbacks)?;
            let deadline = Instant::now() + length.mul_f64(share * delays.f64());
            run.wait_until(|status| status.state == RunState::Running && Instant::now() >= deadline)
        };
        match self {
            Self::Ranks => (0..3).try_for_each(|round| {
                let status = moment(run, round, 0.3)?;
                let (victim, spares_none) = (rng.usize(..status.ranks.len()), rng.bool());
                let whom = if spares_none { "every rank".into() } else { format!("rank {victim}") };
                run.note(format!("SIGKILL to {whom}"));
                run.signal(status.ranks[victim].pid, Signal::SIGKILL)?;
                for rank in status.ranks.iter().filter(|_| spares_none) {
                    let _ = run.signal(rank.pid, Signal::SIGKILL);
                }
                run.wait_until_recovered(round + 1).map(drop)
            }),
            Self::Node => {
                let status = moment(run, 0, 0.8)?;
                run.signal_node(&status, first, Signal::SIGKILL)?;
                expect(run.wait_until_recovered(1)?, first, RunState::Running)
            }
            Self::Lost => {
                (0..).zip(&nodes[..2.min(nodes.len() - 1)]).try_for_each(|(round, &node)| {
                    let status = moment(run, round, 0.4)?;
                    run.lose_node(&status, node)?;
                    expect(run.wait_until_recovered(round + 1)?, node, RunState::Lost)
                })
            }
            Self::Rejoin => {
                let status = moment(run, 0, 0.3)?;
                run.lose_node(&status, first)?;
                run.wait_until_recovered(1)?;
                run.note("pagemesh rejoin");
                std::fs::write(run.store().join(REJOIN_FILE), "")?;
                let status = run.wait_until(|status| {
                    status.state == RunState::Running
                        && status.nodes[first].state == RunState::Running
                })?;
                expect(status, first, RunState::Running)
            }
            Self::Freeze => {
                let status = moment(run, 0, 0.7)?;
                run.signal_node(&status, first, Signal::SIGSTOP)?;
                run.wait_until_recovered(1)?;
                let is_gone = run.signal_node(&status, first, Signal::SIGCONT).is_err();
                ensure!(is_gone, "the frozen process is still there");
                Ok(())
            }
            Self::Double => {
                let status = moment(run, 0, 0.8)?;
                run.signal(status.nodes[second].pid, Signal::SIGSTOP)?;
                run.signal_node(&status, first, Signal::SIGKILL)?;
                run.signal_node(&status, second, Signal::SIGKILL)?;
                run.wait_until_recovered(1).map(drop)
            }
            Self::Recovery => {
                let status = moment(run, 0, 0.7)?;
                run.signal_node(&status, first, Signal::SIGKILL)?;
                std::thread::sleep(Duration::from_micros(rng.u64(..25_000)));
                run.signal_node(&status, second, Signal::SIGKILL)?;
                run.wait_until_recovered(1).map(drop)
            }
            Self::Power => [0.8, 0.1].into_iter().try_for_each(|share| {
                let status = moment(run, 0, share)?;
                run.note("SIGKILL to every process");
                run.cut_power();
                resume(run, &status, rng)
            }),
            Self::Term => {
                run.wait_until(|status| status.checkpoints.total() > 0)?;
                let status = moment(run, 0, 0.4)?;
                run.note("SIGTERM to the launcher");
                run.signal(run.launcher.id(), Signal::SIGTERM)?;
                match run.wait_for_exit()? {
                    exit if exit.success() => Err(JobEndedEarly.into()),
                    exit if exit.code() == Some(143) => resume(run, &status, rng),
                    exit => Err(run.failure(exit)),
                }
            }
            Self::Crash => crash_until_given_up(run),
            Self::Random => unreachable!("another has been chosen in its place"),
        }
    }
}

fn expect(status: JobStatus, node: usize, state: RunState) -> Result<()> {
    let running = status.nodes.iter().filter(|node| node.state == RunState::Running).count();
    let found = status.nodes[node].state;
    ensure!(found == state, "node {node} is {found:?}, not {state:?}");
    ensure!(status.redundant == (running > 1), "the job has not regained its redundancy");
    Ok(())
}

fn resume(run: &mut DrillRun, before: &JobStatus, rng: &mut Rng) -> Result<()> {
    let catalogue = local_store::open(&run.store())?.catalogue().clone();
    if catalogue.finished_run != 0
        && catalogue.checkpoint.is_empty()
        && before.checkpoints.permanent > 0
    {
        return Err(JobEndedEarly.into());
    }
    if rng.u32(..3) == 0 {
        run.delete_folder(rng.usize(..before.nodes.len()))?;
    }
    // Without a checkpoint the job starts afresh, and other nodes would mean other ranks.
    let may_differ = !catalogue.checkpoint.is_empty() && rng.u32(..3) == 0;
    run.resume(if may_differ { rng.usize(2..=5) } else { before.nodes.len() })
}

fn crash_until_given_up(run: &mut DrillRun) -> Result<()> {
    for rollbacks in 0.. {
        match run.wait_until_recovered(rollbacks) {
            Ok(status) => {
                run.note("SIGABRT to rank 0");
                run.signal(status.ranks[0].pid, Signal::SIGABRT)?;
            }
            Err(error) if error.is::<JobEndedEarly>() => return Err(error),
            Err(_) => break,
        }
    }
    let exit = run.wait_for_exit()?;
    if exit.code() == Some(128 + libc::SIGABRT) { Ok(()) } else { Err(run.failure(exit)) }
}
