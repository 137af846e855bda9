//! Carries out what the protocol asks for, in its order.

use std::time::Instant;

use anyhow::{Result, bail};
use pagemesh_link::Answer;
use pagemesh_protocol::{Action, Event, Outcome, Thread};

use super::Driver;
use super::peers::Cargo;
use crate::control::Notice;

impl Driver<'_> {
    pub(super) fn handle_with_cargo(&mut self, event: Event, cargo: Cargo) -> Result<()> {
        let mut actions = std::mem::take(&mut self.actions);
        self.protocol.handle(event, &mut actions);
        for action in actions.drain(..) {
            self.carry_out(action, cargo)?;
        }
        self.actions = actions;
        let peak = &mut self.counters.peak_resident_pages;
        *peak = self.protocol.resident_pages().max(*peak);
        Ok(())
    }

    fn carry_out(&mut self, action: Action, cargo: Cargo) -> Result<()> {
        match action {
            Action::Protect(pages) => self.memory.protect(pages)?,
            Action::Capture(pages) => self.memory.read(pages, &mut self.captured)?,
            Action::Send { to, envelope } => self.send(to, envelope)?,
            Action::Store(pages) => self.store(pages, cargo)?,
            Action::Zero(pages) => {
                self.counters.pages_zeroed += pages.mask.len();
                self.memory.zero(pages)?;
            }
            Action::Map { rank, pages, access } => self.memory.map(rank, pages, access)?,
            Action::Discard(pages) => {
                self.counters.pages_invalidated += pages.mask.len();
                self.memory.discard(pages)?;
            }
            Action::DiscardRange(pages) => self.memory.discard_range(pages)?,
            Action::Resume(thread) => self.counters.stalled_seconds += self.seconds_waited(thread),
            Action::Watch(thread) => self.threads.watch(thread, Instant::now()),
            Action::Complete { threads, outcome } => {
                // The other nodes' ranks wait for this too, and a woken rank may take the core.
                self.network.flush(&self.poller)?;
                let answer = self.answer_for(outcome);
                for thread in threads {
                    self.counters.collective_seconds += self.seconds_waited(thread);
                    self.sockets.answer_thread(thread, &answer);
                }
            }
            Action::Locked(thread) => {
                self.counters.lock_seconds += self.seconds_waited(thread);
                self.sockets.answer_thread(thread, &Answer::Done);
            }
            Action::Finished => self.launcher.send(&Notice::Finished),
            Action::Fail(failure) => bail!(failure),
        }
        Ok(())
    }

    fn seconds_waited(&mut self, thread: Thread) -> f64 {
        self.threads.on_wake(thread, Instant::now()).as_secs_f64()
    }

    fn answer_for(&self, outcome: Outcome) -> Answer {
        match outcome {
            Outcome::Exchanged(all) => Answer::Exchanged(
                all.into_iter().map(|contribution| contribution.payload.into()).collect(),
            ),
            Outcome::Array { first_page } => {
                Answer::Array { offset: first_page * self.setup.config.page_bytes }
            }
            Outcome::Refused(reason) => Answer::Refused(reason),
        }
    }
}
