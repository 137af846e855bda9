//! The values that several commands' flags take, and their limits.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use clap::ValueEnum;
use pagemesh_agent::job::MAX_NODES;
use pagemesh_agent::standing::MAX_STANDING_NODES;
use pagemesh_node::TransportKind;
use pagemesh_os::MAX_RANKS;
use serde::Serialize;

const MAX_GROUP_BYTES: usize = 64;
const MIN_MEMORY: ByteSize = ByteSize::mib(1);

#[derive(ValueEnum, Clone, Copy, Default, PartialEq, Eq)]
pub enum TransportFlag {
    /// Authenticated and encrypted, over TCP
    #[default]
    Tls,
    /// Authenticated and encrypted, over UDP
    Quic,
    /// Authenticated at connection only; faster, for networks that you trust
    Tcp,
}

impl From<TransportFlag> for TransportKind {
    fn from(transport: TransportFlag) -> Self {
        match transport {
            TransportFlag::Tls => Self::Tls,
            TransportFlag::Quic => Self::Quic,
            TransportFlag::Tcp => Self::Tcp,
        }
    }
}

pub fn node_count(text: &str) -> Result<usize, String> {
    count_up_to(MAX_NODES, text)
}

pub fn standing_node_count(text: &str) -> Result<usize, String> {
    count_up_to(MAX_STANDING_NODES, text)
}

pub fn rank_count(text: &str) -> Result<usize, String> {
    count_up_to(MAX_RANKS, text)
}

fn count_up_to(limit: usize, text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| (1..=limit).contains(count));
    count.ok_or(format!("write a whole number from 1 to {limit}"))
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number of seconds, such as 600 or 0.5")
}

/// The length of a lease or a time-out, which cannot be zero.
pub fn term(text: &str) -> Result<Duration, &'static str> {
    let time = seconds(text).ok().filter(|time| !time.is_zero());
    time.ok_or("write a number of seconds above 0 and up to 1e9")
}

/// How long a peer may be silent.
pub fn silence(text: &str) -> Result<Duration, &'static str> {
    let time = seconds(text).ok().filter(|time| (2.0..=86_400.0).contains(&time.as_secs_f64()));
    time.ok_or("write a number of seconds from 2 to 86400")
}

pub fn size(text: &str) -> Result<usize, &'static str> {
    let size: ByteSize =
        text.parse().map_err(|_| "write a number and a unit, such as 64MiB or 2GB")?;
    Ok(usize::try_from(size.as_u64()).unwrap_or(usize::MAX))
}

pub fn memory_size(text: &str) -> Result<usize, String> {
    let bytes = Some(size(text)?).filter(|&bytes| bytes as u64 >= MIN_MEMORY.as_u64());
    bytes.ok_or(format!("a node needs at least {MIN_MEMORY}; write a unit, as in 64MiB"))
}

pub fn group_name(text: &str) -> Result<String, String> {
    let is_fit = (1..=MAX_GROUP_BYTES).contains(&text.len()) && !text.contains(char::is_control);
    is_fit.then(|| text.to_owned()).ok_or(format!(
        "a group's name has 1 to {MAX_GROUP_BYTES} bytes, and no control characters"
    ))
}

/// Exits with a usage error if `--dir` is missing. clap cannot require a flag that may also follow a subcommand.
pub fn required_dir(dir: Option<&Path>) -> &Path {
    let kind = clap::error::ErrorKind::MissingRequiredArgument;
    dir.unwrap_or_else(|| clap::Error::raw(kind, "name the store with --dir DIR\n").exit())
}

/// The word that stands for an enum's value in JSON.
pub fn json_word(value: impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().to_owned()
}
