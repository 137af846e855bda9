//! What the report says of where a job's time went.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use pagemesh::{Level, Split};
use serde_json::{Value, json};

use crate::harness::{Json, Sandbox, as_rank, assert_says, signal, total, wait_for};

const ODD_NAME: &str = "<script>&\"é";

#[test]
fn bouncing_pages_are_named_with_their_causes() {
    as_rank(|job| {
        let per_page = job.page_size() / 8;
        let mut counters = job.array::<u64>(ODD_NAME, 8 * per_page)?;
        let (mut sum, mut halo) = (job.array::<u64>("sum", 1)?, job.array::<u8>("halo", 10)?);
        for step in 0..30 {
            counters.atomics()?[3 * per_page + job.rank()].fetch_add(1, SeqCst);
            sum.atomics()?[0].fetch_add(1, SeqCst);
            halo.write(Split::only(0))?.blocks_mut().for_each(|(_, bytes)| bytes.fill(step));
            assert_eq!(halo.read()?[9], step);
        }
        Ok(())
    });
    let report = Sandbox::new().report_of("-n 2");
    let per_page = report["page_bytes"].number() / 8;
    let ranges = report["activity"]["bounced"].as_array().unwrap();
    let of = |name: &str| {
        let range = ranges.iter().find(|range| range["name"] == name).unwrap();
        assert!(range["moves"].as_u64() >= Some(25), "{range}");
        json!([range["first"], range["last"], range["cause"]])
    };
    assert_eq!(of(ODD_NAME), json!([[3 * per_page], [4 * per_page - 1], "false_sharing"]));
    assert_eq!(of("sum"), json!([[0], [0], "several_writers"]));
    assert_eq!(of("halo"), json!([[0], [9], "exchange"]));

    let sandbox = Sandbox::new();
    sandbox.run_job("-n 2 --report job.html").succeeded();
    let page = sandbox.text("job.html");
    assert!(
        page.contains("different elements on the same pages of <code>&lt;script&gt;&amp;&quot;é")
    );
    assert!(["<script", "http", "src="].iter().all(|outside| !page.contains(outside)));
}

#[test]
fn time_and_traffic_add_up_across_a_killed_node() {
    const NAP: Duration = Duration::from_millis(200);
    as_rank(|job| {
        let mut array = job.array::<u8>("bytes", 1 << 20)?;
        if job.restored::<()>()?.is_none() {
            array.write(Split::only(1))?.blocks_mut().for_each(|(_, bytes)| bytes.fill(1));
            std::thread::sleep(NAP * u32::from(job.rank() == 1));
            job.barrier()?;
            job.checkpoint(Level::Memory, &())?;
            wait_for("the node to report its replicas", || {
                let status: Value =
                    serde_json::from_slice(&std::fs::read("store/status.json").ok()?).ok()?;
                (status["nodes"][1]["counters"]["bytes_sent"].as_u64()? > 1 << 20).then_some(())
            });
            job.barrier()?;
            if job.rank() == 1 {
                signal(std::os::unix::process::parent_id().into(), nix::sys::signal::SIGKILL);
            }
            job.barrier()?;
        }
        Ok(())
    });
    let report = Sandbox::new().report_of("-n 2 --dir store");
    let activity = &report["activity"];
    let seconds = |rank: usize, part: &str| {
        activity["ranks"][rank][format!("{part}_seconds")].as_f64().unwrap()
    };
    assert!(seconds(1, "computing") >= NAP.as_secs_f64() && seconds(1, "fault") > 0.0);
    assert!(seconds(0, "waiting") > 0.0 && seconds(0, "checkpoint") > 0.0);
    for rank in 0..2 {
        let parts = ["computing", "fault", "waiting", "checkpoint"].map(|part| seconds(rank, part));
        assert!(parts.iter().sum::<f64>() < report["elapsed_seconds"].as_f64().unwrap());
    }
    // The new node's counters lack the replicas that the killed one sent.
    let link = &activity["traffic"][1];
    assert_eq!((link["from"].number(), link["to"].number()), (1, 0));
    assert!(link["bytes"].number() > 1 << 20 && total(&report, "bytes_sent") < 2 << 20);
    let checkpoint = activity["memory_checkpoints_at_seconds"][0].as_f64().unwrap();
    assert!(checkpoint < report["rollback_log"][0]["at_seconds"].as_f64().unwrap());
}

#[test]
fn a_drill_writes_a_page_and_so_does_a_failed_job() {
    let sandbox = Sandbox::new();
    let page = || sandbox.text("job.html");
    sandbox.run("drill node --report job.txt").failed(1, ".html");
    sandbox.run("drill node --report job.html").succeeded();
    assert_says(&page(), &["1 of 1 drill passed", "SIGKILL to node", "Rollbacks: 1.", "Traffic"]);
    sandbox.run("run -n 2 --report job.html -- false").failed(1, "exited");
    assert!(page().contains("exited with code 1"));
}
