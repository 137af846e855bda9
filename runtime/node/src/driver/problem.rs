//! Sorts the errors that stop a node into those of its own disk, which the other nodes can cover
//! for, and those that end the job.

use std::io::ErrorKind;

use pagemesh_membership::{DiskTrouble, Problem};
use pagemesh_protocol::Failure;

pub(super) fn from_error(error: anyhow::Error) -> Problem {
    let is_damage = match (error.downcast_ref(), error.downcast_ref()) {
        (Some(pagemesh_pfs::Error::Disk(error)), _) => {
            // A file that has been deleted says nothing against the disk.
            let is_unusable = error.error.kind() != ErrorKind::NotFound;
            return Problem::Disk(DiskTrouble { is_unusable, ..DiskTrouble::from(error) });
        }
        (Some(pagemesh_pfs::Error::IndexLost(_)), _) => true,
        (_, Some(Failure::SwapDamaged(_) | Failure::SourceDamaged { .. })) => true,
        _ => false,
    };
    if is_damage {
        return Problem::Disk(DiskTrouble::damage(error.to_string()));
    }
    error.downcast().unwrap_or_else(|error| Problem::Other(format!("{error:#}")))
}
