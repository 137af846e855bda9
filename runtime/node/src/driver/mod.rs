//! The node's event loop: it turns faults, calls, messages and disk results into the protocol's
//! events, from set-up until the agent says to stop.

mod calls;
mod epochs;
mod errors;
mod peers;
mod platform;
mod supervision;

use std::fs::File;
use std::ops::ControlFlow;
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use pagemesh_membership::NodeNotice;
use pagemesh_net::{LinkLost, PageLinks};
use pagemesh_os::Poller;
use pagemesh_os::process::Supervisor;
use pagemesh_pfs::{Folder, LocalDisk, NodeId, Payload};
use pagemesh_protocol::{Access, Action, Counters, Event, Node, Rank, Thread};

use self::epochs::EpochPhase;
use crate::control::{ControlChannel, CorePinning, HEARTBEAT, NodeCommand, NodeSetup};
use crate::disk::DiskThread;
use crate::executor::Executor;
use crate::memory::{NodeMemory, RankProcess};
use crate::observer::{Observer, StopReason};
use crate::rank_sockets::RankSockets;
use crate::ranks::Ranks;
use crate::threads::Threads;
use crate::token::Token;

/// Waking an idle core takes longer than a round trip, so a node whose ranks all wait polls for
/// this long before it sleeps.
const SPIN: Duration = Duration::from_micros(500);
const ACTIONS_PER_CLOCK_CHECK: u64 = 256;

/// Runs a node on the descriptors that the agent left open for it.
pub fn run(channel: RawFd, store_lock: RawFd) -> Result<()> {
    const BY_HAND: &str = "a node is started by `pagemesh run`, not by hand";
    let mut agent = ControlChannel::inherit(channel, store_lock, BY_HAND)?;
    crate::keep_freed_memory();
    let supervisor = Supervisor::new()?;
    let Some(NodeCommand::Setup(setup)) = agent.wait_for_message() else { return Ok(()) };
    let node = setup.config.id;

    // The driver lives until the ranks are dead: they would kill themselves if its sockets closed,
    // and the agent must hear of the cause before it hears of that.
    let mut driver = NodeDriver::new(*setup, &mut agent, &supervisor);
    let (result, counters) = match &mut driver {
        Ok(driver) => {
            let result = driver.serve();
            driver.report_activity();
            driver.ranks.show_exit_message();
            (result, driver.counters.clone())
        }
        Err(error) => (Err(anyhow::anyhow!("{error:#}")), Counters::default()),
    };
    let kept_open = driver.map(|driver| (driver.sockets, driver.network));
    if let Err(error) = result {
        agent.send(&NodeNotice::Failed(errors::classify(node, error)));
        while !matches!(agent.wait_for_message(), None | Some(NodeCommand::Stop)) {}
    }
    supervisor.kill_descendants();
    agent.send(&NodeNotice::Counters(Box::new(counters)));
    drop(kept_open);
    Ok(())
}

struct NodeDriver<'a> {
    setup: NodeSetup,
    agent: &'a mut ControlChannel,
    supervisor: &'a Supervisor,
    poller: Poller,
    protocol: Node,
    actions: Vec<Action>,
    memory: NodeMemory,
    executor: Executor,
    /// The threads that wait for the checkpoint in the background.
    awaiting_commit: Vec<Thread>,
    /// The file of the barrier in shared memory, if this epoch's ranks can meet without the node.
    barrier: Option<File>,
    disk: DiskThread,
    network: PageLinks,
    phase: EpochPhase,
    pinning: Option<CorePinning>,
    /// Every rank's state, if the epoch began at a checkpoint.
    restored_states: Option<Vec<Vec<u8>>>,
    /// Some rank has brought a safe point a state other than the one that it was restored to.
    has_new_state: bool,
    has_safe_points: bool,
    has_used_disk: bool,
    local_ranks: Vec<Rank>,
    ranks: Ranks,
    sockets: RankSockets,
    /// The lowest message version among the libraries of the ranks that have joined.
    oldest_library: u32,
    threads: Threads,
    turn_deadline: Option<Instant>,
    counters: Counters,
    observer: Observer,
    next_heartbeat: Instant,
}

impl<'a> NodeDriver<'a> {
    fn new(
        setup: NodeSetup,
        agent: &'a mut ControlChannel,
        supervisor: &'a Supervisor,
    ) -> Result<Self> {
        let config = &setup.config;
        let poller = Poller::new()?;
        poller.add(&*agent, Token::Agent)?;
        poller.add(&supervisor.signals, Token::Signals)?;
        let network = peers::listen(&setup, setup.epoch, &poller)?;
        let protocol = Node::new(config.clone(), setup.committed.clone());
        let address = network.address();
        agent.send(&NodeNotice::Listening { epoch: setup.epoch, address, history: None });
        let memory = NodeMemory::new(config)?;
        let folder = setup.committed.folder_of(config.id);
        let folder =
            Folder::new(LocalDisk::new(setup.store.as_ref(), folder), folder, &setup.committed);
        Ok(Self {
            protocol,
            disk: DiskThread::start(folder, memory.frames.clone(), &poller)?,
            actions: Vec::new(),
            memory,
            network,
            phase: EpochPhase::Listening,
            pinning: None,
            restored_states: None,
            has_new_state: false,
            has_safe_points: false,
            has_used_disk: false,
            oldest_library: pagemesh_os::VERSION,
            executor: Executor::new(config.page_bytes),
            awaiting_commit: Vec::new(),
            barrier: None,
            local_ranks: Vec::new(),
            ranks: Ranks::default(),
            sockets: RankSockets::listen(&poller)?,
            threads: Threads::default(),
            turn_deadline: None,
            counters: Counters::default(),
            observer: Observer::default(),
            next_heartbeat: Instant::now() + HEARTBEAT,
            setup,
            agent,
            supervisor,
            poller,
        })
    }

    fn serve(&mut self) -> Result<()> {
        // A command that was read along with the set-up would not show in the poller.
        let mut ready = vec![Token::Agent];
        let mut last_busy = Instant::now();
        loop {
            let is_busy = !ready.is_empty();
            for token in ready.drain(..) {
                if self.on_ready(token)?.is_break() {
                    return Ok(());
                }
            }
            let now = Instant::now();
            if is_busy {
                last_busy = now;
            }
            self.on_time(now)?;
            self.agent.flush();
            self.network.flush()?;
            if let Some(LinkLost { peer, reason }) = self.network.take_loss() {
                self.agent.send(&NodeNotice::Failed(self.link_lost(peer, reason)));
            }
            let timeout = self.time_to_sleep(now, last_busy);
            ready.extend(self.poller.wait(timeout)?.map(|ready| Token::from(ready.token)));
        }
    }

    fn on_ready(&mut self, token: Token) -> Result<ControlFlow<()>> {
        match token {
            Token::Agent => return self.on_commands(),
            Token::Signals => self.on_signals()?,
            Token::RankListener => drop(self.sockets.accept(&self.poller)?),
            Token::RankSocket(key) => drop(self.on_call(key)?),
            Token::Faults(process) => self.on_faults(RankProcess::from_key(process))?,
            Token::Disk => self.on_disk()?,
            Token::Network(key) => self.on_network(key)?,
        }
        Ok(ControlFlow::Continue(()))
    }

    fn on_faults(&mut self, process: RankProcess) -> Result<()> {
        for (page, fault) in self.memory.read_faults(process)? {
            let thread = Thread { rank: process.rank, id: fault.thread };
            let (access, count) = if fault.is_write {
                (Access::Write, &mut self.counters.write_faults)
            } else {
                (Access::Read, &mut self.counters.read_faults)
            };
            *count += 1;
            let now = Instant::now();
            let is_prompt = self.threads.on_fault(thread, now);
            self.observer.clocks.on_stop(thread, StopReason::Fault, now);
            if fault.is_write
                && let Some(array) = self.protocol.array_around(page)
            {
                let offset = fault.address % self.setup.config.page_bytes;
                self.observer.bounces.on_write_fault(array, page, offset);
            }
            self.handle(Event::Fault { thread, page, access, is_prompt })
                .map_err(|error| crate::threads::explain_failed_fault(thread, error))?;
            if self.threads.is_faulted(thread) {
                self.network.flush()?;
                self.threads.take_baseline(thread);
            }
        }
        Ok(())
    }

    fn on_disk(&mut self) -> Result<()> {
        for _ in 0..self.disk.count_finished() {
            let found = self.disk.take()?;
            self.counters.disk_bytes_read +=
                found.payload.filled().len() * self.setup.config.page_bytes;
            self.handle_with_payload(Event::DiskDone(found.pages()), found.payload.borrowed())?;
        }
        Ok(())
    }

    fn on_time(&mut self, now: Instant) -> Result<()> {
        let mut have_run = self.threads.take_those_that_ran(now);
        if self.send_heartbeat_if_due(now) {
            have_run.extend(self.threads.take_idle(now));
        }
        have_run.into_iter().try_for_each(|thread| self.handle(Event::ThreadRan(thread)))?;
        if self.turn_deadline.take_if(|deadline| now >= *deadline).is_some() {
            self.handle(Event::TurnTimedOut)?;
        }
        if self.has_background_work() {
            self.handle(Event::Idle)?;
        }
        self.advance_epoch()
    }

    /// Tells the agent that the node is alive, and what it waits for. Returns whether it was time to.
    fn send_heartbeat_if_due(&mut self, now: Instant) -> bool {
        let is_due = now >= self.next_heartbeat;
        if is_due {
            self.next_heartbeat = now + HEARTBEAT;
            self.report_activity();
            self.agent.send(&NodeNotice::Counters(Box::new(self.counters.clone())));
            if !self.disk.is_idle() {
                self.agent.send(&NodeNotice::WaitsForDisk { answered: self.disk.answered });
            }
            if let Some(peer) = self.network.calling().filter(|_| self.is_serving()) {
                let is_at_start = self.network.is_near(peer);
                self.agent.send(&NodeNotice::Calling { peer: NodeId(peer), is_at_start });
            }
        }
        is_due
    }

    fn report_activity(&mut self) {
        let (node, ranks) = (self.setup.config.id, self.local_ranks.len());
        let activity = self.observer.activity(node, self.barrier.as_ref(), ranks);
        self.agent.send(&NodeNotice::Activity(Box::new(activity)));
    }

    fn has_background_work(&self) -> bool {
        self.is_serving() && self.protocol.has_background_work()
    }

    fn time_to_sleep(&mut self, now: Instant, last_busy: Instant) -> Duration {
        let may_spin = self.pinning.as_ref().is_some_and(|pinning| pinning.may_spin);
        // The disk's thread needs the core that spinning would take.
        let are_ranks_waiting =
            self.threads.waiting() >= self.ranks.count().max(1) && self.disk.is_idle();
        if self.has_background_work() || may_spin && are_ranks_waiting && now - last_busy < SPIN {
            return Duration::ZERO;
        }
        let next_flush = self.agent.has_unsent().then(|| now + Duration::from_millis(1));
        let deadlines =
            [self.network.deadline(), self.threads.next_check(now), self.turn_deadline, next_flush];
        let earliest = deadlines.into_iter().flatten().fold(self.next_heartbeat, Instant::min);
        earliest.saturating_duration_since(now)
    }

    fn handle(&mut self, event: Event) -> Result<()> {
        self.handle_with_payload(event, Payload::default())
    }

    /// Gives an event to the protocol, and carries out the actions that follow from it.
    fn handle_with_payload(&mut self, event: Event, payload: Payload<&[u8]>) -> Result<()> {
        if !self.is_serving() {
            return Ok(());
        }
        let (mut actions, mut executor) =
            (std::mem::take(&mut self.actions), std::mem::take(&mut self.executor));
        self.protocol.handle(event, &mut actions);
        let resident_pages = self.protocol.resident_pages();
        let max_spare_pages = self.protocol.max_spare_pages();
        executor.begin_event(self, max_spare_pages)?;
        for (count, action) in (1u64..).zip(actions.drain(..)) {
            // A rollback may go through all of memory at once, and the node must not seem frozen.
            if count.is_multiple_of(ACTIONS_PER_CLOCK_CHECK) {
                self.send_heartbeat_if_due(Instant::now());
            }
            executor.carry_out(self, action, payload)?;
        }
        let peak = &mut self.counters.peak_resident_pages;
        *peak = (resident_pages + executor.spare_pages()).max(*peak);
        (self.actions, self.executor) = (actions, executor);
        Ok(())
    }
}
