//! All transports on real loopback sockets, with all ends driven by the test's thread.

mod tls;

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, TcpStream, UdpSocket};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::*;
use crate::tcp::MAX_STRANGERS;
use crate::{Binding, Secret, random_bytes};

const LOOPBACK: Binding = Binding { ip: IpAddr::V4(Ipv4Addr::LOCALHOST), ports: 0..=0 };
const KINDS: [TransportKind; 3] = [TransportKind::Quic, TransportKind::Tcp, TransportKind::Tls];

fn setup(transport: TransportKind, secret: &Secret) -> NetworkSetup {
    let secret = secret.clone();
    NetworkSetup { transport, binding: LOOPBACK, secret, run: 1, link_timeout: None }
}

struct TestNode {
    network: PageLinks,
    poller: Poller,
}

impl TestNode {
    fn new(kind: TransportKind, id: usize, secret: &Secret) -> Self {
        Self::with(2, id, &setup(kind, secret))
    }

    fn with(nodes: usize, id: usize, setup: &NetworkSetup) -> Self {
        let poller = Poller::new().unwrap();
        Self { network: PageLinks::listen(setup, 0, id, nodes, poller.clone()).unwrap(), poller }
    }

    fn is_connected(&self) -> bool {
        self.network.links.links.iter().all(|link| link.is_up)
    }

    fn calling(kind: TransportKind, secret: &Secret, callee: &Self) -> Self {
        let mut end = Self::new(kind, 1, secret);
        end.network.connect(&[Some(callee.network.address())]);
        end
    }

    fn turn(&mut self) -> Result<()> {
        for ready in self.poller.wait(Duration::from_micros(100))? {
            self.network.on_ready(ready.token)?;
        }
        self.network.flush()?;
        self.network.take_loss().map_or(Ok(()), |loss| Err(loss.into()))
    }

    fn wait_for_loss(&mut self) -> LinkLost {
        let mut error = None;
        wait_until(|| {
            error = self.turn().err();
            error.is_some()
        });
        error.unwrap().downcast().unwrap()
    }
}

fn wait_until(mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_done() {
        assert!(Instant::now() < deadline, "neither end gets anywhere");
    }
}

/// The callee must never fail, whatever the caller does.
fn drive(
    callee: &mut TestNode,
    caller: &mut TestNode,
    mut is_done: impl FnMut(&mut TestNode) -> bool,
) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_done(callee) {
        assert!(Instant::now() < deadline, "neither end gets anywhere");
        callee.turn().unwrap();
        caller.turn()?;
    }
    Ok(())
}

#[test]
fn more_data_than_any_window_arrives_whole_and_in_order() {
    for kind in KINDS {
        let secret = Secret::generate().unwrap();
        let mut callee = TestNode::new(kind, 0, &secret);
        let mut caller = TestNode::calling(kind, &secret, &callee);
        let file = pagemesh_os::create_memory(0).unwrap();
        for number in 0..100u8 {
            let (attachment, start) = (vec![number; 250_000], usize::from(number) * 250_000);
            file.write_all_at(&attachment, start as u64).unwrap();
            let runs = [start..start + 1000, start + 1000..start + attachment.len()];
            match number % 2 {
                0 => caller.network.send(0, &number, &attachment),
                _ => caller.network.send_from_file(0, &number, &file, &runs),
            }
            .unwrap();
            // The first are queued before the link is up, and the rest overfill it.
            if number == 1 {
                drive(&mut callee, &mut caller, |callee| callee.network.inbox(1).len() > 500_000)
                    .unwrap();
            }
        }
        let mut expected = 0;
        let take_frames = |callee: &mut TestNode| {
            let inbox = callee.network.inbox(1);
            while let Some(frame) = inbox.peek_frame::<u8>().unwrap() {
                assert!(
                    frame.header == expected && frame.attachment == vec![expected; 250_000],
                    "{kind:?}"
                );
                inbox.consume(frame.length);
                expected += 1;
            }
            expected == 100
        };
        drive(&mut callee, &mut caller, take_frames).unwrap();
    }
}

#[test]
fn a_backlog_reaches_a_slow_reader_though_the_sender_acts_only_when_it_is_woken() {
    for kind in [TransportKind::Tcp, TransportKind::Tls] {
        let secret = Secret::generate().unwrap();
        let mut callee = TestNode::new(kind, 0, &secret);
        let mut caller = TestNode::calling(kind, &secret, &callee);
        drive(&mut callee, &mut caller, |callee| callee.is_connected()).unwrap();
        // The lengths lie on both sides of a record's, and of the threshold for bulk bytes.
        let lengths = [0, 1, 16_375, 16_384, BULK_BYTES - 1, BULK_BYTES, 256 << 10, 1_000_003];
        let data = random_bytes::<1001>().unwrap().repeat(1000);
        let mut expected = Buffer::default();
        for (number, length) in lengths.repeat(16).into_iter().enumerate() {
            let attachment = &data[number..][..length];
            caller.network.send(0, &number, attachment).unwrap();
            caller.network.flush().unwrap();
            expected.push_frame(&number, attachment);
        }
        assert_eq!(caller.network.links.unsent, [0], "the sockets hold less than was sent");
        let is_woken = |end: &TestNode| end.poller.wait(Duration::ZERO).unwrap().next().is_some();
        wait_until(|| {
            if is_woken(&caller) {
                caller.turn().unwrap();
            }
            callee.turn().unwrap();
            let arrived = callee.network.inbox(1);
            assert!(expected.bytes().starts_with(arrived.bytes()), "{kind:?}");
            expected.consume(arrived.len());
            arrived.consume(arrived.len());
            expected.is_empty()
        });
        assert!(caller.network.links.unsent.is_empty() && !is_woken(&caller), "{kind:?}");
    }
}

#[test]
fn a_member_that_is_not_the_node_that_was_called_is_refused() {
    for kind in [TransportKind::Tcp, TransportKind::Tls] {
        let setup = setup(kind, &Secret::generate().unwrap());
        let [mut callee, mut caller] = [2, 1].map(|id| TestNode::with(3, id, &setup));
        caller.network.connect(&[Some(callee.network.address())]);
        let error = drive(&mut callee, &mut caller, |_| false).unwrap_err();
        assert!(error.to_string().contains("not the node that was expected"), "{error}");
    }
}

#[test]
fn a_caller_with_another_secret_is_refused_and_the_true_one_then_gets_in() {
    for kind in KINDS {
        let secret = Secret::generate().unwrap();
        let mut callee = TestNode::new(kind, 0, &secret);
        let mut stranger = TestNode::calling(kind, &Secret::generate().unwrap(), &callee);
        let error = drive(&mut callee, &mut stranger, |callee| callee.is_connected()).unwrap_err();
        assert!(matches!(error.downcast_ref(), Some(LinkLost { peer: 0, .. })), "{error}");
        (0..10).for_each(|_| callee.turn().unwrap());
        assert!(!callee.is_connected() && !stranger.is_connected());

        let mut member = TestNode::calling(kind, &secret, &callee);
        drive(&mut callee, &mut member, |callee| callee.is_connected()).unwrap();
    }
}

#[test]
fn noise_and_idle_callers_do_not_keep_a_member_out() {
    for kind in KINDS {
        let secret = Secret::generate().unwrap();
        let mut callee = TestNode::new(kind, 0, &secret);
        let address = callee.network.address();
        let mut idle = Vec::new();
        for index in 0..MAX_STRANGERS + 40 {
            let noise = random_bytes::<1300>().unwrap();
            if kind == TransportKind::Quic {
                let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
                socket.send_to(&noise, address).unwrap();
            } else {
                let mut stream = TcpStream::connect(address).unwrap();
                stream.write_all(&noise[..if index % 10 == 0 { 100 } else { 3 }]).unwrap();
                idle.push(stream);
            }
            callee.turn().unwrap();
        }
        assert!(!callee.is_connected());
        let mut member = TestNode::calling(kind, &secret, &callee);
        drive(&mut callee, &mut member, |callee| callee.is_connected()).unwrap();
    }
}

#[test]
fn distant_nodes_are_linked_when_either_first_speaks_or_both_at_once() {
    const IDS: [usize; 2] = [0, NEAR + 1];
    for (kind, speakers) in
        KINDS.into_iter().flat_map(|kind| [0..1, 1..2, 0..2].map(|speakers| (kind, speakers)))
    {
        let secret = Secret::generate().unwrap();
        let mut ends = IDS.map(|id| TestNode::with(NEAR + 2, id, &setup(kind, &secret)));
        let mut addresses = [None; NEAR + 2];
        IDS.iter().zip(&ends).for_each(|(&id, end)| addresses[id] = Some(end.network.address()));
        for end in &mut ends {
            end.network.connect(&addresses);
            end.turn().unwrap();
            assert_eq!(end.network.calling(), None);
        }
        // After the first words both speak, while any second connection is still being made.
        let (mut heard, deadline) =
            ([Vec::new(), Vec::new()], Instant::now() + Duration::from_secs(60));
        let mut sent = [0, 0];
        while heard.iter().any(|heard| heard.len() < 200) {
            assert!(Instant::now() < deadline, "neither end gets anywhere");
            for (side, end) in ends.iter_mut().enumerate() {
                let peer = IDS[1 - side];
                if sent[side] < 200 && (speakers.contains(&side) || !heard[side].is_empty()) {
                    end.network.send(peer, &sent[side], &[0; 3000]).unwrap();
                    sent[side] += 1u8;
                }
                end.turn().unwrap();
                while let Some(frame) = end.network.inbox(peer).peek_frame::<u8>().unwrap() {
                    let length = frame.length;
                    heard[side].push(frame.header);
                    end.network.inbox(peer).consume(length);
                }
            }
        }
        assert!(heard.into_iter().all(|heard| heard.into_iter().eq(0..200)), "{kind:?}");
    }
}

#[test]
fn a_quic_link_that_falls_silent_is_reported() {
    let setup = setup(TransportKind::Quic, &Secret::generate().unwrap());
    let setup = NetworkSetup { link_timeout: Some(Duration::from_secs(4)), ..setup };
    let [mut callee, mut caller] = [0, 1].map(|id| TestNode::with(2, id, &setup));
    caller.network.connect(&[Some(callee.network.address())]);
    drive(&mut callee, &mut caller, |callee| callee.is_connected()).unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    // Each in turn hears nothing from the other.
    for (mut end, other) in [(caller, 0), (callee, 1)] {
        let error = loop {
            assert!(Instant::now() < deadline, "the link is still taken to be up");
            match end.turn() {
                Ok(()) => std::thread::sleep(Duration::from_millis(10)),
                Err(error) => break error,
            }
        };
        assert!(matches!(error.downcast_ref(), Some(&LinkLost { peer, .. }) if peer == other));
    }
}
