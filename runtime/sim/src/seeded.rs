//! Random jobs under random schedules. A seed decides both, so it replays a run exactly.

use fastrand::Rng;
use pagemesh_checkpoint::Level;
use pagemesh_protocol::{Access, FAN_OUT};

use crate::{Blow, Bug, Kind, Op, Shape, Step, Tally, Violation, World};

/// So many faults a thread with no operation completed anywhere count as a livelock.
const FAULTS_WITHOUT_PROGRESS: u64 = 30;

/// Makes a job from the seed and runs it to its end. `observe` sees each step before it is taken.
pub fn run(
    seed: u64,
    bug: Option<Bug>,
    tally: &mut Tally,
    mut observe: impl FnMut(Step),
) -> Result<(), Violation> {
    let mut rng = Rng::with_seed(seed);
    let has_checkpoints = rng.bool();
    let mut world = random_world(&mut rng, bug, has_checkpoints);
    if rng.u32(..3) == 0 {
        world.damage_one_disk(&mut rng);
    }
    let ended = drive(world, &mut rng, tally, |_, step| {
        observe(step);
        Ok(())
    })?;
    ended.check_committed(&mut rng)
}

/// Like [`run`], but also cuts the power before every call that a disk gets, and checks the store
/// after each cut. Returns how often the file was then the old one, and how often the new.
pub fn run_with_power_cuts(seed: u64, bug: Option<Bug>) -> Result<[usize; 2], Violation> {
    let mut rng = Rng::with_seed(seed);
    let (world, mut cuts, mut outcomes) = (random_world(&mut rng, bug, false), rng.fork(), [0; 2]);
    let ended = drive(world, &mut rng, &mut Tally::default(), |world, step| match step {
        Step::Spin(node) => world.check_every_cut(node, &mut cuts, &mut outcomes),
        _ => Ok(()),
    })?;
    ended.check_committed(&mut rng).map(|()| outcomes)
}

/// Runs a job that takes checkpoints, and strikes it a few times, each after a random number of steps.
pub fn run_with_failures(seed: u64, bug: Option<Bug>, tally: &mut Tally) -> Result<(), Violation> {
    observe_failures(seed, bug, tally, |_| {})
}

/// The same, and shows `observe` each step and each blow.
pub fn observe_failures(
    seed: u64,
    bug: Option<Bug>,
    tally: &mut Tally,
    observe: impl Fn(&dyn std::fmt::Debug),
) -> Result<(), Violation> {
    use Blow::*;
    let observe_step = |_: &World, step: Step| {
        observe(&step);
        Ok(())
    };
    let mut rng = Rng::with_seed(seed);
    let mut world = random_world(&mut rng, bug, true);
    let mut length = 0;
    drive(world.clone(), &mut rng, &mut Tally::default(), |_, _| {
        length += 1;
        Ok(())
    })?;
    for _ in 0..rng.usize(1..=5) {
        // Often soon after the last blow, so that recovery itself is struck.
        let horizon = if rng.u32(..4) == 0 { 150 } else { length };
        let steps = rng.usize(..=horizon);
        advance(&mut world, steps, &mut rng, tally, observe_step)?;
        if world.is_finished() {
            break;
        }
        let blows = [
            KillRanks,
            KillRanks,
            KillNode,
            KillNode,
            KillNode,
            LoseNode,
            LoseNode,
            LoseNode,
            ReturnNode,
            ReturnNode,
            ReturnNode,
            KillTwoNodes,
            LoseTwoNodes,
            CutPower,
            CutPower,
        ];
        let linger = |world: &mut World, rng: &mut Rng, tally: &mut Tally| {
            advance(world, rng.usize(..40), rng, tally, observe_step)
        };
        let blow = blows[rng.usize(..blows.len())];
        observe(&blow);
        if !world.strike(blow, &mut rng, tally, linger)? {
            return Ok(());
        }
    }
    drive(world, &mut rng, tally, observe_step)?.check_committed(&mut rng)
}

/// Runs a given job to its end, under a schedule drawn from `rng`.
pub fn drive(
    mut world: World,
    rng: &mut Rng,
    tally: &mut Tally,
    observe: impl FnMut(&World, Step) -> Result<(), Violation>,
) -> Result<World, Violation> {
    advance(&mut world, usize::MAX, rng, tally, observe)?;
    if world.is_finished() { Ok(world) } else { Err(Violation::Deadlock) }
}

/// Takes up to `limit` steps.
fn advance(
    world: &mut World,
    limit: usize,
    rng: &mut Rng,
    tally: &mut Tally,
    mut observe: impl FnMut(&World, Step) -> Result<(), Violation>,
) -> Result<(), Violation> {
    let mut schedule = Schedule::new(rng);
    let mut steps = Vec::new();
    let (mut retired, mut faults_at_progress) = (tally.retired, tally.faults);
    for _ in 0..limit {
        steps.clear();
        world.steps(&mut steps);
        if steps.is_empty() {
            break;
        }
        if rng.u32(..500) == 0 {
            schedule.salt = rng.u64(..);
        }
        let step = schedule.pick(world, &mut steps, rng);
        observe(world, step)?;
        world.step(step, tally)?;

        if tally.retired != retired {
            (retired, faults_at_progress) = (tally.retired, tally.faults);
        } else if tally.faults - faults_at_progress
            > FAULTS_WITHOUT_PROGRESS * world.thread_count() as u64
        {
            return Err(Violation::Livelock);
        }
    }
    Ok(())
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
            Step::Spin(node) => 600 + node,
            Step::Run(thread) => thread,
            _ => return false,
        };
        Rng::with_seed(self.salt ^ actor as u64).u32(..4) == 0
    }
}

fn random_world(rng: &mut Rng, bug: Option<Bug>, has_checkpoints: bool) -> World {
    // More than nine nodes give the tree of the collective calls a third level.
    let nodes = if rng.u32(..20) == 0 { rng.usize(10..=12) } else { rng.usize(1..=5) };
    // Narrow trees are deep with few nodes.
    let tree_fan_out = [None, None, None, Some(2), Some(2), Some(FAN_OUT)][rng.usize(..6)];
    let nodes = if tree_fan_out.is_some() { nodes.max(rng.usize(3..=8)) } else { nodes };
    let pages = [1, 2, 3, 8, 24, 150][rng.usize(..6)];
    let shape = Shape {
        // One instruction needs two pages.
        budget_pages: [1 << 32, 2, 4, 9, 40][rng.usize(..5)],
        injects: rng.u32(..5) != 0,
        prefers_background: rng.bool(),
        tree_fan_out,
        layout_seed: rng.bool().then(|| rng.u64(..)),
        bug,
        ..Shape::new(nodes, pages, [1, 2, 4, 64][rng.usize(..4)])
    };
    let kinds = [Kind::Array, Kind::Array, Kind::NewFile, Kind::WritableFile, Kind::ReadOnlyFile];
    let kinds = (0..rng.usize(1..=3)).map(|_| kinds[rng.usize(..kinds.len())]).collect();
    let level = |_| {
        [None, Some(Level::Memory), Some(Level::Memory), Some(Level::Permanent)][rng.usize(..4)]
            .filter(|_| has_checkpoints)
    };
    let checkpoints = (0..9).map(level).collect();
    let march = (rng.u32(..4) == 0).then(|| March {
        steps: rng.usize(5..14),
        width: rng.usize(1..=3),
        stride: rng.usize(..=2),
    });
    let plot =
        Plot { pages, march, kinds, checkpoints, phases: rng.usize(1..=3), frees_last: rng.bool() };
    let programs = (0..rng.usize(1..=nodes + 2)).map(|_| {
        let threads = 0..rng.usize(1..=3);
        threads.map(|thread| plot.random_program(rng, thread == 0)).collect()
    });
    World::new(shape, programs.collect())
}

/// What all of a job's threads have in common.
struct Plot {
    pages: usize,
    kinds: Vec<Kind>,
    phases: usize,
    /// What follows each phase.
    checkpoints: Vec<Option<Level>>,
    frees_last: bool,
    march: Option<March>,
}

/// Barriers with reads that move steadily through the pages, so that there is something to foresee.
#[derive(Clone, Copy)]
struct March {
    steps: usize,
    width: usize,
    stride: usize,
}

impl Plot {
    fn random_program(&self, rng: &mut Rng, is_main: bool) -> Vec<Op> {
        let collective = |op| is_main.then_some(op);
        let mut ops = Vec::new();
        let mut checkpoints = self.checkpoints.iter().zip(1..);
        for (count, &kind) in (1..).zip(&self.kinds) {
            ops.extend(collective(Op::Open(kind)));
            ops.push(Op::Meet);
            if is_main && count == self.kinds.len() {
                self.march.into_iter().for_each(|march| self.march(march, rng, kind, &mut ops));
            }
            for _ in 0..self.phases {
                ops.extend(collective(Op::Exchange));
                (0..rng.usize(..6)).for_each(|_| self.random_work(rng, kind, &mut ops));
                if let Some((&Some(level), number)) = checkpoints.next() {
                    ops.extend([
                        Op::Meet,
                        if is_main { Op::Checkpoint(level, number) } else { Op::Mark(number) },
                        Op::Meet,
                    ]);
                    // What a rollback has restored must be looked at.
                    if rng.u32(..4) == 0 {
                        ops.extend((0..self.pages).map(Op::read));
                    }
                }
            }
            ops.push(Op::Meet);
            ops.extend(
                collective(Op::Free).filter(|_| self.frees_last || count < self.kinds.len()),
            );
        }
        ops.extend(collective(Op::Exit));
        ops
    }

    fn march(
        &self,
        March { steps, width, stride }: March,
        rng: &mut Rng,
        kind: Kind,
        ops: &mut Vec<Op>,
    ) {
        let row =
            |step: usize| (step * stride * width..).take(width).filter(|&page| page < self.pages);
        let writes = kind != Kind::ReadOnlyFile && rng.bool();
        for step in 0..steps {
            ops.push(Op::Exchange);
            ops.extend(row(step).map(Op::read));
            ops.extend(row(step + 1).filter(|_| writes).map(Op::write));
            if rng.u32(..10) == 0 {
                self.random_work(rng, kind, ops);
            }
        }
    }

    fn random_work(&self, rng: &mut Rng, kind: Kind, ops: &mut Vec<Op>) {
        let touch = |rng: &mut Rng| {
            let access =
                if rng.bool() || kind == Kind::ReadOnlyFile { Access::Read } else { Access::Write };
            (rng.usize(..self.pages), access)
        };
        let (page, access) = touch(rng);
        let range = page..self.pages.min(page + rng.usize(1..=80));
        match rng.u32(..12) {
            10 => ops
                .extend(range.step_by(rng.usize(2..5)).map(|page| Op::Touch(vec![(page, access)]))),
            11 => ops.push(Op::Share { length: rng.usize(..3), period: rng.usize(..7) }),
            0 | 1 => ops.extend(range.map(|page| Op::Touch(vec![(page, access)]))),
            2 => ops.push(Op::Prefetch(range, access)),
            3 | 4 => ops.push(Op::Touch(vec![(page, access), touch(rng)])),
            5 => {
                let lock = rng.u64(..3);
                ops.extend([Op::Lock(lock), Op::Touch(vec![(page, access)]), Op::Unlock(lock)]);
            }
            _ => ops.push(Op::Touch(vec![(page, access)])),
        }
    }
}
