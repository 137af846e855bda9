//! Programs that use a tuple space, at random or by a script.

use std::cell::RefCell;
use std::ops::Bound;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pagemesh_blockstore_client::{
    Answer, Cause, FieldKind, GroupId, GroupOp, Pattern, ProviderId, SpaceLocation, Template,
    Tuple, TupleOperation, Value,
};

use super::rules::{CallRecord, TupleCall, TupleReply};
use crate::standing::clients::{CallReply, CallResult, ClientProgram, NextStep};
use crate::standing::cluster::CLIENT_TIMEOUT;

const KEYS: i64 = 5;

pub struct SpaceLog {
    pub space: SpaceLocation,
    pub history: Vec<CallRecord>,
    pub is_over: bool,
    pub workers: usize,
    /// Who answered the last call.
    pub answerers: Vec<ProviderId>,
}

pub struct SpaceWorker {
    number: usize,
    log: Rc<RefCell<SpaceLog>>,
    /// The worker's only call, with its time limit. Without one the worker makes random calls.
    script: Option<(TupleCall, Option<Duration>)>,
    pending: Option<usize>,
    token: u64,
    class: GroupId,
    leased: Option<Tuple>,
}

pub fn tuple(numbers: &[i64]) -> Tuple {
    Tuple::new(numbers.iter().copied().map(Value::Int)).expect("it is small")
}

pub fn template(patterns: &[Pattern]) -> Template {
    Template::new(patterns.to_vec()).expect("it is small")
}

fn random_tuple(rng: &mut Rng) -> Tuple {
    tuple(&[rng.i64(0..KEYS), rng.i64(..)])
}

fn random_template(rng: &mut Rng) -> Template {
    let key = tuple(&[rng.i64(0..KEYS)]);
    let first = match rng.u8(..5) {
        0 => Pattern::Any,
        1 => Pattern::Between(Bound::Included(key), Bound::Unbounded),
        _ => Pattern::Equal(key),
    };
    let negative = Pattern::Between(Bound::Unbounded, Bound::Excluded(tuple(&[0])));
    template(&[first, if rng.bool() { Pattern::Kind(FieldKind::Int) } else { negative }])
}

impl SpaceWorker {
    pub fn new(log: &Rc<RefCell<SpaceLog>>, script: Option<(TupleCall, Option<Duration>)>) -> Self {
        log.borrow_mut().workers += 1;
        let (number, log) = (log.borrow().workers, log.clone());
        Self { number, log, script, pending: None, token: 0, class: GroupId(0), leased: None }
    }

    fn random_call(&mut self, rng: &mut Rng) -> (TupleCall, Option<Duration>) {
        let limit =
            Some(if rng.bool() { Duration::ZERO } else { Duration::from_millis(rng.u64(..1500)) });
        match (self.leased.take(), rng.u8(..10)) {
            (Some(_), 0) => (TupleCall::Release, None),
            (Some(task), _) => {
                let results = (0..rng.usize(1..3)).map(|_| random_tuple(rng)).collect();
                (TupleCall::Complete(task, results), None)
            }
            (None, ..3) => (TupleCall::Insert(random_tuple(rng)), None),
            (None, 3..5) => (TupleCall::Read(random_template(rng)), limit),
            (None, 5..8) => (TupleCall::Take(random_template(rng)), limit),
            (None, _) => (TupleCall::Lease(random_template(rng)), limit),
        }
    }

    fn record(&mut self, outcome: CallResult, now: Duration) -> Result<(), String> {
        let record =
            &mut self.log.borrow_mut().history[self.pending.expect("an outcome follows a call")];
        let reply = match outcome {
            Ok(Answer::Tuple(tuple)) => TupleReply::Found(tuple),
            Ok(Answer::NotYet) => TupleReply::Nothing,
            Ok(_) => TupleReply::Done,
            Err(refusal) if refusal.cause == Cause::LeaseLost => TupleReply::Nothing,
            Err(refusal)
                if refusal.cause == Cause::Unavailable && !refusal.message.contains("may not") =>
            {
                TupleReply::Refused
            }
            Err(refusal) => return Err(format!("{record:?} has failed: {refusal}")),
        };
        if let (TupleCall::Lease(_), TupleReply::Found(tuple)) = (&record.call, &reply) {
            self.leased = Some(tuple.clone());
        }
        record.end = Some((now, reply));
        Ok(())
    }
}

impl ClientProgram for SpaceWorker {
    fn on_operation_ended(&mut self, class: GroupId, answerers: Vec<ProviderId>) {
        (self.class, self.log.borrow_mut().answerers) = (class, answerers);
    }

    fn next(
        &mut self,
        last: Option<CallReply>,
        now: Duration,
        rng: &mut Rng,
    ) -> Result<NextStep, String> {
        if let Some((outcome, _)) = last {
            self.record(outcome, now)?;
            let longest = if rng.u32(..50) == 0 {
                2 * CLIENT_TIMEOUT
            } else {
                Duration::from_millis(300 >> rng.u32(..9))
            };
            return Ok(match self.script {
                Some(_) => NextStep::End,
                None => NextStep::Sleep(longest.mul_f64(rng.f64())),
            });
        }
        if self.script.is_none() && self.log.borrow().is_over {
            return Ok(NextStep::End);
        }
        let (call, limit) = self.script.clone().unwrap_or_else(|| self.random_call(rng));
        let (mut log, deadline) = (self.log.borrow_mut(), limit.map(|limit| now + limit));
        let op = match call.clone() {
            TupleCall::Insert(tuple) => GroupOp::Insert(tuple),
            TupleCall::Read(template) => GroupOp::Read(template),
            TupleCall::Take(template) => GroupOp::Take { template, lease: None },
            TupleCall::Lease(template) => {
                self.token = rng.u64(..);
                GroupOp::Take { template, lease: Some((self.token, CLIENT_TIMEOUT)) }
            }
            TupleCall::Complete(_, results) => GroupOp::Complete { token: self.token, results },
            TupleCall::Release => GroupOp::Unlock { token: self.token },
        };
        let operation = match call {
            TupleCall::Complete(..) | TupleCall::Release => {
                TupleOperation::in_classes(vec![self.class], op, None)
            }
            _ => TupleOperation::new(&log.space, op, deadline),
        };
        // A plain take would lose its tuple with its worker.
        let may_die = self.script.is_none()
            && matches!(call, TupleCall::Lease(_) | TupleCall::Complete(..))
            && rng.u32(..12) == 0;
        self.pending = Some(log.history.len());
        log.history.push(CallRecord { worker: self.number, call, start: now, end: None });
        let dies_at = may_die.then(|| now + Duration::from_micros(rng.u64(..1500)));
        Ok(NextStep::TupleOperation(Box::new(operation), dies_at))
    }
}
