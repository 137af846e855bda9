//! Messages between processes that come and go.
//!
//! A connection is made when there is first something to send, and again after it breaks. Messages
//! may be lost or overtaken on the way, so the protocols above repeat what is not answered.

mod connection;
mod queues;

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use pagemesh_os::Poller;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::connection::MeshConnection;
pub use self::connection::Privacy;
pub use self::queues::{Attachment, PIECE_BYTES, Priority};
use crate::tcp::{LISTENER_KEY, MAX_STRANGERS, TcpEndpoint};
use crate::{Binding, Secret, framing, tls};

const WATCHED_KEY: u64 = u64::MAX;
const SCRATCH_BYTES: usize = 128 << 10;
/// A connection that is silent for this long is replaced: a new one finds a healed network at once,
/// where the old one would have backed off.
const LINK_TIMEOUT: Duration = Duration::from_secs(3);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
const REDIAL_PAUSE: Duration = Duration::from_millis(50);

/// Each end's first message. No release may change it, so that any two can tell that they differ.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greeting<Id> {
    pub version: String,
    pub host: String,
    /// Tells apart jobs that have the same key.
    pub job: u64,
    pub from: Id,
}

#[derive(Debug)]
pub enum MeshEvent<Id, T> {
    Message(Id, T, Attachment),
    OtherVersion(Greeting<Id>),
    /// The peer's process has ended.
    Gone(Id),
    Failed(Id, io::Error),
}

#[derive(Default)]
struct MeshPeer {
    /// The connection to send on.
    key: Option<u64>,
    address: Option<SocketAddr>,
    /// The peer has hung up or been out of reach, so a refusal now means that its process has
    /// ended.
    would_not_refuse: bool,
    failed_at: Option<Instant>,
}

pub struct Mesh<Id, T> {
    greeting: Greeting<Id>,
    privacy: Privacy,
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    poller: Poller,
    tcp: TcpEndpoint<MeshConnection<Id>>,
    peers: BTreeMap<Id, MeshPeer>,
    events: VecDeque<MeshEvent<Id, T>>,
    scratch: Box<[u8]>,
    next_sweep: Instant,
}

impl<Id: Copy + Ord + Serialize + DeserializeOwned, T: Serialize + DeserializeOwned> Mesh<Id, T> {
    /// A new mesh only makes calls, until it is told to [`listen`](Self::listen).
    pub fn new(secret: &Secret, privacy: Privacy, greeting: Greeting<Id>) -> Result<Self> {
        let (client, server) = tls::configs(secret, "pagemesh agents 1")?;
        let poller = Poller::new()?;
        Ok(Self {
            greeting,
            privacy,
            client: Arc::new(client),
            server: Arc::new(server),
            tcp: TcpEndpoint::new(poller.clone(), Some(LINK_TIMEOUT)),
            poller,
            peers: BTreeMap::new(),
            events: VecDeque::new(),
            scratch: vec![0; SCRATCH_BYTES].into(),
            next_sweep: Instant::now(),
        })
    }

    pub fn listen(&mut self, binding: &Binding) -> Result<SocketAddr> {
        self.tcp.listen(binding)
    }

    /// Changes this end's identity, for a process that must listen before it can learn who it is.
    pub fn rename(&mut self, own: Id) {
        self.greeting.from = own;
    }

    /// Makes a [`turn`](Self::turn) end whenever `descriptor` can be read, until that is closed.
    pub fn watch(&self, descriptor: impl AsFd) -> Result<()> {
        Ok(self.poller.add(descriptor, WATCHED_KEY)?)
    }

    pub fn introduce(&mut self, peer: Id, address: SocketAddr) {
        self.peers.entry(peer).or_default().address = Some(address);
    }

    /// Hangs up on these peers, and drops what they have yet to be sent.
    pub fn forget(&mut self, is_meant: impl Fn(Id) -> bool) {
        self.peers.retain(|&id, _| !is_meant(id));
        self.tcp.connections.retain(|_, connection| !connection.peer.is_some_and(&is_meant));
    }

    pub fn is_connected(&self, peer: Id) -> bool {
        let key = self.peers.get(&peer).and_then(|peer| peer.key);
        key.is_some_and(|key| self.tcp.connections[&key].is_greeted)
    }

    pub fn send(&mut self, to: Id, message: &T) {
        self.send_with(to, Priority::Foreground, message, &[]);
    }

    /// Sends a message with an attachment. It is dropped if there is no connection, or no room.
    pub fn send_with(&mut self, to: Id, priority: Priority, message: &T, attachment: &[Bytes]) {
        let Some(key) = self.connect(to) else { return };
        let outgoing =
            &mut self.tcp.connections.get_mut(&key).expect("a peer's key is in use").outgoing;
        if !outgoing.is_full() {
            attachment.iter().for_each(|piece| outgoing.push_piece(priority, piece.clone()));
            outgoing.push_message(priority, message);
            self.serve(key, false);
        }
    }

    /// Calls the peer if need be, and returns the connection's key, which no other will have.
    pub fn connect(&mut self, to: Id) -> Option<u64> {
        let peer = self.peers.get(&to)?;
        if peer.key.is_none() && peer.failed_at.is_none_or(|time| time.elapsed() > REDIAL_PAUSE) {
            self.dial(to);
        }
        self.peers.get(&to)?.key
    }

    /// Whether the kernel has taken all that was sent on a connection. `None` if that is broken.
    pub fn is_drained(&self, key: u64) -> Option<bool> {
        self.tcp.connections.get(&key).map(|connection| connection.outgoing.is_empty())
    }

    /// Sends a piece ahead, as the start of the attachment of the connection's next message.
    pub fn send_early_piece(&mut self, key: u64, piece: Bytes) {
        if let Some(connection) = self.tcp.connections.get_mut(&key) {
            connection.outgoing.push_piece(Priority::Foreground, piece);
            self.serve(key, false);
        }
    }

    /// Hands over what has come of the attachments of messages that are still on their way: the
    /// sender, the offset, and the pieces. The messages then come without those.
    pub fn take_early_pieces(&mut self, mut take: impl FnMut(Id, usize, Attachment)) {
        for connection in self.tcp.connections.values_mut() {
            let (start, pieces) = connection.incoming.take_early_pieces();
            if let Some(peer) = connection.peer.filter(|_| !pieces.is_empty()) {
                take(peer, start, pieces);
            }
        }
    }

    fn dial(&mut self, to: Id) {
        let Some(address) = self.peers[&to].address else { return };
        let name = ServerName::IpAddress(address.ip().into());
        let added = self.tcp.dial(address, |stream| {
            let tls = ClientConnection::new(self.client.clone(), name).map_err(io::Error::other)?;
            let greeting = framing::encode_head(&self.greeting, 0);
            Ok(MeshConnection::new(stream, tls.into(), self.privacy, Some(to), greeting))
        });
        match added {
            Ok(key) => {
                self.peers.entry(to).or_default().key = Some(key);
                self.serve(key, false);
            }
            Err(error) => self.on_failure(to, error, false),
        }
    }

    fn accept(&mut self) {
        let is_stranger = |other: &MeshConnection<Id>| other.peer.is_none();
        self.tcp.accept(MAX_STRANGERS, is_stranger, |stream| {
            let tls = ServerConnection::new(self.server.clone()).map_err(io::Error::other)?;
            let greeting = framing::encode_head(&self.greeting, 0);
            Ok(MeshConnection::new(stream, tls.into(), self.privacy, None, greeting))
        });
    }

    /// Takes in what has arrived, for [`next_event`](Self::next_event), and sends what it can.
    /// Returns whether something that is watched can be read.
    pub fn turn(&mut self, timeout: Duration) -> Result<bool> {
        // Whole milliseconds, so that a client also runs on an old kernel.
        let timeout = if self.events.is_empty() { timeout.as_micros().div_ceil(1000) } else { 0 };
        let mut is_watched_ready = false;
        for ready in
            self.poller.wait(Duration::from_millis(timeout.try_into().unwrap_or(u64::MAX)))?
        {
            match ready.token {
                LISTENER_KEY => self.accept(),
                WATCHED_KEY => is_watched_ready = true,
                key => self.serve(key, ready.should_read),
            }
        }
        if Instant::now() >= self.next_sweep {
            self.next_sweep = Instant::now() + HANDSHAKE_TIMEOUT / 20;
            let is_overdue = |connection: &MeshConnection<Id>| {
                !connection.is_greeted && connection.since.elapsed() > HANDSHAKE_TIMEOUT
            };
            while let Some((&key, _)) =
                self.tcp.connections.iter().find(|(_, other)| is_overdue(other))
            {
                self.close(key, ErrorKind::TimedOut.into());
            }
        }
        Ok(is_watched_ready)
    }

    pub fn next_event(&mut self) -> Option<MeshEvent<Id, T>> {
        self.events.pop_front()
    }

    fn serve(&mut self, key: u64, should_read: bool) {
        if !self.tcp.connections.contains_key(&key) {
            return;
        }
        let taken = if should_read { self.read_stream(key) } else { Ok(()) };
        // Flush even after a failure, so that the peer gets TLS's alert and learns why.
        let connection = self.tcp.connections.get_mut(&key).expect("it is being served");
        let flushed = connection.flush();
        // A write can fail because the peer has closed, while its last messages are still unread.
        if flushed.is_err() && !should_read {
            let _ = self.read_stream(key);
        }
        if let Err(error) = taken.and(flushed) {
            self.close(key, error);
        }
    }

    fn read_stream(&mut self, key: u64) -> io::Result<()> {
        let connection = self.tcp.connections.get_mut(&key).expect("it is being served");
        let filled = connection.fill(&mut self.scratch);
        if !connection.is_greeted {
            let Some((greeting, _)) = connection.incoming.next::<Greeting<Id>>()? else {
                return filled;
            };
            if greeting.job != self.greeting.job
                || connection.peer.is_some_and(|dialled| dialled != greeting.from)
            {
                return Err(io::Error::other("it belongs to another job"));
            }
            if greeting.version != self.greeting.version {
                self.events.push_back(MeshEvent::OtherVersion(greeting));
                return Err(io::Error::other("it has another version of pagemesh"));
            }
            (connection.is_greeted, connection.peer) = (true, Some(greeting.from));
            let peer = self.peers.entry(greeting.from).or_default();
            (peer.key, peer.would_not_refuse) = (Some(key), false);
        }
        while let (Some(from), Some((message, attachment))) =
            (connection.peer, connection.incoming.next()?)
        {
            self.events.push_back(MeshEvent::Message(from, message, attachment));
        }
        filled
    }

    fn close(&mut self, key: u64, error: io::Error) {
        let Some(MeshConnection { peer: Some(id), is_greeted, .. }) =
            self.tcp.connections.remove(&key)
        else {
            return;
        };
        if let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.key == Some(key)) {
            peer.key = None;
            self.on_failure(id, error, is_greeted);
            // Callers come and go, and only those that can be called are worth remembering.
            if self.peers[&id].address.is_none() {
                self.peers.remove(&id);
            }
        }
    }

    fn on_failure(&mut self, id: Id, error: io::Error, was_greeted: bool) {
        use ErrorKind::{
            BrokenPipe, ConnectionRefused, ConnectionReset, HostUnreachable, NetworkUnreachable,
            TimedOut, UnexpectedEof,
        };
        let peer = self.peers.entry(id).or_default();
        let has_hung_up =
            was_greeted && matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe);
        // A firewall that turns calls away does so from the start.
        let was_out_of_reach =
            !was_greeted && matches!(error.kind(), TimedOut | HostUnreachable | NetworkUnreachable);
        let is_gone = peer.would_not_refuse && error.kind() == ConnectionRefused;
        peer.would_not_refuse |= has_hung_up || was_out_of_reach;
        peer.failed_at = Some(Instant::now());
        let event = if is_gone { MeshEvent::Gone(id) } else { MeshEvent::Failed(id, error) };
        self.events.push_back(event);
        if has_hung_up {
            self.dial(id);
        }
    }
}

/// Readable when [`Mesh::turn`] has something to do.
impl<Id, T> AsFd for Mesh<Id, T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }
}
