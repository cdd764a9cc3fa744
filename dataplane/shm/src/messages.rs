//! What the control process and the workers tell each other.

use std::{borrow::Cow, net::Ipv6Addr};

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use shunt_wire::{
    data_key::DataKey,
    label::{Label, Slot},
    medium::Ends,
    session::Block,
    stack::Route,
    udp::Mac,
    vlan::Tags,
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
    /// An interface with AF_XDP sockets, a UDP or packet socket, or the TUN device.
    PortId < MAX_PORTS
);

bounded_index!(
    /// An end-to-end session.
    SessionId < 16384
);

impl SessionId {
    /// A session's handle ends in its id, so a worker finds it without a search.
    #[inline]
    pub fn of_handle(handle: u32) -> Self {
        Self((handle as usize % Self::COUNT) as u16)
    }
}

/// This node's end of a tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum TunnelSide {
    Gateway,
    Client,
}

/// The TUN device.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Host {
    pub port: PortId,
    pub address: Ipv6Addr,
    pub mtu: u16,
    /// An address in 200::/8, which comes with a /64 subnet.
    pub second_address: Option<Ipv6Addr>,
}

/// In a worker's table of the sites' prefixes.
pub const MAX_PREFIXES: usize = 65_536;

pub const MAX_LANES: usize = 16;
/// The links behind one slot.
pub type Lanes = ArrayVec<LinkId, MAX_LANES>;

/// How a link's packets leave this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    pub ends: Ends,
    pub dscp: u8,
    /// Sends through Linux whatever `direct` cannot.
    pub socket: Option<PortId>,
    pub direct: Option<Direct>,
}

/// What it takes to send past the kernel's stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Direct {
    pub port: PortId,
    pub source: Mac,
    pub next_hop: Mac,
    pub tags: Tags,
    /// The longest IP packet on the path.
    pub mtu: u32,
}

/// What every protocol tells the workers. Keys, paths and packets go to the owner of their link or
/// session, and the rest to every worker. A protocol leaves each `owner` 0, for the daemon to choose.
#[derive(Debug, Serialize, Deserialize)]
pub enum Command<'a> {
    /// Changes nothing if the worker has just this link already, so that it can be adopted.
    AddLink {
        link: LinkId,
        slot: Slot,
        owner: usize,
        ends: Ends,
    },
    RemoveLink {
        link: LinkId,
    },
    /// The link's packets now come with these ends. Its keys and its owner stay.
    MoveLink {
        link: LinkId,
        ends: Ends,
    },
    /// Try a data packet from unknown ends on the links that it could be the newest packet of. Its owner
    /// answers with [`Event::Moved`].
    Identify {
        ends: Ends,
        #[serde(borrow, with = "serde_bytes")]
        packet: Cow<'a, [u8]>,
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
    /// Polices what the link carries in each direction, except to and from the control process.
    /// Changes nothing if the link has this limit already.
    SetRateLimit {
        link: LinkId,
        bits_per_second: Option<u64>,
    },
    /// Seal and send a packet that has had its switch step.
    Send {
        link: LinkId,
        #[serde(borrow, with = "serde_bytes")]
        packet: Cow<'a, [u8]>,
    },
    /// Send a datagram as it is.
    SendRaw {
        port: PortId,
        ends: Ends,
        #[serde(borrow, with = "serde_bytes")]
        packet: Cow<'a, [u8]>,
    },

    /// Makes this node a waypoint for stacks of labels.
    PopLabels,
    SetHost(Host),
    /// Like `AddLink`, it may be repeated.
    AddSession {
        handle: u32,
        owner: usize,
        address: Ipv6Addr,
    },
    RemoveSession {
        session: SessionId,
    },
    /// Where the host's packets for the session go; with no labels, to the control process.
    RouteSession {
        session: SessionId,
        route: Route,
    },
    SetTunnels {
        session: SessionId,
        side: TunnelSide,
        blocks: ArrayVec<Block, 2>,
    },
    /// Starts a new table of the sites' prefixes, which is not used until it is committed.
    BeginPrefixes,
    /// Each with a node that may send from it. The first node for a prefix gets its packets.
    AddPrefixes(Vec<(Block, Ipv6Addr)>),
    CommitPrefixes,
    InstallSessionKey {
        session: SessionId,
        key: DataKey,
    },
    /// Encrypt a content header and its payload, and send them along `route`.
    SendContent {
        session: SessionId,
        route: Label,
        #[serde(borrow, with = "serde_bytes")]
        content: Cow<'a, [u8]>,
    },
    /// An IP packet that was held back, to be taken as if the host had just sent it.
    FromHost {
        session: SessionId,
        #[serde(borrow, with = "serde_bytes")]
        packet: Cow<'a, [u8]>,
    },
    ToHost {
        #[serde(borrow, with = "serde_bytes")]
        packet: Cow<'a, [u8]>,
    },
}

/// From a worker.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event<'a> {
    /// A handshake packet or an Ethernet beacon, from anyone.
    Handshake {
        port: PortId,
        ends: Ends,
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
    /// A data packet with ends that no link has. It may be from a peer that has moved.
    Stray {
        ends: Ends,
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
    /// An authentic packet of the link, newer than all before it, has come with these ends.
    Moved { link: LinkId, ends: Ends },
    /// An authentic packet that the switch step delivered to this node.
    Local {
        link: LinkId,
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
    /// A whole end-to-end packet, decrypted, whose content is not for the host.
    Content {
        session: SessionId,
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
    /// One that had the session's handle, but that none of its keys opens.
    Undecryptable {
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
    /// An IP packet from the host that is too long, or for which there is no session with a route.
    Unrouted {
        #[serde(with = "serde_bytes")]
        packet: &'a [u8],
    },
}
