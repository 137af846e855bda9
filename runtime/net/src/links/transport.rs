//! What the transports have in common, and the buffers that they fill and drain.

use std::fmt;
use std::fs::File;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::tcp::MAX_STRANGERS;
use crate::{Binding, Buffer, Secret};

/// The link to a peer has broken.
#[derive(Debug, thiserror::Error)]
#[error("the link to node {peer} is lost: {reason}")]
pub struct LinkLost {
    pub peer: usize,
    pub reason: String,
}

pub(super) fn lost(peer: usize, reason: impl fmt::Display) -> anyhow::Error {
    LinkLost { peer, reason: reason.to_string() }.into()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TransportKind {
    Quic,
    Tcp,
    Tls,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct NetworkSetup {
    pub transport: TransportKind,
    pub binding: Binding,
    pub secret: Secret,
    pub run: u64,
    /// A link between hosts counts as broken when nothing has crossed it for this long.
    pub link_timeout: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Link {
    pub inbox: Buffer,
    pub outbox: Buffer,
    /// TLS records that the socket has yet to take. They come before the bytes in the outbox.
    pub sealed: Buffer,
    /// There is a connection to send on.
    pub is_up: bool,
    /// The peer has called this node, or never will, so no further call from it is accepted.
    pub has_called: bool,
    /// For a peer that is to be called when there is something to send.
    pub address: Option<SocketAddr>,
}

impl Link {
    pub fn unsent_bytes(&self) -> usize {
        self.sealed.len() + self.outbox.len()
    }
}

/// What a transport fills and drains.
pub(super) struct LinkTable {
    pub own_id: usize,
    pub links: Vec<Link>,
    /// The peers with bytes in their inbox that have not been looked at.
    pub unread: Vec<usize>,
    /// The peers whose links have unsent bytes.
    pub unsent: Vec<usize>,
}

impl LinkTable {
    pub fn get(&mut self, peer: usize) -> &mut Link {
        &mut self.links[peer]
    }

    /// Until they have proved themselves, all the other nodes may be among the strangers.
    pub fn max_strangers(&self) -> usize {
        self.links.len() + MAX_STRANGERS
    }

    pub fn expects_call_from(&self, peer: usize) -> bool {
        peer != self.own_id && self.links.get(peer).is_some_and(|link| !link.has_called)
    }

    /// Returns whether the new connection is the one to send on.
    pub fn on_connected(&mut self, peer: usize, is_incoming: bool) -> bool {
        let link = self.get(peer);
        link.has_called |= is_incoming;
        !std::mem::replace(&mut link.is_up, true)
    }
}

pub(super) enum BulkBytes<'a> {
    Bytes(&'a [u8]),
    File(&'a File, Range<usize>),
}

pub(super) trait Transport {
    /// Starts a call to a peer, without waiting for its answer.
    fn dial(&mut self, peer: usize, address: SocketAddr) -> Result<()>;
    /// Takes in what has arrived on the descriptor that the transport registered with `key`.
    fn on_ready(&mut self, key: u64, links: &mut LinkTable) -> Result<()>;
    /// Sends what it can without blocking, and serves the timers that are due.
    fn flush(&mut self, links: &mut LinkTable) -> Result<()>;
    /// Takes what is in the outbox and then, sparing it a copy, as much of `bulk` as it can without
    /// blocking. Returns how much that was. A failure is left for `flush` to find.
    fn send_directly(&mut self, peer: usize, link: &mut Link, bulk: BulkBytes) -> usize;

    /// When `flush` must next be called even if nothing happens.
    fn deadline(&mut self) -> Option<Instant>;
}
