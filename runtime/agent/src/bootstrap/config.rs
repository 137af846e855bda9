//! What the user says about the hosts: how they are reached, and how they reach each other.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// A standing store keeps this as JSON, so the names of the fields must stay.
#[derive(Clone, Serialize, Deserialize)]
pub struct ClusterConfig {
    /// The hosts to start agents on through ssh, as `HOST,HOST:SLOTS,...`.
    pub hosts: Option<String>,
    /// A host file, in place of `hosts`.
    #[serde(skip)]
    pub hostfile: Option<PathBuf>,
    /// The command that reaches a host, if it is not plain `ssh`.
    pub ssh: Option<String>,
    /// The executable on those hosts, if its path there is not the one here.
    pub remote_pagemesh: Option<PathBuf>,
    pub interface: Option<String>,
    pub subnet: Option<IpNet>,
    /// The only ports to listen on.
    pub ports: Option<RangeInclusive<u16>>,
    /// How long to wait for a host to join.
    pub start_timeout: Duration,
}

impl Default for ClusterConfig {
    fn default() -> Self {
        Self {
            hosts: None,
            hostfile: None,
            ssh: None,
            remote_pagemesh: None,
            interface: None,
            subnet: None,
            ports: None,
            start_timeout: Duration::from_secs(15),
        }
    }
}

impl ClusterConfig {
    /// The ports to listen on. Port 0 lets the kernel choose.
    pub(crate) fn port_range(&self) -> RangeInclusive<u16> {
        self.ports.clone().unwrap_or(0..=0)
    }

    pub(crate) fn names_hosts(&self) -> bool {
        self.hosts.is_some() || self.hostfile.is_some()
    }

    /// Fills in what is not set here from the settings that a standing store has kept of its `up`.
    pub(crate) fn fall_back_on_json(&mut self, json: &str) {
        serde_json::from_str(json).into_iter().for_each(|known| self.fall_back_on(known));
    }

    /// Fills in what is not set here from `other`, except for the hosts and the time-out.
    pub(crate) fn fall_back_on(&mut self, other: Self) {
        self.ssh = self.ssh.take().or(other.ssh);
        self.remote_pagemesh = self.remote_pagemesh.take().or(other.remote_pagemesh);
        self.ports = self.ports.take().or(other.ports);
        if self.interface.is_none() && self.subnet.is_none() {
            (self.interface, self.subnet) = (other.interface, other.subnet);
        }
    }
}

/// Where the agents that mpirun or srun has started find the first one.
pub struct RendezvousConfig {
    /// A folder that all hosts share. Without it, the store's, the current and the home folder are tried.
    pub folder: Option<PathBuf>,
    /// For hosts that share no folder: the first agent's `HOST:PORT`, and the file with the key.
    pub coordinator: Option<(String, PathBuf)>,
}
