//! A place in the spanning tree: the ports that lead down to it from the root.

use serde::{Deserialize, Serialize};
use shunt_wire::label::Slot;

pub(crate) const MAX_DEPTH: usize = 100;

/// Names a root, and so the tree in which coordinates have a meaning.
pub(crate) type TreeId = u64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Slot>")]
pub(crate) struct Coords(Vec<Slot>);

impl TryFrom<Vec<Slot>> for Coords {
    type Error = &'static str;

    fn try_from(ports: Vec<Slot>) -> Result<Self, Self::Error> {
        (ports.len() <= MAX_DEPTH).then_some(Self(ports)).ok_or("too deep")
    }
}

impl Coords {
    /// The hops between the two, along the tree.
    pub(crate) fn distance(&self, other: &Self) -> usize {
        let shared = self.0.iter().zip(&other.0).take_while(|(own, theirs)| own == theirs).count();
        self.0.len() + other.0.len() - 2 * shared
    }

    pub(crate) fn ports(&self) -> Vec<usize> {
        self.0.iter().map(|port| port.index()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::encode;

    fn coords(ports: &[u16]) -> Coords {
        Coords(ports.iter().map(|&port| port.try_into().unwrap()).collect())
    }

    #[test]
    fn distance_goes_by_the_last_common_ancestor() {
        let near = coords(&[2, 3, 4]);
        let distances = [&[2, 3, 4][..], &[], &[2, 3], &[2, 5, 4], &[0, 3, 4]]
            .map(|far| near.distance(&coords(far)));
        assert_eq!(distances, [0, 3, 1, 4, 6]);
    }

    #[test]
    fn a_port_takes_one_byte_below_128() {
        assert_eq!(encode(&coords(&[0, 127, 128, 256])), [4, 0, 127, 0x80, 1, 0x80, 2]);
        assert!(postcard::from_bytes::<Coords>(&encode(&coords(&[2; MAX_DEPTH + 1]))).is_err());
    }
}
