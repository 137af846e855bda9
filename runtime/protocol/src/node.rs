//! One node: routes each event to the part of the protocol that it concerns.

use std::ops::Range;

use pagemesh_pfs::NodeId;

use crate::arrays::Arrays;
use crate::coherence::Coherence;
use crate::collective::{Collectives, Completion};
use crate::locks::Locks;
use crate::outbox::Outbox;
use crate::{Action, Config, Effect, Event, Failure, Message, Outcome};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    config: Config,
    epoch: u64,
    parts: Parts,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Parts {
    arrays: Arrays,
    coherence: Coherence,
    collectives: Collectives,
    locks: Locks,
    /// An array that this node's ranks have let go of, while other nodes may still use it.
    freeing: Option<Range<usize>>,
    is_finished: bool,
}

impl Node {
    pub fn new(config: Config) -> Self {
        Self { config, epoch: 0, parts: Parts::default() }
    }

    /// Appends to `actions` what the driver must now do. The first event must be [`Event::Idle`].
    pub fn handle(&mut self, event: Event, actions: &mut Vec<Action>) {
        if matches!(&event, Event::Message { envelope, .. } if envelope.epoch != self.epoch) {
            return;
        }
        let out = &mut Outbox::new(&self.config, self.epoch, actions);
        if let Err(failure) = self.parts.handle(event, out) {
            out.fail(failure);
        }
    }

    /// Whether [`Event::Idle`] would do anything.
    pub fn has_background_work(&self) -> bool {
        self.parts.coherence.can_prefetch()
    }

    /// How many pages this node holds.
    pub fn resident_pages(&self) -> usize {
        self.parts.coherence.resident_pages()
    }
}

impl Parts {
    fn handle(&mut self, event: Event, out: &mut Outbox) -> Result<(), Failure> {
        self.on_event(event, out)?;
        loop {
            while let Some(message) = out.next_to_self() {
                self.on_message(out.config.id, message, out)?;
            }
            match self.advance_collective(out)? {
                Some(completion) => self.complete(completion, out),
                None => return Ok(()),
            }
        }
    }

    fn on_event(&mut self, event: Event, out: &mut Outbox) -> Result<(), Failure> {
        match event {
            Event::Fault { thread, page, access } => {
                let array = self.arrays.around(page).ok_or_else(|| Failure::StrayAccess {
                    rank: thread.rank,
                    after: self.arrays.ending_at(page),
                })?;
                self.coherence.on_fault(thread, page, access, array.end, out);
            }
            Event::ThreadRan(thread) => self.coherence.on_thread_ran(thread, out),
            Event::Prefetch { rank, pages, access } => {
                if let Some(array) = self.arrays.around(pages.start) {
                    let pages = pages.start..pages.end.min(array.end);
                    self.coherence.on_hint(rank, pages, access, out);
                }
            }
            Event::Idle => self.coherence.prefetch(out),
            Event::Collective { thread, call, payload } => {
                self.coherence.on_thread_ran(thread, out);
                self.collectives.enter(thread, call, payload)?;
            }
            Event::Lock { thread, lock } => {
                self.coherence.on_thread_ran(thread, out);
                self.locks.lock(thread, lock, out);
            }
            Event::Unlock { thread, lock } => {
                self.coherence.on_thread_ran(thread, out);
                self.locks.unlock(thread.rank, lock, out);
            }
            Event::RankExited(rank) => {
                self.coherence.on_exit(rank, out);
                self.locks.on_exit(rank, out);
                self.collectives.on_exit(rank);
            }
            Event::Message { from, envelope } => self.on_message(from, envelope.message, out)?,
        }
        Ok(())
    }

    fn on_message(
        &mut self,
        from: NodeId,
        message: Message,
        out: &mut Outbox,
    ) -> Result<(), Failure> {
        match message {
            Message::Request(request) => self.coherence.on_request(from, request, out),
            Message::Order(order) => self.coherence.on_order(from, order, out)?,
            Message::Reply { transfer, carried } => {
                self.coherence.on_reply(from, transfer, carried, out)?;
            }
            Message::Done(asked) => self.coherence.on_done(from, asked, out),
            Message::Gather { round, gathered } => {
                self.collectives.on_gather(from, round, gathered)?
            }
            Message::Departure { round, rank } => {
                self.collectives.on_departure(from, round, rank, out)
            }
            Message::Acquire { lock, thread } => self.locks.on_acquire(from, lock, thread, out),
            Message::Acquired { lock, thread } => self.locks.on_acquired(lock, thread, out),
            Message::Release { lock } => self.locks.on_release(lock, out),
            Message::Abandon { lock, rank } => self.locks.on_abandon(lock, rank, out),
        }
        Ok(())
    }

    fn advance_collective(&mut self, out: &mut Outbox) -> Result<Option<Completion>, Failure> {
        if self.is_finished {
            return Ok(None);
        }
        self.collectives.count_exits(out)?;
        if let Some(Effect::Free { name }) = self.collectives.local_effect(out.config)
            && let Some(pages) = self.arrays.remove(name)
        {
            self.coherence.cancel_hints(&pages);
            self.freeing = Some(pages);
        }
        // No node agrees to a free while it has a transfer under way, so none outlives the array.
        if self.freeing.as_ref().is_some_and(|pages| self.coherence.is_fetching(pages, out.config))
        {
            return Ok(None);
        }
        self.collectives.advance(out)
    }

    fn complete(&mut self, completion: Completion, out: &mut Outbox) {
        let Completion { effect, threads, contributions } = completion;
        self.coherence.on_new_phase();
        let outcome = match effect {
            Effect::Exchange => Outcome::Exchanged(contributions),
            Effect::Open { name, bytes } => self.arrays.open(out.config, &name, bytes),
            Effect::Free { name } => {
                match self.freeing.take().or_else(|| self.arrays.remove(&name)) {
                    Some(pages) => {
                        self.coherence.forget(pages, out);
                        Outcome::Exchanged(contributions)
                    }
                    None => Outcome::Refused(format!("there is no array named {name:?} to free")),
                }
            }
            Effect::Exit => {
                self.is_finished = true;
                return out.act(Action::Finished);
            }
        };
        out.act(Action::Complete { threads, outcome });
    }
}
