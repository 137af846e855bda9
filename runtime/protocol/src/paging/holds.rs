//! Holds: keeps a fetched page here until the thread that faulted on it has had the chance to run.
//! Without this, two nodes can take a page from each other for ever before either store retires.
//!
//! One instruction can need two pages at once. A thread that faults again on a page it has just
//! had therefore keeps its lower pages while it waits for a higher one: taking them in ascending
//! order, one of any two rivals gets both.

use std::collections::{BTreeMap, VecDeque};

use pagemesh_pfs::{PageMask, Pages, Striping};

use crate::{Access, Thread};

/// A copy between two unaligned operands touches four pages.
const PAGES_PER_INSTRUCTION: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct ThreadHolds {
    recent_faults: VecDeque<usize>,
    held: BTreeMap<usize, Access>,
    /// The page that the thread is stopped on.
    awaited: Option<usize>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Holds {
    threads: BTreeMap<Thread, ThreadHolds>,
}

impl Holds {
    pub fn on_fault(&mut self, thread: Thread, page: usize) {
        let holds = self.threads.entry(thread).or_default();
        let is_repeat = holds.recent_faults.contains(&page);
        let recent = &mut holds.recent_faults;
        holds.held.retain(|held, _| is_repeat && *held < page && recent.contains(held));
        if !is_repeat {
            recent.truncate(PAGES_PER_INSTRUCTION - 1);
            recent.push_front(page);
        }
        holds.awaited = Some(page);
    }

    /// The thread goes on. `fetched` is the page that it had to wait for, if it did.
    pub fn on_served(&mut self, thread: Thread, fetched: Option<(usize, Access)>) {
        let holds = self.threads.entry(thread).or_default();
        holds.held.extend(fetched);
        holds.awaited = None;
    }

    pub fn release(&mut self, is_meant: impl Fn(Thread) -> bool) {
        self.threads.retain(|&thread, _| !is_meant(thread));
    }

    /// Whether some thread holds pages while it waits for another.
    pub fn is_any_held_while_waiting(&self) -> bool {
        self.threads.values().any(|holds| holds.awaited.is_some() && !holds.held.is_empty())
    }

    pub fn holding(&self) -> impl Iterator<Item = Thread> {
        self.threads.iter().filter(|(_, holds)| !holds.held.is_empty()).map(|(&thread, _)| thread)
    }

    pub fn held_in(&self, stripe: usize, striping: Striping) -> PageMask {
        let held = self.threads.values().flat_map(|holds| holds.held.keys());
        let pages = held.map(|&page| striping.locate(page));
        pages.filter(|page| page.stripe == stripe).map(|page| page.mask).collect()
    }

    /// The threads that a transfer of `granted` must wait for, if this node is to stop writing the
    /// pages of `protect` and to give up those of `invalidate`.
    pub fn obstructing(
        &self,
        granted: Pages,
        protect: PageMask,
        invalidate: PageMask,
        striping: Striping,
    ) -> impl Iterator<Item = Thread> {
        let end = striping.first_page(granted.stripe) + granted.mask.end();
        let obstructs = move |holds: &ThreadHolds| {
            // A transfer waits only for threads that wait for higher pages, so no cycle forms.
            holds.awaited.is_none_or(|awaited| awaited >= end)
                && holds.held.iter().any(|(&page, &access)| {
                    let lost = match access {
                        Access::Read => invalidate,
                        Access::Write => invalidate | protect,
                    };
                    striping.locate(page).intersects(granted.with(lost))
                })
        };
        self.threads.iter().filter(move |(_, holds)| obstructs(holds)).map(|(&thread, _)| thread)
    }
}
