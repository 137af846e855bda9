//! Collective calls: barriers, and everything that rides on one.
//!
//! The nodes form a tree. A node speaks to a neighbour once it has heard from its own ranks and
//! from all its other neighbours, and the round is over for it once it has heard from everyone.
//! So each edge carries one message each way, and two nodes need a single crossing.

use std::collections::{BTreeMap, BTreeSet};

use pagemesh_pfs::NodeId;
use serde::{Deserialize, Serialize};

use crate::outbox::Outbox;
use crate::{Config, Failure, Message, Rank, Thread};

/// Children of a node in the tree. Up to nine nodes are at most two crossings apart.
const FAN_OUT: usize = 8;

/// A collective call. All ranks must make equal ones.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Call {
    /// The call and its arguments, as the user would write them.
    pub label: String,
    pub effect: Effect,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Effect {
    /// Give every rank the payloads of all.
    Exchange,
    Open {
        name: String,
        bytes: usize,
    },
    Free {
        name: String,
    },
    /// A rank's end is its last collective call.
    Exit,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Contribution {
    pub rank: Rank,
    #[serde(with = "serde_bytes")]
    pub payload: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// The payloads that were not empty, in rank order.
    Exchanged(Vec<Contribution>),
    Array {
        first_page: usize,
    },
    /// The call changed nothing, on any node, for this reason.
    Refused(String),
}

/// What some of the ranks brought to one round.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Gathered {
    /// The call, and one rank that made it. A node without ranks has neither.
    call: Option<(Rank, Call)>,
    contributions: Vec<Contribution>,
}

impl Gathered {
    fn merge(&mut self, other: &Self) -> Result<(), Failure> {
        match (&self.call, &other.call) {
            (Some(ours), Some(theirs)) if ours.1 != theirs.1 => return Err(conflict(ours, theirs)),
            (None, _) => self.call.clone_from(&other.call),
            _ => {}
        }
        self.contributions.extend_from_slice(&other.contributions);
        Ok(())
    }
}

fn conflict(one: &(Rank, Call), other: &(Rank, Call)) -> Failure {
    let (first, second) = if one.0 < other.0 { (one, other) } else { (other, one) };
    for (exited, waiting) in [(first, second), (second, first)] {
        if exited.1.effect == Effect::Exit {
            let call = waiting.1.label.clone();
            return Failure::ExitedEarly { exited: exited.0, waiting: waiting.0, call };
        }
    }
    Failure::Disagreement {
        first: (first.0, first.1.label.clone()),
        second: (second.0, second.1.label.clone()),
    }
}

pub(crate) struct Completion {
    pub effect: Effect,
    pub threads: Vec<Thread>,
    pub contributions: Vec<Contribution>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Collectives {
    round: u64,
    /// This node's ranks that have entered the round, each with its waiting thread.
    arrived: BTreeMap<Rank, Option<Thread>>,
    local: Gathered,
    /// By round and neighbour. A neighbour is at most one round ahead.
    heard: BTreeMap<(u64, NodeId), Gathered>,
    told: BTreeSet<NodeId>,
    exited: BTreeSet<Rank>,
    /// The earliest round that some rank of the job is known to miss.
    departure: Option<(u64, Rank)>,
}

impl Collectives {
    pub fn enter(&mut self, thread: Thread, call: Call, payload: Vec<u8>) -> Result<(), Failure> {
        if self.arrived.insert(thread.rank, Some(thread)).is_some() {
            return Err(Failure::OverlappingCalls(thread.rank));
        }
        let contribution =
            (!payload.is_empty()).then_some(Contribution { rank: thread.rank, payload });
        let contributions = contribution.into_iter().collect();
        self.local.merge(&Gathered { call: Some((thread.rank, call)), contributions })
    }

    pub fn on_exit(&mut self, rank: Rank) {
        self.exited.insert(rank);
    }

    pub fn on_gather(
        &mut self,
        from: NodeId,
        round: u64,
        gathered: Gathered,
    ) -> Result<(), Failure> {
        let is_timely = round == self.round || round == self.round + 1;
        if !is_timely || self.heard.insert((round, from), gathered).is_some() {
            return Err(Failure::Violation { from, what: "a collective call out of turn" });
        }
        Ok(())
    }

    /// Spreads the news at once, so that a rank which waits for the departed one is told without
    /// waiting for all the others to arrive.
    pub fn on_departure(&mut self, from: NodeId, round: u64, rank: Rank, out: &mut Outbox) {
        if self.departure.is_none_or(|(earliest, _)| round < earliest) {
            self.departure = Some((round, rank));
            for neighbour in neighbours(out.config).filter(|&neighbour| neighbour != from) {
                out.send(neighbour, Message::Departure { round, rank });
            }
        }
    }

    /// The effect of the round, once all of this node's ranks have entered it.
    pub fn local_effect(&self, config: &Config) -> Option<&Effect> {
        let (_, call) = self.local.call.as_ref()?;
        (self.arrived.len() == config.local_ranks().len()).then_some(&call.effect)
    }

    /// Lets the ranks that have ended enter the round, and checks that nobody waits for one.
    pub fn count_exits(&mut self, out: &mut Outbox) -> Result<(), Failure> {
        while let Some(&rank) = self.exited.iter().find(|rank| !self.arrived.contains_key(rank)) {
            self.arrived.insert(rank, None);
            let call = Call { label: "exit".to_owned(), effect: Effect::Exit };
            self.local.merge(&Gathered { call: Some((rank, call)), contributions: Vec::new() })?;
            self.on_departure(out.config.id, self.round, rank, out);
        }
        match (self.departure, &self.local.call) {
            (Some((round, exited)), Some((waiting, call)))
                if round <= self.round && call.effect != Effect::Exit =>
            {
                Err(Failure::ExitedEarly { exited, waiting: *waiting, call: call.label.clone() })
            }
            _ => Ok(()),
        }
    }

    /// Speaks to every neighbour that can be spoken to, and ends the round if it is over.
    pub fn advance(&mut self, out: &mut Outbox) -> Result<Option<Completion>, Failure> {
        let config = out.config;
        if self.arrived.len() < config.local_ranks().len() {
            return Ok(None);
        }
        let round = self.round;
        let mut silent =
            neighbours(config).filter(|&node| !self.heard.contains_key(&(round, node)));
        let (first_silent, second_silent) = (silent.next(), silent.next());
        drop(silent);
        if second_silent.is_some() {
            return Ok(None);
        }
        for to in neighbours(config).filter(|&node| first_silent.is_none_or(|only| only == node)) {
            if self.told.insert(to) {
                out.send(to, Message::Gather { round, gathered: self.gathered_except(to)? });
            }
        }
        if first_silent.is_some() {
            return Ok(None);
        }
        let Gathered { call, mut contributions } = self.gathered_except(config.id)?;
        let Some((_, call)) = call else {
            return Err(Failure::Violation {
                from: config.id,
                what: "a collective call by no rank",
            });
        };
        contributions.sort_by_key(|contribution| contribution.rank);
        let threads = std::mem::take(&mut self.arrived).into_values().flatten().collect();
        self.heard.retain(|&(heard_in, _), _| heard_in > round);
        self.local = Gathered::default();
        self.told.clear();
        self.round += 1;
        Ok(Some(Completion { effect: call.effect, threads, contributions }))
    }

    fn gathered_except(&self, excluded: NodeId) -> Result<Gathered, Failure> {
        let mut gathered = self.local.clone();
        for (&(round, node), heard) in &self.heard {
            if round == self.round && node != excluded {
                gathered.merge(heard)?;
            }
        }
        Ok(gathered)
    }
}

fn neighbours(config: &Config) -> impl Iterator<Item = NodeId> + use<> {
    let NodeId(id) = config.id;
    let parent = id.checked_sub(1).map(|before| before / FAN_OUT);
    let children = id * FAN_OUT + 1..config.nodes.min((id + 1) * FAN_OUT + 1);
    parent.into_iter().chain(children).map(NodeId)
}
