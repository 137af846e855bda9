//! A store's files, by name.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Starts the name of a file that holds an array, and no other.
pub(crate) const ARRAY_MARK: char = '\0';

/// What the user calls the file of this name in a catalogue.
pub fn describe_file(name: &str) -> String {
    name.strip_prefix(ARRAY_MARK)
        .map_or_else(|| format!("file {name:?}"), |array| format!("checkpointed array {array:?}"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileEntry {
    pub id: FileId,
    pub bytes: usize,
    /// The commit that last changed the file.
    pub version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct FileRow {
    name_start: usize,
    name_end: usize,
    entry: FileEntry,
}

/// A sorted map that takes two allocations, however many files it has. Every start of a job copies
/// the table dozens of times between its processes, and a `BTreeMap` would allocate for each name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct FileTable {
    /// All names, joined in their order.
    names: String,
    rows: Vec<FileRow>,
}

impl FileTable {
    fn name(&self, row: &FileRow) -> &str {
        &self.names[row.name_start..row.name_end]
    }

    fn find(&self, name: &str) -> Result<usize, usize> {
        self.rows.binary_search_by(|row| self.name(row).cmp(name))
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn get(&self, name: &str) -> Option<FileEntry> {
        self.find(name).ok().map(|at| self.rows[at].entry)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &FileEntry)> {
        self.rows.iter().map(|row| (self.name(row), &row.entry))
    }

    pub fn values(&self) -> impl Iterator<Item = &FileEntry> {
        self.rows.iter().map(|row| &row.entry)
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut FileEntry> {
        self.rows.iter_mut().map(|row| &mut row.entry)
    }

    /// Replaces any entry of that name.
    pub(crate) fn insert(&mut self, name: &str, entry: FileEntry) {
        match self.find(name) {
            Ok(at) => self.rows[at].entry = entry,
            Err(at) => {
                let name_start = self.rows.get(at).map_or(self.names.len(), |row| row.name_start);
                self.names.insert_str(name_start, name);
                for row in &mut self.rows[at..] {
                    row.name_start += name.len();
                    row.name_end += name.len();
                }
                self.rows
                    .insert(at, FileRow { name_start, name_end: name_start + name.len(), entry });
            }
        }
    }

    /// Appends an entry. Returns `None` if its name is out of order.
    pub(crate) fn push(&mut self, name: &str, entry: FileEntry) -> Option<()> {
        if self.rows.last().is_some_and(|last| self.name(last) >= name) {
            return None;
        }
        let name_start = self.names.len();
        self.names.push_str(name);
        self.rows.push(FileRow { name_start, name_end: self.names.len(), entry });
        Some(())
    }

    pub(crate) fn retain(&mut self, is_kept: impl Fn(&str) -> bool) {
        for (name, &entry) in std::mem::take(self).iter().filter(|(name, _)| is_kept(name)) {
            self.push(name, entry).expect("the names are in order");
        }
    }

    pub fn remove(&mut self, name: &str) {
        self.retain(|other| other != name);
    }
}

impl Serialize for FileTable {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

/// Borrows the names from the input, which must be in memory.
impl<'de> Deserialize<'de> for FileTable {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut table = Self::default();
        let mut entries = Vec::<(&str, FileEntry)>::deserialize(deserializer)?.into_iter();
        let filled = entries.try_for_each(|(name, entry)| table.push(name, entry));
        filled.map(|()| table).ok_or_else(|| serde::de::Error::custom("file names out of order"))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_behaves_like_a_sorted_map(
            steps in proptest::collection::vec(("[abé]{1,3}", proptest::option::of(0..9u64)), 0..60),
        ) {
            let (mut table, mut map) = (FileTable::default(), BTreeMap::new());
            for (name, id) in steps {
                match id.map(|id| FileEntry { id: FileId(id), bytes: 0, version: 0 }) {
                    Some(entry) => (table.insert(&name, entry), map.insert(name.clone(), entry)),
                    None => (table.remove(&name), map.remove(&name)),
                };
                prop_assert_eq!(table.get(&name), map.get(&name).copied());
                prop_assert!(table.iter().eq(map.iter().map(|(name, entry)| (name.as_str(), entry))));
            }
        }
    }
}
