//! QUIC, by quinn's core on the node's own thread: an async runtime would add a hop to each fault.
//!
//! A link is one bidirectional stream, which the caller opens with its node number.

use std::collections::BTreeMap;
use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use bytes::BytesMut;
use pagemesh_os::Poller;
use quinn_proto::congestion::CubicConfig;
use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn_proto::{
    ClientConfig, Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, EndpointConfig,
    Event, MtuDiscoveryConfig, ReadError, ServerConfig, StreamId, TransportConfig, WriteError,
};
use quinn_udp::{RecvMeta, UdpSocketState};

use super::transport::{BulkBytes, Link, LinkTable, NetworkSetup, Transport, lost};
use crate::{Buffer, Secret, tls};

/// The packet size of jumbo frames. Larger packets gain little.
const MAX_MTU: u16 = 8900;
/// quinn's default window is less than two packets of `MAX_MTU`, and a connection then stalls for
/// good.
const INITIAL_CONGESTION_WINDOW_BYTES: u64 = 1 << 20;
/// Twice the pages that a peer may have on order for its own ranks.
const WINDOW_BYTES: u32 = 8 << 20;
/// quinn's default of 333 ms suits the internet, and would make each early loss cost a second.
const INITIAL_RTT: Duration = Duration::from_millis(2);
/// The most that one system call sends or receives, with segmentation offload.
const BATCH_BYTES: usize = 64_000;
const RECEIVE_BUFFER_BYTES: usize = 1 << 16;
const BATCHES_PER_READ: usize = 8;

struct QuicLink {
    quic: Connection,
    /// Known from the start if this node called, and otherwise from the stream's first bytes.
    peer: Option<usize>,
    stream: Option<StreamId>,
    /// This node sends to its peer on this connection, and not on a second one between them.
    is_sender: bool,
    introduction: Buffer,
    since: Instant,
    /// Something has happened that may give quinn something to send.
    is_due: bool,
}

struct UdpPort {
    udp: UdpSocket,
    state: UdpSocketState,
}

pub(super) struct Quic {
    socket: UdpPort,
    endpoint: Endpoint,
    client: ClientConfig,
    connections: BTreeMap<ConnectionHandle, QuicLink>,
    received: Vec<u8>,
    packets: Vec<u8>,
}

fn transport_config(timeout: Option<Duration>) -> Arc<TransportConfig> {
    let mut congestion = CubicConfig::default();
    congestion.initial_window(INITIAL_CONGESTION_WINDOW_BYTES);
    let mut config = TransportConfig::default();
    config
        .congestion_controller_factory(Arc::new(congestion))
        .max_concurrent_bidi_streams(1u8.into())
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(WINDOW_BYTES.into())
        .send_window(WINDOW_BYTES.into())
        .initial_rtt(INITIAL_RTT)
        .max_idle_timeout(timeout.and_then(|timeout| timeout.try_into().ok()))
        .keep_alive_interval(timeout.map(|timeout| timeout / 4));
    if timeout.is_none() {
        config.initial_mtu(MAX_MTU).min_mtu(MAX_MTU).mtu_discovery_config(None);
    } else {
        let mut discovery = MtuDiscoveryConfig::default();
        discovery.upper_bound(MAX_MTU);
        config.mtu_discovery_config(Some(discovery));
    }
    Arc::new(config)
}

/// `timeout` is for a link between hosts; `None` stands for loopback.
pub fn quic_settings(
    secret: &Secret,
    timeout: Option<Duration>,
) -> Result<(EndpointConfig, ClientConfig, ServerConfig)> {
    let (client, server) = tls::configs(secret, "pagemesh quic 1")?;
    let mut client = ClientConfig::new(Arc::new(QuicClientConfig::try_from(client)?));
    client.transport_config(transport_config(timeout));
    let mut server = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server)?));
    server.transport_config(transport_config(timeout)).migration(false);
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(MAX_MTU)?;
    Ok((config, client, server))
}

impl Quic {
    pub fn listen(
        setup: &NetworkSetup,
        secret: &Secret,
        poller: &Poller,
    ) -> Result<(Box<dyn Transport>, SocketAddr)> {
        let udp = setup.binding.bind(UdpSocket::bind)?;
        let state = UdpSocketState::new((&udp).into())?;
        // The kernel silently caps these at its own limits.
        state.set_recv_buffer_size((&udp).into(), WINDOW_BYTES as usize)?;
        state.set_send_buffer_size((&udp).into(), WINDOW_BYTES as usize)?;
        poller.add(&udp, 0u64)?;
        let may_fragment = state.may_fragment();

        let (config, client, server) = quic_settings(secret, setup.link_timeout)?;
        let address = udp.local_addr()?;
        let quic = Self {
            socket: UdpPort { udp, state },
            endpoint: Endpoint::new(Arc::new(config), Some(Arc::new(server)), !may_fragment, None),
            client,
            connections: BTreeMap::new(),
            received: vec![0; BATCHES_PER_READ * RECEIVE_BUFFER_BYTES],
            packets: Vec::new(),
        };
        Ok((Box::new(quic), address))
    }

    fn add(&mut self, (handle, quic): (ConnectionHandle, Connection), peer: Option<usize>) {
        let (introduction, since) = (Buffer::default(), Instant::now());
        let link = QuicLink {
            quic,
            peer,
            stream: None,
            is_sender: false,
            introduction,
            since,
            is_due: true,
        };
        self.connections.insert(handle, link);
    }

    fn limit_strangers(&mut self, limit: usize) {
        let strangers = self.connections.iter().filter(|(_, connection)| connection.peer.is_none());
        if strangers.clone().count() > limit
            && let Some((&oldest, _)) = strangers.min_by_key(|(_, connection)| connection.since)
        {
            self.remove(oldest);
        }
    }

    fn remove(&mut self, handle: ConnectionHandle) {
        if self.connections.remove(&handle).is_some() {
            self.endpoint.handle_event(handle, quinn_proto::EndpointEvent::drained());
        }
    }

    fn on_datagram(
        &mut self,
        now: Instant,
        meta: &RecvMeta,
        datagram: BytesMut,
        links: &LinkTable,
    ) {
        self.packets.clear();
        match self.endpoint.handle(now, meta.addr, meta.dst_ip, None, datagram, &mut self.packets) {
            Some(DatagramEvent::ConnectionEvent(handle, event)) => {
                if let Some(connection) = self.connections.get_mut(&handle) {
                    connection.quic.handle_event(event);
                    connection.is_due = true;
                }
            }
            Some(DatagramEvent::NewConnection(incoming)) => {
                if let Ok(accepted) = self.endpoint.accept(incoming, now, &mut self.packets, None) {
                    self.add(accepted, None);
                    self.limit_strangers(links.max_strangers());
                }
            }
            Some(DatagramEvent::Response(_)) | None => {}
        }
    }

    /// Takes `step` on each connection that is due. A failure ends the job if the connection is a
    /// peer's, and otherwise only the connection.
    fn each_due(
        &mut self,
        links: &mut LinkTable,
        mut step: impl FnMut(&mut QuicLink, &mut LinkTable) -> Result<()>,
    ) -> Result<()> {
        let mut refused = Vec::new();
        for (&handle, connection) in
            self.connections.iter_mut().filter(|(_, connection)| connection.is_due)
        {
            while let Some(event) =
                connection.quic.poll_endpoint_events().filter(|event| !event.is_drained())
            {
                if let Some(event) = self.endpoint.handle_event(handle, event) {
                    connection.quic.handle_event(event);
                }
            }
            match (step(connection, links), connection.peer) {
                (Ok(()), _) => {}
                (Err(error), Some(peer)) => return Err(lost(peer, error)),
                (Err(error), None) => {
                    tracing::debug!("refused a caller: {error}");
                    self.socket.send_all(&mut connection.quic, &mut self.packets);
                    refused.push(handle);
                }
            }
        }
        refused.into_iter().for_each(|handle| self.remove(handle));
        Ok(())
    }
}

impl UdpPort {
    /// A packet that the kernel will not take counts as lost, and quinn sends its data again.
    fn send_all(&self, quic: &mut Connection, packets: &mut Vec<u8>) {
        let segments =
            self.state.max_gso_segments().min(BATCH_BYTES / usize::from(quic.current_mtu()));
        loop {
            packets.clear();
            let Some(transmit) = quic.poll_transmit(Instant::now(), segments, packets) else {
                return;
            };
            let datagrams = quinn_udp::Transmit {
                destination: transmit.destination,
                ecn: None,
                contents: &packets[..transmit.size],
                segment_size: transmit.segment_size,
                src_ip: transmit.src_ip,
            };
            if self.state.try_send((&self.udp).into(), &datagrams).is_err() {
                return;
            }
        }
    }
}

impl QuicLink {
    fn read_stream(&mut self, links: &mut LinkTable) -> Result<()> {
        while let Some(event) = self.quic.poll() {
            match (event, self.peer) {
                (Event::ConnectionLost { reason }, _) => return Err(reason.into()),
                (Event::Connected, Some(peer)) => {
                    let Some(stream) = self.quic.streams().open(Dir::Bi) else {
                        bail!("it allows no stream")
                    };
                    self.quic.send_stream(stream).write(&links.own_id.to_le_bytes())?;
                    self.stream = Some(stream);
                    self.is_sender = links.on_connected(peer, false);
                }
                _ => {}
            }
        }
        // Until the handshake is over, the caller has not proved itself.
        if self.stream.is_none() && !self.quic.is_handshaking() {
            self.stream = self.quic.streams().accept(Dir::Bi);
        }
        let Some(stream) = self.stream else { return Ok(()) };
        match self.peer {
            Some(peer) => read_stream(&mut self.quic, stream, &mut links.get(peer).inbox)?,
            None => {
                read_stream(&mut self.quic, stream, &mut self.introduction)?;
                self.learn_peer(links)?;
            }
        }
        links.unread.extend(self.peer);
        Ok(())
    }

    fn learn_peer(&mut self, links: &mut LinkTable) -> Result<()> {
        let Some((number, rest)) = self.introduction.bytes().split_first_chunk() else {
            return Ok(());
        };
        let peer = usize::from_le_bytes(*number);
        if !links.expects_call_from(peer) {
            bail!("it is not a node that was expected");
        }
        links.get(peer).inbox.extend(rest);
        self.is_sender = links.on_connected(peer, true);
        self.peer = Some(peer);
        Ok(())
    }

    fn write_stream(&mut self, links: &mut LinkTable) -> Result<()> {
        let (Some(peer), Some(stream)) = (self.peer, self.stream) else { return Ok(()) };
        // Detect a timed-out connection here: a silent peer causes no read, and a write would block
        // rather than fail.
        if self.quic.is_closed() {
            bail!("it has been silent for too long");
        }
        let outbox = &mut links.get(peer).outbox;
        if self.is_sender && !outbox.is_empty() {
            match self.quic.send_stream(stream).write(outbox.bytes()) {
                Ok(length) => outbox.consume(length),
                Err(WriteError::Blocked) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

fn read_stream(quic: &mut Connection, stream: StreamId, inbox: &mut Buffer) -> Result<()> {
    let mut stream = quic.recv_stream(stream);
    let mut chunks = stream.read(true)?;
    let result = loop {
        match chunks.next(usize::MAX) {
            Ok(Some(chunk)) => inbox.extend(&chunk.bytes),
            Ok(None) => break Err(anyhow::anyhow!("the connection was closed")),
            Err(ReadError::Blocked) => break Ok(()),
            Err(error) => break Err(error.into()),
        }
    };
    // The connection is already due, so any new credit for the sender goes out.
    let _ = chunks.finalize();
    result
}

impl Transport for Quic {
    fn dial(&mut self, peer: usize, address: SocketAddr) -> Result<()> {
        let connection =
            self.endpoint.connect(Instant::now(), self.client.clone(), address, "pagemesh")?;
        self.add(connection, Some(peer));
        Ok(())
    }

    fn on_ready(&mut self, _: u64, links: &mut LinkTable) -> Result<()> {
        let mut received = std::mem::take(&mut self.received);
        let mut metas = [RecvMeta::default(); BATCHES_PER_READ];
        let mut buffers: Vec<_> =
            received.chunks_mut(RECEIVE_BUFFER_BYTES).map(IoSliceMut::new).collect();
        // An error only echoes what the network said of an earlier packet.
        let received_count =
            self.socket.state.recv((&self.socket.udp).into(), &mut buffers, &mut metas);
        let count = received_count.unwrap_or(0);
        let now = Instant::now();
        for (meta, buffer) in metas.iter().zip(&buffers).take(count) {
            let mut batch = BytesMut::from(&buffer[..meta.len]);
            while !batch.is_empty() {
                let datagram = batch.split_to(meta.stride.clamp(1, batch.len()));
                self.on_datagram(now, meta, datagram, links);
            }
        }
        self.received = received;
        self.each_due(links, QuicLink::read_stream)
    }

    fn flush(&mut self, links: &mut LinkTable) -> Result<()> {
        let now = Instant::now();
        for connection in self.connections.values_mut() {
            if connection.quic.poll_timeout().is_some_and(|timeout| timeout <= now) {
                connection.quic.handle_timeout(now);
                connection.is_due = true;
            }
            connection.is_due |=
                connection.peer.is_some_and(|peer| !links.get(peer).outbox.is_empty());
        }
        self.each_due(links, QuicLink::write_stream)?;
        for connection in self.connections.values_mut() {
            if std::mem::take(&mut connection.is_due) {
                self.socket.send_all(&mut connection.quic, &mut self.packets);
            }
        }
        Ok(())
    }

    fn send_directly(&mut self, peer: usize, link: &mut Link, bulk: BulkBytes) -> usize {
        let outbox = &mut link.outbox;
        let mut senders = self.connections.values_mut().filter(|link| link.is_sender);
        let connection = senders.find(|link| link.peer == Some(peer));
        let (Some(QuicLink { quic, stream: Some(stream), is_due, .. }), BulkBytes::Bytes(bytes)) =
            (connection, bulk)
        else {
            return 0;
        };
        *is_due = true;
        let mut stream = quic.send_stream(*stream);
        outbox.consume(stream.write(outbox.bytes()).unwrap_or(0));
        if outbox.is_empty() { stream.write(bytes).unwrap_or(0) } else { 0 }
    }

    fn deadline(&mut self) -> Option<Instant> {
        self.connections.values_mut().filter_map(|connection| connection.quic.poll_timeout()).min()
    }
}
