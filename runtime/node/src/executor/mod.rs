//! Carries out the protocol's actions, on Linux and in the simulators alike.
//!
//! The executor decides which bytes move where, and in what order. A [`Platform`] supplies only the
//! primitives.

mod platform;
mod snapshots;
mod spare;

use pagemesh_pfs::{PageMask, Pages, Payload};
use pagemesh_protocol::{Action, PayloadSource, SnapshotKind};

pub use self::platform::{Bank, MissingPayload, Platform, turn_time_limit};
pub use self::snapshots::SnapshotPool;
use self::spare::SparePages;

/// Describes the copy that is in the executor's buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Copied {
    source: PayloadSource,
    pages: Pages,
    blank: PageMask,
}

/// For each event, call [`begin_event`](Self::begin_event), and then
/// [`carry_out`](Self::carry_out) with each of the protocol's actions in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Executor {
    page_bytes: usize,
    pub snapshots: SnapshotPool,
    spare: SparePages,
    max_spare_pages: usize,
    /// Holds pages on their way from memory to a link or the disk. It grows to one stripe.
    buffer: Vec<u8>,
    /// Lets the next action use the buffer as it is, as when a page goes to both of its disks.
    copied: Option<Copied>,
}

impl Executor {
    pub fn new(page_bytes: usize) -> Self {
        Self { page_bytes, ..Self::default() }
    }

    /// `max_spare_pages` is how much memory may be kept for reuse from now on.
    pub fn begin_event<P: Platform>(
        &mut self,
        platform: &mut P,
        max_spare_pages: usize,
    ) -> Result<(), P::Error> {
        (self.copied, self.max_spare_pages) = (None, max_spare_pages);
        while self.spare.count() > max_spare_pages
            && let Some((bank, pages)) = self.spare.pop()
        {
            platform.free(bank, pages)?;
        }
        Ok(())
    }

    pub fn spare_pages(&self) -> usize {
        self.spare.count()
    }

    /// Gives up the contents of pages. Their memory stays as spare pages if there is plenty, except
    /// for frames that a rank may have mapped: only freeing those takes them from the rank.
    fn discard<P: Platform>(
        &mut self,
        platform: &mut P,
        bank: Bank,
        pages: Pages,
    ) -> Result<(), P::Error> {
        let mapped =
            if bank == Bank::Frames { platform.maybe_mapped(pages) } else { PageMask::EMPTY };
        let has_room = self.spare.count() + pages.mask.len() <= self.max_spare_pages;
        let freed = pages.with(if has_room { mapped } else { pages.mask });
        let kept = pages.with(pages.mask - freed.mask);
        self.spare.remove(bank, freed);
        self.spare.add(bank, kept);
        platform.free(bank, freed)?;
        platform.keep_as_spare(bank, kept)
    }

    fn discard_snapshots<P: Platform>(
        &mut self,
        platform: &mut P,
        kind: SnapshotKind,
        pages: Pages,
    ) -> Result<(), P::Error> {
        let mut places = self.snapshots.places(kind, pages);
        places.try_for_each(|(bank, part)| self.discard(platform, bank, part))
    }

    fn write<P: Platform>(
        &mut self,
        platform: &mut P,
        bank: Bank,
        part: Pages,
        payload: Payload<&[u8]>,
    ) -> Result<(), P::Error> {
        self.spare.remove(bank, part);
        platform.write(bank, part, payload)
    }

    /// Frees the buffer, so that two executors do not differ merely in what they last copied.
    pub fn release_buffer(&mut self) {
        (self.buffer, self.copied) = (Vec::new(), None);
    }

    /// `event` is the payload of the event that gave rise to the action.
    pub fn carry_out<P: Platform>(
        &mut self,
        platform: &mut P,
        action: Action,
        event: Payload<&[u8]>,
    ) -> Result<(), P::Error> {
        const FRAMES: Option<PayloadSource> = Some(PayloadSource::Frames);
        // Any other action may change the pages that were copied, or let a rank change them.
        if !matches!(action, Action::Send { .. } | Action::Disk(..)) {
            self.copied = None;
        }
        match action {
            Action::Send { to, envelope, source } => {
                let payload =
                    self.payload_of(platform, source, envelope.message.payload(), event)?;
                platform.send(to, envelope, payload)?;
            }
            Action::Migrate { to, envelope, discard } => {
                // The pages are copied to the buffer first, and sent from there once they are gone.
                let carried = envelope.message.payload();
                self.payload_of(platform, FRAMES, carried, event)?;
                self.discard(platform, Bank::Frames, discard)?;
                let payload = self.payload_of(platform, FRAMES, carried, event)?;
                platform.send(to, envelope, payload)?;
                self.copied = None;
            }
            Action::SendInPlace { to, envelope } => {
                let pages = envelope.message.payload().ok_or(MissingPayload)?;
                if platform.can_send_in_place(pages) {
                    platform.send_in_place(to, envelope, pages)?;
                } else {
                    let payload = self.payload_of(platform, FRAMES, Some(pages), event)?;
                    platform.send(to, envelope, payload)?;
                }
            }
            Action::Disk(task, from) => {
                let (source, pages) = from.unzip();
                if pages.map(|pages| pages.mask) != task.payload().map(|pages| pages.mask) {
                    return Err(MissingPayload.into());
                }
                let payload = self.payload_of(platform, source, pages, event)?;
                platform.submit(task, payload.owned(), None)?;
            }
            Action::Load(task, pages) => {
                self.spare.remove(Bank::Frames, pages);
                platform.submit(task, Payload::default(), Some(pages))?;
            }

            Action::Store(pages) => {
                self.write(platform, Bank::Frames, pages, expect(event, pages)?)?
            }
            Action::Zero(pages) => {
                let zeros = Payload { mask: pages.mask, blank: pages.mask, bytes: &[][..] };
                self.write(platform, Bank::Frames, pages, zeros)?;
            }
            Action::Allocate(pages) => {
                let lacking = pages.with(pages.mask - self.spare.among(Bank::Frames, pages));
                // The request for the pages travels while their memory is found.
                platform.flush()?;
                platform.allocate(lacking)?;
            }
            Action::Map { rank, pages, access } => platform.map(rank, pages, access)?,
            Action::Protect(pages) => platform.protect(pages)?,
            Action::ProtectAll => platform.protect_all()?,
            Action::RevokeSoon(pages, access) => platform.revoke_soon(pages, access),
            Action::Discard(pages) => self.discard(platform, Bank::Frames, pages)?,
            Action::DiscardRange { pages, stripes } => {
                for (bank, spare) in self.spare.take_within(stripes) {
                    platform.free(bank, spare)?;
                }
                platform.free_frames(pages)?;
            }

            Action::SetAside(kind, pages) => {
                for (bank, part) in self.snapshots.places(kind, pages) {
                    self.spare.remove(bank, part);
                    platform.copy(Bank::Frames, bank, part)?;
                }
            }
            Action::StoreTentative(pages) => {
                let payload = expect(event, pages)?;
                for (bank, part) in self.snapshots.places(SnapshotKind::Tentative, pages) {
                    self.write(platform, bank, part, payload)?;
                }
            }
            Action::DiscardSnapshots(kind, pages) => {
                self.discard_snapshots(platform, kind, pages)?
            }
            Action::Restore(pages) => {
                self.spare.remove(Bank::Frames, pages);
                for (bank, part) in self.snapshots.places(SnapshotKind::Pure, pages) {
                    platform.copy(bank, Bank::Frames, part)?;
                }
                self.discard_snapshots(platform, SnapshotKind::Pure, pages)?;
            }
            Action::Promote(pages) => self.snapshots.promote(pages),

            // Other nodes' ranks wait for the messages that are queued, and a rank that is started
            // or woken here may take this node's core. So the messages leave first.
            Action::StartRanks(states) => {
                platform.flush()?;
                platform.start_ranks(states)?;
            }
            Action::Complete { threads, outcome } => {
                platform.flush()?;
                platform.complete(threads, outcome)?;
            }
            Action::FaultServed(thread) => platform.on_fault_served(thread),
            Action::Watch(thread) => platform.watch(thread),
            Action::TimeTurn { array_pages } => platform.time_turn(array_pages),
            Action::Locked(thread) => platform.grant_lock(thread)?,

            Action::Checkpointed(level, counts) => platform.on_checkpointed(level, counts),
            Action::CountInvalidated(pages) => platform.count_invalidated(pages),
            Action::Count(metric, pages) => platform.count(metric, pages),
            Action::Finished => platform.on_finished(),
            Action::Fail(failure) => return Err(failure.into()),
        }
        Ok(())
    }

    /// Returns the bytes of `pages`. Those in memory are copied to the buffer, unless the previous
    /// action has left them there.
    fn payload_of<'a, P: Platform>(
        &'a mut self,
        platform: &P,
        source: Option<PayloadSource>,
        pages: Option<Pages>,
        event: Payload<&'a [u8]>,
    ) -> Result<Payload<&'a [u8]>, P::Error> {
        let Some(pages) = pages.filter(|pages| !pages.mask.is_empty()) else {
            return Ok(Payload::default());
        };
        let source = source.ok_or(MissingPayload)?;
        if source == PayloadSource::Event {
            return Ok(expect(event, pages)?);
        }
        if let Some(Copied { blank, .. }) =
            self.copied.filter(|copied| (copied.source, copied.pages) == (source, pages))
        {
            let bytes = &self.buffer[..(pages.mask - blank).len() * self.page_bytes];
            return Ok(Payload { mask: pages.mask, blank, bytes });
        }
        self.buffer.resize(self.buffer.len().max(pages.mask.len() * self.page_bytes), 0);
        if let PayloadSource::Snapshots(kind) = source {
            for (bank, part) in self.snapshots.places(kind, pages) {
                platform.read(bank, part, pages.mask, &mut self.buffer)?;
            }
        } else {
            platform.read(Bank::Frames, pages, pages.mask, &mut self.buffer)?;
        }
        let payload = Payload::pack(pages.mask, &mut self.buffer, self.page_bytes);
        if source == PayloadSource::Frames {
            platform.check_blank_frames(pages.with(payload.blank))?;
        }
        self.copied = Some(Copied { source, pages, blank: payload.blank });
        Ok(payload)
    }
}

/// Checks that the event's payload has exactly these pages.
fn expect(event: Payload<&[u8]>, pages: Pages) -> Result<Payload<&[u8]>, MissingPayload> {
    if event.mask == pages.mask { Ok(event) } else { Err(MissingPayload) }
}
