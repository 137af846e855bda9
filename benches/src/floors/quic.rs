//! One QUIC stream on quinn's core, with the product's cipher and settings and none of its code.

use std::io::{self, ErrorKind, IoSliceMut, Read, Write};
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use bytes::BytesMut;
use pagemesh_net::Secret;
use pagemesh_node::quic_settings;
use quinn_proto::{Connection, DatagramEvent, Dir, Endpoint, Side, StreamId};
use quinn_udp::{RecvMeta, UdpSocketState};

const BATCH_BYTES: usize = 64_000;

pub struct QuicStream {
    socket: UdpSocket,
    state: UdpSocketState,
    endpoint: Endpoint,
    connection: Option<Connection>,
    received: Vec<u8>,
    packets: Vec<u8>,
}

pub fn pair() -> Result<[QuicStream; 2]> {
    pagemesh_node::keep_freed_memory();
    let (settings, client, server) = quic_settings(&Secret::generate()?, None)?;
    let (settings, server) = (Arc::new(settings), Arc::new(server));
    let end = || {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        let state = UdpSocketState::new((&socket).into())?;
        state.set_recv_buffer_size((&socket).into(), 8 << 20)?;
        state.set_send_buffer_size((&socket).into(), 8 << 20)?;
        let endpoint = Endpoint::new(settings.clone(), Some(server.clone()), false, None);
        let (received, packets) = (vec![0; 1 << 16], Vec::new());
        anyhow::Ok(QuicStream { socket, state, endpoint, connection: None, received, packets })
    };
    let [mut caller, mut callee] = [end()?, end()?];
    let call =
        caller.endpoint.connect(Instant::now(), client, callee.socket.local_addr()?, "pagemesh")?;
    caller.connection = Some(call.1);
    let is_opening =
        |end: &QuicStream| end.connection.as_ref().is_none_or(Connection::is_handshaking);
    while is_opening(&caller) || is_opening(&callee) {
        for end in [&mut caller, &mut callee] {
            end.take_in();
            end.give_out();
        }
    }
    caller.quic().streams().open(Dir::Bi).context("the peer allows no stream")?;
    caller.write_all(&[0])?;
    super::receive(&mut callee, &mut [0])?;
    callee.quic().streams().accept(Dir::Bi);
    Ok([caller, callee])
}

fn stream() -> StreamId {
    StreamId::new(Side::Client, Dir::Bi, 0)
}

impl QuicStream {
    fn quic(&mut self) -> &mut Connection {
        self.connection.as_mut().expect("the handshake is over")
    }

    fn take_in(&mut self) {
        let (mut meta, now) = ([RecvMeta::default()], Instant::now());
        let mut buffers = [IoSliceMut::new(&mut self.received)];
        if self.state.recv((&self.socket).into(), &mut buffers, &mut meta).is_err() {
            return;
        }
        let mut batch = BytesMut::from(&self.received[..meta[0].len]);
        while !batch.is_empty() {
            let datagram = batch.split_to(meta[0].stride.min(batch.len()));
            match self.endpoint.handle(now, meta[0].addr, None, None, datagram, &mut self.packets) {
                Some(DatagramEvent::ConnectionEvent(_, event)) => self.quic().handle_event(event),
                Some(DatagramEvent::NewConnection(call)) => {
                    let accepted = self.endpoint.accept(call, now, &mut self.packets, None);
                    self.connection = accepted.ok().map(|(_, connection)| connection);
                }
                _ => {}
            }
        }
    }

    fn give_out(&mut self) {
        let (Some(quic), now) = (&mut self.connection, Instant::now()) else { return };
        if quic.poll_timeout().is_some_and(|timeout| timeout <= now) {
            quic.handle_timeout(now);
        }
        while quic.poll().is_some() {}
        let segments = BATCH_BYTES / usize::from(quic.current_mtu());
        self.packets.clear();
        while let Some(next) = quic.poll_transmit(now, segments, &mut self.packets) {
            let datagrams = quinn_udp::Transmit {
                destination: next.destination,
                ecn: None,
                contents: &self.packets[..next.size],
                segment_size: next.segment_size,
                src_ip: None,
            };
            let _ = self.state.try_send((&self.socket).into(), &datagrams);
            self.packets.clear();
        }
    }
}

impl Read for QuicStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.take_in();
        let (mut stream, mut length) = (self.quic().recv_stream(stream()), 0);
        if let Ok(mut chunks) = stream.read(true) {
            while length < buffer.len()
                && let Ok(Some(chunk)) = chunks.next(buffer.len() - length)
            {
                buffer[length..][..chunk.bytes.len()].copy_from_slice(&chunk.bytes);
                length += chunk.bytes.len();
            }
            let _ = chunks.finalize();
        }
        // If the read is complete, the acknowledgement goes with the answer.
        if length < buffer.len() {
            self.give_out();
        }
        Some(length).filter(|&length| length > 0).ok_or(ErrorKind::WouldBlock.into())
    }
}

impl Write for QuicStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.quic().send_stream(stream()).write(bytes);
        if written.is_err() {
            self.take_in();
        }
        self.give_out();
        written.map_err(|_| ErrorKind::WouldBlock.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
