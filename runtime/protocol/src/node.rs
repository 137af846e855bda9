//! One node: routes each event to the part of the protocol that it concerns.

use std::sync::Arc;

use pagemesh_pfs::{Catalogue, NodeId, Task};

use crate::coherence::Coherence;
use crate::collective::{Collectives, Completion};
use crate::locks::Locks;
use crate::outbox::Outbox;
use crate::procedure::{Ending, Procedures, Stage};
use crate::{Action, Config, Effect, Event, Failure, Message, Name, Outcome};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    config: Config,
    epoch: u64,
    parts: Parts,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Parts {
    coherence: Coherence,
    collectives: Collectives,
    procedures: Procedures,
    locks: Locks,
    /// What the job commits if it ends well.
    draft: Arc<Catalogue>,
    has_mapped_a_file: bool,
    have_all_exited: bool,
}

impl Node {
    /// `draft` is the store's catalogue, numbered for its next commit.
    pub fn new(config: Config, draft: Catalogue) -> Self {
        let parts = Parts {
            coherence: Coherence::default(),
            collectives: Collectives::default(),
            procedures: Procedures::default(),
            locks: Locks::default(),
            draft: Arc::new(draft),
            has_mapped_a_file: false,
            have_all_exited: false,
        };
        Self { config, epoch: 0, parts }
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
        self.parts.coherence.can_prefetch(&self.config)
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
            if !self.coherence.manage_room(out) && !self.advance_collective(out)? {
                return Ok(());
            }
        }
    }

    fn on_event(&mut self, event: Event, out: &mut Outbox) -> Result<(), Failure> {
        match event {
            Event::Fault { thread, page, access } => {
                self.coherence.on_fault(thread, page, access, out)?
            }
            Event::ThreadRan(thread) => self.coherence.on_thread_ran(thread, out),
            Event::Prefetch { rank, pages, access } => {
                self.coherence.on_hint(rank, pages, access, out)
            }
            Event::Idle => self.coherence.prefetch(out),
            Event::Collective { thread, call, payload } => {
                self.coherence.on_thread_ran(thread, out);
                self.locks.on_collective(thread, self.collectives.round(), out);
                self.collectives.enter(thread, call, payload)?;
            }
            Event::Lock { thread, lock, is_alone } => {
                self.coherence.on_thread_ran(thread, out);
                self.locks.lock(thread, lock, is_alone.then(|| self.collectives.round()), out);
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
            Event::DiskDone { intact } => self.coherence.on_disk_done(intact, out)?,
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
        let Self { coherence, collectives, procedures, locks, .. } = self;
        match message {
            Message::Request(request) => coherence.on_request(from, request, out),
            Message::Order(order) => coherence.on_order(from, order, out)?,
            Message::Reply(reply) => coherence.on_reply(from, reply, out)?,
            Message::Done(asked) => coherence.on_done(from, asked, None, out),
            Message::Evict { asked, keeps } => coherence.on_evict(from, asked, keeps, out),
            Message::Verdict { asked, drop, save } => {
                coherence.on_verdict(from, asked, drop, save, out)?
            }
            Message::Evicted { asked, heir } => coherence.on_done(from, asked, heir, out),
            Message::Inject(pages) => coherence.on_inject(from, pages, out),
            Message::Injected { pages, is_accepted } => {
                coherence.on_injected(from, pages, is_accepted, out)?
            }
            Message::HasRoom => coherence.on_has_room(from),
            Message::WriteBack(pages) => coherence.on_write_back(from, pages, out),
            Message::WrittenBack(pages) => coherence.on_saved(from, pages, out)?,
            Message::Recover(pages) => coherence.on_recover(from, pages, out),
            Message::Recovered { asked, intact } => {
                coherence.on_recovered(from, asked, intact, out)?
            }
            Message::Gather { round, gathered } => collectives.on_gather(from, round, gathered)?,
            Message::StageDone { round } => procedures.on_stage_done(from, round)?,
            Message::Departure { round, rank } => collectives.on_departure(from, round, rank, out),
            Message::Acquire { lock, thread, blocks } => {
                locks.on_acquire(from, lock, thread, blocks, out)
            }
            Message::Park { lock, rank, round } => locks.on_park(lock, rank, round, out),
            Message::Acquired { lock, thread } => locks.on_acquired(lock, thread, out),
            Message::Release { lock } => locks.on_release(lock, out),
            Message::Abandon { lock, rank } => locks.on_abandon(lock, rank, out),
        }
        Ok(())
    }

    /// Returns whether anything moved.
    fn advance_collective(&mut self, out: &mut Outbox) -> Result<bool, Failure> {
        if self.procedures.is_under_way() || self.have_all_exited {
            return self.procedures.advance(&mut self.coherence, out);
        }
        self.collectives.count_exits(out)?;
        let Some(completion) = self.collectives.advance(out)? else { return Ok(false) };
        self.coherence.on_new_phase();
        let (stages, ending) = self.plan(completion, out)?;
        self.procedures.begin(stages, ending);
        Ok(true)
    }

    /// What a collective call leaves to be done, now that all ranks have made it.
    fn plan(
        &mut self,
        completion: Completion,
        out: &mut Outbox,
    ) -> Result<(Vec<Stage>, Ending), Failure> {
        let Completion { effect, threads, contributions } = completion;
        let (mut stages, mut forget) = (Vec::new(), None);
        let outcome = match effect {
            Effect::Exchange => Outcome::Exchanged(contributions),
            Effect::Open { name, opening } => {
                if matches!(name, Name::File(_)) {
                    // Any node may be asked for the file's pages, so all must know of it first.
                    stages.push(Stage::Meet);
                    self.has_mapped_a_file = true;
                }
                match self.coherence.arrays.open(
                    out.config,
                    Arc::make_mut(&mut self.draft),
                    &name,
                    opening,
                ) {
                    Ok(array) => {
                        Outcome::Array { first_page: array.pages.start, bytes: array.bytes }
                    }
                    Err(reason) => Outcome::Refused(reason),
                }
            }
            Effect::Free { name } => match self.coherence.arrays.named(&name) {
                Some(array) => {
                    let pages = array.extent();
                    stages.push(Stage::Drain(pages.clone()));
                    stages.extend(array.is_writable_file().then(|| Stage::Flush(pages.clone())));
                    self.coherence.close(pages.clone(), out.config)?;
                    forget = Some(pages);
                    Outcome::Exchanged(contributions)
                }
                None => Outcome::Refused(format!("there is no {name} to free")),
            },
            Effect::Exit => {
                self.have_all_exited = true;
                self.coherence.close(0..out.config.space_pages, out.config)?;
                return Ok((
                    self.final_stages(out.config),
                    Ending { forget, action: Action::Finished },
                ));
            }
        };
        Ok((stages, Ending { forget, action: Action::Complete { threads, outcome } }))
    }

    /// The commit, if the job may have changed a file.
    fn final_stages(&self, config: &Config) -> Vec<Stage> {
        let (everything, draft) = (0..config.space_pages, &*self.draft);
        if draft.changed().next().is_some() {
            let tasks = [
                Task::Prepare(draft.clone()),
                Task::Commit(draft.commit),
                Task::Clean(draft.clone()),
            ];
            [Stage::Drain(everything.clone()), Stage::Flush(everything)]
                .into_iter()
                .chain(tasks.map(Stage::Disk))
                .collect()
        } else if self.has_mapped_a_file {
            vec![Stage::Drain(everything), Stage::Disk(Task::SaveRepairs)]
        } else {
            Vec::new()
        }
    }
}
