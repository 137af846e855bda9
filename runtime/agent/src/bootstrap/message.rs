//! The encoding of bootstrap messages, which an agent and its starter write to each other. They travel
//! as bytes on a stream, so no shell on the way can change them.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use pagemesh_os::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// All members must have exactly this version. Raise the last number with any change to what they send.
pub const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), " (protocol 7)");
const MAX_FIRST_LINE_BYTES: usize = 100;

/// A message begins with the version and a newline. No release may change that, so that any two can
/// tell that they differ.
pub fn encode(contents: &impl Serialize) -> Vec<u8> {
    let mut body = Vec::new();
    codec::encode(contents, &mut body);
    [format!("pagemesh {VERSION}\n").as_bytes(), &(body.len() as u64).to_le_bytes(), &body].concat()
}

/// Reads one message and nothing more, since rank 0's input may follow it.
pub fn read<T: DeserializeOwned>(mut source: impl Read) -> Result<T> {
    const BY_HAND: &str = "an agent is started by `pagemesh run` or `up`, not by hand";
    let (mut line, mut byte) = (Vec::new(), [0]);
    while byte != *b"\n" && line.len() < MAX_FIRST_LINE_BYTES {
        source.read_exact(&mut byte).context(BY_HAND)?;
        line.extend(byte);
    }
    let line = String::from_utf8_lossy(&line);
    let theirs = line.trim_end().strip_prefix("pagemesh ").context(BY_HAND)?;
    ensure!(
        theirs == VERSION,
        "{} has pagemesh {VERSION}, but the launcher is {theirs}. Install one version on all hosts",
        crate::machine::host_name()
    );
    let (mut length, mut body) = ([0; 8], Vec::new());
    source.read_exact(&mut length).context(BY_HAND)?;
    source.take(u64::from_le_bytes(length)).read_to_end(&mut body)?;
    codec::decode(&body).context(BY_HAND)
}
