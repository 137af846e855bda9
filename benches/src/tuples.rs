//! Insert and take: against a Redis list with one replica, and with few and many tuples held.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pagemesh::{Pattern, Space, SpaceOptions, template, tuple};

use crate::product::Product;
use crate::redis::Redis;
use crate::sample::{Sample, print_head};
use crate::standing::StandingStore;

const SPAN: Duration = Duration::from_secs(1);
const TARGET_SHARE: f64 = 0.5;
/// The most that a full space may slow a call down: what counts as the same on a noisy machine.
const TARGET_GROWTH: f64 = 1.1;
const FILLERS: i64 = 64;
const PAYLOAD: &str = "sixteen bytes...";

/// Each of `clients` threads gets its own `step` from `connect`.
fn steps_per_second<F: FnMut() -> Result<()> + Send>(
    clients: usize,
    connect: impl Fn() -> Result<F>,
) -> Result<f64> {
    let mut steps = (0..clients).map(|_| connect()).collect::<Result<Vec<_>>>()?;
    steps.iter_mut().try_for_each(|step| step())?;
    let start = Instant::now();
    let repeat = |mut step: F| {
        (0u32..)
            .take_while(|_| start.elapsed() < SPAN)
            .try_fold(0.0, |count, _| step().map(|()| count + 1.0))
    };
    let counts: Result<f64> = std::thread::scope(|scope| {
        let threads =
            Vec::from_iter(steps.into_iter().map(|step| scope.spawn(move || repeat(step))));
        threads.into_iter().map(|thread| thread.join().expect("it does not panic")).sum()
    });
    Ok(counts? / start.elapsed().as_secs_f64())
}

fn open_space(store: &StandingStore, name: &str) -> Result<Space> {
    Ok(store.connect()?.space(name, &SpaceOptions::new().tolerance(1))?)
}

fn insert_and_take(space: &Space) -> Result<()> {
    space.insert(&tuple!["queue", PAYLOAD])?;
    let taken = space.take(&template!["queue", Pattern::any()])?;
    ensure!(taken[1].as_str() == Some(PAYLOAD), "a wrong tuple was taken");
    Ok(())
}

fn against_redis(product: &Product, runs: u16) -> Result<bool> {
    let redis = Redis::start(product)?;
    let stores = [
        StandingStore::up(product, "tcp", "-n 3 --transport tcp")?,
        StandingStore::up(product, "quic", "-n 3")?,
    ];
    print_head(
        "| Clients | Redis, pairs a second | pagemesh, tcp | Share | pagemesh, encrypted | Share |",
    );
    let mut is_on_target = true;
    for clients in [1, 8] {
        let cases = [None, Some(&stores[0]), Some(&stores[1])];
        let [theirs, clear, encrypted] = Sample::take_in_turn(&cases, runs, |store| match store {
            None => steps_per_second(clients, || {
                let mut client = redis.connect()?;
                Ok(move || client.push_and_pop(PAYLOAD))
            }),
            Some(store) => steps_per_second(clients, || {
                let space = open_space(store, "queue")?;
                Ok(move || insert_and_take(&space))
            }),
        })?;
        let shares = [&clear, &encrypted].map(|ours| ours.ratio_to(&theirs));
        let [tcp, quic] = shares.map(|share| 100.0 * share);
        println!("| {clients} | {theirs} | {clear} | {tcp:.0}% | {encrypted} | {quic:.0}% |");
        is_on_target &= shares.iter().all(|&share| share >= TARGET_SHARE);
    }
    Ok(is_on_target)
}

/// Inserts `count` tuples as the results of leases, which is far quicker than one by one.
fn fill(space: &Space, count: i64) -> Result<()> {
    for first in (0..count).step_by(FILLERS.try_into()?) {
        space.insert(&tuple!["filler"])?;
        space
            .lease(&template!["filler"])?
            .complete((first..count.min(first + FILLERS)).map(|key| tuple![key, PAYLOAD]))?;
    }
    ensure!(space.count()? == count.cast_unsigned(), "the space holds another number of tuples");
    Ok(())
}

fn flatness(product: &Product, runs: u16) -> Result<bool> {
    let stores =
        [StandingStore::up(product, "few", "-n 3")?, StandingStore::up(product, "many", "-n 3")?];
    let open = |store: &StandingStore, count| {
        let space = open_space(store, "held")?;
        fill(&space, count).map(|()| (space, count))
    };
    let spaces = [open(&stores[0], 10_000)?, open(&stores[1], 1_000_000)?];
    print_head("\n| On a random key | µs with 10⁴ held | With 10⁶ | Ratio |");
    let mut is_on_target = true;
    for (name, changes) in [("read", false), ("take and insert", true)] {
        let [few, many] = Sample::take_in_turn(&spaces, runs, |(space, count)| {
            let step = || {
                let template = template![fastrand::i64(0..*count), Pattern::any()];
                Ok(if changes {
                    space.insert(&space.take(&template)?)
                } else {
                    space.read(&template).map(drop)
                }?)
            };
            Ok(1e6 / steps_per_second(1, || Ok(step))?)
        })?;
        println!("| {name} | {few} | {many} | {:.2} |", many.ratio_to(&few));
        is_on_target &= many.ratio_to(&few) <= TARGET_GROWTH;
    }
    Ok(is_on_target)
}

pub fn run(product: &Product, runs: u16) -> Result<bool> {
    Ok(against_redis(product, runs)? & flatness(product, runs)?)
}
