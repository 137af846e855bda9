//! One copy of a block: its bytes and its lock.
//!
//! The bytes are in shared chunks that never change while anything else refers to them. So a reply,
//! an update on its way and a snapshot cost no copy.

use std::ops::Range;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use pagemesh_blockstore_client::{
    Answer, Attachment, Cause, GroupOp, MAX_RANGES, PIECE_BYTES, Refusal,
};
use pagemesh_pfs::record::{Reader, Writer};

use crate::state_machine::{SearchCursor, StateMachine};

static ZEROS: [u8; PIECE_BYTES] = [0; PIECE_BYTES];

#[derive(Clone, Copy)]
struct BlockLock {
    token: u64,
    lease: Duration,
    until: Duration,
}

#[derive(Clone)]
pub(crate) struct BlockState {
    bytes: usize,
    /// The contents. A chunk is empty until it is first written.
    chunks: Vec<Bytes>,
    puts: u64,
    lock: Option<BlockLock>,
    is_freed: bool,
}

/// Each chunk that the range touches, and the part of it.
fn parts(range: &Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let chunks = range.start / PIECE_BYTES..range.end.div_ceil(PIECE_BYTES);
    let part = |chunk: usize| {
        let first = chunk * PIECE_BYTES;
        (chunk, range.start.saturating_sub(first)..(range.end - first).min(PIECE_BYTES))
    };
    chunks.map(part).filter(|(_, part)| !part.is_empty())
}

fn not_for_blocks() -> Refusal {
    Cause::Invalid.because("a block cannot do that")
}

impl BlockState {
    pub fn new(bytes: usize) -> Self {
        let chunks = vec![Bytes::new(); bytes.div_ceil(PIECE_BYTES)];
        Self { bytes, chunks, puts: 0, lock: None, is_freed: false }
    }

    fn chunk_bytes(&self, chunk: usize) -> usize {
        (self.bytes - chunk * PIECE_BYTES).min(PIECE_BYTES)
    }

    fn check(&self, ranges: &[Range<usize>], fence: Option<u64>) -> Result<(), Refusal> {
        if self.is_freed {
            return Err(Cause::NotFound.because("the block has been freed"));
        }
        if fence.is_some() && fence != self.lock.map(|lock| lock.token) {
            return Err(Cause::LeaseLost.because(
                "this client was silent for too long, and has lost the block's lock. Nothing was done. \
                 Lock it again, or bring the store up with a longer --client-timeout",
            ));
        }
        let is_inside = |range: &Range<usize>| range.start <= range.end && range.end <= self.bytes;
        if ranges.len() > MAX_RANGES || !ranges.iter().all(is_inside) {
            let bytes = self.bytes;
            return Err(Cause::Invalid.because(format_args!("the block has only {bytes} bytes")));
        }
        Ok(())
    }

    fn write(&mut self, offset: usize, piece: &Bytes) {
        let mut rest = piece.clone();
        for (chunk, part) in parts(&(offset..offset + piece.len())) {
            let (new, length) = (rest.split_to(part.len()), self.chunk_bytes(chunk));
            if new.len() == length {
                self.chunks[chunk] = new;
            } else {
                let mut bytes = BytesMut::from(std::mem::take(&mut self.chunks[chunk]));
                bytes.resize(length, 0);
                bytes[part].copy_from_slice(&new);
                self.chunks[chunk] = bytes.freeze();
            }
        }
    }

    /// Answers a get.
    fn read(&self, op: &GroupOp) -> Result<(Answer, Attachment), Refusal> {
        let GroupOp::Get { ranges, fence } = op else { return Err(not_for_blocks()) };
        self.check(ranges, *fence)?;
        let piece = |(chunk, part): (usize, Range<usize>)| match &self.chunks[chunk] {
            unwritten if unwritten.is_empty() => Bytes::from_static(&ZEROS[part]),
            chunk => chunk.slice(part),
        };
        let answer =
            Answer::Data { version: self.puts, bytes: ranges.iter().map(Range::len).sum() };
        Ok((answer, ranges.iter().flat_map(parts).map(piece).collect()))
    }

    fn change(
        &mut self,
        op: &GroupOp,
        attachment: &Attachment,
        time: Duration,
    ) -> Result<Answer, Refusal> {
        match *op {
            GroupOp::MarkFreed => self.is_freed = true,
            GroupOp::Put { ref range, fence } => {
                self.check(std::slice::from_ref(range), fence)?;
                attachment.iter().fold(range.start, |offset, piece| {
                    self.write(offset, piece);
                    offset + piece.len()
                });
                self.puts += 1;
            }
            GroupOp::Lock { .. } if !self.is_ready(op, &mut SearchCursor::default()) => {
                return Ok(Answer::NotYet);
            }
            GroupOp::Lock { token, lease } => {
                self.check(&[], None)?;
                self.lock = Some(BlockLock { token, lease, until: time + lease });
            }
            GroupOp::Renew { ref tokens } => {
                let held = self.lock.iter_mut().filter(|lock| tokens.contains(&lock.token));
                held.for_each(|lock| lock.until = time + lock.lease);
            }
            GroupOp::Unlock { token } => {
                self.check(&[], Some(token))?;
                self.lock = None;
            }
            _ => return Err(not_for_blocks()),
        }
        Ok(Answer::Done)
    }
}

impl StateMachine for BlockState {
    fn boxed_clone(&self) -> Box<dyn StateMachine> {
        Box::new(self.clone())
    }

    fn is_ready(&self, op: &GroupOp, _: &mut SearchCursor) -> bool {
        self.is_freed || self.lock.is_none() || !matches!(op, GroupOp::Lock { .. })
    }

    fn next_expiry(&self) -> Option<Duration> {
        self.lock.map(|lock| lock.until)
    }

    fn query(&self, op: &GroupOp) -> (Answer, Attachment) {
        self.read(op).unwrap_or_else(|refusal| (Answer::Refused(refusal), Attachment::new()))
    }

    fn update(&mut self, op: Option<&GroupOp>, attachment: &Attachment, time: Duration) -> Answer {
        self.lock.take_if(|lock| lock.until <= time);
        op.map_or(Ok(Answer::Done), |op| self.change(op, attachment, time))
            .unwrap_or_else(Answer::Refused)
    }

    /// A head with the lock, and then each chunk, or a single zero for one that is unwritten.
    fn snapshot(&self) -> Attachment {
        let mut head = Writer::default();
        head.number(self.puts).size(self.is_freed.into()).size(self.lock.is_some().into());
        if let Some(BlockLock { token, lease, until }) = self.lock {
            head.number(token).duration(lease).duration(until);
        }
        let piece =
            |chunk: &Bytes| if chunk.is_empty() { Bytes::from_static(&[0]) } else { chunk.clone() };
        std::iter::once(head.into_bytes().into()).chain(self.chunks.iter().map(piece)).collect()
    }

    fn restore(&mut self, snapshot: Attachment) -> Option<()> {
        let (head, pieces) =
            snapshot.split_first().filter(|(_, pieces)| pieces.len() == self.chunks.len())?;
        let mut head = Reader(head);
        let (puts, is_freed) = (head.number()?, head.size()? > 0);
        let lock = match head.size()? {
            0 => None,
            _ => Some(BlockLock {
                token: head.number()?,
                lease: head.duration()?,
                until: head.duration()?,
            }),
        };
        let chunk = |(index, piece): (usize, &Bytes)| match piece[..] {
            [0] => Some(Bytes::new()),
            _ => (piece.len() == self.chunk_bytes(index)).then(|| piece.clone()),
        };
        let chunks = pieces.iter().enumerate().map(chunk).collect::<Option<_>>()?;
        *self = Self { bytes: self.bytes, chunks, puts, lock, is_freed };
        Some(())
    }

    fn forget_clients(&mut self) {
        self.lock = None;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn range_in(bytes: usize) -> impl Strategy<Value = Range<usize>> {
        let offset = move || {
            (0..4usize, 0..3usize).prop_map(move |(chunk, near)| {
                (chunk * PIECE_BYTES + near).saturating_sub(1).min(bytes)
            })
        };
        (offset(), offset()).prop_map(|(a, b)| a.min(b)..a.max(b))
    }

    const BYTES: usize = 2 * PIECE_BYTES + 1;

    proptest! {
        #[test]
        fn a_block_and_its_snapshot_read_as_an_array_would(
            puts in proptest::collection::vec(range_in(BYTES), 0..4), read in range_in(BYTES), cut in 1000..PIECE_BYTES,
        ) {
            let (mut block, mut array) = (BlockState::new(BYTES), vec![0; BYTES]);
            for (byte, range) in (1..).zip(puts) {
                array[range.clone()].fill(byte);
                let attachment = array[range.clone()].chunks(cut).map(Bytes::copy_from_slice).collect();
                block.update(Some(&GroupOp::Put { range, fence: None }), &attachment, Duration::ZERO);
            }
            let mut copy = BlockState::new(BYTES);
            copy.restore(block.snapshot()).unwrap();
            let get = GroupOp::Get { ranges: vec![read.clone()], fence: None };
            prop_assert!(copy.query(&get).1.concat() == array[read]);
        }
    }
}
