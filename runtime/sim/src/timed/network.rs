//! Links with latency and bandwidth. A message waits its turn at each link on its path, and is cut
//! through from one to the next.

use std::collections::VecDeque;
use std::time::Duration;

use pagemesh_protocol::Topology;

#[derive(Clone, Copy, Debug)]
pub struct Wire {
    pub latency: Duration,
    pub bytes_per_second: f64,
}

#[derive(Clone, Copy, Debug)]
pub enum Fabric {
    /// All the time is the processors'.
    Loopback,
    /// Each node has a `wire` to its rack's switch, and that an `uplink` to one core switch.
    Racks { rack_nodes: usize, wire: Wire, uplink: Wire },
    /// A square, with wires between neighbours. A message goes along its row first.
    Mesh { side: usize, wire: Wire },
}

impl Fabric {
    /// What a user would declare.
    pub fn topology(self, nodes: usize) -> Topology {
        match self {
            Self::Loopback => Topology::Flat,
            Self::Racks { rack_nodes, .. } => {
                Topology::Groups((0..nodes).map(|node| node / rack_nodes).collect())
            }
            Self::Mesh { side, .. } => Topology::Mesh([1, side, side]),
        }
    }

    /// Each node has four links' numbers to give out.
    fn path(self, from: usize, to: usize, mut cross: impl FnMut(usize, Wire)) {
        match self {
            Self::Loopback => {}
            Self::Racks { rack_nodes, wire, uplink } => {
                cross(4 * from, wire);
                if from / rack_nodes != to / rack_nodes {
                    cross(4 * (from / rack_nodes) + 1, uplink);
                    cross(4 * (to / rack_nodes) + 2, uplink);
                }
                cross(4 * to + 3, wire);
            }
            Self::Mesh { side, wire } => {
                let mut at = from;
                while at != to {
                    let (direction, next) = match () {
                        () if at % side < to % side => (0, at + 1),
                        () if at % side > to % side => (1, at - 1),
                        () if at < to => (2, at + side),
                        () => (3, at - side),
                    };
                    cross(4 * at + direction, wire);
                    at = next;
                }
            }
        }
    }
}

pub(super) struct Journey {
    links: VecDeque<(usize, Wire)>,
    bytes: usize,
    tail_at: Duration,
}

pub(super) struct Network {
    fabric: Fabric,
    free_at: Vec<Duration>,
    pub bytes: Vec<usize>,
}

impl Network {
    pub fn new(fabric: Fabric, nodes: usize) -> Self {
        Self { fabric, free_at: vec![Duration::ZERO; 4 * nodes], bytes: vec![0; 4 * nodes] }
    }

    pub fn journey(&self, from: usize, to: usize, bytes: usize) -> Journey {
        let mut links = VecDeque::new();
        self.fabric.path(from, to, |link, wire| links.push_back((link, wire)));
        Journey { links, bytes, tail_at: Duration::ZERO }
    }

    /// For a message whose head is at its next link. Returns when that is at the one after, or when
    /// all of it has arrived; `None` if it has already.
    pub fn cross(&mut self, journey: &mut Journey, now: Duration) -> Option<Duration> {
        let (link, wire) = journey.links.pop_front()?;
        let start = now.max(self.free_at[link]);
        let sent = start + Duration::from_secs_f64(journey.bytes as f64 / wire.bytes_per_second);
        self.free_at[link] = sent;
        self.bytes[link] += journey.bytes;
        journey.tail_at = journey.tail_at.max(sent) + wire.latency;
        Some(if journey.links.is_empty() { journey.tail_at } else { start + wire.latency })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_takes_each_hops_latency_and_waits_behind_others() {
        let wire = Wire { latency: Duration::from_micros(1), bytes_per_second: 1e6 };
        let mut mesh = Network::new(Fabric::Mesh { side: 4, wire }, 16);
        let arrivals = [(0, 15), (1, 2), (15, 0)].map(|(from, to)| {
            let mut journey = mesh.journey(from, to, 100);
            let times =
                std::iter::successors(Some(Duration::ZERO), |&now| mesh.cross(&mut journey, now));
            times.last().unwrap().as_micros()
        });
        assert_eq!(arrivals, [106, 202, 106]);
    }
}
