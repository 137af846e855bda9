//! A byte queue between a non-blocking stream and the code that fills or drains it.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// One read takes about a stripe, which is then stored while it is still in cache.
const READ_BYTES: usize = 320 << 10;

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

    fn reserve(&mut self, length: usize) -> &mut [u8] {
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

    pub fn extend(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len()).copy_from_slice(bytes);
        self.end += bytes.len();
    }

    /// Reads once. Having nothing to read is no error, but the end of the stream is.
    pub fn fill_from(&mut self, mut reader: impl Read) -> io::Result<()> {
        // A quiet link keeps a small buffer.
        let length =
            self.end.saturating_mul(4).max(self.storage.len() / 2).clamp(8 << 10, READ_BYTES);
        match reader.read(self.reserve(length)) {
            Ok(0) => {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed"));
            }
            Ok(length) => self.end += length,
            Err(error) if is_transient(&error) => {}
            Err(error) => return Err(error),
        }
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
        self.end += offsets.len();
        Ok(())
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
