//! The links to other nodes, and the messages that come in on them with the bytes of their pages.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pagemesh_membership::NodeError;
use pagemesh_net::PageLinks;
use pagemesh_os::Poller;
use pagemesh_pfs::{NodeId, PageMask, Payload};
use pagemesh_protocol::{Envelope, Event};
use serde::{Deserialize, Serialize};

use super::NodeDriver;
use crate::control::NodeSetup;
use crate::token::Token;

/// Replies wait this long for others to share a system call with. Any longer, and a peer would wait for
/// its first pages until this node had dealt with its whole batch.
const MAX_REPLY_DELAY: Duration = Duration::from_micros(200);

#[derive(Serialize, Deserialize)]
pub(super) struct MessageHeader {
    pub envelope: Envelope,
    /// The message's pages that hold only zeros, and whose bytes are left out.
    pub blank: PageMask,
}

/// Opens the node's end of the links of an epoch.
pub(super) fn listen(setup: &NodeSetup, epoch: u64, poller: &Poller) -> Result<PageLinks> {
    let (nodes, poller) =
        (setup.committed.layout.nodes, poller.with_tokens_from(Token::Network(0)));
    PageLinks::listen(&setup.network, epoch, setup.config.id.0, nodes, poller)
}

impl NodeDriver<'_> {
    pub(super) fn link_lost(&self, peer: usize, reason: String) -> NodeError {
        NodeError::LinkLost { node: self.setup.config.id.0, peer, reason }
    }

    pub(super) fn on_network(&mut self, key: u64) -> Result<()> {
        self.network.on_ready(key)?;
        self.receive_from_peers()
    }

    pub(super) fn receive_from_peers(&mut self) -> Result<()> {
        let mut next_flush = Instant::now() + MAX_REPLY_DELAY;
        while self.is_serving()
            && let Some(from) = self.network.next_with_input()
        {
            let mut inbox = std::mem::take(self.network.inbox(from));
            while let Some(frame) =
                inbox.peek_frame().map_err(|error| self.link_lost(from, error.to_string()))?
            {
                let (MessageHeader { envelope, blank }, length) = (frame.header, frame.length);
                self.counters.messages_received += 1;
                self.counters.bytes_received += length;
                let mask = envelope.message.payload().map_or(PageMask::EMPTY, |pages| pages.mask);
                let payload = Payload { mask, blank: blank & mask, bytes: frame.attachment };
                ensure!(
                    payload.bytes.len() == payload.filled().len() * self.setup.config.page_bytes,
                    "pages came from node {from} with the wrong number of bytes"
                );
                self.counters.pages_received += payload.filled().len();
                self.handle_with_payload(Event::Message { from: NodeId(from), envelope }, payload)?;
                inbox.consume(length);
                if next_flush < Instant::now() {
                    self.network.flush()?;
                    next_flush = Instant::now() + MAX_REPLY_DELAY;
                }
            }
            *self.network.inbox(from) = inbox;
        }
        Ok(())
    }
}
