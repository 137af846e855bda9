//! How agents that mpirun or srun has started meet: the first is the coordinator, and the others
//! must learn its address and the secret.
//!
//! Unless the user has given both, the coordinator writes them to a file in each folder that may be
//! shared. Such a file is only a hint: whoever is at its address must prove that it knows the secret,
//! and be gathering this very job. So a stale file does no harm.

use std::fs::File;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pagemesh_blockstore_client::read_private;
use pagemesh_membership::{JobSettings, MemberId};
use pagemesh_net::{Binding, Secret};
use pagemesh_os::process::Supervisor;
use serde::{Deserialize, Serialize};
use tempfile::TempPath;

use super::gathering::{AwaitedAgents, Joined, Joiner, MemberEndpoint, MemberIdentity};
use super::message::CoordinatorInfo;
use crate::atomic_file::{PRIVATE, draft};
use crate::bootstrap::address::{self, Destination};
use crate::bootstrap::{ClusterConfig, ExternalLauncher, RendezvousConfig};

const FORMAT_VERSION: u32 = 1;
const MIN_KEY_BYTES: usize = 16;

#[derive(Serialize, Deserialize)]
struct RendezvousFile {
    format_version: u32,
    #[serde(flatten)]
    coordinator: CoordinatorInfo,
}

pub struct Rendezvous<'a> {
    pub launcher: &'a ExternalLauncher,
    pub identity: MemberIdentity,
    pub config: &'a RendezvousConfig,
    pub cluster: &'a ClusterConfig,
    /// The store's folder, which is the first guess at a shared one.
    pub store: Option<&'a Path>,
    pub supervisor: &'a Supervisor,
}

impl Rendezvous<'_> {
    /// The first agent's part: gathers the others, and sends them the job's first record.
    pub fn coordinate(&self, settings: JobSettings) -> Result<Joined> {
        let (identity, mut launcher) = (self.identity.clone(), self.launcher);
        let (endpoint, _files) = match self.given_coordinator()? {
            Some((addresses, secret)) => {
                let (mut ip, port) = (addresses[0].ip(), addresses[0].port());
                // Debian gives a host's own name this address, which other hosts cannot call.
                if ip.to_string() == "127.0.1.1" && !launcher.is_one_machine {
                    ip = address::choose(self.cluster, Destination::Unknown)?.ip;
                }
                let binding = Binding { ip, ports: port..=port };
                let mut endpoint = MemberEndpoint::open(identity, binding, secret).context(
                    "--coordinator must be the host of the first process, and a free port",
                )?;
                endpoint.binding.ports = self.cluster.port_range();
                (endpoint, Vec::new())
            }
            None => {
                let others = if launcher.is_one_machine {
                    Destination::ThisMachine
                } else {
                    Destination::Unknown
                };
                let binding = address::choose(self.cluster, others)?;
                let endpoint = MemberEndpoint::open(identity, binding, Secret::generate()?)?;
                let files = self.write_files(endpoint.as_coordinator())?;
                (endpoint, files)
            }
        };
        endpoint.gather(launcher.size, settings, self.supervisor, &mut launcher)
    }

    /// Every other agent's part. `obstacle` says why this host cannot run a node, if it cannot.
    pub fn join(&self, obstacle: Option<String>) -> Result<Joined> {
        let joiner = Joiner {
            identity: self.identity.clone(),
            coordinator: MemberId::first_at(0),
            cluster: self.cluster,
            obstacle,
            supervisor: self.supervisor,
        };
        if let Some((addresses, secret)) = self.given_coordinator()? {
            let host = "the coordinator";
            let at =
                |&address| CoordinatorInfo { host: host.into(), address, secret: secret.clone() };
            return joiner.join(|| addresses.iter().map(at).collect(), String::new());
        }
        let none_found = format!(
            "the job's first process has left no word in {:?}. Give --rendezvous a folder that all hosts \
             share, or use --coordinator and --key-file",
            self.folders()
        );
        joiner.join(|| self.read_files(), none_found)
    }

    /// The addresses of the coordinator that the user has named, and the secret from the key file.
    fn given_coordinator(&self) -> Result<Option<(Vec<SocketAddr>, Secret)>> {
        let Some((name, key_file)) = &self.config.coordinator else { return Ok(None) };
        let addresses = name.to_socket_addrs().with_context(|| {
            format!(
                "cannot find the coordinator {name:?}. Write HOST:PORT, or [ADDRESS]:PORT for IPv6"
            )
        })?;
        Ok(Some((addresses.collect(), read_key(key_file)?)))
    }

    fn folders(&self) -> Vec<PathBuf> {
        let usual =
            [self.store.map(Path::to_owned), std::env::current_dir().ok(), std::env::home_dir()];
        match &self.config.folder {
            Some(folder) => vec![folder.clone()],
            None => usual.into_iter().flatten().collect(),
        }
    }

    fn file_name(&self) -> String {
        format!(".pagemesh-rendezvous-{:016x}", self.identity.job)
    }

    /// The files are removed when the result is dropped.
    fn write_files(&self, coordinator: CoordinatorInfo) -> Result<Vec<TempPath>> {
        let (folders, name) = (self.folders(), self.file_name());
        let contents = RendezvousFile { format_version: FORMAT_VERSION, coordinator };
        let write_in = |folder: &PathBuf| {
            draft(folder, &serde_json::to_vec(&contents)?, PRIVATE)?.persist(folder.join(&name))?;
            anyhow::Ok(TempPath::try_from_path(folder.join(&name))?)
        };
        let files = Vec::from_iter(folders.iter().filter_map(|folder| write_in(folder).ok()));
        ensure!(
            !files.is_empty(),
            "cannot write in {folders:?}. Give --rendezvous a folder that all hosts share, or use --coordinator"
        );
        Ok(files)
    }

    fn read_files(&self) -> Vec<CoordinatorInfo> {
        let read_in = |folder: &PathBuf| {
            // Opening the folder makes NFS forget that the file was absent.
            File::open(folder).ok()?;
            let bytes = read_private(&folder.join(self.file_name())).ok()?;
            let file: RendezvousFile = serde_json::from_slice(&bytes).ok()?;
            (file.format_version == FORMAT_VERSION).then_some(file.coordinator)
        };
        self.folders().iter().filter_map(read_in).collect()
    }
}

impl AwaitedAgents for &ExternalLauncher {
    /// The launcher itself ends the job if one of its processes fails.
    fn check_alive(&mut self) -> Result<()> {
        Ok(())
    }

    fn explain_absence(&self, places: &[usize], coordinator: SocketAddr) -> String {
        format!(
            "of the {} processes that {} has started, these have not reached {coordinator}: {places:?}. \
             Each says why, if it runs at all (see --start-timeout)",
            self.size, self.name
        )
    }
}

fn read_key(path: &Path) -> Result<Secret> {
    let read = || {
        let bytes = read_private(path)?;
        ensure!(
            bytes.trim_ascii().len() >= MIN_KEY_BYTES,
            "it is too short. Make one with `(umask 077; head -c 32 /dev/urandom > FILE)`"
        );
        Ok(Secret::from_key(bytes.trim_ascii()))
    };
    read().with_context(|| format!("cannot use the key file {path:?}"))
}
