//! One copy of a class of a tuple space, after Freeman, Gelernter, Westbrook and Zuck's "A Fault
//! Tolerant PASO for LANs".
//!
//! Completing a lease removes its tuple and posts its results in one update. A result for another
//! class waits here until that class has confirmed it. The results for each class are numbered, so
//! that it takes each only once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use pagemesh_blockstore_client::{
    Answer, Attachment, Cause, GroupId, GroupOp, Refusal, Template, Tuple, index_of,
};
use pagemesh_pfs::record::{Reader, Writer};

use crate::state_machine::{SearchCursor, StateMachine, cut_in_pieces};

/// What a tuple is charged beside its own bytes.
const TUPLE_BYTES: usize = 128;
/// Results may fill a class this many times over, so that full classes do not wait for each other.
const RESULTS_FACTOR: usize = 2;
const TUPLES_PER_DELIVERY: usize = 64;
/// The gap that a restored class leaves in its results' numbers. No class posts this many results
/// to another between two saves, so no number is used twice.
const RESULTS_PER_SAVE: u64 = 1 << 40;

#[derive(Clone)]
struct TupleLease {
    number: u64,
    tuple: Tuple,
    term: Duration,
    until: Duration,
}

#[derive(Clone, Default)]
struct OutgoingResults {
    /// How many results the other class has confirmed.
    confirmed: u64,
    waiting: VecDeque<Tuple>,
}

#[derive(Clone, Default)]
pub(crate) struct TupleClass {
    /// All the classes of the space. This one is at `index`.
    classes: Vec<GroupId>,
    index: usize,
    capacity: usize,
    used: usize,
    /// The tuples that are not leased, by their numbers, which rise with each insertion.
    tuples: BTreeMap<u64, Tuple>,
    /// The key and number of each tuple in `tuples`.
    by_key: BTreeSet<(u64, u64)>,
    inserted: u64,
    /// How many tuples have come back from a lease.
    returned: u64,
    /// The leased tuples, by their leases' tokens.
    leases: BTreeMap<u64, TupleLease>,
    expiries: BTreeSet<(Duration, u64)>,
    outgoing: BTreeMap<GroupId, OutgoingResults>,
    received: BTreeMap<GroupId, u64>,
    is_freed: bool,
}

fn charge(tuple: &Tuple) -> usize {
    tuple.0.len() + TUPLE_BYTES
}

fn freed() -> Refusal {
    Cause::NotFound.because("the space has been freed")
}

impl TupleClass {
    pub fn new(classes: Vec<GroupId>, index: usize, capacity: usize) -> Self {
        Self { classes, index, capacity, ..Self::default() }
    }

    fn oldest(&self, template: &Template, from: u64) -> Option<(u64, &Tuple)> {
        let is_match = |(_, tuple): &(u64, &Tuple)| template.matches(tuple);
        match template.key() {
            Some(key) => {
                let keyed = self.by_key.range((key, from)..=(key, u64::MAX));
                keyed.map(|&(_, number)| (number, &self.tuples[&number])).find(is_match)
            }
            None => {
                self.tuples.range(from..).map(|(&number, tuple)| (number, tuple)).find(is_match)
            }
        }
    }

    fn make_available(&mut self, number: u64, tuple: Tuple) {
        self.by_key.insert((tuple.key(), number));
        self.tuples.insert(number, tuple);
    }

    fn insert(&mut self, tuple: Tuple) {
        (self.used, self.inserted) = (self.used + charge(&tuple), self.inserted + 1);
        self.make_available(self.inserted - 1, tuple);
    }

    fn add_lease(&mut self, token: u64, lease: TupleLease) {
        self.expiries.insert((lease.until, token));
        self.leases.insert(token, lease);
    }

    fn end_lease(&mut self, token: u64) -> Result<TupleLease, Refusal> {
        let lease = self.leases.remove(&token).ok_or_else(|| {
            Cause::LeaseLost.because("the lease has ended, and its tuple has gone back to the space unless it was completed. Nothing was done")
        })?;
        self.expiries.remove(&(lease.until, token));
        Ok(lease)
    }

    fn release_lease(&mut self, token: u64) -> Result<(), Refusal> {
        let TupleLease { number, tuple, .. } = self.end_lease(token)?;
        self.returned += 1;
        self.make_available(number, tuple);
        Ok(())
    }

    fn take(
        &mut self,
        template: &Template,
        lease: Option<(u64, Duration)>,
        time: Duration,
    ) -> Answer {
        let Some((number, _)) = self.oldest(template, 0) else { return Answer::NotYet };
        let tuple = self.tuples.remove(&number).expect("it was just found");
        self.by_key.remove(&(tuple.key(), number));
        match lease {
            Some((token, term)) => self.add_lease(
                token,
                TupleLease { number, tuple: tuple.clone(), term, until: time + term },
            ),
            None => self.used -= charge(&tuple),
        }
        Answer::Tuple(tuple)
    }

    fn complete(&mut self, token: u64, results: &[Tuple]) -> Result<Answer, Refusal> {
        self.used -= charge(&self.end_lease(token)?.tuple);
        let mut posted = BTreeMap::new();
        for result in results.iter().cloned() {
            let index = index_of(result.key(), self.classes.len());
            if index == self.index {
                self.insert(result);
                continue;
            }
            self.used += charge(&result);
            let outgoing = self.outgoing.entry(self.classes[index]).or_default();
            outgoing.waiting.push_back(result);
            posted.insert(self.classes[index], outgoing.confirmed + outgoing.waiting.len() as u64);
        }
        Ok(Answer::Posted(posted.into_iter().collect()))
    }

    fn receive(&mut self, source: GroupId, first: u64, tuples: &[Tuple]) -> Answer {
        // Accept a gap before `first`. One arises only when the sending or the receiving class was
        // restored from an older save.
        let mut count = self.received.get(&source).copied().unwrap_or(0).max(first);
        for (number, tuple) in (first..).zip(tuples) {
            if number == count && self.used <= RESULTS_FACTOR * self.capacity {
                self.insert(tuple.clone());
                count += 1;
            }
        }
        self.received.insert(source, count);
        Answer::Count(count)
    }

    fn confirm(&mut self, target: GroupId, count: u64) {
        let outgoing = self.outgoing.entry(target).or_default();
        while outgoing.confirmed < count
            && let Some(tuple) = outgoing.waiting.pop_front()
        {
            (outgoing.confirmed, self.used) = (outgoing.confirmed + 1, self.used - charge(&tuple));
        }
    }

    fn has_room(&self, op: &GroupOp) -> bool {
        match op {
            GroupOp::Insert(tuple) => self.used + charge(tuple) <= self.capacity,
            // A completion that shrinks the class must not wait for room.
            GroupOp::Complete { token, results } => self.leases.get(token).is_none_or(|lease| {
                self.used <= RESULTS_FACTOR * self.capacity
                    || results.iter().map(charge).sum::<usize>() <= charge(&lease.tuple)
            }),
            _ => true,
        }
    }

    fn change(&mut self, op: &GroupOp, time: Duration) -> Result<Answer, Refusal> {
        match op {
            GroupOp::MarkFreed => self.is_freed = true,
            _ if self.is_freed => return Err(freed()),
            _ if !self.has_room(op) => return Ok(Answer::NotYet),
            GroupOp::Insert(tuple) => self.insert(tuple.clone()),
            GroupOp::Take { template, lease } => return Ok(self.take(template, *lease, time)),
            GroupOp::Complete { token, results } => return self.complete(*token, results),
            GroupOp::Unlock { token } => self.release_lease(*token)?,
            GroupOp::Renew { tokens } => {
                for &token in tokens {
                    if let Ok(lease) = self.end_lease(token) {
                        self.add_lease(token, TupleLease { until: time + lease.term, ..lease });
                    }
                }
            }
            GroupOp::Deliver { source, first, tuples } => {
                return Ok(self.receive(*source, *first, tuples));
            }
            GroupOp::Confirm { target, count } => self.confirm(*target, *count),
            _ => return Err(Cause::Invalid.because("a tuple space cannot do that")),
        }
        Ok(Answer::Done)
    }

    fn read_from(&mut self, reader: &mut Reader) -> Option<()> {
        let tuple = |reader: &mut Reader| Some(Tuple(reader.blob()?.into()));
        (self.inserted, self.returned, self.is_freed) =
            (reader.number()?, reader.number()?, reader.size()? > 0);
        self.tuples = (0..reader.size()?)
            .map(|_| Some((reader.number()?, tuple(reader)?)))
            .collect::<Option<_>>()?;
        self.by_key = self.tuples.iter().map(|(&number, tuple)| (tuple.key(), number)).collect();
        for _ in 0..reader.size()? {
            let (token, number, term, until) =
                (reader.number()?, reader.number()?, reader.duration()?, reader.duration()?);
            self.add_lease(token, TupleLease { number, tuple: tuple(reader)?, term, until });
        }
        for _ in 0..reader.size()? {
            let (target, confirmed) = (GroupId(reader.number()?), reader.number()?);
            let waiting = (0..reader.size()?).map(|_| tuple(reader)).collect::<Option<_>>()?;
            self.outgoing.insert(target, OutgoingResults { confirmed, waiting });
        }
        self.received = (0..reader.size()?)
            .map(|_| Some((GroupId(reader.number()?), reader.number()?)))
            .collect::<Option<_>>()?;
        let leased = self.leases.values().map(|lease| &lease.tuple);
        let posted = self.outgoing.values().flat_map(|outgoing| &outgoing.waiting);
        self.used = self.tuples.values().chain(leased).chain(posted).map(charge).sum();
        Some(())
    }
}

impl StateMachine for TupleClass {
    fn boxed_clone(&self) -> Box<dyn StateMachine> {
        Box::new(self.clone())
    }

    fn is_ready(&self, op: &GroupOp, cursor: &mut SearchCursor) -> bool {
        match op {
            _ if self.is_freed => true,
            GroupOp::HasReceived { source, count } => {
                self.received.get(source).is_some_and(|received| received >= count)
            }
            _ if let Some(template) = op.template() => {
                let [returned, inserted] =
                    std::mem::replace(cursor, [self.returned, self.inserted]);
                self.oldest(template, if returned == self.returned { inserted } else { 0 })
                    .is_some()
            }
            _ => self.has_room(op),
        }
    }

    fn query(&self, op: &GroupOp) -> (Answer, Attachment) {
        let answer = match op {
            _ if self.is_freed => Answer::Refused(freed()),
            GroupOp::Read(template) => self
                .oldest(template, 0)
                .map_or(Answer::NotYet, |(_, tuple)| Answer::Tuple(tuple.clone())),
            GroupOp::Count => Answer::Count((self.tuples.len() + self.leases.len()) as u64),
            GroupOp::Search(_) | GroupOp::HasReceived { .. } => {
                let is_ready = self.is_ready(op, &mut SearchCursor::default());
                if is_ready { Answer::Done } else { Answer::NotYet }
            }
            _ => Answer::Refused(Cause::Invalid.because("a tuple space cannot do that")),
        };
        (answer, Attachment::new())
    }

    fn update(&mut self, op: Option<&GroupOp>, _: &Attachment, time: Duration) -> Answer {
        while let Some(&(_, token)) = self.expiries.first().filter(|(until, _)| *until <= time) {
            let _ = self.release_lease(token);
        }
        op.map_or(Ok(Answer::Done), |op| self.change(op, time)).unwrap_or_else(Answer::Refused)
    }

    fn next_expiry(&self) -> Option<Duration> {
        self.expiries.first().map(|&(until, _)| until)
    }

    fn deliveries(&self) -> Vec<(GroupId, GroupOp)> {
        let delivery = |(&target, outgoing): (&GroupId, &OutgoingResults)| {
            let tuples = outgoing.waiting.iter().take(TUPLES_PER_DELIVERY).cloned().collect();
            let source = self.classes[self.index];
            (target, GroupOp::Deliver { source, first: outgoing.confirmed, tuples })
        };
        let pending = self.outgoing.iter().filter(|(_, outgoing)| !outgoing.waiting.is_empty());
        pending.map(delivery).collect()
    }

    fn snapshot(&self) -> Attachment {
        let mut writer = Writer::default();
        writer.number(self.inserted).number(self.returned).size(self.is_freed.into());
        writer.size(self.tuples.len());
        self.tuples.iter().for_each(|(&number, tuple)| _ = writer.number(number).blob(&tuple.0));
        writer.size(self.leases.len());
        for (&token, TupleLease { number, tuple, term, until }) in &self.leases {
            writer.number(token).number(*number).duration(*term).duration(*until).blob(&tuple.0);
        }
        writer.size(self.outgoing.len());
        for (target, OutgoingResults { confirmed, waiting }) in &self.outgoing {
            writer.number(target.0).number(*confirmed).size(waiting.len());
            waiting.iter().for_each(|tuple| _ = writer.blob(&tuple.0));
        }
        writer.size(self.received.len());
        self.received.iter().for_each(|(source, &count)| _ = writer.number(source.0).number(count));
        cut_in_pieces(writer.into_bytes())
    }

    fn restore(&mut self, snapshot: Attachment) -> Option<()> {
        let mut restored = Self::new(self.classes.clone(), self.index, self.capacity);
        restored.read_from(&mut Reader(&snapshot.concat())).map(|()| *self = restored)
    }

    fn forget_clients(&mut self) {
        self.update(None, &Attachment::new(), Duration::MAX);
    }

    /// The other classes may have received results that this one no longer knows of. New results
    /// get numbers beyond those, or they would be dropped as repeats.
    fn on_rolled_back(&mut self, save_number: u64) {
        for (_, &target) in self.classes.iter().enumerate().filter(|&(at, _)| at != self.index) {
            self.outgoing.entry(target).or_default().confirmed = save_number * RESULTS_PER_SAVE;
        }
    }
}
