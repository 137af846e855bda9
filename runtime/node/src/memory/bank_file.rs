//! The bytes of one bank of pages, in a memfd as long as the job's address space.
//!
//! A rank maps the frames' file, but cannot see a page of it until the node installs that page in
//! the rank's page table. So any thread may fill a frame that the protocol has reserved.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use nix::fcntl::{FallocateFlags, copy_file_range, fallocate};
use pagemesh_pfs::{PageMask, Pages, Payload, Striping};
use pagemesh_protocol::Config;

pub(crate) struct BankFile {
    pub file: File,
    pub striping: Striping,
    pub page_bytes: usize,
    /// Where the job's address space begins in every rank.
    pub address: usize,
    zeros: Vec<u8>,
}

impl BankFile {
    pub fn new(config: &Config) -> Result<Self> {
        let Config { striping, page_bytes, .. } = *config;
        let file = pagemesh_os::create_memory(config.program.space_bytes)?;
        let zeros = vec![0; striping.stripe_pages() * page_bytes];
        Ok(Self { file, striping, page_bytes, address: config.program.space_address, zeros })
    }

    pub fn offsets(&self, pages: Pages) -> impl Iterator<Item = Range<usize>> {
        self.striping.runs(pages).map(|run| run.start * self.page_bytes..run.end * self.page_bytes)
    }

    pub fn addresses(&self, pages: Pages) -> impl Iterator<Item = Range<usize>> {
        self.offsets(pages).map(|run| self.address + run.start..self.address + run.end)
    }

    /// Copies pages to their places in another bank, within the kernel.
    pub fn copy_to(&self, other: &Self, pages: Pages) -> Result<()> {
        for run in self.offsets(pages) {
            let (mut from, mut to, end): (i64, i64, i64) =
                (run.start.try_into()?, run.start.try_into()?, run.end.try_into()?);
            while from < end {
                let length = (end - from).try_into()?;
                let copied = copy_file_range(
                    &self.file,
                    Some(&mut from),
                    &other.file,
                    Some(&mut to),
                    length,
                )
                .context("cannot copy the pages of a checkpoint. Lower --memory")?;
                ensure!(copied > 0, "a page is past the end of memory");
            }
            pagemesh_os::check_not_removed(&self.file, run)?;
        }
        Ok(())
    }

    /// Finds memory for the pages, which makes a later write quicker. A failure is left for that
    /// write to report.
    pub fn allocate(&self, pages: Pages) -> Result<()> {
        for run in self.offsets(pages) {
            let (offset, length) = (run.start.try_into()?, run.len().try_into()?);
            let _ = fallocate(&self.file, FallocateFlags::empty(), offset, length);
        }
        Ok(())
    }

    pub fn discard(&self, pages: Pages) -> Result<()> {
        self.offsets(pages).try_for_each(|run| self.punch(run))
    }

    /// Frees these bytes. The hole also takes their pages out of every rank's page table.
    pub fn punch(&self, offsets: Range<usize>) -> Result<()> {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(&self.file, mode, offsets.start.try_into()?, offsets.len().try_into()?)
            .context("cannot free pages")
    }

    pub fn check_not_removed(&self, pages: Pages) -> Result<()> {
        self.offsets(pages).try_for_each(|run| pagemesh_os::check_not_removed(&self.file, run))
    }

    /// Each run of `part`, with its place among the bytes of all pages of `whole`.
    pub fn runs_within(
        &self,
        part: Pages,
        whole: PageMask,
    ) -> impl Iterator<Item = (usize, Range<usize>)> {
        let first = self.striping.first_page(part.stripe);
        self.offsets(part).map(move |run| {
            let start = (whole & PageMask::below(run.start / self.page_bytes - first)).len()
                * self.page_bytes;
            (run.start, start..start + run.len())
        })
    }

    pub fn read(&self, part: Pages, whole: PageMask, buffer: &mut [u8]) -> Result<()> {
        let mut runs = self.runs_within(part, whole);
        runs.try_for_each(|(offset, place)| {
            self.file.read_exact_at(&mut buffer[place], offset as u64)
        })
        .context("cannot read pages")
    }

    pub fn store(&self, part: Pages, payload: Payload<&[u8]>) -> Result<()> {
        let blank = part.with(part.mask & payload.blank);
        self.write(blank, blank.mask, &self.zeros)?;
        self.write(part.with(part.mask - payload.blank), payload.filled(), payload.bytes)
    }

    fn write(&self, part: Pages, whole: PageMask, bytes: &[u8]) -> Result<()> {
        let mut runs = self.runs_within(part, whole);
        runs.try_for_each(|(offset, place)| self.file.write_all_at(&bytes[place], offset as u64))
            .context("the machine has no memory left for shared pages. Lower --memory")
    }
}
