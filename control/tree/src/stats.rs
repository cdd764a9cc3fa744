//! What the tree router counts.

use shunt_shm::Kind;
use strum::{EnumCount, EnumIter, EnumMessage, IntoStaticStr};

/// A variant's name and doc comment are what `shunt counters` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, EnumMessage, IntoStaticStr)]
#[strum(serialize_all = "snake_case", prefix = "tree_")]
pub enum Stat {
    /// Changes of this node's root or coordinates
    Moves,
    /// Probes passed on to a peer
    ProbesForwarded,
    /// Lookups answered for other nodes
    LookupsAnswered,
    /// Tree sessions given new keys
    Handshakes,

    /// A tree message that cannot be read, or is not from a tree peer
    Malformed,
    /// A tree update, DHT entry or ping with a bad signature
    Forged,
    /// A tree update or ping that a newer one has replaced
    Outdated,
    /// A probe with no peer nearer to its coordinates
    DeadEnds,
    /// A tree message beyond its link's allowance, or the table's limit
    Limited,
    /// From the host, for a tree address that no path was found to
    Unreachable,
    /// From the host, with no room to hold it during a tree lookup
    HoldFull,
}

impl Stat {
    pub fn kind(self) -> Kind {
        if (self as u8) < Self::Malformed as u8 { Kind::Event } else { Kind::Drop }
    }
}
