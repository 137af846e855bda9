//! The `pagemesh` command, as the benchmarks run it.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

pub struct Product {
    path: PathBuf,
}

impl Product {
    /// Builds the command, so that no stale one is measured.
    pub fn build() -> Result<Self> {
        ensure!(!cfg!(debug_assertions), "run the benchmarks with --release");
        let mut cargo = Command::new(env!("CARGO"));
        // Cargo's variables for this program would make some build scripts run again.
        for (name, _) in std::env::vars_os().filter(|(name, _)| {
            name.to_string_lossy().starts_with("CARGO_PKG_") || name == "CARGO_MANIFEST_DIR"
        }) {
            cargo.env_remove(name);
        }
        cargo
            .args(["build", "--release", "--quiet", "--bin", "pagemesh"])
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
        ensure!(cargo.status()?.success(), "cannot build pagemesh");
        Ok(Self { path: std::env::current_exe()?.with_file_name("pagemesh") })
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(&self.path);
        command.args(words.split_whitespace()).stderr(Stdio::inherit());
        command
    }
}

/// Runs a command that prints one JSON object, and returns its `seconds`.
pub fn seconds(command: &mut Command) -> Result<f64> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?} failed");
    serde_json::from_slice::<Value>(&output.stdout)?["seconds"]
        .as_f64()
        .context("no seconds in the output")
}
