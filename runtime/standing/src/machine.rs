//! What a replicated group keeps copies of.

use std::time::Duration;

use pagemesh_client::{Answer, Cargo, Op};

use crate::Spec;
use crate::block::Block;

/// A state that depends on nothing but its updates and their order. `time` is the group's own
/// clock, which never goes back.
pub trait Machine: Send {
    /// Whether the operation would get another answer than `NotYet`.
    fn is_ready(&self, op: &Op, time: Duration) -> bool;

    fn query(&self, op: &Op) -> (Answer, Cargo);

    /// `None` only lets time pass.
    fn update(&mut self, op: Option<&Op>, cargo: &Cargo, time: Duration) -> Answer;

    /// It goes to disk as it is, so its layout is part of the format of a save.
    fn snapshot(&self) -> Cargo;

    /// Changes nothing if it fails.
    fn restore(&mut self, snapshot: Cargo) -> Option<()>;

    /// The store has been down, and no client from before has any claim left.
    fn forget_clients(&mut self);
}

pub(crate) fn blank(spec: &Spec) -> Box<dyn Machine> {
    Box::new(Block::new(spec.bytes))
}
