//! Pages that a program has said it will use, fetched a little at a time behind its faults.

use std::ops::Range;

use super::Coherence;
use super::eviction::reserve_pages;
use crate::message::Request;
use crate::outbox::Outbox;
use crate::{Access, Rank, Setting};

/// Further hints are ignored until some have been served.
const MAX_HINTS: usize = 4096;
/// Keeps one turn short, so that faults never wait long behind a large hint.
const STRIPES_PER_TURN: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Hint {
    pub rank: Rank,
    pub pages: Range<usize>,
    access: Access,
}

impl Coherence {
    pub fn on_hint(&mut self, rank: Rank, pages: Range<usize>, access: Access, out: &mut Outbox) {
        let Some(array) = self.arrays.around(pages.start).filter(|array| !array.is_closed) else {
            return;
        };
        let access = if array.is_writable { access } else { Access::Read };
        // More than this would push out the hint's own beginning before it was used.
        let queued: usize = self.hints.iter().map(|hint| hint.pages.len()).sum();
        let allowance =
            self.room(out.config).max(out.config.budget_pages / 2).saturating_sub(queued);
        let pages = pages.start..pages.end.min(array.pages.end).min(pages.start + allowance);
        if self.hints.len() < MAX_HINTS && !pages.is_empty() {
            self.hints.push_back(Hint { rank, pages, access });
        }
        self.prefetch(out);
    }

    /// Waits for room rather than ask for a few pages at a time.
    pub fn can_prefetch(&self, config: &Setting) -> bool {
        let worthwhile = reserve_pages(config).clamp(1, config.striping.stripe_pages());
        !self.hints.is_empty() && self.room_to_guess(config) >= worthwhile
    }

    pub fn prefetch(&mut self, out: &mut Outbox) {
        let striping = out.config.striping;
        for _ in 0..STRIPES_PER_TURN {
            if !self.can_prefetch(out.config) {
                return;
            }
            let Some(Hint { rank, pages, access }) = self.hints.pop_front() else { return };
            let affordable =
                pages.start..pages.end.min(pages.start + self.room_to_guess(out.config));
            let Some(next) = striping.split(affordable).next() else { continue };
            let rest = pages.start + next.mask.len()..pages.end;
            if !rest.is_empty() {
                self.hints.push_front(Hint { rank, pages: rest, access });
            }
            let asked = next.with(self.cache.lacking(next, access));
            self.ask(Some(rank), Request::guess(out.config.id, asked, access), out);
        }
    }
}
