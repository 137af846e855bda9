//! TLS 1.3's record layer after the handshake (RFC 8446, sections 5.2 to 5.5 and 4.6.3).
//!
//! rustls's own allocates for each record and copies its bytes twice at each end, even when it is
//! unbuffered. Here the cipher reads one buffer and writes the next, so nothing else touches the
//! bytes. All keys still come from rustls, through the interface that it has for kernel TLS.

use std::io::{self, ErrorKind, Read};

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rustls::client::ClientConnectionData;
use rustls::crypto::cipher::{self, Iv, make_tls13_aad};
use rustls::kernel::KernelConnection;
use rustls::server::ServerConnectionData;
use rustls::{ConnectionTrafficSecrets, ExtractedSecrets};

use crate::buffer::{Buffer, read_once};

const HEADER_BYTES: usize = 5;
const MAX_CONTENT_BYTES: usize = 1 << 14;
const TAG_BYTES: usize = 16;
/// The content is followed by one byte for its type, and then by the tag.
const TRAILER_BYTES: usize = 1 + TAG_BYTES;
pub(super) const MAX_RECORD_BYTES: usize = HEADER_BYTES + MAX_CONTENT_BYTES + TRAILER_BYTES;

/// The two types of content that members send each other.
const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;
/// The handshake messages that announce a new key. The second also asks the peer for one.
const KEY_UPDATE: &[u8] = &[24, 0, 0, 1, 0];
const KEY_UPDATE_WITH_REQUEST: &[u8] = &[24, 0, 0, 1, 1];
/// Half of the 2^24 records that rustls allows an AES-GCM key. This crate's tests use few, so that
/// they all cross key updates.
const RECORDS_PER_KEY: u64 = if cfg!(test) { 50 } else { 1 << 23 };

/// What rustls keeps of a connection, to derive each direction's next key.
pub(super) enum KeySchedule {
    Caller(KernelConnection<ClientConnectionData>),
    Callee(KernelConnection<ServerConnectionData>),
}

impl KeySchedule {
    fn next_sending_key(&mut self) -> TrafficKey {
        let secrets = match self {
            Self::Caller(schedule) => schedule.update_tx_secret(),
            Self::Callee(schedule) => schedule.update_tx_secret(),
        };
        TrafficKey::new(secrets.expect("TLS 1.3 has key updates"))
    }

    fn next_receiving_key(&mut self) -> TrafficKey {
        let secrets = match self {
            Self::Caller(schedule) => schedule.update_rx_secret(),
            Self::Callee(schedule) => schedule.update_rx_secret(),
        };
        TrafficKey::new(secrets.expect("TLS 1.3 has key updates"))
    }
}

/// The key of one direction.
struct TrafficKey {
    key: LessSafeKey,
    iv: Iv,
    /// The number of the next record under this key.
    sequence: u64,
}

impl TrafficKey {
    fn new((sequence, secrets): (u64, ConnectionTrafficSecrets)) -> Self {
        let ConnectionTrafficSecrets::Aes128Gcm { key, iv } = secrets else {
            unreachable!("`tls::configs` allows no other cipher")
        };
        let key = UnboundKey::new(&AES_128_GCM, key.as_ref()).expect("the key is for this cipher");
        Self { key: LessSafeKey::new(key), iv, sequence }
    }

    /// Each record's nonce comes from its number, so a record that is dropped, repeated or moved
    /// fails to open.
    fn next_nonce(&mut self) -> Nonce {
        let nonce = cipher::Nonce::new(&self.iv, self.sequence);
        self.sequence += 1;
        Nonce::assume_unique_for_key(nonce.0)
    }

    fn seal(&mut self, content_type: u8, content: &[u8], sealed: &mut Buffer) {
        let header = make_tls13_aad(content.len() + TRAILER_BYTES);
        sealed.extend(&header);
        let length = content.len() + TRAILER_BYTES;
        let (body, trailer) = sealed.reserve(length).split_at_mut(content.len());
        let (nonce, aad) = (self.next_nonce(), Aad::from(header));
        self.key
            .seal_out_of_place_scatter(nonce, aad, content, body, &[content_type], trailer)
            .expect("the lengths match");
        sealed.commit(length);
    }

    /// Decrypts a record into the free end of `inbox`, and returns its type and content. Nothing
    /// counts as part of the inbox until the caller commits it.
    fn open<'a>(&mut self, record: &[u8], inbox: &'a mut Buffer) -> io::Result<(u8, &'a [u8])> {
        let (header, rest) = record.split_at(HEADER_BYTES);
        let (body, tag) = rest.split_last_chunk::<TAG_BYTES>().ok_or_else(altered)?;
        let (nonce, opened) = (self.next_nonce(), inbox.reserve(body.len()));
        self.key
            .open_separate_gather(nonce, Aad::from(header), body, tag, opened)
            .map_err(|_| altered())?;
        // Any zeros after the type are padding.
        let length = opened.iter().rposition(|&byte| byte != 0).ok_or_else(unexpected)?;
        Ok((opened[length], &opened[..length]))
    }
}

pub(in crate::links) struct RecordLayer {
    schedule: KeySchedule,
    sending: TrafficKey,
    receiving: TrafficKey,
    /// The peer has asked this end to change its sending key.
    is_update_requested: bool,
    /// The start of a record whose end has yet to arrive.
    partial: Vec<u8>,
}

impl RecordLayer {
    pub(super) fn new(secrets: ExtractedSecrets, schedule: KeySchedule) -> Self {
        let (sending, receiving) = (TrafficKey::new(secrets.tx), TrafficKey::new(secrets.rx));
        Self { schedule, sending, receiving, is_update_requested: false, partial: Vec::new() }
    }

    /// Appends `bytes` to `sealed` as records.
    pub(super) fn seal(&mut self, bytes: &[u8], sealed: &mut Buffer) {
        for content in bytes.chunks(MAX_CONTENT_BYTES) {
            if std::mem::take(&mut self.is_update_requested)
                || self.sending.sequence >= RECORDS_PER_KEY
            {
                self.sending.seal(HANDSHAKE, KEY_UPDATE, sealed);
                self.sending = self.schedule.next_sending_key();
            }
            self.sending.seal(APPLICATION_DATA, content, sealed);
        }
    }

    /// Reads once, and appends the data of every whole record to `inbox`. `scratch` must be longer
    /// than a record.
    pub(super) fn read_from(
        &mut self,
        reader: impl Read,
        scratch: &mut [u8],
        inbox: &mut Buffer,
    ) -> io::Result<()> {
        let kept = self.partial.len();
        let count = read_once(reader, &mut scratch[kept..])?;
        if count == 0 {
            return Ok(());
        }
        scratch[..kept].copy_from_slice(&self.partial);
        let mut rest = &scratch[..kept + count];
        while let Some(record) = take_record(&mut rest)? {
            self.open(record, inbox)?;
        }
        self.partial.clear();
        self.partial.extend_from_slice(rest);
        Ok(())
    }

    fn open(&mut self, record: &[u8], inbox: &mut Buffer) -> io::Result<()> {
        match self.receiving.open(record, inbox)? {
            (APPLICATION_DATA, content) => {
                let length = content.len();
                inbox.commit(length);
            }
            (HANDSHAKE, message @ (KEY_UPDATE | KEY_UPDATE_WITH_REQUEST)) => {
                self.is_update_requested |= message == KEY_UPDATE_WITH_REQUEST;
                self.receiving = self.schedule.next_receiving_key();
            }
            _ => return Err(unexpected()),
        }
        Ok(())
    }
}

/// Takes the first record off `bytes`, if all of it is there.
fn take_record<'a>(bytes: &mut &'a [u8]) -> io::Result<Option<&'a [u8]>> {
    let Some(&[.., high, low]) = bytes.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
    let length = HEADER_BYTES + usize::from(u16::from_be_bytes([high, low]));
    if length > MAX_RECORD_BYTES {
        return Err(altered());
    }
    Ok(bytes.split_off(..length))
}

fn altered() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "its data was altered on the way")
}

fn unexpected() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "it has sent an unexpected kind of TLS record")
}
