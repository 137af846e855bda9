//! This process's connection to its node: the shared mapping, and the sockets that carry its calls.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::errno::Errno;
use nix::unistd::{Pid, getpid, gettid};
use pagemesh_os::{
    Effect, JobInfo, NodeAnswer, Operation, RankRequest, SharedBarrier, SharedSpace, Socket,
    VERSION, VERSION_WITHOUT_MAPPING_CHANGES, environment, wait_readable,
};
use parking_lot::Mutex;

use crate::short_cuts::ShortCuts;
use crate::{Error, ErrorKind, Result, fork};

/// How often a waiting thread checks for an interruption. The signal may go to another thread, and
/// then does not end the wait by itself.
const INTERRUPT_CHECK_PERIOD: Duration = Duration::from_millis(50);

thread_local! {
    /// Set while this thread runs the interruption check, which may run the program's signal
    /// handlers. Those must not make calls: the node tracks one wait for each thread, and would
    /// give the second call the answer to the first.
    static IS_IN_HANDLER: Cell<bool> = const { Cell::new(false) };
}

/// A process's membership of a job. There is one, made by the first `init`.
pub(crate) struct Session {
    pub rank: usize,
    pub info: JobInfo,
    pub space: &'static SharedSpace,
    /// The arrays and files that this process has opened and not freed. A second handle on one
    /// would alias the first.
    pub open_arrays: Mutex<HashSet<String>>,
    /// Which thread holds each lock that this process holds.
    pub held_locks: Mutex<HashMap<u64, u32>>,
    /// Whether the program has called `restored`, or the job is known not to have been rolled back.
    pub knows_of_rollback: AtomicBool,
    /// False under `PAGEMESH_HINTS=off`, which turns prefetching off.
    pub takes_hints: bool,
    /// Polled during a wait. If it returns true, the wait is given up.
    pub is_interrupted: OnceLock<fn() -> bool>,
    /// Set once a wait has been given up. The node may yet carry that call out, so no more are
    /// made.
    has_given_up: AtomicBool,
    /// The node's memfd, kept so that a forked child can map it again.
    memory: OwnedFd,
    /// Whether the node is new enough to handle userfaultfd's reports of `munmap` and `mremap`.
    reports_changes: bool,
    /// The process that joined. A forked child must not use its sockets.
    process: Pid,
    socket_name: String,
    /// Sockets that no call is using. Each call takes one, so that its answer wakes only its
    /// thread.
    idle_sockets: Mutex<Vec<Socket>>,
    /// Locked throughout a collective call.
    short_cuts: Mutex<ShortCuts>,
    /// A request without an answer may still be in a socket, so the next collective call must follow
    /// it there, and not overtake it through the mailbox.
    has_told: AtomicBool,
}

pub(crate) fn thread_id() -> u32 {
    gettid().as_raw().cast_unsigned()
}

fn given_up() -> Error {
    Error::invalid_use(
        "a wait was interrupted, so this rank is out of step with the others. All it can do is exit",
    )
}

fn disconnected(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::Interrupted {
        return given_up();
    }
    if error.raw_os_error() == Some(nix::libc::EMFILE) {
        let message = "too many files are open: a rank needs a few, and a socket for each thread that waits in a call. Raise `ulimit -n`, or use fewer threads";
        return unsupported(message);
    }
    // The node has probably died, and this process is about to be killed. The job says why.
    std::thread::sleep(Duration::from_secs(1));
    Error::new(ErrorKind::Disconnected, format!("cannot talk to this rank's node: {error}"))
}

/// How a type appears in the label of a collective call. A name with a path is left out, since
/// ranks that are different programs may spell it differently.
pub(crate) fn type_label<T>() -> String {
    match std::any::type_name::<T>() {
        name if name.contains("::") || name.len() > 100 => {
            format!("elements of {} bytes", size_of::<T>())
        }
        name => name.to_owned(),
    }
}

/// The error for an answer that is not the one that a call succeeds with.
pub(crate) fn unexpected(answer: NodeAnswer) -> Error {
    match answer {
        NodeAnswer::Refused(reason) => Error::new(ErrorKind::Refused, reason),
        NodeAnswer::NotFound(reason) => Error::new(ErrorKind::NotFound, reason),
        other => {
            Error::new(ErrorKind::Disconnected, format!("the node answered out of turn: {other:?}"))
        }
    }
}

/// The node's socket, and the rank that this process or an ancestor was started as.
fn from_environment() -> Result<(String, usize)> {
    let variable = |name| std::env::var(name).ok();
    let rank = variable(environment::RANK).and_then(|rank| rank.parse().ok());
    variable(environment::NODE_SOCKET).zip(rank).ok_or_else(|| {
        let message = "this program is part of a pagemesh job: start it with `pagemesh run -n NODES -- PROGRAM`";
        Error::new(ErrorKind::NotInJob, message)
    })
}

fn connect(socket_name: &str) -> Result<Socket> {
    Socket::connect(socket_name).map_err(disconnected)
}

/// Makes a request that needs no session, and waits for its answer. Either may bring a descriptor.
pub(crate) fn request(
    socket: &mut Socket,
    rank: usize,
    operation: Operation,
    file: Option<BorrowedFd>,
) -> Result<(NodeAnswer, Option<OwnedFd>)> {
    let request = RankRequest { rank, thread: thread_id(), operation };
    socket.send(&request, file).and_then(|()| socket.receive()).map_err(disconnected)
}

pub(crate) fn expect_done(answer: NodeAnswer) -> Result<()> {
    match answer {
        NodeAnswer::Done => Ok(()),
        other => Err(unexpected(other)),
    }
}

/// Cuts text to the length of one message. It keeps the end, where a traceback has its cause.
pub(crate) fn fit_message(text: &str) -> String {
    let start = text.len().saturating_sub(pagemesh_os::MAX_EXCHANGE_BYTES);
    text[text.ceil_char_boundary(start)..].to_owned()
}

/// Ends the job that this process, or an ancestor, was started in.
pub fn abort(message: &str) -> Result<()> {
    let (socket_name, rank) = from_environment()?;
    let operation = Operation::Abort(fit_message(message));
    expect_done(request(&mut connect(&socket_name)?, rank, operation, None)?.0)
}

fn unsupported(reason: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Unsupported, reason)
}

fn cannot_tie(errno: Errno) -> Error {
    unsupported(format_args!("cannot make this process end with its node: {errno}"))
}

/// Makes this process, and the children that it forks, die with the node. For a descendant of a
/// rank that runs a new program, and does not join the job.
pub fn die_with_node() -> Result<()> {
    let (socket_name, _) = from_environment()?;
    fork::tie_children_to(&socket_name).and_then(|node| node.connect_lifeline()).map_err(cannot_tie)
}

impl Session {
    pub fn join() -> Result<Self> {
        let (socket_name, rank) = from_environment()?;
        let mut lifeline = connect(&socket_name)?;
        let join = |version| Operation::Join { version, pid: std::process::id() };
        let (mut version, mut welcome) =
            (VERSION, request(&mut lifeline, rank, join(VERSION), None)?);
        // A node refuses a version that is newer than its own.
        while matches!(welcome.0, NodeAnswer::Refused(_))
            && version > VERSION_WITHOUT_MAPPING_CHANGES
        {
            version -= 1;
            welcome = request(&mut lifeline, rank, join(version), None)?;
        }
        let reports_changes = version > VERSION_WITHOUT_MAPPING_CHANGES;
        let (info, memory) = match welcome {
            (NodeAnswer::Welcome(info), Some(memory)) => (info, memory),
            (other, _) => return Err(unexpected(other)),
        };
        let addresses = info.space_address..info.space_address + info.space_bytes;
        let space =
            SharedSpace::new(memory.as_fd(), addresses, reports_changes).map_err(unsupported)?;
        let channel = Some(space.fault_channel());
        expect_done(request(&mut lifeline, rank, Operation::Attach, channel)?.0)?;
        // An answer on a second socket proves that the node's last send on the lifeline is over.
        // The kernel signals a message after it has queued it, and that signal would kill the rank.
        let socket = connect(&socket_name)?;
        let short_cuts = ShortCuts::request(socket, rank, info.ranks, version)?;
        // Without its node, a rank behind a wrapper would wait for ever at its next fault.
        lifeline.into_lifeline().map_err(cannot_tie)?;
        fork::tie_children_to(&socket_name).map_err(cannot_tie)?;
        let space = fork::keep_space(space);
        Ok(Self {
            rank,
            info,
            space,
            open_arrays: Mutex::default(),
            held_locks: Mutex::default(),
            knows_of_rollback: AtomicBool::new(false),
            takes_hints: std::env::var_os("PAGEMESH_HINTS").is_none_or(|value| value != "off"),
            is_interrupted: OnceLock::new(),
            has_given_up: AtomicBool::new(false),
            memory,
            reports_changes,
            process: getpid(),
            socket_name,
            idle_sockets: Mutex::default(),
            short_cuts: Mutex::new(short_cuts),
            has_told: AtomicBool::new(false),
        })
    }

    /// Maps the shared space again in a forked child. It takes no lock, since a thread that did not
    /// survive the fork may hold one.
    pub fn share_with_child(&self) -> Result<()> {
        fork::remove_placeholder();
        let (memory, addresses) = (self.memory.as_fd(), self.space.mapping().addresses());
        let space =
            SharedSpace::new(memory, addresses, self.reports_changes).map_err(unsupported)?;
        let (operation, channel) = (Operation::AttachChild, Some(space.fault_channel()));
        expect_done(request(&mut connect(&self.socket_name)?, self.rank, operation, channel)?.0)?;
        fork::keep_space(space);
        Ok(())
    }

    /// Makes a collective call. The node checks that all ranks give the same `label`.
    pub fn collective(&self, label: String, effect: Effect, payload: &[u8]) -> Result<NodeAnswer> {
        self.check_in_step()?;
        let Some(mut short_cuts) = self.short_cuts.try_lock() else {
            return Err(Error::invalid_use(format!(
                "{label} was called while another thread of this rank is in a collective call. \
                 Make collective calls from one thread at a time"
            )));
        };
        let ShortCuts { barrier, revocation_list, mailbox } = &mut *short_cuts;
        let local_answer = match effect {
            Effect::Exchange if payload.is_empty() => Some(NodeAnswer::Exchanged(Vec::new())),
            Effect::Checkpoint(None)
                if barrier.as_ref().is_some_and(SharedBarrier::allows_local_safe_points) =>
            {
                Some(NodeAnswer::Checkpointed(None))
            }
            _ => None,
        };
        // Take the socket first: if the ranks fail to meet at the barrier, each must be able to go on
        // to the node, or the others would wait there for ever.
        self.with_socket(|socket| {
            let hash = |_| BuildHasherDefault::<DefaultHasher>::default().hash_one(&label);
            let is_over = barrier
                .as_mut()
                .is_some_and(|barrier| barrier.meet(local_answer.as_ref().map(hash)));
            if let Some(answer) = local_answer.filter(|_| is_over) {
                return Ok(answer);
            }
            if matches!(effect, Effect::Exchange) {
                revocation_list.take_if(|list| list.carry_out(self.space).is_err());
            }
            let operation =
                Operation::Collective { label, effect, payload: payload.to_vec().into() };
            match mailbox.as_mut().filter(|_| !self.has_told.swap(false, Relaxed)) {
                Some((mailbox, socket)) => match mailbox.call(&self.request(operation))? {
                    Some(answer) => Ok(answer),
                    None => self.wait_for_answer(socket),
                },
                None => self.ask(socket, operation),
            }
        })
    }

    /// A barrier that gives every rank the payloads that were not empty, in rank order.
    pub fn exchange(&self, label: String, payload: &[u8]) -> Result<Vec<Vec<u8>>> {
        match self.collective(label, Effect::Exchange, payload)? {
            NodeAnswer::Exchanged(payloads) => {
                Ok(payloads.into_iter().map(|payload| payload.into_vec()).collect())
            }
            other => Err(unexpected(other)),
        }
    }

    /// Lets the job's report name elements instead of bytes, from `address` to its array's end.
    pub fn describe_elements(
        &self,
        address: usize,
        element_bytes: usize,
        shape: &[usize],
    ) -> Result<()> {
        let offset = address.wrapping_sub(self.info.space_address);
        self.tell(Operation::Describe { offset, element_bytes, shape: shape.to_vec() })
    }

    /// Makes a request, and waits for its answer.
    pub fn call(&self, operation: Operation) -> Result<NodeAnswer> {
        self.check_in_step()?;
        self.with_socket(|socket| self.ask(socket, operation))
    }

    /// Makes a request that has no answer.
    pub fn tell(&self, operation: Operation) -> Result<()> {
        self.with_socket(|socket| socket.send(&self.request(operation), None))?;
        self.has_told.store(true, Relaxed);
        Ok(())
    }

    fn check_in_step(&self) -> Result<()> {
        if IS_IN_HANDLER.get() {
            return Err(Error::invalid_use(
                "a signal handler cannot make a call while its thread waits in another. Let it set a flag instead",
            ));
        }
        if self.has_given_up.load(Relaxed) { Err(given_up()) } else { Ok(()) }
    }

    fn request(&self, operation: Operation) -> RankRequest {
        RankRequest { rank: self.rank, thread: thread_id(), operation }
    }

    fn ask(&self, socket: &mut Socket, operation: Operation) -> io::Result<NodeAnswer> {
        socket.send(&self.request(operation), None)?;
        self.wait_for_answer(socket)
    }

    fn wait_for_answer(&self, socket: &mut Socket) -> io::Result<NodeAnswer> {
        if let Some(is_interrupted) = self.is_interrupted.get() {
            while !wait_readable(&*socket, INTERRUPT_CHECK_PERIOD) {
                IS_IN_HANDLER.set(true);
                let should_give_up = is_interrupted();
                IS_IN_HANDLER.set(false);
                if should_give_up {
                    self.has_given_up.store(true, Relaxed);
                    return Err(io::ErrorKind::Interrupted.into());
                }
            }
        }
        socket.receive().map(|(answer, _)| answer)
    }

    fn with_socket<T>(&self, work: impl FnOnce(&mut Socket) -> io::Result<T>) -> Result<T> {
        if getpid() != self.process {
            return Err(Error::invalid_use(
                "a forked child is not part of the job. Use threads, or more ranks",
            ));
        }
        let idle = self.idle_sockets.lock().pop();
        let mut socket = idle.map_or_else(|| connect(&self.socket_name), Ok)?;
        let result = work(&mut socket).map_err(disconnected)?;
        self.idle_sockets.lock().push(socket);
        Ok(result)
    }
}
