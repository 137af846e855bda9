//! How the life of a rank's process is tied to the job's.

use std::sync::Once;

use nix::libc;
use nix::sys::signal::{self, SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal};
use nix::unistd::getpid;
use pagemesh_link::{Answer, Socket};

use crate::{Error, ErrorKind, Result};

/// Without its node a rank would wait for ever at its next fault. The kernel kills the node's own
/// children; this also covers a program behind a wrapper script.
pub(crate) fn die_with_node(mut socket: Socket) -> Result<()> {
    // The new thread inherits the mask, and so takes none of the program's signals.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    let watcher = std::thread::Builder::new().name("pagemesh".to_owned()).spawn(move || {
        while socket.receive::<Answer>().is_ok() {}
        let _ = signal::kill(getpid(), Signal::SIGKILL);
    });
    let _ = mask.and_then(|mask| mask.thread_set_mask());
    watcher.map(drop).map_err(|error| {
        Error::new(
            ErrorKind::Unsupported,
            format!("cannot start a thread ({error}). Raise `ulimit -u`"),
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
    extern "C" fn do_nothing(_: i32) {}
    // A static has one address, which a function need not.
    static HANDLER: extern "C" fn(i32) = do_nothing;
    /// Else a pool could not terminate its workers.
    extern "C" fn undo_in_child() {
        replace_sigterm_handler(HANDLER as usize, SigHandler::SigDfl);
    }
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        // Unlike ignoring the signal, a handler is not passed on to other programs.
        replace_sigterm_handler(libc::SIG_DFL, SigHandler::Handler(HANDLER));
        // SAFETY: the function lives as long as the program, and makes only system calls.
        unsafe { libc::pthread_atfork(None, None, Some(undo_in_child)) };
    });
}

#[allow(unsafe_code)]
fn replace_sigterm_handler(old: libc::sighandler_t, new: SigHandler) {
    // SAFETY: the first call only reads the disposition, into a value that is valid as zeros. The
    // only handler that is ever installed does nothing.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        if libc::sigaction(libc::SIGTERM, std::ptr::null(), &raw mut current) == 0
            && current.sa_sigaction == old
        {
            let _ = signal::sigaction(
                Signal::SIGTERM,
                &SigAction::new(new, SaFlags::SA_RESTART, SigSet::empty()),
            );
        }
    }
}
