//! The options of a new block: its copies, their placement and their protocol.

use pagemesh_blockstore_client::AllocRequest;

/// How the copies of a block are kept consistent. Under both, every call takes effect at one instant
/// between its start and its end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// A put goes to all copies, and a get to the nearest alone. The block survives while one copy
    /// does, but puts wait for a copy that is slow.
    #[default]
    WriteAll,
    /// Each call needs a majority of the copies, and waits for no other. The block survives the loss
    /// of up to half of them at once.
    Majority,
}

/// The options of a new block, for [`Store::alloc`](crate::Store::alloc) and
/// [`Array::publish`](crate::Array::publish).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct BlockOptions {
    copies: Option<usize>,
    protocol: Protocol,
    is_spread: bool,
    is_hashed: bool,
    name: Option<String>,
}

impl BlockOptions {
    /// The defaults: the write-all protocol, the usual number of copies, and no name.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the number of copies, from 1 to 15, each on a node of its own. The default is two, or
    /// three under the majority protocol, if the store has that many nodes.
    pub fn copies(self, copies: usize) -> Self {
        Self { copies: Some(copies), ..self }
    }

    /// Sets how the copies are kept consistent. The default is [`Protocol::WriteAll`].
    pub fn protocol(self, protocol: Protocol) -> Self {
        Self { protocol, ..self }
    }

    /// Puts the copies in as many groups of nodes as there is room in, and not all in the client's.
    pub fn spread(self, is_spread: bool) -> Self {
        Self { is_spread, ..self }
    }

    /// Places each copy by a hash function of its own, anywhere in the store. Many blocks that are
    /// placed so have copies that [`Store::get_all`](crate::Store::get_all) can use evenly.
    pub fn hashed(self, is_hashed: bool) -> Self {
        Self { is_hashed, ..self }
    }

    /// Lets the block be found by this name, of up to 255 bytes, which no other may have.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    pub(super) fn to_request(&self, bytes: usize) -> AllocRequest {
        let protocol = match self.protocol {
            Protocol::WriteAll => pagemesh_blockstore_client::Protocol::WriteAll,
            Protocol::Majority => pagemesh_blockstore_client::Protocol::Majority,
        };
        let Self { copies, is_spread, is_hashed, .. } = *self;
        AllocRequest { bytes, copies, protocol, is_spread, is_hashed, name: self.name.clone() }
    }
}
