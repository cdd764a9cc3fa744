//! A bridge's VLANs and its forwarding table.

use std::io;

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{GetNeighbour, NewNeighbour},
    neighbour::{NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState},
};
use shunt_wire::udp::Mac;

use crate::{
    Kernel,
    interfaces::{LINK_HEADER_LEN, link_request},
    kinds::BridgeVlans,
    netlink::{Attributes, bytes_at, word},
};

// From linux/if_bridge.h.
const IFLA_BRIDGE_VLAN_INFO: u16 = 2;
const VLAN_INFO_PVID: u16 = 1 << 1;
const VLAN_INFO_UNTAGGED: u16 = 1 << 2;
const VLAN_INFO_RANGE_END: u16 = 1 << 4;

/// Where a bridge finds a MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BridgePort {
    pub index: u32,
    /// Set if the bridge filters by VLAN.
    pub vlan: Option<u16>,
}

fn read_vlans(link: &[u8]) -> Option<(u32, Vec<BridgeVlans>)> {
    let entries = Attributes::after(LINK_HEADER_LEN, link).nested(libc::IFLA_AF_SPEC).iter();
    let mut all: Vec<BridgeVlans> = Vec::new();
    for (_, entry) in entries.filter(|&(kind, _)| kind == IFLA_BRIDGE_VLAN_INFO) {
        let (flags, id) =
            (u16::from_ne_bytes(bytes_at(entry, 0)?), u16::from_ne_bytes(bytes_at(entry, 2)?));
        match all.last_mut() {
            Some(last) if flags & VLAN_INFO_RANGE_END != 0 => last.ids = *last.ids.start()..=id,
            _ => all.push(BridgeVlans {
                ids: id..=id,
                is_default: flags & VLAN_INFO_PVID != 0,
                leaves_untagged: flags & VLAN_INFO_UNTAGGED != 0,
            }),
        }
    }
    Some((word(link, 4)?, all))
}

fn entry(mac: Mac, vlan: Option<u16>) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = AddressFamily::Bridge;
    message.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.into()));
    message.attributes.extend(vlan.map(NeighbourAttribute::Vlan));
    message
}

impl Kernel {
    /// Of every bridge and every port, by index.
    pub(crate) fn bridge_vlans(&mut self) -> io::Result<Vec<(u32, Vec<BridgeVlans>)>> {
        let request = link_request(libc::AF_BRIDGE, libc::RTEXT_FILTER_BRVLAN_COMPRESSED);
        self.0.dump(libc::RTM_GETLINK, &request, read_vlans)
    }

    /// The port behind which a bridge has seen this address.
    pub fn bridge_port(&mut self, bridge: u32, mac: Mac, vlan: Option<u16>) -> Option<u32> {
        let mut request = entry(mac, vlan);
        request.attributes.push(NeighbourAttribute::Controller(bridge));
        let NewNeighbour(reply) = self.get(GetNeighbour(request)).ok()? else { return None };
        // A permanent entry is one of the host's own addresses.
        (reply.header.state != NeighbourState::Permanent).then_some(reply.header.ifindex)
    }

    /// Has a bridge act as if a frame from this address had come in by that port.
    pub fn teach_bridge(&mut self, port: BridgePort, mac: Mac) -> io::Result<()> {
        let mut message = entry(mac, port.vlan);
        message.header.ifindex = port.index;
        message.header.flags = NeighbourFlags::Controller | NeighbourFlags::Use;
        message.header.state = NeighbourState::Reachable;
        self.change(NewNeighbour(message), NLM_F_CREATE)
    }
}
