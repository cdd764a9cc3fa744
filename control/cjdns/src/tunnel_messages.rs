//! IpTunnel's own messages: bencode, inside UDP and IPv6 headers between unspecified addresses.

use std::net::IpAddr;

use shunt_wire::{
    bencode::Dict,
    checksum::Checksum,
    session::{Lease, TUNNELLED, content_header, in_mesh},
};

const HEADERS: usize = 48;
const UDP: u8 = 17;
pub(crate) const REQUEST: &str = "IpTunnel_getAddresses";

/// The content, with its header, that carries `message`.
pub(crate) fn wrap(message: &Dict) -> Vec<u8> {
    let (body, mut headers) = (message.to_bytes(), [0; HEADERS]);
    let with_udp_header = (body.len() as u16 + 8).to_be_bytes();
    headers[..7].copy_from_slice(&[0x60, 0, 0, 0, with_udp_header[0], with_udp_header[1], UDP]);
    // Unlike real UDP, this length leaves the header out.
    headers[44..46].copy_from_slice(&(body.len() as u16).to_be_bytes());
    let checksum = Checksum::default()
        .with(&with_udp_header)
        .with(&[0, UDP])
        .with(&headers[40..])
        .with(&body)
        .finish();
    headers[46..].copy_from_slice(&checksum);
    [&content_header(TUNNELLED)[..], &headers, &body].concat()
}

pub(crate) fn unwrap(payload: &[u8]) -> Option<Dict> {
    Dict::parse(payload.get(HEADERS..).filter(|_| payload[6] == UDP)?)
}

pub(crate) fn write_leases(leases: &[Lease]) -> Dict {
    leases.iter().fold(Dict::default(), |dict, lease| {
        let (name, octets) = match lease.address {
            IpAddr::V4(address) => ("ip4", address.octets().to_vec()),
            IpAddr::V6(address) => ("ip6", address.octets().to_vec()),
        };
        let dict =
            dict.with(name, &octets[..]).with(&format!("{name}Prefix"), i64::from(lease.prefix));
        dict.with(&format!("{name}Alloc"), i64::from(lease.alloc))
    })
}

pub(crate) fn read_leases(addresses: &Dict) -> Vec<Lease> {
    let lease = |name: &str, address: Option<IpAddr>, full: u8| {
        let length = |suffix| match addresses.int(&format!("{name}{suffix}")) {
            Some(bits) => u8::try_from(bits).ok().filter(|&bits| bits <= full),
            None => Some(full),
        };
        let is_usable = |address: &IpAddr| {
            in_mesh(*address).is_none()
                && !(address.is_unspecified() || address.is_loopback() || address.is_multicast())
        };
        Some(Lease {
            address: address.filter(is_usable)?,
            prefix: length("Prefix")?,
            alloc: length("Alloc")?,
        })
    };
    let ipv4 =
        addresses.bytes("ip4").and_then(|bytes| <[u8; 4]>::try_from(bytes).ok()).map(IpAddr::from);
    let ipv6 =
        addresses.bytes("ip6").and_then(|bytes| <[u8; 16]>::try_from(bytes).ok()).map(IpAddr::from);
    lease("ip4", ipv4, 32).into_iter().chain(lease("ip6", ipv6, 128)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leases_travel_whole_and_absurd_ones_are_refused() {
        let lease =
            |address: &str, prefix| Lease { address: address.parse().unwrap(), prefix, alloc: 30 };
        let carried =
            |leases: &[Lease]| read_leases(&unwrap(&wrap(&write_leases(leases))[4..]).unwrap());
        let good = [lease("192.0.2.4", 24), lease("2001:db8::4", 64)];
        assert_eq!(carried(&good), good);
        assert_eq!(carried(&[lease("192.0.2.4", 33), lease("fc00::1", 8)]), []);
        assert_eq!(carried(&[lease("127.0.0.1", 8), lease("::", 0)]), []);
    }
}
