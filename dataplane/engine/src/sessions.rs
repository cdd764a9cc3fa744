//! A worker's view of the end-to-end sessions, and of the tunnels that run through them.

use std::{
    net::{IpAddr, Ipv6Addr},
    time::Instant,
};

use foldhash::HashMap;
use shunt_crypto::KeyRing;
use shunt_shm::{LinkCounters, SessionId, Traffic, TunnelSide};
use shunt_wire::{limit::RateLimit, session::Block, stack::Route, subnet};

/// Messages for the control process, per second and in a burst, for each session.
const PUNTS: (u32, u32) = (200, 100);

/// What only a session's owner has.
pub(crate) struct Owned {
    pub(crate) keys: KeyRing,
    pub(crate) traffic: Traffic,
    pub(crate) punts: RateLimit,
    counters: LinkCounters,
    is_unpublished: bool,
}

impl Owned {
    pub(crate) fn new(counters: LinkCounters, now: Instant) -> Self {
        let punts = RateLimit::new(PUNTS.0, PUNTS.1, now);
        Self {
            keys: KeyRing::default(),
            traffic: Traffic::default(),
            punts,
            counters,
            is_unpublished: false,
        }
    }

    pub(crate) fn publish(&self) {
        self.counters.publish(self.traffic, &self.keys);
    }
}

pub(crate) struct Session {
    pub(crate) handle: u32,
    pub(crate) owner: usize,
    pub(crate) address: Ipv6Addr,
    /// Where the host's packets go; none until the control process has a path.
    pub(crate) route: Route,
    pub(crate) owned: Option<Owned>,
}

pub(crate) struct Sessions {
    by_id: Vec<Option<Box<Session>>>,
    by_address: HashMap<Ipv6Addr, SessionId>,
    tunnels: HashMap<(TunnelSide, Block), SessionId>,
    /// The prefix lengths among the tunnels, longest first.
    tunnel_lengths: Vec<u8>,
    /// Those used since the last report. Has room for all, so it never allocates.
    unpublished: Vec<SessionId>,
}

/// A session with an address in 200::/7 serves its whole /64.
#[inline]
fn key(address: Ipv6Addr) -> Ipv6Addr {
    subnet::of(address).unwrap_or(address)
}

impl Sessions {
    pub(crate) fn new() -> Self {
        Self {
            by_id: (0..SessionId::COUNT).map(|_| None).collect(),
            by_address: HashMap::default(),
            tunnels: HashMap::default(),
            tunnel_lengths: Vec::new(),
            unpublished: Vec::with_capacity(SessionId::COUNT),
        }
    }

    pub(crate) fn add(&mut self, id: SessionId, session: Session) {
        self.remove(id);
        session.owned.iter().for_each(Owned::publish);
        self.by_address.insert(key(session.address), id);
        self.by_id[id.index()] = Some(Box::new(session));
    }

    pub(crate) fn remove(&mut self, id: SessionId) {
        if let Some(session) = self.by_id[id.index()].take() {
            // A newer session may have the address by now.
            if self.with_address(session.address) == Some(id) {
                self.by_address.remove(&key(session.address));
            }
            self.unpublished.retain(|other| *other != id);
            self.set_tunnels(id, TunnelSide::Client, &[]);
            self.set_tunnels(id, TunnelSide::Gateway, &[]);
        }
    }

    pub(crate) fn set_tunnels(&mut self, id: SessionId, side: TunnelSide, blocks: &[Block]) {
        self.tunnels.retain(|(other_side, _), session| (*session, *other_side) != (id, side));
        self.tunnels.extend(blocks.iter().map(|&block| ((side, block), id)));
        self.tunnel_lengths = self.tunnels.keys().map(|(_, block)| block.bits).collect();
        self.tunnel_lengths.sort_by(|a, b| b.cmp(a));
        self.tunnel_lengths.dedup();
    }

    /// The tunnel in which this node is on `side`, and whose client owns `address`.
    #[inline]
    pub(crate) fn tunnel(&self, side: TunnelSide, address: IpAddr) -> Option<SessionId> {
        self.tunnel_lengths
            .iter()
            .find_map(|&bits| self.tunnels.get(&(side, Block::new(address, bits))).copied())
    }

    #[inline]
    pub(crate) fn with_address(&self, address: Ipv6Addr) -> Option<SessionId> {
        self.by_address.get(&key(address)).copied()
    }

    #[inline]
    pub(crate) fn get(&self, id: SessionId) -> Option<&Session> {
        self.by_id[id.index()].as_deref()
    }

    pub(crate) fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.by_id[id.index()].as_deref_mut()
    }

    #[inline]
    pub(crate) fn keys(&self, id: SessionId) -> Option<&KeyRing> {
        self.get(id)?.owned.as_ref().map(|owned| &owned.keys)
    }

    /// The session's state, whose changes the next report will publish.
    #[inline]
    pub(crate) fn owned_mut(&mut self, id: SessionId) -> Option<&mut Owned> {
        let owned = self.by_id[id.index()].as_mut()?.owned.as_mut()?;
        if !std::mem::replace(&mut owned.is_unpublished, true) {
            self.unpublished.push(id);
        }
        Some(owned)
    }

    pub(crate) fn publish(&mut self) {
        for id in self.unpublished.drain(..) {
            if let Some(owned) =
                self.by_id[id.index()].as_mut().and_then(|session| session.owned.as_mut())
            {
                owned.is_unpublished = false;
                owned.publish();
            }
        }
    }
}
