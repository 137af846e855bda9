//! Collects what the handling of one event gives rise to.

use std::collections::VecDeque;

use pagemesh_pfs::{NodeId, PageMask};

use crate::{Action, Envelope, Failure, Message, Note, Setting};

pub(crate) struct Outbox<'a> {
    pub config: &'a Setting,
    actions: &'a mut Vec<Action>,
    /// A node often plays several roles in one exchange; such messages never reach the driver.
    to_self: VecDeque<Message>,
}

impl<'a> Outbox<'a> {
    pub fn new(config: &'a Setting, actions: &'a mut Vec<Action>) -> Self {
        Self { config, actions, to_self: VecDeque::new() }
    }

    pub fn act(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub fn note(&mut self, note: Note, pages: PageMask) {
        if !pages.is_empty() {
            self.act(Action::Note(note, pages.len()));
        }
    }

    pub fn fail(&mut self, failure: Failure) {
        self.act(Action::Fail(failure));
    }

    pub fn send(&mut self, to: NodeId, message: Message) {
        if to == self.config.id {
            // By the time it was handled, other pages could be in hand.
            debug_assert!(message.cargo().is_none_or(|pages| pages.mask.is_empty()));
            self.to_self.push_back(message);
        } else {
            self.act(Action::Send { to, envelope: Envelope { epoch: self.config.epoch, message } });
        }
    }

    /// See [`Action::Lend`].
    pub fn lend(&mut self, to: NodeId, message: Message) {
        self.act(Action::Lend { to, envelope: Envelope { epoch: self.config.epoch, message } });
    }

    pub fn next_to_self(&mut self) -> Option<Message> {
        self.to_self.pop_front()
    }
}
