//! The ranks' threads: which are waiting, for how long, and whether a woken one has run yet.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use pagemesh_protocol::Thread;

/// The least time that a page is held for a woken thread, which may have a processor and yet not
/// have retired its instruction. It also lets rivals for a page each do some work between moves.
const MIN_HOLD: Duration = Duration::from_micros(20);
/// How long a page is held for a thread that cannot be observed in /proc.
const BLIND_HOLD: Duration = Duration::from_micros(500);
/// No page is held longer, whatever its thread does.
const MAX_HOLD: Duration = Duration::from_millis(20);
/// A thread that faults again within this time spends most of its time waiting for pages.
const PROMPT: Duration = Duration::from_micros(30);

#[derive(Clone, Copy)]
enum ThreadState {
    Faulted(Instant),
    Calling(Instant),
    Woken(Instant),
}

struct TrackedThread {
    state: ThreadState,
    /// Opened once another node has wanted a page of this thread's.
    probe: Option<SchedulerProbe>,
}

#[derive(Default)]
pub(crate) struct Threads {
    tracked: HashMap<Thread, TrackedThread>,
    /// The threads that another node waits for, with the time at which each watch began.
    watched: HashMap<Thread, Instant>,
    waiting: usize,
}

impl Threads {
    /// Returns whether the thread has hardly run since it was last woken.
    pub fn on_fault(&mut self, thread: Thread, now: Instant) -> bool {
        let state = self.tracked.get(&thread).map(|tracked| tracked.state);
        self.enter(thread, ThreadState::Faulted(now), now);
        matches!(state, Some(ThreadState::Woken(at)) if now - at < PROMPT)
    }

    /// Notes how much a thread that has faulted has run so far. It takes a system call, and so comes
    /// once the request for the page is on its way.
    pub fn take_baseline(&mut self, thread: Thread) {
        if let Some(probe) = self.tracked.get_mut(&thread).and_then(|it| it.probe.as_mut()) {
            probe.baseline = probe.schedule();
        }
    }

    pub fn on_call(&mut self, thread: Thread, now: Instant) {
        self.watched.remove(&thread);
        self.enter(thread, ThreadState::Calling(now), now);
    }

    /// Returns how long the thread waited.
    pub fn on_wake(&mut self, thread: Thread, now: Instant) -> Duration {
        let state = self.tracked.get(&thread).map(|tracked| tracked.state);
        self.enter(thread, ThreadState::Woken(now), now);
        match state {
            Some(ThreadState::Faulted(since) | ThreadState::Calling(since)) => now - since,
            _ => Duration::ZERO,
        }
    }

    fn enter(&mut self, thread: Thread, state: ThreadState, now: Instant) -> &mut TrackedThread {
        let new = TrackedThread { state: ThreadState::Woken(now), probe: None };
        let tracked = self.tracked.entry(thread).or_insert(new);
        self.waiting = self.waiting + usize::from(state.is_waiting())
            - usize::from(tracked.state.is_waiting());
        tracked.state = state;
        tracked
    }

    pub fn is_faulted(&self, thread: Thread) -> bool {
        self.tracked.get(&thread).is_some_and(|it| matches!(it.state, ThreadState::Faulted(_)))
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    pub fn watch(&mut self, thread: Thread, now: Instant) {
        self.watched.entry(thread).or_insert(now);
    }

    pub fn next_check(&self, now: Instant) -> Option<Instant> {
        let check = |thread| match self.tracked.get(thread).map(|tracked| tracked.state) {
            Some(ThreadState::Woken(at)) if at + MIN_HOLD > now => at + MIN_HOLD,
            _ => now + MIN_HOLD,
        };
        self.watched.keys().map(check).min()
    }

    /// Ends the watches of the threads that have had their chance, and returns those.
    pub fn take_those_that_ran(&mut self, now: Instant) -> Vec<Thread> {
        let is_over = |thread: &Thread, since: &mut Instant| {
            now - *since >= MAX_HOLD
                || self.tracked.get_mut(thread).is_none_or(|tracked| tracked.has_run(*thread, now))
        };
        self.watched.extract_if(is_over).map(|(thread, _)| thread).collect()
    }

    /// Forgets and returns the threads that have not stopped for a while, since they may have
    /// ended.
    pub fn take_idle(&mut self, now: Instant) -> Vec<Thread> {
        let is_idle = |_: &Thread, tracked: &mut TrackedThread| match tracked.state {
            ThreadState::Woken(at) => now - at >= MAX_HOLD,
            _ => false,
        };
        self.tracked.extract_if(is_idle).map(|(thread, _)| thread).collect()
    }

    pub fn forget(&mut self, is_meant: impl Fn(&Thread) -> bool) {
        self.watched.retain(|thread, _| !is_meant(thread));
        self.tracked.retain(|thread, _| !is_meant(thread));
        self.waiting = self.tracked.values().filter(|tracked| tracked.state.is_waiting()).count();
    }
}

impl ThreadState {
    fn is_waiting(self) -> bool {
        !matches!(self, Self::Woken(_))
    }
}

impl TrackedThread {
    fn has_run(&mut self, thread: Thread, now: Instant) -> bool {
        let age = match self.state {
            ThreadState::Faulted(_) => return false,
            ThreadState::Calling(_) => return true,
            ThreadState::Woken(at) => now - at,
        };
        if !(MIN_HOLD..MAX_HOLD).contains(&age) {
            return age >= MAX_HOLD;
        }
        if self.probe.is_none() {
            self.probe = SchedulerProbe::open(thread);
        }
        match &self.probe {
            Some(probe) => probe.schedule() != probe.baseline || !probe.is_runnable(),
            None => age >= BLIND_HOLD,
        }
    }
}

/// Replaces the `error` of a fault that the kernel took inside `mlockall`. For a privileged user that
/// call touches every page of the space, which would be blamed on an index out of bounds.
pub(crate) fn explain_failed_fault(thread: Thread, error: anyhow::Error) -> anyhow::Error {
    let call = std::fs::read_to_string(format!("/proc/{0}/task/{0}/syscall", thread.id));
    let number = call.ok().and_then(|call| call.split(' ').next()?.parse().ok());
    if number != Some(libc::SYS_mlockall) {
        return error;
    }
    anyhow::anyhow!(
        "rank {} called mlockall(MCL_CURRENT), which tries to fetch the job's whole address space. Add MCL_ONFAULT, or make the call before joining the job",
        thread.rank
    )
}

/// The kernel's view of one thread.
struct SchedulerProbe {
    schedstat: File,
    stat: File,
    baseline: Option<(u64, u64)>,
}

fn read_text(file: &File) -> Option<String> {
    let mut bytes = [0; 128];
    let length = file.read_at(&mut bytes, 0).ok()?;
    Some(String::from_utf8_lossy(&bytes[..length]).into_owned())
}

impl SchedulerProbe {
    fn open(thread: Thread) -> Option<Self> {
        let open = |name| File::open(format!("/proc/{0}/task/{0}/{name}", thread.id)).ok();
        let mut probe = Self { schedstat: open("schedstat")?, stat: open("stat")?, baseline: None };
        probe.baseline = probe.schedule();
        Some(probe)
    }

    /// The time that the thread has run, and how often it has been given a processor.
    fn schedule(&self) -> Option<(u64, u64)> {
        let text = read_text(&self.schedstat)?;
        let mut fields = text.split_whitespace().map(str::parse);
        Some((fields.next()?.ok()?, fields.nth(1)?.ok()?))
    }

    /// A woken thread that is asleep again, or stopped, has had its turn.
    fn is_runnable(&self) -> bool {
        read_text(&self.stat).is_some_and(|text| {
            text.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('R'))
        })
    }
}
