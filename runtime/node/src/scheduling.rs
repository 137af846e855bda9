//! Gets the node a processor quickly, and the same ones as its ranks.

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

/// The shortest slice that the kernel grants.
const SLICE_NANOSECONDS: u64 = 100_000;

/// A fault served on the rank's own core costs a fraction of one that wakes another core. Ranks
/// inherit the setting.
pub(crate) fn pin(cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    if cores.is_empty() { Ok(()) } else { sched_setaffinity(Pid::from_raw(0), &set) }
}

/// From Linux 6.12, a task with a short slice preempts one with a long slice when it wakes. So a
/// peer's request is served at once, not when the rank's turn ends. It takes no privilege, and
/// earlier kernels ignore it.
#[allow(unsafe_code)]
pub(crate) fn prefer_short_turns() -> nix::Result<()> {
    // SAFETY: the call takes integers and touches no memory.
    let nice = unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) };
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>().try_into().expect("a few words"),
        sched_policy: libc::SCHED_OTHER.cast_unsigned(),
        sched_flags: libc::SCHED_FLAG_RESET_ON_FORK.cast_unsigned().into(),
        sched_nice: nice,
        sched_priority: 0,
        sched_runtime: SLICE_NANOSECONDS,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the kernel reads `attributes`, whose size is its first field.
    nix::errno::Errno::result(unsafe {
        libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0)
    })
    .map(drop)
}
