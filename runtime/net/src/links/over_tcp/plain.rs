//! Plain TCP. Each end proves that it knows the secret when the connection is made; what follows
//! is neither encrypted nor protected against tampering.
//!
//! Both ends send a greeting, of their node number and a nonce. Each then sends an HMAC of its own
//! greeting followed by the other's, so no proof can be replayed or reflected.

use std::io::{self, Write};

use anyhow::Result;
use aws_lc_rs::hmac;
use nix::sys::sendfile::sendfile;
use socket2::SockRef;

use super::{Protection, Stage, check_peer, wrong_secret};
use crate::links::transport::{BulkBytes, Link, LinkTable};
use crate::tcp::PolledStream;
use crate::{Buffer, Secret, random_bytes};

const GREETING_BYTES: usize = 8 + 24;
const PROOF_BYTES: usize = 32;

pub(in crate::links) struct Plain {
    proof_key: hmac::Key,
}

#[derive(Default)]
pub(in crate::links) struct PlainHandshake {
    /// This end's greeting.
    greeting: Vec<u8>,
    received: Buffer,
    has_sent_proof: bool,
}

impl Protection for Plain {
    type Handshake = PlainHandshake;
    type Session = ();

    fn new(secret: &Secret) -> Result<Self> {
        let key = secret.derive("pagemesh tcp 1");
        Ok(Self { proof_key: hmac::Key::new(hmac::HMAC_SHA256, key.as_ref()) })
    }

    fn start(
        &self,
        stream: &mut PolledStream,
        own_id: usize,
        _: bool,
    ) -> io::Result<PlainHandshake> {
        let nonce = random_bytes::<{ GREETING_BYTES - 8 }>().map_err(io::Error::other)?;
        let greeting = [&own_id.to_le_bytes()[..], &nonce].concat();
        stream.write_all(&greeting)?;
        Ok(PlainHandshake { greeting, ..PlainHandshake::default() })
    }

    fn advance(
        &mut self,
        mut handshake: PlainHandshake,
        stream: &mut PolledStream,
        dialled: Option<usize>,
        links: &mut LinkTable,
    ) -> io::Result<Stage<Self>> {
        let PlainHandshake { greeting, received, has_sent_proof } = &mut handshake;
        received.fill_from(&mut *stream)?;
        let Some((theirs, rest)) = received.bytes().split_first_chunk::<GREETING_BYTES>() else {
            return Ok(Stage::Handshake(handshake));
        };
        let peer = usize::from_le_bytes(*theirs.first_chunk().expect("a greeting is longer"));
        check_peer(peer, dialled, links)?;
        if !std::mem::replace(has_sent_proof, true) {
            let proof = hmac::sign(&self.proof_key, &[greeting, &theirs[..]].concat());
            stream.write_all(proof.as_ref())?;
        }
        let Some((proof, early)) = rest.split_at_checked(PROOF_BYTES) else {
            return Ok(Stage::Handshake(handshake));
        };
        hmac::verify(&self.proof_key, &[&theirs[..], greeting].concat(), proof)
            .map_err(|_| wrong_secret())?;
        links.get(peer).inbox.extend(early);
        Ok(Stage::Up { peer, session: () })
    }

    fn receive(
        &mut self,
        (): &mut (),
        stream: &mut PolledStream,
        inbox: &mut Buffer,
    ) -> io::Result<()> {
        inbox.fill_from(stream)
    }

    fn send((): &mut (), stream: &mut PolledStream, link: &mut Link) -> io::Result<()> {
        link.outbox.drain_into(stream)
    }

    fn send_directly(
        (): &mut (),
        stream: &mut PolledStream,
        link: &mut Link,
        bulk: BulkBytes,
    ) -> usize {
        let (outbox, flags) = (&mut link.outbox, libc::MSG_MORE | libc::MSG_NOSIGNAL);
        outbox.consume(SockRef::from(&*stream).send_with_flags(outbox.bytes(), flags).unwrap_or(0));
        match bulk {
            _ if !outbox.is_empty() => 0,
            BulkBytes::Bytes(bytes) => stream.write(bytes).unwrap_or(0),
            BulkBytes::File(file, run) => {
                sendfile(&*stream, file, Some(&mut (run.start as u64).cast_signed()), run.len())
                    .unwrap_or(0)
            }
        }
    }
}
