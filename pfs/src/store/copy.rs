//! Moving whole files into, out of and around a store, a stripe at a time.

use std::io::{Read, Write};

use super::Store;
use crate::{Area, Cargo, Catalogue, Disks, Error, FileEntry, Layout, PageMask, Pages, Result};

impl<S: Disks> Store<S> {
    /// Stores all that `source` gives, in place of any file of that name. `on_progress` is told of
    /// each further number of bytes, here and below.
    pub fn import(
        &mut self,
        name: &str,
        mut source: impl Read,
        mut on_progress: impl FnMut(usize),
    ) -> Result<()> {
        crate::check_name(name)?;
        self.settle()?;
        let mut next = self.draft();
        let mut entry = next.create(name, 0)?;
        let stripe_bytes = next.stripe_bytes();
        let mut buffer = Vec::with_capacity(stripe_bytes);
        for stripe in 0.. {
            buffer.clear();
            let length = source
                .by_ref()
                .take(stripe_bytes as u64)
                .read_to_end(&mut buffer)
                .map_err(Error::Stream)?;
            entry.bytes += length;
            next.check_size(entry.bytes)?;
            buffer.resize(stripe_bytes, 0);
            self.write_stripe(
                &next,
                entry,
                Pages { stripe, mask: PageMask::below(length.div_ceil(next.page_bytes)) },
                &mut buffer,
            )?;
            on_progress(length);
            if length < stripe_bytes {
                break;
            }
        }
        next.files.insert(name.to_owned(), entry);
        self.commit(next)
    }

    /// Works with a folder missing, and on a disk that cannot be written. Returns how many bad
    /// copies of pages it met; it repairs those that it can.
    pub fn export(
        &mut self,
        name: &str,
        mut sink: impl Write,
        mut on_progress: impl FnMut(usize),
    ) -> Result<usize> {
        let entry = self.catalogue.get(name)?;
        let mut buffer = vec![0; self.catalogue.stripe_bytes()];
        let mut bad_copies = 0;
        let result = self.catalogue.stripes(entry).try_for_each(|pages| {
            bad_copies += self.read_stripe(name, entry, pages, &mut buffer)?;
            let length = buffer.len().min(entry.bytes - pages.stripe * buffer.len());
            on_progress(length);
            sink.write_all(&buffer[..length]).map_err(Error::Stream)
        });
        self.folders.values_mut().for_each(|folder| drop(folder.save_repairs()));
        result.map(|()| bad_copies)
    }

    /// Stripes every file over other nodes, in one commit.
    pub fn restripe(&mut self, layout: Layout, mut on_progress: impl FnMut(usize)) -> Result<()> {
        self.settle_for(&layout)?;
        if layout == self.catalogue.layout {
            return Ok(());
        }
        self.create_folders(layout.live())?;
        let mut next = self.draft();
        next.layout = layout;
        let mut buffer = vec![0; next.stripe_bytes()];
        for (name, old) in self.catalogue.files.clone() {
            let new = next.insert(name.clone(), old.bytes);
            for pages in next.stripes(old) {
                self.read_stripe(&name, old, pages, &mut buffer)?;
                self.write_stripe(&next, new, pages, &mut buffer)?;
                on_progress(buffer.len().min(old.bytes - pages.stripe * buffer.len()));
            }
        }
        self.commit(next)
    }

    /// `pages` must start at the start of the stripe. `buffer` is scrambled.
    fn write_stripe(
        &mut self,
        next: &Catalogue,
        entry: FileEntry,
        pages: Pages,
        buffer: &mut [u8],
    ) -> Result<()> {
        let cargo = Cargo::pack(pages.mask, buffer, next.page_bytes);
        // A new file is zeros until it is written.
        if cargo.filled().is_empty() {
            return Ok(());
        }
        next.layout.copies(pages.stripe).try_for_each(|node| {
            self.folders.get_mut(&node).expect("every node has a folder").write(
                Area::File(entry.id),
                pages.stripe,
                cargo,
            )
        })
    }

    /// Reads from the primary, and from the mirror what the primary lacks. Returns how many pages
    /// of a folder that is present were bad.
    fn read_stripe(
        &mut self,
        name: &str,
        entry: FileEntry,
        pages: Pages,
        buffer: &mut [u8],
    ) -> Result<usize> {
        let page_bytes = self.catalogue.page_bytes;
        let (mut lacking, mut failed_node, mut bad_copies, mut disk_error) =
            (pages.mask, None, 0, None);
        for node in self.catalogue.layout.copies(pages.stripe) {
            let Some(folder) = self.folders.get_mut(&node) else { continue };
            let cargo = folder
                .read(Area::File(entry.id), pages.with(lacking), None)
                .unwrap_or_else(|error| {
                    disk_error = Some(error);
                    Cargo::default()
                });
            cargo.unpack(buffer, page_bytes);
            lacking -= cargo.mask;
            if let Some(folder) =
                failed_node.and_then(|node| self.folders.get_mut(&node)).filter(|_| self.is_settled)
            {
                let _ = folder.repair(entry.id, pages.stripe, None, cargo.borrowed());
            }
            if lacking.is_empty() {
                return Ok(bad_copies);
            }
            (failed_node, bad_copies) = (Some(node), lacking.len());
        }
        let page = self.catalogue.striping.first_page(pages.stripe) + lacking.first().unwrap_or(0);
        Err(disk_error.unwrap_or(Error::Lost { name: name.to_owned(), offset: page * page_bytes }))
    }
}
