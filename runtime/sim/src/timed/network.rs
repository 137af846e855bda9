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
    /// No links: a message costs only processor time.
    Loopback,
    /// Each node has a `wire` to its rack's switch, and that an `uplink` to one core switch.
    Racks { rack_nodes: usize, wire: Wire, uplink: Wire },
    /// A square, with wires between neighbours. A message goes along its row first.
    Mesh { side: usize, wire: Wire },
}

impl Fabric {
    /// The topology that a user would declare for this network.
    pub fn topology(self, nodes: usize) -> Topology {
        match self {
            Self::Loopback => Topology::Flat,
            Self::Racks { rack_nodes, .. } => {
                Topology::Groups((0..nodes).map(|node| node / rack_nodes).collect())
            }
            Self::Mesh { side, .. } => Topology::Mesh([1, side, side]),
        }
    }

    /// Calls `cross` for each link between two nodes, with its number. Each node, and each rack,
    /// numbers its links from four times its own number.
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

/// A message on its way.
pub(super) struct Transit {
    /// The links that it has yet to cross.
    links: VecDeque<(usize, Wire)>,
    bytes: usize,
    /// When its last byte reaches the end of the last link that it has crossed.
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

    pub fn route(&self, from: usize, to: usize, bytes: usize) -> Transit {
        let mut links = VecDeque::new();
        self.fabric.path(from, to, |link, wire| links.push_back((link, wire)));
        Transit { links, bytes, tail_at: Duration::ZERO }
    }

    /// Sends a message over its next link. Returns when its head is at the link after that, or when
    /// all of it has arrived. Returns `None` if it has no link left to cross.
    pub fn cross(&mut self, transit: &mut Transit, now: Duration) -> Option<Duration> {
        let (link, wire) = transit.links.pop_front()?;
        let start = now.max(self.free_at[link]);
        let sent = start + Duration::from_secs_f64(transit.bytes as f64 / wire.bytes_per_second);
        self.free_at[link] = sent;
        self.bytes[link] += transit.bytes;
        transit.tail_at = transit.tail_at.max(sent) + wire.latency;
        Some(if transit.links.is_empty() { transit.tail_at } else { start + wire.latency })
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
            let mut transit = mesh.route(from, to, 100);
            let times =
                std::iter::successors(Some(Duration::ZERO), |&now| mesh.cross(&mut transit, now));
            times.last().unwrap().as_micros()
        });
        assert_eq!(arrivals, [106, 202, 106]);
    }
}
