//! Drives each agent's real [`Member`], the messages between agents, and the leader's store task.

use std::time::Duration;

use corosensei::CoroutineResult;
use pagemesh_membership::opening::{DiskAnswer, DiskCall, FileCall};
use pagemesh_membership::{LINGER, Member, MemberId, MemberInfo, Record, StoreOutcome, Verdict};

use super::node_process::NOWHERE;
use super::store_task::RunningTask;
use super::{Cluster, expect};
use crate::{Bug, Violation};

/// A frozen host's sockets keep about this many messages, and the rest are lost.
const MAX_HELD_MESSAGES: usize = 50;
const MAX_DISK_CALLS_PER_ROUND: usize = 60;

pub(crate) struct SimAgent {
    pub id: MemberId,
    /// How the job has ended for this agent, and when it learned that.
    pub ending: Option<(Verdict, Duration)>,
    /// `None` once the agent's process has ended.
    pub member: Option<Member>,
    /// The member has had an input since it last advanced.
    has_input: bool,
    pub(super) store_task: Option<RunningTask>,
}

pub(super) fn info(id: MemberId) -> MemberInfo {
    MemberInfo { id, host: format!("host-{}", id.place), address: NOWHERE, pid: 1, cores: 0 }
}

impl SimAgent {
    pub(super) fn start(own: &MemberInfo, record: &Record, now: Duration) -> Self {
        let member = Some(Member::new(own.clone(), record.clone(), now));
        Self { id: own.id, ending: None, member, has_input: true, store_task: None }
    }

    /// Gives the member an input, if it lives.
    pub fn tell(&mut self, input: impl FnOnce(&mut Member)) {
        self.has_input = true;
        self.member.as_mut().map(input);
    }
}

impl Cluster<'_> {
    pub fn leader(&self) -> Option<usize> {
        self.agents.iter().position(|agent| agent.member.as_ref().is_some_and(Member::is_leader))
    }

    pub fn is_opening_store(&self) -> bool {
        let mut tasks = self.agents.iter().flat_map(|agent| &agent.store_task);
        tasks.any(|task| !task.work.is_closing)
    }

    pub(super) fn tick_agents(&mut self) {
        for (agent, host) in self.agents.iter_mut().zip(&mut self.hosts) {
            host.has_hung_call &= host.is_disk_hung;
            if !host.is_frozen {
                agent.tell(|member| member.on_tick(host));
                if host.has_hung_call || host.is_disk_hung && host.probe.is_some() {
                    agent.tell(|member| member.on_pending_disk_call(0, host));
                }
            }
        }
    }

    pub(super) fn run_agent(&mut self, place: usize) -> Result<(), Violation> {
        if self.hosts[place].is_frozen {
            return Ok(());
        }
        self.run_store_task(place)?;
        let (agent, host, now) = (&mut self.agents[place], &mut self.hosts[place], self.now);
        let notices = host.process.as_mut().map(|process| std::mem::take(&mut process.notices));
        for notice in notices.into_iter().flatten() {
            agent.tell(|member| member.on_notice(notice, now, host));
        }
        if let Some(ending) = host.process.as_ref().and_then(|process| process.ending()) {
            host.process = None;
            agent.tell(|member| member.on_node_ended(ending));
        }
        let has_input = std::mem::take(&mut agent.has_input);
        let Some(member) = agent.member.as_mut().filter(|_| has_input) else { return Ok(()) };
        member.advance(now, host);
        let outbox = member.take_outbox().into_iter();
        self.in_flight.extend(outbox.map(|(to, message)| (agent.id, to, message)));
        expect(!host.has_started_twice, "one process for each node")?;
        let (record, is_leader) = (member.record(), member.is_leader());
        if is_leader && record.epoch >= self.record.epoch && *record != self.record {
            self.record.clone_from(record);
            (self.observe)(&format_args!("epoch {}: {:?}", record.epoch, record.stage));
        }
        if let Some(verdict) = member.ending().cloned() {
            let since = agent.ending.get_or_insert((verdict, now)).1;
            let is_last = self.agents.iter().flat_map(|agent| &agent.member).count() == 1;
            if !is_leader || is_last || now - since > LINGER {
                self.end_agent(place);
            }
        }
        Ok(())
    }

    pub(super) fn deliver_between_agents(&mut self) {
        let mut messages = std::mem::take(&mut self.in_flight);
        self.rng.shuffle(&mut messages);
        for (from, to, message) in messages {
            self.pairs.insert((from.place.min(to.place), from.place.max(to.place)));
            let (host, agent) = (&self.hosts[to.place], &mut self.agents[to.place]);
            if host.side != self.hosts[from.place].side
                || self.rng.f64() < self.loss
                || host.is_frozen && self.in_flight.len() > MAX_HELD_MESSAGES
            {
                continue;
            } else if host.is_frozen || self.rng.u32(..4) == 0 {
                self.in_flight.push((from, to, message));
            } else if agent.id == to && agent.member.is_some() {
                agent.tell(|member| member.on_message(from, message));
            } else {
                self.agents[from.place].tell(|member| member.on_refused(to));
            }
        }
    }

    /// Starts, drops or goes on with the work on the store that the agent at `place` leads.
    fn run_store_task(&mut self, place: usize) -> Result<(), Violation> {
        let running = self.agents[place].store_task.take();
        let Some(member) = &self.agents[place].member else { return Ok(()) };
        let Some(work) = member.store_work() else { return Ok(()) };
        let mut task = running.filter(|task| task.work == *work).unwrap_or_else(|| {
            let (ranks, blank) = (self.world.ranks, self.world.blank_catalogue(&mut self.rng));
            RunningTask::start(work.clone(), member.record().clone(), ranks, blank)
        });
        for _ in 0..self.rng.usize(..=MAX_DISK_CALLS_PER_ROUND) {
            let (server, call) = match task.state {
                CoroutineResult::Yield((server, ref call)) => (server, call.clone()),
                CoroutineResult::Return(outcome) => {
                    if matches!(outcome, StoreOutcome::Opened { .. }) {
                        self.opened_epochs.insert(task.work.epoch);
                    }
                    self.agents[place].tell(|member| member.on_store_done(&task.work, outcome));
                    return Ok(());
                }
            };
            let (side, host) = (self.hosts[place].side, &mut self.hosts[server]);
            let serves = |member: &Member| member.serves_disk_in(task.work.term);
            if !self.agents[server].member.as_ref().is_some_and(serves)
                || host.is_frozen
                || host.side != side
            {
                break;
            }
            host.has_hung_call = host.is_disk_hung;
            if host.is_disk_hung {
                break;
            }
            expect(host.process.is_none(), "the store to be opened under no running node")?;
            match (call, self.world.shape.bug) {
                (DiskCall::File(.., FileCall::Sync), Some(Bug::OpenWithoutSync)) => {
                    task.answer(Ok(DiskAnswer::Done))
                }
                (call, _) => host.server.serve(call, |reply| task.answer(reply)),
            }
        }
        self.agents[place].store_task = Some(task);
        Ok(())
    }
}
