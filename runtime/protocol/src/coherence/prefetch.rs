//! Pages that a program has said it will use, fetched a little at a time behind its faults.

use std::ops::Range;

use pagemesh_pfs::PageMask;

use super::Coherence;
use super::requester::MAX_ASKED_PAGES;
use crate::message::{Lenders, Request};
use crate::outbox::Outbox;
use crate::{Access, Rank};

/// Further hints are ignored until some have been served.
const MAX_HINTS: usize = 4096;
/// Keeps one turn short, so that faults never wait long behind a large hint.
const STRIPES_PER_TURN: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Hint {
    pub rank: Rank,
    pages: Range<usize>,
    access: Access,
}

impl Coherence {
    pub fn on_hint(&mut self, rank: Rank, pages: Range<usize>, access: Access, out: &mut Outbox) {
        if self.hints.len() < MAX_HINTS {
            self.hints.push_back(Hint { rank, pages, access });
        }
        self.prefetch(out);
    }

    pub fn cancel_hints(&mut self, array: &Range<usize>) {
        self.hints.retain(|hint| !array.contains(&hint.pages.start));
    }

    pub fn can_prefetch(&self) -> bool {
        !self.hints.is_empty() && self.cache.asked_pages() < MAX_ASKED_PAGES
    }

    pub fn prefetch(&mut self, out: &mut Outbox) {
        let striping = out.config.striping;
        for _ in 0..STRIPES_PER_TURN {
            if !self.can_prefetch() {
                return;
            }
            if !self.may_guess(out.config) {
                return self.hints.clear();
            }
            let Some(Hint { rank, pages, access }) = self.hints.pop_front() else { return };
            let Some(next) = striping.split(pages.clone()).next() else { continue };
            let rest = striping.first_page(next.stripe + 1)..pages.end;
            if !rest.is_empty() {
                self.hints.push_front(Hint { rank, pages: rest, access });
            }
            let asked = next.with(self.cache.lacking(next, access));
            self.ask(
                rank,
                Request { asked, needed: PageMask::EMPTY, access, lenders: Lenders::Anyone },
                out,
            );
        }
    }
}
