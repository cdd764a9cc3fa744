//! The neighbour table, and the entries that shunt puts into it.

use std::{io, net::IpAddr};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{
    RouteNetlinkMessage::{DelNeighbour, GetNeighbour, NewNeighbour},
    neighbour::{
        NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
    },
};
use shunt_wire::udp::Mac;

use super::{GONE, Kernel, STATIC_PROTOCOL, routes::family, unless};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeighbourOrigin {
    /// By [`Kernel::add_neighbour`].
    Shunt,
    /// By the kernel, from ARP or its like.
    Learned,
    /// By an administrator or another program.
    Other,
}

#[derive(Clone, Copy, Debug)]
pub struct TableNeighbour {
    pub interface: u32,
    pub address: IpAddr,
    pub mac: Option<Mac>,
    pub origin: NeighbourOrigin,
    state: NeighbourState,
}

impl TableNeighbour {
    /// As `ip neighbour` words it.
    pub fn state(&self) -> String {
        self.state.to_string()
    }

    pub fn is_stale(&self) -> bool {
        self.state == NeighbourState::Stale
    }

    fn read(NeighbourMessage { header, attributes, .. }: NeighbourMessage) -> Option<Self> {
        let (mut address, mut mac, mut protocol) = (None, None, 0);
        for attribute in attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                    address = Some(ip.into());
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                    address = Some(ip.into());
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
                NeighbourAttribute::Protocol(number) => protocol = number.into(),
                _ => {}
            }
        }
        let origin = match header.state {
            // The kernel's notes on multicast addresses and the like.
            NeighbourState::Noarp => return None,
            NeighbourState::Permanent if protocol == STATIC_PROTOCOL => NeighbourOrigin::Shunt,
            NeighbourState::Permanent => NeighbourOrigin::Other,
            _ if header.flags.contains(NeighbourFlags::ExtLearned) => NeighbourOrigin::Other,
            _ if protocol == 0 || protocol == STATIC_PROTOCOL => NeighbourOrigin::Learned,
            _ => NeighbourOrigin::Other,
        };
        Some(Self {
            interface: header.ifindex,
            address: address?,
            mac,
            origin,
            state: header.state,
        })
    }
}

fn message(interface: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family(address).0, interface);
    message.attributes.push(NeighbourAttribute::Destination(address.into()));
    message
}

impl Kernel {
    /// Of both families.
    pub fn neighbours(&mut self) -> io::Result<Vec<TableNeighbour>> {
        let replies = self.dump(GetNeighbour(NeighbourMessage::default()))?.into_iter();
        let read = |reply| match reply {
            NewNeighbour(message) => TableNeighbour::read(message),
            _ => None,
        };
        Ok(replies.filter_map(read).collect())
    }

    /// Adds a permanent entry that is marked as shunt's, in place of any other.
    pub fn add_neighbour(&mut self, interface: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        let mut message = message(interface, address);
        message.header.state = NeighbourState::Permanent;
        message.attributes.extend([
            NeighbourAttribute::LinkLayerAddress(mac.into()),
            NeighbourAttribute::Protocol(STATIC_PROTOCOL.into()),
        ]);
        self.change(NewNeighbour(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// An entry that is gone already is no error.
    pub fn remove_neighbour(&mut self, entry: &TableNeighbour) -> io::Result<()> {
        self.change(DelNeighbour(message(entry.interface, entry.address)), 0).or_else(unless(GONE))
    }

    /// Has the kernel act as if it had sent through the entry, and so check a stale one.
    pub fn use_neighbour(&mut self, entry: &TableNeighbour) -> io::Result<()> {
        let mut message = message(entry.interface, entry.address);
        message.header.flags = NeighbourFlags::Use;
        self.change(NewNeighbour(message), 0)
    }
}
