//! The state machine that a replicated group keeps copies of: a block, or a class of tuples.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use pagemesh_blockstore_client::{Answer, Attachment, GroupId, GroupOp, PIECE_BYTES};

/// How far a waiting operation has looked, so that it need only look at what is new. It starts at zero.
pub type SearchCursor = [u64; 2];

/// A state that depends on nothing but its updates and their order. `time` is the group's own
/// clock, which never goes back.
pub trait StateMachine: Send + Sync {
    /// Copies the state, for the exhaustive search.
    fn boxed_clone(&self) -> Box<dyn StateMachine>;

    /// Whether the operation would get another answer than `NotYet`.
    fn is_ready(&self, op: &GroupOp, cursor: &mut SearchCursor) -> bool;

    fn query(&self, op: &GroupOp) -> (Answer, Attachment);

    /// Applies an update. With no `op`, only time passes.
    fn update(&mut self, op: Option<&GroupOp>, attachment: &Attachment, time: Duration) -> Answer;

    /// When time alone will next change something.
    fn next_expiry(&self) -> Option<Duration>;

    /// Updates for other groups, which do no harm when they are repeated.
    fn deliveries(&self) -> Vec<(GroupId, GroupOp)> {
        Vec::new()
    }

    /// The whole state. It goes to disk as it is, so its layout is part of the format of a save.
    fn snapshot(&self) -> Attachment;

    /// Replaces the state with a snapshot. Returns `None`, and changes nothing, if that is damaged.
    fn restore(&mut self, snapshot: Attachment) -> Option<()>;

    /// Ends all locks and leases, because the store has been down.
    fn forget_clients(&mut self);

    /// Notes that this state may be older than those of the other groups, which are from the save
    /// of that number.
    fn on_rolled_back(&mut self, _save_number: u64) {}
}

impl Clone for Box<dyn StateMachine> {
    fn clone(&self) -> Self {
        self.boxed_clone()
    }
}

impl Hash for dyn StateMachine {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.snapshot().hash(hasher);
    }
}

pub(crate) fn cut_in_pieces(bytes: Vec<u8>) -> Attachment {
    let bytes = bytes::Bytes::from(bytes);
    bytes.chunks(PIECE_BYTES).map(|piece| bytes.slice_ref(piece)).collect()
}
