//! One call on a tuple space, as rounds of requests to its classes. It does no I/O.
//!
//! A template that fixes the key goes straight to its class. Any other goes to its read group, which
//! has one member of every class. A request that waits is a marker: the member answers when a match
//! comes or the marker expires, and one that is lost with its member is left again at another.

use std::time::Duration;

use crate::{
    Answer, Cause, GroupId, GroupOp, MARKER_LIFE, Refusal, SpaceLocation, StoreCall, index_of,
};

/// A completion waits this many markers' lives for its results to reach their classes. They arrive
/// even if it stops waiting, once those have room.
const FOLLOWING_ROUNDS: u32 = 10;
/// A lease up to this long does little harm if its client has died, since the tuple is soon back.
const SHORT_LEASE: Duration = Duration::from_secs(10);

pub enum TupleStep {
    /// Run these side by side, until [`TupleOperation::on_result`] says to stop.
    Run(Vec<StoreCall>),
    /// The operation has ended. The answer is `NotYet` if its time has run out.
    Done(Result<Answer, Refusal>),
}

enum TupleStage {
    /// Sending the operation itself to all of its classes.
    Asking,
    /// Looking for a class to take from.
    Searching,
    Taking(GroupId),
    /// The completion is made, and waits for its results to reach these classes. The number counts
    /// the rounds that have passed.
    Following(Vec<(GroupId, u64)>, u32),
}

pub struct TupleOperation {
    op: GroupOp,
    classes: Vec<GroupId>,
    deadline: Option<Duration>,
    stage: TupleStage,
    /// Whether requests may wait at the member. The first round may not, so that a silent member is
    /// noticed soon.
    may_wait: bool,
    /// Whether the last round found nothing at all.
    found_nothing: bool,
    /// The classes in which a search found a match that another client then took first.
    contested: Vec<GroupId>,
    fallback: Option<GroupId>,
    outcome: Option<Result<Answer, Refusal>>,
    /// The class that gave the answer.
    pub class: GroupId,
}

impl TupleOperation {
    /// An `Insert`, `Read` or `Take` on the classes that may hold its tuple.
    pub fn new(space: &SpaceLocation, op: GroupOp, deadline: Option<Duration>) -> Self {
        let key = match &op {
            GroupOp::Insert(tuple) => Some(tuple.key()),
            op => op.template().and_then(|template| template.key()),
        };
        let classes = key.map_or_else(
            || space.classes.clone(),
            |key| vec![space.classes[index_of(key, space.classes.len())]],
        );
        Self::in_classes(classes, op, deadline)
    }

    /// An operation on the given classes, such as a `Complete` on its lease's class.
    pub fn in_classes(classes: Vec<GroupId>, op: GroupOp, deadline: Option<Duration>) -> Self {
        let stage = match (&op, &classes[..]) {
            (GroupOp::Take { .. }, [_, _, ..]) => TupleStage::Searching,
            // This take must not wait at the member: it would outlive a client that is killed, and
            // take a tuple for nobody.
            (GroupOp::Take { lease, .. }, &[only])
                if lease.is_none_or(|(_, term)| term > SHORT_LEASE) =>
            {
                TupleStage::Taking(only)
            }
            _ => TupleStage::Asking,
        };
        let class = classes[0];
        Self {
            op,
            classes,
            deadline,
            stage,
            may_wait: false,
            found_nothing: false,
            contested: Vec::new(),
            fallback: None,
            outcome: None,
            class,
        }
    }

    /// Whether the operation could be given up now, with nothing done.
    pub fn is_waiting(&self) -> bool {
        self.outcome.is_none()
            && self.found_nothing
            && self.fallback.is_none()
            && self.contested.is_empty()
    }

    pub fn next(&mut self, now: Duration) -> TupleStep {
        if let Some(class) = self.fallback.take() {
            (self.stage, self.found_nothing) = (TupleStage::Taking(class), false);
        }
        let left = self
            .deadline
            .map_or(MARKER_LIFE, |deadline| deadline.saturating_sub(now).min(MARKER_LIFE));
        if std::mem::replace(&mut self.found_nothing, true) {
            self.contested.clear();
            self.may_wait = true;
            if left.is_zero() {
                self.outcome.get_or_insert(Ok(Answer::NotYet));
            }
        }
        if let Some(outcome) = self.outcome.take() {
            return TupleStep::Done(outcome);
        }
        let wait = if self.may_wait { left } else { Duration::ZERO };
        let to_all = |op: GroupOp| {
            self.classes.iter().map(|&class| StoreCall::Group(class, op.clone(), wait)).collect()
        };
        TupleStep::Run(match &self.stage {
            TupleStage::Asking => to_all(self.op.clone()),
            TupleStage::Searching => {
                to_all(GroupOp::Search(self.op.template().expect("a take has one").clone()))
            }
            TupleStage::Taking(class) => {
                vec![StoreCall::Group(*class, self.op.clone(), Duration::ZERO)]
            }
            TupleStage::Following(deliveries, _) => {
                let (class, count) = deliveries[0];
                let has_received = GroupOp::HasReceived { source: self.class, count };
                vec![StoreCall::Group(class, has_received, MARKER_LIFE)]
            }
        })
    }

    /// Takes the result of the round's call of this index. Returns whether the round's other calls
    /// are to be abandoned.
    pub fn on_result(&mut self, index: usize, result: Result<Answer, Refusal>) -> bool {
        match (&mut self.stage, result) {
            (TupleStage::Following(..), Err(refusal)) if refusal.cause == Cause::DataLost => {
                let message =
                    format!("the task is completed, but a result of it is gone: {refusal}");
                self.outcome = Some(Err(Refusal { message, ..refusal }));
            }
            (TupleStage::Following(deliveries, rounds), result) => {
                match result {
                    Ok(Answer::NotYet) if *rounds < FOLLOWING_ROUNDS => *rounds += 1,
                    Ok(Answer::Done) => drop(deliveries.remove(0)),
                    _ => deliveries.clear(),
                }
                self.outcome = deliveries.is_empty().then_some(Ok(Answer::Done));
            }
            (TupleStage::Asking | TupleStage::Searching, Ok(Answer::NotYet)) => return false,
            (TupleStage::Taking(class), Ok(Answer::NotYet)) => {
                let class = *class;
                (self.stage, self.may_wait) = (TupleStage::Searching, false);
                if self.classes.len() == 1 {
                    return true;
                }
                self.contested.push(class);
            }
            // Prefer a class that is not contested, or a lasting match could be hidden for ever
            // behind matches that other clients always get first.
            (TupleStage::Searching, Ok(_)) => {
                self.fallback = Some(self.classes[index]);
                return !self.contested.contains(&self.classes[index]);
            }
            (_, Ok(Answer::Posted(deliveries))) if !deliveries.is_empty() => {
                self.stage = TupleStage::Following(deliveries, 0)
            }
            (stage, result) => {
                self.class = match stage {
                    TupleStage::Taking(class) => *class,
                    _ => self.classes[index],
                };
                (self.outcome, self.fallback) = (Some(result), None);
            }
        }
        self.found_nothing = false;
        true
    }
}
