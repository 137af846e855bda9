//! One member: its part in Raft, the care of its node, and the leader's work when it leads.

mod isolation;

use std::time::Duration;

use pagemesh_checkpoint::CheckpointCounts;
use pagemesh_os::codec;
use serde::{Deserialize, Serialize};

use crate::director::{Director, LeaderView};
use crate::disk_monitor::DiskUser;
use crate::failure_detector::{ELECTION_SPEEDUP, FailureDetector};
use crate::group::{Latest, RaftGroup};
use crate::reconciler::Reconciler;
use crate::{
    JobStage, MemberId, MemberInfo, MemberReport, NodeHost, NodeNotice, ProcessExit, Record,
    StoreOutcome, StoreWork, TICK, TICKS_PER_BEAT, UserRequest, Verdict,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MemberMessage {
    Raft(#[serde(with = "serde_bytes")] Vec<u8>),
    /// A member's report, with a serial number, since messages may overtake each other.
    Report(u64, Box<MemberReport>),
    /// An agent that replaces another asks to become a member.
    Join(MemberInfo),
    /// The job's last record. It is sent outside Raft, because members exit once they have it, and
    /// Raft would soon lack a majority to pass it on.
    FinalRecord(Box<Record>),
}

/// Call [`advance`](Self::advance) after any other input, and then send what is in the outbox.
pub struct Member {
    own: MemberInfo,
    group: RaftGroup<Latest>,
    record: Record,
    revision: u64,
    reconciler: Reconciler,
    detector: FailureDetector,
    /// The latest report from each place, with its serial number. Only the leader has those of
    /// other members.
    reports: Vec<Option<(u64, MemberReport)>>,
    joiner: Option<MemberInfo>,
    /// The last leader that this member knew of, with its term.
    leader: Option<(u64, MemberId)>,
    time_leaderless: Duration,
    /// The time since the surviving voters ceased to be a majority.
    time_outvoted: Duration,
    time_in_stage: Duration,
    ticks: u32,
    is_beat_due: bool,
    store_work: Option<StoreWork>,
    store_outcome: Option<StoreOutcome>,
    /// A signal that should end the job, and how long ago it came.
    interruption: Option<(i32, Duration)>,
    /// Why this member has given up on the others.
    own_verdict: Option<Verdict>,
    outbox: Vec<(MemberId, MemberMessage)>,
}

impl Member {
    /// The founders must all be given the same record. A later member needs only a recent one.
    /// `now`, here and below, is the time since the job's start.
    pub fn new(own: MemberInfo, record: Record, now: Duration) -> Self {
        let founders = (own.id.incarnation == 0)
            .then(|| record.members.iter().map(|member| member.id).collect());
        let state = Latest { value: codec::to_bytes(&record), is_new: false };
        let mut group = RaftGroup::new(own.id, record.settings.election_timeout(), state, founders);
        let first_leader = if record.has_witness { record.agents().len() } else { 0 };
        if own.id == MemberId::first_at(first_leader) {
            group.campaign();
        }
        Self {
            group,
            reconciler: Reconciler::new(own.id, &record, now),
            detector: FailureDetector::new(record.settings.node_timeout),
            reports: vec![None; record.members.len()],
            revision: 0,
            joiner: None,
            leader: Some((0, MemberId::first_at(first_leader))),
            time_leaderless: Duration::ZERO,
            time_outvoted: Duration::ZERO,
            time_in_stage: Duration::ZERO,
            ticks: 0,
            is_beat_due: true,
            store_work: None,
            store_outcome: None,
            interruption: None,
            own_verdict: None,
            outbox: Vec::new(),
            own,
            record,
        }
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    /// Rises when the record changes.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn is_leader(&self) -> bool {
        self.group.leader() == Some(self.own.id)
    }

    pub fn report_at(&self, place: usize) -> Option<&MemberReport> {
        self.reports[place].as_ref().map(|(_, report)| report)
    }

    /// Whether the member has been heard from in time. Only the leader's answer is meaningful.
    pub fn is_present(&self, member: MemberId) -> bool {
        self.detector.is_present(member)
    }

    /// The places of the agents that the leader has stopped hearing from, as far as this member knows.
    pub fn absent_places(&self) -> Vec<usize> {
        let agents = self.record.agents().iter().map(|agent| agent.id);
        let is_absent = |&id: &MemberId| match self.is_leader() {
            true => !self.is_present(id),
            false => self.group.voters().all(|voter| voter != id),
        };
        agents.filter(is_absent).map(|id| id.place).collect()
    }

    pub fn checkpoints(&self) -> CheckpointCounts {
        self.view(Duration::ZERO).checkpoints(&self.record)
    }

    pub fn store_work(&self) -> Option<&StoreWork> {
        self.store_work.as_ref().filter(|_| self.store_outcome.is_none())
    }

    /// Whether the leader of `term` may use this member's disk now.
    pub fn serves_disk_in(&self, term: u64) -> bool {
        term == self.group.term() && !self.reconciler.report.has_process
    }

    /// How the job has ended, for the group or for this member alone.
    pub fn ending(&self) -> Option<&Verdict> {
        let agreed = self.record.verdict.as_ref().filter(|_| self.has_agreed_to_end());
        agreed.or(self.own_verdict.as_ref())
    }

    fn has_agreed_to_end(&self) -> bool {
        matches!(self.record.stage, JobStage::Ended { .. })
    }

    /// When `advance` must next be called, besides at each tick.
    pub fn deadline(&self) -> Option<Duration> {
        self.reconciler.deadline(&self.record)
    }

    pub fn take_outbox(&mut self) -> Vec<(MemberId, MemberMessage)> {
        std::mem::take(&mut self.outbox)
    }

    pub fn on_message(&mut self, from: MemberId, message: MemberMessage) {
        let Some(known) = self.record.members.get(from.place).filter(|known| known.id <= from)
        else {
            return;
        };
        let is_member = known.id == from;
        if is_member {
            self.detector.on_heard(from, self.is_leader());
        }
        match message {
            MemberMessage::FinalRecord(_) if self.has_agreed_to_end() => {}
            MemberMessage::FinalRecord(record) => {
                (self.record, self.revision) = (*record, self.revision + 1)
            }
            _ if self.has_agreed_to_end() => {
                self.outbox.push((from, MemberMessage::FinalRecord(Box::new(self.record.clone()))))
            }
            MemberMessage::Raft(bytes) => {
                self.group.on_message(from, &bytes);
                if self.group.leader() == Some(from) {
                    self.time_leaderless = Duration::ZERO;
                }
            }
            MemberMessage::Report(serial, report) if is_member => {
                let known = &mut self.reports[from.place];
                if known.as_ref().is_none_or(|&(latest, _)| latest < serial) {
                    *known = Some((serial, *report));
                }
            }
            MemberMessage::Join(info) if info.id == from => self.joiner = Some(info),
            MemberMessage::Report(..) | MemberMessage::Join(_) => {}
        }
    }

    /// Tells this member that the process of `member` has ended.
    pub fn on_gone(&mut self, member: MemberId) {
        let is_agent = member.place < self.record.agents().len();
        self.detector.on_gone(member, self.record.has_witness && is_agent);
    }

    pub fn on_refused(&mut self, member: MemberId) {
        self.detector.on_refused(member);
    }

    pub fn on_request(&mut self, request: UserRequest) {
        self.reconciler.report.requests.push(request);
        if let UserRequest::Signal { number, .. } = request
            && ![libc::SIGUSR1, libc::SIGUSR2].contains(&number)
        {
            self.interruption.get_or_insert((number, Duration::ZERO));
        }
    }

    pub fn on_notice(&mut self, notice: NodeNotice, now: Duration, host: &mut impl NodeHost) {
        self.reconciler.on_notice(notice, &self.record, now, host);
    }

    pub fn on_node_ended(&mut self, ending: ProcessExit) {
        self.reconciler.on_ended(ending);
    }

    /// Call it at each tick at which this member's disk has yet to answer a probe, or a call of the
    /// leader's. `answered` counts the earlier calls.
    pub fn on_pending_disk_call(&mut self, answered: u64, host: &mut impl NodeHost) {
        let Reconciler { disk, report, .. } = &mut self.reconciler;
        disk.on_pending_call(DiskUser::Agent, answered, &self.record, report, host);
    }

    pub fn on_store_done(&mut self, work: &StoreWork, outcome: StoreOutcome) {
        if self.store_work.as_ref() == Some(work) {
            self.store_outcome = Some(outcome);
        }
    }

    pub fn on_tick(&mut self, host: &mut impl NodeHost) {
        if self.has_agreed_to_end() {
            return;
        }
        self.ticks = self.ticks.wrapping_add(1);
        let is_beat = self.ticks.is_multiple_of(TICKS_PER_BEAT);
        self.is_beat_due |= is_beat;
        self.time_in_stage += TICK;
        let members = self.record.members.iter().map(|member| member.id);
        self.detector.tick(members.filter(|member| member.place != self.own.id.place));
        self.reconciler.on_tick(&self.record, is_beat, host);

        for _ in 0..if self.has_leader_ended() { ELECTION_SPEEDUP } else { 1 } {
            if !self.is_leader() {
                self.group.tick();
            }
        }
        if self.is_leader() {
            self.group.tick();
        }
        self.time_leaderless =
            if self.is_leader() { Duration::ZERO } else { self.time_leaderless + TICK };
        self.interruption.iter_mut().for_each(|(_, age)| *age += TICK);
        self.wait_for_leader(host);
    }

    pub fn advance(&mut self, now: Duration, host: &mut impl NodeHost) {
        while !self.has_agreed_to_end() {
            let outbox = &mut self.outbox;
            self.group.advance(|to, bytes| outbox.push((to, MemberMessage::Raft(bytes))));
            let Latest { value, is_new } = self.group.state_mut();
            if std::mem::take(is_new)
                && let Ok(record) = codec::decode(value)
            {
                self.adopt(record, host);
            }
            self.follow_leader();
            self.reconciler.follow(&self.record, now, host);
            self.send_report();
            if !self.lead(now) {
                return;
            }
        }
    }

    fn adopt(&mut self, record: Record, host: &mut impl NodeHost) {
        if self.is_leader() {
            record.announcements_since(&self.record).into_iter().for_each(|line| host.say(line));
        }
        for (old, new) in self.record.members.iter().zip(&record.members) {
            if old.id != new.id && new.id != self.own.id {
                self.reports[new.id.place] = None;
                self.detector.on_heard(new.id, false);
            }
        }
        let stage = |record: &Record| (record.epoch, std::mem::discriminant(&record.stage));
        if stage(&record) != stage(&self.record) {
            self.time_in_stage = Duration::ZERO;
        }
        (self.record, self.revision) = (record, self.revision + 1);
    }

    fn follow_leader(&mut self) {
        let leader = self.group.leader().map(|leader| (self.group.term(), leader));
        if leader.is_none() || leader == self.leader {
            return;
        }
        let old = std::mem::replace(&mut self.leader, leader);
        (self.is_beat_due, self.time_in_stage) = (true, Duration::ZERO);
        let own = self.reports[self.own.id.place].take();
        self.reports.fill(None);
        self.reports[self.own.id.place] = own;
        if self.is_leader() {
            self.detector.take_the_lead(old.map(|(_, leader)| leader));
        }
    }

    fn send_report(&mut self) {
        let (is_beat, report) = (std::mem::take(&mut self.is_beat_due), &self.reconciler.report);
        let sent = &mut self.reports[self.own.id.place];
        if !is_beat && sent.as_ref().is_some_and(|(_, sent)| sent == report) {
            return;
        }
        let serial = sent.as_ref().map_or(0, |(serial, _)| serial + 1);
        *sent = Some((serial, report.clone()));
        if !self.record.has_member(self.own.id) {
            let others =
                self.record.members.iter().filter(|other| other.id.place != self.own.id.place);
            self.outbox
                .extend(others.map(|other| (other.id, MemberMessage::Join(self.own.clone()))));
        } else if let Some(leader) = self.group.leader().filter(|&leader| leader != self.own.id) {
            self.outbox.push((leader, MemberMessage::Report(serial, Box::new(report.clone()))));
        }
    }

    fn view(&self, now: Duration) -> LeaderView<'_> {
        LeaderView {
            reports: &self.reports,
            detector: &self.detector,
            time_in_stage: self.time_in_stage,
            term: self.group.term(),
            own_place: self.own.id.place,
            now,
        }
    }

    /// Lets the director decide, if this member leads. Returns true if it has proposed a new record
    /// or a change of voters.
    fn lead(&mut self, now: Duration) -> bool {
        if !self.is_leader() {
            (self.store_work, self.store_outcome) = (None, None);
        }
        if !self.group.may_propose() {
            return false;
        }
        let (joiner, done) =
            (self.joiner.take(), self.store_work.take().zip(self.store_outcome.take()));
        let mut director = Director { record: self.record.clone(), view: self.view(now) };
        let work = director.direct(joiner, done);
        let next = director.record;
        self.store_work = work;
        if next != self.record {
            self.group.propose(codec::to_bytes(&next));
            return true;
        }
        let members: Vec<_> =
            next.members.iter().map(|member| (member.id, self.is_present(member.id))).collect();
        !self.has_agreed_to_end() && self.group.reshape(&members)
    }
}
