//! The process that holds a node's share of a standing store.
//!
//! It is apart from the process that serves a job's pages on the same node, because a rollback may
//! kill that one, and blocks must outlive jobs.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use nix::time::{ClockId, clock_gettime};
use pagemesh_blockstore::save::{LoadPlan, SaveFile, SaveFolders, SaveId};
use pagemesh_blockstore::{
    Provider, ProviderCommand, ProviderEnvelope, ProviderEvent, ProviderMessage,
};
use pagemesh_blockstore_client::{Credentials, PeerId, ProviderId, StoreMessage};
use pagemesh_net::{Binding, Mesh, MeshEvent};
use pagemesh_pfs::LocalDisks;
use serde::{Deserialize, Serialize};

use crate::control::ControlChannel;

const HEARTBEAT: Duration = Duration::from_millis(200);
/// The longest wait while the agent is slow to read, or a save is being written.
const SHORT_SLEEP: Duration = Duration::from_millis(2);

/// The agent's first message.
#[derive(Serialize, Deserialize)]
pub struct ProviderSetup {
    pub id: ProviderId,
    pub credentials: Credentials,
    pub binding: Binding,
    pub store: OsString,
    pub saves: LoadPlan,
}

/// The clock that an agent and its provider share. It runs on while the machine sleeps, as leases must.
pub fn host_time() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has this clock").into()
}

/// The nodes' folders that this host has in a store's folder.
pub fn save_folders(store: &Path) -> SaveFolders<LocalDisks> {
    SaveFolders { disks: LocalDisks { root: store.to_owned() }, root: store.to_owned() }
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

struct ProviderDriver {
    store: PathBuf,
    provider: Provider,
    mesh: Mesh<PeerId, StoreMessage<ProviderMessage>>,
    agent: ControlChannel,
    saving: Vec<(SaveId, JoinHandle<Result<()>>)>,
}

pub fn run(channel: RawFd, lock: RawFd) -> Result<()> {
    const BY_HAND: &str = "a provider is started by `pagemesh up`, not by hand";
    let mut agent = ControlChannel::inherit(channel, lock, BY_HAND)?;
    crate::keep_freed_memory();
    let Some(ProviderSetup { id, credentials, binding, store, saves }) = agent.wait_for_message()
    else {
        return Ok(());
    };
    let (mut mesh, store) = (credentials.mesh(PeerId::Node(id))?, PathBuf::from(store));
    let address = mesh.listen(&binding)?;
    mesh.watch(&agent)?;
    let changed_at = |file: SaveFile| file.path_in(&store).metadata()?.modified().map(unix_seconds);
    let (loaded, restored) = save_folders(&store).load(&saves, changed_at);
    agent.send(&ProviderEvent::Serving { address, restored });
    ProviderDriver { store, provider: Provider::new(id, loaded), mesh, agent, saving: Vec::new() }
        .serve()
}

impl ProviderDriver {
    fn serve(mut self) -> Result<()> {
        let (mut now, mut next_heartbeat) = (host_time(), Duration::ZERO);
        loop {
            let is_pressed = self.agent.has_unsent() || !self.saving.is_empty();
            let due =
                self.provider.deadline().map_or(next_heartbeat, |due| due.min(next_heartbeat));
            let has_commands =
                self.mesh.turn(if is_pressed { SHORT_SLEEP } else { due.saturating_sub(now) })?;
            if has_commands && !self.take_commands()? {
                return Ok(());
            }
            // Sending may receive more, so collect this turn's events first, and then read the clock.
            let events = Vec::from_iter(std::iter::from_fn(|| self.mesh.next_event()));
            now = host_time();
            for event in events {
                if let MeshEvent::Message(from, message, attachment) = event {
                    self.provider.on_message(from, message, attachment, now);
                }
            }
            let (envelopes, event) = self.provider.advance(now);
            for ProviderEnvelope { to, priority, message, attachment } in envelopes {
                self.mesh.send_with(to, priority, &message, &attachment);
            }
            event.iter().for_each(|event| self.agent.send(event));
            if now >= next_heartbeat {
                next_heartbeat = now + HEARTBEAT;
                self.agent.send(&ProviderEvent::Alive);
            }
            if is_pressed {
                self.agent.flush();
                self.report_saves();
            }
        }
    }

    /// Returns whether the agent is still there.
    fn take_commands(&mut self) -> Result<bool> {
        loop {
            match self.agent.receive() {
                Err(_) => return Ok(false),
                Ok(None) => return Ok(true),
                Ok(Some(ProviderCommand::Peers(peers))) => {
                    let live = BTreeSet::from_iter(peers.iter().map(|&(peer, _)| peer));
                    // Forget only superseded providers: one that the agent has yet to hear of may
                    // have called already.
                    let is_over = |id: ProviderId| {
                        let next = live.range(id..).next();
                        next.is_some_and(|next| next.place == id.place && *next > id)
                    };
                    self.mesh.forget(|peer| matches!(peer, PeerId::Node(id) if is_over(id)));
                    for (peer, address) in peers {
                        self.mesh.introduce(PeerId::Node(peer), address);
                    }
                }
                Ok(Some(ProviderCommand::Save(descriptor, copies))) => {
                    let (mut folders, save) = (save_folders(&self.store), descriptor.id);
                    let write = self.provider.begin_save(descriptor, &copies);
                    let write = move || folders.prepare(write, unix_seconds(SystemTime::now()));
                    self.saving.push((save, std::thread::Builder::new().spawn(write)?));
                }
                Ok(Some(command)) => self.provider.on_command(command, host_time()),
            }
        }
    }

    fn report_saves(&mut self) {
        for (save, writer) in self.saving.extract_if(.., |(_, writer)| writer.is_finished()) {
            let result = writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            self.agent
                .send(&ProviderEvent::Saved(save, result.map_err(|error| format!("{error:#}"))));
        }
    }
}
