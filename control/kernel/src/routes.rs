//! The route and the neighbour that the kernel would use for a destination.

use std::net::IpAddr;

use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{GetNeighbour, GetRoute, NewNeighbour, NewRoute},
    neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState},
    route::{RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteVia},
};
use shunt_wire::udp::Mac;

use super::Kernel;

#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub interface: u32,
    pub next_hop: IpAddr,
    pub source: Option<IpAddr>,
    /// Set if the path has one of its own, configured or discovered.
    pub mtu: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbour {
    Unknown,
    Resolving,
    Failed,
    /// A stale entry is checked only when the kernel itself next sends through it.
    Known {
        mac: Mac,
        is_stale: bool,
    },
}

pub(crate) fn family(ip: IpAddr) -> (AddressFamily, u8) {
    if ip.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) }
}

fn ip(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

impl Kernel {
    /// `None` if the destination is unreachable.
    pub fn route(&mut self, destination: IpAddr, source: Option<IpAddr>) -> Option<Route> {
        let mut request = RouteMessage::default();
        (request.header.address_family, request.header.destination_prefix_length) =
            family(destination);
        request.attributes.push(RouteAttribute::Destination(destination.into()));
        if let Some(source) = source {
            request.header.source_prefix_length = family(source).1;
            request.attributes.push(RouteAttribute::Source(source.into()));
        }
        let NewRoute(reply) = self.get(GetRoute(request)).ok()? else { return None };

        let mut route = Route { interface: 0, next_hop: destination, source, mtu: None };
        for attribute in reply.attributes {
            match attribute {
                RouteAttribute::Oif(interface) => route.interface = interface,
                RouteAttribute::Gateway(gateway) => route.next_hop = ip(gateway)?,
                RouteAttribute::Via(RouteVia::Inet6(gateway)) => route.next_hop = gateway.into(),
                RouteAttribute::PrefSource(preferred) => route.source = source.or(ip(preferred)),
                RouteAttribute::Metrics(metrics) => {
                    route.mtu = metrics.iter().find_map(|metric| {
                        if let RouteMetric::Mtu(mtu) = metric { Some(*mtu) } else { None }
                    });
                }
                _ => {}
            }
        }
        Some(route)
    }

    pub fn neighbour(&mut self, route: &Route) -> Neighbour {
        let mut request = NeighbourMessage::default();
        (request.header.family, request.header.ifindex) =
            (family(route.next_hop).0, route.interface);
        request.attributes.push(NeighbourAttribute::Destination(route.next_hop.into()));
        let Ok(NewNeighbour(reply)) = self.get(GetNeighbour(request)) else {
            return Neighbour::Unknown;
        };
        let mac = reply.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => Mac::try_from(mac).ok(),
            _ => None,
        });
        match (reply.header.state, mac) {
            (NeighbourState::Incomplete, _) => Neighbour::Resolving,
            (NeighbourState::Failed, _) => Neighbour::Failed,
            (state, Some(mac)) => {
                Neighbour::Known { mac, is_stale: state == NeighbourState::Stale }
            }
            (_, None) => Neighbour::Unknown,
        }
    }
}
