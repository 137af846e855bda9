//! The flags for clusters.

use std::ffi::{OsStr, OsString};
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use ipnet::IpNet;
use pagemesh_agent::bootstrap::ClusterConfig;

use super::values::{seconds, term};

// How hosts are reached, and reach each other. As a doc comment, clap would show it.
#[derive(Args)]
pub struct HostOptions {
    /// Start a node on each of these hosts through ssh. HOST:4 gives it four ranks
    #[arg(long, value_name = "HOST,...", conflicts_with = "hostfile")]
    pub hosts: Option<String>,

    /// The same, from a host file as for MPI
    #[arg(long, value_name = "FILE")]
    pub hostfile: Option<PathBuf>,

    /// The command that reaches a host, with any options of its own [default: ssh]
    #[arg(long, value_name = "COMMAND")]
    pub ssh: Option<String>,

    /// Where pagemesh is on those hosts [default: where it is here]
    #[arg(long, value_name = "PATH")]
    pub remote_pagemesh: Option<PathBuf>,

    /// Use this network interface, such as ib0
    #[arg(long, value_name = "NAME")]
    pub interface: Option<String>,

    /// Use each host's address in this subnet, such as 10.1.0.0/16 or fd00::/64
    #[arg(long, value_name = "CIDR")]
    pub subnet: Option<IpNet>,

    /// Listen only on these TCP and UDP ports, such as 50000-50010
    #[arg(long, value_name = "FIRST-LAST", value_parser = port_range)]
    pub ports: Option<RangeInclusive<u16>>,

    /// How long to wait for a host to join
    #[arg(long, value_name = "SECONDS", default_value = "15", value_parser = term)]
    pub start_timeout: Duration,
}

impl From<HostOptions> for ClusterConfig {
    fn from(options: HostOptions) -> Self {
        Self {
            hosts: options.hosts,
            hostfile: options.hostfile,
            ssh: options.ssh,
            remote_pagemesh: options.remote_pagemesh,
            interface: options.interface,
            subnet: options.subnet,
            ports: options.ports,
            start_timeout: options.start_timeout,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Cluster options")]
pub struct ClusterOptions {
    #[command(flatten)]
    pub hosts: HostOptions,
    /// Give the ranks this environment variable, with its value here or the one given
    #[arg(short = 'x', long = "env", value_name = "NAME[=VALUE]")]
    pub environment: Vec<OsString>,

    /// Under mpirun or srun, a folder that all hosts share [default: --dir, this one, and home]
    #[arg(long, value_name = "DIR", conflicts_with = "coordinator")]
    pub rendezvous: Option<PathBuf>,

    /// With no shared folder: the first process's host, and a free port there
    #[arg(long, value_name = "HOST:PORT", requires = "key_file", conflicts_with_all = ["hosts", "hostfile"])]
    pub coordinator: Option<String>,

    /// A private file of at least 16 random bytes, the same on all hosts
    #[arg(long, value_name = "FILE", requires = "coordinator")]
    pub key_file: Option<PathBuf>,

    /// How long hosts that are cut off wait for the network to heal
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds)]
    pub partition_timeout: Duration,
}

impl ClusterOptions {
    /// The variables that `--env` names, with their values.
    pub fn resolve_environment(&self) -> Result<Vec<(OsString, OsString)>> {
        let resolve = |word: &OsString| {
            let mut parts = word.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
            let name = parts.next().unwrap_or_default();
            ensure!(!name.is_empty(), "--env {word:?} names no variable. Write NAME or NAME=VALUE");
            let value = parts.next().map(OsStr::to_owned).or_else(|| std::env::var_os(name));
            let value = value.with_context(|| {
                format!("--env {name:?} is not set here. Export it, or write NAME=VALUE")
            })?;
            Ok((name.to_owned(), value))
        };
        self.environment.iter().map(resolve).collect()
    }
}

fn port_range(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let range = || {
        let (first, last) = text.split_once(['-', ':'])?;
        Some(first.trim().parse().ok()?..=last.trim().parse().ok()?)
    };
    range()
        .filter(|range| *range.start() > 0 && range.len() >= 2)
        .ok_or("write a range of two or more ports from 1 to 65535, such as 50000-50010")
}
