//! A byte queue between a non-blocking stream and the code that fills or drains it.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// One read takes about a stripe, which is then stored while it is still in cache.
pub(crate) const READ_BYTES: usize = 320 << 10;

#[derive(Default)]
pub struct Buffer {
    /// The whole storage is initialised, so that reading into the free end needs no zeroing.
    storage: Vec<u8>,
    start: usize,
    end: usize,
}

impl Buffer {
    pub fn bytes(&self) -> &[u8] {
        &self.storage[self.start..self.end]
    }

    #[cfg(feature = "page-links")]
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..self.end]
    }

    pub fn len(&self) -> usize {
        self.end - self.start
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn consume(&mut self, length: usize) {
        self.start += length;
        if self.is_empty() {
            (self.start, self.end) = (0, 0);
        }
    }

    /// Room at the end of the queue. What is written there joins it by [`commit`](Self::commit).
    pub(crate) fn reserve(&mut self, length: usize) -> &mut [u8] {
        if self.end + length > self.storage.len() {
            // Sliding only when it frees more than it moves keeps the cost linear.
            if self.start >= self.len() {
                self.storage.copy_within(self.start..self.end, 0);
                (self.start, self.end) = (0, self.len());
            }
            self.storage.resize(self.storage.len().max(self.end + length), 0);
        }
        &mut self.storage[self.end..self.end + length]
    }

    pub(crate) fn commit(&mut self, length: usize) {
        self.end += length;
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len()).copy_from_slice(bytes);
        self.commit(bytes.len());
    }

    /// Reads once. Having nothing to read is no error, but the end of the stream is.
    pub fn fill_from(&mut self, reader: impl Read) -> io::Result<()> {
        // A quiet link keeps a small buffer.
        let length =
            self.end.saturating_mul(4).max(self.storage.len() / 2).clamp(8 << 10, READ_BYTES);
        let count = read_once(reader, self.reserve(length))?;
        self.commit(count);
        Ok(())
    }

    /// Writes as much as the writer takes in one go.
    pub fn drain_into(&mut self, mut writer: impl Write) -> io::Result<()> {
        match writer.write(self.bytes()) {
            Ok(length) => self.consume(length),
            Err(error) if is_transient(&error) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub fn extend_from_file(&mut self, file: &File, offsets: Range<usize>) -> io::Result<()> {
        file.read_exact_at(self.reserve(offsets.len()), offsets.start as u64)?;
        self.commit(offsets.len());
        Ok(())
    }
}

/// Returns how many bytes were read, which is 0 if none have arrived. The end of the stream is an
/// error.
pub(crate) fn read_once(mut reader: impl Read, room: &mut [u8]) -> io::Result<usize> {
    match reader.read(room) {
        Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed")),
        Err(error) if is_transient(&error) => Ok(0),
        result => result,
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
