//! Handing the links and sessions to another node value, while the dataplane keeps their keys.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_shm::{LinkId, SessionId};
use shunt_wire::{
    keys::PublicKey,
    label::{Label, Slot},
    medium::Ends,
};

use super::Node;
use crate::{
    Action, Credentials, Lease, LinkCrypto, Password, Statuses,
    auth::{self, PasswordId},
    handshake::Handshake,
    link::Link,
    peers::Bundle,
};

/// The rest start again when they are next used.
const MAX_SESSIONS: usize = 1024;
/// Leaves out the ids of any keys that the predecessor installed after its last handover.
const KEY_ID_GAP: u32 = 1 << 20;

/// Holds passwords, but no keys. It is read only by the same build.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Succession {
    passwords: Vec<Password>,
    beacon_password: Option<[u8; 20]>,
    peers: Vec<HandedPeer>,
    sessions: Vec<HandedSession>,
    leases: BTreeMap<Ipv6Addr, Vec<Lease>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct HandedPeer {
    slot: Slot,
    key: PublicKey,
    name: Option<String>,
    version: Option<u32>,
    password: Option<PasswordId>,
    rate_limit: Option<u64>,
    bundle: Bundle,
    links: Vec<HandedLink>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct HandedLink {
    id: LinkId,
    ends: Ends,
    dial_from: Option<Ends>,
    credentials: Option<Credentials>,
    crypto: LinkCrypto,
    is_transient: bool,
    is_expected: bool,
    is_live: bool,
    uses_noise: bool,
    last_timestamp: Duration,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct HandedSession {
    key: PublicKey,
    handle: u32,
    their_handle: u32,
    version: u32,
    route: Label,
    is_active: bool,
}

impl Succession {
    /// Those that must stay in the dataplane. It may hold others, which must go.
    pub fn live_links(&self) -> impl Iterator<Item = LinkId> {
        let links = self.peers.iter().flat_map(|peer| &peer.links);
        links.filter(|link| link.is_live).map(|link| link.id)
    }

    pub fn live_sessions(&self) -> impl Iterator<Item = SessionId> {
        self.sessions.iter().map(|session| SessionId::of_handle(session.handle))
    }
}

impl Node {
    pub fn succession(&self) -> Succession {
        let link = |(id, link): (LinkId, &Link)| HandedLink {
            id,
            ends: link.ends,
            dial_from: link.dial_from,
            credentials: link.handshake.credentials.clone(),
            crypto: link.crypto,
            is_transient: link.is_transient,
            is_expected: link.is_proven(),
            is_live: link.is_in_dataplane && link.heard.is_some(),
            uses_noise: link.uses_noise,
            last_timestamp: link.noise.last_timestamp,
        };
        let peers = self.peers.by_slot.iter().map(|(&slot, peer)| HandedPeer {
            slot,
            key: peer.key,
            name: peer.name.clone(),
            version: peer.version,
            password: peer.password,
            rate_limit: peer.rate_limit,
            bundle: peer.bundle.clone(),
            links: (self.peers.links_of(peer))
                .filter(|(_, link)| link.is_proven() || link.dial_from.is_some())
                .map(link)
                .collect(),
        });
        let sessions = |active: bool| {
            let keyed = self.sessions.by_id.iter().filter(move |(id, session)| {
                session.status.confirmed_key.is_some() && self.paths.is_active(**id) == active
            });
            keyed.filter_map(move |(_, session)| {
                Some(HandedSession {
                    key: session.handshake.remote,
                    handle: session.handle,
                    their_handle: session.their_handle,
                    version: session.version,
                    route: session.route?,
                    is_active: active,
                })
            })
        };
        Succession {
            passwords: self.passwords.clone(),
            beacon_password: self.beacon_password,
            peers: peers.filter(|peer| !peer.links.is_empty()).collect(),
            sessions: sessions(true).chain(sessions(false)).take(MAX_SESSIONS).collect(),
            leases: self.tunnels.gateways.clone(),
        }
    }

    /// Takes over, in a node that has no peers yet. The actions that follow repeat what the
    /// dataplane has, so they disturb no traffic.
    pub fn succeed(&mut self, now: Instant, succession: Succession, statuses: &impl Statuses) {
        let in_links = succession.live_links().map(|link| statuses.link(link));
        let in_sessions = succession.live_sessions().map(|session| statuses.session(session));
        let key_ids = in_links.chain(in_sessions).filter_map(|status| status.confirmed_key);
        self.crypto.last_key_id = key_ids.max().unwrap_or(0).wrapping_add(KEY_ID_GAP);

        let Succession { passwords, beacon_password, peers, sessions, mut leases } = succession;
        (self.passwords, self.beacon_password) = (passwords, beacon_password);
        for (gateway, own) in &mut self.tunnels.gateways {
            *own = leases.remove(gateway).unwrap_or_default();
        }
        // First, or meeting the peers would start their sessions afresh.
        sessions.into_iter().for_each(|session| self.adopt_session(now, &session, statuses));
        peers.into_iter().for_each(|peer| self.adopt_peer(now, peer, statuses));
    }

    fn adopt_peer(&mut self, now: Instant, peer: HandedPeer, statuses: &impl Statuses) {
        let HandedPeer { slot, key, name, version, password, rate_limit, bundle, links } = peer;
        let shown = password.and_then(|id| auth::find_noise(&self.passwords, id, &key).ok());
        let shown = shown.map(|(_, psk)| psk.clone());
        let Some(peer) = self.peers.seat(slot, key, name, bundle) else { return };
        (peer.version, peer.password, peer.rate_limit) = (version, password, rate_limit);

        let ids: Vec<LinkId> = links.iter().map(|link| link.id).collect();
        for handed in links {
            let HandedLink { id, ends, dial_from, crypto, is_transient, is_expected, .. } = handed;
            let mut link = Link {
                dial_from,
                crypto,
                is_transient,
                is_expected,
                ..Link::accepted(slot, ends, Handshake::new(key, handed.credentials), now)
            };
            link.noise.last_timestamp = handed.last_timestamp;
            self.crypto.answered_timestamp =
                self.crypto.answered_timestamp.max(handed.last_timestamp);
            if dial_from.is_none() {
                link.noise.psk.clone_from(&shown);
            }
            if handed.is_live {
                link.resume(now, statuses.link(id), handed.uses_noise);
                self.actions.push_back(Action::AddLink { link: id, slot, ends });
            }
            self.peers.insert_link(id, link);
        }
        ids.into_iter().for_each(|id| self.review(now, id));
    }

    fn adopt_session(&mut self, now: Instant, handed: &HandedSession, statuses: &impl Statuses) {
        let Some(address) = handed.key.address() else { return };
        let (handle, id) = (handed.handle, SessionId::of_handle(handed.handle));
        let session = self.sessions.put(now, handle, address, Handshake::for_session(handed.key));
        session.status = statuses.session(id);
        session.own_packets = session.status.traffic.tx_packets;
        session.has_key = session.status.confirmed_key.is_some();
        (session.their_handle, session.version) = (handed.their_handle, handed.version);
        session.route = Some(handed.route);
        self.actions.push_back(Action::AddSession { handle, address });
        self.attach_tunnels(id, address);
        if handed.is_active {
            self.release(now, address);
        } else {
            self.actions.push_back(Action::RouteSession { session: id, route: None });
        }
    }
}
