//! Every state of a small job: one thread a node, each making any reads and writes it likes.
//!
//! A node's actions for one event, and the disk tasks among them, are taken as one step here; the
//! seeded runs interleave them. A node also hears of a fault at once: with one thread, a fault that
//! is heard late is the same as one that is made late.

use stateright::{Checker, Model, Property};

use crate::{Kind, Op, Shape, Step, Tally, Violation, World};

/// With one thread a node, the hold on a fetched page means that no access faults a second time,
/// except for a write that first wakes to a read copy.
const MAX_FAULTS_IN_OP: u32 = 2;

const SAFETY: &str = "no invariant breaks";
const CASES: [(&str, Condition); 3] = [
    ("every node holds a copy", |search, state| {
        state.as_ref().is_ok_and(|world| world.nodes_holding(0) == search.shape.nodes)
    }),
    ("an order waits for a hold", |_, state| state.as_ref().is_ok_and(World::has_watched_thread)),
    ("every access completes", |_, state| state.as_ref().is_ok_and(|world| !world.has_ops_left())),
];

type State = Result<World, Violation>;
type Condition = fn(&Search, &State) -> bool;

pub struct Search {
    pub shape: Shape,
    pub kind: Kind,
    /// How many accesses each node's thread makes.
    pub accesses: Vec<usize>,
}

#[derive(Debug)]
pub struct Findings {
    pub states: usize,
    /// What broke, and the steps that led there.
    pub violation: Option<(Violation, Vec<Step>)>,
    /// Situations that the search is meant to cover but never met.
    pub cases_missed: Vec<&'static str>,
}

impl Search {
    pub fn run(self) -> Findings {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let checker = self
            .checker()
            .threads(threads)
            .finish_when(stateright::HasDiscoveries::AnyFailures)
            .spawn_dfs()
            .join();
        let violation = checker.discovery(SAFETY).and_then(|path| {
            let violation = path.last_state().clone().err()?;
            Some((violation, path.into_actions()))
        });
        let cases_missed =
            CASES.iter().map(|&(name, _)| name).filter(|name| checker.discovery(name).is_none());
        Findings {
            states: checker.unique_state_count(),
            violation,
            cases_missed: cases_missed.collect(),
        }
    }
}

impl Model for Search {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let program =
            |&accesses| vec![[vec![Op::Open(self.kind)], vec![Op::AnyTouch; accesses]].concat()];
        let mut world = World::new(self.shape, self.accesses.iter().map(program).collect());
        let opened =
            world.settle(&mut Tally::default(), |_, step| !matches!(step, Step::Choose { .. }));
        vec![opened.map(|()| world)]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Step>) {
        if let Ok(world) = state {
            world.steps(actions);
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        Some(state.clone().and_then(|world| advance(world, step)))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let cases = CASES.iter().map(|&(name, condition)| Property::sometimes(name, condition));
        cases.chain([Property::always(SAFETY, |_, state: &State| state.is_ok())]).collect()
    }
}

fn advance(mut world: World, step: Step) -> State {
    let tally = &mut Tally::default();
    world.step(step, tally)?;
    world.settle(tally, |_, step| matches!(step, Step::Act(_) | Step::Spin(_) | Step::Hear(_)))?;
    if world.most_faults_in_op() > MAX_FAULTS_IN_OP {
        return Err(Violation::Livelock);
    }
    let mut steps = Vec::new();
    world.steps(&mut steps);
    let is_stuck = steps.iter().all(|step| matches!(step, Step::TimeOut(_)));
    if is_stuck && world.has_ops_left() { Err(Violation::Deadlock) } else { Ok(world) }
}
