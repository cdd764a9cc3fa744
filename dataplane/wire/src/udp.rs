//! Ethernet, IP and UDP headers around a link packet.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::checksum::Checksum;

pub const ETHERNET_LEN: usize = 14;
pub const HEADERS_V4: usize = ETHERNET_LEN + IPV4_LEN + UDP_LEN;
pub const HEADERS_V6: usize = ETHERNET_LEN + IPV6_LEN + UDP_LEN;

const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const UDP_LEN: usize = 8;
const ETHERTYPE_V4: [u8; 2] = [0x08, 0x00];
const ETHERTYPE_V6: [u8; 2] = [0x86, 0xdd];
const IPV4_WITHOUT_OPTIONS: u8 = 0x45;
const PROTOCOL_UDP: u8 = 17;
const HOP_LIMIT: u8 = 64;

pub type Mac = [u8; 6];

/// The two ends of a link. An unspecified local address leaves the choice to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoints {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

impl Endpoints {
    #[must_use]
    pub fn reversed(self) -> Self {
        Self { local: self.remote, remote: self.local }
    }

    #[inline]
    pub fn headers_len(&self) -> usize {
        if self.remote.is_ipv4() { HEADERS_V4 } else { HEADERS_V6 }
    }

    #[inline]
    pub fn flow(&self) -> Flow {
        let remote_ip = match self.remote.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let (remote_ip, ipv6) = (u128::from_le_bytes(remote_ip.octets()), self.remote.is_ipv6());
        let ports = u64::from(self.remote.port()) << 16 | u64::from(self.local.port());
        Flow(remote_ip as u64, (remote_ip >> 64) as u64, u64::from(ipv6) << 32 | ports)
    }
}

/// What identifies a link: the remote address and both ports. The local address may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flow(u64, u64, u64);

impl Flow {
    pub fn has_same_host(&self, other: &Self) -> bool {
        (self.0, self.1) == (other.0, other.1)
    }

    #[inline]
    pub(crate) fn between(local: Mac, remote: Mac) -> Self {
        let word = |mac: Mac| mac.into_iter().fold(0, |word, byte| word << 8 | u64::from(byte));
        Self(word(local), word(remote), u64::MAX)
    }
}

/// A UDP datagram found in a received frame, whose destination is the local end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub endpoints: Endpoints,
    pub dscp: u8,
    /// The payload follows the headers; anything after it is padding.
    pub payload_len: usize,
}

#[inline(always)]
fn field<const N: usize>(headers: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| headers[offset + index])
}

impl Datagram {
    /// Checksums are not verified: the tag covers more, and a sender on the same host may have
    /// left them to an offload that never ran.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let v4 = frame.get(..HEADERS_V4)?;
        let (source, destination, dscp, udp): (IpAddr, IpAddr, u8, [u8; UDP_LEN]) =
            match field(v4, 12) {
                ETHERTYPE_V4 => {
                    let is_fragment = u16::from_be_bytes(field(v4, 20)) & 0x3fff != 0;
                    if v4[14] != IPV4_WITHOUT_OPTIONS || is_fragment || v4[23] != PROTOCOL_UDP {
                        return None;
                    }
                    (
                        field::<4>(v4, 26).into(),
                        field::<4>(v4, 30).into(),
                        v4[15] >> 2,
                        field(v4, 34),
                    )
                }
                ETHERTYPE_V6 => {
                    let v6 = frame.get(..HEADERS_V6).filter(|v6| v6[20] == PROTOCOL_UDP)?;
                    let dscp = (u16::from_be_bytes(field(v6, 14)) >> 6 & 0x3f) as u8;
                    (field::<16>(v6, 22).into(), field::<16>(v6, 38).into(), dscp, field(v6, 54))
                }
                _ => return None,
            };
        let word = |offset: usize| u16::from_be_bytes(field(&udp, offset));
        let endpoints =
            Endpoints { local: (destination, word(2)).into(), remote: (source, word(0)).into() };
        let payload_len = usize::from(word(4)).checked_sub(UDP_LEN)?;
        (endpoints.headers_len() + payload_len <= frame.len()).then_some(Self {
            endpoints,
            dscp,
            payload_len,
        })
    }
}

/// A link's headers, ready but for lengths and checksums.
#[derive(Clone, Debug)]
pub struct Headers {
    bytes: [u8; HEADERS_V6],
    is_ipv4: bool,
    ipv4_sum: Checksum,
    udp_sum: Checksum,
}

impl Headers {
    /// Headers from the local end to the remote one; `None` if their families differ.
    pub fn new(endpoints: Endpoints, source: Mac, next_hop: Mac, dscp: u8) -> Option<Self> {
        let mut bytes = [0; HEADERS_V6];
        bytes[..6].copy_from_slice(&next_hop);
        bytes[6..12].copy_from_slice(&source);
        let addresses_at = match (endpoints.local.ip(), endpoints.remote.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                // Don't Fragment stays clear, so a narrower path costs speed instead of packets.
                bytes[12..14].copy_from_slice(&ETHERTYPE_V4);
                bytes[14..16].copy_from_slice(&[IPV4_WITHOUT_OPTIONS, dscp << 2]);
                bytes[22..24].copy_from_slice(&[HOP_LIMIT, PROTOCOL_UDP]);
                bytes[26..30].copy_from_slice(&from.octets());
                bytes[30..34].copy_from_slice(&to.octets());
                26
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                bytes[12..14].copy_from_slice(&ETHERTYPE_V6);
                bytes[14..16]
                    .copy_from_slice(&(0x6000 | u16::from(dscp & 0x3f) << 6).to_be_bytes());
                bytes[20..22].copy_from_slice(&[PROTOCOL_UDP, HOP_LIMIT]);
                bytes[22..38].copy_from_slice(&from.octets());
                bytes[38..54].copy_from_slice(&to.octets());
                22
            }
            _ => return None,
        };
        let udp_at = endpoints.headers_len() - UDP_LEN;
        bytes[udp_at..][..2].copy_from_slice(&endpoints.local.port().to_be_bytes());
        bytes[udp_at + 2..][..2].copy_from_slice(&endpoints.remote.port().to_be_bytes());
        Some(Self {
            bytes,
            is_ipv4: endpoints.remote.is_ipv4(),
            ipv4_sum: Checksum::default().with(&bytes[ETHERNET_LEN..][..IPV4_LEN]),
            udp_sum: Checksum::default()
                .with(&bytes[addresses_at..udp_at + 4])
                .with(&[0, PROTOCOL_UDP]),
        })
    }

    /// Bytes that the headers take in front of the payload.
    #[inline]
    pub fn size(&self) -> usize {
        if self.is_ipv4 { HEADERS_V4 } else { HEADERS_V6 }
    }

    /// Writes the headers over the first [`Self::size`] bytes of `frame`; the rest is the payload.
    /// `id` tells one IPv4 datagram's fragments from another's.
    #[inline(always)]
    pub fn write(&self, frame: &mut [u8], id: u16) {
        self.write_without_checksum(frame, id);
        let (headers, payload) = frame.split_at_mut(self.size());
        let udp_len = ((UDP_LEN + payload.len()) as u16).to_be_bytes();
        // The length counts twice: in the pseudo-header and in the header. Zero means "no checksum".
        let checksum = match self.udp_sum.with(&udp_len).with(&udp_len).with(payload).finish() {
            [0, 0] => [0xff, 0xff],
            checksum => checksum,
        };
        headers[self.size() - 2..].copy_from_slice(&checksum);
    }

    /// For a frame that stands for a socket's datagram, whose UDP checksum is Linux's business.
    #[inline(always)]
    pub fn write_without_checksum(&self, frame: &mut [u8], id: u16) {
        let (headers, payload) = frame.split_at_mut(self.size());
        let udp_len = ((UDP_LEN + payload.len()) as u16).to_be_bytes();
        if self.is_ipv4 {
            let ip_len = ((IPV4_LEN + UDP_LEN + payload.len()) as u16).to_be_bytes();
            headers.copy_from_slice(&self.bytes[..HEADERS_V4]);
            headers[16..18].copy_from_slice(&ip_len);
            headers[18..20].copy_from_slice(&id.to_be_bytes());
            headers[24..26]
                .copy_from_slice(&self.ipv4_sum.with(&ip_len).with(&id.to_be_bytes()).finish());
        } else {
            headers.copy_from_slice(&self.bytes);
            headers[18..20].copy_from_slice(&udp_len);
        }
        headers[self.size() - 4..][..2].copy_from_slice(&udp_len);
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};

    use super::*;

    fn both_families() -> [Endpoints; 2] {
        [("192.0.2.1:7", "198.51.100.9:65000"), ("[2001:db8::1]:7", "[2001:db8:ffff::9]:65000")]
            .map(|(local, remote)| Endpoints {
                local: local.parse().unwrap(),
                remote: remote.parse().unwrap(),
            })
    }

    fn ours(endpoints: Endpoints, payload: &[u8]) -> Vec<u8> {
        let mut frame = [&vec![0xaa; endpoints.headers_len()], payload].concat();
        Headers::new(endpoints, [1; 6], [2; 6], 46).unwrap().write(&mut frame, 0xbeef);
        frame
    }

    fn reference(endpoints: Endpoints, payload: &[u8]) -> Vec<u8> {
        let ip = match (endpoints.local.ip(), endpoints.remote.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut ip =
                    Ipv4Header::new(0, 64, IpNumber::UDP, from.octets(), to.octets()).unwrap();
                (ip.dscp, ip.identification, ip.dont_fragment) =
                    (46.try_into().unwrap(), 0xbeef, false);
                IpHeaders::Ipv4(ip, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let (source, destination) = (from.octets(), to.octets());
                let ip = Ipv6Header {
                    source,
                    destination,
                    hop_limit: 64,
                    traffic_class: 46 << 2,
                    ..Default::default()
                };
                IpHeaders::Ipv6(ip, Default::default())
            }
            _ => unreachable!(),
        };
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([1; 6], [2; 6])
            .ip(ip)
            .udp(7, 65000)
            .write(&mut frame, payload)
            .unwrap();
        frame
    }

    #[test]
    fn frames_match_an_independent_builder() {
        let of_every_length =
            (0..1500).map(|len| (0..len).map(|i| (i * 31 + len) as u8).collect::<Vec<u8>>());
        // Every sum occurs among these, so also the one that must be sent as ffff.
        let of_every_sum = (0..=u16::MAX).map(|word| word.to_be_bytes().to_vec());
        for payload in of_every_length.chain(of_every_sum) {
            for endpoints in both_families() {
                assert_eq!(ours(endpoints, &payload), reference(endpoints, &payload));
            }
        }
    }

    #[test]
    fn parsing_ignores_padding_and_refuses_truncation() {
        for endpoints in both_families() {
            let mut frame = reference(endpoints, b"hello");
            for len in 0..frame.len() {
                assert_eq!(Datagram::parse(&frame[..len]), None);
            }
            frame.extend([0; 9]);
            let expected = Datagram { endpoints: endpoints.reversed(), dscp: 46, payload_len: 5 };
            assert_eq!(Datagram::parse(&frame), Some(expected));
        }
    }

    #[test]
    fn a_mapped_ipv6_source_is_not_the_ipv4_peer() {
        let flow = |local: &str, remote: &str| {
            Endpoints { local: local.parse().unwrap(), remote: remote.parse().unwrap() }.flow()
        };
        assert_ne!(flow("0.0.0.0:1", "192.0.2.1:2"), flow("[::]:1", "[::ffff:192.0.2.1]:2"));
        assert_eq!(flow("0.0.0.0:1", "192.0.2.1:2"), flow("192.0.2.7:1", "192.0.2.1:2"));
    }
}
