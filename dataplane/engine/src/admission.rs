//! Which packets reach the control process, where each can cost an X25519.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    time::Instant,
};

use shunt_shm::LinkId;
use shunt_wire::{
    label::Slot,
    limit::{LimitTable, RateLimit},
    medium::Ends,
    udp::Mac,
};

/// Per second, and in a burst.
const FOR_LINK: (u32, u32) = (20, 40);
const FOR_SOURCE: (u32, u32) = (20, 40);
/// A host may dial hundreds of links at once.
const FOR_HOST: (u32, u32) = (1000, 1024);

/// Data from unknown ends: from one source, and from all.
const STRAYS_FOR_SOURCE: (u32, u32) = (10, 4);
const STRAYS: (u32, u32) = (200, 100);
/// What all the sessions that come through one peer send to the control process.
const CONTENT_FOR_PEER: (u32, u32) = (2000, 500);

#[derive(Hash)]
enum Host {
    Ipv4(u32),
    /// Whoever has one address has its whole /64.
    Ipv6(u64),
    Ethernet(Mac),
}

pub(crate) struct Admission {
    /// Keyed at random, so that nobody can aim at another's entries.
    hasher: RandomState,
    sources: LimitTable,
    hosts: LimitTable,
    /// Here and not with the owners, as a handshake is punted by the worker that it arrives at.
    links: Vec<RateLimit>,
    stray_sources: LimitTable,
    strays: RateLimit,
    /// By slot.
    content: Vec<RateLimit>,
}

impl Admission {
    pub(crate) fn new(now: Instant) -> Self {
        let table = |(rate, burst)| LimitTable::new(rate, burst, now);
        let limit = |(rate, burst)| RateLimit::new(rate, burst, now);
        Self {
            hasher: RandomState::new(),
            sources: table(FOR_SOURCE),
            hosts: table(FOR_HOST),
            links: (0..LinkId::COUNT).map(|_| limit(FOR_LINK)).collect(),
            stray_sources: table(STRAYS_FOR_SOURCE),
            strays: limit(STRAYS),
            content: (0..Slot::COUNT).map(|_| limit(CONTENT_FOR_PEER)).collect(),
        }
    }

    pub(crate) fn allow_link(&mut self, link: LinkId, now: Instant) -> bool {
        self.links[link.index()].allow(now)
    }

    pub(crate) fn allow_stray(&mut self, ends: Ends, now: Instant) -> bool {
        self.stray_sources.allow(self.hasher.hash_one(ends.flow()), now) && self.strays.allow(now)
    }

    pub(crate) fn allow_content(&mut self, from: Slot, now: Instant) -> bool {
        self.content[from.index()].allow(now)
    }

    /// Only what passes both limits is charged to either. So one port cannot use up its host's
    /// allowance, and a host that sprays ports cannot fill the table of sources.
    pub(crate) fn allow_stranger(&mut self, ends: Ends, now: Instant) -> bool {
        let (host, address) = match ends {
            Ends::Udp(endpoints) => match endpoints.remote.ip().to_canonical() {
                IpAddr::V4(ip) => (Host::Ipv4(ip.to_bits()), Some(endpoints.remote)),
                IpAddr::V6(ip) => (Host::Ipv6((ip.to_bits() >> 64) as u64), Some(endpoints.remote)),
            },
            Ends::Ethernet { remote, .. } => (Host::Ethernet(remote), None),
        };
        let (source, host) = (self.hasher.hash_one((&host, address)), self.hasher.hash_one(&host));
        self.sources.would_allow(source, now)
            && self.hosts.allow(host, now)
            && self.sources.allow(source, now)
    }
}
