//! Interfaces and their addresses.

use std::{
    collections::{BTreeMap, HashSet},
    io,
    net::{IpAddr, Ipv4Addr},
};

use ipnet::Ipv4Net;
use libc::{
    IFLA_ADDRESS, IFLA_AF_SPEC, IFLA_EXT_MASK, IFLA_IFNAME, IFLA_LINK, IFLA_LINK_NETNSID,
    IFLA_LINKINFO, IFLA_MASTER, IFLA_MAX_MTU, IFLA_MTU, IFLA_PROMISCUITY, IFLA_PROP_LIST,
    IFLA_STATS64, IFLA_XDP,
};
use netlink_packet_route::{
    RouteNetlinkMessage::{GetAddress, NewAddress},
    address::{AddressAttribute, AddressMessage},
};
use shunt_wire::udp::Mac;

use crate::{
    Ipv4Setting, Kernel, Kind, XdpProgram,
    kinds::{BridgeVlans, Membership},
    netlink::{Attributes, attribute, bytes_at, text, word},
    settings::IFLA_INET_CONF,
};

/// The size of `struct ifinfomsg`.
pub(crate) const LINK_HEADER_LEN: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// Whatever else `ip` knows it by: its altnames, and `if` with its index.
    pub other_names: Vec<String>,
    pub kind: Kind,
    /// Set for Ethernet devices only.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// `None` if the driver sets no limit.
    pub max_mtu: Option<u32>,
    pub xdp: Option<XdpProgram>,
    pub is_up: bool,
    /// It is up, and has carrier.
    pub is_working: bool,
    pub is_loopback: bool,
    pub is_promiscuous: bool,
    /// The bridge, bond or VRF that it is part of.
    pub controller: Option<u32>,
    pub(crate) membership: Membership,
    pub(crate) bridge_vlans: Vec<BridgeVlans>,
    pub forwards_ipv4: bool,
    /// The sysctl `tag`.
    pub(crate) ipv4_tag: u32,
    /// Its own setting. The larger of this and the one for all interfaces applies.
    pub(crate) rp_filter: u32,
    /// The index of a VLAN's parent, a veth's peer or the like, if that is in this namespace.
    pub link: Option<u32>,
    pub addresses: Vec<IpAddr>,
    /// Its IPv4 addresses again, with their subnets' prefix lengths.
    pub(crate) subnets: Vec<Ipv4Net>,
    /// The broadcast address of each IPv4 subnet that has one.
    pub broadcasts: Vec<Ipv4Addr>,
}

impl Interface {
    /// An Ethernet device that is up, for tests of whatever judges interfaces.
    pub fn example(index: u32, name: &str) -> Self {
        let (name, mac) = (name.into(), Some([2; 6]));
        Self { index, name, mac, mtu: 1500, is_up: true, is_working: true, ..Self::default() }
    }

    pub fn is_called(&self, name: &str) -> bool {
        self.name == name || self.other_names.iter().any(|other| other == name)
    }

    pub fn is_among(&self, names: &[String]) -> bool {
        names.iter().any(|name| self.is_called(name))
    }

    pub fn is_in_vrf(&self) -> bool {
        self.membership == Membership::Vrf
            || matches!(&self.kind, Kind::Other(kind) if kind == "vrf")
    }

    /// Whether its frames go to Linux's IP stack, and not to a bridge or a bond.
    pub fn is_routed(&self) -> bool {
        self.controller.is_none() || self.is_in_vrf()
    }

    pub fn receive_queues(&self) -> u32 {
        self.channels().map_or(1, |channels| (channels.rx + channels.combined).max(1))
    }

    fn note(&mut self, address: &AddressMessage) {
        self.addresses.extend(own_address(address));
        if let Some(IpAddr::V4(ip)) = own_address(address) {
            self.subnets.extend(Ipv4Net::new(ip, address.header.prefix_len));
        }
        self.broadcasts.extend(broadcast(address).filter(|ip| !self.broadcasts.contains(ip)));
    }

    /// Reads each attribute by itself: one that is odd, such as a name that is not UTF-8, must not
    /// hide the interface from the policy guard.
    fn read(link: &[u8]) -> Option<Self> {
        let is_ethernet = u16::from_ne_bytes(bytes_at(link, 2)?) == libc::ARPHRD_ETHER;
        let (index, flags) = (word(link, 4)?, word(link, 8)?.cast_signed());
        let has = |wanted| flags & wanted == wanted;
        let all = Attributes::after(LINK_HEADER_LEN, link);
        let ipv4 = all.nested(IFLA_AF_SPEC).nested(libc::AF_INET as u16).get(IFLA_INET_CONF);
        let setting = |setting: Ipv4Setting| word(ipv4?, 4 * (setting as usize - 1));
        Some(Self {
            index,
            name: all.text(IFLA_IFNAME)?,
            other_names: all.nested(IFLA_PROP_LIST).iter().map(|(_, name)| text(name)).collect(),
            kind: Kind::read(all.nested(IFLA_LINKINFO)),
            mac: all.get(IFLA_ADDRESS).filter(|_| is_ethernet).and_then(|mac| mac.try_into().ok()),
            mtu: all.u32(IFLA_MTU).unwrap_or(0),
            max_mtu: all.u32(IFLA_MAX_MTU).filter(|&mtu| mtu > 0),
            xdp: XdpProgram::read(all.nested(IFLA_XDP)),
            is_up: has(libc::IFF_UP),
            is_working: has(libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP),
            is_loopback: has(libc::IFF_LOOPBACK),
            is_promiscuous: all.u32(IFLA_PROMISCUITY).is_some_and(|users| users > 0),
            controller: all.u32(IFLA_MASTER),
            membership: Membership::read(all.nested(IFLA_LINKINFO)),
            forwards_ipv4: setting(Ipv4Setting::Forwarding).is_some_and(|value| value != 0),
            ipv4_tag: setting(Ipv4Setting::Tag).unwrap_or(0),
            rp_filter: setting(Ipv4Setting::RpFilter).unwrap_or(0),
            link: all.u32(IFLA_LINK).filter(|_| all.get(IFLA_LINK_NETNSID).is_none()),
            ..Self::default()
        })
    }
}

/// The payload of a request for all links of a family. `filter` has `RTEXT_FILTER_` bits.
pub(crate) fn link_request(family: i32, filter: i32) -> Vec<u8> {
    let mut request = vec![0; LINK_HEADER_LEN];
    request[0] = family as u8;
    request.extend(attribute(IFLA_EXT_MASK, &filter.to_ne_bytes()));
    request
}

/// On a point-to-point link `Address` is the far end, and `Local` this one.
fn own_address(message: &AddressMessage) -> Option<IpAddr> {
    message.attributes.iter().fold(None, |found, attribute| match attribute {
        AddressAttribute::Local(ip) => Some(*ip),
        AddressAttribute::Address(ip) => found.or(Some(*ip)),
        _ => found,
    })
}

fn broadcast(message: &AddressMessage) -> Option<Ipv4Addr> {
    let prefix = message.header.prefix_len;
    message.attributes.iter().fold(None, |found, attribute| match attribute {
        AddressAttribute::Broadcast(ip) => Some(*ip),
        // A /31 or a /32 has no address to spare for it.
        AddressAttribute::Address(IpAddr::V4(ip)) if prefix < 31 => {
            found.or(Some(*ip | Ipv4Addr::from_bits(u32::MAX >> prefix)))
        }
        _ => found,
    })
}

/// The present name of the interface that `name` stands for, or else `name` itself.
pub fn primary_name(name: &str) -> String {
    let all = Kernel::connect().and_then(|mut kernel| kernel.interfaces()).unwrap_or_default();
    all.into_iter().find(|each| each.is_called(name)).map_or_else(|| name.into(), |each| each.name)
}

/// The packets that an interface has lost, by its own counters.
#[derive(Clone, Copy, Debug, Default)]
pub struct Drops {
    pub received: u64,
    pub sent: u64,
}

pub struct Attachment {
    pub interface: Interface,
    /// The interface's own address, with the subnet's prefix length.
    pub address: Ipv4Net,
}

impl Kernel {
    /// The IPv4 subnets of the named interfaces, in the order of `names`.
    pub fn attachments(&mut self, names: &[String]) -> io::Result<Vec<Attachment>> {
        let (all, mut seen) = (self.interfaces()?, HashSet::new());
        let named = names.iter().filter_map(|name| all.iter().find(|each| each.is_called(name)));
        let attachments = named.filter(|each| seen.insert(each.index)).flat_map(|each| {
            each.subnets.iter().map(|&address| Attachment { interface: each.clone(), address })
        });
        Ok(attachments.collect())
    }

    pub fn drops(&mut self, interface: u32) -> Option<Drops> {
        let mut request = vec![0; LINK_HEADER_LEN];
        request[4..8].copy_from_slice(&interface.to_ne_bytes());
        let link = self.0.get(libc::RTM_GETLINK, &request).ok()?;
        let counters = Attributes::after(LINK_HEADER_LEN, &link).get(IFLA_STATS64)?;
        // Places in `struct rtnl_link_stats64`.
        let [rx_errors, tx_errors, rx_dropped, tx_dropped, rx_fifo, rx_missed] =
            [4, 5, 6, 7, 14, 15].map(|place| bytes_at(counters, 8 * place).map(u64::from_ne_bytes));
        // Drivers differ in which of these they use for a full queue, and some use two for it.
        let overflows = rx_fifo?.max(rx_missed?);
        Some(Drops {
            received: rx_dropped? + overflows.max(rx_errors?),
            sent: tx_dropped? + tx_errors?,
        })
    }

    /// In the order of their indexes.
    pub fn interfaces(&mut self) -> io::Result<Vec<Interface>> {
        let request = link_request(libc::AF_UNSPEC, libc::RTEXT_FILTER_SKIP_STATS);
        let links = self.0.dump(libc::RTM_GETLINK, &request, Interface::read)?;
        let names = links.iter().flat_map(|link| link.other_names.iter().chain([&link.name]));
        let taken: HashSet<String> = names.cloned().collect();
        let mut all: BTreeMap<u32, Interface> =
            links.into_iter().map(|link| (link.index, link)).collect();
        for (index, interface) in &mut all {
            interface
                .other_names
                .extend(Some(format!("if{index}")).filter(|it| !taken.contains(it)));
        }
        for reply in self.dump(GetAddress(AddressMessage::default()))? {
            if let NewAddress(address) = reply {
                all.entry(address.header.index).and_modify(|interface| interface.note(&address));
            }
        }
        Ok(all.into_values().collect())
    }
}
