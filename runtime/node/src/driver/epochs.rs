//! The start and the end of an epoch. Each has its own ranks, sockets and links, so nothing that was
//! under way in one can reach the next. Only the node's memory and disk carry over.

use std::net::SocketAddr;

use anyhow::Result;
use pagemesh_checkpoint::EpochPlan;
use pagemesh_membership::NodeNotice;
use pagemesh_os::{SharedBarrier, create_memory, scheduling};
use pagemesh_protocol::Event;

use super::{NodeDriver, peers};
use crate::control::CorePinning;
use crate::rank_sockets::RankSockets;
use crate::ranks::Ranks;
use crate::threads::Threads;

#[derive(PartialEq, Eq)]
pub(super) enum EpochPhase {
    /// The epoch has not begun here. Peers that have begun it may connect, and their messages wait.
    Listening,
    Serving,
    /// The last epoch is over, and the disk must finish its tasks before the one with this number.
    Halting(u64),
}

impl NodeDriver<'_> {
    pub(super) fn is_serving(&self) -> bool {
        self.phase == EpochPhase::Serving
    }

    pub(super) fn begin_epoch(
        &mut self,
        plan: Box<EpochPlan>,
        addresses: &[Option<SocketAddr>],
        pinning: Option<CorePinning>,
    ) -> Result<()> {
        // Pinning and short time slices only affect speed, so a failure is no error.
        if let Some(pinning) = &pinning
            && let Err(errno) =
                scheduling::pin(&pinning.cores).and_then(|()| scheduling::prefer_short_turns())
        {
            tracing::debug!("cannot tune the node's scheduling: {errno}");
        }
        self.local_ranks = self.setup.config.ranks_under(plan.layout());
        let has_barrier = plan.layout().live_count() == 1
            && pinning.as_ref().is_some_and(|pinning| pinning.may_spin);
        self.barrier = has_barrier
            .then(|| create_memory(SharedBarrier::bytes(self.local_ranks.len())))
            .transpose()?;
        self.awaiting_commit.clear();
        (self.phase, self.pinning) = (EpochPhase::Serving, pinning);
        self.network.connect(addresses);
        self.handle(Event::Begin(plan))?;
        self.receive_from_peers()
    }

    pub(super) fn spawn_ranks(&mut self, states: Option<Vec<Vec<u8>>>) -> Result<()> {
        (self.restored_states, self.has_new_state) = (states, false);
        let (socket, gives_way) = (&self.sockets.name, self.pinning.is_some());
        for &rank in &self.local_ranks {
            let pid = self.ranks.start(self.supervisor, &self.setup, rank, socket, gives_way)?;
            self.observer.clocks.on_start(rank);
            self.agent.send(&NodeNotice::RankStarted { rank: rank.0, pid });
        }
        self.agent.send(&NodeNotice::Ready);
        Ok(())
    }

    pub(super) fn halt(&mut self, next_epoch: u64) -> Result<()> {
        self.phase = EpochPhase::Halting(next_epoch);
        self.local_ranks.iter().for_each(|&rank| self.observer.clocks.on_end(rank));
        self.report_activity();
        self.network.close();
        self.supervisor.kill_descendants();
        self.memory.detach_all();
        (self.ranks, self.threads) = (Ranks::default(), Threads::default());
        self.sockets = RankSockets::listen(&self.poller)?;
        Ok(())
    }

    pub(super) fn advance_epoch(&mut self) -> Result<()> {
        if let EpochPhase::Halting(epoch) = self.phase
            && self.disk.is_idle()
        {
            let history = Some(self.protocol.history());
            self.network = peers::listen(&self.setup, epoch, &self.poller)?;
            self.phase = EpochPhase::Listening;
            let address = self.network.address();
            self.agent.send(&NodeNotice::Listening { epoch, address, history });
        }
        Ok(())
    }
}
