//! The messages between nodes, grouped by the part of the protocol that handles them.

use pagemesh_checkpoint::Level;
use pagemesh_pfs::{Area, FileId, Layer, NodeId, PageMask, Pages};
use serde::{Deserialize, Serialize};

use crate::{Access, CollectiveCall, Contribution, Rank, Thread};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Envelope {
    /// The sender's recovery epoch. A message from another epoch is dropped.
    pub epoch: u64,
    pub message: Message,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Message {
    /// A step of a page's transfer or eviction.
    Coherence(CoherenceMessage),

    // Paging.
    /// Offers the last copy of these pages, with their bytes.
    Inject(Pages),
    /// Answers `Inject`.
    Injected { pages: Pages, is_accepted: bool },
    /// The sender has refused an injection, but would take one now.
    HasRoom,
    /// To the primary and to the mirror of a file's pages, with their bytes. The answer is
    /// `Prepared` to the manager if that `is_ordered` it, and otherwise `WrittenBack` to the
    /// sender.
    WriteBack { pages: Pages, is_ordered: bool },
    /// A disk has taken these evicted pages.
    WrittenBack(Pages),
    /// The sender's disk copy of these pages is bad; it asks the node that has the other.
    RepairRequest(Pages),
    /// Answers `RepairRequest`, with the bytes of `intact`.
    RepairReply { asked: Pages, intact: PageMask },

    // Checkpointing.
    /// Manager to holder, in a checkpoint or a flush.
    Prepare { pages: Pages, task: PrepareTask },
    /// A second recovery copy, with its bytes.
    Replica { pages: Pages, is_readable: bool },
    /// In place of `Replica`, for a checkpoint in the background: it only reserves the room.
    ReserveReplica(Pages),
    /// The bytes for the room that `ReserveReplica` reserved.
    BackgroundReplica(Pages),
    /// Answers `BackgroundReplica`.
    BackgroundReplicaStored,
    /// To the manager, from each node that ends a `PrepareTask`. It also answers `Register`.
    Prepared,
    /// To the manager, in place of `Prepared`: the sender has no room for a replica of `owner`'s
    /// copy.
    ReplicaRefused { pages: Pages, owner: NodeId },
    /// To the manager, after a rollback: what the sender still has of a stripe.
    Register { copies: Pages, recovery: PageMask },

    // Restriping.
    /// Pages of a file that the receiver must store from now on, with their bytes.
    Adopt { file: FileId, layer: Layer, pages: Pages },
    /// Answers `Adopt`, once the pages are written.
    Adopted,

    // Synchronisation.
    /// What the ranks on the sender's side of the combining tree brought to a collective call.
    Gather { round: u64, arrivals: Arrivals },
    /// The nodes on the sender's side of the combining tree have ended a stage of a procedure.
    StageDone { is_background: bool, round: u64 },
    /// The rank has ended, and so will take part in no call from `round` on.
    RankExited { round: u64, rank: Rank },
    /// To a lock's manager. The collective round `blocks`, if given, cannot end until the thread
    /// has the lock.
    Acquire { lock: u64, thread: Thread, blocks: Option<u64> },
    /// Answers `Acquire`, once the thread has the lock.
    Acquired { lock: u64, thread: Thread },
    /// To a lock's manager: the lock is free.
    Release { lock: u64 },
    /// The lock's holder cannot release it until this collective round has ended.
    HeldInCollective { lock: u64, rank: Rank, round: u64 },
    /// The lock's holder has ended without releasing it.
    Abandon { lock: u64, rank: Rank },
}

/// The messages of the write-invalidate protocol.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum CoherenceMessage {
    /// Requester to manager, perhaps through relays.
    Request(PageRequest),
    /// Manager to each node that must send or give up pages.
    Order(TransferOrder),
    /// Each ordered node to the requester.
    Reply(PageReply),
    /// Requester to manager: the transfer that asked for these pages is over.
    Done(Pages),
    /// Follows a request that has a `not_before`: its pages are needed now.
    ExpediteRequest { requester: NodeId, asked: Pages },
    /// Manager to holder: carry out the postponed order for this request now.
    ExpediteOrder { requester: NodeId, asked: Pages },
    /// Relay to requester, in place of a transfer: read copies, with their bytes.
    RelayReply { asked: Pages, carried: PageMask },
    /// Relay to a node that it has served: drop the copies that this transfer is to write.
    InvalidateRelayed(Transfer),
    /// Answers `InvalidateRelayed`, once the nodes that the sender has served have answered too.
    Invalidated { requester: NodeId, asked: Pages },
    /// Holder to manager: it wants to evict these pages.
    Evict(Pages),
    /// Answers `Evict`. `save` has the pages that would be lost if they were dropped too.
    EvictionGranted { asked: Pages, drop: PageMask, save: PageMask },
    /// Holder to manager: the pages to save are now with `new_owner`, or else on disk. The sender
    /// has `relayed` some to other nodes, so it must still be ordered to invalidate those.
    Evicted { asked: Pages, new_owner: Option<NodeId>, relayed: PageMask },
}

impl From<CoherenceMessage> for Message {
    fn from(message: CoherenceMessage) -> Self {
        Self::Coherence(message)
    }
}

impl Message {
    /// The pages whose bytes travel with this message.
    pub fn payload(&self) -> Option<Pages> {
        match self {
            Self::Coherence(CoherenceMessage::Reply(reply)) => {
                Some(reply.transfer.asked.with(reply.carried))
            }
            Self::Inject(pages)
            | Self::Replica { pages, .. }
            | Self::BackgroundReplica(pages)
            | Self::WriteBack { pages, .. }
            | Self::Adopt { pages, .. } => Some(*pages),
            Self::RepairReply { asked, intact: carried }
            | Self::Coherence(CoherenceMessage::RelayReply { asked, carried }) => {
                Some(asked.with(*carried))
            }
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PageRequest {
    pub requester: NodeId,
    /// A node asks for a page at most once at a time, so this also identifies the request.
    pub asked: Pages,
    /// The one page that a thread waits for, if any. The others are guesses, which the manager may
    /// refuse.
    pub needed: PageMask,
    pub access: Access,
    pub scope: GuessScope,
    /// A holder may postpone its reply until its ranks have reached the barrier with this number.
    pub not_before: Option<u64>,
    /// For a write: the requester has relayed some of the pages to other nodes, and must be ordered
    /// to invalidate those copies.
    pub has_relayed: bool,
    /// Whether pages of a file that no memory has are to come from the mirror, not the primary.
    pub prefers_mirror: bool,
    /// The requester takes a turn on the whole array.
    pub is_turn: bool,
}

impl PageRequest {
    /// The needed page, or else the lowest that is asked for.
    pub fn first_page(&self) -> PageMask {
        if self.needed.is_empty() { self.asked.mask.lowest(1) } else { self.needed }
    }

    /// A request for pages that no thread waits for.
    pub fn guess(requester: NodeId, asked: Pages, access: Access) -> Self {
        Self {
            requester,
            asked,
            needed: PageMask::EMPTY,
            access,
            scope: GuessScope::AnyOwner,
            not_before: None,
            has_relayed: false,
            prefers_mirror: false,
            is_turn: false,
        }
    }
}

/// Whose pages a request may take without needing them. Pages that no node owns are always in
/// scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum GuessScope {
    OwnerOfNeededPage,
    Owner(Option<NodeId>),
    AnyOwner,
}

/// The manager's answer to a request. It travels in every order and reply, so that the requester
/// learns it from whichever reply comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Transfer {
    pub requester: NodeId,
    pub asked: Pages,
    /// The page that a thread waits for, if any.
    pub needed: PageMask,
    /// Pages of which the requester gets a read copy.
    pub shared: PageMask,
    /// Pages of which the requester becomes the owner and only holder.
    pub exclusive: PageMask,
    /// The part of `exclusive` that nobody has touched, and for which no bytes are sent.
    pub untouched: PageMask,
    /// The part of `shared` that is as it was at the last checkpoint.
    pub unchanged: PageMask,
    /// The node that owned the needed page before the transfer.
    pub owner: Option<NodeId>,
    /// How many replies the requester must wait for.
    pub replies: usize,
    /// Both as in the request.
    pub not_before: Option<u64>,
    pub is_turn: bool,
}

impl Transfer {
    /// The transfer that a [`CoherenceMessage::RelayReply`] amounts to.
    pub(crate) fn from_relay(requester: NodeId, asked: Pages, shared: PageMask) -> Self {
        let [needed, exclusive, untouched, unchanged] = [PageMask::EMPTY; 4];
        let (owner, replies, not_before) = (None, 1, None);
        Self {
            requester,
            asked,
            needed,
            shared,
            exclusive,
            untouched,
            unchanged,
            owner,
            replies,
            not_before,
            is_turn: false,
        }
    }

    pub fn granted(&self) -> Pages {
        self.asked.with(self.shared | self.exclusive)
    }
}

/// One holder's part in a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TransferOrder {
    pub transfer: Transfer,
    /// Pages to send to the requester, and to stop writing.
    pub send: PageMask,
    pub invalidate: PageMask,
    /// The pages to send are in this area of the disk, not in memory.
    pub area: Option<Area>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PageReply {
    pub transfer: Transfer,
    /// The pages whose bytes come with the reply.
    pub carried: PageMask,
    /// Where on the sender's disk they were, if not in its memory.
    pub area: Option<Area>,
    /// False if the sender will reply again, once it has repaired a bad disk copy or invalidated
    /// the copies that it has relayed.
    pub is_final: bool,
}

/// What a holder must do with some pages to prepare a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PrepareTask {
    /// Make the pages recovery copies of the new checkpoint.
    Keep,
    /// Like `Keep`, and send a replica to another node. That node keeps it as a read copy if it
    /// `is_readable`, and otherwise sets it aside at once.
    KeepAndReplicate { to: NodeId, is_readable: bool },
    /// The recovery copies of these pages are not part of the new checkpoint.
    Retire,
    /// Write the pages to their file, from this area of the disk or else from memory.
    WriteBack(Option<Area>),
}

/// What some of the ranks brought to one round of collective calls.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Arrivals {
    /// The call, and one rank that made it. A node without ranks has neither.
    pub(crate) call: Option<(Rank, CollectiveCall)>,
    pub(crate) contributions: Vec<Contribution>,
    /// The highest level of checkpoint that has been requested on any of their nodes.
    pub(crate) requested_level: Option<Level>,
}
