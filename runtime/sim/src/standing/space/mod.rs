//! Runs a tuple space while workers come and die, and up to λ nodes fail together, again and again.

mod rules;
mod workers;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Bound;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pagemesh_blockstore_client::{Answer, GroupId, MetadataRequest, Pattern, SpaceRequest};

use self::rules::{TupleCall, TupleReply};
use self::workers::{SpaceLog, SpaceWorker, template, tuple};
use super::clients::Harness;
use super::cluster::{CLIENT_TIMEOUT, NODE_TIMEOUT};
use super::{CaseCounts, StoreFault, count};

/// A blocked read must have its match this soon, in a healed store. A marker lasts far longer.
const PROMPTLY: Duration = Duration::from_millis(100);

struct SpaceRun {
    harness: Harness,
    log: Rc<RefCell<SpaceLog>>,
}

pub fn run(seed: u64, tally: &mut CaseCounts) -> Result<(), String> {
    let mut rng = Rng::with_seed(seed);
    let mut harness = Harness::new(rng.fork(), None);
    let tolerance = rng.usize(1..=2);
    let nodes = 2 * tolerance + rng.usize(1..4);
    harness.cluster.bring_up(nodes)?;
    let copies = Some(tolerance + rng.usize(1..=2));
    let request = SpaceRequest { tolerance: Some(tolerance), copies, bytes: None };
    let open = MetadataRequest::OpenSpace { id: GroupId(u64::MAX), name: "s".to_owned(), request };
    let Ok(Answer::Space(space)) = harness.ask_agents(open)? else {
        return Err("the space was not made".to_owned());
    };
    let classes = space.classes.len();
    let (history, answerers) = Default::default();
    let log = SpaceLog { space, history, is_over: false, workers: 0, answerers };
    let mut run = SpaceRun { harness, log: Rc::new(RefCell::new(log)) };
    run.harness.heal()?;
    // These reads wait through all that follows, for a tuple of another length than the workers'
    // ones.
    let mut start_read = |first| run.start(TupleCall::Read(template(&[first])), None);
    let blocked = [start_read(Pattern::Any)?, start_read(Pattern::Equal(tuple(&[7])))?];
    for _ in 0..3 {
        run.inject_fault(tolerance, &mut rng, tally)?;
    }
    run.log.borrow_mut().is_over = true;
    // A marker that the network has lost is left again when it would have expired.
    run.harness.run_for(4 * pagemesh_blockstore_client::MARKER_LIFE)?;
    run.call(TupleCall::Insert(tuple(&[7])), None)?;
    run.harness.run_for(PROMPTLY)?;
    if blocked.into_iter().any(|index| run.log.borrow().history[index].end.is_none()) {
        return Err("a read with a lasting match has not returned".to_owned());
    }
    run.harness.run_until("all calls have ended", |harness| !harness.has_clients())?;
    count(tally, "key read again", run.harness.key_reads);
    run.check_intersection()?;
    if rng.bool() {
        run.restart_under_load(nodes)?;
    }
    run.harness.run_for(2 * CLIENT_TIMEOUT)?;
    for fields in [1, 2] {
        let take = TupleCall::Take(template(&vec![Pattern::Any; fields]));
        while let TupleReply::Found(_) = run.call(take.clone(), Some(Duration::ZERO))? {}
    }
    let history = &run.log.borrow().history;
    for record in history {
        let call = format!("{:?}", record.call);
        let reply =
            record.end.as_ref().map_or("died".to_owned(), |(_, reply)| format!("{reply:?}"));
        let word = |text: &str| text.split('(').next().unwrap_or_default().to_owned();
        count(tally, &format!("{} {}", word(&call), word(&reply)), 1);
    }
    rules::check(history, classes)
}

impl SpaceRun {
    /// Starts a call on a worker of its own, and returns the call's index in the history.
    fn start(&mut self, call: TupleCall, limit: Option<Duration>) -> Result<usize, String> {
        self.harness.start_client(SpaceWorker::new(&self.log, Some((call, limit))));
        self.harness.run_for(Duration::from_nanos(1))?;
        let log = self.log.borrow();
        let index = log.history.iter().rposition(|record| record.worker == log.workers);
        index.ok_or("a worker has not started".to_owned())
    }

    fn call(&mut self, call: TupleCall, limit: Option<Duration>) -> Result<TupleReply, String> {
        let index = self.start(call, limit)?;
        loop {
            self.harness.run_for(Duration::from_millis(1))?;
            if let Some((_, reply)) = &self.log.borrow().history[index].end {
                return Ok(reply.clone());
            }
        }
    }

    fn restart_under_load(&mut self, nodes: usize) -> Result<(), String> {
        self.log.borrow_mut().is_over = false;
        for _ in 0..16 {
            self.harness.start_client(SpaceWorker::new(&self.log, None));
        }
        self.harness.run_for_up_to(Duration::from_millis(5))?;
        self.harness.close()?;
        self.log.borrow_mut().is_over = true;
        self.harness.run_for(PROMPTLY)?;
        self.harness.cluster.kill_all_hosts();
        self.harness.run_until("all calls have ended", |harness| !harness.has_clients())?;
        self.harness.cluster.bring_up(nodes)
    }

    fn write_groups(&self) -> Result<Vec<Vec<usize>>, String> {
        Ok(self.harness.cluster.overview().ok_or("nobody leads")?.spaces.remove(0).classes)
    }

    fn inject_fault(
        &mut self,
        tolerance: usize,
        rng: &mut Rng,
        tally: &mut CaseCounts,
    ) -> Result<(), String> {
        for _ in 0..3 {
            self.harness.start_client(SpaceWorker::new(&self.log, None));
        }
        if rng.u8(..3) == 0 {
            (self.harness.cluster.loss, self.harness.cluster.delays) =
                (rng.f64() / 20.0, rng.f64() / 100.0);
        }
        let groups = self.write_groups()?;
        self.harness.run_for_up_to(NODE_TIMEOUT / 2)?;
        // The first two faults, which kill, are favoured.
        let choices = if rng.bool() { 2 } else { StoreFault::ALL.len() };
        let fault = StoreFault::ALL[rng.usize(..choices)];
        // Half the time, the victims are all of one write group.
        let victims = if rng.bool() {
            groups[rng.usize(..groups.len())][..tolerance].to_vec()
        } else {
            self.harness.victims(tolerance)
        };
        self.harness.inject(fault, &victims)?;
        count(tally, &format!("{fault:?}"), 1);
        self.harness.run_for((2 * NODE_TIMEOUT).mul_f64(rng.f64()))?;
        self.check_tolerance(tolerance, victims.len())?;
        (self.harness.cluster.loss, self.harness.cluster.delays) = (0.0, 0.0);
        self.harness.heal()?;
        self.check_tolerance(tolerance, 0)
    }

    /// The fault-tolerance condition: with k nodes failed, every write group has over λ − k others.
    fn check_tolerance(&self, tolerance: usize, failed: usize) -> Result<(), String> {
        let Ok(groups) = self.write_groups() else { return Ok(()) };
        let is_alive = |place: &&usize| self.harness.cluster.hosts[place].node.is_some();
        let is_short =
            |group: &&Vec<usize>| group.iter().filter(is_alive).count() + failed <= tolerance;
        let Some(group) = groups.iter().find(is_short) else { return Ok(()) };
        Err(format!("with {failed} nodes failed, a write group has only {group:?}"))
    }

    /// The intersection condition: every read group meets every write group. And together they use
    /// all the members.
    fn check_intersection(&mut self) -> Result<(), String> {
        let (groups, mut used) = (self.write_groups()?, BTreeSet::new());
        for number in 0..64 {
            let absent =
                Pattern::Between(Bound::Included(tuple(&[100 + number])), Bound::Unbounded);
            self.call(TupleCall::Read(template(&[absent])), Some(Duration::ZERO))?;
            let read_group =
                BTreeSet::from_iter(self.log.borrow().answerers.iter().map(|node| node.place));
            let is_missed = |group: &&Vec<usize>| !group.iter().any(|at| read_group.contains(at));
            if let Some(missed) = groups.iter().find(is_missed) {
                return Err(format!(
                    "the read group {read_group:?} misses the write group {missed:?}"
                ));
            }
            used.extend(read_group);
        }
        let idle = groups.iter().flatten().find(|member| !used.contains(member));
        idle.map_or(Ok(()), |member| Err(format!("node {member} is in no read group")))
    }
}
