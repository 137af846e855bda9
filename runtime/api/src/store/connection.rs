//! The connection to a standing store, through which every other call of this module goes.

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::unistd::{Pid, getpid};
use pagemesh_blockstore_client::{
    Answer, BlockingClient, Cause, Credentials, GroupId, GroupOp, MetadataRequest, Refusal,
    StoreCall, TupleOperation, TupleStep,
};
use pagemesh_os::environment;
use parking_lot::Mutex;

use crate::{Error, ErrorKind, Job, Result};

/// How long freeing waits for a replica group to stop serving. After that, a group that is out of
/// reach is freed all the same.
const CONDEMN_TIMEOUT: Duration = Duration::from_secs(2);

/// Polled during a wait. If it returns true, the wait is given up.
pub(super) static IS_INTERRUPTED: OnceLock<fn() -> bool> = OnceLock::new();

/// A connection to the store that `pagemesh up` has started. Clone it freely, also for other threads.
///
/// Calls go on through the death of any node. One fails with [`ErrorKind::Unavailable`] only if the
/// store is down, or has not answered for a minute.
///
/// ```no_run
/// # fn main() -> pagemesh::Result<()> {
/// let store = pagemesh::Store::connect("store")?;
/// let block = store.alloc(8000, &pagemesh::BlockOptions::new().name("ones").copies(3))?;
/// block.put(&[1.0f64; 1000])?;
/// assert_eq!(store.map("ones")?.get::<f64>()?, [1.0; 1000]);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Store(pub(super) Arc<Connection>);

pub(super) struct Connection {
    pub credentials: Credentials,
    /// The group of nodes that this client counts as near.
    pub group: Option<String>,
    /// The process that connected. A forked child must not use its sockets.
    process: Pid,
    /// Callers that are not in use. Each call takes one, so that threads do not wait for each
    /// other.
    idle_callers: Mutex<Vec<BlockingClient>>,
    /// What the renewal thread keeps alive. `None` until that thread has been started.
    pub renewed: Mutex<Option<BTreeSet<Renewable>>>,
}

/// Something that the store takes back from a client that has gone silent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Renewable {
    /// A block's lock or a tuple's lease, by its replica group and its token.
    Lease(GroupId, u64),
    /// A block that is being filled, and has not been published yet.
    Draft(GroupId),
}

#[doc(hidden)]
impl From<Refusal> for Error {
    fn from(Refusal { cause, message }: Refusal) -> Self {
        let kind = match cause {
            Cause::Invalid => ErrorKind::InvalidUse,
            Cause::NotFound => ErrorKind::NotFound,
            Cause::NameTaken => ErrorKind::AlreadyExists,
            Cause::NoRoom => ErrorKind::Refused,
            Cause::LeaseLost => ErrorKind::LeaseLost,
            Cause::DataLost => ErrorKind::DataLost,
            Cause::Unavailable => ErrorKind::Unavailable,
        };
        Self::new(kind, message)
    }
}

/// The result of a call to the store. Unlike an [`Error`], a refusal can be sent to other ranks.
pub(super) type StoreResult<T> = std::result::Result<T, Refusal>;

pub(super) fn unavailable(error: impl fmt::Display) -> Refusal {
    Cause::Unavailable.because(format_args!("{error:#}"))
}

pub(super) fn out_of_turn(answer: &Answer) -> Refusal {
    unavailable(format_args!("the store answered out of turn: {answer:?}"))
}

pub(super) fn random() -> StoreResult<u64> {
    pagemesh_blockstore_client::random_number().map_err(unavailable)
}

pub(super) fn is_interrupted() -> bool {
    IS_INTERRUPTED.get().is_some_and(|is_interrupted| is_interrupted())
}

impl Job {
    /// Connects to the standing store in the job's `--dir`.
    pub fn store(&self) -> Result<Store> {
        Ok(Store::of_job()?)
    }
}

impl Store {
    /// Connects to a store. `path` is the store's folder, or a private copy of the file `key` in
    /// it.
    ///
    /// The client prefers copies in its own group of nodes: the one that `PAGEMESH_GROUP` names, or
    /// else that of a node on its host.
    pub fn connect(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self::open(path.as_ref())?)
    }

    fn open(path: &Path) -> StoreResult<Self> {
        let credentials = Credentials::read(path).map_err(unavailable)?;
        credentials.check_version().map_err(unavailable)?;
        let group = std::env::var(environment::GROUP).ok().filter(|group| !group.is_empty());
        let (process, idle_callers, renewed) = (getpid(), Mutex::default(), Mutex::default());
        Ok(Self(Arc::new(Connection { credentials, group, process, idle_callers, renewed })))
    }

    pub(super) fn of_job() -> StoreResult<Self> {
        static STORE: OnceLock<Store> = OnceLock::new();
        if let Some(store) = STORE.get() {
            return Ok(store.clone());
        }
        let folder = std::env::var_os(environment::STORE).unwrap_or_default();
        let explain = |refusal| unavailable(format_args!("{refusal}, and give the job that --dir"));
        let store = Self::open(folder.as_ref()).map_err(explain)?;
        Ok(STORE.get_or_init(|| store).clone())
    }

    /// Sets how much memory a node offers to the store. If the node holds more than that, it starts
    /// to move the excess to other nodes. If they have no room for it, nothing changes.
    pub fn reconfigure(&self, node: usize, memory_bytes: usize) -> Result<()> {
        let offer = MetadataRequest::Offer { place: node, bytes: memory_bytes };
        Ok(self.request_metadata(offer).map(drop)?)
    }

    /// Frees replica groups: the one of a block, or all the classes of a space.
    pub(super) fn remove(&self, groups: &[GroupId]) -> StoreResult<()> {
        let condemn =
            groups.iter().map(|&id| StoreCall::Group(id, GroupOp::MarkFreed, Duration::ZERO));
        self.with_caller(|caller| caller.call_all(condemn, Some(CONDEMN_TIMEOUT), |_, _| false))?;
        self.request_metadata(MetadataRequest::Free(groups[0])).map(drop)
    }

    pub(super) fn request_metadata(&self, request: MetadataRequest) -> StoreResult<Answer> {
        self.call(StoreCall::Metadata(request), &[])
    }

    pub(super) fn call(&self, call: StoreCall, attachment: &[u8]) -> StoreResult<Answer> {
        self.with_caller(|caller| caller.call(call, attachment, &mut []))
    }

    /// Runs a tuple operation to its end, with its deadline counted from now. Returns the answer,
    /// and the class that gave it.
    pub(super) fn run_tuple_operation(
        &self,
        mut operation: TupleOperation,
    ) -> StoreResult<(Answer, GroupId)> {
        let start = Instant::now();
        self.with_caller(|caller| {
            loop {
                if operation.is_waiting() && is_interrupted() {
                    return Err(unavailable("the call was interrupted"));
                }
                match operation.next(start.elapsed()) {
                    TupleStep::Done(result) => return Ok((result?, operation.class)),
                    TupleStep::Run(tasks) => caller.call_all(tasks, None, |index, result| {
                        operation.on_result(index, result)
                    })?,
                }
            }
        })
    }

    pub(super) fn is_inherited(&self) -> bool {
        getpid() != self.0.process
    }

    pub(super) fn with_caller<T>(
        &self,
        work: impl FnOnce(&mut BlockingClient) -> StoreResult<T>,
    ) -> StoreResult<T> {
        let Connection { credentials, group, idle_callers, .. } = &*self.0;
        if self.is_inherited() {
            return Err(Cause::Invalid.because("a forked child cannot use its parent's connection to the store. Connect again in the child"));
        }
        let idle = idle_callers.lock().pop();
        let mut caller = idle
            .map_or_else(|| BlockingClient::new(credentials, group.clone()), Ok)
            .map_err(unavailable)?;
        caller.is_interrupted = is_interrupted;
        let result = work(&mut caller);
        idle_callers.lock().push(caller);
        result
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Store").finish_non_exhaustive()
    }
}
