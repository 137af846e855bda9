//! One node: owns the parts of the protocol, and routes each event to the part that it concerns.

mod procedures;

use std::ops::Range;
use std::sync::Arc;

use pagemesh_checkpoint::CheckpointHistory;
use pagemesh_pfs::{Catalogue, DiskTask, NodeId, Pages};

use crate::arrays::ArrayTable;
use crate::checkpointing::{BackgroundCopy, Commits, MemoryCheckpoint, Prepare};
use crate::coherence::{Coherence, Context};
use crate::outbox::Outbox;
use crate::paging::{DiskResult, Evictions, Paging, Restripe};
use crate::prediction::{Predictor, TurnEnd};
use crate::procedure::{CallPlanner, ProcedureRunner};
use crate::synchronisation::{Collectives, CompletedCall, Locks};
use crate::{Action, ArrayName, Config, EpochConfig, Event, Failure, Message, PayloadSource};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    config: EpochConfig,
    state: EpochState,
}

/// All that changes during an epoch. It is apart from the configuration, which the outbox borrows.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct EpochState {
    arrays: ArrayTable,
    coherence: Coherence,
    paging: Paging,
    predictor: Predictor,
    prepare: Prepare,
    checkpoint: MemoryCheckpoint,
    commits: Commits,
    /// The work of a reconfiguration, from its stage on.
    restripe: Option<Restripe>,
    collectives: Collectives,
    locks: Locks,
    planner: CallPlanner,
    /// Runs the procedures during which the ranks wait.
    foreground: ProcedureRunner,
    background: ProcedureRunner,
    /// A collective call that waits for the checkpoint in the background.
    held_back: Option<CompletedCall>,
}

impl Node {
    /// `committed` is the catalogue that the node's folder was opened with.
    pub fn new(config: Config, committed: Arc<Catalogue>) -> Self {
        let config = EpochConfig::new(config, 0, committed.layout.clone());
        let history = CheckpointHistory::at(committed.clone(), committed.commit + 1);
        Self { config, state: EpochState::new(Commits { history, draft: committed }) }
    }

    /// Appends to `actions` what the driver must now do.
    pub fn handle(&mut self, event: Event, actions: &mut Vec<Action>) {
        match &event {
            Event::Begin(plan) => {
                let config = Config::clone(&self.config);
                self.config = EpochConfig::new(config, plan.epoch, plan.layout().clone());
            }
            Event::Message { envelope, .. } if envelope.epoch != self.config.epoch => return,
            _ => {}
        }
        let out = &mut Outbox::new(&self.config, actions);
        if let Err(failure) = self.state.handle(event, out) {
            out.fail(failure);
        }
    }

    /// What the next epoch's plan needs to know of this node.
    pub fn history(&self) -> CheckpointHistory {
        self.state.commits.history.clone()
    }

    /// Whether [`Event::Idle`] would do anything.
    pub fn has_background_work(&self) -> bool {
        self.state.predictor.is_ready(&self.state.paging.cache, &self.config)
    }

    /// Whether a checkpoint has yet to be committed in the background.
    pub fn is_committing(&self) -> bool {
        !self.state.background.is_idle()
    }

    /// The name and the pages of the array that `page` belongs to.
    pub fn array_around(&self, page: usize) -> Option<(&ArrayName, Range<usize>)> {
        self.state.arrays.around(page).map(|array| (&array.name, array.pages.clone()))
    }

    pub fn array_bytes(&self, name: String) -> Option<usize> {
        self.state.arrays.named(&ArrayName::Array(name)).map(|array| array.bytes)
    }

    /// How many collective calls have ended in this epoch.
    pub fn round(&self) -> u64 {
        self.state.collectives.round()
    }

    /// How many pages this node holds.
    pub fn resident_pages(&self) -> usize {
        self.state.paging.cache.resident_pages()
    }

    /// How many unused pages the driver may keep for reuse: those that fit in the budget beside all
    /// that is on its way, and none once half of it is taken.
    pub fn max_spare_pages(&self) -> usize {
        let below_half = (self.config.budget_pages / 2).saturating_sub(self.resident_pages());
        below_half.min(self.state.paging.cache.room(&self.config))
    }
}

impl EpochState {
    fn new(commits: Commits) -> Self {
        Self {
            arrays: ArrayTable::default(),
            coherence: Coherence::default(),
            paging: Paging::default(),
            predictor: Predictor::default(),
            prepare: Prepare::default(),
            checkpoint: MemoryCheckpoint::default(),
            commits,
            restripe: None,
            collectives: Collectives::default(),
            locks: Locks::default(),
            planner: CallPlanner::default(),
            foreground: ProcedureRunner::default(),
            background: ProcedureRunner::background(),
            held_back: None,
        }
    }

    /// The coherence protocol, and the context that it works in.
    fn split<'a, 'event>(
        &'a mut self,
        out: &'a mut Outbox<'event>,
    ) -> (&'a mut Coherence, Context<'a, 'event>) {
        let Self { arrays, coherence, paging, predictor, checkpoint, .. } = self;
        let (Paging { cache, holds, evictions, storage }, config) = (paging, out.config);
        let cx = Context {
            config,
            arrays,
            cache,
            holds,
            evictions,
            storage,
            checkpoint,
            predictor,
            out,
        };
        (coherence, cx)
    }

    /// Handles the event, and then lets every part go on until all have to wait.
    fn handle(&mut self, event: Event, out: &mut Outbox) -> Result<(), Failure> {
        self.on_event(event, out)?;
        loop {
            while let Some(message) = out.next_to_self() {
                self.on_message(out.config.id, message, out)?;
            }
            let (coherence, cx) = &mut self.split(out);
            let has_moved = coherence.send_requests(cx)
                || make_room(coherence, cx)
                || self.advance_stage_work(out)
                || self.advance_foreground(out)?
                || self.advance_background(out)?;
            if !has_moved {
                self.coherence.on_event_handled(out);
                return Ok(());
            }
        }
    }

    fn on_event(&mut self, event: Event, out: &mut Outbox) -> Result<(), Failure> {
        let (coherence, cx) = &mut self.split(out);
        match event {
            Event::Begin(plan) => self.begin_epoch(&plan, out),
            Event::RequestCheckpoint(level) => self.collectives.request_checkpoint(level),
            Event::Fault { thread, page, access, is_prompt } => {
                coherence.on_fault(thread, page, access, is_prompt, cx)?
            }
            Event::TurnTimedOut => coherence.end_turn(TurnEnd::TimedOut, cx),
            Event::ThreadRan(thread) => coherence.on_thread_ran(thread, cx),
            Event::Prefetch { rank, pages, access } => {
                if let Some(array) = cx.arrays.open_around(pages.start) {
                    cx.predictor.hints.add(rank, pages, access, array, cx.cache, cx.config);
                    coherence.prefetch(cx);
                }
            }
            Event::Share { rank, page, share } => {
                if let Some(array) = cx.arrays.around(page) {
                    cx.predictor.read_ahead.on_share(rank, array.pages.start, share);
                }
            }
            Event::Idle => coherence.prefetch(cx),
            Event::Collective { thread, call, payload } => {
                coherence.on_thread_ran(thread, cx);
                self.locks.on_collective(thread, self.collectives.round(), out);
                self.collectives.enter(thread, call, payload)?;
            }
            Event::Lock { thread, lock, is_alone } => {
                coherence.on_thread_ran(thread, cx);
                coherence.end_turn(TurnEnd::Waiting, cx);
                self.locks.lock(thread, lock, is_alone.then(|| self.collectives.round()), out);
            }
            Event::Unlock { thread, lock } => {
                coherence.on_thread_ran(thread, cx);
                self.locks.unlock(thread.rank, lock, out);
            }
            Event::RankExited(rank) => {
                cx.predictor.hints.remove_of(rank);
                coherence.on_exit(rank, cx);
                self.locks.on_exit(rank, out);
                self.collectives.on_exit(rank);
            }
            Event::DiskDone(found) => self.on_disk_done(found, out)?,
            Event::Message { from, envelope } => self.on_message(from, envelope.message, out)?,
        }
        Ok(())
    }

    fn on_disk_done(&mut self, found: Pages, out: &mut Outbox) -> Result<(), Failure> {
        let storage = &mut self.paging.storage;
        match (storage.on_done(found.mask, &self.arrays, out)?, &mut self.restripe) {
            (DiskResult::Loaded(loaded), _) => {
                let (coherence, cx) = &mut self.split(out);
                coherence.on_loaded(&loaded, cx)
            }
            (DiskResult::Restripe, Some(restripe)) => restripe.on_disk_done(found, storage, out),
            _ => Ok(()),
        }
    }

    fn on_message(
        &mut self,
        from: NodeId,
        message: Message,
        out: &mut Outbox,
    ) -> Result<(), Failure> {
        let (coherence, cx) = &mut self.split(out);
        match message {
            Message::Coherence(message) => coherence.on_message(from, message, cx)?,

            Message::Inject(pages) => {
                cx.evictions.injection.on_inject(from, pages, cx.cache, cx.out)
            }
            Message::Injected { pages, is_accepted } => {
                let Context { evictions, cache, storage, out, .. } = cx;
                let result =
                    evictions.on_injected(from, pages, is_accepted, cache, storage, out)?;
                coherence.report_eviction(result, cx);
            }
            Message::HasRoom => cx.evictions.injection.on_has_room(from),
            Message::WriteBack { pages, is_ordered } => {
                let (backing, source) = (cx.backing(pages), PayloadSource::Event);
                cx.storage.on_write_back(from, pages, backing, source, is_ordered, cx.out);
            }
            Message::WrittenBack(pages) => {
                let result = cx.evictions.on_written_back(from, pages, cx.cache, cx.out)?;
                coherence.report_eviction(result, cx);
            }
            Message::RepairRequest(pages) => {
                cx.storage.on_repair_request(from, pages, cx.backing(pages), cx.out)
            }
            Message::RepairReply { asked, intact } => {
                let loaded = cx.storage.on_repair_reply(from, asked, intact, cx.arrays, cx.out)?;
                coherence.on_loaded(&loaded, cx)?;
            }
            Message::Adopt { file, layer, pages } => {
                cx.storage.on_adopt(from, DiskTask::Adopt(file, layer, pages), cx.out)
            }
            Message::Adopted => self.restripe.iter_mut().for_each(Restripe::on_adopted),

            Message::Prepare { pages, task } => {
                cx.predictor.read_ahead.on_checkpointed(pages, cx.cache);
                let backing = cx.backing(pages);
                cx.checkpoint.on_prepare(pages, task, backing, cx.cache, cx.storage, cx.out);
            }
            Message::Replica { pages, is_readable } => {
                cx.checkpoint.on_replica(from, pages, is_readable, cx.cache, cx.out)
            }
            Message::ReserveReplica(pages) => {
                cx.checkpoint.on_replica(from, pages, false, cx.cache, cx.out)
            }
            Message::BackgroundReplica(pages) => {
                cx.checkpoint.on_background_replica(from, pages, cx.cache, cx.out)?
            }
            Message::BackgroundReplicaStored => {
                cx.checkpoint.background.iter_mut().for_each(BackgroundCopy::on_stored)
            }
            Message::Prepared => self.prepare.on_prepared(),
            Message::ReplicaRefused { pages, owner } => {
                coherence.directory().on_replica_refused(from, owner, pages, cx.backing(pages));
                self.prepare.on_replica_refused(pages, owner);
            }
            Message::Register { copies, recovery } => {
                coherence.directory().register(from, copies, recovery);
                out.send(from, Message::Prepared);
            }

            Message::Gather { round, arrivals } => {
                self.collectives.on_gather(from, round, arrivals)?
            }
            Message::StageDone { is_background, round } => {
                let runner =
                    if is_background { &mut self.background } else { &mut self.foreground };
                runner.on_stage_done(from, round)?;
            }
            Message::RankExited { round, rank } => {
                self.collectives.on_rank_exited(from, round, rank, out)
            }
            Message::Acquire { lock, thread, blocks } => {
                self.locks.on_acquire(from, lock, thread, blocks, out)
            }
            Message::Acquired { lock, thread } => self.locks.on_acquired(lock, thread, out),
            Message::Release { lock } => self.locks.on_release(lock, out),
            Message::HeldInCollective { lock, rank, round } => {
                self.locks.on_held_in_collective(lock, rank, round, out)
            }
            Message::Abandon { lock, rank } => self.locks.on_abandon(lock, rank, out),
        }
        Ok(())
    }
}

/// Takes one step towards having enough room: serves a thread that waited for it, moves pure
/// recovery copies to disk, or else starts an eviction. Returns false if there is nothing to do
/// now.
fn make_room(coherence: &mut Coherence, cx: &mut Context) -> bool {
    if cx.cache.is_frozen {
        return false;
    }
    if let Some(thread) = cx.cache.admit_next(cx.config) {
        coherence.on_room_for(thread, cx);
        return true;
    }
    if cx.checkpoint.is_in_background()
        || !cx.evictions.check_pressure(cx.cache, cx.storage, cx.out)
    {
        return false;
    }
    if let Some(pages) = cx.checkpoint.first_pure() {
        cx.checkpoint.spill_pure(pages, cx.cache, cx.storage, cx.out);
        return true;
    }
    let victim = Evictions::choose_victim(cx.cache, cx.holds, cx.arrays, cx.out);
    victim.map(|victim| coherence.evict(victim, cx)).is_some()
}
