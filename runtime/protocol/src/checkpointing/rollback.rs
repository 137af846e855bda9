//! Rollback of one node's memory: applies the paper's [table](rollback_action) to each page.

use std::collections::BTreeMap;

use pagemesh_checkpoint::{CopyKind, Level, PageState, RollbackAction, rollback_action};
use pagemesh_pfs::{PageMask, Pages};

use super::memory::MemoryCheckpoint;
use crate::arrays::ArrayTable;
use crate::outbox::Outbox;
use crate::paging::{Cache, Paging};
use crate::{Action, Metric, SnapshotKind};

/// Keeps the pages that belong to the checkpoint of `level`, which has `arrays`, and discards all
/// others. Returns the state of paging that results.
pub(crate) fn roll_back(
    level: Level,
    arrays: &ArrayTable,
    checkpoint: &mut MemoryCheckpoint,
    paging: &Paging,
    out: &mut Outbox,
) -> Paging {
    checkpoint.background = None;
    let copies = &mut checkpoint.copies;
    let is_discarded = |state| rollback_action(level, state) == RollbackAction::Discard;
    let survives = |state, mask| if is_discarded(state) { PageMask::EMPTY } else { mask };
    let mut kept: BTreeMap<usize, PageMask> = BTreeMap::new();
    for (stripe, held) in paging.cache.stripes() {
        let is_same_array = arrays.around(out.config.striping.first_page(stripe)).is_some()
            && !copies.was_freed(stripe);
        let recovery = survives(PageState::ReadableRecovery, copies.get(stripe).readable);
        let clean = if is_same_array {
            // Drop a clean read copy if its page also has a pure recovery copy, which will be
            // restored into that frame.
            survives(PageState::CleanActive, held.clean - copies.get(stripe).pure)
        } else {
            PageMask::EMPTY
        };
        // A fetch that was cut short may have stored some of its pages.
        let leaving = paging.evictions.within(stripe..stripe + 1).map(|pages| pages.mask);
        let arriving = held.pending - leaving.collect();
        let overwritten = survives(PageState::PureRecovery, copies.get(stripe).pure);
        let mask = (held.readable | arriving) - recovery - clean - overwritten;
        if !mask.is_empty() {
            out.act(Action::Discard(Pages { stripe, mask }));
        }
        out.count(Metric::KeptClean, clean - recovery);
        kept.insert(stripe, recovery | clean);
    }

    for pages in copies.abort() {
        out.act(Action::DiscardSnapshots(SnapshotKind::Tentative, pages));
    }
    if is_discarded(PageState::PureRecovery) {
        copies.retire_all();
        let (pure, _) = copies.commit();
        for pages in pure {
            out.act(Action::DiscardSnapshots(SnapshotKind::Pure, pages));
        }
    }
    while let Some(pages) = copies.first_pure() {
        copies.convert(pages, CopyKind::Pure, CopyKind::Readable);
        out.act(Action::Restore(pages));
        *kept.entry(pages.stripe).or_default() |= pages.mask;
    }
    let cache =
        Cache::after_rollback(kept.into_iter().map(|(stripe, mask)| Pages { stripe, mask }));
    Paging { cache, storage: paging.storage.after_rollback(), ..Paging::default() }
}
