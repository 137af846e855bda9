//! Becoming the leader, which is Paxos's first phase: collecting promises, and fetching the newest
//! copy.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pagemesh_blockstore_client::ProviderId;

use super::{
    Ballot, CommitProgress, FIRST_RETRY, LAST_RETRY, Replica, ReplicaContext, ReplicaMessage,
    ReplicaRole, Retry, Version,
};

/// A state transfer that is slower than this is asked for again.
const NANOSECONDS_PER_BYTE: u64 = 20;

#[derive(Clone, Hash)]
pub(super) struct Campaign {
    /// The nodes that have promised, each with its copy's version, which cannot change until a
    /// later ballot.
    promises: BTreeMap<ProviderId, Version>,
    retry: Retry,
    fetches: usize,
    fetch_at: Duration,
}

impl Campaign {
    pub fn on_promise(&mut self, from: ProviderId, version: Version) {
        self.promises.insert(from, version);
    }

    pub fn deadline(&self) -> Duration {
        self.retry.at
    }
}

impl Replica {
    pub(super) fn start_campaign(&mut self, context: &mut ReplicaContext) {
        self.promise(Ballot { round: self.promised.round + 1, leader: self.own, ..self.promised });
        let retry = Retry { at: context.now, pause: FIRST_RETRY / 2 };
        self.role = ReplicaRole::Candidate(Campaign {
            promises: BTreeMap::new(),
            retry,
            fetches: 0,
            fetch_at: context.now,
        });
    }

    pub(super) fn campaign(&mut self, context: &mut ReplicaContext) {
        let ReplicaRole::Candidate(campaign) = &mut self.role else { return };
        let (now, version) = (context.now, self.log.version);
        campaign.promises.insert(self.own, version);
        let current = self.config.promise_quorum(self.protocol);
        let is_backed = |newest: Version| {
            let has_promised =
                |member| campaign.promises.get(&member).is_some_and(|&theirs| theirs <= newest);
            self.config.former.iter().chain([&current]).all(|quorum| quorum.is_met(has_promised))
        };
        // Lead once each of these quorums has promised with no copy newer than this one. Every
        // acknowledged update is on some copy in each quorum, so this copy then has them all.
        if is_backed(version) {
            let promises = std::mem::take(&mut campaign.promises);
            return self.take_the_lead(&promises, now);
        }
        let promises = campaign.promises.iter().map(|(&source, &theirs)| (theirs, source));
        let mut sources = Vec::from_iter(promises.filter(|&(theirs, _)| is_backed(theirs)));
        sources.sort();
        let mut messages = Vec::new();
        if !sources.is_empty() && campaign.fetch_at <= now {
            let (_, source) = sources[campaign.fetches % sources.len()];
            messages.push((source, ReplicaMessage::Fetch(self.promised, version)));
            let transfer = Duration::from_nanos(NANOSECONDS_PER_BYTE * self.bytes as u64);
            campaign.fetches += 1;
            campaign.fetch_at = now + LAST_RETRY / 5 + transfer;
        }
        if campaign.retry.is_due(now) {
            let holders = BTreeSet::from_iter(self.config.holders());
            let silent = holders.into_iter().filter(|at| !campaign.promises.contains_key(at));
            messages.extend(silent.map(|holder| (holder, ReplicaMessage::Prepare(self.promised))));
        }
        messages.into_iter().for_each(|(to, message)| self.send(to, message, context));
    }

    /// Brings a candidate's copy up to this one.
    pub(super) fn catch_up_candidate(
        &self,
        candidate: ProviderId,
        mut version: Version,
        context: &mut ReplicaContext,
    ) {
        while version < self.log.version {
            match self.send_updates(candidate, version, CommitProgress::default(), context) {
                Some(reached) => version = reached,
                None => return self.send_state(candidate, context),
            }
        }
    }
}
