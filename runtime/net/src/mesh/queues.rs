//! A connection's two directions: messages with attachments of any length, as frames on one stream.
//!
//! Each piece of an attachment is a frame with no header, and the message follows as a frame with no
//! attachment. The top bit of the header's length says which [`Priority`] a frame is in.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Read, Write};

use bytes::{Buf, Bytes};
use pagemesh_os::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Buffer;
use crate::framing::{self, MAX_FRAME_BYTES, PREFIX_BYTES};

/// An attachment is a list of pieces, and none is empty or longer than this. Pieces arrive as they
/// were cut.
pub const PIECE_BYTES: usize = 256 << 10;
/// A shorter piece costs less to copy than to send by itself.
const SHORT_BYTES: usize = 16 << 10;
/// Bounds the queue, not counting attachments, which the sender holds anyway. It is reached only if
/// the peer has stopped reading.
const MAX_UNSENT_BYTES: usize = 64 << 20;
const BACKGROUND_BIT: usize = 1 << 31;

pub type Attachment = Vec<Bytes>;

/// Messages of one priority keep their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Priority {
    Foreground,
    /// Sent while the foreground has nothing to send.
    Background,
}

fn mark_priority(prefix: &mut [u8], priority: Priority) {
    if priority == Priority::Background {
        prefix[3] |= BACKGROUND_BIT.to_le_bytes()[3];
    }
}

enum QueuedPart {
    Piece(Bytes),
    Message(Vec<u8>),
}

impl QueuedPart {
    fn weight(&self) -> usize {
        size_of::<Self>() + if let Self::Message(frame) = self { frame.len() } else { 0 }
    }
}

#[derive(Default)]
pub(crate) struct Outgoing {
    /// What is being written: first these bytes, and then `piece`.
    staged: Buffer,
    piece: Bytes,
    queues: [VecDeque<QueuedPart>; 2],
    weight: usize,
}

impl Outgoing {
    pub fn is_empty(&self) -> bool {
        self.staged.is_empty() && self.piece.is_empty() && self.weight == 0
    }

    pub fn is_full(&self) -> bool {
        self.weight >= MAX_UNSENT_BYTES
    }

    pub fn push_piece(&mut self, priority: Priority, piece: Bytes) {
        self.push(priority, QueuedPart::Piece(piece));
    }

    pub fn push_message(&mut self, priority: Priority, message: &impl Serialize) {
        let mut frame = framing::encode_head(message, 0);
        mark_priority(&mut frame, priority);
        self.push(priority, QueuedPart::Message(frame));
    }

    fn push(&mut self, priority: Priority, part: QueuedPart) {
        self.weight += part.weight();
        self.queues[priority as usize].push_back(part);
    }

    fn stage(&mut self) {
        for priority in [Priority::Foreground, Priority::Background] {
            while self.piece.is_empty()
                && self.staged.len() < PIECE_BYTES
                && let Some(part) = self.queues[priority as usize].pop_front()
            {
                self.weight -= part.weight();
                match part {
                    QueuedPart::Message(frame) => self.staged.extend(&frame),
                    QueuedPart::Piece(piece) => {
                        let mut prefix = framing::encode_prefix(0, piece.len());
                        mark_priority(&mut prefix, priority);
                        self.staged.extend(&prefix);
                        if piece.len() < SHORT_BYTES {
                            self.staged.extend(&piece);
                        } else {
                            self.piece = piece;
                        }
                    }
                }
            }
        }
    }

    /// Writes as much as the writer takes in one call.
    pub fn drain_into(&mut self, mut writer: impl Write) -> io::Result<()> {
        self.stage();
        let length =
            writer.write_vectored(&[self.staged.bytes(), &self.piece].map(IoSlice::new))?;
        let of_staged = length.min(self.staged.len());
        self.staged.consume(of_staged);
        self.piece.advance(length - of_staged);
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Incoming {
    /// The prefix that has begun to arrive, or what follows it.
    frame: Vec<u8>,
    /// The frame's length, once its prefix is here, and how much of it has come.
    length: Option<usize>,
    filled: usize,
    is_piece: bool,
    priority: usize,
    attachment: [Attachment; 2],
    /// The foreground's bytes that have been taken ahead of their message.
    taken: usize,
    messages: VecDeque<(Vec<u8>, Attachment)>,
}

impl Incoming {
    pub fn absorb(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let wanted = self.length.unwrap_or(PREFIX_BYTES) - self.filled;
            let (ours, rest) = bytes.split_at(wanted.min(bytes.len()));
            self.frame.truncate(self.filled);
            self.frame.extend_from_slice(ours);
            bytes = rest;
            self.advance(ours.len())?;
        }
        Ok(())
    }

    /// Reads once, and a long piece straight into its place, to save a copy. Returns how many bytes
    /// came, and whether that is all that was asked for.
    pub fn read_from(
        &mut self,
        mut reader: impl Read,
        scratch: &mut [u8],
    ) -> io::Result<(usize, bool)> {
        if let Some(length) = self.length.filter(|length| length - self.filled >= SHORT_BYTES) {
            self.frame.resize(length, 0);
            let count = reader.read(&mut self.frame[self.filled..])?;
            let is_all = self.filled + count == length;
            return self.advance(count).map(|()| (count, is_all));
        }
        let count = reader.read(&mut scratch[..SHORT_BYTES])?;
        self.absorb(&scratch[..count]).map(|()| (count, count == SHORT_BYTES))
    }

    fn advance(&mut self, count: usize) -> io::Result<()> {
        self.filled += count;
        if self.length.is_none() && self.filled == PREFIX_BYTES {
            let [header, attachment_bytes] =
                framing::decode_prefix(&self.frame).expect("it is all here");
            let header_bytes = header & !BACKGROUND_BIT;
            if header_bytes > MAX_FRAME_BYTES || attachment_bytes > PIECE_BYTES {
                return Err(framing::too_long());
            }
            let length = header_bytes.max(attachment_bytes);
            (self.priority, self.is_piece) =
                (usize::from(header >= BACKGROUND_BIT), header_bytes == 0);
            (self.frame, self.length, self.filled) = (Vec::with_capacity(length), Some(length), 0);
        }
        if self.length == Some(self.filled) {
            let (frame, attachment) =
                (std::mem::take(&mut self.frame), &mut self.attachment[self.priority]);
            if !self.is_piece {
                self.messages.push_back((frame, std::mem::take(attachment)));
                self.taken =
                    if self.priority == Priority::Foreground as usize { 0 } else { self.taken };
            } else if !frame.is_empty() {
                attachment.push(frame.into());
            }
            (self.length, self.filled) = (None, 0);
        }
        Ok(())
    }

    pub fn next<T: DeserializeOwned>(&mut self) -> io::Result<Option<(T, Attachment)>> {
        let decode = |(header, attachment): (Vec<u8>, _)| Ok((codec::decode(&header)?, attachment));
        self.messages.pop_front().map(decode).transpose()
    }

    /// The pieces of a message that is still on its way, and where in its attachment they start.
    pub fn take_early_pieces(&mut self) -> (usize, Attachment) {
        let (start, pieces) = (self.taken, std::mem::take(&mut self.attachment[0]));
        self.taken += pieces.iter().map(Bytes::len).sum::<usize>();
        (start, pieces)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_overtakes_a_background_attachment_wherever_the_stream_is_cut() {
        let attachment: Attachment =
            (1..4).map(|byte| vec![byte; PIECE_BYTES >> byte].into()).collect();
        for cut in [1, 7, 5000, 70_000] {
            let (mut outgoing, mut incoming) = (Outgoing::default(), Incoming::default());
            attachment
                .iter()
                .for_each(|piece| outgoing.push_piece(Priority::Background, piece.clone()));
            outgoing.push_message(Priority::Background, &"long");
            let (mut wire, mut scratch) = (vec![0; cut], vec![0; SHORT_BYTES]);
            for step in 0..PIECE_BYTES / cut + 9 {
                let mut room = &mut wire[..];
                outgoing.drain_into(&mut room).unwrap();
                let length = cut - room.len();
                let mut arrived = &wire[..length];
                while !arrived.is_empty() {
                    incoming.read_from(&mut arrived, &mut scratch).unwrap();
                }
                if step == 0 {
                    outgoing.push_piece(Priority::Foreground, Bytes::from_static(b"x"));
                    outgoing.push_message(Priority::Foreground, &"short");
                }
            }
            let mut next = || incoming.next::<String>().unwrap().unwrap();
            assert_eq!(next(), ("short".to_owned(), vec![Bytes::from_static(b"x")]));
            assert!(next() == ("long".to_owned(), attachment.clone()));
        }
    }
}
