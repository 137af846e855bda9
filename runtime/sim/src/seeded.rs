//! Random jobs under random schedules, with no process failing. A seed decides both, so it replays a run exactly.

use fastrand::Rng;

use crate::random_job::random_job;
use crate::scheduler::Scheduler;
use crate::{Bug, Step, Tally, Violation, World};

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
        Step::RunDiskTask(node) => world.check_every_cut(node, &mut cuts, &mut outcomes),
        _ => Ok(()),
    })?;
    ended.check_committed(&mut rng).map(|()| outcomes)
}

/// Runs a given job to its end, under a schedule drawn from `rng`.
pub fn drive(
    mut world: World,
    rng: &mut Rng,
    tally: &mut Tally,
    observe: impl FnMut(&World, Step) -> Result<(), Violation>,
) -> Result<World, Violation> {
    Scheduler::new(rng).advance(&mut world, usize::MAX, rng, tally, |_, _| true, observe)?;
    if world.is_finished() { Ok(world) } else { Err(Violation::Deadlock) }
}

fn random_world(rng: &mut Rng, bug: Option<Bug>, has_checkpoints: bool) -> World {
    let (shape, programs) = random_job(rng, bug, has_checkpoints);
    World::new(shape, programs)
}
