//! What the protocol spends on the access patterns that it is built for.

use std::ops::Range;

use fastrand::Rng;
use pagemesh_checkpoint::Level;
use pagemesh_protocol::{Access, Failure, Metric};
use pagemesh_sim::{Kind, Op, Shape, Step, Tally, Violation, World, seeded};

/// One rank a node. `phases` has, for each stretch between barriers, what each rank does.
fn world(shape: Shape, phases: &[Vec<Vec<Op>>]) -> World {
    let program = |rank: usize| {
        let work =
            phases.iter().flat_map(|phase| phase[rank].iter().cloned().chain([Op::Exchange]));
        vec![[Op::Open(Kind::Array)].into_iter().chain(work).chain([Op::Exit]).collect()]
    };
    World::new(shape, (0..shape.nodes).map(program).collect())
}

fn cost(pages: usize, phases: &[Vec<Vec<Op>>]) -> Tally {
    cost_of(world(Shape::new(phases[0].len(), pages, 64), phases))
}

fn cost_of(mut world: World) -> Tally {
    let mut tally = Tally::default();
    world.settle(&mut tally, |_, _| true).unwrap();
    assert!(world.is_finished());
    tally
}

/// Two ranks take turns, each making `accesses` at a time.
fn cost_in_lock_step(accesses: usize, pages: usize, phases: &[Vec<Vec<Op>>]) -> Tally {
    let (mut world, mut tally) = (world(Shape::new(2, pages, 64), phases), Tally::default());
    for rank in (0..2).cycle() {
        let left = std::cell::Cell::new(accesses);
        let is_wanted = |world: &World, step| match step {
            Step::Run(thread) if thread != rank || left.get() == 0 => false,
            _ => {
                left.set(left.get() - usize::from(world.would_touch(step)));
                true
            }
        };
        world.settle(&mut tally, is_wanted).unwrap();
        if world.is_finished() {
            break;
        }
    }
    tally
}

/// The faults and the pages sent in the last `count` phases.
fn cost_of_last(count: usize, pages: usize, phases: &[Vec<Vec<Op>>]) -> (u64, u64) {
    let (before, after) = (cost(pages, &phases[..phases.len() - count]), cost(pages, phases));
    (after.faults - before.faults, after.pages_sent - before.pages_sent)
}

fn run_at_random(world: &World, seed: u64) -> Result<(), Violation> {
    let (mut rng, mut tally) = (Rng::with_seed(seed), Tally::default());
    seeded::drive(world.clone(), &mut rng, &mut tally, |_, _| Ok(())).map(drop)
}

fn reads(pages: Range<usize>) -> Vec<Op> {
    pages.map(Op::read).collect()
}

fn writes(pages: Range<usize>) -> Vec<Op> {
    pages.map(Op::write).collect()
}

#[test]
fn untouched_pages_travel_without_bytes() {
    assert_eq!(cost(640, &[vec![vec![], reads(0..640), vec![]]]).pages_sent, 0);
}

#[test]
fn a_reader_that_becomes_the_writer_is_not_sent_the_page_again() {
    let phases =
        [vec![writes(0..1), vec![]], vec![vec![], reads(0..1)], vec![vec![], writes(0..1)]];
    assert_eq!(cost_of_last(1, 1, &phases), (1, 0));
}

#[test]
fn a_long_scan_takes_few_faults() {
    let phases = [vec![writes(0..4096), vec![]], vec![vec![], reads(0..4096)]];
    let (faults, pages_sent) = cost_of_last(1, 4096, &phases);
    assert_eq!(pages_sent, 4096);
    assert!(faults < 4096 / 32, "{faults} faults");
}

#[test]
fn sparse_reads_fetch_nothing_else() {
    let sparse = (0..40).map(|index| Op::read(index * index * index % 41 * 48)).collect();
    let phases = [vec![writes(0..2000), vec![]], vec![vec![], sparse]];
    assert_eq!(cost_of_last(1, 2000, &phases), (40, 40));
}

/// Every page of the range once, in no order.
fn shuffled(pages: Range<usize>) -> Vec<usize> {
    let mut pages = Vec::from_iter(pages);
    Rng::with_seed(1).shuffle(&mut pages);
    pages
}

#[test]
fn faults_all_over_a_region_bring_it_in_growing_batches() {
    for touch in [Op::read, Op::write] {
        let all = shuffled(0..4000).into_iter().map(touch).collect();
        let (faults, pages_sent) =
            cost_of_last(1, 4000, &[vec![writes(0..4000), vec![]], vec![vec![], all]]);
        assert!(faults < 4000 / 10 && pages_sent == 4000, "{faults} faults, {pages_sent} pages");
    }
}

/// A step of two phases: each of `nodes` ranks writes its 100 pages of a buffer, and then reads these
/// pages of its neighbour's in no order.
fn write_and_read(nodes: usize, buffer: usize, read: Range<usize>) -> [Vec<Vec<Op>>; 2] {
    let block = |rank: usize| (buffer * nodes + rank % nodes) * 100;
    let reads =
        |rank| shuffled(read.clone()).into_iter().map(move |page| Op::read(block(rank + 1) + page));
    [
        (0..nodes).map(|rank| writes(block(rank)..block(rank) + 100)).collect(),
        (0..nodes).map(|rank| reads(rank).collect()).collect(),
    ]
}

#[test]
fn a_loop_over_double_buffers_gets_its_reads_and_writes_with_the_barriers() {
    for nodes in [2, 3, 5] {
        let phases =
            Vec::from_iter((0..40).flat_map(|step| write_and_read(nodes, step % 2, 0..100)));
        // No check of the plans falls within the last four steps.
        let (faults, pages_sent) = cost_of_last(8, 200 * nodes, &phases);
        assert!(
            faults == 0 && pages_sent <= 402 * nodes as u64,
            "{nodes} nodes: {faults} faults, {pages_sent} pages"
        );
    }
}

#[test]
fn a_pattern_that_jumps_or_slips_by_a_barrier_is_unlearnt_and_learnt_again() {
    let steps = |read: Range<usize>| (0..20).flat_map(move |_| write_and_read(2, 0, read.clone()));
    let jump = Vec::from_iter(steps(0..5).chain(steps(60..65)));
    let slip = Vec::from_iter(steps(0..5).chain([vec![vec![]; 2]]).chain(steps(0..5)));
    for phases in [jump, slip] {
        assert_eq!(cost_of_last(6, 200, &phases), (0, 30));
    }
}

#[test]
fn a_page_that_two_nodes_write_in_each_phase_costs_one_fault_a_phase() {
    // Page 50 is the last that rank 0 writes, and the first that rank 1 does.
    let phases = vec![vec![writes(0..51), writes(50..100)]; 100];
    let faults = |phases| cost_in_lock_step(1, 100, phases).faults;
    assert_eq!(faults(&phases) - faults(&phases[..90]), 10);
}

#[test]
fn a_buffer_that_changes_hands_without_barriers_moves_in_batches() {
    for consume in [Op::read, Op::write] {
        let rounds = [Op::write, consume]
            .map(|touch| (0..20_000).map(|count| touch(count % 2000)).collect());
        let tally = cost_in_lock_step(2000, 2000, &[rounds.into()]);
        assert!(tally.pages_sent >= 10_000 && tally.faults < tally.pages_sent / 32, "{tally:?}");
    }
}

#[test]
fn read_ahead_stops_where_another_nodes_share_begins() {
    let phases = [
        vec![vec![], writes(100..300), vec![]],
        vec![writes(0..100), vec![], vec![]],
        vec![vec![], vec![], reads(0..100)],
    ];
    assert_eq!(cost_of_last(1, 300, &phases).1, 100);
}

#[test]
fn a_stencil_learns_to_fetch_only_its_halo() {
    const HALO: usize = 9;
    let sweep = [
        vec![writes(0..200), writes(200..400)],
        vec![reads(200..200 + HALO), reads(200 - HALO..200)],
    ];
    let phases: Vec<_> = sweep.iter().cycle().take(16).cloned().collect();
    assert_eq!(cost_of_last(2, 400, &phases).1, 2 * HALO as u64);
}

#[test]
fn a_writer_takes_back_what_was_read_in_one_fault() {
    let phases =
        [vec![writes(0..60), vec![]], vec![vec![], reads(20..35)], vec![writes(0..60), vec![]]];
    assert_eq!(cost_of_last(1, 60, &phases), (1, 0));
}

#[test]
fn writers_of_alternate_rows_stop_taking_each_others_pages() {
    for row_pages in 1..=9 {
        let pages = 200 * row_pages;
        let rows_of =
            |rank| (0..pages).filter(|page| page / row_pages % 2 == rank).map(Op::write).collect();
        let phases = vec![vec![rows_of(0), rows_of(1)]; 5];
        assert_eq!(cost_of_last(1, pages, &phases), (0, 0), "rows of {row_pages} pages");
    }
}

#[test]
fn stores_that_span_two_pages_all_complete() {
    for (low, high) in [(0, 1), (63, 64)] {
        let store = |first, second| {
            vec![Op::Touch(vec![(first, Access::Write), (second, Access::Write)]); 5]
        };
        let phase = vec![store(low, high), store(high, low), store(low, high)];
        let world = world(Shape::new(3, 65, 64), &[phase]);
        for seed in 0..100 {
            assert_eq!(run_at_random(&world, seed), Ok(()), "seed {seed}");
        }
    }
}

fn with_budget(
    budget_pages: usize,
    pages: usize,
    phases: &[Vec<Vec<Op>>],
) -> impl Fn(Metric) -> usize + use<> {
    let tally =
        cost_of(world(Shape { budget_pages, ..Shape::new(phases[0].len(), pages, 64) }, phases));
    move |metric| tally.metrics.get(&metric).copied().unwrap_or(0)
}

#[test]
fn nothing_goes_to_disk_while_a_peer_has_room() {
    let pages = with_budget(1024, 2000, &vec![vec![writes(0..2000), vec![], vec![], vec![]]; 3]);
    assert!(pages(Metric::Injected) > 2000);
    assert_eq!(pages(Metric::SwappedOut), 0);
}

#[test]
fn pages_do_not_bounce_between_full_nodes() {
    let share = |rank: usize| writes(rank * 2000..(rank + 1) * 2000);
    let sweeps = |count| with_budget(512, 6000, &vec![(0..3).map(share).collect(); count]);
    let (few, many) = (sweeps(2), sweeps(6));
    assert!(many(Metric::SwappedOut) > few(Metric::SwappedOut) + 4 * 4000);
    for metric in [Metric::Injected, Metric::InjectionRefused] {
        assert_eq!(many(metric), few(metric));
    }
}

#[test]
fn a_cyclic_share_comes_back_from_disk_in_runs() {
    let rows_of = |rank| (0..8000).filter(|page| page / 2 % 2 == rank).map(Op::write).collect();
    let shape = Shape { budget_pages: 1024, ..Shape::new(2, 8000, 64) };
    let faults = |sweeps| cost_of(world(shape, &vec![vec![rows_of(0), rows_of(1)]; sweeps])).faults;
    let in_a_sweep = (faults(6) - faults(3)) / 3;
    assert!(in_a_sweep < 8000 / 8, "{in_a_sweep} faults");
}

#[test]
fn spare_copies_are_evicted_before_last_ones() {
    let phases = [vec![writes(0..300), writes(320..1200)], vec![reads(320..1200), vec![]]];
    let pages = with_budget(1100, 1200, &phases);
    assert!(pages(Metric::Dropped) > 0);
    assert_eq!(pages(Metric::Injected) + pages(Metric::SwappedOut), 0);
}

/// Runs ranks that misbehave under many schedules; each run must end in a failure, not a hang.
fn failures(programs: [Vec<Op>; 3]) -> impl Iterator<Item = Failure> {
    let shape = Shape::new(3, 1, 1);
    let world = World::new(shape, programs.map(|ops| vec![ops]).into());
    (0..200).map(move |seed| match run_at_random(&world, seed) {
        Err(Violation::Failed(failure)) => failure,
        other => panic!("seed {seed}: {other:?}"),
    })
}

#[test]
fn a_rank_that_leaves_early_is_reported_though_a_third_never_arrives() {
    let mut failures = failures([vec![], vec![Op::Exchange], vec![Op::Exit]]);
    assert!(failures.all(|failure| matches!(failure, Failure::ExitedEarly { .. })));
}

#[test]
fn ranks_that_make_different_calls_are_reported() {
    let mut failures =
        failures([vec![Op::Exchange], vec![Op::Exchange], vec![Op::Open(Kind::Array)]]);
    assert!(failures.all(|failure| matches!(failure, Failure::Disagreement { .. })));
}

#[test]
fn a_wait_for_the_lock_of_a_departed_rank_is_reported() {
    let holder = vec![Op::Lock(0), Op::Exchange, Op::Exit];
    let mut failures =
        failures([vec![Op::Exchange, Op::Exit], holder, vec![Op::Exchange, Op::Lock(0)]]);
    assert!(failures.all(|failure| matches!(failure, Failure::AbandonedLock { .. })));
}

#[test]
fn a_lock_held_across_a_barrier_is_reported() {
    let locker = || vec![Op::Lock(0), Op::Exchange];
    let mut failures = failures([locker(), locker(), vec![Op::Exchange]]);
    assert!(failures.all(|failure| matches!(failure, Failure::LockedInCollective { .. })));
}

#[test]
fn a_strided_walk_takes_few_faults_and_fetches_only_its_own_pages() {
    let column = (0..4096).step_by(4).map(Op::read).collect();
    let (faults, pages_sent) =
        cost_of_last(1, 4096, &[vec![writes(0..4096), vec![]], vec![vec![], column]]);
    assert!(faults < 1024 / 16 && pages_sent == 1024, "{faults} faults, {pages_sent} pages");
}

#[test]
fn a_cyclic_share_is_fetched_in_runs_and_leaves_the_other_rows_alone() {
    let rows = (0..4096).filter(|page| page / 4 % 2 == 1).map(Op::write);
    let share = [Op::Share { length: 4, period: 8 }].into_iter().chain(rows).collect();
    let (faults, pages_sent) =
        cost_of_last(1, 4096, &[vec![writes(0..4096), vec![]], vec![vec![], share]]);
    assert!(faults < 2048 / 32 && pages_sent == 2048, "{faults} faults, {pages_sent} pages");
}

#[test]
fn a_pivot_that_moves_by_a_row_comes_with_the_barrier() {
    const ROWS: usize = 600;
    for nodes in 2..=4 {
        let row = |number: usize| 2 * number..2 * number + 2;
        // The owner fetches its later rows one page at a time, as nothing is read ahead backwards.
        let fill = |rank| {
            (0..2 * ROWS).rev().filter(|page| page / 2 % nodes == rank).map(Op::write).collect()
        };
        let step = |pivot: usize| {
            let work = |rank| {
                let next = if (pivot + 1) % nodes == rank { row(pivot + 1) } else { 0..0 };
                [reads(row(pivot)), writes(next)].concat()
            };
            (0..nodes).map(work).collect()
        };
        let phases: Vec<_> =
            [(0..nodes).map(fill).collect()].into_iter().chain((0..ROWS - 1).map(step)).collect();
        let (faults, pages_sent) = cost_of_last(ROWS - 1, 2 * ROWS, &phases);
        let fetches = (ROWS * (nodes - 1)) as u64;
        assert!(
            faults < fetches / 8 && pages_sent <= 2 * fetches + 40,
            "{nodes} nodes: {faults} faults, {pages_sent} pages"
        );
    }
}

#[test]
fn pages_that_were_rewritten_after_each_checkpoint_are_not_made_dirty_on_a_guess() {
    let copies_created = |steps: u32| {
        let step = |step| {
            let work = |first| writes(first..first + if step < 5 { 640 } else { 1 });
            let checkpoint = || vec![Op::Checkpoint(Level::Memory, step)];
            [vec![work(0), work(640)], vec![checkpoint(), checkpoint()]]
        };
        cost(1280, &Vec::from_iter((0..steps).flat_map(step))).metrics[&Metric::CopyCreated]
    };
    assert_eq!(copies_created(6) - copies_created(5), 2);
}

/// Each rank fills its block of `pages`, and takes a memory checkpoint.
fn checkpointing(shape: Shape) -> World {
    let block = shape.pages / shape.nodes;
    let work = |rank| {
        [writes(rank * block..(rank + 1) * block), vec![Op::Checkpoint(Level::Memory, 0)]].concat()
    };
    world(shape, &[(0..shape.nodes).map(work).collect()])
}

#[test]
fn a_background_pause_with_no_room_for_replicas_queues_little_for_slow_disks() {
    let shape =
        Shape { budget_pages: 15_000, prefers_background: true, ..Shape::new(2, 25_600, 64) };
    let (mut world, mut tally) = (checkpointing(shape), Tally::default());
    world.settle(&mut tally, |_, step| !matches!(step, Step::RunDiskTask(_))).unwrap();
    assert!((1..=2 * 17 * 64).contains(&world.pages_waiting_for_disks()));
    cost_of(world);
}

#[test]
fn the_owners_of_blocks_send_their_replicas_at_the_same_time() {
    let mut world = checkpointing(Shape::new(4, 4 * 6400, 64));
    let senders = std::cell::Cell::new(0);
    let watch = |world: &World, _| {
        senders.set(senders.get().max(world.nodes_sending_in_place()));
        true
    };
    world.settle(&mut Tally::default(), watch).unwrap();
    assert_eq!(senders.get(), 4);
}
