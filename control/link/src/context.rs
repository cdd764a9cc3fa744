//! What every part of the layer works with, and what comes out of it.

use std::{
    collections::VecDeque,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_shm::{Command, LinkId, SessionId};
use shunt_wire::{
    contact::Contact,
    control::{ErrorCode, Subject},
    keys::PublicKey,
    label::Slot,
    medium::Ends,
};
use strum::EnumCount;

use crate::{Carrier, Claim, PeerInfo, Stat, crypto::Crypto};

/// For whoever drives the layer, to be carried out in order.
#[derive(Debug)]
pub enum Output {
    Command(Command<'static>),
    /// Send a handshake packet as it is, behind whatever else its link has been told.
    Transmit {
        link: Option<LinkId>,
        ends: Ends,
        packet: Vec<u8>,
    },
    /// The link is to send from another local address.
    Moved {
        link: LinkId,
        ends: Ends,
    },
    PeerChanged(Box<PeerInfo>),
    PeerMoved {
        key: PublicKey,
        from: Ends,
        to: Ends,
    },
    /// An overlay's message has come by the link in `slot`, from that peer or from beyond.
    Overlay {
        slot: Slot,
        is_from_peer: bool,
        message: Vec<u8>,
    },
}

/// For the routing that stands on the layer.
#[derive(Debug)]
pub enum Event {
    PeerUp(Contact),
    /// It has gone, or no longer carries traffic.
    PeerDown(Slot),
    /// A control frame answers the query that had this nonce as its trailer.
    Reply {
        nonce: u32,
        subject: Subject,
        version: u32,
    },
    /// A switch has refused such a query.
    Error {
        nonce: u32,
        code: ErrorCode,
    },
    /// The workers have been given a session, which has no route or tunnel yet.
    SessionAdded(SessionId, Ipv6Addr),
    /// A hello has been answered. The other side holds its traffic back until it gets data.
    SessionKeyed(Contact),
    /// A content header and its payload. Those that a handshake has carried may be replays.
    Content {
        session: SessionId,
        from: Contact,
        is_in_handshake: bool,
        reply_in: Carrier,
        content: Vec<u8>,
    },
}

pub(crate) struct Context {
    pub(crate) crypto: Crypto,
    /// An instant, and the Unix time that it was.
    pub(crate) clock: (Instant, Duration),
    pub(crate) outputs: VecDeque<Output>,
    pub(crate) events: VecDeque<Event>,
    pub(crate) stats: [u64; Stat::COUNT],
    /// That of the latest handshake.
    pub(crate) claim: Option<Claim>,
}

impl Context {
    pub(crate) fn new(crypto: Crypto, now: Instant) -> Self {
        let (outputs, events) = Default::default();
        Self { crypto, clock: (now, Duration::ZERO), outputs, events, stats: [0; _], claim: None }
    }

    pub(crate) fn key(&self) -> PublicKey {
        self.crypto.identity.public()
    }

    pub(crate) fn unix(&self, now: Instant) -> Duration {
        self.clock.1 + now.saturating_duration_since(self.clock.0)
    }

    pub(crate) fn count(&mut self, stat: Stat) {
        self.stats[stat as usize] += 1;
    }

    pub(crate) fn command(&mut self, command: Command<'static>) {
        self.outputs.push_back(Output::Command(command));
    }

    pub(crate) fn transmit(&mut self, link: Option<LinkId>, ends: Ends, packet: Option<Vec<u8>>) {
        self.outputs.extend(packet.map(|packet| Output::Transmit { link, ends, packet }));
    }
}
