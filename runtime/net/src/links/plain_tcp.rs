//! Plain TCP. Each end proves that it knows the secret when the connection is made; what follows
//! is neither encrypted nor protected against tampering.
//!
//! Both ends send a greeting, of their node number and a nonce. Each then sends an HMAC of its own
//! greeting followed by the other's, so no proof can be replayed or reflected.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use aws_lc_rs::hmac;
use nix::sys::sendfile::sendfile;
use pagemesh_os::Poller;
use socket2::SockRef;

use super::transport::{BulkBytes, LinkTable, NetworkSetup, Transport, lost};
use crate::tcp::{LISTENER_KEY, PolledStream, TcpEndpoint};
use crate::{Buffer, Secret, random_bytes};

const GREETING_BYTES: usize = 8 + 24;
const PROOF_BYTES: usize = 32;
const REDIAL_PAUSE: Duration = Duration::from_millis(200);

struct TcpLink {
    stream: PolledStream,
    /// Known from the start if this node called, and otherwise once the caller has proved itself.
    peer: Option<usize>,
    /// `None` while this node's call is pending, and once the peer has proved itself.
    handshake: Option<Handshake>,
}

#[derive(Default)]
struct Handshake {
    /// This end's greeting.
    greeting: Vec<u8>,
    received: Buffer,
    has_sent_proof: bool,
}

/// A call that the peer's kernel has yet to answer. It is repeated until the agent gives up.
struct PendingDial {
    peer: usize,
    address: SocketAddr,
    /// The connection of the current attempt, or `None` until the next is due.
    key: Option<u64>,
    retry_at: Instant,
}

pub(super) struct PlainTcp {
    tcp: TcpEndpoint<TcpLink>,
    call: Option<PendingDial>,
    proof_key: hmac::Key,
    /// By peer, the key of the connection to send on.
    senders: BTreeMap<usize, u64>,
}

impl PlainTcp {
    pub fn listen(
        setup: &NetworkSetup,
        secret: &Secret,
        poller: Poller,
    ) -> Result<(Box<dyn Transport>, SocketAddr)> {
        let mut tcp = TcpEndpoint::new(poller, setup.link_timeout);
        let address = tcp.listen(&setup.binding)?;
        let proof_key = hmac::Key::new(hmac::HMAC_SHA256, secret.derive("pagemesh tcp 1").as_ref());
        Ok((Box::new(Self { tcp, call: None, proof_key, senders: BTreeMap::new() }), address))
    }

    fn sender(&mut self, peer: usize) -> Option<&mut PolledStream> {
        Some(&mut self.tcp.connections.get_mut(self.senders.get(&peer)?)?.stream)
    }

    fn accept(&mut self, links: &LinkTable) {
        let is_stranger = |link: &TcpLink| link.peer.is_none();
        self.tcp.accept(links.max_strangers(), is_stranger, |mut stream| {
            let handshake = Some(Handshake::start(&mut stream, links.own_id)?);
            Ok(TcpLink { stream, peer: None, handshake })
        });
    }

    fn call_if_due(&mut self) {
        let is_due =
            |call: &&mut PendingDial| call.key.is_none() && call.retry_at <= Instant::now();
        let Some(call) = self.call.as_mut().filter(is_due) else { return };
        call.retry_at = Instant::now() + REDIAL_PAUSE;
        let open = |mut stream: PolledStream| {
            stream.watch_writes(true)?;
            Ok(TcpLink { stream, peer: Some(call.peer), handshake: None })
        };
        call.key = self.tcp.dial(call.address, open).ok();
    }

    /// Takes in what has come on a connection. An error means that the connection is of no more use.
    fn receive(&mut self, key: u64, links: &mut LinkTable) -> io::Result<()> {
        let Some(TcpLink { stream, peer, handshake }) = self.tcp.connections.get_mut(&key) else {
            return Ok(());
        };
        if let Some(call) = self.call.as_mut().filter(|call| call.key == Some(key)) {
            if SockRef::from(&*stream).peer_addr().is_err() {
                call.key = None;
                self.tcp.connections.remove(&key);
                return Ok(());
            }
            self.call = None;
            stream.watch_writes(false)?;
            *handshake = Some(Handshake::start(stream, links.own_id)?);
        } else if let Some(under_way) = handshake {
            let Some(proved) = under_way.advance(stream, *peer, &self.proof_key, links)? else {
                return Ok(());
            };
            let early = &under_way.received.bytes()[GREETING_BYTES + PROOF_BYTES..];
            links.get(proved).inbox.extend(early);
            links.unread.push(proved);
            if links.on_connected(proved, peer.is_none()) {
                self.senders.insert(proved, key);
            }
            (*peer, *handshake) = (Some(proved), None);
        } else if let Some(peer) = *peer {
            links.get(peer).inbox.fill_from(stream)?;
            links.unread.push(peer);
        }
        Ok(())
    }
}

impl Handshake {
    fn start(stream: &mut PolledStream, own_id: usize) -> io::Result<Self> {
        let nonce = random_bytes::<{ GREETING_BYTES - 8 }>().map_err(io::Error::other)?;
        let greeting = [&own_id.to_le_bytes()[..], &nonce].concat();
        // A new socket has room for the whole handshake.
        stream.write_all(&greeting)?;
        Ok(Self { greeting, ..Self::default() })
    }

    /// Returns the peer once it has proved itself. `dialled` is whom this node called, if it did.
    fn advance(
        &mut self,
        stream: &mut PolledStream,
        dialled: Option<usize>,
        key: &hmac::Key,
        links: &LinkTable,
    ) -> io::Result<Option<usize>> {
        self.received.fill_from(&mut *stream)?;
        let Some((theirs, rest)) = self.received.bytes().split_first_chunk::<GREETING_BYTES>()
        else {
            return Ok(None);
        };
        let peer = usize::from_le_bytes(*theirs.first_chunk().expect("a greeting is longer"));
        if !dialled.map_or_else(|| links.expects_call_from(peer), |dialled| dialled == peer) {
            return Err(io::Error::other("it is not the node that was expected"));
        }
        if !std::mem::replace(&mut self.has_sent_proof, true) {
            stream.write_all(hmac::sign(key, &[&self.greeting, &theirs[..]].concat()).as_ref())?;
        }
        let Some(proof) = rest.get(..PROOF_BYTES) else { return Ok(None) };
        match hmac::verify(key, &[&theirs[..], &self.greeting].concat(), proof) {
            Ok(()) => Ok(Some(peer)),
            Err(_) => Err(io::Error::other("it does not know the job's secret")),
        }
    }
}

impl Transport for PlainTcp {
    fn dial(&mut self, peer: usize, address: SocketAddr) -> Result<()> {
        // A call is still pending if its peer has meanwhile called this node.
        let earlier =
            self.call.replace(PendingDial { peer, address, key: None, retry_at: Instant::now() });
        if let Some(key) = earlier.and_then(|call| call.key) {
            self.tcp.connections.remove(&key);
        }
        self.call_if_due();
        Ok(())
    }

    fn on_ready(&mut self, key: u64, links: &mut LinkTable) -> Result<()> {
        if key == LISTENER_KEY {
            self.accept(links);
        } else if let Err(error) = self.receive(key, links) {
            match self.tcp.connections.remove(&key).and_then(|link| link.peer) {
                Some(peer) => return Err(lost(peer, error)),
                None => tracing::debug!("refused a caller: {error}"),
            }
        }
        Ok(())
    }

    fn flush(&mut self, links: &mut LinkTable) -> Result<()> {
        self.call_if_due();
        for index in 0..links.unsent.len() {
            let peer = links.unsent[index];
            let Some(stream) = self.sender(peer) else { continue };
            let sent = links.get(peer).outbox.drain_into(&mut *stream);
            sent.map_err(|error| lost(peer, error))?;
            stream.watch_writes(!links.get(peer).outbox.is_empty())?;
        }
        Ok(())
    }

    fn send_directly(&mut self, peer: usize, outbox: &mut Buffer, bulk: BulkBytes) -> usize {
        let Some(stream) = self.sender(peer) else { return 0 };
        let flags = libc::MSG_MORE | libc::MSG_NOSIGNAL;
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

    fn deadline(&mut self) -> Option<Instant> {
        self.call.as_ref().filter(|call| call.key.is_none()).map(|call| call.retry_at)
    }
}
