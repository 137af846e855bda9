//! Starting child processes and leaving none behind, for launchers, agents and nodes alike.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::str::FromStr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{self, SigHandler, SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, getpid, getppid};
use serde::{Deserialize, Serialize};

/// A killed process that is stuck in the kernel is not waited for any longer.
const KILL_PATIENCE: Duration = Duration::from_secs(30);

/// How a process has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProcessExit {
    Exited(i32),
    Killed(i32),
    /// A wrapper exited with this code, but the program that it ran had not called `exit`.
    Vanished(i32),
}

/// This process as a parent. Orphans among its descendants become its children.
pub struct Supervisor {
    pub signals: SignalFd,
    open_files_limit: (u64, u64),
}

impl Supervisor {
    /// From now on, the signals that concern a job arrive through [`signals`](Self::signals).
    #[allow(unsafe_code)]
    pub fn new() -> nix::Result<Self> {
        use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
        prctl::set_child_subreaper(true)?;
        // SAFETY: no handler is installed. If SIGCHLD were ignored, exit codes would be lost.
        unsafe { signal::signal(SIGCHLD, SigHandler::SigDfl) }?;
        let mut handled = SigSet::from_iter([SIGCHLD, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2]);
        // SAFETY: the call only reads the disposition, into a value that is valid as zeros.
        let hangup = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            Errno::result(libc::sigaction(libc::SIGHUP, std::ptr::null(), &raw mut action))?;
            action.sa_sigaction
        };
        // A blocked signal is queued even if it is ignored, which would defeat `nohup`.
        if hangup != libc::SIG_IGN {
            handled.add(SIGHUP);
        }
        handled.thread_block()?;
        survive_size_limit()?;
        let signals =
            SignalFd::with_flags(&handled, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;

        let open_files_limit = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, open_files_limit.1, open_files_limit.1)?;
        Ok(Self { signals, open_files_limit })
    }

    /// Starts a process of pagemesh's own, which inherits `descriptors`, and gets `on_orphaned` if
    /// this one dies. It keeps this process's blocked signals, so that an early Ctrl-C cannot kill
    /// it before it is ready.
    #[allow(unsafe_code)]
    pub fn spawn_own(
        &self,
        command: &mut Command,
        descriptors: &[BorrowedFd],
        on_orphaned: Signal,
    ) -> io::Result<u32> {
        let descriptors: Vec<_> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
        // SAFETY: between fork and exec the closure makes only system calls. It uses the
        // descriptors as plain numbers, since `command` keeps it after their borrow has ended.
        unsafe {
            command.pre_exec(move || {
                for &descriptor in &descriptors {
                    Errno::result(libc::fcntl(descriptor, libc::F_SETFD, 0))?;
                }
                Ok(prctl::set_pdeathsig(on_orphaned)?)
            });
        }
        self.spawn(command)
    }

    /// Starts a rank or another program that is not pagemesh, which the kernel kills if this process dies.
    #[allow(unsafe_code)]
    pub fn spawn_foreign(&self, command: &mut Command, gives_way: bool) -> io::Result<u32> {
        let parent = getpid();
        // SAFETY: between fork and exec the closure makes only system calls.
        unsafe {
            command.pre_exec(move || {
                prctl::set_pdeathsig(Signal::SIGKILL)?;
                SigSet::empty().thread_set_mask()?;
                if gives_way {
                    let _ = crate::scheduling::give_way_to_node();
                }
                if getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
            });
        }
        self.spawn(command)
    }

    #[allow(unsafe_code)]
    fn spawn(&self, command: &mut Command) -> io::Result<u32> {
        let (soft, hard) = self.open_files_limit;
        // SAFETY: between fork and exec the closure makes one system call.
        unsafe { command.pre_exec(move || Ok(setrlimit(Resource::RLIMIT_NOFILE, soft, hard)?)) };
        Ok(command.spawn()?.id())
    }

    /// Reaps a child that has ended, if there is one.
    pub fn reap(&self) -> Option<(u32, ProcessExit)> {
        wait_any().ok().flatten()
    }

    /// Kills and reaps every descendant.
    pub fn kill_descendants(&self) {
        let deadline = Instant::now() + KILL_PATIENCE;
        while Instant::now() < deadline {
            match wait_any() {
                Ok(Some(_)) => {}
                Ok(None) => {
                    let children = numbers_in("/proc").into_iter().filter(|&pid| is_child(pid));
                    children.for_each(|child| send_signal(child, Signal::SIGKILL));
                    std::thread::sleep(Duration::from_millis(1));
                }
                Err(_) => return,
            }
        }
    }
}

/// Makes a write past `ulimit -f` an error that can be reported, instead of a fatal signal.
pub fn survive_size_limit() -> nix::Result<()> {
    SigSet::from(Signal::SIGXFSZ).thread_block()
}

/// `pid` must be a child that has not been reaped, or it could by now name another process.
pub fn send_signal(pid: u32, signal: Signal) {
    let _ = signal::kill(Pid::from_raw(pid.cast_signed()), signal);
}

/// Reaps one child if it can, and fails when there are none. It calls libc, because `nix` cannot
/// report a death by a real-time signal.
#[allow(unsafe_code)]
fn wait_any() -> nix::Result<Option<(u32, ProcessExit)>> {
    let mut status = 0;
    // SAFETY: `status` is a valid place for the result.
    let pid = Errno::result(unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG) })?;
    let ending = if libc::WIFSIGNALED(status) {
        ProcessExit::Killed(libc::WTERMSIG(status))
    } else {
        ProcessExit::Exited(libc::WEXITSTATUS(status))
    };
    Ok((pid != 0).then_some((pid.cast_unsigned(), ending)))
}

/// The ancestors of a process, starting with its parent.
pub fn ancestors(pid: u32) -> impl Iterator<Item = u32> {
    std::iter::successors(parent_of(pid), |&pid| parent_of(pid))
}

fn parent_of(pid: u32) -> Option<u32> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
}

pub fn is_child(pid: u32) -> bool {
    parent_of(pid) == Some(std::process::id())
}

/// The entries of a folder in /proc whose names are numbers.
fn numbers_in<T: FromStr>(folder: &str) -> Vec<T> {
    let entries = std::fs::read_dir(folder).into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect()
}

/// The descriptors that this process was started with, and that nobody has taken yet.
static INHERITED: Mutex<BTreeMap<RawFd, OwnedFd>> = Mutex::new(BTreeMap::new());

fn inherited() -> MutexGuard<'static, BTreeMap<RawFd, OwnedFd>> {
    INHERITED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes ownership of every open descriptor but the standard three, for [`inherit`] and
/// [`close_inherited`]. The descriptors stay open, and children still inherit them.
///
/// # Safety
/// Nothing in this process may own a descriptor yet, so call it once, at the start of `main`.
#[allow(unsafe_code)]
pub unsafe fn record_inherited() {
    let numbers: Vec<RawFd> = numbers_in("/proc/self/fd");
    for number in numbers.into_iter().filter(|&number| number > libc::STDERR_FILENO) {
        // The listing's own descriptor is closed by now. One with FD_CLOEXEC cannot have been
        // inherited, and belongs to a preloaded library.
        // SAFETY: the call touches no memory, and merely fails on a number that is no descriptor.
        if unsafe { libc::fcntl(number, libc::F_GETFD) } == 0 {
            // SAFETY: the descriptor is open, and by this function's contract has no owner.
            inherited().insert(number, unsafe { OwnedFd::from_raw_fd(number) });
        }
    }
}

/// Closes the descriptors that [`record_inherited`] has found and [`inherit`] has not given out.
pub fn close_inherited() {
    inherited().clear();
}

/// Takes over a descriptor that [`Supervisor::spawn_own`] left open. Fails if this process was not
/// started with it, or if it has been taken before.
pub fn inherit(descriptor: RawFd) -> io::Result<OwnedFd> {
    let descriptor = inherited().remove(&descriptor).ok_or(Errno::EBADF)?;
    fcntl(&descriptor, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    Ok(descriptor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_descriptor_that_has_an_owner_is_neither_given_out_nor_closed() {
        let (reader, writer) = nix::unistd::pipe().unwrap();
        assert!(inherit(reader.as_raw_fd()).map(std::mem::forget).is_err());
        close_inherited();
        assert_eq!(nix::unistd::write(&writer, b"open"), Ok(4));
    }
}
