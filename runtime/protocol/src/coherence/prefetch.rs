//! Fetches the pages that no thread waits for yet: those of a phase's plan, and the program's hints.
//!
//! The next phase's pages are asked for with a `not_before`. Their holders postpone the orders until
//! their own ranks reach the barrier, when they have done with the pages, and so reply together with
//! their message for that barrier. This is an ordinary transfer that is merely slow, and whoever has
//! to wait for it expedites it. One kind of request thus gives early reads, early write access with
//! the early giving up of copies, and migration.

use super::context::Context;
use super::tables::Tables;
use crate::Metric;
use crate::message::PageRequest;
use crate::paging::headroom;
use crate::prediction::{Guess, Purpose};

/// Keeps one step of prefetching short, so that faults never wait long behind a large hint.
const STRIPES_PER_EVENT: usize = 8;

/// Asks for all that the next phase's plan has and this node lacks.
pub(super) fn ask_early_for_all(tables: &mut Tables, cx: &mut Context) {
    let mut from = 0;
    while let Some(stripe) = cx.predictor.replay.next_early_stripe(from) {
        ask_early(stripe, tables, cx);
        from = stripe + 1;
    }
}

/// Asks for what this node lacks of one stripe in the phases that have yet to begin.
pub(super) fn ask_early(stripe: usize, tables: &mut Tables, cx: &mut Context) {
    if !cx.cache.may_guess() || !tables.fetches.may_postpone() {
        return;
    }
    let current = cx.predictor.replay.phase();
    for phase in [current, current + 1] {
        // The room stays taken for a whole phase, so it must neither cause evictions nor leave faults short.
        let allowance = (cx.config.budget_pages / 4).saturating_sub(cx.cache.incoming_pages());
        let limit = allowance.min(cx.cache.room(cx.config).saturating_sub(2 * headroom(cx.config)));
        for guess in
            cx.predictor.replay.take_early(phase, stripe, limit, cx.cache).into_iter().flatten()
        {
            let request =
                PageRequest { not_before: phase.checked_sub(1), ..request_for(guess, cx) };
            fetch_planned(guess, phase, request, tables, cx);
        }
    }
}

/// Fetches some of the pages that are due in this phase, or else that the program has hinted at.
pub(super) fn fetch_some(tables: &mut Tables, cx: &mut Context) {
    for _ in 0..STRIPES_PER_EVENT {
        if !cx.predictor.is_ready(cx.cache, cx.config) {
            return;
        }
        let (room, phase) = (cx.cache.room_to_guess(cx.config), cx.predictor.replay.phase());
        if let Some(guesses) = cx.predictor.replay.take_due(room, cx.cache) {
            for guess in guesses {
                fetch_planned(guess, phase, request_for(guess, cx), tables, cx);
            }
        } else if let Some(hint) = cx.predictor.hints.next(room, cx.config.striping) {
            let pages = hint.pages.with(cx.cache.lacking(hint.pages, hint.access));
            let request = request_for(Guess { pages, ..hint }, cx);
            tables.fetch(cx.predictor.demand(hint.rank), request, cx);
        }
    }
}

pub(super) fn request_for(guess: Guess, cx: &Context) -> PageRequest {
    PageRequest::guess(cx.config.id, guess.pages, guess.access)
}

pub(super) fn fetch_planned(
    Guess { rank, .. }: Guess,
    phase: u64,
    request: PageRequest,
    tables: &mut Tables,
    cx: &mut Context,
) {
    cx.out.count(Metric::Replayed, request.asked.mask - request.needed);
    tables.fetch(Purpose { rank, phase, is_replay: true }, request, cx);
}
