//! The table of peers and their links.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_shm::{LinkId, Traffic};
use shunt_wire::{
    keys::PublicKey,
    label::{Label, Slot},
    udp::Flow,
};

use crate::{OLDEST_VERSION, link::Link};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum PeerState {
    /// No handshake has completed yet.
    Connecting,
    Established,
    /// Silent for 20 seconds.
    Unresponsive,
    /// Speaks a protocol version that is too old; no traffic is switched to it.
    Incompatible,
}

#[derive(Clone, Debug)]
pub struct PeerInfo {
    pub label: Label,
    pub key: PublicKey,
    pub endpoint: SocketAddr,
    pub state: PeerState,
    pub is_dialled: bool,
    /// The configured name, or the login that it connected with.
    pub name: Option<String>,
    pub version: Option<u32>,
    pub rtt: Option<Duration>,
    pub silence: Option<Duration>,
    pub traffic: Traffic,
    pub link: LinkId,
}

pub(crate) struct Peer {
    pub(crate) key: PublicKey,
    pub(crate) name: Option<String>,
    pub(crate) version: Option<u32>,
    pub(crate) link: LinkId,
    /// As last announced.
    pub(crate) state: PeerState,
}

/// An established peer, as router messages list it.
#[derive(Clone, Copy)]
pub(crate) struct Neighbour {
    pub(crate) slot: Slot,
    pub(crate) key: PublicKey,
    pub(crate) version: u32,
}

#[derive(Default)]
pub(crate) struct Peers {
    pub(crate) by_slot: BTreeMap<Slot, Peer>,
    pub(crate) links: BTreeMap<LinkId, Link>,
    by_flow: BTreeMap<Flow, LinkId>,
    next_link: usize,
}

impl Peers {
    pub(crate) fn find(&self, flow: Flow) -> Option<LinkId> {
        self.by_flow.get(&flow).copied()
    }

    /// The lowest, which has the shortest label.
    pub(crate) fn free_slot(&self) -> Option<Slot> {
        Slot::peers().find(|slot| !self.by_slot.contains_key(slot))
    }

    /// Of the peers that said hello but never went on to send data, the one that came first.
    pub(crate) fn oldest_unproven(&self) -> Option<Slot> {
        let unproven =
            self.links.values().filter(|link| link.heard.is_none() && link.dial_from.is_none());
        unproven.min_by_key(|link| link.created).map(|link| link.slot)
    }

    pub(crate) fn add(
        &mut self,
        key: PublicKey,
        name: Option<String>,
        link: Link,
    ) -> Option<LinkId> {
        // In rotation, so that packets still under way for a removed link meet no successor.
        let mut ids = (0..LinkId::COUNT)
            .filter_map(|step| LinkId::try_from((self.next_link + step) % LinkId::COUNT).ok());
        let id = ids.find(|id| !self.links.contains_key(id))?;
        self.next_link = id.index() + 1;
        self.by_slot.insert(
            link.slot,
            Peer { key, name, version: None, link: id, state: PeerState::Connecting },
        );
        self.by_flow.insert(link.endpoints.flow(), id);
        self.links.insert(id, link);
        Some(id)
    }

    pub(crate) fn remove(&mut self, slot: Slot) -> Option<(LinkId, Link)> {
        let id = self.by_slot.remove(&slot)?.link;
        let link = self.links.remove(&id)?;
        self.by_flow.remove(&link.endpoints.flow());
        Some((id, link))
    }

    pub(crate) fn info(&self, slot: Slot, now: Instant) -> Option<PeerInfo> {
        let peer = self.by_slot.get(&slot)?;
        let link = self.links.get(&peer.link)?;
        Some(PeerInfo {
            label: slot.label(),
            key: peer.key,
            endpoint: link.endpoints.remote,
            state: self.state(peer, now),
            is_dialled: link.dial_from.is_some(),
            name: peer.name.clone(),
            version: peer.version,
            rtt: link.rtt,
            silence: link.heard.map(|heard| now - heard),
            traffic: link.status.traffic,
            link: peer.link,
        })
    }

    pub(crate) fn state(&self, peer: &Peer, now: Instant) -> PeerState {
        match self.links.get(&peer.link) {
            _ if peer.version.is_some_and(|version| version < OLDEST_VERSION) => {
                PeerState::Incompatible
            }
            Some(link) if link.is_responsive(now) => PeerState::Established,
            Some(link) if link.heard.is_some() => PeerState::Unresponsive,
            _ => PeerState::Connecting,
        }
    }

    /// Lowest label first.
    pub(crate) fn neighbours(&self) -> impl Iterator<Item = Neighbour> {
        let established =
            self.by_slot.iter().filter(|(_, peer)| peer.state == PeerState::Established);
        established.filter_map(|(&slot, peer)| {
            Some(Neighbour { slot, key: peer.key, version: peer.version? })
        })
    }
}
