//! The encoding of control messages. A rank's saved state has it too, so it must not change.

use std::io;

use bincode::Options;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub fn encode(value: &impl Serialize, output: &mut Vec<u8>) {
    bincode::options().serialize_into(output, value).expect("our messages always serialise");
}

/// For a user's value, which may fail to encode or be too long.
pub fn encode_at_most(
    value: &(impl Serialize + ?Sized),
    limit_bytes: usize,
) -> io::Result<Vec<u8>> {
    bincode::options().with_limit(limit_bytes as u64).serialize(value).map_err(io::Error::other)
}

/// Reads nothing, and allocates nothing, beyond what `bytes` can account for.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let options = bincode::options().with_limit(bytes.len() as u64);
    options.deserialize(bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}
