//! Links over TCP: calling, calling again, accepting, and choosing the connection to send on.
//!
//! Plain and TLS links differ only in their [`Protection`].

mod plain;
mod tls;

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use pagemesh_os::Poller;
use socket2::SockRef;

pub(super) use self::plain::Plain;
pub(super) use self::tls::Tls;
use super::transport::{BulkBytes, Link, LinkTable, NetworkSetup, Transport, lost};
use crate::tcp::{LISTENER_KEY, PolledStream, TcpEndpoint};
use crate::{Buffer, Secret};

const REDIAL_PAUSE: Duration = Duration::from_millis(200);

/// How the ends of a connection prove themselves, and how bytes then cross it. An error from any
/// method means that the connection is of no more use.
pub(super) trait Protection: Sized + 'static {
    /// A connection's state until its peer has proved itself.
    type Handshake;
    /// A connection's state from then on.
    type Session;

    fn new(secret: &Secret) -> Result<Self>;

    /// Starts the handshake on a new connection. A new socket has room for a whole handshake, so
    /// neither this nor `advance` has to queue what it writes.
    fn start(
        &self,
        stream: &mut PolledStream,
        own_id: usize,
        is_caller: bool,
    ) -> io::Result<Self::Handshake>;

    /// Reads once, and answers. `dialled` is whom this node called, if it did. Bytes that follow
    /// the handshake go into the peer's inbox.
    fn advance(
        &mut self,
        handshake: Self::Handshake,
        stream: &mut PolledStream,
        dialled: Option<usize>,
        links: &mut LinkTable,
    ) -> io::Result<Stage<Self>>;

    /// Reads once. It keeps back no byte that could go into the inbox, because the poller reports
    /// only what is still in the socket.
    fn receive(
        &mut self,
        session: &mut Self::Session,
        stream: &mut PolledStream,
        inbox: &mut Buffer,
    ) -> io::Result<()>;

    /// Sends as many of the link's unsent bytes as the socket takes.
    fn send(
        session: &mut Self::Session,
        stream: &mut PolledStream,
        link: &mut Link,
    ) -> io::Result<()>;

    /// As [`Transport::send_directly`].
    fn send_directly(
        session: &mut Self::Session,
        stream: &mut PolledStream,
        link: &mut Link,
        bulk: BulkBytes,
    ) -> usize;
}

pub(super) enum Stage<P: Protection> {
    /// The peer's kernel has yet to answer this node's call.
    Dialling,
    Handshake(P::Handshake),
    Up {
        peer: usize,
        session: P::Session,
    },
}

/// Refuses a connection whose other end gives a node number that it should not have.
fn check_peer(peer: usize, dialled: Option<usize>, links: &LinkTable) -> io::Result<()> {
    if dialled.map_or_else(|| links.expects_call_from(peer), |dialled| dialled == peer) {
        Ok(())
    } else {
        Err(io::Error::other("it is not the node that was expected"))
    }
}

fn wrong_secret() -> io::Error {
    io::Error::other("it does not know the job's secret")
}

struct TcpLink<P: Protection> {
    stream: PolledStream,
    /// Known from the start if this node called, and otherwise once the caller has proved itself.
    peer: Option<usize>,
    stage: Stage<P>,
}

/// A call that the peer's kernel has yet to answer. It is repeated until the agent gives up.
struct PendingDial {
    peer: usize,
    address: SocketAddr,
    /// The connection of the current attempt, or `None` until the next is due.
    key: Option<u64>,
    retry_at: Instant,
}

pub(super) struct OverTcp<P: Protection> {
    tcp: TcpEndpoint<TcpLink<P>>,
    call: Option<PendingDial>,
    protection: P,
    /// By peer, the key of the connection to send on.
    senders: BTreeMap<usize, u64>,
}

impl<P: Protection> OverTcp<P> {
    pub fn listen(
        setup: &NetworkSetup,
        secret: &Secret,
        poller: Poller,
    ) -> Result<(Box<dyn Transport>, SocketAddr)> {
        let mut tcp = TcpEndpoint::new(poller, setup.link_timeout);
        let address = tcp.listen(&setup.binding)?;
        let protection = P::new(secret)?;
        Ok((Box::new(Self { tcp, call: None, protection, senders: BTreeMap::new() }), address))
    }

    fn sender(&mut self, peer: usize) -> Option<(&mut P::Session, &mut PolledStream)> {
        match self.tcp.connections.get_mut(self.senders.get(&peer)?)? {
            TcpLink { stream, stage: Stage::Up { session, .. }, .. } => Some((session, stream)),
            _ => None,
        }
    }

    fn accept(&mut self, links: &LinkTable) {
        let is_stranger = |link: &TcpLink<P>| link.peer.is_none();
        self.tcp.accept(links.max_strangers(), is_stranger, |mut stream| {
            let handshake = self.protection.start(&mut stream, links.own_id, false)?;
            Ok(TcpLink { stream, peer: None, stage: Stage::Handshake(handshake) })
        });
    }

    fn call_if_due(&mut self) {
        let is_due =
            |call: &&mut PendingDial| call.key.is_none() && call.retry_at <= Instant::now();
        let Some(call) = self.call.as_mut().filter(is_due) else { return };
        call.retry_at = Instant::now() + REDIAL_PAUSE;
        let open = |mut stream: PolledStream| {
            stream.watch_writes(true)?;
            Ok(TcpLink { stream, peer: Some(call.peer), stage: Stage::Dialling })
        };
        call.key = self.tcp.dial(call.address, open).ok();
    }

    /// Takes in what has come on a connection. An error means that the connection is of no more use.
    fn receive(&mut self, key: u64, links: &mut LinkTable) -> io::Result<()> {
        let Some(TcpLink { stream, peer, stage }) = self.tcp.connections.get_mut(&key) else {
            return Ok(());
        };
        if let Stage::Up { peer, session } = stage {
            self.protection.receive(session, stream, &mut links.get(*peer).inbox)?;
            links.unread.push(*peer);
        } else if let Stage::Handshake(handshake) = std::mem::replace(stage, Stage::Dialling) {
            *stage = self.protection.advance(handshake, stream, *peer, links)?;
            if let Stage::Up { peer: proved, .. } = *stage {
                links.unread.push(proved);
                if links.on_connected(proved, peer.is_none()) {
                    self.senders.insert(proved, key);
                }
                *peer = Some(proved);
            }
        } else if SockRef::from(&*stream).peer_addr().is_ok() {
            self.call = None;
            stream.watch_writes(false)?;
            *stage = Stage::Handshake(self.protection.start(stream, links.own_id, true)?);
        } else if let Some(call) = &mut self.call {
            call.key = None;
            self.tcp.connections.remove(&key);
        }
        Ok(())
    }
}

impl<P: Protection> Transport for OverTcp<P> {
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
        for &peer in &links.unsent {
            let Some((session, stream)) = self.sender(peer) else { continue };
            let link = &mut links.links[peer];
            if link.unsent_bytes() > 0 {
                P::send(session, stream, link).map_err(|error| lost(peer, error))?;
            }
            stream.watch_writes(link.unsent_bytes() > 0)?;
        }
        Ok(())
    }

    fn send_directly(&mut self, peer: usize, link: &mut Link, bulk: BulkBytes) -> usize {
        self.sender(peer)
            .map_or(0, |(session, stream)| P::send_directly(session, stream, link, bulk))
    }

    fn deadline(&mut self) -> Option<Instant> {
        self.call.as_ref().filter(|call| call.key.is_none()).map(|call| call.retry_at)
    }
}
