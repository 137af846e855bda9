//! Messages between agents, over TLS whatever the job's transport.
//!
//! A connection is made when there is first something to send, and again after it breaks. Messages
//! may be lost or overtaken on the way, which costs nothing: they are repeated anyway.

mod connection;

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use pagemesh_membership::MemberId;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::binding::{self, Binding};
use super::{Secret, must_drop_a_stranger, tls};
use crate::poller::{Poller, Source};

type Connection = connection::Connection<MemberId>;

const LISTENER_KEY: usize = 0;
/// A new connection finds a healed network at once, where an old one would have backed off.
const LINK_TIMEOUT: Duration = Duration::from_secs(3);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
const REDIAL_PAUSE: Duration = Duration::from_millis(50);

/// Each end's first message. No release may change it, so that any two can tell that they differ.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub version: String,
    pub host: String,
    /// Tells apart jobs that have the same key.
    pub job: u64,
    pub from: MemberId,
}

#[derive(Debug)]
pub enum Heard<T> {
    Message(MemberId, T),
    OtherVersion(Greeting),
    /// The peer's process has ended.
    Gone(MemberId),
    Failed(MemberId, io::Error),
}

#[derive(Default)]
struct Peer {
    /// The connection to send on.
    key: Option<usize>,
    address: Option<SocketAddr>,
    /// It has hung up or been out of reach, so a refusal now means that its process has ended.
    would_not_refuse: bool,
    failed_at: Option<Instant>,
}

pub struct Mesh<T> {
    greeting: Greeting,
    listener: TcpListener,
    address: SocketAddr,
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    poller: Poller,
    connections: BTreeMap<usize, Connection>,
    next_key: usize,
    peers: BTreeMap<MemberId, Peer>,
    heard: VecDeque<Heard<T>>,
}

impl<T: Serialize + DeserializeOwned> Mesh<T> {
    pub fn listen(binding: &Binding, secret: &Secret, greeting: Greeting) -> Result<Self> {
        let (listener, poller) = (binding.bind(TcpListener::bind)?, Poller::new()?);
        listener.set_nonblocking(true)?;
        poller.add(&listener, Source::Network(LISTENER_KEY))?;
        let (client, server) = tls::configs(secret, "pagemesh agents 1")?;
        Ok(Self {
            greeting,
            address: listener.local_addr()?,
            listener,
            client: Arc::new(client),
            server: Arc::new(server),
            poller,
            connections: BTreeMap::new(),
            next_key: LISTENER_KEY + 1,
            peers: BTreeMap::new(),
            heard: VecDeque::new(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn introduce(&mut self, peer: MemberId, address: SocketAddr) {
        self.peers.entry(peer).or_default().address = Some(address);
    }

    pub fn is_connected(&self, peer: MemberId) -> bool {
        let key = self.peers.get(&peer).and_then(|peer| peer.key);
        key.is_some_and(|key| self.connections[&key].is_greeted)
    }

    pub fn send(&mut self, to: MemberId, message: &T) {
        let peer = self.peers.entry(to).or_default();
        if peer.key.is_none() && peer.failed_at.is_none_or(|time| time.elapsed() > REDIAL_PAUSE) {
            self.dial(to);
        }
        if let Some(key) = self.peers[&to].key {
            let connection = self.connections.get_mut(&key).expect("a peer's key is in use");
            connection.push(message);
            self.serve(key, false);
        }
    }

    fn dial(&mut self, to: MemberId) {
        let Some(address) = self.peers[&to].address else { return };
        let name = ServerName::IpAddress(address.ip().into());
        let added = binding::dial(self.address.ip(), address).and_then(|stream| {
            let tls = ClientConnection::new(self.client.clone(), name).map_err(io::Error::other)?;
            self.add(stream, tls.into(), Some(to))
        });
        match added {
            Ok(key) => {
                self.peers.entry(to).or_default().key = Some(key);
                self.serve(key, false);
            }
            Err(error) => self.on_failure(to, error, false),
        }
    }

    fn add(
        &mut self,
        stream: TcpStream,
        tls: rustls::Connection,
        peer: Option<MemberId>,
    ) -> io::Result<usize> {
        binding::tune(&stream, Some(LINK_TIMEOUT))?;
        let key = self.next_key;
        self.poller.add(&stream, Source::Network(key))?;
        let mut connection = Connection::new(stream, tls, peer);
        connection.push(&self.greeting);
        self.connections.insert(key, connection);
        self.next_key += 1;
        Ok(key)
    }

    fn accept(&mut self) {
        let accepted = self.listener.accept();
        let mut strangers = self.connections.iter().filter(|(_, other)| other.peer.is_none());
        if must_drop_a_stranger(&accepted, strangers.clone().count())
            && let Some((&oldest, _)) = strangers.next()
        {
            self.connections.remove(&oldest);
        }
        if let (Ok((stream, _)), Ok(tls)) = (accepted, ServerConnection::new(self.server.clone())) {
            let _ = self.add(stream, tls.into(), None);
        }
    }

    /// Takes in what has arrived, for [`next_heard`](Self::next_heard), and sends what it can.
    pub fn turn(&mut self, timeout: Duration) -> Result<()> {
        let mut ready = Vec::new();
        self.poller.wait(if self.has_news() { Duration::ZERO } else { timeout }, &mut ready)?;
        for source in ready {
            match source {
                Source::Network(LISTENER_KEY) => self.accept(),
                Source::Network(key) => self.serve(key, true),
                _ => unreachable!("nothing else is registered"),
            }
        }
        let is_overdue = |connection: &Connection| {
            !connection.is_greeted && connection.since.elapsed() > HANDSHAKE_TIMEOUT
        };
        while let Some((&key, _)) = self.connections.iter().find(|(_, other)| is_overdue(other)) {
            self.close(key, ErrorKind::TimedOut.into());
        }
        Ok(())
    }

    pub fn has_news(&self) -> bool {
        !self.heard.is_empty()
    }

    pub fn next_heard(&mut self) -> Option<Heard<T>> {
        self.heard.pop_front()
    }

    fn serve(&mut self, key: usize, should_read: bool) {
        let Some(connection) = self.connections.get_mut(&key) else { return };
        let filled = if should_read { connection.fill() } else { Ok(()) };
        // Also after a failure, so that the peer hears why.
        let flushed = connection.flush().and_then(|is_full| {
            if std::mem::replace(&mut connection.is_watching_writes, is_full) != is_full {
                self.poller.watch_writes(&connection.stream, Source::Network(key), is_full)?;
            }
            Ok(())
        });
        // A peer's last words may be waiting behind a write that has failed.
        if flushed.is_err() && !should_read {
            let _ = connection.fill();
        }
        if let Err(error) = self.take_messages(key).and(filled).and(flushed) {
            self.close(key, error);
        }
    }

    fn take_messages(&mut self, key: usize) -> io::Result<()> {
        let connection = self.connections.get_mut(&key).expect("it is being served");
        if !connection.is_greeted {
            let Some(greeting) = connection.next::<Greeting>()? else { return Ok(()) };
            if greeting.job != self.greeting.job
                || connection.peer.is_some_and(|dialled| dialled != greeting.from)
            {
                return Err(io::Error::other("it belongs to another job"));
            }
            if greeting.version != self.greeting.version {
                self.heard.push_back(Heard::OtherVersion(greeting));
                return Err(io::Error::other("it has another version of pagemesh"));
            }
            (connection.is_greeted, connection.peer) = (true, Some(greeting.from));
            let peer = self.peers.entry(greeting.from).or_default();
            (peer.key, peer.would_not_refuse) = (Some(key), false);
        }
        while let (Some(from), Some(message)) = (connection.peer, connection.next()?) {
            self.heard.push_back(Heard::Message(from, message));
        }
        Ok(())
    }

    fn close(&mut self, key: usize, error: io::Error) {
        let Some(Connection { peer: Some(id), is_greeted, .. }) = self.connections.remove(&key)
        else {
            return;
        };
        if self.peers.entry(id).or_default().key.take_if(|current| *current == key).is_some() {
            self.on_failure(id, error, is_greeted);
        }
    }

    fn on_failure(&mut self, id: MemberId, error: io::Error, was_greeted: bool) {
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
        (peer.would_not_refuse, peer.failed_at) =
            (peer.would_not_refuse || has_hung_up || was_out_of_reach, Some(Instant::now()));
        self.heard.push_back(if is_gone { Heard::Gone(id) } else { Heard::Failed(id, error) });
        if has_hung_up {
            self.dial(id);
        }
    }
}

/// Readable when [`Mesh::turn`] has something to do.
impl<T> AsFd for Mesh<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }
}
