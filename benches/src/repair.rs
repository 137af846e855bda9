//! Calls just after a provider's death, while the store repairs many other blocks. The floor is the
//! same calls after a death in a store that has no other blocks.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pagemesh::{Block, BlockOptions};

use crate::product::{Product, kill_node};
use crate::sample::{Sample, print_head};
use crate::standing::StandingStore;

const CALLS: usize = 50;
const MANY_BLOCKS: usize = 33_000;
/// The highest ratio to the floor that is on target. The calls share the processors with the
/// repair, so they cannot be as fast as the floor.
const TARGET: f64 = 10.0;
const LONGEST_REPAIR: Duration = Duration::from_secs(120);

struct StoreUnderRepair<'a> {
    store: StandingStore<'a>,
    /// The blocks that are called. Their ids are random, so they are spread over the order of repair.
    called: Vec<Block>,
}

impl<'a> StoreUnderRepair<'a> {
    fn new(product: &'a Product, blocks: usize) -> Result<Self> {
        let store =
            StandingStore::up(product, &format!("repair-{blocks}"), "-n 3 --memory 256MiB")?;
        let client = store.connect()?;
        let made = (0..blocks).map(|_| client.alloc(8, &BlockOptions::new()));
        let mut called = made.collect::<Result<Vec<_>, _>>()?;
        called.truncate(CALLS);
        Ok(Self { store, called })
    }

    fn put_all(&self, value: u64) -> Result<()> {
        Ok(self.called.iter().try_for_each(|block| block.put(&[value]))?)
    }

    /// Returns the fullest node, once all blocks have their copies.
    fn wait_until_whole(&self) -> Result<serde_json::Value> {
        let start = Instant::now();
        loop {
            let status = self.store.status()?;
            let nodes = status["nodes"].as_array().into_iter().flatten();
            if status["redundant"] == true
                && nodes.clone().all(|node| node["state"] == "running")
                && let Some(node) = nodes.max_by_key(|node| node["used_bytes"].as_u64())
            {
                return Ok(node.clone());
            }
            ensure!(start.elapsed() < LONGEST_REPAIR, "the copies were not made");
            std::thread::sleep(Duration::from_millis(500));
        }
    }

    fn milliseconds_after_a_death(&self) -> Result<f64> {
        let victim = self.wait_until_whole()?;
        self.put_all(0)?;
        let (value, start) = (fastrand::u64(..), Instant::now());
        kill_node(&victim)?;
        self.put_all(value)?;
        let time = start.elapsed();
        // The other store is measured next, and needs the processors to itself.
        self.wait_until_whole()?;
        for block in &self.called {
            ensure!(block.get::<u64>()? == [value], "a put is lost");
        }
        Ok(1e3 * time.as_secs_f64())
    }
}

pub fn run(product: &Product, runs: u16) -> Result<bool> {
    let cases =
        [StoreUnderRepair::new(product, CALLS)?, StoreUnderRepair::new(product, MANY_BLOCKS)?];
    let [few, many] =
        Sample::take_in_turn(&cases, runs, StoreUnderRepair::milliseconds_after_a_death)?;
    let ratio = many.ratio_to(&few);
    print_head(&format!(
        "| {CALLS} puts after a death, ms with {CALLS} blocks | With {MANY_BLOCKS} | Ratio |"
    ));
    println!("| {few} | {many} | {ratio:.1} |");
    Ok(ratio < TARGET)
}
