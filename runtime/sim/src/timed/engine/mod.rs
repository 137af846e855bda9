//! The event queue, and the nodes and ranks that it drives.

mod platform;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use pagemesh_checkpoint::{EpochPlan, Level, NodeChange, ProgramIdentity};
use pagemesh_node::executor::Executor;
use pagemesh_os::codec;
use pagemesh_pfs::{Catalogue, NodeId, PageMask, Pages, Payload, Striping};
use pagemesh_protocol::{
    Access, ArrayName, CollectiveCall, CollectiveOp, Config, Envelope, Event, FAN_OUT, Message,
    Node, OpenMode, Rank, StripeUseCounter, Thread,
};

use self::platform::TimedPlatform;
use super::network::{Network, Transit};
use super::workload::{self, RankOp};
use super::{Experiment, Load, Outcome, PAGE_BYTES};
use crate::Violation;

const STRIPING: Striping = Striping::WIDEST;
/// Ethernet's, IP's and TCP's.
const HEADER_BYTES: usize = 78;

enum TimedEvent {
    Node(Event),
    /// The message leaves the node.
    Departure(NodeId, Envelope),
    /// A message for the node is at its next link.
    Hop(Transit, Event),
    Rank,
}

struct Host {
    protocol: Node,
    executor: Executor,
    /// When the node has done all that it has been given.
    free_at: Duration,
    /// What the rank may read and write, by stripe.
    mapped: Vec<[PageMask; 2]>,
    program: workload::RankOps,
    /// The step that the rank has to repeat after a fault.
    stalled: Option<RankOp>,
    /// When the rank's computation will end. Whatever the node does meanwhile puts that off.
    computes_until: Option<Duration>,
    /// The rank has computed since its last fault.
    has_computed: bool,
    arrays: usize,
    has_ended: bool,
    load: Load,
    peers: BTreeSet<NodeId>,
    usage: StripeUseCounter,
}

pub(super) struct Engine<'a> {
    experiment: &'a Experiment,
    hosts: Vec<Host>,
    network: Network,
    /// By time, and then in the order of scheduling.
    queue: BTreeMap<(Duration, u64), (usize, TimedEvent)>,
    scheduled: u64,
    now: Duration,
    last_end: Duration,
}

fn payload_mask(message: &Message) -> PageMask {
    message.payload().map_or(PageMask::EMPTY, |pages| pages.mask)
}

fn count(pages: PageMask) -> u32 {
    pages.len().try_into().expect("a stripe is short")
}

impl Host {
    fn new(experiment: &Experiment, node: usize, committed: &Arc<Catalogue>) -> Self {
        let Experiment { nodes, arrangement, .. } = experiment;
        let config = Config {
            id: NodeId(node),
            run: 1,
            program: ProgramIdentity {
                ranks: *nodes,
                space_bytes: 1 << 44,
                ..ProgramIdentity::default()
            },
            striping: STRIPING,
            page_bytes: PAGE_BYTES,
            budget_pages: 1 << 32,
            injects: true,
            prefers_background: false,
            tree_fan_out: arrangement.has_trees.then_some(FAN_OUT),
            positions: arrangement.topology.positions(0..*nodes),
            managers: arrangement.managers.clone(),
        };
        Self {
            protocol: Node::new(config, committed.clone()),
            executor: Executor::new(0),
            free_at: Duration::ZERO,
            mapped: Vec::new(),
            program: Box::new(std::iter::empty()),
            stalled: None,
            computes_until: None,
            has_computed: false,
            arrays: 0,
            has_ended: false,
            load: Load::default(),
            peers: BTreeSet::new(),
            usage: StripeUseCounter::default(),
        }
    }

    fn mapping(&mut self, stripe: usize) -> &mut [PageMask; 2] {
        self.mapped.resize(self.mapped.len().max(stripe + 1), Default::default());
        &mut self.mapped[stripe]
    }

    fn first_fault(&mut self, pages: std::ops::Range<usize>, access: Access) -> Option<usize> {
        STRIPING.split(pages).find_map(|Pages { stripe, mask }| {
            let unmapped = mask - self.mapping(stripe)[access as usize];
            Some(STRIPING.first_page(stripe) + unmapped.first()?)
        })
    }
}

impl<'a> Engine<'a> {
    pub fn new(experiment: &'a Experiment) -> Self {
        let Experiment { nodes, fabric, .. } = *experiment;
        let plan =
            EpochPlan::from_store(0, Catalogue::empty([0; 16], nodes, PAGE_BYTES, STRIPING), 1);
        let mut engine = Self {
            experiment,
            hosts: (0..nodes).map(|node| Host::new(experiment, node, &plan.committed)).collect(),
            network: Network::new(fabric, nodes),
            queue: BTreeMap::new(),
            scheduled: 0,
            now: Duration::ZERO,
            last_end: Duration::ZERO,
        };
        engine.begin_epoch(&plan);
        engine
    }

    fn begin_epoch(&mut self, plan: &EpochPlan) {
        for node in 0..self.hosts.len() {
            self.schedule(self.now, node, TimedEvent::Node(Event::Begin(Box::new(plan.clone()))));
        }
    }

    /// Runs a program on each rank. Returns how long the last rank took.
    pub fn run(
        &mut self,
        program: impl Fn(usize) -> workload::RankOps,
    ) -> Result<Duration, Violation> {
        self.drain()?;
        for node in 0..self.hosts.len() {
            (self.hosts[node].program, self.hosts[node].has_ended) = (program(node), false);
            self.schedule(self.now, node, TimedEvent::Rank);
        }
        self.drain()
    }

    /// Replaces a node. Returns how long it takes until every rank could start again.
    pub fn restart(&mut self, node: usize) -> Result<Duration, Violation> {
        let survivors = self.hosts.iter().enumerate().filter(|&(other, _)| other != node);
        let histories = Vec::from_iter(survivors.map(|(_, host)| host.protocol.history()));
        let plan =
            EpochPlan::after_failure(1, &histories, Some(NodeChange::Restarted(NodeId(node))));
        let plan = plan.expect("there are survivors");
        self.hosts[node] = Host::new(self.experiment, node, &plan.committed);
        self.hosts.iter_mut().for_each(|host| host.has_ended = false);
        self.begin_epoch(&plan);
        self.drain()
    }

    pub fn forget_loads(&mut self) {
        self.network.bytes.fill(0);
        self.hosts.iter_mut().for_each(|host| host.load = Load::default());
    }

    pub fn loads(&self) -> Outcome {
        let most = |of: fn(&Host) -> usize| self.hosts.iter().map(of).max().unwrap_or(0);
        let uses = (0..).zip(&self.hosts).flat_map(|(node, host)| host.usage.uses(NodeId(node)));
        Outcome {
            busiest_node: Load {
                messages: most(|host| host.load.messages),
                bytes: most(|host| host.load.bytes),
            },
            busiest_link_bytes: self.network.bytes.iter().copied().max().unwrap_or(0),
            messages: self.hosts.iter().map(|host| host.load.messages).sum::<usize>() / 2,
            most_peers: most(|host| host.peers.len()),
            uses: uses.collect(),
            ..Outcome::default()
        }
    }

    fn schedule(&mut self, time: Duration, node: usize, event: TimedEvent) {
        self.scheduled += 1;
        self.queue.insert((time, self.scheduled), (node, event));
    }

    fn drain(&mut self) -> Result<Duration, Violation> {
        let start = self.now;
        while let Some(((time, _), (node, event))) = self.queue.pop_first() {
            self.now = time;
            match event {
                TimedEvent::Node(event) => self.handle(node, event)?,
                TimedEvent::Departure(to, envelope) => self.transmit(node, to, envelope),
                TimedEvent::Hop(mut transit, event) => match self.network.cross(&mut transit, time)
                {
                    Some(next) => self.schedule(next, node, TimedEvent::Hop(transit, event)),
                    None => self.handle(node, event)?,
                },
                TimedEvent::Rank => self.run_rank(node)?,
            }
        }
        self.now = self.hosts.iter().map(|host| host.free_at).fold(self.now, Duration::max);
        let have_ended = self.hosts.iter().all(|host| host.has_ended);
        have_ended.then(|| self.last_end.saturating_sub(start)).ok_or(Violation::Deadlock)
    }

    fn transmit(&mut self, from: usize, to: NodeId, envelope: Envelope) {
        let mut header = Vec::new();
        codec::encode(&envelope, &mut header);
        let bytes =
            HEADER_BYTES + header.len() + payload_mask(&envelope.message).len() * PAGE_BYTES;
        if !matches!(envelope.message, Message::Gather { .. } | Message::StageDone { .. }) {
            for end in [from, to.0] {
                let load = &mut self.hosts[end].load;
                (load.messages, load.bytes) = (load.messages + 1, load.bytes + bytes);
            }
        }
        self.hosts[from].peers.insert(to);
        let transit = self.network.route(from, to.0, bytes);
        let event = Event::Message { from: NodeId(from), envelope };
        self.schedule(self.now, to.0, TimedEvent::Hop(transit, event));
    }

    fn handle(&mut self, node: usize, event: Event) -> Result<(), Violation> {
        let (costs, host) = (self.experiment.costs, &mut self.hosts[node]);
        let start = host.free_at.max(self.now);
        let (mask, cost) = match &event {
            Event::Message { envelope, .. } => (payload_mask(&envelope.message), costs.message),
            Event::Fault { .. } | Event::Collective { .. } | Event::Prefetch { .. } => {
                (PageMask::EMPTY, costs.switch)
            }
            _ => (PageMask::EMPTY, Duration::ZERO),
        };
        host.free_at = start + cost + costs.page * count(mask);
        // No page has bytes here, so a message's payload only names its pages.
        let payload = Payload { mask, ..Payload::default() };
        let (mut actions, mut executor) = (Vec::new(), std::mem::take(&mut host.executor));
        host.protocol.handle(event, &mut actions);
        while host.protocol.has_background_work() {
            host.protocol.handle(Event::Idle, &mut actions);
        }
        let mut platform = TimedPlatform { engine: self, node };
        actions
            .into_iter()
            .try_for_each(|action| executor.carry_out(&mut platform, action, payload))?;
        self.hosts[node].executor = executor;
        let Host { free_at, computes_until, .. } = &mut self.hosts[node];
        computes_until.iter_mut().for_each(|end| *end += *free_at - start);
        Ok(())
    }

    /// Runs the rank's program until it has to wait.
    fn run_rank(&mut self, node: usize) -> Result<(), Violation> {
        let thread = Thread { rank: Rank(node), id: 0 };
        let collective = |op, payload| Event::Collective {
            thread,
            call: CollectiveCall { label: String::new(), op },
            payload,
        };
        loop {
            let host = &mut self.hosts[node];
            if let Some(end) = host.computes_until.filter(|&end| end > self.now) {
                self.schedule(end, node, TimedEvent::Rank);
                return Ok(());
            }
            host.computes_until = None;
            let Some(step) = host.stalled.take().or_else(|| host.program.next()) else {
                (host.has_ended, self.last_end) = (true, self.now);
                return Ok(());
            };
            let (start, element_seconds) =
                (host.free_at.max(self.now), self.experiment.costs.element_seconds);
            let event = match step {
                RankOp::Touch(pages, access) => {
                    let Some(page) = host.first_fault(pages.clone(), access) else { continue };
                    host.stalled = Some(RankOp::Touch(page..pages.end, access));
                    Event::Fault {
                        thread,
                        page,
                        access,
                        is_prompt: !std::mem::take(&mut host.has_computed),
                    }
                }
                RankOp::Compute(elements) => {
                    host.has_computed = true;
                    host.computes_until =
                        Some(start + Duration::from_secs_f64(elements as f64 * element_seconds));
                    continue;
                }
                RankOp::Pause(time) => {
                    host.computes_until = Some(start + time);
                    continue;
                }
                RankOp::Prefetch(pages, access) => {
                    self.handle(node, Event::Prefetch { rank: thread.rank, pages, access })?;
                    continue;
                }
                RankOp::Share(share) => {
                    self.handle(node, Event::Share { rank: thread.rank, page: 0, share })?;
                    continue;
                }
                RankOp::Open { pages } => {
                    host.arrays += 1;
                    let name = ArrayName::Array(host.arrays.to_string());
                    let mode = OpenMode::New { bytes: pages * PAGE_BYTES };
                    collective(CollectiveOp::Open { name, mode }, Vec::new())
                }
                RankOp::Barrier => collective(CollectiveOp::Exchange, Vec::new()),
                RankOp::Checkpoint => collective(
                    CollectiveOp::Checkpoint(Some(Level::Memory)),
                    vec![0; size_of::<u64>()],
                ),
            };
            return self.handle(node, event);
        }
    }
}
