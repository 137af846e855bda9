//! The file in which a node saves its copies when the store goes down. `docs/standing-store.md` has
//! the layout.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};

use pagemesh_client::{Cargo, GroupId, PIECE_BYTES, Protocol};
use pagemesh_pfs::record::{Reader, Writer};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{ClassSpec, Spec};

const MAGIC: &[u8; 8] = b"pm-saved";
const FORMAT_VERSION: u32 = 1;
const MAX_HEAD_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SaveId {
    pub number: u64,
    /// Drawn when the store first comes up.
    pub store: u64,
    /// Drawn each time that it comes up.
    pub run: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileName {
    pub save: SaveId,
    /// Every node has written its file. Each is renamed by its own agent, and any one is proof.
    pub is_committed: bool,
}

impl fmt::Display for FileName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let SaveId { number, store, run } = self.save;
        write!(
            formatter,
            "save-{number}-{store:016x}-{run:016x}.{}",
            if self.is_committed { "committed" } else { "prepared" }
        )
    }
}

impl FileName {
    pub fn parse(text: &str) -> Option<Self> {
        let ["save", number, store, run, state] = text.split(['-', '.']).collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let save = SaveId {
            number: number.parse().ok()?,
            store: GroupId::parse(store)?.0,
            run: GroupId::parse(run)?.0,
        };
        Some(Self { save, is_committed: state == "committed" })
            .filter(|name| name.to_string() == text)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub id: GroupId,
    pub spec: Spec,
    pub is_lost: bool,
}

/// All of the store's groups. Every file has it, so that any one shows what is missing.
pub type Listing = Vec<Listed>;

fn write_listed(head: &mut Writer, Listed { id, spec, is_lost }: &Listed) {
    head.number(id.0).size(spec.bytes).size(spec.copies);
    head.size(
        usize::from(spec.protocol == Protocol::Majority)
            | usize::from(spec.is_spread) << 1
            | usize::from(*is_lost) << 2
            | usize::from(spec.class.is_some()) << 3
            | usize::from(spec.is_hashed) << 4,
    );
    for text in [&spec.name, &spec.home] {
        head.blob(text.as_deref().unwrap_or_default().as_bytes());
    }
    if let Some(ClassSpec { index, count, tolerance }) = spec.class {
        head.size(index).size(count).size(tolerance);
    }
}

fn read_listed(head: &mut Reader) -> Option<Listed> {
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
    Some(Listed {
        id,
        spec: Spec {
            name,
            bytes,
            copies,
            protocol,
            is_spread: flags & 2 != 0,
            is_hashed: flags & 16 != 0,
            home,
            class,
        },
        is_lost: flags & 4 != 0,
    })
}

/// It depends on where a piece belongs, so that one in the wrong place is found out too.
fn checksum(save: SaveId, id: GroupId, index: usize, bytes: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(
        bytes,
        (save.run ^ id.0).wrapping_add(save.number << 40).wrapping_add(index as u64),
    )
    .to_le_bytes()
}

pub fn write(
    mut file: impl Write,
    save: SaveId,
    listing: &Listing,
    copies: &[(GroupId, Cargo)],
) -> io::Result<()> {
    let mut head = Writer::default();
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

/// Reads the file's start, and returns the length of its head. Fails with `Unsupported` if a newer
/// release has written it.
pub fn read_start(file: &mut impl Read) -> io::Result<usize> {
    let mut start = [0; 20];
    file.read_exact(&mut start)?;
    let mut start = Reader(start.strip_prefix(MAGIC).ok_or_else(damaged)?);
    match start.array().map(u32::from_le_bytes) {
        Some(FORMAT_VERSION) => {
            start.size().filter(|&length| length <= MAX_HEAD_BYTES).ok_or_else(damaged)
        }
        Some(version) if version > FORMAT_VERSION => Err(io::Error::new(
            ErrorKind::Unsupported,
            format!(
                "it has format {version}, and this pagemesh reads up to {FORMAT_VERSION}. Upgrade it"
            ),
        )),
        _ => Err(damaged()),
    }
}

/// Gives `take` each copy, or `None` for one that is damaged.
pub fn read(
    mut file: impl Read,
    save: SaveId,
    mut take: impl FnMut(&Listed, Option<Cargo>),
) -> io::Result<Listing> {
    let head_bytes = read_start(&mut file)?;
    let mut read_piece = |id, index, length| {
        let (mut bytes, mut sum) = (vec![0; length], [0; 8]);
        file.read_exact(&mut bytes).and_then(|()| file.read_exact(&mut sum)).ok()?;
        (sum == checksum(save, id, index, &bytes)).then_some(bytes)
    };
    let head = read_piece(GroupId(0), 0, head_bytes).ok_or_else(damaged)?;
    let mut head = Reader(&head);
    let mut read_all = || {
        let listing: Listing =
            (0..head.size()?).map(|_| read_listed(&mut head)).collect::<Option<_>>()?;
        for _ in 0..head.size()? {
            let (id, mut pieces) = (GroupId(head.number()?), Vec::new());
            for index in 0..head.size()? {
                pieces.push(read_piece(
                    id,
                    index,
                    head.size().filter(|&length| length <= PIECE_BYTES)?,
                ));
            }
            let pieces = pieces.into_iter().map(|piece| piece.map(Into::into)).collect();
            if let Ok(index) = listing.binary_search_by_key(&id, |listed| listed.id) {
                take(&listing[index], pieces);
            }
        }
        Some(listing)
    };
    read_all().ok_or_else(damaged)
}
