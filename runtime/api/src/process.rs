//! How the life of a rank's process is tied to the job's.

use std::sync::OnceLock;

use nix::libc;
use nix::sys::signal::{self, SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal};
use nix::unistd::{Pid, getpid};

use crate::{Error, ErrorKind, Result};

pub(crate) fn spawn_unsignalled(work: impl FnOnce() + Send + 'static) -> Result<()> {
    // The new thread inherits the mask, and so takes none of the program's signals.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    let thread = std::thread::Builder::new().name("pagemesh".to_owned()).spawn(work);
    let _ = mask.and_then(|mask| mask.thread_set_mask());
    thread.map(drop).map_err(|error| {
        Error::new(
            ErrorKind::Unsupported,
            format!("cannot start a thread ({error}). Check the limits on threads and on address space, `ulimit -u` and `ulimit -v`"),
        )
    })
}

/// Behind a wrapper, the node cannot see how the program ends. It takes an end without this word
/// for a crash, so that a script which goes on cannot commit half-written files.
#[allow(unsafe_code)]
pub(crate) fn take_leave_at_exit() {
    extern "C" fn take_leave() {
        let _ = crate::init().and_then(crate::binding::take_leave);
    }
    // SAFETY: the function lives as long as the program, and cannot unwind.
    unsafe { libc::atexit(take_leave) };
}

/// A scheduler sends SIGTERM to every process, and the rank must live to reach its next safe point.
/// A program's own handler is left in place.
#[allow(unsafe_code)]
pub(crate) fn survive_sigterm() {
    static RANK_PROCESS: OnceLock<Pid> = OnceLock::new();
    /// A forked child must die of it, even in its first instant, or a pool could not end its workers.
    extern "C" fn spare_the_rank(_: i32) {
        if RANK_PROCESS.get() != Some(&getpid()) {
            // SAFETY: it installs no handler, and may be called from one.
            let _ = unsafe { signal::signal(Signal::SIGTERM, SigHandler::SigDfl) };
            let _ = signal::kill(getpid(), Signal::SIGTERM);
        }
    }
    if RANK_PROCESS.get().is_some() || RANK_PROCESS.set(getpid()).is_err() {
        return;
    }
    // SAFETY: the first call only reads the disposition, into a value that is valid as zeros. The
    // handler makes only system calls, and unlike ignoring the signal, is not passed on to other
    // programs.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        if libc::sigaction(libc::SIGTERM, std::ptr::null(), &raw mut current) == 0
            && current.sa_sigaction == libc::SIG_DFL
        {
            let action = SigAction::new(
                SigHandler::Handler(spare_the_rank),
                SaFlags::SA_RESTART,
                SigSet::empty(),
            );
            let _ = signal::sigaction(Signal::SIGTERM, &action);
        }
    }
}
