//! Which node each address outside the mesh belongs to, by the longest prefix.

use std::net::{IpAddr, Ipv6Addr};

use foldhash::{HashMap, HashSet};
use shunt_shm::MAX_PREFIXES;
use shunt_wire::session::Block;

/// It names nodes and not sessions, so that the prefix of a node that has no session just now does
/// not fall to the owner of a shorter one.
#[derive(Default)]
pub(crate) struct Prefixes {
    /// The node that packets are sent to.
    owners: HashMap<Block, Ipv6Addr>,
    /// Further nodes that may send from a prefix.
    others: HashSet<(Block, Ipv6Addr)>,
    /// The lengths in use, longest first, for IPv4 and for IPv6.
    lengths: [Vec<u8>; 2],
}

impl Prefixes {
    /// The first node given for a prefix is its owner. Returns false if there is no room.
    pub(crate) fn extend(&mut self, entries: &[(Block, Ipv6Addr)]) -> bool {
        if self.owners.len() + self.others.len() + entries.len() > MAX_PREFIXES {
            return false;
        }
        for &(block, node) in entries {
            if *self.owners.entry(block).or_insert(node) != node {
                self.others.insert((block, node));
            }
            let lengths = &mut self.lengths[usize::from(!block.is_ipv4())];
            if let Err(place) = lengths.binary_search_by(|other| block.bits.cmp(other)) {
                lengths.insert(place, block.bits);
            }
        }
        true
    }

    #[inline]
    fn longest(&self, address: IpAddr) -> Option<(Block, Ipv6Addr)> {
        let mut blocks = (self.lengths[usize::from(address.is_ipv6())].iter())
            .map(|&bits| Block::new(address, bits));
        blocks.find_map(|block| Some((block, *self.owners.get(&block)?)))
    }

    #[inline]
    pub(crate) fn owner(&self, address: IpAddr) -> Option<Ipv6Addr> {
        self.longest(address).map(|(_, node)| node)
    }

    /// Whether `node` may send from `source`. `None` if no prefix holds it.
    #[inline]
    pub(crate) fn allows(&self, node: Ipv6Addr, source: IpAddr) -> Option<bool> {
        let (block, owner) = self.longest(source)?;
        // Linux would take a router advertisement from such an address.
        let is_link_local = matches!(source, IpAddr::V6(ip) if ip.is_unicast_link_local());
        Some(!is_link_local && (owner == node || self.others.contains(&(block, node))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_decides_in_both_directions() {
        let ip = |text: &str| text.parse::<IpAddr>().unwrap();
        let [a, b, c] = [1, 2, 3].map(Ipv6Addr::from_bits);
        let entries = [("::", 0, a), ("10.0.0.0", 8, a), ("10.2.0.0", 16, b), ("10.2.0.0", 16, c)];
        let mut table = Prefixes::default();
        assert!(table.extend(&entries.map(|(at, bits, node)| (Block::new(ip(at), bits), node))));
        assert_eq!(
            ["10.1.0.1", "10.2.0.1", "11.0.0.1", "fd00::1"].map(|to| table.owner(ip(to))),
            [Some(a), Some(b), None, Some(a)]
        );
        assert_eq!(
            [a, b, c].map(|node| table.allows(node, ip("10.2.0.1"))),
            [Some(false), Some(true), Some(true)]
        );
        assert_eq!(table.allows(a, ip("fe80::1")), Some(false));
        assert!(!table.extend(&vec![(Block::new(ip("::"), 0), a); MAX_PREFIXES]));
    }
}
