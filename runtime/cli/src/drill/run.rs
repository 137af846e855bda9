//! One run of a job under a drill: the faults that are injected, and the watch on its status.

use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use pagemesh_agent::job_folder::JobFolder;
use pagemesh_agent::machine::own_path;
use pagemesh_agent::status::{JobReport, JobStatus, RunState};
use pagemesh_os::process::{ancestors, send_signal};
use tempfile::TempDir;

use super::job::{DrillJob, REPORT_FILE, ResultHashes};
use crate::report::TimelineEvent;

/// A job whose status shows no progress for this long counts as hung.
const HANG_TIMEOUT: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(2);

/// The job ended before the scenario was through.
#[derive(Debug, thiserror::Error)]
#[error("the job ended too soon")]
pub struct JobEndedEarly;

pub struct DrillRun<'a> {
    pub job: &'a DrillJob,
    pub launcher: Child,
    began: SystemTime,
    scratch: TempDir,
    start: Instant,
    /// When the current launcher was started, which its status counts from.
    launched: Duration,
    events: Vec<TimelineEvent>,
}

fn spawn(words: Vec<OsString>, scratch: &TempDir) -> Result<Child> {
    let log = File::options().create(true).append(true).open(scratch.path().join("log"))?;
    let mut command = Command::new(own_path()?);
    Ok(command.args(words).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn()?)
}

impl<'a> DrillRun<'a> {
    pub fn start(job: &'a DrillJob) -> Result<Self> {
        let scratch = tempfile::Builder::new()
            .prefix("pagemesh-drill-")
            .tempdir()
            .context("cannot make a temporary folder; set TMPDIR")?;
        let (store, began) = (scratch.path().join("store"), scratch.path().metadata()?.modified()?);
        if let Some(words) = job.preparation(&store) {
            ensure!(
                spawn(words, &scratch)?.wait()?.success(),
                "cannot make the input: {}",
                std::fs::read_to_string(scratch.path().join("log"))?
            );
            std::fs::remove_file(store.join("status.json"))?;
        }
        let launcher = spawn(job.command(scratch.path(), job.nodes, false), &scratch)?;
        Ok(Self {
            job,
            launcher,
            began,
            scratch,
            start: Instant::now(),
            launched: Duration::ZERO,
            events: Vec::new(),
        })
    }

    pub fn store(&self) -> PathBuf {
        self.scratch.path().join("store")
    }

    pub fn note(&mut self, event: impl Into<String>) {
        let at_seconds = self.start.elapsed().as_secs_f64();
        self.events.push(TimelineEvent { at_seconds, description: event.into() });
    }

    /// Starts the job again with `--resume`. The last launcher must have ended.
    pub fn resume(&mut self, nodes: usize) -> Result<()> {
        self.log_rollbacks();
        std::fs::remove_file(self.store().join("status.json"))?;
        self.launched = self.start.elapsed();
        self.launcher = spawn(self.job.command(self.scratch.path(), nodes, true), &self.scratch)?;
        self.note(format!("--resume on {nodes} nodes"));
        Ok(())
    }

    /// Fails with [`JobEndedEarly`] if the job ends well first.
    pub fn wait_until(&mut self, mut is_so: impl FnMut(&JobStatus) -> bool) -> Result<JobStatus> {
        let mut found = None;
        match self.watch(|status| {
            found = Some(status).filter(&mut is_so);
            found.is_some()
        })? {
            Some(exit) if exit.success() => Err(JobEndedEarly.into()),
            Some(exit) => Err(self.failure(exit)),
            None => Ok(found.expect("that is why the watch ended")),
        }
    }

    /// Waits until the job is running again, after this many rollbacks.
    pub fn wait_until_recovered(&mut self, rollbacks: u64) -> Result<JobStatus> {
        self.wait_until(|status| status.state == RunState::Running && status.rollbacks >= rollbacks)
    }

    pub fn wait_for_exit(&mut self) -> Result<ExitStatus> {
        Ok(self.watch(|_| false)?.expect("nothing else ends the watch"))
    }

    /// Waits for the job to succeed. Returns how long the last launcher ran.
    pub fn finish(&mut self) -> Result<Duration> {
        let exit = self.wait_for_exit()?;
        if !exit.success() {
            return Err(self.failure(exit));
        }
        self.note("finished");
        Ok(self.start.elapsed() - self.launched)
    }

    /// Returns how the launcher ended, unless `is_enough` comes first.
    fn watch(
        &mut self,
        mut is_enough: impl FnMut(JobStatus) -> bool,
    ) -> Result<Option<ExitStatus>> {
        let (mut checkpoints, mut since) = (0, Instant::now());
        loop {
            if let Some(exit) = self.launcher.try_wait()? {
                return Ok(Some(exit));
            }
            if let Ok(status) = JobStatus::load(&self.store()) {
                if std::mem::replace(&mut checkpoints, status.checkpoints.total()) != checkpoints {
                    since = Instant::now();
                }
                if is_enough(status) {
                    return Ok(None);
                }
            }
            if since.elapsed() > HANG_TIMEOUT {
                bail!("the job hangs: it has taken no checkpoint for {} s", HANG_TIMEOUT.as_secs());
            }
            std::thread::sleep(POLL);
        }
    }

    /// Signals only the launcher and its descendants, as the pid may by now be a stranger's.
    /// Fails with [`JobEndedEarly`] if the process has ended already.
    pub fn signal(&mut self, pid: u32, signal: Signal) -> Result<()> {
        let launcher = self.launcher.id();
        let is_ours = pid == launcher || ancestors(pid).any(|ancestor| ancestor == launcher);
        if !is_ours || self.launcher.try_wait()?.is_some() {
            return Err(JobEndedEarly.into());
        }
        send_signal(pid, signal);
        Ok(())
    }

    pub fn signal_node(&mut self, status: &JobStatus, node: usize, signal: Signal) -> Result<()> {
        self.note(format!("{signal} to node {node}"));
        self.signal(status.nodes[node].pid, signal)
    }

    /// The node is frozen meanwhile, so that the folder and the process go at one moment.
    pub fn lose_node(&mut self, status: &JobStatus, node: usize) -> Result<()> {
        self.signal(status.nodes[node].pid, Signal::SIGSTOP)?;
        self.delete_folder(node)?;
        self.signal_node(status, node, Signal::SIGKILL)
    }

    pub fn delete_folder(&mut self, node: usize) -> Result<()> {
        // Moved away first, in case a last write of the node's is still under way.
        let doomed = self.store().with_file_name(format!("deleted-{node}-{}", fastrand::u64(..)));
        std::fs::rename(self.store().join(format!("node-{node}")), &doomed)?;
        let _ = std::fs::remove_dir_all(doomed);
        self.note(format!("deleted the folder of node {node}"));
        Ok(())
    }

    /// Kills every process of the job. It freezes them first, so that none sees another die.
    pub fn cut_power(&mut self) {
        let launcher = self.launcher.id();
        let _ = self.signal(launcher, Signal::SIGSTOP);
        let mut pids = Vec::new();
        if let Ok(status) = JobStatus::load(&self.store()) {
            pids.extend(status.ranks.iter().map(|rank| rank.pid));
            pids.extend(status.nodes.iter().map(|node| node.pid));
        }
        for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
            pids.iter().for_each(|&pid| drop(self.signal(pid, signal)));
        }
        let _ = self.launcher.kill();
        let _ = self.launcher.wait();
        // A node that the status did not list yet ends by itself, now that its launcher has.
        for _ in (0..5000).take_while(|_| JobFolder::is_in_use(&self.store())) {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub fn hash_results(&self) -> Result<ResultHashes> {
        self.job.hash_results(&self.store(), self.began)
    }

    /// The error for a job that has failed, with the end of its log.
    pub fn failure(&self, exit: ExitStatus) -> anyhow::Error {
        let log = std::fs::read(self.scratch.path().join("log")).unwrap_or_default();
        let end = String::from_utf8_lossy(&log[log.len().saturating_sub(2000)..]);
        anyhow::anyhow!("the job ended with {exit}:\n{}", end.trim_end())
    }

    fn log_rollbacks(&mut self) {
        let Ok(status) = JobStatus::load(&self.store()) else { return };
        for rollback in status.rollback_log {
            let mut event = TimelineEvent::of_rollback(&rollback);
            event.at_seconds += self.launched.as_secs_f64();
            self.events.push(event);
        }
    }

    pub fn timeline(&mut self) -> Vec<TimelineEvent> {
        self.log_rollbacks();
        self.events.sort_by(|one, other| one.at_seconds.total_cmp(&other.at_seconds));
        std::mem::take(&mut self.events)
    }

    pub fn report(&self) -> Option<JobReport> {
        serde_json::from_slice(&std::fs::read(self.scratch.path().join(REPORT_FILE)).ok()?).ok()
    }
}

impl Drop for DrillRun<'_> {
    fn drop(&mut self) {
        self.cut_power();
    }
}
