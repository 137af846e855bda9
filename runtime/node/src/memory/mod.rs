//! The node's pages on Linux, and what each rank may do with them.

mod bank_file;
mod recurring;
mod view;

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use pagemesh_os::{Fault, MAX_RANKS, PageTable, Poller, RevocationList};
use pagemesh_pfs::{PageMask, Pages, Payload};
use pagemesh_protocol::{Access, Config, Rank};

pub(crate) use self::bank_file::BankFile;
use self::recurring::RecurringFrames;
use self::view::ProcessView;
use crate::executor::Bank;
use crate::token::Token;

/// A rank's own process, which is its child 0, or one that it has forked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RankProcess {
    pub rank: Rank,
    child: usize,
}

impl RankProcess {
    pub fn from_key(key: usize) -> Self {
        Self { rank: Rank(key % MAX_RANKS), child: key / MAX_RANKS }
    }

    fn all_of(rank: Rank) -> Range<Self> {
        Self { rank, child: 0 }..Self { rank, child: usize::MAX }
    }
}

impl fmt::Display for RankProcess {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = if self.child > 0 { "a forked child of " } else { "" };
        write!(formatter, "{prefix}rank {}", self.rank)
    }
}

pub(crate) struct NodeMemory {
    /// Shared with the disk's thread, which fills the frames that it loads.
    pub frames: Arc<BankFile>,
    recurring: RecurringFrames,
    snapshots: [BankFile; 2],
    /// The end of the job's address space.
    end: usize,
    views: BTreeMap<RankProcess, ProcessView>,
}

impl NodeMemory {
    pub fn new(config: &Config) -> Result<Self> {
        Ok(Self {
            frames: Arc::new(BankFile::new(config)?),
            recurring: RecurringFrames::default(),
            snapshots: [BankFile::new(config)?, BankFile::new(config)?],
            end: config.program.space_address + config.program.space_bytes,
            views: BTreeMap::new(),
        })
    }

    pub fn bank(&self, bank: Bank) -> &BankFile {
        match bank {
            Bank::Frames => &self.frames,
            Bank::FirstSnapshots => &self.snapshots[0],
            Bank::SecondSnapshots => &self.snapshots[1],
        }
    }

    /// As [`Platform::read`](crate::executor::Platform::read).
    pub fn read(&self, bank: Bank, part: Pages, whole: PageMask, buffer: &mut [u8]) -> Result<()> {
        let is_done =
            bank == Bank::Frames && self.recurring.read(&self.frames, part, whole, buffer);
        if is_done { Ok(()) } else { self.bank(bank).read(part, whole, buffer) }
    }

    pub fn store(&self, bank: Bank, part: Pages, payload: Payload<&[u8]>) -> Result<()> {
        let done = if bank == Bank::Frames {
            self.recurring.store(&self.frames, part, payload)
        } else {
            PageMask::EMPTY
        };
        self.bank(bank).store(part.with(part.mask - done), payload)
    }

    /// Adds a process's page table. A rank's first is its own, and later ones are its forked
    /// children's.
    pub fn attach(
        &mut self,
        rank: Rank,
        page_table: Box<dyn PageTable>,
        poller: &Poller,
    ) -> Result<()> {
        let last = self.views.range(RankProcess::all_of(rank)).next_back();
        let child = last.map_or(0, |(last, _)| last.child + 1);
        poller.add(&page_table, Token::Faults(child * MAX_RANKS + rank.0))?;
        self.views.insert(RankProcess { rank, child }, ProcessView::new(page_table));
        Ok(())
    }

    /// Gives the rank a revocation list, and returns its file. Returns `None` if the rank has one already,
    /// or has yet to attach its page table.
    pub fn create_revocation_list(&mut self, rank: Rank) -> Result<Option<File>> {
        let view = self.views.get_mut(&RankProcess { rank, child: 0 });
        let Some(view) = view.filter(|view| view.revocation_list.is_none()) else {
            return Ok(None);
        };
        let (list, file) = RevocationList::create()?;
        view.revocation_list = Some(list);
        Ok(Some(file))
    }

    pub fn revoke_soon(&mut self, pages: Pages, access: Access) {
        self.recurring.add(&self.frames, pages);
        self.views.values_mut().for_each(|view| view.revoke_soon(pages, access, &self.frames));
    }

    pub fn read_revocation_list(&mut self, rank: Rank) {
        self.views
            .entry(RankProcess { rank, child: 0 })
            .and_modify(ProcessView::read_revocation_list);
    }

    /// Those of `pages` that some process may have in its page table.
    pub fn maybe_mapped(&self, pages: Pages) -> PageMask {
        let stripes = self.views.values().filter_map(|view| view.stripes.get(&pages.stripe));
        stripes.map(|mapped| mapped.maybe_readable & pages.mask).collect()
    }

    /// Forgets the rank's children that have ended or run another program, and counts the rest.
    pub fn count_children(&mut self, rank: Rank, poller: &Poller) -> usize {
        // No array has the last page of the space, so nothing changes.
        let page = self.end - self.frames.page_bytes..self.end;
        let is_gone = |process: &RankProcess, view: &mut ProcessView| {
            process.child > 0 && view.page_table.is_gone(page.clone())
        };
        // A grandchild may have a copy of the descriptor, so closing it is not enough.
        self.views
            .extract_if(RankProcess::all_of(rank), is_gone)
            .for_each(|(_, view)| _ = poller.remove(&view.page_table));
        self.views.range(RankProcess::all_of(rank)).count().saturating_sub(1)
    }

    /// Drops every page table. The ranks must be dead: without their descriptors, they would read
    /// absent pages as zeros.
    pub fn detach_all(&mut self) {
        self.views.clear();
    }

    /// The process's waiting faults, each with its page.
    pub fn read_faults(&mut self, process: RankProcess) -> Result<Vec<(usize, Fault)>> {
        let Some(view) = self.views.get_mut(&process) else { return Ok(Vec::new()) };
        let faults = view.page_table.read_faults().context(process)?;
        let BankFile { striping, page_bytes, address, .. } = *self.frames;
        let locate = |fault: Fault| {
            let page = (fault.address - address) / page_bytes;
            let Pages { stripe, mask } = striping.locate(page);
            if let Some(mapped) = view.stripes.get_mut(&stripe).filter(|_| !fault.is_protected) {
                mapped.present -= mask;
            }
            let wait =
                (Pages { stripe, mask }, if fault.is_write { Access::Write } else { Access::Read });
            if process.child > 0 && !view.awaited.contains(&wait) {
                view.awaited.push(wait);
            }
            (page, fault)
        };
        Ok(faults.into_iter().map(locate).collect())
    }

    pub fn map(&mut self, rank: Rank, pages: Pages, access: Access) -> Result<()> {
        for (process, view) in self.views.range_mut(RankProcess::all_of(rank)) {
            if process.child > 0 && !view.take_awaited(pages, access) {
                continue;
            }
            let ProcessView { page_table, stripes, .. } = view;
            let mapped = stripes.entry(pages.stripe).or_default();
            let (absent, present) = (pages.mask - mapped.present, pages.mask & mapped.present);
            mapped.present |= pages.mask;
            mapped.maybe_readable |= pages.mask;
            mapped.unmapping -= pages.mask;
            mapped.protecting -= pages.mask;
            let runs = |mask| self.frames.addresses(pages.with(mask));
            if access == Access::Write {
                mapped.maybe_writable |= pages.mask;
                page_table.remove_write_protection(&mut runs(present)).context(*process)?;
            }
            page_table.install(&mut runs(absent), access == Access::Write).context(*process)?;
        }
        Ok(())
    }

    pub fn protect(&mut self, pages: Pages) -> Result<()> {
        for (process, ProcessView { page_table, stripes, .. }) in &mut self.views {
            let Some(mapped) = stripes.get_mut(&pages.stripe) else { continue };
            let writable = pages.with(pages.mask & mapped.maybe_writable);
            page_table.write_protect(&mut self.frames.addresses(writable)).context(*process)?;
            mapped.maybe_writable -= pages.mask;
        }
        Ok(())
    }

    /// Write-protects every page, with one request for each run, however many stripes it spans.
    pub fn protect_all(&mut self) -> Result<()> {
        for (process, ProcessView { page_table, stripes, .. }) in &mut self.views {
            let writable = stripes.iter_mut().map(|(&stripe, mapped)| Pages {
                stripe,
                mask: std::mem::take(&mut mapped.maybe_writable),
            });
            let mut runs: Vec<_> =
                writable.flat_map(|pages| self.frames.addresses(pages)).collect();
            runs.sort_unstable_by_key(|run| run.start);
            let mut merged = runs
                .chunk_by(|run, next| run.end == next.start)
                .map(|runs| runs[0].start..runs[runs.len() - 1].end);
            page_table.write_protect(&mut merged).context(*process)?;
        }
        Ok(())
    }

    pub fn discard(&mut self, pages: Pages) -> Result<()> {
        for (process, view) in &mut self.views {
            if view.stripes.contains_key(&pages.stripe) {
                view.page_table.revoke(&mut self.frames.addresses(pages)).context(*process)?;
                view.on_unmapped(pages);
            }
        }
        self.recurring.remove(pages);
        self.frames.discard(pages)
    }

    /// `pages` must share no stripe with pages that are kept.
    pub fn discard_range(&mut self, pages: Range<usize>) -> Result<()> {
        let BankFile { striping, page_bytes, address, .. } = *self.frames;
        let (stripes, offsets) =
            (striping.stripes(&pages), pages.start * page_bytes..pages.end * page_bytes);
        for (process, view) in &mut self.views {
            let run = address + offsets.start..address + offsets.end;
            view.page_table.revoke(&mut std::iter::once(run)).context(*process)?;
            view.stripes.retain(|stripe, _| !stripes.contains(stripe));
        }
        self.recurring.forget(&stripes);
        if offsets.is_empty() { Ok(()) } else { self.frames.punch(offsets) }
    }
}
