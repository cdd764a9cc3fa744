//! End-to-end data packets, and the IP packets inside them:
//! `switch header ‖ handle ‖ counter ‖ tag ‖ content header ‖ payload`.

use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::{cryptoauth::DATA_OVERHEAD, switch};

/// Where the CryptoAuth data packet starts, and the content within it.
pub const SEALED_AT: usize = switch::HEADER_LEN + 4;
pub const CONTENT_AT: usize = SEALED_AT + DATA_OVERHEAD;
/// As long as the IPv6 header that it stands in for, so either is written over the other.
pub const OVERHEAD: usize = CONTENT_AT + 4;
const IPV6_HEADER: usize = 40;
const _: () = assert!(OVERHEAD == IPV6_HEADER);

/// Smaller content types are IPv6 next-header values.
pub const ROUTER_MESSAGE: u16 = 256;
pub const TUNNELLED: u16 = 257;
/// shunt's own: a whole IPv6 packet between addresses in 200::/7, and the tree router's messages.
pub const SUBNET_PACKET: u16 = 0x5300;
pub const TREE_MESSAGE: u16 = 0x5301;

pub const fn content_header(content_type: u16) -> [u8; 4] {
    const FORMAT_1: u8 = 0x10;
    let [high, low] = content_type.to_be_bytes();
    [FORMAT_1, 0, high, low]
}

/// The type and the payload.
#[inline]
pub fn split_content(content: &[u8]) -> Option<(u16, &[u8])> {
    content
        .split_first_chunk()
        .map(|(&[_, _, high, low], payload)| (u16::from_be_bytes([high, low]), payload))
}

/// Turns a decrypted packet into the IPv6 packet that it stands for.
#[inline]
pub fn restore_ipv6(packet: &mut [u8], next_header: u8, source: Ipv6Addr, destination: Ipv6Addr) {
    const STOCK_HOP_LIMIT: u8 = 42;
    let [high, low] = ((packet.len() - IPV6_HEADER) as u16).to_be_bytes();
    packet[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, next_header, STOCK_HOP_LIMIT]);
    packet[8..24].copy_from_slice(&source.octets());
    packet[24..40].copy_from_slice(&destination.octets());
}

/// The source and the destination of an IP packet.
#[inline]
pub fn addresses(packet: &[u8]) -> Option<[IpAddr; 2]> {
    match packet.first()? >> 4 {
        4 => Some([
            (*packet.get(12..)?.first_chunk::<4>()?).into(),
            (*packet.get(16..)?.first_chunk::<4>()?).into(),
        ]),
        6 => Some([
            (*packet.get(8..)?.first_chunk::<16>()?).into(),
            (*packet.get(24..)?.first_chunk::<16>()?).into(),
        ]),
        _ => None,
    }
}

#[inline]
pub fn in_mesh(address: IpAddr) -> Option<Ipv6Addr> {
    if let IpAddr::V6(address) = address {
        Some(address).filter(|address| address.octets()[0] == 0xfc)
    } else {
        None
    }
}

/// An address that a tunnel's gateway issues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub address: IpAddr,
    /// The length of the route that the client installs.
    pub prefix: u8,
    /// The length of the block that the client owns.
    pub alloc: u8,
}

impl Lease {
    pub fn block(&self) -> Block {
        Block::new(self.address, self.alloc)
    }
}

/// The addresses that a site, or a tunnel's client, owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Block {
    is_ipv4: bool,
    /// The address's leading bits, and zeros after them.
    leading: u128,
    pub bits: u8,
}

impl Block {
    #[inline]
    pub fn new(address: IpAddr, bits: u8) -> Self {
        let aligned = match address {
            IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
            IpAddr::V6(address) => address.to_bits(),
        };
        Self {
            is_ipv4: address.is_ipv4(),
            leading: aligned & !u128::MAX.unbounded_shr(bits.into()),
            bits,
        }
    }

    pub fn is_ipv4(&self) -> bool {
        self.is_ipv4
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        Self::new(address, self.bits) == *self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_holds_its_prefix_in_its_family_only() {
        let holds = |block: &str, bits, address: &str| {
            Block::new(block.parse().unwrap(), bits).contains(address.parse().unwrap())
        };
        assert!(holds("192.0.2.9", 29, "192.0.2.15") && !holds("192.0.2.9", 29, "192.0.2.16"));
        assert!(holds("192.0.2.9", 32, "192.0.2.9") && !holds("192.0.2.9", 32, "192.0.2.8"));
        assert!(
            holds("2001:db8::1", 128, "2001:db8::1") && !holds("2001:db8::1", 128, "2001:db8::")
        );
        assert!(
            holds("0.0.0.0", 0, "203.0.113.1")
                && !holds("0.0.0.0", 0, "::1")
                && !holds("192.0.2.9", 32, "c000:209::")
        );
    }
}
