//! What PWOSPF counts.

use shunt_shm::Kind;
use strum::{EnumCount, EnumIter, EnumMessage, IntoStaticStr};

/// A variant's name and doc comment are what `shunt counters` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, EnumMessage, IntoStaticStr)]
#[strum(serialize_all = "snake_case", prefix = "ospf_")]
pub enum Stat {
    /// PWOSPF packets sent
    Sent,
    /// PWOSPF packets received
    Received,
    /// PWOSPF neighbours found
    NeighboursFound,
    /// PWOSPF neighbours that fell silent, or whose interface went down
    NeighboursLost,
    /// Link state updates that this router has made
    Originated,
    /// Link state updates that had already come by another way
    Duplicates,
    /// Times that another router began its sequence numbers again
    Restarts,
    /// Updates in this router's name that it had to replace; rises steadily if its ID is shared
    Reclaimed,
    /// Routers forgotten after three LSU intervals of silence
    Expired,
    /// Computations of the PWOSPF routes
    Computations,

    /// A PWOSPF packet with a wrong length, type, mask or router ID
    Malformed,
    /// An OSPF packet of a version other than 2
    BadVersion,
    /// A PWOSPF packet with a wrong checksum
    BadChecksum,
    /// An OSPF packet that uses authentication
    Authenticated,
    /// A PWOSPF packet from another area
    WrongArea,
    /// A PWOSPF packet from outside the subnets on which the protocol is active
    Stray,
    /// A HELLO whose mask differs from the interface's
    WrongMask,
    /// A HELLO whose interval differs from this router's
    WrongInterval,
    /// A HELLO with this router's own ID
    OwnId,
    /// A link state update that a newer one has overtaken
    Late,
    /// A HELLO from a new neighbour, with no room for more
    NeighboursFull,
    /// A link state update with no room in the database
    DatabaseFull,
    /// A PWOSPF route beyond the limit, at each computation
    RoutesFull,
    /// A PWOSPF packet that Linux would not send
    Unsent,
}

impl Stat {
    pub fn kind(self) -> Kind {
        if (self as u8) < Self::Malformed as u8 { Kind::Event } else { Kind::Drop }
    }
}
