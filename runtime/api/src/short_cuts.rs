//! The shared memory that makes a rank's collective calls quicker. Each part is optional: without it,
//! the call goes through the node's socket as any other.

use std::os::fd::AsFd;

use pagemesh_os::{
    Mailbox, Operation, RevocationList, SharedBarrier, Socket, VERSION_WITHOUT_SHORT_CUTS,
};

use crate::Result;
use crate::session::request;

pub(crate) struct ShortCuts {
    /// Where the ranks of a one-node job meet without their node.
    pub barrier: Option<SharedBarrier>,
    /// The access to give up before a barrier, which spares the node the work.
    pub revocation_list: Option<RevocationList>,
    /// With the socket on which a late answer comes.
    pub mailbox: Option<(Mailbox, Socket)>,
}

impl ShortCuts {
    /// Asks a node that speaks `version` for all that it offers.
    pub fn request(mut socket: Socket, rank: usize, ranks: usize, version: u32) -> Result<Self> {
        let file = request(&mut socket, rank, Operation::SharedBarrier, None)?.1;
        let barrier = file.and_then(|file| SharedBarrier::map(file.as_fd(), rank, ranks).ok());
        let mut short_cuts = Self { barrier, revocation_list: None, mailbox: None };
        if version <= VERSION_WITHOUT_SHORT_CUTS {
            return Ok(short_cuts);
        }
        let file = request(&mut socket, rank, Operation::RevocationList, None)?.1;
        short_cuts.revocation_list = file.and_then(|file| RevocationList::map(file.as_fd()).ok());
        if let Ok(doorbell) = Mailbox::new_doorbell() {
            let file = request(&mut socket, rank, Operation::Mailbox, Some(doorbell.as_fd()))?.1;
            let mailbox = file.and_then(|file| Mailbox::map(file.as_fd(), doorbell).ok());
            short_cuts.mailbox = mailbox.map(|mailbox| (mailbox, socket));
        }
        Ok(short_cuts)
    }
}
