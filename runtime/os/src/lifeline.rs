//! A lifeline is a connection to a node that has the kernel kill this process when it closes.
//!
//! It needs no thread, so it also ends a process that is stopped or waits in a page fault, and a
//! forked child can make one before `fork` returns.

use std::os::fd::{AsFd, AsRawFd, IntoRawFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::UnixAddr;
use nix::unistd::getpid;

use crate::socket::{Socket, connect, is_same_user};

/// Where a process finds its node, in a form that can be used without allocating.
pub struct NodeAddress {
    socket: UnixAddr,
    /// The socket's name has a meaning only in this network namespace.
    network_namespace: Option<u64>,
}

fn network_namespace() -> Option<u64> {
    nix::sys::stat::stat(c"/proc/self/ns/net").ok().map(|namespace| namespace.st_ino)
}

impl NodeAddress {
    pub fn new(socket_name: &str) -> nix::Result<Self> {
        let socket = UnixAddr::new_abstract(socket_name.as_bytes())?;
        Ok(Self { socket, network_namespace: network_namespace() })
    }

    /// Gives this process a lifeline of its own, or kills it now if the node has already ended.
    /// It makes only system calls, so the forked child of a threaded program may call it.
    pub fn connect_lifeline(&self) -> nix::Result<()> {
        let socket = connect(&self.socket).inspect_err(|&errno| {
            if errno == Errno::ECONNREFUSED && network_namespace() == self.network_namespace {
                die();
            }
        })?;
        // The node hangs up on other users, which would kill a process that has changed its user.
        if is_same_user(&socket)? { make_lifeline(socket) } else { Err(Errno::EACCES) }
    }
}

impl Socket {
    /// From now on, the kernel kills this process when the other end closes, or sends a message.
    pub fn into_lifeline(self) -> nix::Result<()> {
        make_lifeline(self.descriptor)
    }
}

/// Has the kernel send SIGKILL in place of SIGIO. A message that arrives has the same effect as a
/// close, so the node must have finished sending on `socket`.
#[allow(unsafe_code)]
fn make_lifeline(socket: OwnedFd) -> nix::Result<()> {
    let set_signal = linux_raw_sys::general::F_SETSIG.cast_signed();
    for (command, value) in [(libc::F_SETOWN, getpid().as_raw()), (set_signal, libc::SIGKILL)] {
        // SAFETY: both commands take an integer and touch no memory.
        Errno::result(unsafe { libc::fcntl(socket.as_raw_fd(), command, value) })?;
    }
    fcntl(&socket, FcntlArg::F_SETFL(OFlag::O_ASYNC))?;
    // The kernel sends no signal for a close that came before the flag was set.
    if poll(&mut [PollFd::new(socket.as_fd(), PollFlags::empty())], PollTimeout::ZERO)? > 0 {
        die();
    }
    let _open_until_exit = socket.into_raw_fd();
    Ok(())
}

fn die() {
    let _ = kill(getpid(), Signal::SIGKILL);
}
