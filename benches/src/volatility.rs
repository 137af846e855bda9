//! The experiment of Antoniu, Bougé and Jan's "JuxMem": lock, put and unlock on a block of one byte
//! with 3 copies among 16 providers, one of which is killed at intervals.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pagemesh::{Block, BlockOptions, Protocol};
use serde_json::Value;

use crate::product::{Product, kill_node};
use crate::sample::{Sample, print_head};
use crate::standing::StandingStore;

const INTERVAL: Duration = Duration::from_secs(3);
const TARGET: f64 = 0.05;
/// The loss is small beside the machine's noise, so each run has several pairs of intervals.
const PAIRS_PER_RUN: u16 = 3;

/// A random one of the three nodes with a copy of the block, which may be their leader.
fn holder(store: &StandingStore) -> Result<Value> {
    let status = store.status()?;
    let node = status["store"]["blocks"][0]["nodes"][fastrand::usize(..3)].as_u64();
    Ok(status["nodes"][usize::try_from(node.context("a copy is missing")?)?].clone())
}

/// Locks, puts and unlocks for one interval. Returns the number of rounds, and the longest.
fn count_rounds(block: &mut Block, victim: Option<&Value>) -> Result<(f64, Duration)> {
    std::thread::scope(|scope| {
        let killer = scope.spawn(|| {
            std::thread::sleep(INTERVAL / 3);
            victim.map_or(Ok(()), kill_node)
        });
        let (start, mut rounds, mut longest) = (Instant::now(), 0u32, Duration::ZERO);
        while start.elapsed() < INTERVAL {
            let (began, guard) = (Instant::now(), block.lock()?);
            rounds += 1;
            guard.put(&rounds.to_le_bytes()[..1]).and_then(|()| guard.unlock())?;
            longest = longest.max(began.elapsed());
        }
        ensure!(block.get::<u8>()? == rounds.to_le_bytes()[..1], "the last put is lost");
        killer.join().expect("it does not panic").map(|()| (f64::from(rounds), longest))
    })
}

/// The time from a kill until the block has all its copies again. It is read from `pagemesh
/// status`, so it includes the start of that command.
fn milliseconds_to_copy(store: &StandingStore) -> Result<f64> {
    std::thread::sleep(INTERVAL / 10);
    let (victim, start) = (holder(store)?, Instant::now());
    kill_node(&victim)?;
    loop {
        let status = store.status()?;
        let is_gone = |nodes: &Vec<Value>| nodes.iter().all(|node| node["pid"] != victim["pid"]);
        if status["redundant"] == true && status["nodes"].as_array().is_some_and(is_gone) {
            return Ok(1e3 * start.elapsed().as_secs_f64());
        }
        ensure!(start.elapsed() < 10 * INTERVAL, "the copy was not made");
    }
}

pub fn run(product: &Product, runs: u16) -> Result<bool> {
    print_head(
        "| Protocol | Rounds in 3 s, undisturbed | With a kill | Loss | Longest round with a kill, ms | Kill to new copy, ms |",
    );
    let mut is_on_target = true;
    for protocol in [Protocol::WriteAll, Protocol::Majority] {
        let store = StandingStore::up(product, "volatile", "-n 16")?;
        let mut block =
            store.connect()?.alloc(1, &BlockOptions::new().copies(3).protocol(protocol))?;
        let mut longest = Duration::ZERO;
        let [undisturbed, with_kill] =
            Sample::take_in_turn(&[false, true], PAIRS_PER_RUN * runs, |&kills| {
                let (rounds, slowest) =
                    count_rounds(&mut block, Some(&holder(&store)?).filter(|_| kills))?;
                longest = if kills { longest.max(slowest) } else { longest };
                Ok(rounds)
            })?;
        let [copying] = Sample::take_in_turn(&[()], runs, |()| milliseconds_to_copy(&store))?;
        let loss = 1.0 - with_kill.ratio_to(&undisturbed);
        println!(
            "| {protocol:?} | {undisturbed} | {with_kill} | {:.1}% | {:.0} | {copying} |",
            100.0 * loss,
            1e3 * longest.as_secs_f64()
        );
        is_on_target &= loss < TARGET;
    }
    Ok(is_on_target)
}
