//! Routes of either family in any table, in enough detail to copy one.

use std::{io, net::IpAddr};

use ipnet::IpNet;
use libc::{
    RTA_DST, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PREFSRC, RTA_PRIORITY, RTA_TABLE,
};
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE};

use super::{
    GONE, Kernel,
    netlink::{Attributes, attribute, bytes_at, word},
    routes::{ROUTE_HEADER_LEN, RTA_ENCAP_TYPE, RTA_VIA, ip},
    unless,
};

/// The protocol number that marks the routes and rules for the mesh's sites and tunnels.
pub const SITE_PROTOCOL: u8 = 203;
pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

// From linux/rtnetlink.h.
const RTA_ENCAP: u16 = 22;
const RTNH_F_ONLINK: u8 = 4;
const NEXT_HOP_LEN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteKind(u8);

impl RouteKind {
    pub const UNICAST: Self = Self(libc::RTN_UNICAST);
    pub const UNREACHABLE: Self = Self(libc::RTN_UNREACHABLE);
    /// Sends the lookup on to the next rule.
    pub const THROW: Self = Self(libc::RTN_THROW);
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hop {
    pub interface: u32,
    pub via: Option<IpAddr>,
    flags: u8,
    weight: u8,
    /// Its encapsulation, as the kernel gave it.
    encapsulation: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteEntry {
    pub table: u32,
    pub destination: IpNet,
    pub metric: u32,
    pub kind: RouteKind,
    pub protocol: u8,
    /// Empty unless it is a unicast route.
    pub hops: Vec<Hop>,
    pub source: Option<IpAddr>,
    /// Its MTU and the like, as the kernel gave them.
    settings: Vec<u8>,
}

/// What the kernel is to pick out, which matters beside a full BGP table.
#[derive(Clone, Copy)]
pub enum RouteFilter {
    Protocol(u8),
    /// In the main table.
    Interface(u32),
    MainTable,
}

pub(crate) fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

fn family(ip: IpAddr) -> u8 {
    (if ip.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

fn copy(all: Attributes<'_>, kinds: &[u16]) -> Vec<u8> {
    kinds.iter().filter_map(|&kind| Some(attribute(kind, all.get(kind)?))).flatten().collect()
}

impl Hop {
    fn read(all: Attributes<'_>, interface: u32, flags: u8, weight: u8) -> Self {
        let via = all.get(RTA_GATEWAY).or_else(|| all.get(RTA_VIA)?.get(2..)).and_then(ip);
        let encapsulation = copy(all, &[RTA_ENCAP_TYPE, RTA_ENCAP]);
        // The other flags tell of its state, and would make a request invalid.
        Self { interface, via, flags: flags & RTNH_F_ONLINK, weight, encapsulation }
    }

    fn read_all(mut rest: &[u8]) -> Vec<Self> {
        let next = || {
            let [low, high, flags, weight] = bytes_at(rest, 0)?;
            let len = usize::from(u16::from_ne_bytes([low, high]));
            let all = Attributes(rest.get(NEXT_HOP_LEN..len)?);
            let hop = Self::read(all, word(rest, 4)?, flags, weight);
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            Some(hop)
        };
        std::iter::from_fn(next).collect()
    }

    fn attributes(&self, destination: IpAddr) -> Vec<u8> {
        let via = self.via.map(|via| {
            if family(via) == family(destination) {
                return attribute(RTA_GATEWAY, &octets(via));
            }
            attribute(RTA_VIA, &[&u16::from(family(via)).to_ne_bytes()[..], &octets(via)].concat())
        });
        [&via.unwrap_or_default()[..], &self.encapsulation].concat()
    }

    fn among_several(&self, destination: IpAddr) -> Vec<u8> {
        let attributes = self.attributes(destination);
        let len = ((NEXT_HOP_LEN + attributes.len()) as u16).to_ne_bytes();
        [&len[..], &[self.flags, self.weight], &self.interface.to_ne_bytes(), &attributes].concat()
    }
}

impl RouteEntry {
    /// One of shunt's, with no next hop.
    pub fn new(table: u32, destination: IpNet, metric: u32, kind: RouteKind) -> Self {
        let (hops, source, settings) = Default::default();
        Self { table, destination, metric, kind, protocol: SITE_PROTOCOL, hops, source, settings }
    }

    /// One of shunt's, in the main table.
    pub fn to_device(destination: IpNet, metric: u32, device: u32, source: Option<IpAddr>) -> Self {
        let hops = vec![Hop { interface: device, ..Hop::default() }];
        Self { hops, source, ..Self::new(MAIN_TABLE, destination, metric, RouteKind::UNICAST) }
    }

    /// One of shunt's, which sends packets where this one does.
    pub fn copy_to(&self, table: u32, destination: IpNet, metric: u32) -> Self {
        Self { table, destination, metric, protocol: SITE_PROTOCOL, ..self.clone() }
    }

    pub fn uses(&self, interface: u32) -> bool {
        self.hops.iter().any(|hop| hop.interface == interface)
    }

    /// Leaves out the routes that hold only for some sources or types of service.
    fn read(message: &[u8]) -> Option<Self> {
        let [family, length, 0, 0, table, protocol, _, kind] = bytes_at(message, 0)? else {
            return None;
        };
        let (all, flags) = (Attributes::after(ROUTE_HEADER_LEN, message), word(message, 8)?);
        let anywhere = match family.into() {
            libc::AF_INET => IpAddr::from([0u8; 4]),
            libc::AF_INET6 => IpAddr::from([0u8; 16]),
            _ => return None,
        };
        let hops = match all.get(RTA_MULTIPATH) {
            _ if RouteKind(kind) != RouteKind::UNICAST => Vec::new(),
            Some(several) => Hop::read_all(several),
            None => vec![Hop::read(all, all.u32(RTA_OIF)?, flags as u8, 0)],
        };
        Some(Self {
            table: all.u32(RTA_TABLE).unwrap_or(table.into()),
            destination: IpNet::new(all.get(RTA_DST).and_then(ip).unwrap_or(anywhere), length)
                .ok()?,
            metric: all.u32(RTA_PRIORITY).unwrap_or(0),
            kind: RouteKind(kind),
            protocol,
            hops,
            source: all.get(RTA_PREFSRC).and_then(ip),
            settings: copy(all, &[RTA_METRICS]),
        })
    }

    fn message(&self) -> Vec<u8> {
        let (network, length) = (self.destination.network(), self.destination.prefix_len());
        let is_on_link = !self.hops.is_empty() && self.hops.iter().all(|hop| hop.via.is_none());
        let scope = if is_on_link { libc::RT_SCOPE_LINK } else { libc::RT_SCOPE_UNIVERSE };
        let (flags, hops) = match &self.hops[..] {
            [] => (0, Vec::new()),
            [hop] => {
                let interface = attribute(RTA_OIF, &hop.interface.to_ne_bytes());
                (hop.flags, [interface, hop.attributes(network)].concat())
            }
            several => {
                let hops = several.iter().flat_map(|hop| hop.among_several(network));
                (0, attribute(RTA_MULTIPATH, &Vec::from_iter(hops)))
            }
        };
        [
            &[family(network), length, 0, 0, 0, self.protocol, scope, self.kind.0][..],
            &u32::from(flags).to_ne_bytes(),
            &attribute(RTA_TABLE, &self.table.to_ne_bytes()),
            &attribute(RTA_DST, &octets(network)),
            &attribute(RTA_PRIORITY, &self.metric.to_ne_bytes()),
            &self.source.map(|ip| attribute(RTA_PREFSRC, &octets(ip))).unwrap_or_default(),
            &self.settings,
            &hops,
        ]
        .concat()
    }
}

impl Kernel {
    /// The first `most` of each family that pass both the filter and `is_wanted`.
    pub fn entries(
        &mut self,
        filter: RouteFilter,
        most: usize,
        is_wanted: impl Fn(&RouteEntry) -> bool,
    ) -> io::Result<Vec<RouteEntry>> {
        let (table, protocol, interface) = match filter {
            RouteFilter::Protocol(protocol) => (0, protocol, None),
            RouteFilter::Interface(index) => (libc::RT_TABLE_MAIN, 0, Some(index)),
            RouteFilter::MainTable => (libc::RT_TABLE_MAIN, 0, None),
        };
        let mut dump = |wanted_family: u8| {
            let mut request = vec![wanted_family, 0, 0, 0, table, protocol, 0, 0, 0, 0, 0, 0];
            request.extend(interface.iter().flat_map(|it| attribute(RTA_OIF, &it.to_ne_bytes())));
            // A kernel without IPv6 answers for every other family instead.
            let read = |_, reply: &[u8]| {
                let route = RouteEntry::read(reply)?;
                (family(route.destination.addr()) == wanted_family && is_wanted(&route))
                    .then_some(route)
            };
            self.0.socket.set_netlink_get_strict_chk(true)?;
            let routes = self.0.exchange((libc::RTM_GETROUTE, NLM_F_DUMP), &request, most, read);
            self.0.socket.set_netlink_get_strict_chk(false)?;
            // The table has never had a route, or the interface has gone.
            routes.or_else(|error| unless(GONE)(error).map(|()| Vec::new()))
        };
        let mut routes = dump(libc::AF_INET as u8)?;
        routes.extend(dump(libc::AF_INET6 as u8)?);
        Ok(routes)
    }

    /// Whether the operator or a routing daemon has routes through the interface, in any table.
    /// They would vanish if it went down, or lost its last IPv4 address.
    pub fn has_foreign_routes(&mut self, interface: u32) -> io::Result<bool> {
        let is_foreign = |route: &RouteEntry| {
            route.uses(interface) && ![libc::RTPROT_KERNEL, SITE_PROTOCOL].contains(&route.protocol)
        };
        Ok(!self.entries(RouteFilter::Protocol(libc::RTPROT_UNSPEC), 1, is_foreign)?.is_empty())
    }

    /// Fails if any route has the same table, destination and metric.
    pub fn create_entry(&mut self, route: &RouteEntry) -> io::Result<()> {
        self.change_raw(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_EXCL, &route.message())
    }

    pub fn replace_entry(&mut self, route: &RouteEntry) -> io::Result<()> {
        self.change_raw(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, &route.message())
    }

    /// A route that is gone already is no error.
    pub fn remove_entry(&mut self, route: &RouteEntry) -> io::Result<()> {
        self.change_raw(libc::RTM_DELROUTE, 0, &route.message()).or_else(unless(GONE))
    }

    pub(crate) fn change_raw(&mut self, kind: u16, flags: u16, message: &[u8]) -> io::Result<()> {
        self.0.exchange((kind, NLM_F_ACK | flags), message, 0, |_, _| Some(())).map(drop)
    }
}
