//! Collects the actions and messages that the handling of one event gives rise to.

use std::collections::VecDeque;

use pagemesh_pfs::{NodeId, PageMask, Pages};

use crate::{Action, Envelope, EpochConfig, Failure, Message, Metric, PayloadSource};

pub(crate) struct Outbox<'a> {
    pub config: &'a EpochConfig,
    actions: &'a mut Vec<Action>,
    /// A node often plays several roles in one exchange; such messages never reach the driver.
    to_self: VecDeque<Message>,
}

impl<'a> Outbox<'a> {
    pub fn new(config: &'a EpochConfig, actions: &'a mut Vec<Action>) -> Self {
        Self { config, actions, to_self: VecDeque::new() }
    }

    pub fn act(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub fn count(&mut self, metric: Metric, pages: PageMask) {
        if !pages.is_empty() {
            self.act(Action::Count(metric, pages.len()));
        }
    }

    pub fn fail(&mut self, failure: Failure) {
        self.act(Action::Fail(failure));
    }

    /// Sends a message that carries no pages.
    pub fn send(&mut self, to: NodeId, message: impl Into<Message>) {
        let message = message.into();
        debug_assert!(message.payload().is_none_or(|pages| pages.mask.is_empty()));
        if to == self.config.id {
            self.to_self.push_back(message);
        } else {
            self.act(Action::Send { to, envelope: self.envelope(message), source: None });
        }
    }

    /// Sends a message with the bytes of its pages. If it has any, `to` must be another node.
    pub fn send_pages(&mut self, to: NodeId, message: impl Into<Message>, source: PayloadSource) {
        if to == self.config.id {
            return self.send(to, message);
        }
        self.act(Action::Send { to, envelope: self.envelope(message), source: Some(source) });
    }

    /// See [`Action::Migrate`].
    pub fn migrate(&mut self, to: NodeId, message: impl Into<Message>, discard: Pages) {
        self.act(Action::Migrate { to, envelope: self.envelope(message), discard });
    }

    /// See [`Action::SendInPlace`].
    pub fn send_in_place(&mut self, to: NodeId, message: Message) {
        self.act(Action::SendInPlace { to, envelope: self.envelope(message) });
    }

    fn envelope(&self, message: impl Into<Message>) -> Envelope {
        Envelope { epoch: self.config.epoch, message: message.into() }
    }

    pub fn next_to_self(&mut self) -> Option<Message> {
        self.to_self.pop_front()
    }
}
