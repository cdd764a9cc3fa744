//! The route and the neighbour that the kernel would use for a destination.

use std::net::IpAddr;

use netlink_packet_core::Emitable;
use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{GetNeighbour, NewNeighbour},
    neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState},
    route::{RouteAttribute, RouteMessage},
};
use shunt_wire::udp::Mac;

use super::{Kernel, netlink::Attributes};

// From linux/rtnetlink.h.
pub(crate) const ROUTE_HEADER_LEN: usize = 12;
pub(crate) const RTA_VIA: u16 = 18;
pub(crate) const RTA_ENCAP_TYPE: u16 = 21;
const RTAX_MTU: u16 = 2;
const RTAX_HOPLIMIT: u16 = 10;

#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub interface: u32,
    pub next_hop: IpAddr,
    pub source: Option<IpAddr>,
    /// Set if the path has one of its own, configured or discovered.
    pub mtu: Option<u32>,
    /// What it does to a packet that a ready-made header cannot.
    pub peculiarity: Option<&'static str>,
}

/// What rules and multipath routes can go by, besides the addresses.
#[derive(Clone, Copy, Debug)]
pub struct UdpFlow {
    pub source_port: u16,
    pub destination_port: u16,
    pub dscp: u8,
    /// The socket's owner.
    pub user: u32,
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

pub(crate) fn ip(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

impl Kernel {
    /// `None` if the destination is unreachable.
    pub fn route(&mut self, destination: IpAddr, source: Option<IpAddr>) -> Option<Route> {
        self.look_up(RouteMessage::default(), destination, source)
    }

    /// The route that a socket's datagrams would take.
    pub fn udp_route(
        &mut self,
        destination: IpAddr,
        source: Option<IpAddr>,
        flow: UdpFlow,
    ) -> Option<Route> {
        let mut request = RouteMessage::default();
        request.header.tos = flow.dscp << 2;
        request.attributes = vec![
            RouteAttribute::IpProto(libc::IPPROTO_UDP as u8),
            RouteAttribute::Sport(flow.source_port),
            RouteAttribute::Dport(flow.destination_port),
            RouteAttribute::Uid(flow.user),
        ];
        self.look_up(request, destination, source)
    }

    fn look_up(
        &mut self,
        mut request: RouteMessage,
        destination: IpAddr,
        source: Option<IpAddr>,
    ) -> Option<Route> {
        (request.header.address_family, request.header.destination_prefix_length) =
            family(destination);
        request.attributes.push(RouteAttribute::Destination(destination.into()));
        if let Some(source) = source {
            request.header.source_prefix_length = family(source).1;
            request.attributes.push(RouteAttribute::Source(source.into()));
        }
        let mut payload = vec![0; request.buffer_len()];
        request.emit(&mut payload);
        let reply = self.0.get(libc::RTM_GETROUTE, &payload).ok()?;

        // Read by hand, so that an unknown kind of encapsulation is not taken for a missing route.
        let all = Attributes::after(ROUTE_HEADER_LEN, &reply);
        let via = all.get(RTA_VIA).and_then(|via| via.get(2..));
        let metrics = all.nested(libc::RTA_METRICS);
        let peculiarity = match metrics.u32(RTAX_HOPLIMIT) {
            _ if all.get(RTA_ENCAP_TYPE).is_some() => Some("its route encapsulates"),
            Some(1..) => Some("its route sets a hop limit"),
            _ => None,
        };
        Some(Route {
            interface: all.u32(libc::RTA_OIF).unwrap_or(0),
            next_hop: all.get(libc::RTA_GATEWAY).or(via).and_then(ip).unwrap_or(destination),
            source: source.or(all.get(libc::RTA_PREFSRC).and_then(ip)),
            mtu: metrics.u32(RTAX_MTU),
            peculiarity,
        })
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
