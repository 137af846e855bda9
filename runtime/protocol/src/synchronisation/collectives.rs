//! Collective calls: gathers each from all ranks of the job, and checks that they agree on it.

use std::collections::{BTreeMap, BTreeSet};

use pagemesh_checkpoint::Level;
use pagemesh_pfs::NodeId;

use super::combining_tree::{CombiningTree, Merge, neighbours};
use crate::message::Arrivals;
use crate::outbox::Outbox;
use crate::{
    CollectiveCall, CollectiveOp, Contribution, EpochConfig, Failure, Message, Rank, Thread,
};

impl Merge for Arrivals {
    fn merge(&mut self, other: &Self) -> Result<(), Failure> {
        match (&self.call, &other.call) {
            (Some(ours), Some(theirs)) if ours.1 != theirs.1 => return Err(conflict(ours, theirs)),
            (None, _) => self.call.clone_from(&other.call),
            _ => {}
        }
        self.requested_level = self.requested_level.max(other.requested_level);
        self.contributions.extend_from_slice(&other.contributions);
        Ok(())
    }
}

fn conflict(one: &(Rank, CollectiveCall), other: &(Rank, CollectiveCall)) -> Failure {
    let (first, second) = if one.0 < other.0 { (one, other) } else { (other, one) };
    for (exited, waiting) in [(first, second), (second, first)] {
        if exited.1.op == CollectiveOp::Exit {
            let call = waiting.1.label.clone();
            return Failure::ExitedEarly { exited: exited.0, waiting: waiting.0, call };
        }
    }
    Failure::Disagreement {
        first: (first.0, first.1.label.clone()),
        second: (second.0, second.1.label.clone()),
    }
}

/// A call that all ranks of the job have made. `threads` are those that wait in it on this node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CompletedCall {
    pub op: CollectiveOp,
    pub threads: Vec<Thread>,
    pub contributions: Vec<Contribution>,
    pub requested_level: Option<Level>,
}

impl CompletedCall {
    /// Whether the call leaves nothing to be done but to answer the ranks.
    pub fn needs_no_stages(&self) -> bool {
        self.op == CollectiveOp::Exchange
            || self.op == CollectiveOp::Checkpoint(None) && self.requested_level.is_none()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Collectives {
    tree: CombiningTree<Arrivals>,
    /// This node's ranks that have entered the round, each with its waiting thread.
    arrived: BTreeMap<Rank, Option<Thread>>,
    /// What those ranks have brought.
    local: Arrivals,
    has_noted_arrival: bool,
    exited: BTreeSet<Rank>,
    /// The checkpoint to ask for at the next safe point.
    requested_level: Option<Level>,
    /// The earliest round that some rank of the job is known to miss.
    first_exit: Option<(u64, Rank)>,
}

impl Collectives {
    pub fn enter(
        &mut self,
        thread: Thread,
        call: CollectiveCall,
        payload: Vec<u8>,
    ) -> Result<(), Failure> {
        if self.arrived.insert(thread.rank, Some(thread)).is_some() {
            return Err(Failure::OverlappingCalls(thread.rank));
        }
        let contribution =
            (!payload.is_empty()).then_some(Contribution { rank: thread.rank, payload });
        let contributions = contribution.into_iter().collect();
        let requested_level = self.requested_level.take_if(|_| call.op.is_safe_point());
        let call = Some((thread.rank, call));
        self.local.merge(&Arrivals { call, contributions, requested_level })
    }

    pub fn request_checkpoint(&mut self, level: Level) {
        self.requested_level = self.requested_level.max(Some(level));
    }

    pub fn round(&self) -> u64 {
        self.tree.round()
    }

    pub fn on_exit(&mut self, rank: Rank) {
        self.exited.insert(rank);
    }

    pub fn on_gather(
        &mut self,
        from: NodeId,
        round: u64,
        arrivals: Arrivals,
    ) -> Result<(), Failure> {
        self.tree.hear(from, round, arrivals)
    }

    /// Spreads the news of a rank's exit at once, so that a rank which waits for it is told without
    /// waiting for all the others to arrive.
    pub fn on_rank_exited(&mut self, from: NodeId, round: u64, rank: Rank, out: &mut Outbox) {
        if self.first_exit.is_none_or(|(earliest, _)| round < earliest) {
            self.first_exit = Some((round, rank));
            for neighbour in neighbours(out.config).filter(|&neighbour| neighbour != from) {
                out.send(neighbour, Message::RankExited { round, rank });
            }
        }
    }

    /// Lets the ranks that have ended enter the round, and checks that nobody waits for one.
    pub fn count_exits(&mut self, out: &mut Outbox) -> Result<(), Failure> {
        while let Some(&rank) = self.exited.iter().find(|rank| !self.arrived.contains_key(rank)) {
            self.arrived.insert(rank, None);
            let call = CollectiveCall { label: "exit".to_owned(), op: CollectiveOp::Exit };
            self.local.merge(&Arrivals { call: Some((rank, call)), ..Arrivals::default() })?;
            self.on_rank_exited(out.config.id, self.tree.round(), rank, out);
        }
        match (self.first_exit, &self.local.call) {
            (Some((round, exited)), Some((waiting, call)))
                if round <= self.tree.round() && call.op != CollectiveOp::Exit =>
            {
                Err(Failure::ExitedEarly { exited, waiting: *waiting, call: call.label.clone() })
            }
            _ => Ok(()),
        }
    }

    /// Returns `Some` once in each round, when all this node's ranks have entered it, and then says
    /// whether the call is a barrier.
    pub fn take_arrival(&mut self, config: &EpochConfig) -> Option<bool> {
        let is_new = self.arrived.len() >= config.local_ranks
            && !std::mem::replace(&mut self.has_noted_arrival, true);
        is_new.then(|| {
            self.local.call.as_ref().is_some_and(|(_, call)| call.op == CollectiveOp::Exchange)
        })
    }

    /// Passes the round on as far as it can go, and ends it if it is over.
    pub fn advance(&mut self, out: &mut Outbox) -> Result<Option<CompletedCall>, Failure> {
        if self.arrived.len() < out.config.local_ranks {
            return Ok(None);
        }
        let message = |round, arrivals| Message::Gather { round, arrivals };
        let Some(Arrivals { call, mut contributions, requested_level }) =
            self.tree.advance(&self.local, message, out)?
        else {
            return Ok(None);
        };
        let what = "a collective call by no rank";
        let (_, call) = call.ok_or(Failure::Violation { from: out.config.id, what })?;
        contributions.sort_by_key(|contribution| contribution.rank);
        let threads = std::mem::take(&mut self.arrived).into_values().flatten().collect();
        (self.local, self.has_noted_arrival) = (Arrivals::default(), false);
        Ok(Some(CompletedCall { op: call.op, threads, contributions, requested_level }))
    }
}
