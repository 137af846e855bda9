//! The `pagemesh` command, as the benchmarks run it.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

pub struct Product {
    path: PathBuf,
    /// Where commands run. It is beside the build, since the system's temporary folder may be in memory.
    scratch: TempDir,
}

impl Product {
    /// Builds the command, so that no stale one is measured.
    pub fn build() -> Result<Self> {
        ensure!(!cfg!(debug_assertions), "run the benchmarks with --release");
        // With other features, cargo would replace this very program.
        cargo_build(cfg!(feature = "simulator").then_some("--features=simulator"))?;
        let path = std::env::current_exe()?.with_file_name("pagemesh");
        Ok(Self { scratch: tempfile::tempdir_in(path.with_file_name(""))?, path })
    }

    pub fn built(&self, name: &str) -> PathBuf {
        self.path.with_file_name(name)
    }

    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// A job whose ranks are this program.
    pub fn job(&self, options: &str, workload: &str) -> Result<Command> {
        let mut command = self.command(&format!("run {options} --"));
        command.arg(std::env::current_exe()?).arg("rank").args(workload.split_whitespace());
        Ok(command)
    }

    /// Runs a [job](Self::job), and returns the time that it reports.
    pub fn job_seconds(&self, options: &str, workload: &str) -> Result<f64> {
        seconds(&output(&mut self.job(options, workload)?)?)
    }

    pub fn run(&self, words: &str) -> Result<()> {
        let status = self.command(words).stdout(Stdio::null()).status()?;
        ensure!(status.success(), "pagemesh {words} failed");
        Ok(())
    }

    /// Parses a file that a command has written.
    pub fn json(&self, name: &str) -> Result<Value> {
        Ok(serde_json::from_slice(&std::fs::read(self.scratch(name))?)?)
    }

    /// One counter of each node, from the last `--report report.json`.
    pub fn counters(&self, name: &str) -> Result<Vec<u64>> {
        let report = self.json("report.json")?;
        let nodes = report["nodes"].as_array().context("the report has no nodes")?;
        let counter = |node: &Value| node["counters"][name].as_u64().context("no such counter");
        nodes.iter().map(counter).collect()
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(&self.path);
        command
            .args(words.split_whitespace())
            .current_dir(self.scratch.path())
            .env("TMPDIR", self.scratch.path())
            .stderr(Stdio::inherit());
        command
    }
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// Makes a release build, of the workspace's default members unless `flag` names another.
pub fn cargo_build(flag: Option<&str>) -> Result<()> {
    let mut cargo = Command::new(env!("CARGO"));
    // Cargo's variables for this program would make some build scripts run again.
    for (name, _) in std::env::vars_os().filter(|(name, _)| {
        name.to_string_lossy().starts_with("CARGO_PKG_") || name == "CARGO_MANIFEST_DIR"
    }) {
        cargo.env_remove(name);
    }
    cargo.args(["build", "--release", "--quiet"]).args(flag).current_dir(in_repository(""));
    ensure!(cargo.status()?.success(), "cannot build pagemesh");
    Ok(())
}

/// Runs a command that prints one JSON object.
pub fn output(command: &mut Command) -> Result<Value> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub fn seconds(output: &Value) -> Result<f64> {
    output["seconds"].as_f64().context("no seconds in the output")
}

/// Kills a node's process. `node` is an entry in the status of a job or store that this program
/// started.
pub fn kill_node(node: &Value) -> Result<()> {
    let pid = node["pid"].as_i64().filter(|&pid| pid > 0).context("the node does not run")?;
    Ok(kill(Pid::from_raw(pid.try_into()?), Signal::SIGKILL)?)
}

/// A size, such as `VmHWM`, from the kernel's status of a process.
pub fn process_bytes(pid: u64, field: &str) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    Some(size.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}
