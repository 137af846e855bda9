//! What passes between a client and a standing store.
//!
//! Programs keep the library that they were built with. So variants are only ever appended, and
//! nothing else here changes.

use std::fmt;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Cause, Refusal, Template, Tuple};

/// Sent in every greeting. It never changes, since members compare their releases when they join.
pub(crate) const PROTOCOL_NAME: &str = "standing store 1";
/// The version of the messages, which rises with each variant that is appended.
pub(crate) const VERSION: u32 = 3;
/// The oldest version of a store that this library can use. Only the `pagemesh` command sends newer
/// requests.
pub(crate) const LIBRARY_VERSION: u32 = 2;
/// The first version with [`MetadataRequest::ForceSave`].
pub(crate) const FORCE_SAVE_VERSION: u32 = 3;
const MAX_NAME_BYTES: usize = 255;
pub const MAX_COPIES: usize = 15;
/// The most ranges in one `Get`.
pub const MAX_RANGES: usize = 4096;
/// The most results of one completion.
pub const MAX_RESULTS: usize = 64;
/// The longest that a provider keeps a blocked request, or *marker*. The client then sends it
/// again.
pub const MARKER_LIFE: Duration = Duration::from_secs(1);

/// Names a replicated group. Its client draws it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u64);

impl GroupId {
    pub fn parse(text: &str) -> Option<Self> {
        let is_id = text.len() == 16 && text.bytes().all(|digit| digit.is_ascii_hexdigit());
        u64::from_str_radix(text, 16).ok().filter(|_| is_id).map(Self)
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

pub fn check_name(name: &str) -> Result<(), Refusal> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES {
        return Err(Cause::Invalid.because(format_args!(
            "a name must have 1 to {MAX_NAME_BYTES} bytes, not {}",
            name.len()
        )));
    }
    match GroupId::parse(name) {
        Some(_) => Err(Cause::Invalid
            .because(format_args!("{name:?} would be taken for an id. Choose another name"))),
        None => Ok(()),
    }
}

/// Names one process of a node. Copies are in its memory, so a restarted node is another provider.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ProviderId {
    pub place: usize,
    pub incarnation: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum PeerId {
    Client(u64),
    Agent { place: usize, incarnation: u32 },
    Node(ProviderId),
}

pub type Contact = (PeerId, SocketAddr);

/// A message on any of a store's connections. `M` is what agents, or nodes, say to each other.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub enum StoreMessage<M> {
    Request(ClientRequest),
    Reply {
        serial: u64,
        answer: Answer,
    },
    /// The agents, for a client whose list is older than `roster`. The one to ask comes first.
    Agents {
        roster: u64,
        contacts: Vec<Contact>,
    },
    Member(M),
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct ClientRequest {
    /// Rises with each call of a client, and stays the same when a call is repeated.
    pub serial: u64,
    pub body: RequestBody,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub enum RequestBody {
    Agent {
        origin: Origin,
        roster: u64,
        request: MetadataRequest,
    },
    /// An operation on a group. The node may keep it for `wait`, if it cannot succeed yet. `silent`
    /// has the members that the client gets no answer from.
    Node {
        id: GroupId,
        op: GroupOp,
        wait: Duration,
        silent: Vec<ProviderId>,
    },
}

/// Where a client is. Without a group, it is in that of a node on its host.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub struct Origin {
    pub host: String,
    pub group: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    WriteAll,
    Majority,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct AllocRequest {
    pub bytes: usize,
    pub copies: Option<usize>,
    pub protocol: Protocol,
    pub is_spread: bool,
    pub is_hashed: bool,
    pub name: Option<String>,
}

/// A request for a tuple space. What is left out is the store's to choose, or as an existing space
/// has it.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub struct SpaceRequest {
    pub tolerance: Option<usize>,
    /// The size of a write group.
    pub copies: Option<usize>,
    pub bytes: Option<usize>,
}

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct SpaceLocation {
    pub classes: Vec<GroupId>,
    pub tolerance: usize,
    pub copies: usize,
    pub bytes: usize,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub enum BlockKey {
    Id(GroupId),
    Name(String),
}

/// A request to the agents, which keep the store's metadata.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub enum MetadataRequest {
    /// Answered from the agent's own metadata if that has the group, and so perhaps out of date.
    Locate(GroupId),
    Open(BlockKey),
    /// Makes a block. A draft gets its name when it is published, and is freed unless it is touched
    /// now and then.
    Alloc {
        id: GroupId,
        request: AllocRequest,
        is_draft: bool,
    },
    Touch(GroupId),
    /// Gives a draft its name. Any block that had the name becomes a draft.
    Publish {
        id: GroupId,
        name: String,
    },
    /// Frees a block, or the whole space of a class.
    Free(GroupId),
    Offer {
        place: usize,
        bytes: usize,
    },
    Retire {
        place: usize,
    },
    /// Answered with an overview of the store, as JSON.
    Describe,
    /// Save everything and end. Answered with any warnings as text.
    Close,
    /// Give up closing.
    Reopen,
    /// The agent that is asked ends without saving.
    Quit,
    /// Admits a new agent. `profile` is its encoded profile, which only its own release can read.
    Admit {
        release: String,
        profile: Vec<u8>,
    },
    /// Finds the space of that name, or makes it if there is none.
    OpenSpace {
        id: GroupId,
        name: String,
        request: SpaceRequest,
    },
    FindSpace(String),
    /// A step of a forced save, for the agent that is asked. Only the same release can read `step`.
    ForceSave {
        release: String,
        step: Vec<u8>,
    },
}

/// An operation for the members of a group. Bytes are attached to a `Put`, and to the answer to a
/// `Get`.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub enum GroupOp {
    /// With a `fence`, a get or put succeeds only while the block's lock has that token.
    Get {
        ranges: Vec<Range<usize>>,
        fence: Option<u64>,
    },
    Put {
        range: Range<usize>,
        fence: Option<u64>,
    },
    Lock {
        token: u64,
        lease: Duration,
    },
    Renew {
        tokens: Vec<u64>,
    },
    Unlock {
        token: u64,
    },
    /// Makes every later operation fail, before the members hear that the group is freed.
    MarkFreed,
    Insert(Tuple),
    Read(Template),
    /// Asks whether any tuple matches.
    Search(Template),
    /// Takes a tuple, or leases it under a token for a term. `Renew` and `Unlock` apply to a lease
    /// as to a lock.
    Take {
        template: Template,
        lease: Option<(u64, Duration)>,
    },
    Complete {
        token: u64,
        results: Vec<Tuple>,
    },
    /// Asks whether this class has `count` of the results that the class `source` has posted to it.
    HasReceived {
        source: GroupId,
        count: u64,
    },
    Count,
    /// Passes results from one class to another. They are numbered from `first` on.
    Deliver {
        source: GroupId,
        first: u64,
        tuples: Vec<Tuple>,
    },
    Confirm {
        target: GroupId,
        count: u64,
    },
}

impl GroupOp {
    pub fn is_query(&self) -> bool {
        matches!(
            self,
            Self::Get { .. }
                | Self::Read(_)
                | Self::Search(_)
                | Self::HasReceived { .. }
                | Self::Count
        )
    }

    pub fn template(&self) -> Option<&Template> {
        match self {
            Self::Read(template) | Self::Search(template) | Self::Take { template, .. } => {
                Some(template)
            }
            _ => None,
        }
    }

    /// The size of the operation's tuples and templates.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Insert(tuple) => tuple.0.len(),
            Self::Complete { results: tuples, .. } | Self::Deliver { tuples, .. } => {
                tuples.iter().map(|tuple| tuple.0.len()).sum()
            }
            _ => self.template().map_or(0, Template::bytes),
        }
    }

    pub fn attachment_bytes(&self) -> usize {
        if let Self::Put { range, .. } = self { range.len() } else { 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct Location {
    pub id: GroupId,
    pub name: Option<String>,
    pub bytes: usize,
    pub copies: usize,
    pub protocol: Protocol,
    pub epoch: u64,
    /// The group's members, with the nearest to the client first.
    pub members: Vec<(ProviderId, SocketAddr)>,
    /// How many of the members are as near as the first.
    pub nearest: usize,
    pub leader: ProviderId,
    /// Why calls may go unanswered. Unless the cause is `Unavailable`, they always will.
    pub trouble: Option<Refusal>,
}

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Refused(Refusal),
    /// The wait is over, and nothing was done.
    NotYet,
    /// Sends the client to this provider. With `None`, the client must look the group up again.
    Redirect(Option<ProviderId>),
    Found(Location),
    /// `version` counts the block's puts.
    Data {
        version: u64,
        bytes: usize,
    },
    Replaced(Option<GroupId>),
    Text(String),
    Admitted {
        place: usize,
        incarnation: u32,
    },
    Space(SpaceLocation),
    Tuple(Tuple),
    /// For each other class that gets results of this completion: how many it will have received
    /// from this class once they arrive.
    Posted(Vec<(GroupId, u64)>),
    Count(u64),
    /// The store has begun to go down. A client hears only how that ends.
    Closing,
    /// An encoded answer to [`MetadataRequest::ForceSave`].
    Bytes(Vec<u8>),
}
