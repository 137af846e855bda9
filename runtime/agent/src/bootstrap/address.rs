//! Chooses the one address on which a process listens, and from which it calls.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs, UdpSocket};

use anyhow::{Context, Result};
use nix::net::if_::InterfaceFlags;
use pagemesh_net::Binding;

use super::config::ClusterConfig;
use crate::machine::host_name;

/// Bridges of these names have the same address on every host.
const PRIVATE_BRIDGES: [&str; 5] = ["docker", "virbr", "podman", "cni", "br-"];

/// Whom a process has to reach.
#[derive(Clone, Copy)]
pub enum Destination {
    ThisMachine,
    Host(IpAddr),
    Unknown,
}

/// The interfaces that are up, with each of their addresses.
fn own_addresses() -> Result<Vec<(String, IpAddr)>> {
    let interfaces = nix::ifaddrs::getifaddrs().context("cannot list the network interfaces")?;
    let up = interfaces.filter(|interface| interface.flags.contains(InterfaceFlags::IFF_UP));
    let addresses = up.filter_map(|interface| {
        let address = interface.address?;
        let v6 =
            address.as_sockaddr_in6().map(|v6| v6.ip()).filter(|ip| !ip.is_unicast_link_local());
        let ip = address.as_sockaddr_in().map(|v4| v4.ip().into()).or(v6.map(IpAddr::V6))?;
        Some((interface.interface_name, ip))
    });
    Ok(addresses.collect())
}

/// The address from which this host would call `peer`. Only asks the routing table, and sends nothing.
fn source_toward(peer: IpAddr) -> std::io::Result<IpAddr> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect((peer, 9))?;
    Ok(socket.local_addr()?.ip())
}

fn default_interface() -> Option<String> {
    let routes = std::fs::read_to_string("/proc/net/route").ok()?;
    routes.lines().find_map(|line| {
        let (name, rest) = line.split_once('\t')?;
        rest.starts_with("00000000\t").then(|| name.to_owned())
    })
}

/// An address from which `destination` can be reached, within what the user allows.
pub fn choose(cluster: &ClusterConfig, destination: Destination) -> Result<Binding> {
    let ports = cluster.port_range();
    let is_unconstrained = cluster.interface.is_none() && cluster.subnet.is_none();
    let ip = match destination {
        Destination::ThisMachine if is_unconstrained => Ipv4Addr::LOCALHOST.into(),
        Destination::Host(peer) if is_unconstrained => source_toward(peer).with_context(|| {
            format!("there is no route to {peer}. Choose a network that all hosts are on with --interface or --subnet")
        })?,
        Destination::Host(peer) => best_address(cluster, Some(peer))?,
        _ => best_address(cluster, None)?,
    };
    Ok(Binding { ip, ports })
}

/// The address of a command that starts agents on the hosts `logins`, or here if there are none.
/// A login host often names its interfaces otherwise than those hosts, so `--interface` may not fit.
pub fn choose_for_starter<'a>(
    cluster: &ClusterConfig,
    logins: impl Iterator<Item = &'a str>,
) -> Result<Binding> {
    let destination = destination_of(logins);
    let ports = cluster.port_range();
    let chosen = choose(cluster, destination).or_else(|error| match destination {
        Destination::Host(peer) if cluster.subnet.is_none() => {
            Ok(Binding { ip: source_toward(peer)?, ports })
        }
        _ => Err(error),
    });
    chosen.with_context(|| format!("on {}", host_name()))
}

fn best_address(cluster: &ClusterConfig, peer: Option<IpAddr>) -> Result<IpAddr> {
    let addresses = own_addresses()?;
    let (source, default) = (peer.and_then(|peer| source_toward(peer).ok()), default_interface());
    let allowed = addresses.iter().filter(|(name, ip)| {
        cluster.interface.as_ref().is_none_or(|wanted| wanted == name)
            && cluster.subnet.is_none_or(|subnet| subnet.contains(ip))
    });
    let best = allowed.min_by_key(|(name, ip)| {
        let is_private = PRIVATE_BRIDGES.iter().any(|prefix| name.starts_with(prefix));
        let is_other_family = peer.is_some_and(|peer| peer.is_ipv4() != ip.is_ipv4());
        (
            source != Some(*ip),
            is_other_family,
            ip.is_loopback(),
            is_private,
            default.as_ref() != Some(name),
            ip.is_ipv6(),
        )
    });
    best.map(|&(_, ip)| ip).with_context(|| {
        let known: Vec<_> = addresses.iter().map(|(name, ip)| format!("{name} {ip}")).collect();
        format!("no address fits --interface and --subnet. There are: {}", known.join(", "))
    })
}

/// Where the hosts with these names for ssh are, as far as this host can tell.
pub fn destination_of<'a>(names: impl Iterator<Item = &'a str>) -> Destination {
    let own = own_addresses().unwrap_or_default();
    for name in names {
        let name = name.rsplit('@').next().unwrap_or(name);
        // It may be a name that only ssh knows.
        let Some(ip) = (name, 0).to_socket_addrs().ok().and_then(|mut all| Some(all.next()?.ip()))
        else {
            return Destination::Unknown;
        };
        if !ip.is_loopback() && own.iter().all(|&(_, ours)| ours != ip) {
            return source_toward(ip).map_or(Destination::Unknown, |_| Destination::Host(ip));
        }
    }
    Destination::ThisMachine
}
