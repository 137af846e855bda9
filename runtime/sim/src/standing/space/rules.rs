//! The rules of "A Fault Tolerant PASO for LANs", as checks on a history in which no two tuples are
//! equal. The history ends with the space drained.

use std::collections::BTreeMap;
use std::time::Duration;

use pagemesh_blockstore_client::{Template, Tuple, index_of};

#[derive(Clone, Debug)]
pub enum TupleCall {
    Insert(Tuple),
    Read(Template),
    Take(Template),
    Lease(Template),
    /// The leased tuple, and its results.
    Complete(Tuple, Vec<Tuple>),
    Release,
}

#[derive(Clone, Debug)]
pub enum TupleReply {
    Done,
    Found(Tuple),
    /// Nothing was done.
    Nothing,
    /// Nothing was done, because the store was going down.
    Refused,
}

#[derive(Clone, Debug)]
pub struct CallRecord {
    pub worker: usize,
    pub call: TupleCall,
    pub start: Duration,
    /// The call's end. `None` while it is under way, and for ever if the worker has died.
    pub end: Option<(Duration, TupleReply)>,
}

#[derive(Default)]
struct TupleLife<'a> {
    /// The call that inserts the tuple, which may be a completion.
    birth: Option<&'a CallRecord>,
    /// The calls that have taken the tuple for good.
    deaths: Vec<&'a CallRecord>,
    /// The start of the first call that took or leased the tuple.
    first_touched: Option<Duration>,
    /// Each attempt to complete the tuple, with its results.
    attempts: Vec<(&'a CallRecord, &'a [Tuple])>,
}

impl CallRecord {
    fn ended(&self) -> Duration {
        self.end.as_ref().map_or(Duration::MAX, |(time, _)| *time)
    }

    fn is_done(&self) -> bool {
        matches!(self.end, Some((_, TupleReply::Done)))
    }
}

fn lives(history: &[CallRecord]) -> BTreeMap<&Tuple, TupleLife<'_>> {
    let mut lives = BTreeMap::<_, TupleLife>::new();
    for record in history {
        match (&record.call, &record.end) {
            (
                TupleCall::Insert(_) | TupleCall::Complete(..),
                Some((_, TupleReply::Nothing | TupleReply::Refused)),
            ) => {}
            (TupleCall::Insert(tuple), _) => lives.entry(tuple).or_default().birth = Some(record),
            (TupleCall::Complete(task, results), _) => {
                for result in results {
                    lives.entry(result).or_default().birth = Some(record);
                }
                let life = lives.entry(task).or_default();
                life.attempts.push((record, results));
                life.deaths.extend(record.is_done().then_some(record));
            }
            (TupleCall::Take(_) | TupleCall::Lease(_), Some((_, TupleReply::Found(tuple)))) => {
                let life = lives.entry(tuple).or_default();
                life.first_touched =
                    Some(life.first_touched.map_or(record.start, |time| time.min(record.start)));
                life.deaths.extend(matches!(record.call, TupleCall::Take(_)).then_some(record));
            }
            _ => {}
        }
    }
    lives
}

/// A1: a tuple dies once. And none is lost, nor a task counted twice.
fn check_life(
    tuple: &Tuple,
    life: &TupleLife,
    lives: &BTreeMap<&Tuple, TupleLife>,
) -> Result<(), String> {
    let was_seen = |result: &Tuple| lives[result].first_touched.is_some();
    let mut ends = life.deaths.len();
    // A worker that died in a completion has made all of it, or none.
    for &(record, results) in life.attempts.iter().filter(|(record, _)| record.end.is_none()) {
        ends += usize::from(results.iter().any(was_seen));
        if results.iter().any(was_seen) != results.iter().all(was_seen) {
            return Err(format!("only a part of {record:?} was made"));
        }
    }
    match ends {
        0 if life.first_touched.is_some() || life.birth.is_some_and(CallRecord::is_done) => {
            Err(format!("{tuple:?} is lost"))
        }
        0 | 1 => Ok(()),
        _ => Err(format!("A1: {tuple:?} has died {ends} times: {:?}", life.deaths)),
    }
}

/// A2, and the rules of `read`: what is returned was alive during the call, and is the oldest match
/// of its class; nothing is returned only if no match has lasted through the call.
fn check_search(
    record: &CallRecord,
    lives: &BTreeMap<&Tuple, TupleLife>,
    unanswered: &[&CallRecord],
    classes: usize,
) -> Result<(), String> {
    let (
        TupleCall::Read(template) | TupleCall::Take(template) | TupleCall::Lease(template),
        Some((end, reply @ (TupleReply::Found(_) | TupleReply::Nothing))),
    ) = (&record.call, &record.end)
    else {
        return Ok(());
    };
    let (mut before, mut class) = (record.start, None);
    if let TupleReply::Found(tuple) = reply {
        let birth =
            lives.get(tuple).and_then(|life| life.birth).filter(|birth| birth.start <= *end);
        let birth = birth.ok_or(format!("A2: {record:?} has found what nobody had inserted"))?;
        if !template.matches(tuple)
            || lives[tuple].deaths.iter().any(|death| death.ended() < record.start)
        {
            return Err(format!("A1: {record:?} has found what is dead, or no match"));
        }
        (before, class) = (before.min(birth.start), Some(index_of(tuple.key(), classes)));
    }
    let is_overlooked = |(tuple, life): &(&&Tuple, &TupleLife)| {
        // A completion may return while a class that is stalled has yet to take its results.
        let is_born = life.birth.is_some_and(|birth| {
            matches!(birth.call, TupleCall::Insert(_)) && birth.ended() < before
        });
        let may_be_leased = |lease: &&CallRecord| {
            lease.start <= *end
                && matches!(&lease.call, TupleCall::Lease(theirs) if theirs.matches(tuple))
        };
        is_born
            && life.first_touched.is_none_or(|time| time > *end)
            && class.is_none_or(|class| class == index_of(tuple.key(), classes))
            && template.matches(tuple)
            && !unanswered.iter().any(may_be_leased)
    };
    let Some((tuple, _)) = lives.iter().find(is_overlooked) else { return Ok(()) };
    Err(format!("{record:?} has overlooked {tuple:?}"))
}

/// A3: each worker's calls follow one another, and only its last may be left without a return.
fn check_runs(history: &[CallRecord]) -> Result<(), String> {
    let mut last = BTreeMap::new();
    let is_early = |record: &&CallRecord| {
        last.insert(record.worker, record.ended()).is_some_and(|end| end > record.start)
    };
    let Some(record) = history.iter().find(is_early) else { return Ok(()) };
    Err(format!("A3: {record:?} has begun before the call before it returned"))
}

pub fn check(history: &[CallRecord], classes: usize) -> Result<(), String> {
    let (lives, unanswered) =
        (lives(history), Vec::from_iter(history.iter().filter(|record| record.end.is_none())));
    lives.iter().try_for_each(|(tuple, life)| check_life(tuple, life, &lives))?;
    history.iter().try_for_each(|record| check_search(record, &lives, &unanswered, classes))?;
    check_runs(history)
}

#[cfg(test)]
mod tests {
    use pagemesh_blockstore_client::{Pattern, Value};

    use super::*;

    #[test]
    fn each_kind_of_fault_is_found() {
        let [a, b] = [1, 2].map(|number| Tuple::new([Value::Int(number)]).unwrap());
        let any = Template::new(vec![Pattern::Any]).unwrap();
        let insert = |tuple: &Tuple| (TupleCall::Insert(tuple.clone()), TupleReply::Done);
        let take = |tuple: &Tuple| (TupleCall::Take(any.clone()), TupleReply::Found(tuple.clone()));
        let verdict = |calls: &[(TupleCall, TupleReply)]| {
            let record = |(time, (call, reply)): (u64, &(TupleCall, TupleReply))| CallRecord {
                worker: 0,
                call: call.clone(),
                start: Duration::from_secs(2 * time),
                end: Some((Duration::from_secs(2 * time + 1), reply.clone())),
            };
            check(&Vec::from_iter((0..).zip(calls).map(record)), 1).err().unwrap_or_default()
        };
        assert_eq!(verdict(&[insert(&a), insert(&b), take(&a), take(&b)]), "");
        assert!(verdict(&[insert(&a), take(&a), take(&a)]).contains("has died 2 times"));
        assert!(verdict(&[take(&a), insert(&a)]).contains("nobody had inserted"));
        assert!(verdict(&[insert(&a)]).contains("is lost"));
        assert!(verdict(&[insert(&a), insert(&b), take(&b), take(&a)]).contains("overlooked"));
        let read = |reply| (TupleCall::Read(any.clone()), reply);
        let (miss, find_a) = (read(TupleReply::Nothing), read(TupleReply::Found(a.clone())));
        assert!(verdict(&[insert(&a), miss, take(&a)]).contains("overlooked"));
        assert!(verdict(&[insert(&a), take(&a), find_a]).contains("is dead"));
    }
}
