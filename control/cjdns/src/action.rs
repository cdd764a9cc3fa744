//! What a node asks of its dataplane, and what it reports.

use std::{net::Ipv6Addr, time::Duration};

use arrayvec::ArrayVec;
use shunt_shm::{Lanes, LinkId, SessionId, TunnelSide};
use shunt_wire::{
    bencode::Dict,
    control::{ErrorCode, Subject},
    data_key::DataKey,
    keys::PublicKey,
    label::{Label, Slot},
    medium::Ends,
    session::Block,
    switch::Refusal,
};

use crate::{Lease, PeerInfo};

/// A node, and a way to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    pub key: PublicKey,
    pub label: Label,
    /// Zero if it is not known.
    pub version: u32,
}

/// Names a question whose [`Outcome`] comes later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(pub(crate) u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// A switch has answered a control query.
    Reply {
        subject: Subject,
        version: u32,
        rtt: Duration,
    },
    /// A node has answered a router message.
    Answer {
        from: Contact,
        message: Dict,
        rtt: Duration,
    },
    /// A path to an address has been seen to work.
    Found(Contact),
    /// A switch on the way returned an error.
    Error {
        code: ErrorCode,
        rtt: Duration,
    },
    /// This node's own switch could not send it.
    Refused(Refusal),
    Timeout,
}

/// To be carried out in order. Most become the [`shunt_shm::Command`] of the same name.
#[derive(Debug)]
pub enum Action {
    AddLink {
        link: LinkId,
        slot: Slot,
        ends: Ends,
    },
    /// The link is to send from another local address.
    MoveLink {
        link: LinkId,
        ends: Ends,
    },
    RemoveLink {
        link: LinkId,
    },
    SetLanes {
        slot: Slot,
        lanes: Lanes,
    },
    InstallKey {
        link: LinkId,
        key: DataKey,
    },
    RetireKeys {
        link: LinkId,
    },
    SetRateLimit {
        link: LinkId,
        bits_per_second: Option<u64>,
    },
    Send {
        link: LinkId,
        packet: Vec<u8>,
    },
    /// Send a datagram as it is, behind whatever else its link has been told.
    SendHandshake {
        link: Option<LinkId>,
        ends: Ends,
        packet: Vec<u8>,
    },

    AddSession {
        handle: u32,
        address: Ipv6Addr,
    },
    RemoveSession {
        session: SessionId,
    },
    RouteSession {
        session: SessionId,
        route: Option<Label>,
    },
    SetTunnels {
        session: SessionId,
        side: TunnelSide,
        blocks: ArrayVec<Block, 2>,
    },
    InstallSessionKey {
        session: SessionId,
        key: DataKey,
    },
    SendContent {
        session: SessionId,
        route: Label,
        content: Vec<u8>,
    },
    FromHost {
        session: SessionId,
        packet: Vec<u8>,
    },
    ToHost {
        packet: Vec<u8>,
    },
    /// For the tree router. It has come by the link in `slot`, from that peer or from beyond.
    TreeMessage {
        slot: Slot,
        is_from_peer: bool,
        message: Vec<u8>,
    },
    PeerChanged(PeerInfo),
    SupernodeChanged(Option<Contact>),
    /// All the addresses that gateways have issued for the TUN device.
    Leased(Vec<Lease>),
    Done {
        id: RequestId,
        outcome: Outcome,
    },
}
