//! TLS's handshake, by rustls. Only its unbuffered connections can hand over their key schedule,
//! which the [`RecordLayer`] needs for key updates.

use std::io::{self, Write};
use std::sync::Arc;

use rustls::client::UnbufferedClientConnection;
use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, UnbufferedStatus};
use rustls::{ClientConfig, ServerConfig};

use super::records::{KeySchedule, MAX_RECORD_BYTES, RecordLayer};
use crate::Buffer;
use crate::links::over_tcp::wrong_secret;
use crate::tcp::PolledStream;

/// A member's whole handshake takes under 2 KiB. This limits the memory that a stranger can fill.
const MAX_RECEIVED_BYTES: usize = 16 << 10;

enum Role {
    Caller(UnbufferedClientConnection),
    Callee(UnbufferedServerConnection),
}

pub(in crate::links) struct KeyExchange {
    role: Role,
    received: Buffer,
}

enum Step {
    Continue,
    NeedsInput,
    Done,
}

impl KeyExchange {
    pub fn call(config: Arc<ClientConfig>, stream: &mut PolledStream) -> io::Result<Self> {
        let name = "pagemesh".try_into().expect("it is a valid host name");
        let connection = UnbufferedClientConnection::new(config, name).map_err(io::Error::other)?;
        let mut exchange = Self { role: Role::Caller(connection), received: Buffer::default() };
        exchange.respond(stream)?;
        Ok(exchange)
    }

    pub fn answer(config: Arc<ServerConfig>) -> io::Result<Self> {
        let connection = UnbufferedServerConnection::new(config).map_err(io::Error::other)?;
        Ok(Self { role: Role::Callee(connection), received: Buffer::default() })
    }

    /// Reads once, and answers. Returns whether it is time to [`finish`](Self::finish).
    pub fn advance(&mut self, stream: &mut PolledStream) -> io::Result<bool> {
        self.received.fill_from(&mut *stream)?;
        if self.received.len() > MAX_RECEIVED_BYTES {
            return Err(io::Error::other("its handshake is too long"));
        }
        self.respond(stream)
    }

    fn respond(&mut self, stream: &mut PolledStream) -> io::Result<bool> {
        let mut reply = Buffer::default();
        loop {
            let received = self.received.bytes_mut();
            let (used_bytes, step) = match &mut self.role {
                Role::Caller(tls) => take_step(tls.process_tls_records(received), &mut reply)?,
                Role::Callee(tls) => take_step(tls.process_tls_records(received), &mut reply)?,
            };
            self.received.consume(used_bytes);
            if !matches!(step, Step::Continue) {
                stream.write_all(reply.bytes())?;
                return Ok(matches!(step, Step::Done));
            }
        }
    }

    /// Fails unless the peer has proved itself: rustls gives out no keys before that.
    pub fn finish(self) -> io::Result<RecordLayer> {
        if !self.received.is_empty() {
            return Err(out_of_turn());
        }
        let handed_over = match self.role {
            Role::Caller(tls) => tls
                .dangerous_into_kernel_connection()
                .map(|(secrets, schedule)| (secrets, KeySchedule::Caller(schedule))),
            Role::Callee(tls) => tls
                .dangerous_into_kernel_connection()
                .map(|(secrets, schedule)| (secrets, KeySchedule::Callee(schedule))),
        };
        let (secrets, schedule) = handed_over.map_err(io::Error::other)?;
        Ok(RecordLayer::new(secrets, schedule))
    }
}

/// Does what rustls asks for. Returns how many received bytes it is done with, and what comes next.
fn take_step<Data>(
    status: UnbufferedStatus<Data>,
    reply: &mut Buffer,
) -> io::Result<(usize, Step)> {
    let state = status.state.map_err(|error| match error {
        rustls::Error::InvalidCertificate(_) => wrong_secret(),
        error => io::Error::other(error),
    })?;
    let step = match state {
        ConnectionState::EncodeTlsData(mut record) => {
            let length =
                record.encode(reply.reserve(MAX_RECORD_BYTES)).map_err(io::Error::other)?;
            reply.commit(length);
            Step::Continue
        }
        ConnectionState::TransmitTlsData(records) => {
            records.done();
            Step::Continue
        }
        ConnectionState::BlockedHandshake => Step::NeedsInput,
        ConnectionState::WriteTraffic(_) => Step::Done,
        _ => return Err(out_of_turn()),
    };
    Ok((status.discard, step))
}

fn out_of_turn() -> io::Error {
    io::Error::other("it has sent something other than its handshake")
}
