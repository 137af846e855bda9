//! The bytes of a node's save file. `docs/standing-store.md` has the layout.

use std::io::{self, ErrorKind, Read, Write};

use pagemesh_blockstore_client::{Attachment, GroupId, PIECE_BYTES, Protocol};
use pagemesh_pfs::record::{Reader, Writer};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{ListedGroup, SaveDescriptor, SaveId, SaveLineage};
use crate::{ClassSpec, GroupSpec};

const MAGIC: &[u8; 8] = b"pm-saved";
const FORMAT_VERSION: u32 = 2;
const MAX_HEAD_BYTES: usize = 256 << 20;

/// All of a file but the copies themselves.
pub struct SaveHead {
    pub descriptor: SaveDescriptor,
    /// When the file was written, in seconds since 1970. Format 1 does not record it.
    pub(super) saved_at: Option<u64>,
    /// Each copy in the file, with the lengths of its pieces.
    index: Vec<(GroupId, Vec<usize>)>,
}

fn write_listed(head: &mut Writer, ListedGroup { id, spec, is_lost, newest_copy }: &ListedGroup) {
    head.number(id.0).size(spec.bytes).size(spec.copies);
    head.size(
        usize::from(spec.protocol == Protocol::Majority)
            | usize::from(spec.is_spread) << 1
            | usize::from(*is_lost) << 2
            | usize::from(spec.class.is_some()) << 3
            | usize::from(spec.is_hashed) << 4
            | usize::from(newest_copy.is_some()) << 5,
    );
    for text in [&spec.name, &spec.home] {
        head.blob(text.as_deref().unwrap_or_default().as_bytes());
    }
    if let Some(ClassSpec { index, count, tolerance }) = spec.class {
        head.size(index).size(count).size(tolerance);
    }
    newest_copy.iter().for_each(|&number| _ = head.number(number));
}

fn read_listed(head: &mut Reader) -> Option<ListedGroup> {
    let (id, bytes, copies, flags) =
        (GroupId(head.number()?), head.size()?, head.size()?, head.size()?);
    let [name, home] =
        [head.text()?, head.text()?].map(|text| Some(text).filter(|text| !text.is_empty()));
    let protocol = if flags & 1 == 0 { Protocol::WriteAll } else { Protocol::Majority };
    let class = if flags & 8 == 0 {
        None
    } else {
        Some(ClassSpec { index: head.size()?, count: head.size()?, tolerance: head.size()? })
    };
    let (is_spread, is_lost, is_hashed) = (flags & 2 != 0, flags & 4 != 0, flags & 16 != 0);
    let spec = GroupSpec { name, bytes, copies, protocol, is_spread, is_hashed, home, class };
    let newest_copy = if flags & 32 == 0 { None } else { Some(head.number()?) };
    Some(ListedGroup { id, spec, is_lost, newest_copy })
}

/// The checksum depends on where a piece belongs, so that a piece in the wrong place is detected
/// too.
fn checksum(save: SaveId, id: GroupId, index: usize, bytes: &[u8]) -> [u8; 8] {
    let seed = (save.run ^ id.0).wrapping_add(save.number << 40).wrapping_add(index as u64);
    xxh3_64_with_seed(bytes, seed).to_le_bytes()
}

/// `saved_at` is in seconds since 1970.
pub fn write(
    mut file: impl Write,
    descriptor: &SaveDescriptor,
    saved_at: u64,
    copies: &[(GroupId, Attachment)],
) -> io::Result<()> {
    let &SaveDescriptor { id: save, ref lineage, is_partial, ref listing } = descriptor;
    let mut head = Writer::default();
    head.number(saved_at).size(is_partial.into());
    head.number(lineage.all_below).size(lineage.saves.len());
    lineage.saves.iter().for_each(|ancestor| _ = head.number(ancestor.number).number(ancestor.run));
    head.size(listing.len());
    listing.iter().for_each(|listed| write_listed(&mut head, listed));
    head.size(copies.len());
    for (id, pieces) in copies {
        head.number(id.0).size(pieces.len());
        pieces.iter().for_each(|piece| _ = head.size(piece.len()));
    }
    let head = head.into_bytes();
    let start =
        [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &(head.len() as u64).to_le_bytes()].concat();
    [&start, &head, &checksum(save, GroupId(0), 0, &head)[..]]
        .iter()
        .try_for_each(|bytes| file.write_all(bytes))?;
    for (id, pieces) in copies {
        for (index, piece) in pieces.iter().enumerate() {
            file.write_all(piece)?;
            file.write_all(&checksum(save, *id, index, piece))?;
        }
    }
    file.flush()
}

fn damaged() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "it is damaged")
}

/// Returns the file's format, and the length of its head.
fn read_start(file: &mut impl Read) -> io::Result<(u32, usize)> {
    let mut start = [0; 20];
    file.read_exact(&mut start)?;
    let mut start = Reader(start.strip_prefix(MAGIC).ok_or_else(damaged)?);
    match (start.array().map(u32::from_le_bytes), start.size()) {
        (Some(version @ 1..=FORMAT_VERSION), Some(length @ ..=MAX_HEAD_BYTES)) => {
            Ok((version, length))
        }
        (Some(version), _) if version > FORMAT_VERSION => Err(io::Error::new(
            ErrorKind::Unsupported,
            format!(
                "it has format {version}, and this pagemesh reads up to {FORMAT_VERSION}. Upgrade it"
            ),
        )),
        _ => Err(damaged()),
    }
}

/// Reads a piece and its checksum. Returns `None` if the piece is damaged.
fn read_piece(
    file: &mut impl Read,
    save: SaveId,
    id: GroupId,
    index: usize,
    length: usize,
) -> Option<Vec<u8>> {
    let (mut bytes, mut sum) = (vec![0; length], [0; 8]);
    file.read_exact(&mut bytes).and_then(|()| file.read_exact(&mut sum)).ok()?;
    (sum == checksum(save, id, index, &bytes)).then_some(bytes)
}

fn parse_head(head: &mut Reader, version: u32, save: SaveId) -> Option<SaveHead> {
    let (saved_at, is_partial, lineage) = if version == 1 {
        (None, false, SaveLineage { saves: vec![save], all_below: save.number })
    } else {
        let (saved_at, is_partial, all_below) = (head.number()?, head.size()? > 0, head.number()?);
        let saves = (0..head.size()?)
            .map(|_| Some(SaveId { number: head.number()?, run: head.number()?, ..save }))
            .collect::<Option<_>>()?;
        (Some(saved_at), is_partial, SaveLineage { saves, all_below })
    };
    let listing = (0..head.size()?).map(|_| read_listed(head)).collect::<Option<_>>()?;
    let mut index = Vec::new();
    for _ in 0..head.size()? {
        let id = GroupId(head.number()?);
        let lengths = (0..head.size()?).map(|_| head.size().filter(|&bytes| bytes <= PIECE_BYTES));
        index.push((id, lengths.collect::<Option<_>>()?));
    }
    let descriptor = SaveDescriptor { id: save, lineage, is_partial, listing };
    Some(SaveHead { descriptor, saved_at, index })
}

/// Fails with `Unsupported` if a newer release has written the file.
pub fn read_head(file: &mut impl Read, save: SaveId) -> io::Result<SaveHead> {
    let (version, length) = read_start(file)?;
    let head = read_piece(file, save, GroupId(0), 0, length).ok_or_else(damaged)?;
    let mut head = Reader(&head);
    parse_head(&mut head, version, save).filter(|_| head.0.is_empty()).ok_or_else(damaged)
}

impl SaveHead {
    /// The groups that the file has a copy of.
    pub fn copies(&self) -> impl Iterator<Item = GroupId> {
        self.index.iter().map(|&(id, _)| id)
    }

    /// Reads on from the end of the head. A copy is `None` if it is damaged.
    pub fn read_copies(
        &self,
        mut file: impl Read,
    ) -> impl Iterator<Item = (&ListedGroup, Option<Attachment>)> {
        let SaveDescriptor { id: save, listing, .. } = &self.descriptor;
        self.index.iter().filter_map(move |(id, lengths)| {
            // The pieces after a damaged one are read too, to reach the next copy.
            let pieces = Vec::from_iter(lengths.iter().enumerate().map(|(index, &length)| {
                read_piece(&mut file, *save, *id, index, length).map(Into::into)
            }));
            let place = listing.binary_search_by_key(id, |listed| listed.id).ok()?;
            Some((&listing[place], pieces.into_iter().collect()))
        })
    }
}
