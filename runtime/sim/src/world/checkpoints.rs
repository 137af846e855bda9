//! What the job's memory held at each checkpoint, and which of them it may go back to.

use std::collections::BTreeMap;

use pagemesh_checkpoint::{CheckpointCounts, EpochPlan, Level};
use pagemesh_protocol::{Action, Node};

use super::contents::Contents;
use crate::Violation;

/// A checkpoint is known by the number that the program saves as its state.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Checkpoints {
    contents: BTreeMap<u32, Contents>,
    /// The checkpoint that the ranks last asked for, or were started from. Until they are started
    /// from an older one, the store may yet settle on it: a node that was cut off may return with
    /// its commit decided, before the others have outbid that.
    current: Option<u32>,
    /// The checkpoint that the newest epoch began at.
    origin: Option<u32>,
    /// The last that a node has announced, of any level and of the permanent one.
    announced: [Option<u32>; 2],
    pub is_being_taken: bool,
    /// Counts the epochs, to tell a write that was rolled back from the one that replaces it.
    pub epochs: u8,
}

impl Checkpoints {
    /// Returns the checkpoint that the ranks start from.
    pub fn on_ranks_started(&mut self) -> Option<u32> {
        self.current = self.origin;
        self.origin
    }

    /// Call it once every rank has asked for the checkpoint. No page changes until it is taken.
    pub fn on_asked(&mut self, number: u32, contents: Contents) {
        self.contents.insert(number, contents);
        (self.current, self.is_being_taken) = (Some(number), true);
    }

    /// After a checkpoint in the background, the ranks may have asked for the next already.
    pub fn on_announced(&mut self, level: Level, counts: CheckpointCounts) {
        let number = self.number_of(counts);
        self.is_being_taken &= number != self.current;
        for announced in &mut self.announced[..=usize::from(level == Level::Permanent)] {
            *announced = number.max(*announced);
        }
    }

    /// Whether this action of a node in an old epoch tells of a commit that the job has gone behind.
    pub fn contradicts_rollback(&self, action: &Action, node: &Node) -> bool {
        match *action {
            Action::Checkpointed(Level::Permanent, counts) => self.number_of(counts) > self.origin,
            // A job that has changed no file finishes without a commit, and may be run twice.
            Action::Finished => node.history().committed.finished_run != 0,
            _ => false,
        }
    }

    fn number_of(&self, counts: CheckpointCounts) -> Option<u32> {
        let mut numbered = (1..).zip(self.contents.keys());
        numbered.find(|&(total, _)| total == counts.total()).map(|(_, &number)| number)
    }

    /// Checks that the plan goes back no further than it must. Returns `None` for the job's start.
    pub fn roll_back(
        &mut self,
        plan: &EpochPlan,
        is_from_store: bool,
    ) -> Result<Option<Contents>, Violation> {
        let number = plan.checkpoint().map(|(_, manifest)| {
            u32::from_le_bytes(*manifest.states[0].first_chunk().expect("a number"))
        });
        if number < self.announced[usize::from(is_from_store)] || number > self.current {
            return Err(Violation::WrongCheckpoint);
        }
        (self.origin, self.announced[0]) = (number, number);
        (self.is_being_taken, self.epochs) = (false, self.epochs.wrapping_add(1));
        Ok(number.map(|number| self.contents[&number].clone()))
    }
}
