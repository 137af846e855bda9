//! An ordered, authenticated byte stream to each other node, over TLS, QUIC or plain TCP.
//!
//! Nodes with close numbers are linked at the start, and any others when one first has something to
//! say. If both then call at once, each sends on the connection that it got first, and reads both.

mod over_tcp;
mod quic;
mod transport;

use std::fs::File;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use pagemesh_os::Poller;
use serde::Serialize;

use self::over_tcp::{OverTcp, Plain, Tls};
use self::quic::Quic;
pub use self::quic::quic_settings;
use self::transport::{BulkBytes, Link, LinkTable, Transport};
pub use self::transport::{LinkLost, NetworkSetup, TransportKind};
use crate::{Buffer, framing};

/// A peer limits the pages that it asks for, so a queue this long is a fault somewhere.
const MAX_UNSENT_BYTES: usize = 1 << 30;
/// Of two nodes whose numbers are this close, the higher calls at the start. So a small job has all
/// its links, and any job finds a firewall before it computes.
const NEAR: usize = 15;
/// An attachment this long is worth a system call of its own.
pub const BULK_BYTES: usize = 64 << 10;

pub struct PageLinks {
    /// `None` once any link is lost: the epoch is then over, and closing the others spreads the news.
    transport: Option<Box<dyn Transport>>,
    address: SocketAddr,
    loss: Option<LinkLost>,
    links: LinkTable,
    /// The nodes that have yet to be called, the next one last.
    undialled: Vec<(usize, SocketAddr)>,
    last_dialled: usize,
    /// The head of the latest frame. It is kept so that sending allocates nothing.
    head: Vec<u8>,
}

impl PageLinks {
    /// The sockets go into `poller`. Give each token that it reports to [`on_ready`](Self::on_ready).
    pub fn listen(
        setup: &NetworkSetup,
        epoch: u64,
        own_id: usize,
        nodes: usize,
        poller: Poller,
    ) -> Result<Self> {
        let secret = setup.secret.for_epoch(setup.run, epoch);
        let (transport, address): (Box<dyn Transport>, _) = match setup.transport {
            TransportKind::Quic => Quic::listen(setup, &secret, &poller)?,
            TransportKind::Tcp => OverTcp::<Plain>::listen(setup, &secret, poller)?,
            TransportKind::Tls => OverTcp::<Tls>::listen(setup, &secret, poller)?,
        };
        let links =
            (0..nodes).map(|node| Link { is_up: node == own_id, ..Link::default() }).collect();
        Ok(Self {
            transport: Some(transport),
            address,
            loss: None,
            last_dialled: own_id,
            links: LinkTable { own_id, links, unread: Vec::new(), unsent: Vec::new() },
            undialled: Vec::new(),
            head: Vec::new(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether the link to this peer is made at the start, and not on first use.
    pub fn is_near(&self, peer: usize) -> bool {
        peer.abs_diff(self.links.own_id) <= NEAR
    }

    /// Starts to connect to the other nodes. A node without an address takes no part in the epoch.
    pub fn connect(&mut self, addresses: &[Option<SocketAddr>]) {
        for (peer, address) in addresses.iter().enumerate() {
            let own_id = self.links.own_id;
            match *address {
                None => self.links.get(peer).has_called = true,
                _ if !self.is_near(peer) => self.links.get(peer).address = *address,
                Some(address) if peer < own_id => self.undialled.push((peer, address)),
                Some(_) => {}
            }
        }
    }

    /// Runs `work` and records a lost link. That is no error here, because the node must finish the
    /// actions that it has begun.
    fn with_transport(
        &mut self,
        work: impl FnOnce(&mut dyn Transport, &mut LinkTable) -> Result<()>,
    ) -> Result<()> {
        let Some(transport) = &mut self.transport else { return Ok(()) };
        if let Err(error) = work(transport.as_mut(), &mut self.links) {
            self.loss = Some(error.downcast()?);
            self.close();
        }
        Ok(())
    }

    pub fn close(&mut self) {
        self.transport = None;
        self.links.unread.clear();
    }

    pub fn take_loss(&mut self) -> Option<LinkLost> {
        self.loss.take()
    }

    /// Calls one peer at a time, the nearest first, so each node has about one caller at a time.
    /// Handshakes from all at once would overflow a default socket buffer, and back off for seconds.
    fn dial_next(&mut self) -> Result<()> {
        let is_up = |peer: usize| self.links.links[peer].is_up;
        let mut next = std::iter::from_fn(|| self.undialled.pop_if(|_| is_up(self.last_dialled)));
        let Some((peer, address)) = next.find(|&(peer, _)| !is_up(peer)) else {
            return Ok(());
        };
        self.last_dialled = peer;
        self.with_transport(|transport, _| transport.dial(peer, address))
    }

    /// The peer that has yet to answer this node's call.
    pub fn calling(&self) -> Option<usize> {
        Some(self.last_dialled).filter(|&peer| !self.links.links[peer].is_up)
    }

    /// Queues a frame, and returns its length.
    pub fn send(
        &mut self,
        peer: usize,
        header: &impl Serialize,
        attachment: &[u8],
    ) -> Result<usize> {
        let length = self.begin_frame(peer, header, attachment.len())?;
        let taken = if attachment.len() < BULK_BYTES {
            0
        } else {
            self.send_directly(peer, BulkBytes::Bytes(attachment))
        };
        self.links.get(peer).outbox.extend(&attachment[taken..]);
        Ok(length)
    }

    /// Like `send`. The kernel may read `runs` of the file at any time until the frame has arrived.
    pub fn send_from_file(
        &mut self,
        peer: usize,
        header: &impl Serialize,
        file: &File,
        runs: &[Range<usize>],
    ) -> Result<usize> {
        let length = self.begin_frame(peer, header, runs.iter().map(Range::len).sum())?;
        for run in runs {
            let rest =
                run.start + self.send_directly(peer, BulkBytes::File(file, run.clone()))..run.end;
            let outbox = &mut self.links.get(peer).outbox;
            outbox.extend_from_file(file, rest).context("cannot read pages")?;
        }
        Ok(length)
    }

    fn begin_frame(
        &mut self,
        peer: usize,
        header: &impl Serialize,
        attachment_bytes: usize,
    ) -> Result<usize> {
        let link = &mut self.links.links[peer];
        self.undialled.extend(link.address.take().map(|address| (peer, address)));
        ensure!(
            link.unsent_bytes() < MAX_UNSENT_BYTES,
            "node {peer} has stopped reading what is sent to it"
        );
        if link.unsent_bytes() == 0 && !self.links.unsent.contains(&peer) {
            self.links.unsent.push(peer);
        }
        framing::encode_head_into(header, attachment_bytes, &mut self.head);
        link.outbox.extend(&self.head);
        Ok(self.head.len() + attachment_bytes)
    }

    fn send_directly(&mut self, peer: usize, bulk: BulkBytes) -> usize {
        let link = self.links.get(peer);
        self.transport.as_mut().map_or(0, |transport| transport.send_directly(peer, link, bulk))
    }

    pub fn on_ready(&mut self, key: u64) -> Result<()> {
        self.with_transport(|transport, links| transport.on_ready(key, links))
    }

    /// A peer whose [`inbox`](Self::inbox) has new bytes, if there is one.
    pub fn next_with_input(&mut self) -> Option<usize> {
        self.links.unread.pop()
    }

    pub fn inbox(&mut self, peer: usize) -> &mut Buffer {
        &mut self.links.get(peer).inbox
    }

    pub fn flush(&mut self) -> Result<()> {
        self.dial_next()?;
        self.with_transport(|transport, links| transport.flush(links))?;
        let LinkTable { links, unsent, .. } = &mut self.links;
        unsent.retain(|&peer| links[peer].unsent_bytes() > 0);
        Ok(())
    }

    pub fn deadline(&mut self) -> Option<Instant> {
        let transport = self.transport.as_mut()?;
        let may_dial = !self.undialled.is_empty() && self.links.links[self.last_dialled].is_up;
        if may_dial { Some(Instant::now()) } else { transport.deadline() }
    }
}

#[cfg(test)]
mod tests;
