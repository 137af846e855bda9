//! The start and the end of an epoch. Each has its own ranks, sockets and links, so nothing that was
//! under way in one can reach the next. Only the node's memory and disk carry over.

use std::net::SocketAddr;

use anyhow::Result;
use pagemesh_checkpoint::Plan;
use pagemesh_protocol::Event;

use super::Driver;
use crate::control::{Notice, Placement};
use crate::net::Network;
use crate::rank_sockets::RankSockets;
use crate::ranks::Ranks;
use crate::scheduling;
use crate::threads::Threads;

#[derive(PartialEq, Eq)]
pub(super) enum Phase {
    /// Peers that have already begun the epoch may call, and what they say waits.
    Listening,
    Connecting,
    Connected,
    /// The disk has tasks left.
    Halting,
}

impl Phase {
    pub fn is_serving(&self) -> bool {
        matches!(self, Self::Connecting | Self::Connected)
    }
}

impl Driver<'_> {
    pub(super) fn begin_epoch(
        &mut self,
        plan: Box<Plan>,
        addresses: &[Option<SocketAddr>],
        placement: Option<Placement>,
    ) -> Result<()> {
        // Both only affect speed.
        if let Some(placement) = &placement
            && let Err(errno) =
                scheduling::pin(&placement.cores).and_then(|()| scheduling::prefer_short_turns())
        {
            tracing::debug!("cannot tune the node's scheduling: {errno}");
        }
        self.local_ranks = self.setup.config.ranks_under(plan.layout());
        (self.phase, self.placement) = (Phase::Connecting, placement);
        self.network.connect(addresses);
        self.handle(Event::Begin(plan))?;
        self.hear_peers()
    }

    pub(super) fn start_ranks(&mut self, states: Option<Vec<Vec<u8>>>) -> Result<()> {
        (self.restored_states, self.has_new_state) = (states, false);
        for &rank in &self.local_ranks {
            let pid = self.ranks.start(
                self.supervisor,
                &self.setup,
                rank,
                &self.sockets.name,
                self.placement.is_some(),
            )?;
            self.launcher.send(&Notice::RankStarted { rank: rank.0, pid });
        }
        self.launcher.send(&Notice::Ready);
        Ok(())
    }

    pub(super) fn halt(&mut self) -> Result<()> {
        self.phase = Phase::Halting;
        self.network.close();
        self.supervisor.kill_descendants();
        self.memory.detach_all();
        (self.ranks, self.threads) = (Ranks::default(), Threads::default());
        self.sockets = RankSockets::listen(&self.poller)?;
        Ok(())
    }

    pub(super) fn advance_epoch(&mut self) -> Result<()> {
        match self.phase {
            Phase::Connecting if self.network.is_connected() => {
                self.phase = Phase::Connected;
                self.launcher.send(&Notice::Connected);
            }
            Phase::Halting if self.disk.is_idle() => {
                let setup = &self.setup;
                self.network = Network::listen(
                    setup.transport,
                    setup.config.id,
                    setup.committed.layout.nodes,
                    &setup.secret,
                    &self.poller,
                )?;
                self.phase = Phase::Listening;
                self.launcher.send(&Notice::Halted(self.protocol.history()));
                self.launcher.send(&Notice::Listening(self.network.address()?));
            }
            _ => {}
        }
        Ok(())
    }
}
