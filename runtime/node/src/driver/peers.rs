//! Messages to and from other nodes, with the bytes of their pages.

use anyhow::Result;
use pagemesh_pfs::{NodeId, PageMask, Pages};
use pagemesh_protocol::{Envelope, Event};
use serde::{Deserialize, Serialize};

use super::Driver;

/// A message this long is sent at once, so that the peer stores it while the next is prepared.
const EAGER_BYTES: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
struct Header {
    envelope: Envelope,
    /// The message's pages that hold only zeros, and whose bytes are left out.
    blank: PageMask,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Cargo<'a> {
    bytes: &'a [u8],
    blank: PageMask,
}

impl Driver<'_> {
    pub(super) fn send(&mut self, to: NodeId, envelope: Envelope) -> Result<()> {
        let carried = envelope.message.cargo().map_or(PageMask::EMPTY, |pages| pages.mask);
        let pages = carried
            .positions()
            .map(PageMask::single)
            .zip(self.captured.chunks(self.setup.config.page_bytes));
        let (blank, filled): (Vec<_>, Vec<_>) =
            pages.partition(|(_, bytes)| self.memory.is_blank(bytes));
        let header = Header { envelope, blank: blank.into_iter().map(|(page, _)| page).collect() };
        let length = self.network.send(to, &header, filled.iter().map(|&(_, bytes)| bytes))?;

        self.counters.messages_sent += 1;
        self.counters.bytes_sent += length;
        self.counters.pages_sent += filled.len();
        if length >= EAGER_BYTES { self.network.flush(&self.poller) } else { Ok(()) }
    }

    pub(super) fn store(&mut self, pages: Pages, cargo: Cargo) -> Result<()> {
        let (blank, filled) = (pages.mask & cargo.blank, pages.mask - cargo.blank);
        self.counters.pages_zeroed += blank.len();
        self.counters.pages_received += filled.len();
        self.memory.zero(pages.with(blank))?;
        self.memory.write(pages.with(filled), cargo.bytes)
    }

    pub(super) fn on_network(&mut self, key: usize) -> Result<()> {
        self.network.on_ready(key, &self.poller)?;
        while let Some(from) = self.network.next_heard() {
            let mut inbox = std::mem::take(self.network.inbox(from));
            while let Some(frame) =
                inbox.peek_frame().map_err(|error| self.network.lost(from, error))?
            {
                let (Header { envelope, blank }, length) = (frame.header, frame.length);
                self.counters.messages_received += 1;
                self.counters.bytes_received += length;
                self.handle_with_cargo(
                    Event::Message { from, envelope },
                    Cargo { bytes: frame.cargo, blank },
                )?;
                inbox.consume(length);
            }
            *self.network.inbox(from) = inbox;
        }
        Ok(())
    }
}
