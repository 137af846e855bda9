//! Starting child processes and leaving none behind, for launchers, agents and nodes alike.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{self, SigHandler, SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, getpid, getppid};
use pagemesh_membership::Ending;

/// A killed process that is stuck in the kernel is not waited for any longer.
const KILL_PATIENCE: Duration = Duration::from_secs(30);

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
        // SAFETY: neither call installs a handler, as this program never had one for SIGHUP.
        let hangup = unsafe {
            let hangup = signal::signal(SIGHUP, SigHandler::SigIgn)?;
            signal::signal(SIGHUP, hangup)?;
            hangup
        };
        // A blocked signal is queued even if it is ignored, which would defeat `nohup`.
        if !matches!(hangup, SigHandler::SigIgn) {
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
        // SAFETY: between fork and exec the closure makes only system calls, on descriptors that the
        // caller keeps open until this returns.
        unsafe {
            command.pre_exec(move || {
                for &descriptor in &descriptors {
                    fcntl(BorrowedFd::borrow_raw(descriptor), FcntlArg::F_SETFD(FdFlag::empty()))?;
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

    /// A child that has ended, if there is one.
    pub fn reap(&self) -> Option<(u32, Ending)> {
        wait_any().ok().flatten()
    }

    /// Kills and reaps every descendant.
    pub fn kill_descendants(&self) {
        let deadline = Instant::now() + KILL_PATIENCE;
        while Instant::now() < deadline {
            match wait_any() {
                Ok(Some(_)) => {}
                Ok(None) => {
                    children().for_each(|child| send_signal(child, Signal::SIGKILL));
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

/// Fails when there are no children. `nix` cannot report a death by a real-time signal.
#[allow(unsafe_code)]
fn wait_any() -> nix::Result<Option<(u32, Ending)>> {
    let mut status = 0;
    // SAFETY: `status` is a valid place for the result.
    let pid = Errno::result(unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG) })?;
    let ending = if libc::WIFSIGNALED(status) {
        Ending::Killed(libc::WTERMSIG(status))
    } else {
        Ending::Exited(libc::WEXITSTATUS(status))
    };
    Ok((pid != 0).then_some((pid.cast_unsigned(), ending)))
}

/// Its parent first.
pub fn ancestors(pid: u32) -> impl Iterator<Item = u32> {
    std::iter::successors(parent_of(pid), |&pid| parent_of(pid))
}

fn parent_of(pid: u32) -> Option<u32> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
}

pub(crate) fn is_child(pid: u32) -> bool {
    parent_of(pid) == Some(std::process::id())
}

fn children() -> impl Iterator<Item = u32> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten();
    entries
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .filter(|&pid| is_child(pid))
}

/// Closes all descriptors but the standard three. Call it before the process opens anything.
#[allow(unsafe_code)]
pub fn close_inherited() {
    // SAFETY: nothing in this process owns what it has inherited.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
}

/// Takes over a descriptor that [`Supervisor::spawn_own`] left open. Call it once for each, before the
/// process opens anything.
#[allow(unsafe_code)]
pub fn inherit(descriptor: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: `fcntl` on a number that is no descriptor merely fails.
    if descriptor <= 2 || unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) } < 0 {
        return Err(Errno::EBADF.into());
    }
    // SAFETY: it is open, and was inherited, so nothing in this process owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}
