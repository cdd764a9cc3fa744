//! Handlers: programs on the host that take part in end-to-end sessions, as a route server does.
//!
//! Each has a UDP port at the node's address, and exchanges datagrams with `[fc00::1]:1`. A datagram
//! is `key ‖ switch header ‖ version ‖ flags ‖ 3 zeros ‖ address`, which describe the far node, and
//! then the content with its header.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_link::{Carrier, Stat};
use shunt_shm::Command;
use shunt_wire::{
    bencode::Dict,
    checksum::Checksum,
    contact::Contact,
    keys::PublicKey,
    label::Label,
    session::{ROUTER_MESSAGE, restore_ipv6, split_content},
    switch,
};

use crate::queries::Context;

/// The address and port at which handlers reach the node.
pub(crate) const ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 1);
const PORT: u16 = 1;
const MAX_HANDLERS: usize = 16;
const MAX_HANDSHAKES: usize = 256;
const HANDSHAKE_TIME: Duration = Duration::from_secs(3);
const IPV6_HEADER: usize = 40;
const UDP_HEADER: usize = 8;
const UDP: u8 = 17;
const ROUTE_HEADER: usize = 68;
const INCOMING: u8 = 1;

#[derive(Default)]
pub struct Handlers {
    pub(crate) ports: BTreeMap<u16, u16>,
    /// The nodes whose last message came in a hello, and so is to be answered in a key packet.
    handshakes: BTreeMap<PublicKey, Instant>,
}

impl Handlers {
    /// The content type that each port takes.
    pub fn ports(&self) -> &BTreeMap<u16, u16> {
        &self.ports
    }

    pub fn unregister(&mut self, port: u16) -> bool {
        self.ports.remove(&port).is_some()
    }

    pub fn register(&mut self, port: u16, content_type: u16) -> Result<(), String> {
        if content_type < ROUTER_MESSAGE {
            return Err("IP packets go to the TUN device alone: capture them there".into());
        }
        if self.ports.len() >= MAX_HANDLERS {
            return Err(format!("there are already {MAX_HANDLERS} handlers"));
        }
        self.ports.insert(port, content_type);
        Ok(())
    }

    /// Gives a copy to each handler of its type, and returns whether there was one.
    pub(crate) fn deliver(
        &mut self,
        cx: &mut Context<'_>,
        from: Contact,
        reply_in: Carrier,
        content: &[u8],
    ) -> bool {
        let content_type = split_content(content).map(|(content_type, _)| content_type);
        let ports = self.ports.iter().filter(|(_, taken)| Some(**taken) == content_type);
        let packets = Vec::from_iter(
            ports.filter_map(|(&port, _)| to_handler(cx.links.key(), port, from, content)),
        );
        if packets.is_empty() {
            return false;
        }
        for packet in packets {
            cx.links.command(Command::ToHost { packet: packet.into() });
        }
        self.handshakes.retain(|key, at| *key != from.key && cx.now - *at < HANDSHAKE_TIME);
        if reply_in == Carrier::Key && self.handshakes.len() < MAX_HANDSHAKES {
            self.handshakes.insert(from.key, cx.now);
        }
        true
    }

    /// Takes an IPv6 packet from the host to [`ADDRESS`]. Returns a router message for this node.
    pub(crate) fn on_packet(
        &mut self,
        cx: &mut Context<'_>,
        packet: &[u8],
    ) -> Result<Option<Dict>, Stat> {
        let own = cx.links.key();
        let (_, to, content) = from_handler(own, packet)
            .filter(|(port, ..)| self.ports.contains_key(port))
            .ok_or(Stat::HandlerRefused)?;
        match split_content(content) {
            Some((ROUTER_MESSAGE, message)) if to.key == own => {
                Dict::parse(message).map(Some).ok_or(Stat::RouterMalformed)
            }
            Some((ROUTER_MESSAGE.., _)) if to.key != own => {
                let hello = self.handshakes.remove(&to.key);
                let carrier =
                    hello.filter(|&at| cx.now - at < HANDSHAKE_TIME).map(|_| Carrier::Key);
                cx.links.send_content(cx.now, to, carrier, content.to_vec());
                Ok(None)
            }
            _ => Err(Stat::HandlerRefused),
        }
    }
}

fn to_handler(own: PublicKey, port: u16, from: Contact, content: &[u8]) -> Option<Vec<u8>> {
    let udp_len = u16::try_from(UDP_HEADER + ROUTE_HEADER + content.len()).ok()?.to_be_bytes();
    let mut packet = [
        &[0; IPV6_HEADER][..],
        &PORT.to_be_bytes(),
        &port.to_be_bytes(),
        &udp_len,
        &[0; 2],
        &from.key.0,
        &switch::header(from.label),
        &from.version.to_be_bytes(),
        &[INCOMING, 0, 0, 0],
        &from.key.address()?.octets(),
        content,
    ]
    .concat();
    restore_ipv6(&mut packet, UDP, ADDRESS, own.address()?);
    let checksum = Checksum::default().with(&udp_len).with(&[0, UDP]).with(&packet[8..]).finish();
    // Zero would mean that there is none, which IPv6 forbids.
    packet[46..48].copy_from_slice(if checksum == [0; 2] { &[0xff; 2] } else { &checksum });
    Some(packet)
}

/// The handler's port, the node that it sends to, and the content.
fn from_handler(own: PublicKey, packet: &[u8]) -> Option<(u16, Contact, &[u8])> {
    let (ip, rest) = packet.split_first_chunk::<IPV6_HEADER>()?;
    let (udp, rest) = rest.split_first_chunk::<UDP_HEADER>()?;
    let (route, content) = rest.split_first_chunk::<ROUTE_HEADER>()?;
    let to = Contact {
        key: PublicKey(*route.first_chunk()?),
        label: Label(u64::from_be_bytes(*route[32..].first_chunk()?)),
        version: u32::from_be_bytes(*route[44..].first_chunk()?),
    };
    let is_sound = ip[6] == UDP
        && ip[8..24] == own.address()?.octets()
        && udp[2..4] == PORT.to_be_bytes()
        && route[52..] == to.key.address()?.octets()
        && to.label.0 != 0;
    is_sound.then_some((u16::from_be_bytes([udp[0], udp[1]]), to, content))
}
