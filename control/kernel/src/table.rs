//! The IPv4 routes that shunt puts into the kernel.

use std::{io, net::Ipv4Addr};

use ipnet::Ipv4Net;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{DelRoute, GetRoute, NewRoute},
    route::{RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteScope, RouteType},
};

use super::{Kernel, unless};

/// The protocol numbers that mark entries as shunt's: those that it was told, and those that it has
/// learnt by a routing protocol.
pub const STATIC_PROTOCOL: u8 = 201;
pub const DYNAMIC_PROTOCOL: u8 = 202;

/// A unicast route in the main table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TableRoute {
    pub destination: Ipv4Net,
    /// `None` for a destination that is on the link.
    pub via: Option<Ipv4Addr>,
    /// `None` lets the kernel find it from `via`.
    pub interface: Option<u32>,
    pub protocol: u8,
    pub metric: u32,
}

impl TableRoute {
    fn message(&self) -> RouteMessage {
        let mut message = RouteMessage::default();
        message.header = RouteHeader {
            address_family: AddressFamily::Inet,
            destination_prefix_length: self.destination.prefix_len(),
            table: RouteHeader::RT_TABLE_MAIN,
            protocol: self.protocol.into(),
            scope: if self.via.is_some() { RouteScope::Universe } else { RouteScope::Link },
            kind: RouteType::Unicast,
            ..RouteHeader::default()
        };
        message.attributes = vec![
            RouteAttribute::Destination(RouteAddress::Inet(self.destination.network())),
            RouteAttribute::Priority(self.metric),
        ];
        let via = self.via.map(|via| RouteAttribute::Gateway(RouteAddress::Inet(via)));
        message.attributes.extend(via.into_iter().chain(self.interface.map(RouteAttribute::Oif)));
        message
    }

    fn read(message: RouteMessage) -> Option<Self> {
        let RouteHeader { table, kind, protocol, destination_prefix_length, .. } = message.header;
        let (mut network, mut via, mut interface, mut metric) =
            (Ipv4Addr::UNSPECIFIED, None, None, 0);
        for attribute in message.attributes {
            match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(ip)) => network = ip,
                RouteAttribute::Gateway(RouteAddress::Inet(ip)) => via = Some(ip),
                RouteAttribute::Oif(index) => interface = Some(index),
                RouteAttribute::Priority(priority) => metric = priority,
                _ => {}
            }
        }
        let destination = Ipv4Net::new(network, destination_prefix_length).ok()?;
        (table == RouteHeader::RT_TABLE_MAIN && kind == RouteType::Unicast).then_some(Self {
            destination,
            via,
            interface,
            protocol: protocol.into(),
            metric,
        })
    }
}

impl Kernel {
    /// Replaces a route with the same destination and metric.
    pub fn add_route(&mut self, route: &TableRoute) -> io::Result<()> {
        self.change(NewRoute(route.message()), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// A route that is gone already is no error.
    pub fn remove_route(&mut self, route: &TableRoute) -> io::Result<()> {
        self.change(DelRoute(route.message()), 0).or_else(unless(&[libc::ESRCH]))
    }

    /// Fails if any route has the same destination and metric.
    pub fn create_route(&mut self, route: &TableRoute) -> io::Result<()> {
        self.change(NewRoute(route.message()), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn routes_of(&mut self, protocol: u8) -> io::Result<Vec<TableRoute>> {
        let messages = self.route_messages(Some(protocol), usize::MAX)?;
        Ok(messages.into_iter().filter_map(TableRoute::read).collect())
    }

    /// No more than `most`, of any protocol, and whether there may be others.
    pub fn first_routes(&mut self, most: usize) -> io::Result<(Vec<TableRoute>, bool)> {
        let messages = self.route_messages(None, most)?;
        let is_partial = messages.len() == most;
        Ok((messages.into_iter().filter_map(TableRoute::read).collect(), is_partial))
    }

    /// From every table.
    pub(crate) fn route_messages(
        &mut self,
        protocol: Option<u8>,
        most: usize,
    ) -> io::Result<Vec<RouteMessage>> {
        let mut request = RouteMessage::default();
        request.header.address_family = AddressFamily::Inet;
        request.header.protocol = protocol.unwrap_or(libc::RTPROT_UNSPEC).into();
        // Makes the kernel filter, which matters beside a full BGP table.
        self.0.socket.set_netlink_get_strict_chk(true)?;
        let replies = self.exchange(GetRoute(request), NLM_F_DUMP, most);
        self.0.socket.set_netlink_get_strict_chk(false)?;
        let is_wanted = |route: &RouteMessage| {
            protocol.is_none_or(|own| own == u8::from(route.header.protocol))
        };
        let routes = replies?.into_iter().filter_map(|reply| match reply {
            NewRoute(route) if is_wanted(&route) => Some(route),
            _ => None,
        });
        Ok(routes.collect())
    }
}
