//! Times the call that a member's disk has yet to answer, so that a hung disk cannot hang the job.

use std::time::Duration;

use crate::TICK;

/// After this long, the user is told what the job is waiting for.
const WARN_AFTER: Duration = Duration::from_secs(60);

/// An unanswered call, named by how many calls were answered before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PendingCall {
    OfNode(u64),
    /// A call that the agent makes for the leader, which is opening or closing the store.
    OfAgent(u64),
}

pub(crate) enum Delay {
    Usual,
    /// Given once for a call, with the time that it has taken so far.
    Long(Duration),
    Overdue,
}

#[derive(Default)]
pub(crate) struct DiskWatch {
    call: Option<PendingCall>,
    waited: Duration,
    has_warned: bool,
}

impl DiskWatch {
    pub fn on_tick(&mut self) {
        self.waited += TICK;
    }

    /// Call it regularly for as long as `call` is unanswered.
    pub fn on_pending(&mut self, call: PendingCall, timeout: Duration) -> Delay {
        if self.call != Some(call) {
            *self = Self { call: Some(call), ..Self::default() };
        }
        if self.waited > timeout {
            Delay::Overdue
        } else if self.waited >= WARN_AFTER && !std::mem::replace(&mut self.has_warned, true) {
            Delay::Long(self.waited)
        } else {
            Delay::Usual
        }
    }
}
