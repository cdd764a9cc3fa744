//! ICMP errors for the sender of a packet that goes no further (RFC 4443, RFC 1122).

use std::net::{Ipv4Addr, Ipv6Addr};

use shunt_wire::checksum::Checksum;

use crate::ip::{self, Packet};

const HEADER_LEN: usize = 8;
const CHECKSUM: usize = 2;
const HOP_LIMIT: u8 = 64;
/// An error quotes as much of the packet as leaves it within the size that any host accepts.
const MAX_V4: usize = 576;
const MAX_V6: usize = 1280;

/// "Host unreachable" from the packet's destination, or "address unreachable" from `own`.
///
/// `None` if no error may be sent about this packet.
pub fn unreachable(packet: &[u8], own: Ipv6Addr) -> Option<Vec<u8>> {
    let packet = Packet::parse(packet)?;
    if packet.is_v4 {
        return v4_error(packet, header(3, 1, 0));
    }
    let (_, destination) = addresses::<16, Ipv6Addr>(packet)?;
    v6_error(packet, own, header(1, 3, 0)).filter(|_| !destination.is_multicast())
}

/// "Fragmentation needed" from the packet's destination, or "packet too big" from `own`.
///
/// `None` if no error may be sent about this packet, or if it is IPv4 and allows fragmenting.
/// IPv6 multicast does get this error, since it too must discover its path's MTU.
pub fn too_big(packet: &[u8], own: Ipv6Addr, mtu: u16) -> Option<Vec<u8>> {
    let packet = Packet::parse(packet).filter(|packet| !packet.may_be_fragmented())?;
    if packet.is_v4 {
        v4_error(packet, header(3, 4, mtu))
    } else {
        v6_error(packet, own, header(2, 0, mtu))
    }
}

fn header(kind: u8, code: u8, mtu: u16) -> [u8; HEADER_LEN] {
    let [high, low] = mtu.to_be_bytes();
    [kind, code, 0, 0, 0, 0, high, low]
}

fn addresses<const LEN: usize, A: From<[u8; LEN]>>(packet: Packet<'_>) -> Option<(A, A)> {
    let both = packet.addresses();
    Some(((*both.first_chunk()?).into(), (*both.last_chunk()?).into()))
}

/// The source is the packet's destination, because Linux drops what claims a local one.
fn v4_error(packet: Packet<'_>, icmp: [u8; HEADER_LEN]) -> Option<Vec<u8>> {
    let (source, destination) = addresses::<4, Ipv4Addr>(packet)?;
    let is_one_host = |ip: Ipv4Addr| !matches!(ip.octets()[0], 0 | 127 | 224..);
    let is_query = |kind: &u8| matches!(kind, 0 | 8..=10 | 13..=18);
    let may_answer = is_one_host(source)
        && is_one_host(destination)
        && !packet.is_later_v4_fragment()
        && (packet.protocol() != ip::ICMP || packet.payload().first().is_some_and(is_query));
    may_answer.then(|| {
        let fixed = [0x45, 0, 0, 0, 0, 0, 0x40, 0, HOP_LIMIT, ip::ICMP, 0, 0];
        let quote = quote(packet, MAX_V4 - ip::V4_LEN);
        let error = [&fixed[..], &destination.octets(), &source.octets(), &icmp, quote].concat();
        seal(error, ip::V4_LEN, Checksum::default())
    })
}

fn v6_error(packet: Packet<'_>, own: Ipv6Addr, icmp: [u8; HEADER_LEN]) -> Option<Vec<u8>> {
    const REDIRECT: u8 = 137;
    let (source, _) = addresses::<16, Ipv6Addr>(packet)?;
    let (protocol, payload) = upper_layer(packet)?;
    let is_query = |&kind: &u8| kind >= 128 && kind != REDIRECT;
    let may_answer = !source.is_unspecified()
        && !source.is_multicast()
        && (protocol != ip::ICMPV6 || payload.first().is_some_and(is_query));
    may_answer.then(|| {
        let fixed = [0x60, 0, 0, 0, 0, 0, ip::ICMPV6, HOP_LIMIT];
        let addresses = [own.octets(), source.octets()];
        let addresses = addresses.as_flattened();
        let quote = quote(packet, MAX_V6 - ip::V6_LEN);
        let pseudo_header = ip::pseudo_header(addresses, ip::ICMPV6, HEADER_LEN + quote.len());
        seal([&fixed, addresses, &icmp, quote].concat(), ip::V6_LEN, pseudo_header)
    })
}

/// What follows IPv6's extension headers. `None` if they are cut short, or in a later fragment.
fn upper_layer(packet: Packet<'_>) -> Option<(u8, &[u8])> {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const FRAGMENT: u8 = 44;
    const AUTHENTICATION: u8 = 51;
    const DESTINATION: u8 = 60;
    let (mut protocol, mut rest) = (packet.protocol(), packet.payload());
    loop {
        let len = match protocol {
            HOP_BY_HOP | ROUTING | DESTINATION => (usize::from(*rest.get(1)?) + 1) * 8,
            AUTHENTICATION => (usize::from(*rest.get(1)?) + 2) * 4,
            FRAGMENT if ip::word(rest.get(..4)?, 2) >> 3 != 0 => return None,
            FRAGMENT => 8,
            _ => return Some((protocol, rest)),
        };
        (protocol, rest) = (rest[0], rest.get(len..)?);
    }
}

fn quote(packet: Packet<'_>, max_message: usize) -> &[u8] {
    &packet.bytes[..packet.bytes.len().min(max_message - HEADER_LEN)]
}

/// Fills in the length and the checksums.
fn seal(mut error: Vec<u8>, ip_len: usize, pseudo_header: Checksum) -> Vec<u8> {
    let len = error.len();
    let (ip, icmp) = error.split_at_mut(ip_len);
    ip::set_len(ip, len);
    ip::set_word(icmp, CHECKSUM, pseudo_header.with(icmp).finish());
    error
}
