//! A disk that keeps synced and unsynced bytes apart, and loses the second kind in every way.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use fastrand::Rng;
use pagemesh_pfs::Disk;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

impl Change {
    fn apply(&self, contents: &mut Vec<u8>) {
        match self {
            Self::Write(offset, bytes) => {
                contents.resize(contents.len().max(offset + bytes.len()), 0);
                contents[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Self::Truncate(length) => contents.resize(*length, 0),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct File {
    visible: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

/// One atomic change to the folder's names: a file is created, renamed or removed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Naming {
    removed: Option<String>,
    given: Option<(String, usize)>,
}

impl Naming {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        self.removed.iter().for_each(|name| _ = names.remove(name));
        names.extend(self.given.clone());
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SimDisk {
    files: Vec<File>,
    visible_names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<Naming>,
    /// How many more changes and syncs work before the disk goes dead.
    pub calls_left: Option<usize>,
    pub skips_syncs: bool,
    /// The errno with which every write fails, as on a full disk.
    pub write_error: Option<i32>,
}

impl SimDisk {
    /// Each unsynced write survives whole, in part, as noise or not at all, whatever became of
    /// those before it. Each unsynced change of name survives or not.
    pub fn cut_power(&mut self, rng: &mut Rng) {
        for file in &mut self.files {
            for change in std::mem::take(&mut file.unsynced) {
                match (rng.u32(..5), change) {
                    (0 | 1, _) => {}
                    (2, Change::Write(offset, bytes)) => {
                        let start = rng.usize(..=bytes.len());
                        let part = bytes[start..rng.usize(start..=bytes.len())].to_vec();
                        Change::Write(offset + start, part).apply(&mut file.durable);
                    }
                    (3, Change::Write(offset, mut bytes)) => {
                        rng.fill(&mut bytes);
                        Change::Write(offset, bytes).apply(&mut file.durable);
                    }
                    (_, change) => change.apply(&mut file.durable),
                }
            }
            file.visible.clone_from(&file.durable);
        }
        for naming in std::mem::take(&mut self.unsynced_names).into_iter().filter(|_| rng.bool()) {
            naming.apply(&mut self.durable_names);
        }
        self.visible_names.clone_from(&self.durable_names);
        self.calls_left = None;
    }

    /// Flips a byte of one file, cuts it short or empties it, behind everyone's back.
    pub fn damage(&mut self, rng: &mut Rng) {
        let Some(&index) = rng.choice(self.visible_names.values()) else { return };
        let file = &mut self.files[index];
        // The pages are at the end.
        let place = file.durable.len().saturating_sub(rng.usize(1..200));
        match file.durable.get_mut(place) {
            Some(byte) if rng.bool() => *byte ^= 1 << rng.u32(..8),
            _ => file.durable.truncate(if rng.u32(..4) == 0 { 0 } else { place }),
        }
        file.visible.clone_from(&file.durable);
    }

    pub fn check_writable(&self) -> io::Result<()> {
        self.write_error.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }

    fn draw_power(&mut self) -> io::Result<()> {
        match &mut self.calls_left {
            Some(0) => return Err(io::Error::other("the disk has no power")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.visible_names.get(name).copied().ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn name(&mut self, naming: Naming) {
        naming.apply(&mut self.visible_names);
        self.unsynced_names.push(naming);
    }

    fn change(&mut self, name: &str, change: Change) -> io::Result<()> {
        self.draw_power()?;
        let index = self.find(name).unwrap_or_else(|_| {
            let index = self.files.len();
            self.files.push(File::default());
            self.name(Naming { removed: None, given: Some((name.to_owned(), index)) });
            index
        });
        change.apply(&mut self.files[index].visible);
        self.files[index].unsynced.push(change);
        Ok(())
    }
}

impl Disk for SimDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        Ok(self.visible_names.keys().cloned().collect())
    }

    fn length(&mut self, name: &str) -> io::Result<usize> {
        Ok(self.files[self.find(name)?].visible.len())
    }

    fn read(&mut self, name: &str, offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        let found = self.files[self.find(name)?].visible.get(offset..offset + bytes.len());
        bytes.copy_from_slice(found.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()> {
        self.check_writable()?;
        self.change(name, Change::Write(offset, bytes.to_vec()))
    }

    fn truncate(&mut self, name: &str, length: usize) -> io::Result<()> {
        self.change(name, Change::Truncate(length))
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.draw_power()?;
        let index = self.find(name)?;
        if !self.skips_syncs {
            let file = &mut self.files[index];
            file.durable.clone_from(&file.visible);
            file.unsynced.clear();
        }
        Ok(())
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.draw_power()?;
        let given = Some((to.to_owned(), self.find(from)?));
        self.name(Naming { removed: Some(from.to_owned()), given });
        Ok(())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.draw_power()?;
        self.find(name)?;
        self.name(Naming { removed: Some(name.to_owned()), given: None });
        Ok(())
    }

    fn sync_names(&mut self) -> io::Result<()> {
        self.draw_power()?;
        self.durable_names.clone_from(&self.visible_names);
        self.unsynced_names.clear();
        Ok(())
    }
}
