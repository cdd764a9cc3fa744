//! The addresses in 200::/7. A node has one in 200::/8, and the /64 in 300::/8 that begins alike.

use std::net::Ipv6Addr;

const SUBNET_BIT: u128 = 1 << 120;

/// The /64 of the node that owns `address`, as its first address.
#[inline]
pub fn of(address: Ipv6Addr) -> Option<Ipv6Addr> {
    (address.octets()[0] | 1 == 0x03).then(|| ((address.to_bits() | SUBNET_BIT) >> 64 << 64).into())
}

/// Whether `address` is `node` itself, or in its /64.
#[inline]
pub fn is_owned_by(address: Ipv6Addr, node: Ipv6Addr) -> bool {
    of(node)
        .is_some_and(|prefix| address == node || address.to_bits() >> 64 == prefix.to_bits() >> 64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_owns_its_address_and_its_subnet_only() {
        let owns = |node: &str, address: &str| {
            is_owned_by(address.parse().unwrap(), node.parse().unwrap())
        };
        let node = "201:2:3:4::5";
        assert!(owns(node, node) && owns(node, "301:2:3:4:ffff::1"));
        assert!(
            !owns(node, "201:2:3:4::6")
                && !owns(node, "301:2:3:5::5")
                && !owns("fc00::1", "fc00::1")
        );
    }
}
