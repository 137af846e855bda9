//! Work that all nodes do in stages, while the ranks wait in a collective call or have ended. No
//! node starts a stage until every node has ended the one before.

use std::collections::VecDeque;
use std::ops::Range;

use pagemesh_pfs::{NodeId, Task};

use crate::coherence::Coherence;
use crate::outbox::Outbox;
use crate::tree::Tree;
use crate::{Action, Failure, Message};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Stage {
    /// Nothing but the wait for all nodes.
    Meet,
    /// Let every transfer and eviction of these closed pages end.
    Drain(Range<usize>),
    /// Write the dirty ones of these drained pages back to their files.
    Flush(Range<usize>),
    Disk(Task),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ending {
    pub forget: Option<Range<usize>>,
    pub action: Action,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Procedures {
    tree: Tree<()>,
    stages: VecDeque<Stage>,
    has_begun_stage: bool,
    ending: Option<Ending>,
}

impl Procedures {
    pub fn begin(&mut self, stages: impl IntoIterator<Item = Stage>, ending: Ending) {
        self.stages.extend(stages);
        self.ending = Some(ending);
    }

    pub fn is_under_way(&self) -> bool {
        self.ending.is_some()
    }

    pub fn on_stage_done(&mut self, from: NodeId, round: u64) -> Result<(), Failure> {
        self.tree.hear(from, round, ())
    }

    /// Takes one step if it can, and returns whether it did.
    pub fn advance(
        &mut self,
        coherence: &mut Coherence,
        out: &mut Outbox,
    ) -> Result<bool, Failure> {
        let Some(stage) = self.stages.front() else {
            let Some(Ending { forget, action }) = self.ending.take() else { return Ok(false) };
            forget.into_iter().for_each(|pages| coherence.forget(pages, out));
            out.act(action);
            return Ok(true);
        };
        if !std::mem::replace(&mut self.has_begun_stage, true) {
            match stage {
                Stage::Meet | Stage::Drain(_) => {}
                Stage::Flush(pages) => coherence.begin_flush(pages, out),
                Stage::Disk(task) => coherence.run_on_disk(task.clone(), out),
            }
            return Ok(true);
        }
        let is_ready = match stage {
            Stage::Meet => true,
            Stage::Drain(pages) | Stage::Flush(pages) => coherence.is_quiet(pages, out.config),
            Stage::Disk(_) => coherence.is_disk_idle(),
        };
        if !is_ready
            || self.tree.advance(&(), |round, ()| Message::StageDone { round }, out)?.is_none()
        {
            return Ok(false);
        }
        self.stages.pop_front();
        self.has_begun_stage = false;
        Ok(true)
    }
}
