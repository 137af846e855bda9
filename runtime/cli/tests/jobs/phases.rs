//! Loops whose pages come with the barriers, and whose ranks give up their copies by themselves.

use crate::c::{built, read};
use crate::harness::{Sandbox, total};

fn program() -> Sandbox {
    built(&read("runtime/cli/tests/c/phases.c"))
}

#[test]
fn double_buffers_that_are_read_in_any_order_stop_faulting() {
    let sandbox = program();
    sandbox.run("run -n 2 --report report.json -- ./program exchange").succeeded();
    // In each of 200 steps, 300 pages are read elsewhere and then written again.
    let report = sandbox.json("report.json");
    let faults = total(&report, "read_faults") + total(&report, "write_faults");
    assert!(faults < 1500 && total(&report, "pages_foreseen") > 110_000, "{report}");
    assert!(total(&report, "pages_sent") < 62_000, "{report}");
}

#[test]
fn kept_frames_never_show_old_values() {
    let sandbox = program();
    for job in [
        "-n 3 --ranks 5 -- ./program exchange",
        "-n 2 --memory 2MiB -- ./program exchange",
        "-n 2 -- ./program locked",
        "-n 2 -- ./program threads",
        "-n 2 --ranks 3 --transport tcp -- ./program threads",
    ] {
        sandbox.run(&format!("run {job}")).succeeded();
    }
}

#[test]
fn ranks_that_write_every_page_at_once_lose_no_store_and_may_spin() {
    let sandbox = program();
    for nodes in [2, 3] {
        sandbox.run(&format!("run -n {nodes} -- ./program turns")).succeeded();
    }
}
