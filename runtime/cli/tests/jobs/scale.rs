//! What large jobs use: access trees, links on demand, placement, and the choice of disks.

use pagemesh::Split;

use crate::harness::{Json, Sandbox, as_rank, noise, total};

#[test]
fn mgs_has_the_same_bits_with_trees_and_on_nodes_that_are_linked_on_demand() {
    let sandbox = Sandbox::unprivileged();
    let run = |flags: &str| {
        sandbox
            .run(&format!("mgs --size 200 --output q.npy --report report.json {flags}"))
            .succeeded();
        (sandbox.read("q.npy"), total(&sandbox.json("report.json"), "pages_lent"))
    };
    let (expected, lent) = run("-n 4");
    assert_eq!(lent, 0);
    for flags in [
        "-n 40",
        "-n 36 --transport tcp --mesh 6x6 --memory 1MiB",
        "-n 7 --trees on --groups a,b --transport quic",
    ] {
        let (bits, lent) = run(flags);
        assert!(bits == expected && lent > 0, "{flags}");
    }
}

#[test]
fn a_job_that_is_placed_from_a_report_sends_fewer_messages() {
    as_rank(|job| {
        let mut array = job.array::<u8>("blocks", job.size() * 1024 * 64 * job.page_size())?;
        // One page of each stripe, and backwards, so that nothing is fetched ahead: that would race
        // each neighbour for the start of its block.
        for (_, block) in array.write(Split::block())?.blocks_mut() {
            block.rchunks_mut(64 * job.page_size()).for_each(|page| page[0] = 1);
        }
        Ok(())
    });
    let sandbox = Sandbox::new();
    let messages = |flags: &str, report: &str| {
        sandbox.run_job(&format!("-n 4 --report {report} {flags}")).succeeded();
        total(&sandbox.json(report), "messages_sent")
    };
    let (first, second) =
        (messages("", "first.json"), messages("--place-from first.json", "second.json"));
    assert!(100 * second < first, "{second} against {first}");

    sandbox.write("page.html", "<html>");
    sandbox.run("run -n 4 --report idle.json -- true").succeeded();
    for (name, field) in
        [("newer.json", "/format_version"), ("stray.json", "/activity/uses/0/node")]
    {
        let mut report = sandbox.json("first.json");
        *report.pointer_mut(field).unwrap() = 99.into();
        sandbox.write(name, report.to_string());
    }
    for (flags, words) in [
        ("-n 4 --place-from newer.json", "written by a newer pagemesh"),
        ("-n 4 --place-from stray.json", "uses by node 99"),
        ("-n 4 --place-from idle.json", "counts no use of an array"),
        ("-n 3 --place-from first.json", "had 4 nodes, and this one has 3"),
        ("-n 4 --place-from page.html", "Make one with --report FILE.json"),
        ("-n 4 --mesh 2x3", "has 6 nodes, and the job 4"),
        ("-n 2 --groups a,b,c", "3 groups are named for 2 nodes"),
    ] {
        sandbox.run(&format!("run {flags} -- true")).failed(1, words);
    }
}

#[test]
fn stripes_of_one_primary_are_read_from_their_mirrors_too() {
    const STRIPE_BYTES: usize = 64 * 4096;
    as_rank(|job| {
        let mut file = job.map::<u8>("file")?;
        let bytes = file.read()?;
        if job.rank() == 0 {
            // Node 1 is the primary of all these.
            let stripes = || bytes.chunks(STRIPE_BYTES).skip(1).step_by(job.size());
            stripes().for_each(|stripe| job.prefetch(stripe));
            let expected = noise(1, bytes.len());
            assert!(stripes().eq(expected.chunks(STRIPE_BYTES).skip(1).step_by(job.size())));
        }
        Ok(job.barrier()?)
    });
    let sandbox = Sandbox::new();
    sandbox.import("file", &noise(1, 240 * STRIPE_BYTES), 4);
    let report = sandbox.report_of("--dir store");
    let read = |node: usize| report["nodes"][node]["counters"]["disk_bytes_read"].number();
    assert_eq!(read(0), 20 * STRIPE_BYTES as u64, "a local copy wins");
    assert!(read(2) + read(3) > 0, "{:?}", [1, 2, 3].map(read));
}
