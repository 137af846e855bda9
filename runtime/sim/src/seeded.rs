//! Random jobs under random schedules. A seed decides both, so it replays a run exactly.

use fastrand::Rng;
use pagemesh_protocol::Access;

use crate::{Bug, Op, Shape, Step, Tally, Violation, World};

/// So many faults a thread with no operation completed anywhere count as a livelock.
const FAULTS_WITHOUT_PROGRESS: u64 = 30;

/// Makes a job from the seed and runs it to its end. `observe` sees each step before it is taken.
pub fn run(
    seed: u64,
    bug: Option<Bug>,
    tally: &mut Tally,
    observe: impl FnMut(Step),
) -> Result<(), Violation> {
    let mut rng = Rng::with_seed(seed);
    let world = random_world(&mut rng, bug);
    drive(world, &mut rng, tally, observe)
}

/// Runs a given job to its end, under a schedule drawn from `rng`.
pub fn drive(
    mut world: World,
    rng: &mut Rng,
    tally: &mut Tally,
    mut observe: impl FnMut(Step),
) -> Result<(), Violation> {
    let mut schedule = Schedule::new(rng);
    let mut steps = Vec::new();
    let (mut retired, mut faults_at_progress) = (tally.retired, tally.faults);
    loop {
        steps.clear();
        world.steps(&mut steps);
        if steps.is_empty() {
            return if world.is_finished() { Ok(()) } else { Err(Violation::Deadlock) };
        }
        if rng.u32(..500) == 0 {
            schedule.salt = rng.u64(..);
        }
        let step = schedule.pick(&world, &mut steps, rng);
        observe(step);
        world.step(step, tally)?;

        if tally.retired != retired {
            (retired, faults_at_progress) = (tally.retired, tally.faults);
        } else if tally.faults - faults_at_progress
            > FAULTS_WITHOUT_PROGRESS * world.thread_count() as u64
        {
            return Err(Violation::Livelock);
        }
    }
}

struct Schedule {
    /// Decides which links, nodes and threads are slow for now.
    salt: u64,
    /// Lets a load or store complete only when nothing else can happen.
    is_spiteful: bool,
}

impl Schedule {
    fn new(rng: &mut Rng) -> Self {
        Self { salt: rng.u64(..), is_spiteful: rng.u32(..4) == 0 }
    }

    fn pick(&self, world: &World, steps: &mut Vec<Step>, rng: &mut Rng) -> Step {
        if self.is_spiteful && !steps.iter().all(|&step| world.would_touch(step)) {
            steps.retain(|&step| !world.would_touch(step));
        }
        loop {
            let step = steps[rng.usize(..steps.len())];
            if !self.is_slow(step) || rng.u32(..50) == 0 {
                return step;
            }
        }
    }

    fn is_slow(&self, step: Step) -> bool {
        let actor = match step {
            Step::Deliver { from, to } => 1000 + from * 100 + to,
            Step::Act(node) => 500 + node,
            Step::Run(thread) => thread,
            _ => return false,
        };
        Rng::with_seed(self.salt ^ actor as u64).u32(..4) == 0
    }
}

fn random_world(rng: &mut Rng, bug: Option<Bug>) -> World {
    // More than nine nodes give the tree of the collective calls a third level.
    let nodes = if rng.u32(..20) == 0 { rng.usize(10..=12) } else { rng.usize(1..=5) };
    let pages = [1, 2, 3, 8, 24, 150][rng.usize(..6)];
    let shape = Shape { nodes, pages, stripe_pages: [1, 2, 4, 64][rng.usize(..4)], bug };
    let (arrays, phases) = (rng.usize(1..=2), rng.usize(1..=3));
    let programs = (0..rng.usize(1..=nodes + 2)).map(|_| {
        let threads = 0..rng.usize(1..=3);
        threads.map(|thread| random_program(rng, pages, thread == 0, arrays, phases)).collect()
    });
    World::new(shape, programs.collect())
}

fn random_program(
    rng: &mut Rng,
    pages: usize,
    is_main: bool,
    arrays: usize,
    phases: usize,
) -> Vec<Op> {
    let collective = |op| is_main.then_some(op);
    let mut ops = Vec::new();
    for _ in 0..arrays {
        ops.extend(collective(Op::Open));
        ops.push(Op::Meet);
        for _ in 0..phases {
            ops.extend(collective(Op::Exchange));
            (0..rng.usize(..6)).for_each(|_| random_work(rng, pages, &mut ops));
        }
        ops.push(Op::Meet);
        ops.extend(collective(Op::Free));
    }
    ops.extend(collective(Op::Exit));
    ops
}

fn random_work(rng: &mut Rng, pages: usize, ops: &mut Vec<Op>) {
    let touch =
        |rng: &mut Rng| (rng.usize(..pages), if rng.bool() { Access::Read } else { Access::Write });
    let (page, access) = touch(rng);
    let range = page..pages.min(page + rng.usize(1..=80));
    match rng.u32(..10) {
        0 | 1 => ops.extend(range.map(|page| Op::Touch(vec![(page, access)]))),
        2 => ops.push(Op::Prefetch(range, access)),
        3 | 4 => ops.push(Op::Touch(vec![(page, access), touch(rng)])),
        5 => {
            let lock = rng.u64(..3);
            ops.extend([Op::Lock(lock), Op::write(page), Op::Unlock(lock)]);
        }
        _ => ops.push(Op::Touch(vec![(page, access)])),
    }
}
