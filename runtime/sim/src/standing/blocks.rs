//! Programs that use a block at random, and the history that they leave.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pagemesh_blockstore_client::{
    Answer, Attachment, Cause, GroupId, GroupOp, MARKER_LIFE, StoreCall,
};

use super::clients::{CallReply, CallResult, ClientProgram, NextStep};
use super::cluster::CLIENT_TIMEOUT;
use super::model::{BlockCall, CELLS};
use crate::linearizability::Timed;

#[derive(Default)]
pub struct BlockLog {
    pub history: Vec<Timed<BlockCall>>,
    pub is_over: bool,
    /// Why a call has failed, if one has.
    pub failure: Option<Cause>,
    /// The longest time that any call but a lock has taken.
    pub longest: Duration,
}

pub struct BlockUser {
    id: GroupId,
    log: Rc<RefCell<BlockLog>>,
    token: Option<u64>,
    pending: Option<(Duration, BlockCall)>,
}

pub fn bytes_of(cells: &Range<usize>) -> Range<usize> {
    8 * cells.start..8 * cells.end
}

pub fn values_in(attachment: &Attachment) -> Vec<u64> {
    attachment.concat().as_chunks().0.iter().copied().map(u64::from_le_bytes).collect()
}

impl BlockUser {
    pub fn new(id: GroupId, log: Rc<RefCell<BlockLog>>) -> Self {
        Self { id, log, token: None, pending: None }
    }

    fn record(&mut self, outcome: CallResult, attachment: &Attachment, now: Duration) {
        let (start, call) = self.pending.take().expect("an outcome follows a call");
        let mut log = self.log.borrow_mut();
        if !matches!(call, BlockCall::Lock(_)) {
            log.longest = log.longest.max(now - start);
        }
        let (end, call) = match (outcome, call) {
            (Ok(Answer::NotYet), _) => return,
            (Ok(_), BlockCall::Get { cells, fence, .. }) => {
                (Some(now), BlockCall::Get { cells, values: values_in(attachment), fence })
            }
            (Ok(_), call) => (Some(now), call),
            (Err(refusal), _) if refusal.cause == Cause::LeaseLost => {
                (Some(now), BlockCall::Fenced(self.token.take().expect("only a holder is fenced")))
            }
            (Err(refusal), call) => {
                (log.failure, self.token) = (Some(refusal.cause), None);
                (None, call)
            }
        };
        match call {
            BlockCall::Lock(token) if end.is_some() => self.token = Some(token),
            BlockCall::Unlock(_) => self.token = None,
            BlockCall::Get { .. } if end.is_none() => return,
            _ => {}
        }
        log.history.push(Timed { start, end, call });
    }
}

impl ClientProgram for BlockUser {
    fn next(
        &mut self,
        last: Option<CallReply>,
        now: Duration,
        rng: &mut Rng,
    ) -> Result<NextStep, String> {
        if let Some((outcome, attachment)) = last {
            self.record(outcome, &attachment, now);
            let longest = match rng.u32(..200) {
                0 => 2 * CLIENT_TIMEOUT,
                1..50 => Duration::from_millis(400),
                _ => Duration::from_millis(1),
            };
            return Ok(NextStep::Sleep(longest.mul_f64(rng.f64())));
        }
        if self.log.borrow().is_over || self.log.borrow().failure == Some(Cause::DataLost) {
            return Ok(NextStep::End);
        }
        let (first, fence, value) = (rng.usize(..CELLS), self.token, rng.u64(..));
        let cells = if rng.bool() { 0..CELLS } else { first..rng.usize(first + 1..=CELLS) };
        let range = bytes_of(&cells);
        let (mut attachment, mut wait) = (Attachment::new(), Duration::ZERO);
        let (op, call) = match (rng.u32(..10), fence) {
            (0, None) => {
                wait = MARKER_LIFE.mul_f64(rng.f64());
                (GroupOp::Lock { token: value, lease: CLIENT_TIMEOUT }, BlockCall::Lock(value))
            }
            (0..3, Some(token)) => (GroupOp::Unlock { token }, BlockCall::Unlock(token)),
            (..6, _) => {
                attachment.push(value.to_le_bytes().repeat(cells.len()).into());
                (GroupOp::Put { range, fence }, BlockCall::Put { cells, value, fence })
            }
            _ => (
                GroupOp::Get { ranges: vec![range], fence },
                BlockCall::Get { cells, values: Vec::new(), fence },
            ),
        };
        self.pending = Some((now, call));
        Ok(NextStep::Call(StoreCall::Group(self.id, op, wait), attachment))
    }
}
