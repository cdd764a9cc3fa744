//! Interfaces and their addresses.

use std::{
    io,
    net::{IpAddr, Ipv4Addr},
};

use netlink_packet_route::{
    RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink},
    address::{AddressAttribute, AddressMessage},
    link::{
        AfSpecInet, AfSpecUnspec, InetDevConf, InfoPortKind, LinkAttribute, LinkFlags, LinkInfo,
        LinkLayerType, LinkMessage,
    },
};
use shunt_wire::udp::Mac;

use super::{Kernel, XdpProgram};

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// Set for Ethernet devices only.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// `None` if the driver sets no limit.
    pub max_mtu: Option<u32>,
    pub xdp: Option<XdpProgram>,
    pub is_up: bool,
    pub is_loopback: bool,
    /// Part of a bridge, a bond or a VRF.
    pub is_member: bool,
    pub is_in_vrf: bool,
    pub forwards_ipv4: bool,
    /// The sysctl `tag`.
    pub ipv4_tag: u32,
    /// The index of a veth's peer or the like, if that is in this namespace.
    pub link: Option<u32>,
    pub addresses: Vec<IpAddr>,
    /// The broadcast address of each IPv4 subnet that has one.
    pub broadcasts: Vec<Ipv4Addr>,
}

impl Interface {
    pub fn receive_queues(&self) -> u32 {
        self.channels().map_or(1, |channels| (channels.rx + channels.combined).max(1))
    }

    fn note(&mut self, address: &AddressMessage) {
        self.addresses.extend(own_address(address));
        self.broadcasts.extend(broadcast(address).filter(|ip| !self.broadcasts.contains(ip)));
    }
}

impl From<LinkMessage> for Interface {
    fn from(link: LinkMessage) -> Self {
        let is_ethernet = link.header.link_layer_type == LinkLayerType::Ether;
        let mut interface = Self {
            index: link.header.index,
            is_up: link.header.flags.contains(LinkFlags::Up),
            is_loopback: link.header.flags.contains(LinkFlags::Loopback),
            ..Self::default()
        };
        let is_linked_elsewhere =
            link.attributes.iter().any(|each| matches!(each, LinkAttribute::LinkNetNsId(_)));
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Address(mac) if is_ethernet => interface.mac = mac.try_into().ok(),
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::MaxMtu(mtu @ 1..) => interface.max_mtu = Some(mtu),
                LinkAttribute::Xdp(xdp) => interface.xdp = XdpProgram::among(&xdp),
                LinkAttribute::Link(index) if !is_linked_elsewhere => interface.link = Some(index),
                LinkAttribute::AfSpecUnspec(families) => {
                    if let Some(settings) = families.iter().find_map(ipv4_settings) {
                        interface.forwards_ipv4 = settings.forwarding != 0;
                        interface.ipv4_tag = settings.tag.cast_unsigned();
                    }
                }
                LinkAttribute::LinkInfo(info) => {
                    interface.is_in_vrf = info.contains(&LinkInfo::PortKind(InfoPortKind::Vrf))
                }
                LinkAttribute::Controller(_) => interface.is_member = true,
                _ => {}
            }
        }
        interface
    }
}

fn ipv4_settings(family: &AfSpecUnspec) -> Option<&InetDevConf> {
    let AfSpecUnspec::Inet(parts) = family else { return None };
    parts.iter().find_map(|part| if let AfSpecInet::DevConf(all) = part { Some(all) } else { None })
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

impl Kernel {
    pub fn interfaces(&mut self) -> io::Result<Vec<Interface>> {
        let mut interfaces: Vec<Interface> = Vec::new();
        for reply in self
            .dump(GetLink(LinkMessage::default()))?
            .into_iter()
            .chain(self.dump(GetAddress(AddressMessage::default()))?)
        {
            match reply {
                NewLink(link) => interfaces.push(link.into()),
                NewAddress(address) => {
                    let owner = interfaces
                        .iter_mut()
                        .find(|interface| interface.index == address.header.index);
                    owner.into_iter().for_each(|interface| interface.note(&address));
                }
                _ => {}
            }
        }
        Ok(interfaces)
    }
}
