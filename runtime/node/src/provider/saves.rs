//! A standing store's saves, in the folders that this host can reach.

use std::fs::{self, File};
use std::io::{BufReader, BufWriter, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use pagemesh_client::{Cargo, GroupId};
use pagemesh_pfs::{Disk, Disks, LocalDisks, NodeId};
use pagemesh_standing::save::{self, FileName, Listing, SaveId};
use pagemesh_standing::{Provider, Restored};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SaveFile {
    pub folder: usize,
    pub name: FileName,
}

impl SaveFile {
    fn path(&self, store: &Path) -> PathBuf {
        store.join(format!("node-{}/{}", self.folder, self.name))
    }
}

fn disks(store: &Path) -> LocalDisks {
    LocalDisks { root: store.to_owned() }
}

fn list(store: &Path) -> Vec<SaveFile> {
    let in_folder = |node: NodeId| {
        let names = disks(store).open(node).list().unwrap_or_default();
        names.into_iter().filter_map(move |name| {
            Some(SaveFile { folder: node.0, name: FileName::parse(&name)? })
        })
    };
    disks(store).present().unwrap_or_default().into_iter().flat_map(in_folder).collect()
}

/// Fails if a newer release has written one.
pub fn find(store: &Path) -> Result<Vec<SaveFile>> {
    let files = list(store);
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
    let is_abandoned = |old: &SaveFile| old.folder == folder && old.name.save.run == save.run;
    list(store)
        .into_iter()
        .filter(is_abandoned)
        .for_each(|old| _ = fs::remove_file(old.path(store)));
    let path = SaveFile { folder, name: FileName { save, is_committed: false } }.path(store);
    let write = || {
        disks(store).create(NodeId(folder))?;
        let file = File::create(&path)?;
        save::write(BufWriter::new(&file), save, listing, copies)?;
        file.sync_all()?;
        disks(store).open(NodeId(folder)).sync_names()?;
        disks(store).sync()
    };
    write()
        .inspect_err(|_| _ = fs::remove_file(&path))
        .with_context(|| format!("cannot write {path:?}"))
}

/// Marks this node's file as part of a whole save, and then removes the saves before it.
pub fn commit(store: &Path, folder: usize, save: SaveId) -> Result<()> {
    let [prepared, committed] = [false, true]
        .map(|is_committed| SaveFile { folder, name: FileName { save, is_committed } }.path(store));
    fs::rename(prepared, committed)?;
    disks(store).open(NodeId(folder)).sync_names()?;
    let is_older =
        |old: &SaveFile| old.name.save.store == save.store && old.name.save.number < save.number;
    list(store).into_iter().filter(is_older).for_each(|old| _ = fs::remove_file(old.path(store)));
    Ok(())
}
