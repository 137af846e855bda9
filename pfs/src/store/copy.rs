//! Moving whole files into, out of and around a store, a stripe at a time.

use std::io::{Read, Write};

use super::Store;
use crate::{
    Area, Catalogue, Disks, Error, FileEntry, FolderId, Layout, PageMask, Pages, Payload, Result,
};

/// Files on their way into a store. They all arrive in one commit, or not at all.
pub struct Import<'a, S: Disks> {
    store: &'a mut Store<S>,
    next: Catalogue,
}

impl<S: Disks> Import<'_, S> {
    /// Stores all that `source` gives, in place of any file of that name. `on_progress` is told how
    /// many more bytes are done. After an error, the store must be opened anew.
    pub fn add(
        &mut self,
        name: &str,
        mut source: impl Read,
        mut on_progress: impl FnMut(usize),
    ) -> Result<()> {
        let Self { store, next } = self;
        let mut entry = next.create(name, 0)?;
        let stripe_bytes = next.stripe_bytes();
        let mut buffer = Vec::with_capacity(stripe_bytes);
        for stripe in 0.. {
            buffer.clear();
            let mut piece = source.by_ref().take(stripe_bytes as u64);
            let length = piece.read_to_end(&mut buffer).map_err(Error::Stream)?;
            entry.bytes += length;
            next.check_size(entry.bytes)?;
            buffer.resize(length.next_multiple_of(next.page_bytes), 0);
            let mask = PageMask::below(length.div_ceil(next.page_bytes));
            store.write_stripe(next, entry, Pages { stripe, mask }, &mut buffer)?;
            on_progress(length);
            if length < stripe_bytes {
                break;
            }
        }
        next.files.insert(name, entry);
        Ok(())
    }

    pub fn commit(self) -> Result<()> {
        self.store.commit(self.next)
    }
}

impl<S: Disks> Store<S> {
    pub fn begin_import(&mut self) -> Result<Import<'_, S>> {
        self.settle()?;
        Ok(Import { next: self.draft(), store: self })
    }

    /// Imports one file.
    pub fn import(
        &mut self,
        name: &str,
        source: impl Read,
        on_progress: impl FnMut(usize),
    ) -> Result<()> {
        let mut import = self.begin_import()?;
        import.add(name, source, on_progress)?;
        import.commit()
    }

    /// Copies a file to `sink`, even with a folder missing or a disk that cannot be written.
    /// Returns how many bad copies of pages it met; it repairs those that it can.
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

    /// Stripes every file over other nodes, in one commit. `folders` has one for each of them.
    pub fn restripe(
        &mut self,
        layout: Layout,
        folders: &[FolderId],
        mut on_progress: impl FnMut(usize),
    ) -> Result<()> {
        if !self.exists() {
            self.catalogue.place_on(layout.clone(), folders);
        }
        let wanted: Vec<_> = layout.live().map(|node| folders[node.0]).collect();
        match self.settle_for(&wanted) {
            Err(Error::Disk(error)) if !wanted.contains(&error.folder) => {
                self.mark_failed(error.folder);
                self.settle_for(&wanted)?
            }
            result => result?,
        }
        if layout == self.catalogue.layout && folders == self.catalogue.folders() {
            return Ok(());
        }
        self.create_folders(wanted.into_iter())?;
        let mut next = self.draft();
        next.place_on(layout, folders);
        let mut buffer = vec![0; next.stripe_bytes()];
        for (name, &old) in self.catalogue.files.clone().iter() {
            let new = next.insert(name, old.bytes);
            for pages in next.stripes(old) {
                self.read_stripe(name, old, pages, &mut buffer)?;
                self.write_stripe(&next, new, pages, &mut buffer)?;
                on_progress(buffer.len().min(old.bytes - pages.stripe * buffer.len()));
            }
        }
        self.commit(next)
    }

    /// Writes both copies of `pages`, which must start at the stripe's start. It scrambles
    /// `buffer`.
    fn write_stripe(
        &mut self,
        next: &Catalogue,
        entry: FileEntry,
        pages: Pages,
        buffer: &mut [u8],
    ) -> Result<()> {
        let payload = Payload::pack(pages.mask, buffer, next.page_bytes);
        // A new file is zeros until it is written.
        if payload.filled().is_empty() {
            return Ok(());
        }
        next.copies(pages.stripe)
            .try_for_each(|id| self.folder(id).write(Area::File(entry.id), pages.stripe, payload))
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
        let (mut lacking, mut bad_folder, mut bad_copies, mut disk_error) =
            (pages.mask, None, 0, None);
        for id in self.catalogue.copies(pages.stripe) {
            let folder = self.folders.get_mut(&id).or(self.failed_folders.get_mut(&id));
            let Some(folder) = folder else { continue };
            let payload = folder
                .read(Area::File(entry.id), pages.with(lacking), None)
                .unwrap_or_else(|error| {
                    disk_error = Some(error);
                    Payload::default()
                });
            payload.unpack(buffer, page_bytes);
            lacking -= payload.mask;
            if let Some(folder) =
                bad_folder.and_then(|id| self.folders.get_mut(&id)).filter(|_| self.is_settled)
            {
                let _ = folder.repair(entry.id, pages.stripe, None, payload.borrowed());
            }
            if lacking.is_empty() {
                return Ok(bad_copies);
            }
            (bad_folder, bad_copies) = (Some(id), lacking.len());
        }
        let page = self.catalogue.striping.first_page(pages.stripe) + lacking.first().unwrap_or(0);
        Err(disk_error.unwrap_or(Error::Lost { name: name.to_owned(), offset: page * page_bytes }))
    }
}
