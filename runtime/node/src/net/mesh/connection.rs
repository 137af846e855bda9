//! One TLS connection between two agents. It never blocks.

use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;
use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::buffer::Buffer;

/// It fills only if the peer has stopped.
const MAX_UNSENT_BYTES: usize = 64 << 20;
/// So that one busy peer cannot keep the others waiting.
const READS_PER_TURN: usize = 256;

pub(super) struct Connection<Id> {
    pub stream: TcpStream,
    tls: rustls::Connection,
    /// Known from the start if this end called, and otherwise from the greeting.
    pub peer: Option<Id>,
    pub is_greeted: bool,
    pub is_watching_writes: bool,
    pub since: Instant,
    inbox: Buffer,
    outbox: Buffer,
}

impl<Id> Connection<Id> {
    pub fn new(stream: TcpStream, tls: rustls::Connection, peer: Option<Id>) -> Self {
        Self {
            stream,
            tls,
            peer,
            is_greeted: false,
            is_watching_writes: false,
            since: Instant::now(),
            inbox: Buffer::default(),
            outbox: Buffer::default(),
        }
    }

    /// A message for which there is no room is dropped.
    pub fn push(&mut self, message: &impl Serialize) {
        if self.outbox.len() < MAX_UNSENT_BYTES {
            self.outbox.push_frame(message, &[]);
        }
    }

    /// Returns whether something is left that the kernel would not take.
    pub fn flush(&mut self) -> io::Result<bool> {
        loop {
            // Nothing goes to a peer that has not proved itself.
            if !self.outbox.is_empty() && !self.tls.is_handshaking() {
                let length = self.tls.writer().write(self.outbox.bytes())?;
                self.outbox.consume(length);
            }
            if !self.tls.wants_write() {
                return Ok(false);
            }
            match self.tls.write_tls(&mut self.stream) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(true),
                result => result?,
            };
        }
    }

    /// What came before an error can still be taken with [`next`](Self::next).
    pub fn fill(&mut self) -> io::Result<()> {
        for _ in 0..READS_PER_TURN {
            match self.tls.read_tls(&mut self.stream) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                result => result?,
            };
            let state = self.tls.process_new_packets().map_err(|_| {
                io::Error::new(ErrorKind::PermissionDenied, "it does not have this job's secret")
            })?;
            let end = self.inbox.len() + state.plaintext_bytes_to_read();
            while self.inbox.len() < end {
                self.inbox.fill_from(self.tls.reader())?;
            }
        }
        Ok(())
    }

    pub fn next<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        self.inbox.take_message()
    }
}
