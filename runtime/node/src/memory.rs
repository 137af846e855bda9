//! The node's pages, and what each rank may do with them.
//!
//! Pages live in a memfd that every rank maps. Because minor faults are caught, a page in the file
//! is invisible to a rank until it is mapped for that rank.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use pagemesh_link::{Fault, Uffd};
use pagemesh_pfs::{Cargo, PageMask, Pages, Striping};
use pagemesh_protocol::{Access, Config, Rank};

/// What is known of one rank's page table for one stripe.
#[derive(Clone, Copy, Default)]
struct Mapped {
    /// Only a hint: the kernel drops entries when it swaps a page out.
    present: PageMask,
    /// Never misses a page that the rank can write.
    maybe_writable: PageMask,
}

struct View {
    uffd: Uffd,
    stripes: HashMap<usize, Mapped>,
}

#[derive(Clone, Copy)]
struct Geometry {
    striping: Striping,
    page_bytes: usize,
    address: usize,
}

impl Geometry {
    fn offsets(self, pages: Pages) -> impl Iterator<Item = Range<usize>> {
        self.striping
            .runs(pages)
            .map(move |run| run.start * self.page_bytes..run.end * self.page_bytes)
    }

    fn addresses(self, pages: Pages) -> impl Iterator<Item = Range<usize>> {
        self.offsets(pages).map(move |run| self.address + run.start..self.address + run.end)
    }
}

pub(crate) struct Memory {
    file: File,
    geometry: Geometry,
    views: BTreeMap<Rank, View>,
    zeros: Vec<u8>,
}

/// A rank can die at any moment, and then has no page table to change.
fn unless_gone(result: nix::Result<()>) -> nix::Result<()> {
    result.or_else(|errno| if errno == Errno::ESRCH { Ok(()) } else { Err(errno) })
}

const UNMAPPED: &str = "the program must not unmap or remap shared memory";

impl Memory {
    pub fn new(config: &Config, address: usize) -> Result<Self> {
        let Config { striping, page_bytes, space_pages, .. } = *config;
        Ok(Self {
            file: pagemesh_link::create_memory(space_pages * page_bytes)?,
            geometry: Geometry { striping, page_bytes, address },
            views: BTreeMap::new(),
            zeros: vec![0; striping.stripe_pages() * page_bytes],
        })
    }

    pub fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    pub fn attach(&mut self, rank: Rank, uffd: Uffd) {
        self.views.insert(rank, View { uffd, stripes: HashMap::new() });
    }

    /// The rank's waiting faults, each with its page.
    pub fn read_faults(&mut self, rank: Rank) -> Result<Vec<(usize, Fault)>> {
        let Some(view) = self.views.get_mut(&rank) else { return Ok(Vec::new()) };
        let mut faults = Vec::new();
        view.uffd.read_events(&mut faults).context("cannot read page faults")?;
        let Geometry { striping, page_bytes, address } = self.geometry;
        let locate = |fault: Fault| {
            let page = (fault.address - address) / page_bytes;
            let Pages { stripe, mask } = striping.locate(page);
            if let Some(mapped) = view.stripes.get_mut(&stripe).filter(|_| !fault.is_protected) {
                mapped.present -= mask;
            }
            (page, fault)
        };
        Ok(faults.into_iter().map(locate).collect())
    }

    pub fn map(&mut self, rank: Rank, pages: Pages, access: Access) -> Result<()> {
        let Some(View { uffd, stripes }) = self.views.get_mut(&rank) else { return Ok(()) };
        let mapped = stripes.entry(pages.stripe).or_default();
        let (absent, present) = (pages.mask - mapped.present, pages.mask & mapped.present);
        mapped.present |= pages.mask;
        let geometry = self.geometry;
        let mut result = Ok(());
        if access == Access::Write {
            mapped.maybe_writable |= pages.mask;
            result = geometry
                .addresses(pages.with(present))
                .try_for_each(|run| uffd.remove_write_protection(run));
        }
        let install = |run| install(uffd, run, access, geometry.page_bytes);
        unless_gone(
            result.and_then(|()| geometry.addresses(pages.with(absent)).try_for_each(install)),
        )
        .with_context(|| format!("cannot map pages for rank {rank} ({UNMAPPED})"))
    }

    pub fn protect(&mut self, pages: Pages) -> Result<()> {
        for (rank, View { uffd, stripes }) in &mut self.views {
            let Some(mapped) = stripes.get_mut(&pages.stripe) else { continue };
            let writable = pages.with(pages.mask & mapped.maybe_writable);
            unless_gone(
                self.geometry.addresses(writable).try_for_each(|run| uffd.write_protect(run)),
            )
            .with_context(|| format!("cannot protect pages of rank {rank} ({UNMAPPED})"))?;
            mapped.maybe_writable -= pages.mask;
        }
        Ok(())
    }

    pub fn discard(&mut self, pages: Pages) -> Result<()> {
        for view in self.views.values_mut() {
            if let Some(mapped) = view.stripes.get_mut(&pages.stripe) {
                mapped.present -= pages.mask;
                mapped.maybe_writable -= pages.mask;
                if (mapped.present | mapped.maybe_writable).is_empty() {
                    view.stripes.remove(&pages.stripe);
                }
            }
        }
        self.geometry.offsets(pages).try_for_each(|run| self.punch(run))
    }

    /// `pages` must share no stripe with pages that are kept.
    pub fn discard_range(&mut self, pages: Range<usize>) -> Result<()> {
        let Geometry { striping, page_bytes, .. } = self.geometry;
        let stripes = striping.stripes(&pages);
        for view in self.views.values_mut() {
            view.stripes.retain(|stripe, _| !stripes.contains(stripe));
        }
        if pages.is_empty() {
            Ok(())
        } else {
            self.punch(pages.start * page_bytes..pages.end * page_bytes)
        }
    }

    /// A hole takes the pages out of every rank's page table.
    fn punch(&self, offsets: Range<usize>) -> Result<()> {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(&self.file, mode, offsets.start.try_into()?, offsets.len().try_into()?)
            .context("cannot free pages")
    }

    /// `buffer` must hold a stripe.
    pub fn capture<'a>(&self, pages: Pages, buffer: &'a mut [u8]) -> Result<Cargo<&'a [u8]>> {
        let mut rest = &mut *buffer;
        for run in self.geometry.offsets(pages) {
            let bytes = rest.split_off_mut(..run.len()).expect("the buffer holds a stripe");
            self.file.read_exact_at(bytes, run.start as u64).context("cannot read pages")?;
        }
        Ok(Cargo::pack(pages.mask, buffer, self.geometry.page_bytes))
    }

    pub fn store(&self, stripe: usize, cargo: Cargo<&[u8]>) -> Result<()> {
        self.zero(Pages { stripe, mask: cargo.blank })?;
        self.write(Pages { stripe, mask: cargo.filled() }, cargo.bytes)
    }

    fn write(&self, pages: Pages, mut bytes: &[u8]) -> Result<()> {
        for run in self.geometry.offsets(pages) {
            let piece = bytes.split_off(..run.len()).expect("a cargo has all its pages");
            self.file
                .write_all_at(piece, run.start as u64)
                .context("the machine has no memory left for shared pages. Lower --memory")?;
        }
        Ok(())
    }

    pub fn zero(&self, pages: Pages) -> Result<()> {
        self.write(pages, &self.zeros[..pages.mask.len() * self.geometry.page_bytes])
    }
}

fn install(
    uffd: &Uffd,
    mut addresses: Range<usize>,
    access: Access,
    page_bytes: usize,
) -> nix::Result<()> {
    while !addresses.is_empty() {
        addresses.start += match uffd.r#continue(addresses.clone(), access == Access::Read) {
            // The fault that cleared the hint had been served by the time it was read.
            Err(Errno::EEXIST) => {
                let page = addresses.start..addresses.start + page_bytes;
                match access {
                    Access::Read => uffd.wake(page)?,
                    Access::Write => uffd.remove_write_protection(page)?,
                }
                page_bytes
            }
            result => result?,
        };
    }
    Ok(())
}
