//! Sorts the errors that stop a node into those of its own disk or machine, which the other nodes
//! can cover for, and those that end the job.

use std::io::{self, ErrorKind};

use nix::errno::Errno;
use pagemesh_membership::{NodeError, ResourceFailure};
use pagemesh_pfs::NodeId;
use pagemesh_protocol::Failure;

pub(super) fn classify(node: NodeId, error: anyhow::Error) -> NodeError {
    let exhausted =
        |message: String| NodeError::Resource(ResourceFailure::exhaustion(node, &message));
    let is_damage = match (error.downcast_ref(), error.downcast_ref()) {
        (Some(pagemesh_pfs::Error::Disk(error)), _) if is_exhaustion(&error.error) => {
            return exhausted(error.cause());
        }
        (Some(pagemesh_pfs::Error::Disk(error)), _) => {
            // A file that has been deleted says nothing against the disk.
            let is_unusable = error.error.kind() != ErrorKind::NotFound;
            return NodeError::Resource(ResourceFailure {
                is_unusable,
                ..ResourceFailure::from(error)
            });
        }
        (Some(pagemesh_pfs::Error::IndexLost(_)), _) => true,
        (_, Some(Failure::SwapDamaged(_) | Failure::SourceDamaged { .. })) => true,
        _ => false,
    };
    if is_damage {
        return NodeError::Resource(ResourceFailure::damage(error.to_string()));
    }
    error.downcast().unwrap_or_else(|error| match error.chain().any(is_exhaustion) {
        true => exhausted(format!("{error:#}")),
        false => NodeError::Other(format!("{error:#}")),
    })
}

/// Whether the kernel has refused a call for lack of memory or descriptors.
fn is_exhaustion(error: &(dyn std::error::Error + 'static)) -> bool {
    let of_io = || error.downcast_ref().and_then(io::Error::raw_os_error).map(Errno::from_raw);
    let errno = error.downcast_ref().copied().or_else(of_io);
    matches!(errno, Some(Errno::ENOMEM | Errno::ENOBUFS | Errno::EMFILE | Errno::ENFILE))
}
