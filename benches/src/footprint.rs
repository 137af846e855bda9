//! Each node's peak memory, as the kernel sees it, against its budget.

use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::product::{Product, process_bytes};
use crate::sample::print_head;

const NODES: usize = 2;
const BUDGET_MEBIBYTES: usize = 16;
/// The memory beyond its budget that docs/storage.md allows a node, in a job of this size.
const OVERHEAD_MEBIBYTES: f64 = 32.0;

/// The process's own peak, and what its memfd holds now, in bytes.
fn usage(pid: u64) -> Option<(u64, u64)> {
    let peak = process_bytes(pid, "VmHWM")?;
    let mut descriptors =
        std::fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten().map(|entry| entry.path());
    let memory = descriptors.find(|path| {
        path.read_link().is_ok_and(|target| target.to_string_lossy().contains("memfd:pagemesh"))
    })?;
    Some((peak, memory.metadata().ok()?.blocks() * 512))
}

/// The peaks of a node's own memory and of its memfd, in MiB, each on the node where it is highest.
fn measure(product: &Product, workload: &str, transport: &str) -> Result<[f64; 2]> {
    let _ = std::fs::remove_dir_all(product.scratch("store"));
    let options =
        format!("-n {NODES} --memory {BUDGET_MEBIBYTES}MiB --dir store --transport {transport}");
    let mut job = product.job(&options, workload)?.stdout(Stdio::null()).spawn()?;
    let mut peaks = [0; 2];
    while job.try_wait()?.is_none() {
        let status = product.json("store/status.json").unwrap_or_default();
        let pids = (0..NODES).filter_map(|node| status["nodes"][node]["pid"].as_u64());
        for (own, pages) in pids.filter_map(usage) {
            peaks = [peaks[0].max(own), peaks[1].max(pages)];
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    ensure!(job.wait()?.success() && peaks[1] > 0, "the job failed, or was never seen");
    Ok(peaks.map(|bytes| bytes as f64 / f64::from(1 << 20)))
}

pub fn run(product: &Product) -> Result<bool> {
    print_head("| Data | Times the job's memory | Transport | Pages, MiB | The process, MiB |");
    let mut is_on_target = true;
    for (kind, flag, transport) in
        [("array", "", "quic"), ("file", "--file", "quic"), ("file", "--file", "tcp")]
    {
        for factor in [4, 40] {
            let sweep = format!("sweep {} 1 {flag}", factor * NODES * BUDGET_MEBIBYTES);
            let [own, pages] = measure(product, &sweep, transport)?;
            println!(
                "| {kind} | {factor} | {transport} | {pages:.1} of {BUDGET_MEBIBYTES} | {own:.1} |"
            );
            is_on_target &= pages <= BUDGET_MEBIBYTES as f64 && own <= OVERHEAD_MEBIBYTES;
        }
    }
    Ok(is_on_target)
}
