//! Derives the job's configuration from what each host has to offer.

use std::collections::BTreeMap;

use pagemesh_checkpoint::ProgramIdentity;

use super::disk_calls::HostFacts;
use crate::JobConfig;

/// The program is as the first host has it. The address range is that of the host with the least
/// room, which the others have too.
pub fn program(facts: &[HostFacts], ranks: usize) -> ProgramIdentity {
    let tightest = facts.iter().min_by_key(|facts| (facts.space.len(), facts.gap_bytes));
    let space = &tightest.expect("a job has a node").space;
    ProgramIdentity {
        description: facts[0].description.clone(),
        fingerprint: facts[0].fingerprint ^ facts[0].input_digest,
        ranks,
        space_address: space.start,
        space_bytes: space.len(),
    }
}

pub fn with_resources(
    program: ProgramIdentity,
    facts: &[HostFacts],
    memory_bytes: Option<usize>,
) -> JobConfig {
    let share = |host: &HostFacts| {
        let nodes = facts.iter().filter(|other| other.machine == host.machine).count();
        // A quarter is left for the ranks' private memory.
        host.available_memory_bytes / 4 * 3 / nodes
    };
    let node_memory_bytes = memory_bytes.or(facts.iter().map(share).min()).unwrap_or(0);
    let disks: BTreeMap<_, _> =
        facts.iter().map(|host| ((host.machine, host.file_system), host.free_disk_bytes)).collect();
    let capacity_bytes = disks
        .into_values()
        .fold(node_memory_bytes.saturating_mul(facts.len()), usize::saturating_add);
    JobConfig {
        capacity_bytes: capacity_bytes.min(program.space_bytes),
        program,
        node_memory_bytes,
        ..JobConfig::default()
    }
}
