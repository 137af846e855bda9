//! Shares this machine's processors among the nodes.

use anyhow::Result;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use pagemesh_node::Config;
use pagemesh_pfs::NodeId;

pub struct Cores {
    /// In an order that keeps the threads of a core, and the cores of a socket, together.
    allowed: Vec<usize>,
    /// Fewer than `allowed` under a container's quota.
    pub usable: usize,
}

impl Cores {
    pub fn find() -> Result<Self> {
        let set = sched_getaffinity(Pid::from_raw(0))?;
        let mut allowed: Vec<usize> =
            (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect();
        let topology = |cpu: usize, name: &str| {
            let text = std::fs::read_to_string(format!(
                "/sys/devices/system/cpu/cpu{cpu}/topology/{name}"
            ));
            text.ok().and_then(|text| text.trim().parse::<i64>().ok())
        };
        allowed.sort_by_cached_key(|&cpu| {
            (topology(cpu, "physical_package_id"), topology(cpu, "core_id"))
        });
        Ok(Self { allowed, usable: std::thread::available_parallelism()?.get() })
    }

    pub fn is_oversubscribed(&self, config: &Config) -> bool {
        weight(config, 0..config.nodes) > self.usable
    }

    /// A node's processors, in proportion to its ranks; none if there are too few to go round.
    pub fn of_node(&self, config: &Config) -> Vec<usize> {
        if config.nodes > self.allowed.len() {
            return Vec::new();
        }
        let total = weight(config, 0..config.nodes);
        let boundary = |node| match self.allowed.len() {
            count if count >= total => weight(config, 0..node) * count / total,
            count => node * count / config.nodes,
        };
        self.allowed[boundary(config.id.0)..boundary(config.id.0 + 1)].to_vec()
    }
}

fn weight(config: &Config, nodes: std::ops::Range<usize>) -> usize {
    nodes.map(|node| config.ranks_of(NodeId(node)).len().max(1)).sum()
}
