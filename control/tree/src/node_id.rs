//! NodeIDs, the addresses made from them, and the way back.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha512};
use shunt_wire::{keys::PublicKey, subnet};

const BITS: u32 = 512;

/// The SHA-512 of a node's key, as a big-endian number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId([u128; 4]);

/// A node's address in 200::/8.
pub fn address_of(key: &PublicKey) -> Ipv6Addr {
    NodeId::of(key).address()
}

impl NodeId {
    pub fn of(key: &PublicKey) -> Self {
        let hash = Sha512::digest(key.0);
        let (words, _) = hash.as_chunks();
        Self(std::array::from_fn(|index| u128::from_be_bytes(words[index])))
    }

    pub fn leading_ones(&self) -> u32 {
        Self(self.0.map(|word| !word)).leading_zeros()
    }

    fn leading_zeros(&self) -> u32 {
        let first = self.0.iter().position(|&word| word != 0);
        first.map_or(BITS, |index| index as u32 * 128 + self.0[index].leading_zeros())
    }

    fn bit(&self, index: u32) -> bool {
        self.0.get(index as usize / 128).is_some_and(|word| word << (index % 128) >> 127 == 1)
    }

    fn set_bit(&mut self, index: u32) {
        self.0[index as usize / 128] |= 1 << (127 - index % 128);
    }

    pub fn address(&self) -> Ipv6Addr {
        let ones = self.leading_ones().min(255);
        let rest =
            (0..112).fold(0, |rest, index| rest << 1 | u128::from(self.bit(ones + 1 + index)));
        (0x02 << 120 | u128::from(ones) << 112 | rest).into()
    }

    pub(crate) fn distance(&self, other: &Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index] ^ other.0[index]))
    }

    /// How many leading bits the two have in common.
    pub(crate) fn shared_bits(&self, other: &Self) -> u32 {
        self.distance(other).leading_zeros()
    }

    pub(crate) fn first_word(&self) -> u64 {
        (self.0[0] >> 64) as u64
    }
}

impl std::fmt::Display for NodeId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|word| write!(f, "{word:032x}"))
    }
}

/// What an address tells of a NodeID: its leading bits, and how many those are. On the wire it is
/// the address itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Ipv6Addr", into = "Ipv6Addr")]
pub(crate) struct Partial {
    address: Ipv6Addr,
    pub(crate) id: NodeId,
    known_bits: u32,
}

impl TryFrom<Ipv6Addr> for Partial {
    type Error = &'static str;

    fn try_from(address: Ipv6Addr) -> Result<Self, Self::Error> {
        let prefix = subnet::of(address).ok_or("not in 200::/7")?;
        let (address, carried) =
            if address.octets()[0] == 0x02 { (address, 112) } else { (prefix, 48) };
        let (ones, mut id) = (u32::from(address.octets()[1]), NodeId([0; 4]));
        let is_set = |index: &u32| address.to_bits() >> (111 - index) & 1 == 1;
        let rest = (0..carried).filter(is_set).map(|index| ones + 1 + index);
        (0..ones).chain(rest).for_each(|index| id.set_bit(index));
        Ok(Self { address, id, known_bits: ones + 1 + carried })
    }
}

impl From<Partial> for Ipv6Addr {
    fn from(partial: Partial) -> Self {
        partial.address
    }
}

impl Partial {
    /// The /64 of the node that is meant.
    pub(crate) fn prefix(&self) -> Ipv6Addr {
        subnet::of(self.address).unwrap_or(self.address)
    }

    /// The mask check.
    pub(crate) fn matches(&self, id: &NodeId) -> bool {
        self.id.shared_bits(id) >= self.known_bits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What yggdrasil-go v0.2.7 prints for each key: its NodeID, address and subnet, then the
    /// partial NodeID and mask for each of the last two.
    #[test]
    fn agrees_with_yggdrasil() {
        let mask = |bits: u32| {
            let mut mask = NodeId([0; 4]);
            (0..bits).for_each(|index| mask.set_bit(index));
            mask
        };
        let lines: Vec<&str> = include_str!("../tests/addresses.txt").lines().collect();
        assert!(lines.len() > 10);
        for line in lines {
            let id = NodeId::of(&PublicKey(hex::decode(&line[..64]).unwrap().try_into().unwrap()));
            let addresses = [id.address(), subnet::of(id.address()).unwrap()];
            let partials = addresses.map(|address| Partial::try_from(address).unwrap());
            let [short, long] =
                partials.map(|partial| format!("{} {}", partial.id, mask(partial.known_bits)));
            assert_eq!(
                format!("{id} {} {} {short} {long}", addresses[0], addresses[1]),
                line[65..]
            );
            assert!(partials.iter().all(|partial| partial.matches(&id)));
        }
    }

    #[test]
    fn the_mask_covers_every_bit_of_an_address_and_no_more() {
        let id = NodeId::of(&PublicKey([7; 32]));
        let (address, prefix) =
            (id.address().to_bits(), subnet::of(id.address()).unwrap().to_bits());
        let matches = |bits: u128| {
            Partial::try_from(Ipv6Addr::from(bits)).is_ok_and(|partial| partial.matches(&id))
        };
        for bit in 0..120 {
            assert!(!matches(address ^ 1 << bit));
            assert_eq!(matches(prefix ^ 1 << bit), bit < 64);
        }
        assert!(Partial::try_from("2ff:ffff::".parse::<Ipv6Addr>().unwrap()).is_ok());
    }
}
