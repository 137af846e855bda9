//! Picks a world's steps at random, with some links, nodes and threads much slower than others.

use fastrand::Rng;

use crate::{Step, Tally, Violation, World};

/// So many faults a thread with no operation completed anywhere count as a livelock.
const FAULTS_WITHOUT_PROGRESS: u64 = 30;

pub(crate) struct Scheduler {
    /// False while a node is out of reach. Requests to it may then hold the room that a thread needs.
    pub expects_progress: bool,
    /// Decides which links, nodes and threads are slow for now.
    salt: u64,
    /// Lets a load or store complete only when nothing else can happen.
    is_adversarial: bool,
    faults_since_progress: u64,
    steps: Vec<Step>,
}

impl Scheduler {
    pub fn new(rng: &mut Rng) -> Self {
        let (salt, is_adversarial) = (rng.u64(..), rng.u32(..4) == 0);
        Self {
            expects_progress: true,
            salt,
            is_adversarial,
            faults_since_progress: 0,
            steps: Vec::new(),
        }
    }

    /// Takes up to `limit` of the steps that are possible. `observe` sees each before it is taken.
    pub fn advance(
        &mut self,
        world: &mut World,
        limit: usize,
        rng: &mut Rng,
        tally: &mut Tally,
        is_possible: impl Fn(&World, Step) -> bool,
        mut observe: impl FnMut(&World, Step) -> Result<(), Violation>,
    ) -> Result<(), Violation> {
        for _ in 0..limit {
            self.steps.clear();
            world.steps(&mut self.steps, |step| is_possible(world, step));
            if self.steps.is_empty() {
                break;
            }
            if rng.u32(..500) == 0 {
                self.salt = rng.u64(..);
            }
            let (step, retired, faults) = (self.pick(world, rng), tally.retired, tally.faults);
            observe(world, step)?;
            world.step(step, tally)?;

            self.faults_since_progress += tally.faults - faults;
            if tally.retired != retired || !self.expects_progress {
                self.faults_since_progress = 0;
            } else if self.faults_since_progress
                > FAULTS_WITHOUT_PROGRESS * world.thread_count() as u64
            {
                return Err(Violation::Livelock);
            }
        }
        Ok(())
    }

    fn pick(&mut self, world: &World, rng: &mut Rng) -> Step {
        if self.is_adversarial && !self.steps.iter().all(|&step| world.would_touch(step)) {
            self.steps.retain(|&step| !world.would_touch(step));
        }
        loop {
            let step = self.steps[rng.usize(..self.steps.len())];
            if !self.is_slow(step) || rng.u32(..50) == 0 {
                return step;
            }
        }
    }

    fn is_slow(&self, step: Step) -> bool {
        let actor = match step {
            Step::Deliver { from, to } => 1000 + from * 100 + to,
            Step::Act(node) => 500 + node,
            Step::RunDiskTask(node) => 600 + node,
            Step::Run(thread) => thread,
            _ => return false,
        };
        Rng::with_seed(self.salt ^ actor as u64).u32(..4) == 0
    }
}
