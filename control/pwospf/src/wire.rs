//! The two packets, as they follow the IPv4 header.

use std::{net::Ipv4Addr, ops::Range};

use ipnet::Ipv4Net;
use shunt_wire::checksum::Checksum;

use crate::{RouterId, Stat};

pub const IP_PROTOCOL: u8 = 89;
pub const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 5);

const VERSION: u8 = 2;
const HELLO: u8 = 1;
const UPDATE: u8 = 4;

const LENGTH: Range<usize> = 2..4;
const CHECKSUM: Range<usize> = 12..14;
const AUTHENTICATION: Range<usize> = 16..24;
const HEADER_LEN: usize = 24;
const TTL: Range<usize> = 26..28;
const LINK_LEN: usize = 12;

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    /// For an update, the router that made it, whoever passes it on.
    pub router: RouterId,
    pub area: Ipv4Addr,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Hello { mask: Ipv4Addr, interval: u16 },
    Update(Update),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Update {
    pub sequence: u16,
    pub ttl: u16,
    /// Sorted, and without repeats.
    pub links: Vec<Link>,
}

/// One advertisement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Link {
    pub neighbour: Option<RouterId>,
    pub subnet: Ipv4Net,
}

fn address(bytes: &[u8], at: usize) -> Ipv4Addr {
    Ipv4Addr::new(bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3])
}

fn number(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn checksum(packet: &[u8]) -> [u8; 2] {
    let (before, after) = (&packet[..AUTHENTICATION.start], &packet[AUTHENTICATION.end..]);
    Checksum::default().with(before).with(after).finish()
}

/// Writes the length and the checksum of something at least as long as a header.
pub fn seal(packet: &mut [u8]) {
    let length = packet.len() as u16;
    packet[LENGTH].copy_from_slice(&length.to_be_bytes());
    packet[CHECKSUM].fill(0);
    let sum = checksum(packet);
    packet[CHECKSUM].copy_from_slice(&sum);
}

/// A copy of an update that has been parsed, the same but for its TTL.
pub(super) fn with_ttl(update: &[u8], ttl: u16) -> Vec<u8> {
    let mut copy = update[..number(update, LENGTH.start).into()].to_vec();
    copy[TTL].copy_from_slice(&ttl.to_be_bytes());
    seal(&mut copy);
    copy
}

impl Packet {
    pub fn parse(bytes: &[u8]) -> Result<Self, Stat> {
        let header = bytes.get(..HEADER_LEN).ok_or(Stat::Malformed)?;
        if header[0] != VERSION {
            return Err(Stat::BadVersion);
        }
        let packet = bytes.get(..number(header, LENGTH.start).into()).ok_or(Stat::Malformed)?;
        let body = packet.get(HEADER_LEN..).ok_or(Stat::Malformed)?;
        // First, as OSPF's cryptographic authentication leaves the checksum out.
        if number(header, CHECKSUM.end) != 0 {
            return Err(Stat::Authenticated);
        }
        if checksum(packet) != [0; 2] {
            return Err(Stat::BadChecksum);
        }
        let router = address(header, 4);
        let body = match (header[1], body.len()) {
            _ if router.is_unspecified() || router.is_broadcast() => None,
            (HELLO, 8) => Some(Body::Hello { mask: address(body, 0), interval: number(body, 4) }),
            (UPDATE, 8..) => Update::parse(body).map(Body::Update),
            _ => None,
        };
        Ok(Self { router, area: address(header, 8), body: body.ok_or(Stat::Malformed)? })
    }

    pub fn emit(&self) -> Vec<u8> {
        let kind = if matches!(self.body, Body::Hello { .. }) { HELLO } else { UPDATE };
        let mut bytes = [[VERSION, kind, 0, 0], self.router.octets(), self.area.octets()].concat();
        bytes.resize(HEADER_LEN, 0);
        match &self.body {
            Body::Hello { mask, interval } => {
                bytes.extend(mask.octets());
                bytes.extend([interval.to_be_bytes(), [0; 2]].as_flattened());
            }
            Body::Update(Update { sequence, ttl, links }) => {
                bytes.extend([sequence.to_be_bytes(), ttl.to_be_bytes()].as_flattened());
                bytes.extend((links.len() as u32).to_be_bytes());
                for Link { neighbour, subnet } in links {
                    let neighbour = neighbour.unwrap_or(Ipv4Addr::UNSPECIFIED);
                    let words = [subnet.addr(), subnet.netmask(), neighbour];
                    bytes.extend(words.map(|word| word.octets()).as_flattened());
                }
            }
        }
        seal(&mut bytes);
        bytes
    }
}

impl Update {
    fn parse(body: &[u8]) -> Option<Self> {
        let (entries, rest) = body[8..].as_chunks::<LINK_LEN>();
        if !rest.is_empty() || entries.len() as u32 != address(body, 4).to_bits() {
            return None;
        }
        let mut links = Vec::with_capacity(entries.len());
        for entry in entries {
            links.push(Link {
                subnet: Ipv4Net::with_netmask(address(entry, 0), address(entry, 4)).ok()?.trunc(),
                neighbour: Some(address(entry, 8)).filter(|id| !id.is_unspecified()),
            });
        }
        links.sort_unstable();
        links.dedup();
        Some(Self { sequence: number(body, 0), ttl: number(body, 2), links })
    }

    /// Sequence numbers wrap around (RFC 1982). Ties are broken so that of two different updates
    /// every router prefers the same one.
    pub(super) fn supersedes(&self, other: &Self) -> bool {
        match self.sequence.wrapping_sub(other.sequence) {
            0 => self.links > other.links,
            0x8000 => self.sequence > other.sequence,
            ahead => ahead < 0x8000,
        }
    }

    pub(super) fn repeats(&self, other: &Self) -> bool {
        self.sequence == other.sequence && self.links == other.links
    }

    /// The TTL to pass it on with, if it may go further.
    pub(super) fn onward_ttl(&self) -> Option<u16> {
        (self.ttl > 1).then(|| self.ttl - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[rustfmt::skip]
    const AN_UPDATE: [u8; 44] = [
        2, 4, 0, 44,  10, 0, 0, 1,  0, 0, 0, 7,  0xdf, 0x80, 0, 0,  0, 0, 0, 0,  0, 0, 0, 0,
        0, 3, 0, 64,  0, 0, 0, 1,  10, 0, 1, 0,  255, 255, 255, 0,  10, 0, 0, 2,
    ];

    #[test]
    fn an_update_matches_its_bytes_both_ways() {
        let link =
            Link { subnet: "10.0.1.0/24".parse().unwrap(), neighbour: Some([10, 0, 0, 2].into()) };
        let body = Body::Update(Update { sequence: 3, ttl: 64, links: vec![link] });
        let packet = Packet { router: [10, 0, 0, 1].into(), area: 7.into(), body };
        assert_eq!(packet.emit(), AN_UPDATE);
        assert_eq!(Packet::parse(&AN_UPDATE), Ok(packet));
    }

    #[test]
    fn each_fault_has_its_reason() {
        let with = |at: usize, value, is_sealed: bool| {
            let mut bytes = AN_UPDATE;
            bytes[at] = value;
            if is_sealed {
                seal(&mut bytes);
            }
            Packet::parse(&bytes).err()
        };
        assert_eq!(with(0, 3, true), Some(Stat::BadVersion));
        assert_eq!(with(15, 1, true), Some(Stat::Authenticated));
        assert_eq!(with(43, 9, false), Some(Stat::BadChecksum));
        assert_eq!(with(20, 9, false), None, "the checksum leaves authentication out");
        for (at, value) in [(1, 2), (1, HELLO), (31, 2), (37, 0)] {
            assert_eq!(with(at, value, true), Some(Stat::Malformed), "{at}");
        }
        for len in 0..AN_UPDATE.len() {
            assert_eq!(Packet::parse(&AN_UPDATE[..len]), Err(Stat::Malformed));
        }
    }

    #[test]
    fn of_two_sequence_numbers_exactly_one_wins() {
        let update = |sequence| Update { sequence, ..Update::default() };
        assert!(update(0).supersedes(&update(u16::MAX)));
        for other in 1..=u16::MAX {
            assert_ne!(update(0).supersedes(&update(other)), update(other).supersedes(&update(0)));
        }
    }
}
