//! Every state of a small job: one thread a node, each making any reads and writes it likes.
//!
//! A node's actions for one event, and the disk tasks among them, are taken as one step here; the
//! seeded runs interleave them. A node also hears of a fault at once: with one thread, a fault that
//! is heard late is the same as one that is made late.

use std::fmt::Debug;
use std::hash::Hash;

use stateright::{Checker, HasDiscoveries, Model, Property};

use crate::{Kind, Op, Shape, Step, Tally, Violation, World};

/// With one thread a node, the hold on a fetched page means that no access faults a second time,
/// except for a write that first wakes to a read copy.
const MAX_FAULTS_IN_OP: u32 = 2;

const SAFETY: &str = "no invariant breaks";

type State = Result<World, Violation>;

pub struct Search {
    pub shape: Shape,
    pub kind: Kind,
    /// How many accesses each node's thread makes.
    pub accesses: Vec<usize>,
}

#[derive(Debug)]
pub struct Findings<V = Violation, S = Step> {
    pub states: usize,
    /// What broke, and the steps that led there.
    pub violation: Option<(V, Vec<S>)>,
    /// Situations that the search is meant to cover but never met.
    pub cases_missed: Vec<&'static str>,
}

/// The property that no state of a model is a violation.
pub(crate) fn safety<M: Model<State = Result<T, V>>, T, V>() -> Property<M> {
    Property::<M>::always(SAFETY, |_, state| state.is_ok())
}

/// Visits a model's states until one is a violation. The model's properties are [`safety`], and the
/// cases that the search is meant to meet.
pub(crate) fn explore<M, T: 'static, V: Clone + 'static>(model: M) -> Findings<V, M::Action>
where
    M: Model<State = Result<T, V>> + Send + Sync + 'static,
    M::State: Clone + Hash + PartialEq + Send + Sync,
    M::Action: Clone + Debug + PartialEq + Send + Sync + 'static,
{
    let mut cases_missed = Vec::from_iter(model.properties().iter().map(|property| property.name));
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let builder = model.checker().threads(threads).finish_when(HasDiscoveries::AnyFailures);
    let checker = builder.spawn_dfs().join();
    let violation = checker.discovery(SAFETY).and_then(|path| {
        let violation = path.last_state().clone().err()?;
        Some((violation, path.into_actions()))
    });
    cases_missed.retain(|&name| name != SAFETY && checker.discovery(name).is_none());
    Findings { states: checker.unique_state_count(), violation, cases_missed }
}

impl Search {
    pub fn run(self) -> Findings {
        explore(self)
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
            world.steps(actions, |_| true);
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        Some(state.clone().and_then(|world| advance(world, step)))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let case = Property::<Self>::sometimes;
        vec![
            case("every node holds a copy", |search, state| {
                state.as_ref().is_ok_and(|world| world.nodes_holding(0) == search.shape.nodes)
            }),
            case("an order waits for a hold", |_, state| {
                state.as_ref().is_ok_and(World::has_watched_thread)
            }),
            case("every access completes", |_, state| {
                state.as_ref().is_ok_and(|world| !world.has_ops_left())
            }),
            safety(),
        ]
    }
}

fn advance(mut world: World, step: Step) -> State {
    let tally = &mut Tally::default();
    world.step(step, tally)?;
    world.settle(tally, |_, step| {
        matches!(step, Step::Act(_) | Step::RunDiskTask(_) | Step::ReadRequest(_))
    })?;
    if world.most_faults_in_op() > MAX_FAULTS_IN_OP {
        return Err(Violation::Livelock);
    }
    let mut steps = Vec::new();
    world.steps(&mut steps, |_| true);
    let is_stuck = steps.iter().all(|step| matches!(step, Step::TimeOut(_)));
    if is_stuck && world.has_ops_left() { Err(Violation::Deadlock) } else { Ok(world) }
}
