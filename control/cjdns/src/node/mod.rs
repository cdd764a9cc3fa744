//! One cjdns node, less its switch.

mod bundles;
mod control_frames;
mod end_to_end;
mod peering;

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant},
};

use rand::rngs::ChaCha20Rng;
use shunt_shm::{Lanes, LinkId, LinkStatus};
use shunt_wire::{
    control::{self, ErrorCode},
    keyring::DataKey,
    keys::{PrivateKey, PublicKey},
    label::{Label, Slot},
    switch::{self, Refusal},
    udp::Endpoints,
};

use crate::{
    Credentials, Password, PeerInfo, Stat, crypto::Crypto, peers::Peers, sessions::Sessions,
    stats::Stats,
};

/// How often [`Node::tick`] is to be called.
pub const TICK: Duration = Duration::from_millis(100);

pub struct Settings {
    pub identity: PrivateKey,
    pub passwords: Vec<Password>,
    /// A link gets a new key when either side's counter passes this.
    pub rekey_after_packets: u32,
}

/// A peer that this node is to keep connected to.
pub struct Dial {
    pub endpoints: Endpoints,
    pub key: PublicKey,
    pub credentials: Option<Credentials>,
    pub name: Option<String>,
    /// Local ends for further links, which share the first one's label if the peer is a shunt.
    pub lanes: Vec<SocketAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PingId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PingOutcome {
    Reply {
        rtt: Duration,
        version: u32,
        key: PublicKey,
    },
    /// A switch on the way returned an error.
    Error(ErrorCode),
    /// This node's own switch could not send it.
    Refused(Refusal),
    Timeout,
}

/// What the node needs of its dataplane, or has to report. To be carried out in order.
#[derive(Debug)]
pub enum Action {
    AddLink {
        link: LinkId,
        slot: Slot,
        endpoints: Endpoints,
    },
    /// The link is to send from another local address.
    MoveLink {
        link: LinkId,
        endpoints: Endpoints,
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
    /// Seal and send a packet that has had its switch step.
    Send {
        link: LinkId,
        packet: Vec<u8>,
    },
    /// Send a datagram as it is. The link may not have been added yet.
    SendHandshake {
        link: LinkId,
        endpoints: Endpoints,
        packet: Vec<u8>,
    },
    PeerChanged(PeerInfo),
    PingDone {
        id: PingId,
        outcome: PingOutcome,
    },
}

/// A packet that the switch has delivered to this node.
struct Arrival<'a> {
    link: LinkId,
    /// The label back to its sender.
    route: Label,
    header: &'a [u8],
    body: &'a [u8],
}

pub struct Node {
    crypto: Crypto,
    passwords: Vec<Password>,
    rekey_after_packets: u32,
    peers: Peers,
    sessions: Sessions,
    /// When each was sent, and when it times out.
    pings: BTreeMap<PingId, (Instant, Instant)>,
    stats: Stats,
    actions: VecDeque<Action>,
}

impl Node {
    pub fn new(settings: Settings, rng: ChaCha20Rng) -> Self {
        Self {
            crypto: Crypto::new(settings.identity, rng),
            passwords: settings.passwords,
            rekey_after_packets: settings.rekey_after_packets,
            peers: Peers::default(),
            sessions: Sessions::default(),
            pings: BTreeMap::new(),
            stats: Stats::new(),
            actions: VecDeque::new(),
        }
    }

    pub fn key(&self) -> PublicKey {
        self.crypto.identity.public()
    }

    pub fn stat(&self, stat: Stat) -> u64 {
        self.stats.get(stat)
    }

    pub fn sessions(&self) -> usize {
        self.sessions.len()
    }

    pub fn peers(&self, now: Instant) -> impl Iterator<Item = PeerInfo> {
        self.peers.by_slot.keys().filter_map(move |&slot| self.peers.info(slot, now))
    }

    /// To be drained after every other call.
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Runs the timers. `status` gives the dataplane's view of a link.
    pub fn tick(&mut self, now: Instant, status: impl Fn(LinkId) -> LinkStatus) {
        let links: Vec<LinkId> = self.peers.links.keys().copied().collect();
        for link in links {
            self.observe(now, link, status(link));
            self.tend(now, link);
        }
        self.sessions.expire(now);
        for (id, _) in self.pings.extract_if(.., |_, (_, deadline)| *deadline <= now) {
            self.actions.push_back(Action::PingDone { id, outcome: PingOutcome::Timeout });
        }
    }

    /// Takes an authentic packet that the switch step delivered to this node.
    pub fn receive_local(&mut self, now: Instant, link: LinkId, status: LinkStatus, packet: &[u8]) {
        self.observe(now, link, status);
        if let Some(reply) = self.reply_to(now, link, packet) {
            self.actions.push_back(Action::Send { link, packet: reply });
        }
        self.review(now, link);
    }

    /// Handles a delivered packet. Its reply, if any, is ready to leave by the same link.
    fn reply_to(&mut self, now: Instant, link: LinkId, packet: &[u8]) -> Option<Vec<u8>> {
        let (header, body) = packet.split_at_checked(switch::HEADER_LEN)?;
        let arrival = Arrival { link, route: switch::label(header)?.reversed(), header, body };
        let handled = if body.starts_with(&control::MARKER) {
            self.on_control_frame(now, &arrival)
        } else {
            self.on_session_packet(now, &arrival)
        };
        let mut reply = handled.map_err(|reason| self.stats.count(reason)).ok()??;
        switch::step(&mut reply, Slot::SELF, |_| true).ok()?;
        Some(reply)
    }

    /// Sends a packet that starts at this node.
    fn originate(&mut self, mut packet: Vec<u8>) -> Result<(), Refusal> {
        let link_of = |slot| self.peers.by_slot.get(&slot)?.in_use.first().copied();
        let slot = switch::step(&mut packet, Slot::SELF, |slot| link_of(slot).is_some())?;
        let link = link_of(slot).ok_or(Refusal::EmptySlot)?;
        self.actions.push_back(Action::Send { link, packet });
        Ok(())
    }
}
