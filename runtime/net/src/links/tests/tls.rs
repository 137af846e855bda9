//! TLS links against a network that meddles, and against rustls's own record layer.

use std::io::{ErrorKind, Read};
use std::net::TcpListener;
use std::sync::Arc;

use super::*;

/// Takes all that has arrived on a non-blocking stream.
fn read_available(stream: &mut TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    let _ = stream.read_to_end(&mut bytes);
    bytes
}

fn non_blocking(stream: TcpStream) -> TcpStream {
    stream.set_nonblocking(true).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// Two linked nodes, whose bytes the test carries from one to the other.
struct Relayed {
    callee: TestNode,
    caller: TestNode,
    to_callee: TcpStream,
    to_caller: TcpStream,
}

impl Relayed {
    /// The handshake crosses a byte at a time, so every test also cuts that at every byte.
    fn new() -> Self {
        let secret = Secret::generate().unwrap();
        let [callee, mut caller] = [0, 1].map(|id| TestNode::new(TransportKind::Tls, id, &secret));
        let relay = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        caller.network.connect(&[Some(relay.local_addr().unwrap())]);
        caller.turn().unwrap();
        let to_caller = non_blocking(relay.accept().unwrap().0);
        let to_callee = non_blocking(TcpStream::connect(callee.network.address()).unwrap());
        let mut ends = Self { callee, caller, to_callee, to_caller };
        wait_until(|| {
            ends.caller.turn().unwrap();
            ends.callee.turn().unwrap();
            for byte in read_available(&mut ends.to_caller) {
                ends.to_callee.write_all(&[byte]).unwrap();
                ends.callee.turn().unwrap();
            }
            for byte in read_available(&mut ends.to_callee) {
                ends.to_caller.write_all(&[byte]).unwrap();
                ends.caller.turn().unwrap();
            }
            ends.callee.is_connected()
        });
        ends
    }

    /// Has the caller send a small frame, and returns its record without passing it on.
    fn intercept(&mut self, attachment: &[u8]) -> Vec<u8> {
        self.caller.network.send(0, &7u8, attachment).unwrap();
        self.caller.turn().unwrap();
        let mut record = Vec::new();
        wait_until(|| {
            record.extend(read_available(&mut self.to_caller));
            record.len() > attachment.len()
        });
        record
    }
}

#[test]
fn a_record_hides_its_bytes_and_is_delivered_when_its_last_byte_arrives() {
    let (mut ends, text) = (Relayed::new(), b"the bytes of a page");
    let record = ends.intercept(text);
    assert!(!record.windows(text.len()).any(|window| window == text));
    for byte in record {
        assert!(ends.callee.network.inbox(1).is_empty());
        ends.to_callee.write_all(&[byte]).unwrap();
        ends.callee.turn().unwrap();
    }
    wait_until(|| {
        ends.callee.turn().unwrap();
        ends.callee.network.inbox(1).bytes().ends_with(text)
    });
}

#[test]
fn an_altered_or_dropped_record_loses_the_link_and_delivers_nothing() {
    type Change = fn(&mut Vec<u8>);
    let changes: [(&str, Change); 8] = [
        ("the type", |record| record[0] ^= 1),
        ("the version", |record| record[2] ^= 1),
        ("a length over the limit", |record| record[3] = 0xff),
        ("a length under a tag's", |record| record[4] = 3),
        ("a longer length", |record| record[4] += 1),
        ("the content", |record| record[20] ^= 1),
        ("the tag", |record| *record.last_mut().unwrap() ^= 1),
        ("dropped", Vec::clear),
    ];
    for (name, change) in changes {
        let mut ends = Relayed::new();
        let [mut first, second] = [1, 2].map(|byte| ends.intercept(&[byte; 100]));
        change(&mut first);
        ends.to_callee.write_all(&[first, second].concat()).unwrap();
        let loss = ends.callee.wait_for_loss();
        assert!(loss.peer == 1 && loss.reason.contains("altered"), "{name}: {loss}");
        assert!(ends.callee.network.inbox(1).is_empty(), "{name}");
    }
}

#[test]
fn a_repeated_record_loses_the_link() {
    let mut ends = Relayed::new();
    let record = ends.intercept(&[1; 100]);
    ends.to_callee.write_all(&record.repeat(2)).unwrap();
    assert!(ends.callee.wait_for_loss().reason.contains("altered"));
    assert!(ends.callee.network.inbox(1).len() < 200);
}

#[test]
fn a_peer_that_dies_within_a_record_loses_the_link() {
    let mut ends = Relayed::new();
    let record = ends.intercept(&[1; 100]);
    ends.to_callee.write_all(&record[..50]).unwrap();
    drop(ends.to_callee);
    assert_eq!(ends.callee.wait_for_loss().peer, 1);
    assert!(ends.callee.network.inbox(1).is_empty());
}

/// Two ends with the same mistake in their record layer would pass every other test.
#[test]
fn rustls_understands_the_records_and_the_key_updates_in_both_directions() {
    let secret = Secret::generate().unwrap();
    let mut callee = TestNode::new(TransportKind::Tls, 0, &secret);
    let (config, _) = crate::tls::configs(&secret.for_epoch(1, 0), "pagemesh tls 1").unwrap();
    let name = "pagemesh".try_into().unwrap();
    let mut tls = rustls::ClientConnection::new(Arc::new(config), name).unwrap();
    tls.set_buffer_limit(None);
    let mut stream = non_blocking(TcpStream::connect(callee.network.address()).unwrap());
    let mut exchange = |tls: &mut rustls::ClientConnection, callee: &mut TestNode, length| {
        let mut heard = Vec::new();
        wait_until(|| {
            callee.turn().unwrap();
            if let Err(error) = tls.complete_io(&mut stream) {
                assert_eq!(error.kind(), ErrorKind::WouldBlock, "{error}");
            }
            let _ = tls.reader().read_to_end(&mut heard);
            heard.len() >= length
        });
        heard
    };
    assert_eq!(exchange(&mut tls, &mut callee, 8), 0usize.to_le_bytes());
    tls.writer().write_all(&1usize.to_le_bytes()).unwrap();

    // Each round has more records than the callee sends under one key.
    let data = random_bytes::<1001>().unwrap().repeat(1000);
    for _ in 0..2 {
        tls.refresh_traffic_keys().unwrap();
        tls.writer().write_all(&data).unwrap();
        wait_until(|| {
            exchange(&mut tls, &mut callee, 0);
            callee.network.inbox(1).len() == data.len()
        });
        assert!(std::mem::take(callee.network.inbox(1)).bytes() == data);
        let length = callee.network.send(1, &7u8, &data).unwrap();
        assert!(exchange(&mut tls, &mut callee, length).ends_with(&data));
    }
}
