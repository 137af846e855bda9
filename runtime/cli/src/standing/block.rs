//! `pagemesh block`.

use std::fmt::Write as _;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use pagemesh::{Block, BlockOptions, ErrorKind, Store, binding};
use pagemesh_agent::overwrite;
use pagemesh_agent::standing::StoreAdmin;
use pagemesh_blockstore_client::GroupId;
use pagemesh_os::Output;

use crate::console::{open_input, print, print_bytes, print_line, printable};
use crate::flags::values::{json_word, required_dir, size, term};

#[derive(Args)]
pub struct BlockCommand {
    #[command(subcommand)]
    action: BlockAction,
    /// The store's folder, or a copy of its key file (required)
    #[arg(long, global = true)]
    dir: Option<PathBuf>,
}

#[derive(ValueEnum, Clone, Copy)]
enum ProtocolFlag {
    /// A put goes to all copies, and a get to the nearest
    WriteAll,
    /// Each call needs a majority of the copies, and waits for no other
    Majority,
}

#[derive(Args)]
struct BlockPosition {
    /// The block's id, or its name
    id: String,
    /// Start at this byte of the block
    #[arg(long, value_name = "BYTES", default_value = "0", value_parser = size)]
    offset: usize,
    /// Only while the lock with this token is held
    #[arg(long, value_parser = token)]
    token: Option<u64>,
}

#[derive(Subcommand)]
enum BlockAction {
    /// Make a block of zeros, and print its id
    Alloc {
        /// In bytes, or with a unit, such as 64MiB
        #[arg(value_parser = size)]
        size: usize,
        /// Each on a node of its own [default: 2, or 3 for majority, if there are that many nodes]
        #[arg(long, value_name = "C")]
        copies: Option<usize>,
        /// How the copies are kept consistent
        #[arg(long, value_enum, default_value_t = ProtocolFlag::WriteAll)]
        protocol: ProtocolFlag,
        /// A name that serves in place of the id
        #[arg(long)]
        name: Option<String>,
        /// Put the copies in different groups of nodes
        #[arg(long)]
        spread: bool,
        /// Place each copy by a hash function of its own, anywhere in the store
        #[arg(long)]
        hashed: bool,
    },
    /// Write a file's bytes to a block, all at one instant
    Put {
        #[command(flatten)]
        target: BlockPosition,
        /// A path, or - for standard input
        file: PathBuf,
    },
    /// Write a block's bytes to a file
    Get {
        #[command(flatten)]
        target: BlockPosition,
        /// A path, or - for standard output
        file: PathBuf,
        /// How many bytes [default: all the rest]
        #[arg(long, value_name = "BYTES", value_parser = size)]
        length: Option<usize>,
    },
    /// Wait for a block's lock, and print its token
    Lock {
        id: String,
        /// The lock is released after this long at the latest
        #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = term)]
        lease: Duration,
    },
    /// Release a block's lock
    Unlock {
        id: String,
        #[arg(value_parser = token)]
        token: u64,
    },
    /// Remove a block
    Free { id: String },
    /// List the blocks
    Ls {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

fn token(text: &str) -> Result<u64, &'static str> {
    let token = GroupId::parse(text).map(|token| token.0);
    token.ok_or("write the 16 digits that `block lock` has printed")
}

impl BlockPosition {
    /// Returns the block, and how many bytes it has from the offset on.
    fn open(&self, store: &Store) -> Result<(Block, usize)> {
        let mut block = store.map(&self.id)?;
        binding::adopt_lock(&mut block, self.token);
        let rest = block.len().checked_sub(self.offset);
        let rest = rest.with_context(|| {
            format!("the block has {} bytes, so it has no offset {}", block.len(), self.offset)
        })?;
        Ok((block, rest))
    }

    fn get(&self, store: &Store, length: Option<usize>) -> Result<Vec<u8>> {
        let mut replaced = None;
        loop {
            let (block, rest) = self.open(store)?;
            let mut bytes = vec![0u8; length.unwrap_or(rest).min(rest)];
            ensure!(
                length.is_none_or(|length| length <= rest),
                "the block has only {rest} bytes from offset {}",
                self.offset
            );
            match block.get_at(self.offset, &mut bytes) {
                // A job has published another block under this name, so look it up again.
                Err(error)
                    if error.kind() == ErrorKind::NotFound
                        && replaced.replace(block.id()) != Some(block.id()) => {}
                outcome => return Ok(outcome.map(|()| bytes)?),
            }
        }
    }
}

impl BlockCommand {
    pub fn run(&self) -> Result<()> {
        let dir = required_dir(self.dir.as_deref());
        let store = Store::connect(dir)?;
        match &self.action {
            BlockAction::Alloc { size, copies, protocol, name, spread, hashed } => {
                let mut options =
                    BlockOptions::new().spread(*spread).hashed(*hashed).protocol(match protocol {
                        ProtocolFlag::WriteAll => pagemesh::Protocol::WriteAll,
                        ProtocolFlag::Majority => pagemesh::Protocol::Majority,
                    });
                options = copies.iter().fold(options, |options, &copies| options.copies(copies));
                options = name.iter().fold(options, |options, name| options.name(name));
                print_line(store.alloc(*size, &options)?.id())
            }
            BlockAction::Put { target, file } => {
                let (block, room) = target.open(&store)?;
                Ok(block.put_at(target.offset, &read(file, room)?)?)
            }
            BlockAction::Get { target, file, length } => {
                overwrite::check(&[("the copy", file)], &[], Some(dir))?;
                let output = (file != "-").then(|| Output::prepare(file)).transpose()?;
                let bytes = target.get(&store, *length)?;
                pagemesh_os::process::survive_size_limit()?;
                match output {
                    Some(output) => {
                        output.write(|sink: &mut dyn Write| Ok(sink.write_all(&bytes)?))
                    }
                    None => print_bytes(&bytes),
                }
            }
            BlockAction::Lock { id, lease } => {
                let token = binding::lock_block(&mut store.map(id)?, Some(*lease))?;
                print_line(format_args!("{token:016x}"))
            }
            BlockAction::Unlock { id, token } => {
                let mut block = store.map(id)?;
                binding::adopt_lock(&mut block, Some(*token));
                Ok(binding::unlock_block(&mut block)?)
            }
            BlockAction::Free { id } => Ok(store.map(id)?.free()?),
            BlockAction::Ls { json } => list(dir, *json),
        }
    }
}

fn read(path: &Path, room: usize) -> Result<Vec<u8>> {
    let (cannot_read, mut bytes) = (|| format!("cannot read {path:?}"), Vec::new());
    let source = open_input(path).with_context(cannot_read)?;
    let is_too_long = path != "-"
        && source.metadata().is_ok_and(|file| file.is_file() && file.len() > room as u64);
    if !is_too_long {
        source.take(room as u64 + 1).read_to_end(&mut bytes).with_context(cannot_read)?;
    }
    ensure!(
        !is_too_long && bytes.len() <= room,
        "{path:?} has more than the {room} bytes that the block has room for. Nothing was written"
    );
    Ok(bytes)
}

fn list(dir: &Path, as_json: bool) -> Result<()> {
    let mut blocks = StoreAdmin::connect(dir)?.describe()?.blocks;
    blocks.sort_by(|a, b| a.name.cmp(&b.name));
    if as_json {
        return print_line(serde_json::json!({"blocks": blocks}));
    }
    let mut text = String::new();
    for block in blocks {
        let nodes: Vec<_> = block.nodes.iter().map(usize::to_string).collect();
        let place = if nodes.is_empty() {
            "lost".to_owned()
        } else {
            format!("{}/{} on {}", nodes.len(), block.copies, nodes.join(","))
        };
        let name = printable(&block.name.unwrap_or_default());
        let (id, bytes, protocol) = (block.id, block.bytes, json_word(block.protocol));
        let placing = match (block.spread, block.hashed) {
            (true, true) => "spread,hashed",
            (true, false) => "spread",
            (false, true) => "hashed",
            (false, false) => "-",
        };
        let line = format!("{id} {bytes:>14}  {protocol:<9}  {place:<16} {placing:<13} {name}");
        writeln!(text, "{}", line.trim_end())?;
    }
    print(&text)
}
