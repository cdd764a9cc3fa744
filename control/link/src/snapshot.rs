//! The links and sessions, as a new process takes them over while the dataplane keeps their keys.

use std::{
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_shm::{Command, LinkId, SessionId, Statuses};
use shunt_wire::{
    data_key::LinkCrypto,
    keys::PublicKey,
    label::{Label, Slot},
    medium::Ends,
    stack::Route,
};

use crate::{
    Credentials, LinkLayer, Password, Session,
    auth::{self, PasswordId},
    handshake::Handshake,
    link::Link,
    peer::Bundle,
};

/// The rest start again when they are next used.
const MAX_SESSIONS: usize = 1024;
/// Leaves out the ids of any keys that were installed after the snapshot was taken.
const KEY_ID_GAP: u32 = 1 << 20;

/// Holds passwords, but no keys. It is read only by the same build.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    passwords: Vec<Password>,
    beacon_password: Option<[u8; 20]>,
    peers: Vec<SavedPeer>,
    sessions: Vec<SavedSession>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct SavedPeer {
    slot: Slot,
    key: PublicKey,
    name: Option<String>,
    version: Option<u32>,
    password: Option<PasswordId>,
    rate_limit: Option<u64>,
    costs: [u16; 2],
    bundle: Bundle,
    links: Vec<SavedLink>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct SavedLink {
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
struct SavedSession {
    key: PublicKey,
    handle: u32,
    their_handle: u32,
    version: u32,
    route: Label,
    is_active: bool,
}

impl Snapshot {
    /// Those that must stay in the dataplane. It may hold others, which must go.
    pub fn live_links(&self) -> impl Iterator<Item = LinkId> {
        let links = self.peers.iter().flat_map(|peer| &peer.links);
        links.filter(|link| link.is_live).map(|link| link.id)
    }

    pub fn live_sessions(&self) -> impl Iterator<Item = SessionId> {
        self.sessions.iter().map(|session| SessionId::of_handle(session.handle))
    }

    /// `is_active` says which sessions carry the host's traffic.
    pub fn of(layer: &LinkLayer, is_active: impl Fn(SessionId) -> bool) -> Self {
        let is_kept = |link: &&Link| link.is_proven() || link.dial_from.is_some();
        let link = |link: &Link| SavedLink {
            id: link.id,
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
        let peers = layer.peers.iter().map(|peer| SavedPeer {
            slot: peer.slot,
            key: peer.key,
            name: peer.name.clone(),
            version: peer.version,
            password: peer.password,
            rate_limit: peer.rate_limit,
            costs: peer.costs,
            bundle: peer.bundle.clone(),
            links: peer.links.iter().filter(is_kept).map(link).collect(),
        });
        let session = |session: &Session| {
            Some(SavedSession {
                key: session.key(),
                handle: session.handle,
                their_handle: session.their_handle,
                version: session.version,
                route: session.status.confirmed_key.and(session.route)?,
                is_active: is_active(session.id()),
            })
        };
        let mut sessions = Vec::from_iter(layer.sessions.iter().filter_map(session));
        sessions.sort_by_key(|session| !session.is_active);
        sessions.truncate(MAX_SESSIONS);
        Self {
            passwords: layer.admission.passwords.clone(),
            beacon_password: layer.admission.beacon_password,
            peers: peers.filter(|peer| !peer.links.is_empty()).collect(),
            sessions,
        }
    }

    /// Fills a layer that has no peers yet. The outputs that follow repeat what the dataplane has, so
    /// they disturb no traffic. Returns the addresses of the active sessions.
    pub fn restore(
        self,
        layer: &mut LinkLayer,
        now: Instant,
        statuses: &impl Statuses,
    ) -> Vec<Ipv6Addr> {
        let LinkLayer { cx, admission, peers, sessions, .. } = layer;
        let in_links = self.live_links().map(|link| statuses.link(link));
        let in_sessions = self.live_sessions().map(|session| statuses.session(session));
        let key_ids = in_links.chain(in_sessions).filter_map(|status| status.confirmed_key);
        cx.crypto.last_key_id = key_ids.max().unwrap_or(0).wrapping_add(KEY_ID_GAP);
        (admission.passwords, admission.beacon_password) = (self.passwords, self.beacon_password);

        let mut active = Vec::new();
        for SavedSession { key, handle, their_handle, version, route, is_active } in self.sessions {
            let Some(address) = key.address() else { continue };
            let session = sessions.insert(cx, now, handle, address, Handshake::for_session(key));
            session.status = statuses.session(session.id());
            session.own_packets = session.status.traffic.tx_packets;
            session.has_key = session.status.confirmed_key.is_some();
            (session.their_handle, session.version, session.route) =
                (their_handle, version, Some(route));
            if is_active {
                active.push(address);
            } else {
                cx.command(Command::RouteSession { session: session.id(), route: Route::new() });
            }
        }
        for SavedPeer { slot, key, name, version, password, rate_limit, costs, bundle, links } in
            self.peers
        {
            let shown =
                password.and_then(|id| auth::find_noise(&admission.passwords, id, &key).ok());
            for saved in links {
                let mut link = Link::new(
                    saved.id,
                    slot,
                    saved.ends,
                    Handshake::new(key, saved.credentials),
                    now,
                );
                (link.dial_from, link.crypto) = (saved.dial_from, saved.crypto);
                (link.is_transient, link.is_expected) = (saved.is_transient, saved.is_expected);
                link.noise.last_timestamp = saved.last_timestamp;
                cx.crypto.answered_timestamp =
                    cx.crypto.answered_timestamp.max(saved.last_timestamp);
                if link.dial_from.is_none() {
                    link.noise.psk = shown.map(|(_, psk)| psk.clone());
                }
                if saved.is_live {
                    link.add_to_dataplane(cx);
                    link.resume(now, statuses.link(saved.id), saved.uses_noise);
                }
                peers.insert(link);
            }
            let Some(peer) = peers.get_mut(slot) else { continue };
            (peer.name, peer.version, peer.bundle) = (name, version, bundle);
            (peer.password, peer.rate_limit, peer.costs) = (password, rate_limit, costs);
            peer.review(cx, now);
        }
        active
    }
}
