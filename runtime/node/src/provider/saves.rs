//! A standing store's saves, in the folders that this host can reach.

use std::fs::{self, File};
use std::io::{BufReader, BufWriter, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use pagemesh_client::{Cargo, GroupId};
use pagemesh_pfs::{Disk, Disks, FolderId, LocalDisks};
use pagemesh_standing::save::{self, FileName, Listing, SaveId};
use pagemesh_standing::{Provider, Restored, Saved};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SaveFile {
    pub folder: usize,
    pub name: FileName,
}

impl SaveFile {
    fn path(&self, store: &Path) -> PathBuf {
        disks(store).open(FolderId(self.folder)).path().join(self.name.to_string())
    }
}

fn disks(store: &Path) -> LocalDisks {
    LocalDisks { root: store.to_owned() }
}

fn list_folder(store: &Path, folder: usize) -> Result<Vec<SaveFile>> {
    let mut disk = disks(store).open(FolderId(folder));
    let names = disk.list().with_context(|| {
        format!("cannot look for a save in {:?}. Make it readable, or move it away", disk.path())
    })?;
    let parse = |name: String| Some(SaveFile { folder, name: FileName::parse(&name)? });
    Ok(names.into_iter().filter_map(parse).collect())
}

/// What cannot be removed only takes room.
fn remove_where(store: &Path, is_meant: impl Fn(&SaveFile) -> bool) {
    let folders = disks(store).present().unwrap_or_default().into_iter();
    let files = folders.flat_map(|node| list_folder(store, node.0).unwrap_or_default());
    files.filter(is_meant).for_each(|old| _ = fs::remove_file(old.path(store)));
}

/// Fails if a folder cannot be listed, or a newer release has written one.
pub fn find(store: &Path) -> Result<Vec<SaveFile>> {
    let mut files = Vec::new();
    for node in disks(store).present().with_context(|| format!("cannot list {store:?}"))? {
        files.extend(list_folder(store, node.0)?);
    }
    for path in files.iter().map(|file| file.path(store)) {
        if let Err(error) = File::open(&path).and_then(|mut file| save::read_start(&mut file))
            && error.kind() == ErrorKind::Unsupported
        {
            bail!("cannot read {path:?}: {error}");
        }
    }
    Ok(files)
}

pub(super) fn load(store: &Path, files: &[SaveFile], provider: &mut Provider) -> Restored {
    let mut restored = Restored::default();
    for file in files {
        let (path, mut damaged) = (file.path(store), 0);
        let listing = File::open(&path).and_then(|opened| {
            save::read(BufReader::new(opened), file.name.save, |listed, copy| {
                let is_loaded =
                    copy.is_some_and(|copy| provider.load(listed.id, &listed.spec, copy));
                restored.held.extend(is_loaded.then_some(listed.id));
                damaged += usize::from(!is_loaded);
            })
        });
        restored
            .troubles
            .extend((damaged > 0).then(|| format!("damaged copies in {path:?}: {damaged}")));
        match listing {
            Ok(listing) => restored.listing = Some(listing),
            Err(error) => restored.troubles.push(format!("cannot read {path:?}: {error}")),
        }
    }
    restored
}

pub(super) fn prepare(
    store: &Path,
    folder: usize,
    save: SaveId,
    listing: &Listing,
    copies: &[(GroupId, Cargo)],
) -> Result<()> {
    // What an earlier attempt has left could be all that stands in the way.
    remove_where(store, |old| {
        old.folder == folder && old.name.save.run == save.run && old.name.save < save
    });
    let path = SaveFile { folder, name: FileName { save, is_committed: false } }.path(store);
    let write = || {
        disks(store).create(FolderId(folder))?;
        let file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&path)?;
        save::write(BufWriter::new(&file), save, listing, copies)?;
        file.sync_all()?;
        disks(store).open(FolderId(folder)).sync_names()?;
        disks(store).sync()
    };
    write()
        .inspect_err(|_| _ = fs::remove_file(&path))
        .with_context(|| format!("cannot write {path:?}"))
}

/// Marks this node's file as part of a whole save, and then removes the saves that it replaces.
pub fn commit(store: &Path, folder: usize, Saved { id: save, has_given_up }: Saved) -> Result<()> {
    let [prepared, committed] = [false, true]
        .map(|is_committed| SaveFile { folder, name: FileName { save, is_committed } }.path(store));
    match fs::rename(&prepared, &committed) {
        // The node was away or could not write, and has no part in it.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(()),
        renamed => renamed.and_then(|()| disks(store).open(FolderId(folder)).sync_names()),
    }
    .with_context(|| {
        format!("the save is not marked as whole. Unless another node has marked it, rename {prepared:?} to end in .committed before the next `up`")
    })?;
    remove_where(store, |old| {
        !has_given_up && old.name.save.store == save.store && old.name.save.number < save.number
    });
    Ok(())
}
