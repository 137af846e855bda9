//! Serves read and write faults: starts a fetch for the page, and maps it once it is here.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemesh_pfs::PageMask;

use super::context::Context;
use super::fetches::Ended;
use super::prefetch;
use super::tables::Tables;
use crate::message::PageRequest;
use crate::prediction::Guess;
use crate::{Access, Action, Failure, Metric, Rank, Thread};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct PageFault {
    thread: Thread,
    page: usize,
    access: Access,
    array_start: usize,
    array_end: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Faults {
    waiting: BTreeMap<Thread, PageFault>,
}

impl Faults {
    pub fn on_fault(
        &mut self,
        thread: Thread,
        page: usize,
        access: Access,
        is_prompt: bool,
        tables: &mut Tables,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        let rank = thread.rank;
        let stray = || Failure::StrayAccess { rank, after: cx.arrays.ending_at(page) };
        let array = cx.arrays.open_around(page).ok_or_else(stray)?;
        if access == Access::Write && !array.is_writable {
            return Err(Failure::ReadOnly { rank, name: array.name.clone() });
        }
        let Range { start: array_start, end: array_end } = array.pages;
        let fault = PageFault { thread, page, access, array_start, array_end };
        // A signal can pull a thread out of one fault and into another.
        self.waiting.remove(&thread);
        cx.holds.on_fault(thread, page);
        let faulted = cx.config.striping.locate(page);
        if !cx.cache.allows(faulted, access) {
            let (phase, array) = (cx.predictor.replay.phase(), array_start..array_end);
            if access == Access::Write && array.len() <= cx.config.budget_pages / 2 {
                cx.predictor.turns.on_write_fault(rank, faulted, is_prompt, array, phase);
            }
            self.wait(fault, cx.cache.threads_awaiting_room() == 0, tables, cx);
            return Ok(());
        }
        // The page came for another rank, was injected, is withheld, or is a trigger of read-ahead.
        map_with_neighbours(fault, cx);
        cx.holds.on_served(thread, None);
        cx.out.act(Action::FaultServed(thread));
        if let Some(access) = cx.predictor.read_ahead.triggered(rank, page)
            && cx.cache.allows(faulted, access)
        {
            fetch_window(PageFault { access, ..fault }, tables, cx);
        }
        Ok(())
    }

    /// Makes the thread wait for its page, or first for room. `is_next` says that no other thread
    /// has a better claim to what room there is.
    fn wait(&mut self, fault: PageFault, is_next: bool, tables: &mut Tables, cx: &mut Context) {
        self.waiting.insert(fault.thread, fault);
        let faulted = cx.config.striping.locate(fault.page);
        tables.fetches.on_awaited(faulted, cx.predictor.demand(fault.thread.rank), cx.out);
        let is_on_its_way = cx.cache.lacking(faulted, fault.access).is_empty();
        if is_on_its_way || is_next && !cx.cache.is_frozen && cx.cache.room(cx.config) > 0 {
            if cx.predictor.turns.around(fault.page).is_some() {
                fetch_in_turn(fault, tables, cx);
            } else if !fetch_planned(fault, tables, cx) {
                fetch_window(fault, tables, cx);
            }
        } else {
            // The pages that are to come with the barrier take room, and cannot be evicted.
            tables.fetches.expedite_all(cx.out);
            cx.cache.await_room(fault.thread);
        }
    }

    /// After a fetch or an eviction has ended, serves the threads that wait for its pages. A thread
    /// whose page is still missing, or is only readable, asks for it again.
    pub fn serve_waiting(&mut self, ended: Ended, tables: &mut Tables, cx: &mut Context) {
        let (Ended { pages, mapped }, striping) = (ended, cx.config.striping);
        let concerned =
            self.waiting.extract_if(.., |_, fault| striping.locate(fault.page).intersects(pages));
        for (thread, fault) in Vec::from_iter(concerned) {
            let is_mapped = mapped.is_some_and(|(rank, mask)| {
                rank == thread.rank && mask.intersects(striping.locate(fault.page).mask)
            });
            if !try_serve(fault, is_mapped, cx) {
                self.wait(fault, cx.cache.threads_awaiting_room() == 0, tables, cx);
            }
        }
    }

    pub fn on_room_for(&mut self, thread: Thread, tables: &mut Tables, cx: &mut Context) {
        if let Some(fault) = self.waiting.remove(&thread)
            && !try_serve(fault, false, cx)
        {
            self.wait(fault, true, tables, cx);
        }
    }

    pub fn on_exit(&mut self, rank: Rank, cx: &mut Context) {
        self.waiting.retain(|thread, _| thread.rank != rank);
        cx.cache.stop_awaiting_room(|thread| thread.rank == rank);
    }

    pub fn check_none_within(&self, pages: &Range<usize>) -> Result<(), Failure> {
        match self.waiting.values().find(|fault| pages.contains(&fault.page)) {
            Some(fault) => Err(Failure::StrayAccess { rank: fault.thread.rank, after: None }),
            None => Ok(()),
        }
    }
}

/// Asks to write the faulted page, and then all of its array.
fn fetch_in_turn(fault: PageFault, tables: &mut Tables, cx: &mut Context) {
    let page = fault.page..fault.page + 1;
    fetch_batch(PageFault { access: Access::Write, ..fault }, page, tables, cx);
    if cx.predictor.turns.may_take_all(fault.array_start)
        && cx.predictor.hints.is_empty()
        && let Some(array) = cx.arrays.open_around(fault.page)
    {
        let (rank, all) = (fault.thread.rank, array.pages.clone());
        cx.predictor.hints.add(rank, all, Access::Write, array, cx.cache, cx.config);
        prefetch::fetch_some(tables, cx);
    }
}

/// If the phase's plan has the faulted page, fetches it with the rest of the plan for its array.
/// Returns false if the fault was not foreseen.
fn fetch_planned(fault: PageFault, tables: &mut Tables, cx: &mut Context) -> bool {
    if cx.config.layout.live_count() == 1 {
        return false;
    }
    let (striping, replay) = (cx.config.striping, &mut cx.predictor.replay);
    let (faulted, phase) = (striping.locate(fault.page), replay.phase());
    let array = striping.stripes(&(fault.array_start..fault.array_end));
    let limit = if cx.cache.may_guess() { cx.cache.room(cx.config) } else { 0 };
    let Some(guesses) =
        replay.on_fault(fault.thread.rank, faulted, fault.access, array, limit, cx.cache)
    else {
        return false;
    };
    for guess in guesses {
        let needed = guess.pages.mask & faulted.mask;
        let request = PageRequest { needed, ..prefetch::request_for(guess, cx) };
        prefetch::fetch_planned(
            Guess { rank: fault.thread.rank, ..guess },
            phase,
            request,
            tables,
            cx,
        );
    }
    prefetch::fetch_some(tables, cx);
    true
}

/// Asks for the faulted page unless it is here or on its way, and for the pages that the predictor
/// expects to follow it.
fn fetch_window(fault: PageFault, tables: &mut Tables, cx: &mut Context) {
    let PageFault { thread: Thread { rank, .. }, page, access, array_start, array_end } = fault;
    let (config, read_ahead) = (cx.config, &mut cx.predictor.read_ahead);
    let faulted = config.striping.locate(page);
    let window = read_ahead.on_fault(rank, page, array_start, access, cx.cache, config);
    let demand = cx.predictor.demand(rank);
    let (scatter, array) = (&mut cx.predictor.scatter, array_start..array_end);
    if let Some(batch) = scatter.on_fault(page, access, array, window.is_lone, demand.phase, config)
    {
        return fetch_batch(fault, batch, tables, cx);
    }
    for pages in config.striping.split(page..window.end.min(array_end)) {
        let lacking = cx.cache.lacking(pages, access);
        let needed =
            if pages.stripe == faulted.stripe { faulted.mask & lacking } else { PageMask::EMPTY };
        let limit = cx.cache.room_to_guess(config).saturating_sub(needed.len());
        let (guessed, goes_on) =
            cx.predictor.read_ahead.guess(&window, pages.with(lacking - needed), limit, config);
        let scope = window.scope(!needed.is_empty());
        let request = PageRequest::guess(config.id, pages.with(needed | guessed), access);
        tables.fetch(demand, PageRequest { needed, scope, ..request }, cx);
        if !goes_on {
            break;
        }
    }
}

/// Asks for all that this node lacks of a `batch` around the faulted page, its stripe first.
fn fetch_batch(fault: PageFault, batch: Range<usize>, tables: &mut Tables, cx: &mut Context) {
    let (config, demand) = (cx.config, cx.predictor.demand(fault.thread.rank));
    let faulted = config.striping.locate(fault.page);
    let mut stripes = Vec::from_iter(config.striping.split(batch));
    stripes.sort_by_key(|pages| pages.stripe != faulted.stripe);
    for pages in stripes {
        let lacking = cx.cache.lacking(pages, fault.access);
        let needed =
            if pages.intersects(faulted) { faulted.mask & lacking } else { PageMask::EMPTY };
        let limit = cx.cache.room_to_guess(config).saturating_sub(needed.len());
        let guessed = (lacking - needed).lowest(limit);
        cx.out.count(Metric::Scattered, guessed);
        let request = PageRequest::guess(config.id, pages.with(needed | guessed), fault.access);
        tables.fetch(demand, PageRequest { needed, ..request }, cx);
    }
}

/// Serves a waiting thread. Returns false if its page is not here with the access that it needs.
fn try_serve(fault: PageFault, is_mapped: bool, cx: &mut Context) -> bool {
    let PageFault { thread, page, access, .. } = fault;
    if !cx.cache.allows(cx.config.striping.locate(page), access) {
        return false;
    }
    if !is_mapped {
        map_with_neighbours(fault, cx);
    }
    cx.cache.stop_awaiting_room(|other| other == thread);
    cx.holds.on_served(thread, Some((page, access)));
    cx.out.act(Action::FaultServed(thread));
    true
}

/// Maps a resident page, and the rest of its stripe that is here, which the rank will likely want
/// too.
fn map_with_neighbours(PageFault { thread, page, access, .. }: PageFault, cx: &mut Context) {
    let (rank, striping) = (thread.rank, cx.config.striping);
    let touched = striping.locate(page);
    let held = cx.cache.get(touched.stripe);
    let withheld = held.withholding(access);
    if cx.predictor.turns.around(page).is_some() {
        // A turn shows nothing about single pages.
        cx.cache.claim(touched.with(held.readable), Access::Write);
    } else if withheld.intersects(touched.mask) {
        let claimed = cx.predictor.replay.claim(rank, touched, withheld, access, striping);
        cx.cache.claim(claimed, access);
    }
    cx.cache.map(rank, touched.with(held.readable), cx.out);
}
