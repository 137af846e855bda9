//! Which members can be heard.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::{MemberId, TICK};

/// When one member is back, others may be about to be. A launcher needs as long to replace an agent.
const SETTLING: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Present,
    Silent,
    /// Its process has ended.
    Gone,
}

/// Only the leader hears from everyone, so only its count of silences means anything.
pub(crate) struct Attendance {
    limit: Duration,
    /// By place.
    silences: Vec<Duration>,
    gone: BTreeSet<MemberId>,
    /// Their hosts turn calls away. That is what an ended process looks like, and some firewalls.
    refusing: BTreeSet<MemberId>,
    settling: Duration,
}

impl Attendance {
    pub fn new(places: usize, limit: Duration) -> Self {
        Self {
            limit,
            silences: vec![Duration::ZERO; places],
            gone: BTreeSet::new(),
            refusing: BTreeSet::new(),
            settling: Duration::ZERO,
        }
    }

    pub fn tick(&mut self, own: MemberId) {
        self.silences.iter_mut().for_each(|silence| *silence += TICK);
        self.silences[own.place] = Duration::ZERO;
        self.settling = self.settling.saturating_sub(TICK);
    }

    pub fn on_heard(&mut self, member: MemberId, is_leading: bool) {
        if is_leading && self.of(member) != Presence::Present {
            self.settling = SETTLING;
        }
        self.silences[member.place] = Duration::ZERO;
        self.gone.remove(&member);
        self.refusing.remove(&member);
    }

    pub fn on_gone(&mut self, member: MemberId, may_be_replaced: bool) {
        if self.gone.insert(member) && may_be_replaced {
            self.settling = SETTLING;
        }
    }

    pub fn on_refused(&mut self, member: MemberId) {
        self.refusing.insert(member);
    }

    /// The old leader is the one member that should have been heard all along.
    pub fn take_the_lead(&mut self, old_leader: Option<MemberId>) {
        for (place, silence) in self.silences.iter_mut().enumerate() {
            if old_leader.is_none_or(|leader| leader.place != place) {
                *silence = Duration::ZERO;
            }
        }
        self.settling = Duration::ZERO;
    }

    pub fn of(&self, member: MemberId) -> Presence {
        match self.silences[member.place] {
            _ if self.gone.contains(&member) => Presence::Gone,
            silence if silence > self.limit => Presence::Silent,
            _ => Presence::Present,
        }
    }

    /// A refusal is believed once some member has been seen to end.
    pub fn has_ended(&self, member: MemberId) -> bool {
        self.gone.contains(&member) || !self.gone.is_empty() && self.refusing.contains(&member)
    }

    pub fn is_settling(&self) -> bool {
        !self.settling.is_zero()
    }
}
