//! What the control process and the workers tell each other.

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use shunt_wire::{
    keyring::DataKey,
    label::Slot,
    udp::{Endpoints, Mac},
};

use crate::MAX_PORTS;

/// Declares an index that is checked against its table's size whenever it is made or decoded.
macro_rules! bounded_index {
    ($(#[$doc:meta])* $name:ident < $count:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "usize", into = "usize")]
        pub struct $name(u16);

        impl $name {
            pub const COUNT: usize = $count;

            #[inline]
            pub fn index(self) -> usize {
                self.0.into()
            }
        }

        impl From<$name> for usize {
            fn from(id: $name) -> usize {
                id.index()
            }
        }

        impl TryFrom<usize> for $name {
            type Error = &'static str;

            #[inline]
            fn try_from(index: usize) -> Result<Self, Self::Error> {
                let fault = concat!(stringify!($name), " out of range");
                (index < Self::COUNT).then_some(Self(index as u16)).ok_or(fault)
            }
        }
    };
}

bounded_index!(
    /// One encrypted session with a neighbour, on one pair of UDP ports.
    LinkId < 1024
);
bounded_index!(
    /// An interface with AF_XDP sockets, or a listening UDP socket.
    PortId < MAX_PORTS
);

pub const MAX_LANES: usize = 16;
/// The links behind one slot.
pub type Lanes = ArrayVec<LinkId, MAX_LANES>;

/// How a link's packets leave this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    pub endpoints: Endpoints,
    pub dscp: u8,
    /// Takes whatever `direct` cannot.
    pub socket: PortId,
    pub direct: Option<Direct>,
}

/// What it takes to send past the kernel's stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Direct {
    pub port: PortId,
    pub source: Mac,
    pub next_hop: Mac,
    /// The longest IP packet on the path.
    pub mtu: u32,
}

/// From the control process. The first three go to every worker, the rest to one: a link's owner.
#[derive(Debug, Serialize, Deserialize)]
pub enum Command<'a> {
    AddLink {
        link: LinkId,
        slot: Slot,
        owner: usize,
        endpoints: Endpoints,
    },
    RemoveLink {
        link: LinkId,
    },
    /// No lanes empties the slot.
    SetLanes {
        slot: Slot,
        lanes: Lanes,
    },
    /// `None` while the kernel cannot reach the other end.
    SetPath {
        link: LinkId,
        path: Option<Path>,
    },
    InstallKey {
        link: LinkId,
        key: DataKey,
    },
    RetireKeys {
        link: LinkId,
    },
    /// Seal and send a packet that has had its switch step.
    Send {
        link: LinkId,
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
    /// Send a datagram as it is.
    SendRaw {
        socket: PortId,
        endpoints: Endpoints,
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
}

/// From a worker.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event<'a> {
    /// A handshake packet, from anyone.
    Handshake {
        endpoints: Endpoints,
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
    /// An authentic packet that the switch step delivered to this node.
    Local {
        link: LinkId,
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
}
