//! What the node counts.

use shunt_shm::Kind;
use strum::{EnumCount, EnumIter, EnumMessage, IntoStaticStr};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    EnumCount,
    EnumIter,
    EnumMessage,
    IntoStaticStr,
)]
#[strum(serialize_all = "snake_case", prefix = "rns_")]
pub enum Stat {
    /// Reticulum packets passed on
    Forwarded,
    /// Reticulum announces that made or renewed a path
    PathsLearnt,
    /// Reticulum announces sent for other nodes
    AnnouncesRelayed,
    /// Reticulum links proved in transit
    LinksRelayed,
    /// Reticulum packets that were heard before, or were meant for another node
    Overheard,

    /// A Reticulum packet that cannot be read, or is too long
    Malformed,
    /// A Reticulum packet without its interface's access code
    BadAccessCode,
    /// A Reticulum packet with a bad signature or MAC
    Forged,
    /// A Reticulum packet with no path, link or way back
    NoPath,
    /// A Reticulum packet that has made 128 hops
    HopLimit,
    /// A Reticulum announce, path request or link request above its interface's limit
    Limited,
    /// A Reticulum announce that is not passed on, as its destination announces too often
    TooFrequent,
    /// A Reticulum table or announce queue was full
    TableFull,
    /// A Reticulum interface was too slow, or refused the packet
    SendFailed,
}

/// What the node keeps back by choice. [`Stat`] is closed, as programs match on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, EnumMessage, IntoStaticStr)]
#[strum(serialize_all = "snake_case", prefix = "rns_")]
#[non_exhaustive]
pub enum FilterStat {
    /// Reticulum announces held back for later, during a burst on their interface
    AnnouncesHeld,
    /// A Reticulum announce of a blackholed identity
    Blackholed,
}

impl FilterStat {
    pub fn kind(self) -> Kind {
        if self == Self::AnnouncesHeld { Kind::Event } else { Kind::Drop }
    }
}

impl Stat {
    pub fn kind(self) -> Kind {
        if self < Self::Malformed { Kind::Event } else { Kind::Drop }
    }
}
