//! The fork handler. It makes a child die with the node, and hides the shared space from the child
//! until that maps the space for itself.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use nix::libc;
use pagemesh_os::{NodeAddress, SharedSpace};

static NODE: OnceLock<NodeAddress> = OnceLock::new();
static SPACE_ADDRESSES: OnceLock<Range<usize>> = OnceLock::new();

/// What this process has at `SPACE_ADDRESSES`: one of the three values below.
static SPACE_CONTENT: AtomicU8 = AtomicU8::new(UNKNOWN);
/// Nothing of the library's, so the program may have mapped something there.
const UNKNOWN: u8 = 0;
const SHARED_SPACE: u8 = 1;
/// An inaccessible mapping.
const PLACEHOLDER: u8 = 2;

/// From now on, each forked descendant dies with the node that listens on `socket_name`.
pub(crate) fn tie_children_to(socket_name: &str) -> nix::Result<&'static NodeAddress> {
    if NODE.set(NodeAddress::new(socket_name)?).is_ok() {
        // SAFETY: the handler makes only system calls, which the child of a threaded program may.
        match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
            0 => {}
            errno => return Err(Errno::from_raw(errno)),
        }
    }
    Ok(NODE.wait())
}

/// Keeps `space` mapped for good, and hides it from forked children.
pub(crate) fn keep_space(space: SharedSpace) -> &'static SharedSpace {
    let addresses = space.mapping().addresses();
    if *SPACE_ADDRESSES.get_or_init(|| addresses.clone()) == addresses {
        SPACE_CONTENT.store(SHARED_SPACE, Relaxed);
    }
    Box::leak(Box::new(space))
}

/// Makes room for a forked child's own mapping of the space.
pub(crate) fn remove_placeholder() {
    if let Some(addresses) = SPACE_ADDRESSES.get()
        && SPACE_CONTENT.compare_exchange(PLACEHOLDER, UNKNOWN, Relaxed, Relaxed).is_ok()
    {
        // SAFETY: the range holds only the placeholder, which nothing can read or write.
        unsafe { libc::munmap(start_of(addresses), addresses.len()) };
    }
}

fn start_of(addresses: &Range<usize>) -> *mut c_void {
    std::ptr::without_provenance_mut(addresses.start)
}

extern "C" fn in_child() {
    let errno = Errno::last();
    cover_space();
    // A child without a lifeline is still killed by any of the job's processes that outlives it.
    let _ = NODE.get().map(NodeAddress::connect_lifeline);
    errno.set();
}

/// Puts the placeholder over the space, so that a touch crashes the child. Without it, a part that
/// the program has marked with MADV_DOFORK would give stale values and zeros, since the kernel
/// reports none of a child's faults there. A later mapping could also take an array's addresses.
fn cover_space() {
    let Some(addresses) = SPACE_ADDRESSES.get() else { return };
    if SPACE_CONTENT.swap(UNKNOWN, Relaxed) == UNKNOWN {
        return;
    }
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED;
    // SAFETY: the parent had the whole range mapped for the library, so it holds nothing else.
    let start =
        unsafe { libc::mmap(start_of(addresses), addresses.len(), libc::PROT_NONE, flags, -1, 0) };
    if start != libc::MAP_FAILED {
        SPACE_CONTENT.store(PLACEHOLDER, Relaxed);
    }
}
