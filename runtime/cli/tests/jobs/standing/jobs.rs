//! Jobs on a store's nodes.

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use pagemesh::{BlockOptions, ErrorKind, Level, Split};

use super::Standing;
use crate::harness::{Json, Sandbox, as_rank, assert_kind, signal, wait_until};

macro_rules! example {
    ($name:ident, $file:literal) => {
        mod $name {
            include!(concat!("../../../../../examples/src/bin/", $file));

            pub fn run() -> pagemesh::Result<()> {
                main()
            }
        }
    };
}

example!(fill, "pipeline_fill.rs");
example!(sweep, "pipeline_sweep.rs");
example!(sum, "pipeline_sum.rs");

#[test]
fn the_pipeline_passes_its_data_on_while_nodes_are_killed() {
    as_rank(|_| match &*std::env::var("STAGE")? {
        "fill" => Ok(fill::run()?),
        "sweep" => Ok(sweep::run()?),
        _ => Ok(sum::run()?),
    });
    // A frozen node is never given up on, so each stage is sure to be under way when it is killed.
    let store = Standing::up_in(Sandbox::unprivileged(), "-n 4 --node-timeout 86400");
    let start = |stage: &str, flags: &str| {
        store.0.start(store.0.job(&format!("--dir store {flags}")).env("STAGE", stage))
    };
    let agents = |status: serde_json::Value| {
        [0, 1, 2, 3].map(|node| status["nodes"][node]["agent_pid"].clone())
    };
    let before = agents(store.status());
    start("fill", "--report report.json").wait().succeeded();
    assert_eq!(store.0.json("report.json")["nodes"].items().len(), 4);

    let frozen = [0, 1, 2, 3].map(|node| store.signal(node, "pid", SIGSTOP));
    let (victim, sweep) = (store.holders("field")[0], start("sweep", "--ranks 3"));
    assert_eq!(store.0.running_status()["ranks"].items().len(), 3);
    store.run("down").failed(1, "a job is running");
    store.signal(victim, "pid", SIGKILL);
    (0..).zip(frozen).filter(|&(node, _)| node != victim).for_each(|(_, pid)| signal(pid, SIGCONT));
    sweep.wait().succeeded();

    store.wait_until_whole();
    store.signal(store.holders("swept")[0], "pid", SIGKILL);
    let row = |row: usize| {
        (0..1024).map(|column| (1024 - column) * ((1024 * row + column) % 7)).sum::<usize>()
    };
    let expected: usize = (0..1024).map(|number| number * row(number)).sum();
    start("sum", "--ranks 5").wait().printed(&format!("the weighted sum is {expected}\n"));
    assert_eq!(agents(store.status()), before);
    store.down();
}

#[test]
fn a_rollback_undoes_neither_publishing_nor_an_attached_array() {
    as_rank(|job| {
        let mut array = job.attach::<u64>("data", Split::block_cyclic(1024))?;
        if job.restored::<u8>()?.is_none() {
            let split = Split::cyclic().row_len(1000);
            array.write(split)?.iter_mut().for_each(|(_, value)| *value += 1);
            job.checkpoint(Level::Memory, &0u8)?;
            // Shorter, so that loading it by mistake could not pass.
            let mut other = job.array::<u64>("other", 7)?;
            assert_eq!(other.publish("data", &BlockOptions::new().copies(1))?.name(), Some("data"));
            if job.rank() == 1 {
                nix::sys::signal::raise(SIGKILL)?;
            }
            job.barrier()?;
        }
        assert!(array.read()?.iter().copied().eq(1..=3_000_000));
        assert_eq!(job.store()?.map("data")?.get::<u64>()?, [0; 7]);
        assert_kind(job.attach::<u8>("absent", Split::block()), ErrorKind::NotFound);
        assert_kind(array.publish("data", &BlockOptions::new().copies(9)), ErrorKind::Refused);
        Ok(())
    });
    let store = Standing::up("-n 2");
    store.put("--name data", bytemuck::cast_slice(&Vec::from_iter(0..3_000_000u64)));
    store.run_job("--ranks 3 --report report.json").succeeded();
    assert_eq!(store.0.json("report.json")["rollbacks"], 1);
    assert_eq!(store.output("block ls").lines().count(), 1);
    store.down();
}

#[test]
fn publishers_that_die_half_way_leave_the_old_block_and_no_other() {
    as_rank(|job| {
        Ok(job.array::<u8>("data", 1000)?.publish("data", &BlockOptions::new()).map(drop)?)
    });
    let store = Standing::up("-n 2 --memory 8KiB --node-timeout 86400 --client-timeout 2");
    store.put("--name data", b"old");
    let count = || store.output("block ls").lines().count();
    let frozen = store.signal(1, "pid", SIGSTOP);
    // The second has room only where the first one's draft is.
    for _ in 0..2 {
        let (before, job) = (store.output("block ls"), store.0.start_job("--dir store"));
        wait_until("the draft", || store.output("block ls") != before && count() == 2);
        signal(job.pid(), SIGKILL);
        assert_eq!(job.wait().code, None);
    }
    wait_until("the draft to be freed", || count() == 1);
    signal(frozen, SIGCONT);
    assert_eq!(store.get("data"), b"old");
    store.down();
}

#[test]
fn files_work_beside_blocks_and_follow_the_nodes() {
    as_rank(|job| {
        assert_eq!((job.size(), job.map::<u8>("file")?.read()?), (3, &[5; 9000][..]));
        Ok(())
    });
    let store = Standing::up("-n 2");
    store.put("--name b", &[5; 9000]);
    store.output("fs import put file");
    assert!(store.output("fs ls --json").contains("\"nodes\":2"));
    store.output("join");
    store.run_job("").succeeded();
    store.down();
    store.output("fs resize -n 1");
    store.output("up");
    assert_eq!((store.get("b"), store.output("fs export file -").len()), (vec![5; 9000], 9000));
    store.down();
}
