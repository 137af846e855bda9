//! Visits every state of one small replicated group: the real replicas on their real providers,
//! with the real metadata as the configuration master.
//!
//! The master is taken to be reliable, as Raft makes it. Messages, configurations, reports and
//! clients' calls are taken in every order, and faults and time-outs strike at every point, as often
//! as the [`Budget`] allows. `history` has the rules that every state must keep.

mod history;
mod state;

use pagemesh_blockstore_client::Protocol;
use stateright::{Model, Property};

pub use self::history::GroupViolation;
use self::state::GroupState;
pub use self::state::GroupStep;
use crate::exhaustive::{Findings, explore, safety};

pub const LEADER_CHANGE: &str = "a new leader commits an earlier leader's put";
pub const MEMBER_CHANGE: &str = "new members settle with an earlier epoch's put";
pub const NEWCOMER: &str = "a node that had no copy becomes a member";
pub const READ: &str = "a read returns a put";

type SearchState = Result<GroupState, GroupViolation>;

/// How often each thing may happen in one run.
#[derive(Clone, Copy, Debug, Default, Hash)]
pub struct Budget {
    /// Puts, each by a client of its own. At most two.
    pub puts: u8,
    /// A put arrives once more, at any node, whether or not it has been answered.
    pub repeats: u8,
    pub reads: u8,
    /// A call says that the leader is silent, so that a member of a majority group takes over.
    pub takeovers: u8,
    /// A node loses its memory for good.
    pub crashes: u8,
    /// The master gives up on a node that in fact runs on.
    pub absences: u8,
    /// The master takes such a node back.
    pub returns: u8,
    /// A node is asked to hand its copy over.
    pub retirements: u8,
    /// A connection breaks: a message is lost, or arrives at any time after those behind it.
    pub delays: u8,
    /// A node's next timer fires, so that it asks or sends again.
    pub timeouts: u8,
}

/// A bug that a test plants around the real code, to show that the search would find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupBug {
    /// A new epoch's leader asks none of the earlier members for a promise.
    ForgetsFormerMembers,
    /// The master drops a node whose lease has not run out.
    DropsLeaseHolder,
}

#[derive(Clone, Copy, Debug)]
pub struct GroupSearch {
    pub protocol: Protocol,
    pub copies: usize,
    /// How many nodes start without a copy.
    pub spares: usize,
    /// Without leases, a write-all copy must ask the others before it answers a read.
    pub has_leases: bool,
    pub budget: Budget,
    pub bug: Option<GroupBug>,
}

impl GroupSearch {
    pub fn run(self) -> Findings<GroupViolation, GroupStep> {
        explore(self)
    }
}

impl Model for GroupSearch {
    type State = SearchState;
    type Action = GroupStep;

    fn init_states(&self) -> Vec<SearchState> {
        vec![GroupState::settled(self)]
    }

    fn actions(&self, state: &SearchState, steps: &mut Vec<GroupStep>) {
        if let Ok(state) = state {
            state.list_steps(self, steps);
        }
    }

    fn next_state(&self, state: &SearchState, step: GroupStep) -> Option<SearchState> {
        let mut state = state.clone().ok()?;
        state.step(self, step).map(|is_new| is_new.then_some(state)).transpose()
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let case = Property::<Self>::sometimes;
        vec![
            case(LEADER_CHANGE, |_, state| {
                state.as_ref().is_ok_and(GroupState::has_changed_leader)
            }),
            case(MEMBER_CHANGE, |_, state| {
                state.as_ref().is_ok_and(GroupState::has_changed_members)
            }),
            case(NEWCOMER, |search, state| state.as_ref().is_ok_and(|it| it.has_newcomer(search))),
            case(READ, |_, state| state.as_ref().is_ok_and(|state| state.history.has_read_a_put)),
            safety(),
        ]
    }
}
