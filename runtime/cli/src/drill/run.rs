//! One job under a drill, watched through its status as a user would watch it.

use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::scenario::Missed;
use super::subject::{REPORT_FILE, Subject};
use crate::report::{Event, Report};
use crate::status::{State, Status};

/// A job whose status shows no progress for this long counts as hung.
const PATIENCE: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(2);

pub struct Run<'a> {
    pub subject: &'a Subject,
    pub launcher: Child,
    pub began: SystemTime,
    scratch: TempDir,
    start: Instant,
    /// When the current launcher was started, which its status counts from.
    launched: Duration,
    events: Vec<Event>,
}

fn spawn(words: Vec<OsString>, scratch: &TempDir) -> Result<Child> {
    let log = File::options().create(true).append(true).open(scratch.path().join("log"))?;
    Ok(Command::new(crate::machine::own_path()?)
        .args(words)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(log)
        .spawn()?)
}

impl<'a> Run<'a> {
    pub fn start(subject: &'a Subject) -> Result<Self> {
        let scratch = tempfile::Builder::new()
            .prefix("pagemesh-drill-")
            .tempdir()
            .context("cannot make a temporary folder; set TMPDIR")?;
        let (store, began) = (scratch.path().join("store"), scratch.path().metadata()?.modified()?);
        if let Some(words) = subject.preparation(&store) {
            ensure!(
                spawn(words, &scratch)?.wait()?.success(),
                "cannot make the input: {}",
                std::fs::read_to_string(scratch.path().join("log"))?
            );
            std::fs::remove_file(store.join("status.json"))?;
        }
        let launcher = spawn(subject.command(scratch.path(), subject.nodes, false), &scratch)?;
        Ok(Self {
            subject,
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
        self.events.push(Event {
            at_seconds: self.start.elapsed().as_secs_f64(),
            description: event.into(),
        });
    }

    /// The launcher must have ended.
    pub fn resume(&mut self, nodes: usize) -> Result<()> {
        self.log_rollbacks();
        std::fs::remove_file(self.store().join("status.json"))?;
        self.launched = self.start.elapsed();
        self.launcher =
            spawn(self.subject.command(self.scratch.path(), nodes, true), &self.scratch)?;
        self.note(format!("--resume on {nodes} nodes"));
        Ok(())
    }

    /// Fails with [`Missed`] if the job ends well first.
    pub fn wait_until(&mut self, mut is_so: impl FnMut(&Status) -> bool) -> Result<Status> {
        let mut found = None;
        match self.watch(|status| {
            found = Some(status).filter(&mut is_so);
            found.is_some()
        })? {
            Some(exit) if exit.success() => Err(Missed.into()),
            Some(exit) => Err(self.failure(exit)),
            None => Ok(found.expect("that is why the watch ended")),
        }
    }

    /// Until the job is running again, after this many rollbacks.
    pub fn wait_until_recovered(&mut self, rollbacks: u64) -> Result<Status> {
        self.wait_until(|status| status.state == State::Running && status.rollbacks >= rollbacks)
    }

    pub fn wait_for_exit(&mut self) -> Result<ExitStatus> {
        Ok(self.watch(|_| false)?.expect("nothing else ends the watch"))
    }

    /// Returns how long the last launcher ran.
    pub fn finish(&mut self) -> Result<Duration> {
        let exit = self.wait_for_exit()?;
        if !exit.success() {
            return Err(self.failure(exit));
        }
        self.note("finished");
        Ok(self.start.elapsed() - self.launched)
    }

    /// Returns how the launcher ended, unless `is_enough` comes first.
    fn watch(&mut self, mut is_enough: impl FnMut(Status) -> bool) -> Result<Option<ExitStatus>> {
        let (mut checkpoints, mut since) = (0, Instant::now());
        loop {
            if let Some(exit) = self.launcher.try_wait()? {
                return Ok(Some(exit));
            }
            if let Ok(status) = Status::load(&self.store()) {
                if std::mem::replace(&mut checkpoints, status.checkpoints.total()) != checkpoints {
                    since = Instant::now();
                }
                if is_enough(status) {
                    return Ok(None);
                }
            }
            if since.elapsed() > PATIENCE {
                bail!("the job hangs: it has taken no checkpoint for {} s", PATIENCE.as_secs());
            }
            std::thread::sleep(POLL);
        }
    }

    pub fn failure(&self, exit: ExitStatus) -> anyhow::Error {
        let log = std::fs::read(self.scratch.path().join("log")).unwrap_or_default();
        anyhow::anyhow!(
            "the job ended with {exit}:\n{}",
            String::from_utf8_lossy(&log[log.len().saturating_sub(2000)..]).trim_end()
        )
    }

    fn log_rollbacks(&mut self) {
        for rollback in Status::load(&self.store()).map_or(Vec::new(), |status| status.rollback_log)
        {
            let mut event = Event::of_rollback(&rollback);
            event.at_seconds += self.launched.as_secs_f64();
            self.events.push(event);
        }
    }

    pub fn timeline(&mut self) -> Vec<Event> {
        self.log_rollbacks();
        self.events.sort_by(|one, other| one.at_seconds.total_cmp(&other.at_seconds));
        std::mem::take(&mut self.events)
    }

    pub fn report(&self) -> Option<Report> {
        serde_json::from_slice(&std::fs::read(self.scratch.path().join(REPORT_FILE)).ok()?).ok()
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.cut_power();
    }
}
