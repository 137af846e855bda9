//! Whether a history of calls could have happened one call at a time, each between its start and its
//! end. This is Wing and Gong's search, with Lowe's memory of the states that have been tried.

use std::collections::HashSet;
use std::hash::Hash;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Timed<C> {
    pub start: Duration,
    /// `None` for a call that was never answered, and may take effect at any later time or never.
    pub end: Option<Duration>,
    pub call: C,
}

/// `step` gives the state after a call, if the call could have had its result in that state. The
/// error is the call at which the longest order found breaks off.
pub fn check<S: Clone + Eq + Hash, C: Clone>(
    initial: S,
    history: &[Timed<C>],
    step: impl Fn(&S, &Timed<C>) -> Option<S>,
) -> Result<(), Timed<C>> {
    let mut calls: Vec<_> = history.iter().collect();
    calls.sort_by_key(|call| call.start);
    // All calls from the first number on are still to be made, and those in the list.
    let (mut open, mut tried) = (vec![(0, Vec::<usize>::new(), initial)], HashSet::new());
    let mut furthest = 0;
    while let Some((mut next, mut waiting, state)) = open.pop() {
        let first_end = |waiting: &[usize]| {
            waiting.iter().filter_map(|&index| Some((calls[index].end?, index))).min()
        };
        while next < calls.len()
            && first_end(&waiting).is_none_or(|(end, _)| calls[next].start <= end)
        {
            waiting.push(next);
            next += 1;
        }
        let Some((end, urgent)) = first_end(&waiting) else { return Ok(()) };
        furthest = furthest.max(urgent);
        for (position, &index) in
            waiting.iter().enumerate().filter(|&(_, &index)| calls[index].start <= end)
        {
            let Some(after) = step(&state, calls[index]) else { continue };
            let mut rest = waiting.clone();
            rest.remove(position);
            if tried.insert((next, rest.clone(), after.clone())) {
                open.push((next, rest, after));
            }
        }
    }
    Err(calls[furthest].clone())
}
