//! TLS 1.3 over TCP, which authenticates and encrypts everything.
//!
//! After TLS's own handshake, the callee sends its node number, and then the caller sends its own.
//! So neither end sends a record of data until the other has taken its keys out of rustls.

mod key_exchange;
mod records;

use std::io::{self, Write};
use std::sync::Arc;

use anyhow::Result;
use rustls::{ClientConfig, ServerConfig};

use self::key_exchange::KeyExchange;
use self::records::{MAX_RECORD_BYTES, RecordLayer};
use super::{Protection, Stage, check_peer};
use crate::buffer::READ_BYTES;
use crate::links::transport::{BulkBytes, Link, LinkTable};
use crate::tcp::PolledStream;
use crate::{Buffer, Secret, tls};

/// Sealed bytes are written as soon as there are this many, which is a stripe. They are then still
/// in cache, and the peer opens them while the next are sealed.
const WRITE_BYTES: usize = 256 << 10;

pub(in crate::links) struct Tls {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    /// All connections read their records into this one buffer, so that it stays in cache.
    scratch: Box<[u8]>,
}

pub(in crate::links) enum TlsHandshake {
    KeyExchange(Box<KeyExchange>),
    /// The peer has proved that it has the secret, and has yet to give its node number.
    Introduction {
        records: Box<RecordLayer>,
        received: Buffer,
    },
}

fn introduce(
    records: &mut RecordLayer,
    stream: &mut PolledStream,
    own_id: usize,
) -> io::Result<()> {
    let mut sealed = Buffer::default();
    records.seal(&own_id.to_le_bytes(), &mut sealed);
    stream.write_all(sealed.bytes())
}

/// Seals all of `bytes`, and writes whenever enough is sealed. What the socket does not take stays
/// in `sealed`, so a failure to write shows again at the next flush.
fn seal_in_batches(
    records: &mut RecordLayer,
    stream: &mut PolledStream,
    bytes: &[u8],
    sealed: &mut Buffer,
) {
    for batch in bytes.chunks(WRITE_BYTES) {
        records.seal(batch, sealed);
        if sealed.len() >= WRITE_BYTES {
            let _ = sealed.drain_into(&mut *stream);
        }
    }
}

fn seal_outbox(records: &mut RecordLayer, stream: &mut PolledStream, link: &mut Link) {
    seal_in_batches(records, stream, link.outbox.bytes(), &mut link.sealed);
    link.outbox.consume(link.outbox.len());
}

impl Protection for Tls {
    type Handshake = TlsHandshake;
    type Session = Box<RecordLayer>;

    fn new(secret: &Secret) -> Result<Self> {
        let (mut client, mut server) = tls::configs(secret, "pagemesh tls 1")?;
        (client.enable_secret_extraction, server.enable_secret_extraction) = (true, true);
        let scratch = vec![0; MAX_RECORD_BYTES + READ_BYTES].into();
        Ok(Self { client: Arc::new(client), server: Arc::new(server), scratch })
    }

    fn start(
        &self,
        stream: &mut PolledStream,
        _: usize,
        is_caller: bool,
    ) -> io::Result<TlsHandshake> {
        let exchange = if is_caller {
            KeyExchange::call(self.client.clone(), stream)?
        } else {
            KeyExchange::answer(self.server.clone())?
        };
        Ok(TlsHandshake::KeyExchange(Box::new(exchange)))
    }

    fn advance(
        &mut self,
        handshake: TlsHandshake,
        stream: &mut PolledStream,
        dialled: Option<usize>,
        links: &mut LinkTable,
    ) -> io::Result<Stage<Self>> {
        let (records, received) = match handshake {
            TlsHandshake::KeyExchange(mut exchange) => {
                if !exchange.advance(stream)? {
                    return Ok(Stage::Handshake(TlsHandshake::KeyExchange(exchange)));
                }
                let mut records = Box::new(exchange.finish()?);
                if dialled.is_none() {
                    introduce(&mut records, stream, links.own_id)?;
                }
                (records, Buffer::default())
            }
            TlsHandshake::Introduction { mut records, mut received } => {
                self.receive(&mut records, stream, &mut received)?;
                if let Some((number, early)) = received.bytes().split_first_chunk() {
                    let peer = usize::from_le_bytes(*number);
                    check_peer(peer, dialled, links)?;
                    if dialled.is_some() {
                        introduce(&mut records, stream, links.own_id)?;
                    }
                    links.get(peer).inbox.extend(early);
                    return Ok(Stage::Up { peer, session: records });
                }
                (records, received)
            }
        };
        Ok(Stage::Handshake(TlsHandshake::Introduction { records, received }))
    }

    fn receive(
        &mut self,
        records: &mut Self::Session,
        stream: &mut PolledStream,
        inbox: &mut Buffer,
    ) -> io::Result<()> {
        records.read_from(stream, &mut self.scratch, inbox)
    }

    fn send(
        records: &mut Self::Session,
        stream: &mut PolledStream,
        link: &mut Link,
    ) -> io::Result<()> {
        seal_outbox(records, stream, link);
        if link.sealed.is_empty() { Ok(()) } else { link.sealed.drain_into(stream) }
    }

    fn send_directly(
        records: &mut Self::Session,
        stream: &mut PolledStream,
        link: &mut Link,
        bulk: BulkBytes,
    ) -> usize {
        let BulkBytes::Bytes(bytes) = bulk else { return 0 };
        seal_outbox(records, stream, link);
        seal_in_batches(records, stream, bytes, &mut link.sealed);
        bytes.len()
    }
}
