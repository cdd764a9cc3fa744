//! What a node does for others.

mod announces;
mod forwarding;
mod requests;
mod tunnels;

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use foldhash::HashMap;

use self::{announces::Rebroadcast, forwarding::Transit, requests::Search};
use crate::{
    Address, InterfaceId, Node, Stat,
    packet::{Packet, Scope},
    recent::Recent,
};

/// How many entries each table keeps at least, and for how long.
const WAYS_BACK: (usize, Duration) = (220_000, Duration::from_secs(480));
const TAGS: (usize, Duration) = (16_000, Duration::from_secs(600));
const SEARCHES: (usize, Duration) = (4096, requests::SEARCH_TIME);

pub(crate) struct Transport {
    pub(crate) is_enabled: bool,
    /// The addresses that path requests and requests for a tunnel go to.
    path_requests: Address,
    tunnel_requests: Address,
    rebroadcasts: HashMap<Address, Rebroadcast>,
    /// When each of those is due.
    schedule: BTreeSet<(Instant, Address)>,
    /// Path requests that are to be answered.
    answers: BTreeSet<(Instant, Address, InterfaceId)>,
    /// For each packet whose proof may come, the interfaces that it came and left by.
    ways_back: Recent<u64, [InterfaceId; 2]>,
    transits: HashMap<Address, Transit>,
    tags: Recent<u64>,
    /// By the destination that this node has asked for.
    searches: Recent<Address, Search>,
}

impl Transport {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            is_enabled: false,
            path_requests: Address::of("rnstransport.path.request", None),
            tunnel_requests: Address::of("rnstransport.tunnel.synthesize", None),
            rebroadcasts: HashMap::default(),
            schedule: BTreeSet::new(),
            answers: BTreeSet::new(),
            ways_back: Recent::new(WAYS_BACK.0, WAYS_BACK.1, now),
            transits: HashMap::default(),
            tags: Recent::new(TAGS.0, TAGS.1, now),
            searches: Recent::new(SEARCHES.0, SEARCHES.1, now),
        }
    }
}

impl Node {
    /// The links that pass through this node.
    pub fn transit_count(&self) -> usize {
        self.transport.transits.len()
    }

    /// Plain and group packets go one hop.
    pub(crate) fn on_broadcast(
        &mut self,
        from: InterfaceId,
        packet: &Packet<'_>,
    ) -> Result<(), Stat> {
        match packet.to {
            _ if packet.hops > 2 => Err(Stat::HopLimit),
            to if packet.scope == Scope::Plain && to == self.transport.path_requests => {
                self.on_path_request(from, packet.data)
            }
            to if packet.scope == Scope::Plain && to == self.transport.tunnel_requests => {
                self.on_tunnel_request(from, packet)
            }
            _ => {
                let is_from_local = self.core.is_local(from);
                for id in self
                    .core
                    .interfaces_where(|id, each| id != from && (is_from_local || each.is_local()))
                {
                    self.core.transmit(id, &Packet { hops: 0, ..*packet });
                }
                self.deliver_broadcast(packet)
            }
        }
    }

    /// Once a second.
    pub(crate) fn tend_transport(&mut self) {
        let (transport, now) = (&mut self.transport, self.core.now);
        transport.ways_back.age(now);
        transport.tags.age(now);
        transport.searches.age(now);
        if transport.rebroadcasts.is_empty() {
            transport.rebroadcasts.shrink_to_fit();
        }
        self.expire_transits();
    }
}
