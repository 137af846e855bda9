//! Read-ahead: guesses which pages a rank will want next, and learns which ones to leave to its
//! neighbours.
//!
//! Faults that follow each other through memory form a stream. Its window is as long as the
//! stream so far, so it never overshoots by more than it has used. Three things hold it back:
//!
//! - The manager stops where the pages' owner changes.
//! - A page read ahead, never reached by the stream and then invalidated is not read ahead again.
//!   A stream that does fault on such a page starts afresh, and so finds its true end.
//! - A page taken for writing on a guess, and taken back before the next collective call, is not
//!   guessed again until a thread has faulted on it. A stream that faults on many such pages in a
//!   row is overwriting them, and goes on in slowly growing windows.
//!
//! A write to a page that another node has read takes back the rest of what it read, as a stencil
//! does with its halo. Likewise a read of a page that has been invalidated fetches the rest of the
//! run that was read before, as a consumer does with its buffer.
//!
//! A long stream leaves the page halfway along its window unmapped, as a *trigger*. The cheap fault
//! on it asks for the next window while the rank still has half of this one to work on.
//!
//! A stream keeps to a path, and steps over other pages. The path is the pages that this node has
//! evicted or that a checkpoint has protected, if the fault is on one of those. Else it is the
//! rank's cyclic share, if the fault is in that; or every so many pages, after three evenly spaced
//! faults.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::{PageMask, Pages, Striping};

use super::streams::{FaultStream, Streams};
use crate::message::{GuessScope, Transfer};
use crate::paging::Cache;
use crate::{Access, EpochConfig, Rank, StridePattern};

/// Long enough to hide a round trip, short enough to stay in the processor's cache.
const MAX_WINDOW_PAGES: usize = 1024;
/// A shorter window is used up before the extra fault has paid for itself.
const MIN_TRIGGER_WINDOW_PAGES: usize = 64;
/// A stream that takes pages which it was to avoid overshoots by this fraction of its length at most.
const WRITE_PROBE_DIVISOR: usize = 8;
/// With a longer stride, a window would have too few pages to matter.
const MAX_STRIDE_PAGES: usize = MAX_WINDOW_PAGES / 4;

/// How far to fetch after a fault, and from whom.
pub(crate) struct Window {
    pub end: usize,
    /// The fault continues no stream.
    pub is_lone: bool,
    scope: GuessScope,
    access: Access,
    is_probing: bool,
    /// The fault was on an evicted page, so the path has only such pages.
    is_refetch: bool,
    pattern: Option<StridePattern>,
}

impl Window {
    /// Whose pages one of the window's requests may take. The request that has the needed page
    /// learns that page's owner, and the stream keeps to that one unless it has met several.
    pub fn scope(&self, has_needed_page: bool) -> GuessScope {
        match self.scope {
            GuessScope::Owner(_) if has_needed_page => GuessScope::OwnerOfNeededPage,
            scope => scope,
        }
    }
}

/// What has become of earlier guesses and evictions in one stripe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct StripeHistory {
    /// Read ahead, but not yet reached by a stream.
    unreached: PageMask,
    avoid_reading: PageMask,
    /// Taken for writing on a guess. This counts only during `phase`, as does `confirmed`.
    taken_for_writing: PageMask,
    /// Known to be written here, and so not to be avoided when another node takes them.
    confirmed: PageMask,
    phase: u64,
    avoid_writing: PageMask,
    /// Evicted at some time, and not invalidated since.
    evicted: PageMask,
    /// The evicted pages that were dirty.
    evicted_dirty: PageMask,
    /// Being written here until another node read them, and not written since.
    read_elsewhere: PageMask,
    /// Reached by a stream of reads, and not invalidated since.
    read: PageMask,
    /// Were `read` when they were invalidated, and have not been fetched since.
    invalidated: PageMask,
}

impl StripeHistory {
    /// Forgets what counted only during an earlier phase.
    fn in_phase(&mut self, phase: u64) -> &mut Self {
        if std::mem::replace(&mut self.phase, phase) != phase {
            (self.taken_for_writing, self.confirmed) = Default::default();
        }
        self
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ReadAhead {
    streams: Streams,
    history: BTreeMap<usize, StripeHistory>,
    phase: u64,
    /// The ranks' cyclic shares, by the first page of the array.
    shares: BTreeMap<(usize, Rank), StridePattern>,
}

impl ReadAhead {
    /// A rank has announced its cyclic share of the array at `array_start`, or withdrawn it.
    pub fn on_share(&mut self, rank: Rank, array_start: usize, share: Option<StridePattern>) {
        self.shares.remove(&(array_start, rank));
        self.shares.extend(share.map(|share| ((array_start, rank), share)));
    }

    /// The stream that a fault makes with the two lone faults before it, if they are evenly spaced.
    fn take_strided(&mut self, new: &FaultStream, page_bytes: usize) -> Option<FaultStream> {
        let mut lone = self.streams.lone_faults(new.rank, new.access);
        let (second, first) = (lone.next()?, lone.next()?);
        drop(lone);
        let stride =
            second.checked_sub(first).filter(|stride| (2..=MAX_STRIDE_PAGES).contains(stride))?;
        let pattern = StridePattern::new(first * page_bytes, 1, stride * page_bytes)
            .filter(|_| second + stride == new.start)?;
        for page in [first, second] {
            self.streams.remove((new.rank, new.access, page));
        }
        Some(FaultStream { start: first, pattern: Some(pattern), ..new.clone() })
    }

    /// Returns how far to read ahead of a fault. [`guess`](Self::guess) then picks the pages.
    pub fn on_fault(
        &mut self,
        rank: Rank,
        page: usize,
        array_start: usize,
        access: Access,
        cache: &Cache,
        config: &EpochConfig,
    ) -> Window {
        let striping = config.striping;
        let faulted = striping.locate(page);
        let is_refetch = self.evicted(faulted.stripe, access).intersects(faulted.mask);
        let has_page = |pattern: &StridePattern| pattern.has(page, config.page_bytes);
        let share = self.shares.get(&(array_start, rank)).copied().filter(has_page);
        let would_fault = |pages: Pages, pattern| {
            let absent = pages.mask - cache.get(pages.stripe).allowing(access);
            !absent.is_empty()
                && absent.intersects(self.path(pages.stripe, access, is_refetch, pattern, config))
        };
        // Would a thread that went on from the stream's last fault have faulted next at this page?
        let continued = self.streams.below((rank, access, page)).find(|stream| {
            page <= stream.end + MAX_WINDOW_PAGES
                && stream.pattern.as_ref().is_none_or(has_page)
                && !striping.split(stream.end..page).any(|pages| would_fault(pages, stream.pattern))
        });
        let continued = continued.map(|stream| (rank, access, stream.last_fault));
        let new = FaultStream {
            rank,
            access,
            start: page,
            last_fault: page,
            end: page,
            scope: GuessScope::Owner(None),
            is_probing: false,
            pattern: share,
            trigger: None,
        };
        let (stream, faults_since) = continued.and_then(|key| self.streams.remove(key)).unzip();
        let stream = stream.or_else(|| self.take_strided(&new, config.page_bytes));
        let (is_lone, mut stream) = (stream.is_none(), stream.unwrap_or(new));

        // Pages that were here anyway are no sign that those beyond them are wanted.
        if stream.pattern.is_none() && !is_refetch {
            stream.start += page.saturating_sub(stream.end);
        }
        if access == Access::Write {
            self.on_write_fault(&mut stream, page, striping);
        }
        let is_avoided = |history: &StripeHistory| history.avoid_reading.intersects(faulted.mask);
        if access == Access::Read
            && !stream.is_probing
            && self.history.get(&faulted.stripe).is_some_and(is_avoided)
        {
            (stream.is_probing, stream.start) = (true, page);
        }
        for reached in striping.split(stream.last_fault..page + 1) {
            if let Some(history) = self.history.get_mut(&reached.stripe) {
                history.unreached -= reached.mask;
                history.avoid_reading -= reached.mask;
                if access == Access::Read {
                    history.read |= reached.mask;
                }
            }
        }

        stream.last_fault = page;
        // In a small memory, longer windows would push out each other and their own beginnings.
        let streams_in_turn = faults_since.unwrap_or(0) + 1;
        let longest = (config.budget_pages / 4 / streams_in_turn.max(2)).clamp(1, MAX_WINDOW_PAGES);
        let length = match (access, stream.is_probing) {
            (Access::Write, true) => (page - stream.start) / WRITE_PROBE_DIVISOR + 1,
            _ => page - stream.start + 1,
        };
        stream.end =
            page + length.max(self.lost_run(page..page + longest, access, striping)).min(longest);
        let middle = page + (stream.end - page) / 2;
        let middle =
            stream.pattern.map_or(middle, |pattern| pattern.next_from(middle, config.page_bytes));
        // A stream that probes for writing must fault at the very end of its window to confirm it.
        let may_trigger = access == Access::Read || !stream.is_probing;
        stream.trigger =
            (may_trigger && stream.end - page >= MIN_TRIGGER_WINDOW_PAGES).then_some(middle);
        let window = Window {
            pattern: stream.pattern,
            end: stream.end,
            is_lone,
            scope: stream.scope,
            access,
            is_probing: stream.is_probing,
            is_refetch,
        };
        self.streams.insert(stream);
        window
    }

    /// Lets a stream probe while it faults on pages that it was to avoid, each time just where its
    /// window ended. That confirms the window's pages as the rank's own.
    fn on_write_fault(&mut self, stream: &mut FaultStream, page: usize, striping: Striping) {
        let faulted = striping.locate(page);
        let was_probing = std::mem::take(&mut stream.is_probing) && page == stream.end;
        let Some(history) = self.history.get(&faulted.stripe) else { return };
        stream.is_probing = history.avoid_writing.intersects(faulted.mask);
        if stream.is_probing && !was_probing {
            stream.start = page;
        }
        for confirmed in
            striping.split(if was_probing { stream.last_fault } else { page }..page + 1)
        {
            let history = self.history.entry(confirmed.stripe).or_default().in_phase(self.phase);
            history.avoid_writing -= confirmed.mask;
            history.confirmed |= confirmed.mask;
        }
    }

    /// How many of `pages`, from the first on, this node had used with this access until other nodes
    /// took them.
    fn lost_run(&self, pages: Range<usize>, access: Access, striping: Striping) -> usize {
        let mut length = 0;
        for Pages { stripe, mask } in striping.split(pages) {
            let Some(history) = self.history.get(&stripe) else { break };
            let lost =
                if access == Access::Read { history.invalidated } else { history.read_elsewhere };
            length += mask.before(mask - lost).len();
            if !lost.includes(mask) {
                break;
            }
        }
        length
    }

    /// The pages of a stripe that were being written until this node evicted or protected them.
    pub fn lost_to_own_node(&self, stripe: usize) -> PageMask {
        let lost = |history: &StripeHistory| history.evicted_dirty - history.read_elsewhere;
        self.history.get(&stripe).map_or(PageMask::EMPTY, lost)
    }

    fn evicted(&self, stripe: usize, access: Access) -> PageMask {
        let of = |history: &StripeHistory| {
            if access == Access::Read { history.evicted } else { history.evicted_dirty }
        };
        self.history.get(&stripe).map_or(PageMask::EMPTY, of)
    }

    /// The pages of a stripe that a stream would touch.
    fn path(
        &self,
        stripe: usize,
        access: Access,
        is_refetch: bool,
        pattern: Option<StridePattern>,
        config: &EpochConfig,
    ) -> PageMask {
        let all = PageMask::below(PageMask::CAPACITY);
        pattern.map_or(all, |pattern| pattern.within(stripe, config))
            & if is_refetch { self.evicted(stripe, access) } else { all }
    }

    /// The pages of a stripe to leave unmapped, so that the rank's fault on one asks for more.
    pub fn triggers(&self, rank: Rank, stripe: usize, striping: Striping) -> PageMask {
        let pages = striping.first_page(stripe)..striping.first_page(stripe + 1);
        self.streams.triggers(rank, pages).map(|(page, _)| striping.locate(page).mask).collect()
    }

    /// The access of the stream whose trigger this page is, if it is one.
    pub fn triggered(&self, rank: Rank, page: usize) -> Option<Access> {
        self.streams.triggers(rank, page..page + 1).next().map(|(_, access)| access)
    }

    /// Another node has taken read copies of pages that were being written here.
    pub fn on_read_elsewhere(&mut self, pages: Pages) {
        if !pages.mask.is_empty() {
            self.history.entry(pages.stripe).or_default().read_elsewhere |= pages.mask;
        }
    }

    pub fn on_evicted(&mut self, pages: Pages, dirty: PageMask) {
        let history = self.history.entry(pages.stripe).or_default();
        history.evicted |= pages.mask;
        history.evicted_dirty |= dirty;
    }

    /// A checkpoint is about to protect pages. Those that were being written will probably be
    /// written again, just like dirty pages that were evicted.
    pub fn on_checkpointed(&mut self, pages: Pages, cache: &Cache) {
        let being_written = cache.get(pages.stripe).writable & pages.mask;
        if !being_written.is_empty() {
            self.on_evicted(pages.with(being_written), being_written);
        }
    }

    /// Up to `limit` of the `lacking` pages that are on the window's path and worth asking for, and
    /// whether those are all that are on the path.
    pub fn guess(
        &mut self,
        window: &Window,
        lacking: Pages,
        limit: usize,
        config: &EpochConfig,
    ) -> (PageMask, bool) {
        let on_path = lacking.mask
            & self.path(lacking.stripe, window.access, window.is_refetch, window.pattern, config);
        let candidates = lacking.with(on_path.lowest(limit));
        if candidates.mask.is_empty() {
            return (PageMask::EMPTY, on_path.is_empty());
        }
        let history = self.history.entry(candidates.stripe).or_default();
        let avoided = match window.access {
            _ if window.is_probing => PageMask::EMPTY,
            Access::Read => history.avoid_reading,
            Access::Write => history.avoid_writing,
        };
        let guessed = candidates.mask.before(avoided & candidates.mask);
        match window.access {
            Access::Read => history.unreached |= guessed,
            Access::Write => history.in_phase(self.phase).taken_for_writing |= guessed,
        }
        (guessed, guessed == on_path)
    }

    pub fn on_fetched(&mut self, rank: Rank, transfer: &Transfer, striping: Striping) {
        if let Some(history) = self.history.get_mut(&transfer.asked.stripe) {
            let refused = transfer.asked.mask - transfer.granted().mask;
            history.read_elsewhere -= transfer.exclusive;
            history.invalidated -= transfer.granted().mask;
            history.unreached -= refused;
            history.taken_for_writing -= refused;
        }
        let access =
            if transfer.exclusive == transfer.untouched { Access::Read } else { Access::Write };
        if let Some((owner, page)) =
            transfer.owner.zip(striping.numbers(transfer.asked.with(transfer.needed)).next())
            && let Some(stream) = self.streams.faulted_on((rank, access, page))
        {
            stream.on_fetched_from(owner);
        }
    }

    pub fn on_invalidated(&mut self, pages: Pages) {
        let Some(history) = self.history.get_mut(&pages.stripe) else { return };
        history.avoid_reading |= history.unreached & pages.mask;
        if history.phase == self.phase {
            history.avoid_writing |= (history.taken_for_writing - history.confirmed) & pages.mask;
        }
        history.invalidated |= history.read & pages.mask;
        history.read -= pages.mask;
        history.unreached -= pages.mask;
        history.taken_for_writing -= pages.mask;
        history.read_elsewhere -= pages.mask;
        history.evicted -= pages.mask;
        history.evicted_dirty -= pages.mask;
    }

    pub fn on_new_phase(&mut self) {
        self.streams = Streams::default();
        self.phase += 1;
    }

    pub fn forget(&mut self, first_page: usize, stripes: Range<usize>) {
        self.shares.retain(|&(array_start, _), _| array_start != first_page);
        self.history.extract_if(stripes, |_, _| true).for_each(drop);
    }
}
