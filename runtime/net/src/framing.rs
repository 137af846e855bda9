//! Cuts a byte stream into messages.
//!
//! A wire frame is two little-endian `u32` lengths, then an encoded header, then the raw bytes of an
//! attachment.

use std::io;

use pagemesh_os::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Buffer;

pub(crate) const PREFIX_BYTES: usize = 8;
/// The longest frame. It holds the plan of an epoch, with two full catalogues and all ranks'
/// states.
pub(crate) const MAX_FRAME_BYTES: usize = 48 << 20;

pub struct WireFrame<'a, T> {
    pub header: T,
    pub attachment: &'a [u8],
    /// The bytes that the whole frame takes in the stream.
    pub length: usize,
}

pub(crate) fn encode_prefix(header_bytes: usize, attachment_bytes: usize) -> [u8; PREFIX_BYTES] {
    let short = |length| u64::from(u32::try_from(length).expect("frames are far shorter"));
    (short(attachment_bytes) << 32 | short(header_bytes)).to_le_bytes()
}

/// The lengths of the header and the attachment, if the whole prefix is there.
pub(crate) fn decode_prefix(bytes: &[u8]) -> Option<[usize; 2]> {
    Some(bytes.as_chunks().0.first_chunk()?.map(|word| u32::from_le_bytes(word) as usize))
}

pub(crate) fn too_long() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a message is too long")
}

/// A frame up to where its attachment begins.
pub(crate) fn encode_head(header: &impl Serialize, attachment_bytes: usize) -> Vec<u8> {
    let mut head = Vec::with_capacity(128);
    encode_head_into(header, attachment_bytes, &mut head);
    head
}

/// Like [`encode_head`], but replaces the contents of `head`, to spare an allocation.
pub(crate) fn encode_head_into(
    header: &impl Serialize,
    attachment_bytes: usize,
    head: &mut Vec<u8>,
) {
    head.clear();
    head.extend([0; PREFIX_BYTES]);
    codec::encode(header, head);
    let prefix = encode_prefix(head.len() - PREFIX_BYTES, attachment_bytes);
    head[..PREFIX_BYTES].copy_from_slice(&prefix);
}

impl Buffer {
    pub fn push_frame(&mut self, header: &impl Serialize, attachment: &[u8]) {
        self.extend(&encode_head(header, attachment.len()));
        self.extend(attachment);
    }

    /// Removes the first frame, if all of it is here, and returns its header. For streams that
    /// carry no attachments.
    pub fn take_message<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let Some(WireFrame { header, length, .. }) = self.peek_frame()? else { return Ok(None) };
        self.consume(length);
        Ok(Some(header))
    }

    /// The first frame, if all of it is here. [`consume`](Self::consume) its `length` afterwards.
    pub fn peek_frame<T: DeserializeOwned>(&self) -> io::Result<Option<WireFrame<'_, T>>> {
        let Some([header_bytes, attachment_bytes]) = decode_prefix(self.bytes()) else {
            return Ok(None);
        };
        if header_bytes + attachment_bytes > MAX_FRAME_BYTES {
            return Err(too_long());
        }
        let length = PREFIX_BYTES + header_bytes + attachment_bytes;
        let Some(body) = self.bytes().get(PREFIX_BYTES..length) else { return Ok(None) };
        let (header, attachment) = body.split_at(header_bytes);
        Ok(Some(WireFrame { header: codec::decode(header)?, attachment, length }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_survive_being_cut_at_every_byte() {
        let mut sent = Buffer::default();
        sent.push_frame(&"first", &[1, 2, 3]);
        sent.push_frame(&"second", &[]);
        let (mut received, mut frames) = (Buffer::default(), Vec::new());
        for byte in sent.bytes() {
            received.fill_from(&[*byte][..]).unwrap();
            if let Some(WireFrame { header, attachment, length }) =
                received.peek_frame::<String>().unwrap()
            {
                frames.push((header, attachment.to_vec()));
                received.consume(length);
            }
        }
        assert_eq!(frames, [("first".to_owned(), vec![1, 2, 3]), ("second".to_owned(), vec![])]);
    }

    #[test]
    fn an_oversized_frame_is_refused_from_its_prefix() {
        let mut buffer = Buffer::default();
        buffer.extend(&[0xff; PREFIX_BYTES]);
        assert!(buffer.peek_frame::<String>().is_err());
    }
}
