//! Clients' calls, from their arrival to their answer.
//!
//! A query is answered from the copy that it reaches, if that is known to be the newest committed
//! one: under write-all by the node's lease, or else by a quorum read, which asks the other members
//! for their versions. Otherwise the leader orders the query like an update.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use pagemesh_blockstore_client::{Answer, Attachment, Cause, GroupOp, Protocol, ProviderId};

use super::{
    Ballot, LAST_RETRY, ProviderOutbox, Replica, ReplicaContext, ReplicaMessage, ReplicaReport,
    ReplicaRole, Requester, Version,
};
use crate::answer_cache::CallId;
use crate::state_machine::SearchCursor;

/// The most calls that a replica holds. Further calls are turned away, and their clients repeat
/// them.
const MAX_CALLS: usize = 1 << 14;
/// A quorum read that takes longer has lost a message, or met a silent member.
const QUORUM_READ_LIFE: Duration = Duration::from_millis(200);

#[derive(Clone, Hash)]
pub(crate) struct GroupCall {
    pub requester: Requester,
    pub cursor: SearchCursor,
    pub op: GroupOp,
    pub attachment: Attachment,
    /// The call may wait until then to succeed. A waiting call is the marker that a blocked client
    /// leaves.
    pub until: Duration,
    /// The members that the client gets no answer from.
    pub silent: Vec<ProviderId>,
}

/// An answer that is right if `version` is committed.
#[derive(Clone, Hash)]
struct Tentative {
    call: GroupCall,
    version: Version,
    answer: (Answer, Attachment),
}

#[derive(Clone, Hash)]
struct QuorumRead {
    tentative: Tentative,
    /// For each member that has answered, whether its version confirms this copy's.
    votes: BTreeMap<ProviderId, bool>,
    until: Duration,
}

#[derive(Clone, Default, Hash)]
pub(super) struct CallQueues {
    arrived: VecDeque<GroupCall>,
    /// The calls that cannot succeed yet, in order of arrival.
    waiting: VecDeque<GroupCall>,
    /// The version that the waiting calls were last tried on, and when the first of them expires.
    tried: (Version, Duration),
    uncommitted: VecDeque<Tentative>,
    quorum_reads: BTreeMap<u64, QuorumRead>,
    quorum_reads_made: u64,
}

impl CallQueues {
    /// Queues every call anew, because no tentative answer holds under another ballot.
    pub fn start_over(&mut self) {
        let reads = std::mem::take(&mut self.quorum_reads).into_values().map(|read| read.tentative);
        let tentative = self.uncommitted.drain(..).chain(reads).map(|tentative| tentative.call);
        self.arrived =
            tentative.chain(self.waiting.drain(..)).chain(self.arrived.drain(..)).collect();
        // Forget whom the clients found silent, or two members would take the lead from each other
        // for ever.
        self.arrived.iter_mut().for_each(|call| (call.silent, call.cursor) = Default::default());
    }

    pub fn deadline(&self) -> Option<Duration> {
        let waiting = (!self.waiting.is_empty()).then_some(self.tried.1);
        self.quorum_reads.values().next().map(|read| read.until).into_iter().chain(waiting).min()
    }
}

impl Replica {
    pub fn on_call(&mut self, call: GroupCall, context: &mut ReplicaContext) {
        let CallQueues { arrived, waiting, uncommitted, quorum_reads, .. } = &mut self.calls;
        // A client's marker takes the place of its earlier one.
        if let Some(new) = call.requester.call() {
            let is_replaced = |old: CallId| old.client == new.client && old.serial <= new.serial;
            waiting.retain(|old| !old.requester.call().is_some_and(is_replaced));
        }
        // Do not queue a put twice: a client repeats it, with all its bytes, while a stalled group
        // still has it.
        let mut queued = arrived.iter().chain(uncommitted.iter().map(|known| &known.call));
        let is_repeated =
            !call.attachment.is_empty() && queued.any(|known| known.requester == call.requester);
        if arrived.len() + waiting.len() + uncommitted.len() + quorum_reads.len() >= MAX_CALLS {
            context.outbox.redirect(call.requester, None);
        } else if !is_repeated {
            arrived.push_back(call);
        }
    }

    /// Whether a call waits for other members.
    pub fn has_calls(&self) -> bool {
        let CallQueues { arrived, uncommitted, quorum_reads, .. } = &self.calls;
        !(arrived.is_empty() && uncommitted.is_empty() && quorum_reads.is_empty())
    }

    /// Asks the metadata to repair the group out of turn, if calls may be waiting for a node that
    /// is gone. If the request is lost, the client's next look-up has the same effect.
    pub fn ask_for_repair(
        &mut self,
        in_service: &BTreeSet<ProviderId>,
        now: Duration,
        outbox: &mut ProviderOutbox,
    ) {
        if self.has_calls()
            && self.may_ask_at <= now
            && self.config.members.iter().any(|member| !in_service.contains(member))
        {
            self.may_ask_at = now + LAST_RETRY;
            outbox.reports.push((self.id, self.config.epoch, ReplicaReport::Blocked));
        }
    }

    /// Sends all waiting clients elsewhere, because the node has no part in the group any more.
    pub fn redirect_calls(mut self, outbox: &mut ProviderOutbox) {
        self.calls.start_over();
        for call in self.calls.arrived {
            outbox.redirect(call.requester, None);
        }
    }

    fn is_member(&self) -> bool {
        self.promised.epoch == self.config.epoch && self.config.members.contains(&self.own)
    }

    pub(super) fn dispatch(&mut self, context: &mut ReplicaContext) {
        while let Some(read) =
            self.calls.quorum_reads.first_entry().filter(|read| read.get().until <= context.now)
        {
            let call = read.remove().tentative.call;
            self.pass_to_leader(call, context);
        }
        self.try_waiting(context);
        while !matches!(self.role, ReplicaRole::Candidate(_))
            && let Some(call) = self.calls.arrived.pop_front()
        {
            self.serve(call, context);
            self.try_waiting(context);
        }
    }

    fn try_waiting(&mut self, context: &mut ReplicaContext) {
        let now = context.now;
        while !self.calls.waiting.is_empty()
            && (self.calls.tried.0 != self.log.version || self.calls.tried.1 <= now)
        {
            self.calls.tried = (self.log.version, Duration::MAX);
            for call in std::mem::take(&mut self.calls.waiting) {
                self.serve(call, context);
            }
        }
    }

    fn serve(&mut self, mut call: GroupCall, context: &mut ReplicaContext) {
        let (now, version) = (context.now, self.log.version);
        if !self.is_member() {
            return context.outbox.redirect(call.requester, None);
        }
        if self.config.is_frozen {
            return self.serve_frozen(call, context);
        }
        let is_served_here =
            if call.op.is_query() { version.ballot == self.promised } else { self.is_leader() };
        if !is_served_here {
            return self.pass_to_leader(call, context);
        }
        let is_new = call.op.is_query() || self.cached_answer(&call).is_none();
        if is_new && now < call.until && !self.log.machine.is_ready(&call.op, &mut call.cursor) {
            if self.calls.waiting.is_empty() {
                self.calls.tried = (version, Duration::MAX);
            }
            self.calls.tried.1 = self.calls.tried.1.min(call.until);
            return self.calls.waiting.push_back(call);
        }
        if !call.op.is_query() {
            return self.pass_to_leader(call, context);
        }
        let answer = self.log.machine.query(&call.op);
        let is_newest = self.protocol == Protocol::WriteAll && context.has_lease;
        if is_newest && self.committed == version {
            return context.outbox.answer(call.requester, answer.0, answer.1);
        }
        let (tentative, until) = (Tentative { call, version, answer }, now + QUORUM_READ_LIFE);
        let number = self.calls.quorum_reads_made;
        self.calls.quorum_reads_made += 1;
        self.calls
            .quorum_reads
            .insert(number, QuorumRead { tentative, votes: BTreeMap::new(), until });
        for &member in self.config.members.iter().filter(|&&member| member != self.own) {
            self.send(member, ReplicaMessage::AskVersion(number), context);
        }
        self.on_version(self.own, number, self.promised, version, context);
    }

    /// Refuses a call on a frozen group, unless it repeats an update from before the freeze. Such
    /// an update is in the save, so its client must learn that it was made.
    fn serve_frozen(&mut self, call: GroupCall, context: &mut ReplicaContext) {
        if call.op.is_query() || self.is_leader() && self.cached_answer(&call).is_none() {
            let refusal = Cause::Unavailable.because("the store is going down. Nothing was done");
            context.outbox.answer(call.requester, Answer::Refused(refusal), Attachment::new());
        } else {
            self.pass_to_leader(call, context);
        }
    }

    pub(super) fn on_version(
        &mut self,
        from: ProviderId,
        number: u64,
        promised: Ballot,
        theirs: Version,
        context: &mut ReplicaContext,
    ) {
        let read = self.calls.quorum_reads.get_mut(&number);
        let Some(read) = read.filter(|_| self.config.members.contains(&from)) else { return };
        let ours = read.tentative.version;
        // Under write-all this copy had all that was committed when the query came.
        let is_confirming = theirs == ours || theirs > ours && self.protocol == Protocol::WriteAll;
        read.votes.insert(from, is_confirming && promised == ours.ballot);
        let is_confirmed = read.votes.values().filter(|&&vote| vote).count()
            >= self.config.write_quorum(self.protocol);
        // Wait on only while all agree. After a dissent, the member that could outvote it may be
        // silent.
        if !is_confirmed && read.votes.values().all(|&vote| vote) {
            return;
        }
        let Tentative { call, answer: (answer, attachment), .. } =
            self.calls.quorum_reads.remove(&number).expect("it was just used").tentative;
        if is_confirmed {
            self.committed = self.committed.max(ours);
            context.outbox.answer(call.requester, answer, attachment);
        } else {
            self.pass_to_leader(call, context);
        }
    }

    fn pass_to_leader(&mut self, call: GroupCall, context: &mut ReplicaContext) {
        let leader =
            if self.promised.round > 0 { self.promised.leader } else { self.config.members[0] };
        match self.role {
            ReplicaRole::Leader(_) => self.carry_out(call, context.now),
            ReplicaRole::Candidate(_) => self.calls.arrived.push_back(call),
            ReplicaRole::Follower
                if self.protocol == Protocol::Majority && call.silent.contains(&leader) =>
            {
                self.start_campaign(context);
                self.calls.arrived.push_back(call);
            }
            ReplicaRole::Follower => context.outbox.redirect(call.requester, Some(leader)),
        }
    }

    fn cached_answer(&self, call: &GroupCall) -> Option<Answer> {
        self.log.answers.cached_answer(call.requester.call()?)
    }

    fn carry_out(&mut self, call: GroupCall, now: Duration) {
        let answer = if call.op.is_query() {
            self.order(None, Attachment::new(), now);
            self.log.machine.query(&call.op)
        } else {
            let update = Some((call.requester.call(), call.op.clone()));
            let known = self.cached_answer(&call);
            let answer = known.unwrap_or_else(|| self.order(update, call.attachment.clone(), now));
            (answer, Attachment::new())
        };
        self.calls.uncommitted.push_back(Tentative { call, version: self.log.version, answer });
    }

    pub(super) fn answer_committed(&mut self, context: &mut ReplicaContext) {
        while let Some(Tentative { call, answer: (answer, attachment), .. }) =
            self.calls.uncommitted.pop_front_if(|tentative| tentative.version <= self.committed)
        {
            context.outbox.answer(call.requester, answer, attachment);
        }
    }
}
