//! Makes a random job: the shape of its cluster, and a program for each of its threads.

use fastrand::Rng;
use pagemesh_checkpoint::Level;
use pagemesh_protocol::{Access, FAN_OUT};

use crate::program::Programs;
use crate::{Bug, Kind, Op, Shape};

pub(crate) fn random_job(
    rng: &mut Rng,
    bug: Option<Bug>,
    has_checkpoints: bool,
) -> (Shape, Programs) {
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
    let repeated = (rng.u32(..3) == 0).then(|| Loop {
        phases: rng.usize(6..24),
        period: rng.usize(1..=4),
        drift: [0, 0, 0, 1, 2][rng.usize(..5)],
        slip: rng.usize(..40),
        scatter: rng.usize(..30),
    });
    let outline = Outline {
        pages,
        repeated,
        kinds,
        checkpoints,
        phases: rng.usize(1..=3),
        has_padding: rng.bool(),
        frees_last: rng.bool(),
    };
    let programs = (0..rng.usize(1..=nodes + 2)).map(|_| {
        let threads = 0..rng.usize(1..=3);
        threads.map(|thread| outline.random_program(rng, thread == 0)).collect()
    });
    (shape, programs.collect())
}

/// What all of a job's threads have in common.
struct Outline {
    pages: usize,
    kinds: Vec<Kind>,
    phases: usize,
    /// What follows each phase.
    checkpoints: Vec<Option<Level>>,
    has_padding: bool,
    frees_last: bool,
    repeated: Option<Loop>,
}

/// Barriers between which each rank repeats its accesses, so that there is something to replay.
#[derive(Clone, Copy)]
struct Loop {
    phases: usize,
    period: usize,
    /// How many pages the accesses move on by in each period.
    drift: usize,
    /// The phase that has an extra barrier, if the loop gets that far.
    slip: usize,
    /// The phase in each period in which every rank also writes all over the pages, if there is one.
    scatter: usize,
}

impl Outline {
    fn random_program(&self, rng: &mut Rng, is_main: bool) -> Vec<Op> {
        let collective = |op| is_main.then_some(op);
        let mut ops =
            Vec::from_iter(collective(Op::Open(Kind::Padding)).filter(|_| self.has_padding));
        let mut checkpoints = self.checkpoints.iter().zip(1..);
        for (count, &kind) in (1..).zip(&self.kinds) {
            ops.extend(collective(Op::Open(kind)));
            ops.push(Op::Meet);
            if is_main && count == self.kinds.len() {
                self.random_loop(rng, kind, &mut ops);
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

    fn random_loop(&self, rng: &mut Rng, kind: Kind, ops: &mut Vec<Op>) {
        let Some(Loop { phases, period, drift, slip, scatter }) = self.repeated else { return };
        let mut random_runs = |_| {
            let count = rng.usize(..3);
            let run = |_| (self.random_touch(rng, kind), [1, 1, 2, 5][rng.usize(..4)]);
            Vec::from_iter((0..count).map(run))
        };
        let body = Vec::from_iter((0..period).map(&mut random_runs));
        for phase in 0..phases {
            ops.extend(std::iter::repeat_n(Op::Exchange, 1 + usize::from(phase == slip)));
            for &((first, access), length) in &body[phase % period] {
                let pages = (first + phase / period * drift..).take(length);
                ops.extend(pages.map(|page| Op::Touch(vec![(page % self.pages, access)])));
            }
            if phase % period == scatter && kind != Kind::ReadOnlyFile {
                ops.extend((0..self.pages.min(50) * 2).map(|_| Op::write(rng.usize(..self.pages))));
            }
            if rng.u32(..20) == 0 {
                self.random_work(rng, kind, ops);
            }
        }
    }

    fn random_touch(&self, rng: &mut Rng, kind: Kind) -> (usize, Access) {
        let access =
            if rng.bool() || kind == Kind::ReadOnlyFile { Access::Read } else { Access::Write };
        (rng.usize(..self.pages), access)
    }

    fn random_work(&self, rng: &mut Rng, kind: Kind, ops: &mut Vec<Op>) {
        let touch = |rng: &mut Rng| self.random_touch(rng, kind);
        let (page, access) = touch(rng);
        let range = page..self.pages.min(page + rng.usize(1..=80));
        let touch_one = |page| Op::Touch(vec![(page, access)]);
        match rng.u32(..13) {
            0 | 1 => ops.extend(range.map(touch_one)),
            2 => ops.push(Op::Prefetch(range, access)),
            3 | 4 => ops.push(Op::Touch(vec![(page, access), touch(rng)])),
            5 => {
                let lock = rng.u64(..3);
                ops.extend([Op::Lock(lock), touch_one(page), Op::Unlock(lock)]);
            }
            10 => ops.extend(range.step_by(rng.usize(2..5)).map(touch_one)),
            11 => ops.push(Op::Share { length: rng.usize(..3), period: rng.usize(..7) }),
            12 => ops.extend((0..rng.usize(8..24)).map(|_| touch_one(rng.usize(..self.pages)))),
            _ => ops.push(touch_one(page)),
        }
    }
}
