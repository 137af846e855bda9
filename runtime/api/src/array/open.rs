//! Making arrays and mapping files.

use bytemuck::Pod;
use pagemesh_os::{Effect, NodeAnswer};

use super::Array;
use super::registration::{RegionKind, Registration};
use crate::session::{type_label, unexpected};
use crate::{Error, Job, Result};

fn bytes_for<T>(name: &str, len: usize) -> Result<usize> {
    let bytes = len.checked_mul(size_of::<T>());
    bytes.ok_or_else(|| {
        Error::invalid_use(format!("{name:?}, of {len} elements, is larger than any address space"))
    })
}

impl Job {
    /// Makes an array of `len` zeros. *Collective.*
    ///
    /// The array starts on a page boundary, and only the pages that are touched take up memory.
    /// Its name is taken until it is [freed](Array::free). After a [rollback](Job::restored), an
    /// array that the checkpoint has is opened with its contents instead.
    pub fn array<T: Pod>(&self, name: &str, len: usize) -> Result<Array<T>> {
        let effect = Effect::Open { name: name.to_owned(), bytes: bytes_for::<T>(name, len)? };
        let call = format!("array({name:?}, {len} {})", type_label::<T>());
        self.open(name, RegionKind::Array, call, effect)
    }

    /// Makes a file of `len` zeros in the job's store, and maps it. *Collective.*
    ///
    /// The file takes the place of any that had this name when the job ends well, or at the next
    /// [permanent checkpoint](crate::Level::Permanent).
    pub fn create<T: Pod>(&self, name: &str, len: usize) -> Result<Array<T>> {
        let effect =
            Effect::CreateFile { name: name.to_owned(), bytes: bytes_for::<T>(name, len)? };
        let call = format!("create({name:?}, {len} {})", type_label::<T>());
        self.open(name, RegionKind::WritableFile, call, effect)
    }

    /// Maps a file of the job's store for reading. Its pages are loaded as they are touched.
    /// *Collective.*
    pub fn map<T: Pod>(&self, name: &str) -> Result<Array<T>> {
        self.map_file(name, RegionKind::ReadOnlyFile, "map")
    }

    /// Maps a file of the job's store for reading and writing. *Collective.*
    ///
    /// The changes to all files are committed together when the job ends well, and at each
    /// [permanent checkpoint](crate::Level::Permanent).
    pub fn map_mut<T: Pod>(&self, name: &str) -> Result<Array<T>> {
        self.map_file(name, RegionKind::WritableFile, "map_mut")
    }

    fn map_file<T: Pod>(&self, name: &str, kind: RegionKind, method: &str) -> Result<Array<T>> {
        let (is_writable, unit_bytes) = (kind == RegionKind::WritableFile, size_of::<T>());
        let effect = Effect::MapFile { name: name.to_owned(), is_writable, unit_bytes };
        self.open(name, kind, format!("{method}({name:?}, {})", type_label::<T>()), effect)
    }

    fn open<T: Pod>(
        &self,
        name: &str,
        kind: RegionKind,
        call: String,
        effect: Effect,
    ) -> Result<Array<T>> {
        if size_of::<T>() == 0 || align_of::<T>() > self.page_size() {
            return Err(Error::invalid_use(
                "an array's elements must have a size, and need no more than page alignment",
            ));
        }
        let registration = Registration::new(*self, name, kind)?;
        match self.session.collective(call, effect, &[]) {
            Ok(NodeAnswer::Array { offset, bytes })
                if offset.saturating_add(bytes) <= self.session.info.space_bytes =>
            {
                // SAFETY: the guard above keeps the offset inside the mapping.
                let start = unsafe { self.session.space.mapping().start().add(offset) }.cast();
                let registration = Registration { offsets: offset..offset + bytes, ..registration };
                Array { registration, start, len: bytes / size_of::<T>() }.described()
            }
            failure => {
                registration.unregister();
                Err(failure.map_or_else(|error| error, unexpected))
            }
        }
    }
}
