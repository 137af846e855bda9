//! Gets the node a processor quickly, and the same ones as its ranks.

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::prctl::set_timerslack;
use nix::unistd::Pid;

/// The shortest slice that the kernel grants.
const SLICE_NANOSECONDS: u64 = 100_000;
/// By default the kernel may end a sleep this much too late, which would triple a page's hold.
const DEFAULT_TIMER_SLACK_NANOSECONDS: u64 = 50_000;
const TIMER_SLACK_NANOSECONDS: u64 = 1_000;
/// Gives the node nine times a rank's weight.
const RANK_NICENESS: i32 = 10;

/// Confines this process to `cores`. A fault served on the rank's own core costs a fraction of one
/// that wakes another core. Ranks inherit the setting.
pub fn pin(cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

/// From Linux 6.12, a task with a short slice preempts one with a long slice when it wakes. So a
/// peer's request is served at once, not when the rank's turn ends. Earlier kernels ignore it.
pub fn prefer_short_turns() -> nix::Result<()> {
    set_timerslack(TIMER_SLACK_NANOSECONDS)?;
    set_attributes(libc::SCHED_OTHER, 0, SLICE_NANOSECONDS)
}

/// Lowers a new rank's priority. The kernel lets a waking node in only while the node has had no
/// more than its share of the core. Without this, requests often wait a whole tick: MGS stalls four
/// times as long.
pub fn give_way_to_node() -> nix::Result<()> {
    set_timerslack(DEFAULT_TIMER_SLACK_NANOSECONDS)?;
    set_attributes(libc::SCHED_BATCH, RANK_NICENESS, 0)
}

/// Sets the scheduling policy, which takes no privilege. It makes only system calls, so it may run
/// between fork and exec.
#[allow(unsafe_code)]
fn set_attributes(policy: i32, added_niceness: i32, slice_nanoseconds: u64) -> nix::Result<()> {
    // SAFETY: the call takes integers and touches no memory.
    let nice = unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) };
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>().try_into().expect("a few words"),
        sched_policy: policy.cast_unsigned(),
        sched_flags: 0,
        sched_nice: nice + added_niceness,
        sched_priority: 0,
        sched_runtime: slice_nanoseconds,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the kernel reads `attributes`, whose size is its first field.
    let result = unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
    nix::errno::Errno::result(result).map(drop)
}
