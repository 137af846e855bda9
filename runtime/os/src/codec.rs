//! The encoding of control messages. It is never used for what goes to disk.

use std::io;

use bincode::Options;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub fn encode(value: &impl Serialize, output: &mut Vec<u8>) {
    bincode::options().serialize_into(output, value).expect("our messages always serialise");
}

pub fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(value, &mut bytes);
    bytes
}

/// Decodes a message. A forged length cannot make it allocate more than `bytes` could hold.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let options = bincode::options().with_limit(bytes.len() as u64);
    options.deserialize(bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}
