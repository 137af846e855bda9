//! Drives a [`Client`] over real connections, on the thread that makes the call.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use pagemesh_net::{Mesh, MeshEvent, Priority, random_number};

use crate::{
    Answer, Attachment, Cause, Client, ClientRequest, Credentials, GroupOp, MetadataRequest,
    Origin, PIECE_BYTES, PeerId, ProviderId, Refusal, RequestBody, StoreCall, StoreMessage,
};

/// A call cannot be interrupted before this, since one that only waits its turn ends sooner.
const UNINTERRUPTED: Duration = Duration::from_secs(2);
/// A call that takes this long may be asking the wrong agents, so the credentials are read again.
const REFRESH: Duration = Duration::from_millis(1200);
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// A put under way. Its bytes are copied a piece at a time as the connection takes them, and the
/// request follows the last piece.
struct Upload {
    connection: u64,
    sent: usize,
    request: ClientRequest,
}

/// A get under way. Several members may answer it side by side, from different versions, so only
/// the one that started last writes to the buffer.
struct Download<'a> {
    buffer: &'a mut [u8],
    source: Option<PeerId>,
    filled: usize,
}

pub struct BlockingClient {
    credentials: Credentials,
    /// When the credentials file was last read again.
    refreshed: Duration,
    client: Client,
    mesh: Mesh<PeerId, StoreMessage<()>>,
    started: Instant,
    uploads: BTreeMap<PeerId, Upload>,
    /// Polled during a call that has stalled. If it returns true, the call is given up.
    pub is_interrupted: fn() -> bool,
    /// The copy that the next call is to try first.
    pub preferred: Option<ProviderId>,
}

impl Download<'_> {
    fn take(&mut self, from: PeerId, start: usize, pieces: Attachment) {
        if start == 0 && !pieces.is_empty() {
            (self.source, self.filled) = (Some(from), 0);
        }
        if self.source != Some(from) {
            return;
        }
        for piece in pieces {
            match self.buffer.get_mut(self.filled..self.filled + piece.len()) {
                Some(room) => room.copy_from_slice(&piece),
                None => self.source = None,
            }
            self.filled += piece.len();
        }
    }

    /// Takes the `rest` of a reply whose first `early` bytes came ahead. Returns whether the buffer
    /// now has all of that reply.
    fn complete(&mut self, from: PeerId, early: usize, rest: Attachment) -> bool {
        self.take(from, early, rest);
        let is_ours = self.source.take_if(|source| *source == from).is_some();
        self.buffer.is_empty() || is_ours && self.filled == self.buffer.len()
    }
}

impl BlockingClient {
    pub fn new(credentials: &Credentials, group: Option<String>) -> Result<Self> {
        let host = nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into();
        Ok(Self {
            credentials: credentials.clone(),
            refreshed: Duration::ZERO,
            client: Client::new(Origin { host, group }, credentials.agents.clone()),
            mesh: credentials.mesh(PeerId::Client(random_number()?))?,
            started: Instant::now(),
            uploads: BTreeMap::new(),
            is_interrupted: || false,
            preferred: None,
        })
    }

    /// Makes the client ignore newer lists of agents, for requests that are meant for one agent.
    pub fn keep_to_known_agents(&mut self) {
        self.client.keep_to_known_agents();
    }

    pub fn ask_agents(&mut self, request: MetadataRequest) -> Result<Answer, Refusal> {
        self.call(StoreCall::Metadata(request), &[], &mut [])
    }

    /// `attachment` is for a `Put`, and `buffer` for a `Get`. Either may be shared memory.
    pub fn call(
        &mut self,
        call: StoreCall,
        attachment: &[u8],
        buffer: &mut [u8],
    ) -> Result<Answer, Refusal> {
        let mut outcome = None;
        self.run([call], attachment, buffer, None, |_, result| outcome.replace(result).is_none())?;
        outcome.expect("a call with no time limit ends with a result")
    }

    /// Runs the calls side by side until all have ended, `limit` has passed, or `on_result` returns
    /// true. It is given each call's index.
    pub fn call_all(
        &mut self,
        calls: impl IntoIterator<Item = StoreCall>,
        limit: Option<Duration>,
        on_result: impl FnMut(usize, Result<Answer, Refusal>) -> bool,
    ) -> Result<(), Refusal> {
        self.run(calls, &[], &mut [], limit, on_result)
    }

    fn run(
        &mut self,
        calls: impl IntoIterator<Item = StoreCall>,
        attachment: &[u8],
        buffer: &mut [u8],
        limit: Option<Duration>,
        mut on_result: impl FnMut(usize, Result<Answer, Refusal>) -> bool,
    ) -> Result<(), Refusal> {
        let began = self.started.elapsed();
        let serials: Vec<_> =
            calls.into_iter().map(|call| self.client.start(call, began)).collect();
        if let Some(member) = self.preferred.take() {
            serials.iter().for_each(|&serial| self.client.prefer(serial, member));
        }
        let (mut download, mut left) =
            (Download { buffer, source: None, filled: 0 }, serials.len());
        let outcome = 'calls: loop {
            let now = self.started.elapsed();
            // All the known agents may have retired since the last call.
            if self.client.is_refused_by_all() || now > began.max(self.refreshed) + REFRESH {
                self.refreshed = now;
                if self.credentials.refresh() {
                    self.client.replace_agents(self.credentials.agents.clone());
                }
            }
            self.client.advance(now);
            while let Some((serial, result)) = self.client.next_result() {
                left -= 1;
                if on_result(serials.partition_point(|&other| other < serial), result) {
                    break 'calls Ok(());
                }
            }
            if left == 0 || limit.is_some_and(|limit| now >= began + limit) {
                break Ok(());
            }
            if now > began + UNINTERRUPTED && (self.is_interrupted)() {
                break Err(Cause::Unavailable.because("the call was interrupted"));
            }
            self.send(attachment, now);
            let sleep =
                self.client.deadline().map_or(LONGEST_SLEEP, |time| time.saturating_sub(now));
            if let Err(error) = self.mesh.turn(sleep.min(LONGEST_SLEEP)) {
                break Err(Cause::Unavailable.because(error));
            }
            self.receive(&serials, &mut download);
        };
        self.client.abandon_all();
        // Close the connections of unfinished puts: the pieces that have gone ahead would be taken
        // for the next request's attachment.
        let unfinished = std::mem::take(&mut self.uploads);
        if !unfinished.is_empty() {
            self.mesh.forget(|peer| unfinished.contains_key(&peer));
        }
        outcome
    }

    fn send(&mut self, attachment: &[u8], now: Duration) {
        for ((to, address), request) in self.client.take_outbox() {
            self.mesh.introduce(to, address);
            match (self.mesh.connect(to), &request.body) {
                (None, _) => self.client.on_failure(to, false, now),
                (Some(connection), RequestBody::Node { op: GroupOp::Put { .. }, .. }) => {
                    let under_way =
                        self.uploads.get(&to).filter(|old| old.connection == connection);
                    let sent = under_way.map_or(0, |old| old.sent);
                    self.uploads.insert(to, Upload { connection, sent, request });
                }
                _ => self.mesh.send(to, &StoreMessage::Request(request)),
            }
        }
        for (to, mut upload) in std::mem::take(&mut self.uploads) {
            let RequestBody::Node { op: GroupOp::Put { range, .. }, .. } = &upload.request.body
            else {
                continue;
            };
            // Cut where the block's own chunks end, so that a node can keep the pieces as they are.
            let piece_at = |sent: usize| {
                let end =
                    (sent + PIECE_BYTES - (range.start + sent) % PIECE_BYTES).min(attachment.len());
                (Bytes::copy_from_slice(&attachment[sent..end]), end)
            };
            loop {
                match self.mesh.is_drained(upload.connection) {
                    None => break,
                    Some(false) => break drop(self.uploads.insert(to, upload)),
                    Some(true) => {}
                }
                let (piece, end) = piece_at(upload.sent);
                if end == attachment.len() {
                    let request = StoreMessage::Request(upload.request);
                    break self.mesh.send_with(to, Priority::Foreground, &request, &[piece]);
                }
                self.mesh.send_early_piece(upload.connection, piece);
                self.client.on_progress(self.started.elapsed());
                upload.sent = end;
            }
        }
    }

    fn receive(&mut self, serials: &[u64], download: &mut Download) {
        let now = self.started.elapsed();
        while let Some(event) = self.mesh.next_event() {
            match event {
                MeshEvent::Message(from, message, attachment) => {
                    if let StoreMessage::Reply { serial, answer: Answer::Data { bytes, .. } } =
                        &message
                    {
                        let early = bytes.saturating_sub(attachment.iter().map(Bytes::len).sum());
                        if !(serials.contains(serial) && download.complete(from, early, attachment))
                        {
                            self.client.on_heard(from);
                            continue;
                        }
                        // Nothing else may touch the buffer now.
                        download.buffer = &mut [];
                    }
                    self.client.on_message(from, message, now);
                }
                MeshEvent::Gone(peer) => self.client.on_failure(peer, true, now),
                MeshEvent::Failed(peer, error) => {
                    use ErrorKind::{ConnectionRefused, Other, PermissionDenied};
                    // `PermissionDenied` and `Other` mean that something else has the peer's
                    // address now.
                    let is_refusal =
                        matches!(error.kind(), ConnectionRefused | PermissionDenied | Other);
                    self.client.on_failure(peer, is_refusal, now);
                }
                MeshEvent::OtherVersion(_) => {}
            }
        }
        self.mesh.take_early_pieces(|from, start, pieces| {
            download.take(from, start, pieces);
            self.client.on_progress(now);
        });
    }
}
