//! What the nodes report.

use std::time::Duration;

use nix::sys::signal::Signal;
use pagemesh_checkpoint::{Counts, Level};
use pagemesh_node::control::{Ending, Notice, Problem};
use pagemesh_pfs::NodeId;

use super::{Phase, Watch};
use crate::launch::verdict::Verdict;
use crate::status::{RankStatus, State};

/// When one rank fails for good, the others get this long to print what they have to say.
pub const GRACE_AFTER_FAILURE: Duration = Duration::from_millis(250);

impl Watch<'_> {
    pub(super) fn hear(&mut self, id: usize) {
        while let Some(node) = &mut self.nodes[id]
            && let Some(channel) = &mut node.channel
        {
            channel.flush();
            match channel.receive() {
                Ok(Some(_)) if node.is_doomed => {}
                Ok(Some(notice)) => self.on_notice(id, notice),
                Ok(None) => return,
                Err(_) => node.channel = None,
            }
        }
    }

    pub(super) fn on_node_ended(&mut self, id: usize, ending: Ending) {
        self.hear(id);
        let is_doomed = self.nodes[id].take().is_some_and(|node| node.is_doomed);
        let was_told_to = matches!(self.phase, Phase::Stopping(_)) && ending == Ending::Exited(0);
        if !is_doomed && !was_told_to && !matches!(self.verdict, Some(Verdict::Success)) {
            self.status.nodes[id].state = State::Failed;
            self.on_failure(Verdict::NodeDied { node: id, ending }, Some(id));
        }
    }

    fn on_notice(&mut self, id: usize, notice: Notice) {
        // Until a node has halted, what it says of its ranks and links is about the epoch that ends.
        let is_stale = self.is_halting();
        let node = self.nodes[id].as_mut().expect("it has just been heard");
        node.silence = Duration::ZERO;
        match notice {
            Notice::Counters(counters) => self.status.nodes[id].counters = *counters,
            Notice::Halted(history) => node.progress.history = Some(history),
            Notice::Listening(address) => node.progress.address = Some(address),
            Notice::HasSafePoints => self.has_safe_points = true,
            Notice::Terminated => self.on_signal(Signal::SIGTERM, true),
            Notice::Checkpointed { level, counts, is_new } => {
                self.on_checkpoint(level, counts, is_new)
            }
            Notice::Finished => {
                node.progress.is_finished = true;
                if is_stale || self.processes().all(|node| node.progress.is_finished) {
                    self.conclude(Verdict::Success, Duration::ZERO);
                }
            }
            Notice::Failed(problem) => self.on_problem(id, problem),
            _ if is_stale => {}
            Notice::Connected => node.progress.is_connected = true,
            Notice::Ready => node.progress.is_ready = true,
            Notice::RankStarted { rank, pid } => {
                let ranks = &mut self.status.ranks;
                let place = ranks.partition_point(|earlier| earlier.rank < rank);
                ranks.insert(place, RankStatus { rank, pid, node: id, state: State::Running });
            }
            Notice::RankEnded { rank, ending } => self.on_rank_ended(rank, ending),
        }
    }

    fn on_problem(&mut self, id: usize, problem: Problem) {
        match problem {
            // Nodes stop or halt one after the other, so the later ones see their links close.
            _ if matches!(self.phase, Phase::Stopping(_)) => {}
            Problem::LinkLost { .. } if self.is_halting() => {}
            Problem::LinkLost { .. } => self.on_failure(Verdict::Problem(problem), None),
            _ if !self.disks.is_intact(NodeId(id)) => {
                self.expel(id, Verdict::FolderGone { node: id })
            }
            _ => self.conclude(Verdict::Problem(problem), Duration::ZERO),
        }
    }

    fn on_rank_ended(&mut self, rank: usize, ending: Ending) {
        if let Some(status) = self.status.ranks.iter_mut().find(|status| status.rank == rank) {
            status.state =
                if ending == Ending::Exited(0) { State::Finished } else { State::Failed };
        }
        match ending {
            Ending::Exited(0) => {}
            Ending::Exited(code) => {
                self.conclude(Verdict::RankExited { rank, code }, GRACE_AFTER_FAILURE)
            }
            // Whoever was reading the job's output has seen enough.
            Ending::Killed(signal @ libc::SIGPIPE) => {
                self.conclude(Verdict::RankKilled { rank, signal }, Duration::ZERO)
            }
            Ending::Killed(signal) => self.on_failure(Verdict::RankKilled { rank, signal }, None),
            Ending::Vanished(code) => self.on_failure(Verdict::RankVanished { rank, code }, None),
        }
    }

    /// Every node reports every checkpoint.
    fn on_checkpoint(&mut self, level: Level, counts: Counts, is_new: bool) {
        // A restored program often saves itself again at once, perhaps at both levels, and perhaps
        // with a clock in its state. That is no progress.
        if counts.total() > self.checkpoints_at_rollback + if is_new { 1 } else { 2 } {
            self.strikes = 0;
        }
        if counts.total() <= self.status.checkpoints.total() {
            return;
        }
        self.status.checkpoints = counts;
        self.is_status_stale |= level == Level::Permanent || counts.memory == 1;
        self.schedule.on_checkpoint(level);
        if self.is_suspending && level == Level::Permanent {
            self.conclude(Verdict::Suspended, Duration::ZERO);
        } else if matches!(self.phase, Phase::Running) && self.wants_rejoin() {
            self.begin_rejoin();
        }
    }
}
