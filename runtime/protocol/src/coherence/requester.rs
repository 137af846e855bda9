//! The requester's role: turns faults into requests, and replies into mapped pages.

use std::ops::Range;

use pagemesh_pfs::{NodeId, PageMask, Pages};

use super::Coherence;
use crate::message::{Lenders, Request, Transfer};
use crate::outbox::Outbox;
use crate::{Access, Action, Config, Failure, Message, Rank, Thread};

/// A node stops guessing while it has asked for this many pages. That bounds what its peers queue
/// for it, and is enough to keep a fast link busy.
pub(super) const MAX_ASKED_PAGES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fetch {
    /// The rank that gets the pages mapped without faulting on each.
    rank: Rank,
    replies: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Wait {
    page: usize,
    access: Access,
    array_end: usize,
}

impl Coherence {
    pub fn on_fault(
        &mut self,
        thread: Thread,
        page: usize,
        access: Access,
        array_end: usize,
        out: &mut Outbox,
    ) {
        // A signal can pull a thread out of one fault and into another.
        self.waits.remove(&thread);
        self.holds.on_fault(thread, page);
        let faulted = out.config.striping.locate(page);
        if self.cache.allows(faulted, access) {
            // Another rank here brought the page, and this one will likely want its neighbours too.
            let held = self.cache.get(faulted.stripe);
            self.map(thread.rank, faulted.with(held.readable), out);
            self.holds.on_resume(thread, None);
            out.act(Action::Resume(thread));
        } else {
            let wait = Wait { page, access, array_end };
            self.waits.insert(thread, wait);
            self.fetch_for(thread.rank, wait, out);
        }
        self.retry_deferred(out);
    }

    /// Asks for the awaited page unless it is on its way, and for those likely to be wanted next.
    fn fetch_for(&mut self, rank: Rank, Wait { page, access, array_end }: Wait, out: &mut Outbox) {
        let striping = out.config.striping;
        let faulted = striping.locate(page);
        let window = self.read_ahead.on_fault(rank, page, access, &self.cache, striping);
        for pages in striping.split(page..window.end.min(array_end)) {
            let lacking = self.cache.lacking(pages, access);
            let needed = if pages.stripe == faulted.stripe {
                faulted.mask & lacking
            } else {
                PageMask::EMPTY
            };
            let mut guessed = PageMask::EMPTY;
            if self.may_guess(out.config) {
                guessed = self.read_ahead.guess(pages.with(lacking - needed), &window);
            }
            let lenders = match window.lenders {
                Lenders::Only(_) if !needed.is_empty() => Lenders::OwnerOfNeededPage,
                lenders => lenders,
            };
            self.ask(
                rank,
                Request { asked: pages.with(needed | guessed), needed, access, lenders },
                out,
            );
            if guessed != lacking - needed {
                break;
            }
        }
    }

    /// The last eighth of the memory budget is kept for pages that are known to be needed.
    pub(super) fn may_guess(&self, config: &Config) -> bool {
        let asked = self.cache.asked_pages();
        let after_guess = self.cache.resident_pages() + asked + config.striping.stripe_pages();
        asked < MAX_ASKED_PAGES && after_guess <= config.budget_pages - config.budget_pages / 8
    }

    pub(super) fn ask(&mut self, rank: Rank, request: Request, out: &mut Outbox) {
        let asked = request.asked;
        if !asked.mask.is_empty() {
            self.cache.update(asked.stripe, |held| held.asked |= asked.mask);
            self.fetches.insert(asked, Fetch { rank, replies: 0 });
            out.send(out.config.manager(asked.stripe), Message::Request(request));
        }
    }

    pub fn is_fetching(&self, pages: &Range<usize>, config: &Config) -> bool {
        let stripes = config.striping.stripes(pages);
        self.fetches.keys().any(|asked| stripes.contains(&asked.stripe))
    }

    pub fn on_reply(
        &mut self,
        from: NodeId,
        transfer: Transfer,
        carried: PageMask,
        out: &mut Outbox,
    ) -> Result<(), Failure> {
        let asked = transfer.asked;
        let absent = asked.mask - self.cache.get(asked.stripe).readable;
        let fetch =
            self.fetches.get_mut(&asked).filter(|_| absent.includes(carried | transfer.untouched));
        let fetch =
            fetch.ok_or(Failure::Violation { from, what: "pages that nobody asked for" })?;
        if !carried.is_empty() {
            out.act(Action::Store(asked.with(carried)));
        }
        fetch.replies += 1;
        if fetch.replies < transfer.replies {
            return Ok(());
        }
        let rank = fetch.rank;
        self.fetches.remove(&asked);
        self.take_delivery(rank, &transfer, out)?;

        let manager = out.config.manager(asked.stripe);
        if transfer.replies > 1 || from != manager {
            out.send(manager, Message::Done(asked));
        }
        self.serve_waits(rank, &transfer, out);
        Ok(())
    }

    fn take_delivery(
        &mut self,
        rank: Rank,
        transfer: &Transfer,
        out: &mut Outbox,
    ) -> Result<(), Failure> {
        let granted = transfer.granted();
        self.cache.update(granted.stripe, |held| {
            held.asked -= transfer.asked.mask;
            held.readable |= granted.mask;
            held.writable |= transfer.exclusive;
        });
        let config = out.config;
        if self.cache.resident_pages() > config.budget_pages {
            let budget_bytes = config.budget_pages * config.page_bytes;
            return Err(Failure::OutOfMemory { node: config.id, budget_bytes });
        }
        if !transfer.untouched.is_empty() {
            out.act(Action::Zero(granted.with(transfer.untouched)));
        }
        self.read_ahead.on_delivery(rank, transfer, config.striping);
        self.map(rank, granted, out);
        Ok(())
    }

    /// Resumes the threads that the transfer satisfied, and asks again for the others that
    /// counted on it: their page was refused, or came read-only.
    fn serve_waits(&mut self, mapped_for: Rank, transfer: &Transfer, out: &mut Outbox) {
        let striping = out.config.striping;
        let is_concerned = |wait: &Wait| striping.locate(wait.page).intersects(transfer.asked);
        let concerned: Vec<_> = self.waits.extract_if(.., |_, wait| is_concerned(wait)).collect();
        for (thread, wait) in concerned {
            let awaited = striping.locate(wait.page);
            if self.cache.allows(awaited, wait.access) {
                if thread.rank != mapped_for {
                    self.map(thread.rank, transfer.granted(), out);
                }
                self.holds.on_resume(thread, Some((wait.page, wait.access)));
                out.act(Action::Resume(thread));
            } else {
                self.waits.insert(thread, wait);
                self.fetch_for(thread.rank, wait, out);
            }
        }
    }

    /// Maps held pages with all the access that this node has to them.
    fn map(&self, rank: Rank, pages: Pages, out: &mut Outbox) {
        let writable = self.cache.get(pages.stripe).writable & pages.mask;
        for (mask, access) in [(writable, Access::Write), (pages.mask - writable, Access::Read)] {
            if !mask.is_empty() {
                out.act(Action::Map { rank, pages: pages.with(mask), access });
            }
        }
    }
}
