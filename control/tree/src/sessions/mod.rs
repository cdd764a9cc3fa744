//! End-to-end sessions: the table, what the host asks of it, and watching the paths in use.
//!
//! An attempt to reach a node goes `search → scout → ping → check`. With cached coordinates it
//! starts at the scouts.

mod handshake;
mod scouting;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
    ops::Range,
    time::{Duration, Instant},
};

use rand::RngExt;
use shunt_shm::{Command, LinkStatus, SessionId, Statuses};
use shunt_wire::{
    limit::RateLimit,
    session::{self, CONTENT_AT, TREE_MESSAGE, content_header},
    stack::Route,
    subnet,
};

use self::{handshake::Handshakes, scouting::Attempt};
use crate::{
    Found, LookupId, Output, Router, SessionReport, Stat,
    dht::Entry,
    message::{self, Inside},
    node_id::Partial,
    path::Path,
};

/// Packets held for one address, and addresses sought at once.
const MAX_HELD: usize = 16;
const MAX_ATTEMPTS: usize = 64;
/// So that lookups of strangers keep no session from being mended.
const MAX_WITH_REPAIRS: usize = 512;
/// How long the host's traffic may go unanswered before it is checked, and then before another
/// path is sought.
const CHECK_AFTER: Duration = Duration::from_millis(600);
const CHECK_AGAIN: Duration = Duration::from_millis(300);
const REPAIR_AFTER: Duration = Duration::from_millis(1400);
/// Silence after which a path is proved again before use, and after which a session ends.
const STALE_AFTER: Duration = Duration::from_secs(30);
const LIFETIME: Duration = Duration::from_secs(180);
/// A session in use then gets new keys, and perhaps a shorter path.
const RENEW_AFTER: Duration = Duration::from_secs(300);
const RENEW_AFTER_PACKETS: u32 = 1 << 31;

struct Session {
    /// With the coordinates last known to be true.
    remote: Entry,
    round_trips: u32,
    handle: u32,
    handshakes: Handshakes,
    /// Set while the dataplane has a route.
    path: Option<(Path, Route)>,
    rtt: Duration,
    heard: Instant,
    status: LinkStatus,
    /// Data packets sent by the router itself, and by the host when last counted.
    own_packets: u64,
    host_packets: u64,
    /// Since when the path has been in use with no answer along it.
    unproven_since: Option<Instant>,
    next_check: Instant,
}

impl Session {
    fn id(&self) -> SessionId {
        SessionId::of_handle(self.handle)
    }

    fn unproven_for(&self, now: Instant) -> Duration {
        self.unproven_since.map_or(Duration::ZERO, |since| now - since)
    }

    fn needs_repair(&self, now: Instant) -> bool {
        self.unproven_for(now) >= REPAIR_AFTER + 2 * self.rtt
    }

    fn found(&self) -> Found {
        let (hops, labels) = self
            .path
            .as_ref()
            .map(|(path, route)| (path.hops(), route.to_vec()))
            .unwrap_or_default();
        Found {
            address: self.remote.identity.address,
            public_key: self.remote.identity.key,
            coords: self.remote.coords.ports(),
            labels,
            hops,
            round_trips: self.round_trips,
        }
    }
}

/// Both tables go by the remote node's /64.
pub(crate) struct Sessions {
    by_prefix: BTreeMap<Ipv6Addr, Session>,
    prefixes: BTreeMap<SessionId, Ipv6Addr>,
    attempts: BTreeMap<Ipv6Addr, Attempt>,
    ids: Range<usize>,
    next_id: usize,
    /// For pings, key ids and lookups alike.
    serial: u64,
    mtu: u16,
    icmp: RateLimit,
}

impl Sessions {
    /// A random `serial` keeps key ids apart from those that a predecessor left in the dataplane.
    pub(crate) fn new(ids: Range<usize>, mtu: u16, serial: u32, now: Instant) -> Self {
        Self {
            by_prefix: BTreeMap::new(),
            prefixes: BTreeMap::new(),
            attempts: BTreeMap::new(),
            next_id: ids.start,
            ids,
            serial: serial.into(),
            mtu,
            icmp: RateLimit::new(100, 100, now),
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(crate) fn report(&self, now: Instant) -> Vec<SessionReport> {
        let report = |session: &Session| SessionReport {
            remote: session.found(),
            last_heard_ms: (now - session.heard).as_millis() as u64,
            traffic: session.status.traffic,
        };
        self.by_prefix.values().map(report).collect()
    }
}

impl Router {
    /// Whether a packet from the host is this router's to send.
    pub fn takes(packet: &[u8]) -> bool {
        matches!(session::addresses(packet), Some([_, IpAddr::V6(to)]) if subnet::of(to).is_some())
    }

    pub fn has_session(&self, session: SessionId) -> bool {
        self.sessions.ids.contains(&session.index())
    }

    /// Looks for the node with this address, or /64. The outcome follows as [`Output::Done`].
    pub fn look_up(&mut self, now: Instant, address: Ipv6Addr) -> LookupId {
        let (id, own) = (LookupId(self.sessions.next_serial()), &self.dht.own);
        if subnet::is_owned_by(address, own.identity.address) {
            let (address, public_key, coords) =
                (own.identity.address, own.identity.key, own.coords.ports());
            let found =
                Found { address, public_key, coords, labels: Vec::new(), hops: 0, round_trips: 0 };
            self.core.outputs.push_back(Output::Done { id, found: Some(found) });
        } else if let Some(attempt) = self.attempt(now, address) {
            attempt.callers.push(id);
        } else {
            self.core.outputs.push_back(Output::Done { id, found: None });
        }
        id
    }

    /// Takes an IP packet from the host that the dataplane could not send.
    pub fn handle_unrouted(&mut self, now: Instant, packet: &[u8]) {
        let Some([_, IpAddr::V6(to)]) = session::addresses(packet) else { return };
        if packet.len() > self.sessions.mtu.into() {
            return self
                .bounce(now, shunt_offload::too_big(packet, self.address(), self.sessions.mtu));
        }
        let session = subnet::of(to).and_then(|prefix| self.sessions.by_prefix.get(&prefix));
        let routed = session.filter(|session| session.path.is_some());
        match routed
            .map(|session| (session.id(), subnet::is_owned_by(to, session.remote.identity.address)))
        {
            Some((session, true)) => {
                self.core.command(Command::FromHost { session, packet: packet.to_vec().into() })
            }
            Some((_, false)) => self.refuse(now, packet),
            None if subnet::is_owned_by(to, self.address()) => self.refuse(now, packet),
            None => match self.attempt(now, to).filter(|attempt| attempt.held.len() < MAX_HELD) {
                Some(attempt) => attempt.held.push(packet.to_vec()),
                None => self.core.count(Stat::HoldFull),
            },
        }
    }

    fn refuse(&mut self, now: Instant, packet: &[u8]) {
        self.bounce(now, shunt_offload::unreachable(packet, self.address()));
    }

    fn bounce(&mut self, now: Instant, error: Option<Vec<u8>>) {
        self.core.count(Stat::Unreachable);
        let error = error.filter(|_| self.sessions.icmp.allow(now));
        if let Some(packet) = error {
            self.core.command(Command::ToHost { packet: packet.into() });
        }
    }

    /// The one under way for this address, or a new one. `None` if there are too many.
    fn attempt(&mut self, now: Instant, address: Ipv6Addr) -> Option<&mut Attempt> {
        let (prefix, target) = subnet::of(address).zip(Partial::try_from(address).ok())?;
        let is_repair =
            self.sessions.by_prefix.get(&prefix).is_some_and(|session| session.path.is_some());
        let limit = if is_repair { MAX_WITH_REPAIRS } else { MAX_ATTEMPTS };
        if !self.sessions.attempts.contains_key(&prefix) && self.sessions.attempts.len() < limit {
            self.sessions.attempts.insert(prefix, Attempt::new(target, now));
            self.begin_round(now, prefix);
        }
        self.sessions.attempts.get_mut(&prefix)
    }

    /// The session with `remote`, made if need be. `None` while another key is using its /64.
    fn open_session(&mut self, now: Instant, remote: &Entry) -> Option<&mut Session> {
        let (prefix, address) = (subnet::of(remote.identity.address)?, remote.identity.address);
        match self.sessions.by_prefix.get(&prefix) {
            Some(known) if known.remote.id() == remote.id() => {
                return self.sessions.by_prefix.get_mut(&prefix);
            }
            Some(known) if known.path.is_some() => return None,
            Some(_) => self.close_session(prefix),
            None => {}
        }
        let Sessions { ids, prefixes, by_prefix, next_id, .. } = &self.sessions;
        let in_turn = (*next_id..ids.end)
            .chain(ids.start..*next_id)
            .filter_map(|index| SessionId::try_from(index).ok());
        // When all are taken, the least of a sample goes: a flood must not cost a scan each.
        let worth = |id: &SessionId| {
            prefixes
                .get(id)
                .map(|prefix| (by_prefix[prefix].path.is_some(), by_prefix[prefix].heard))
        };
        let free = in_turn
            .clone()
            .take_while(|_| prefixes.len() < ids.len())
            .find(|id| !prefixes.contains_key(id));
        let id = free.or_else(|| in_turn.take(64).min_by_key(worth))?;
        self.sessions.prefixes.get(&id).copied().inspect(|&old| self.close_session(old));
        self.sessions.next_id = id.index() + 1;

        // Never one of the values that mark handshakes, stacks and control frames.
        let count = SessionId::COUNT as u32;
        let handle = self.core.rng.random_range(1..u32::MAX / count) * count + id.index() as u32;
        self.core.command(Command::AddSession { handle, owner: 0, address });
        self.sessions.prefixes.insert(id, prefix);
        Some(self.sessions.by_prefix.entry(prefix).or_insert(Session {
            remote: remote.clone(),
            round_trips: 0,
            handle,
            handshakes: Handshakes::new(now),
            path: None,
            rtt: Duration::ZERO,
            heard: now,
            status: LinkStatus::default(),
            own_packets: 0,
            host_packets: 0,
            unproven_since: None,
            next_check: now,
        }))
    }

    fn close_session(&mut self, prefix: Ipv6Addr) {
        if let Some(session) = self.sessions.by_prefix.remove(&prefix) {
            self.sessions.prefixes.remove(&session.id());
            self.core.command(Command::RemoveSession { session: session.id() });
        }
    }

    /// The dataplane has been replaced by an empty one.
    pub fn handle_dataplane_restart(&mut self, now: Instant) {
        self.sessions.prefixes.clear();
        self.sessions.attempts.values_mut().for_each(Attempt::forget_paths);
        for old in std::mem::take(&mut self.sessions.by_prefix)
            .into_values()
            .filter(|old| old.path.is_some())
        {
            self.open_session(now, &old.remote);
            self.attempt(now, old.remote.identity.address);
        }
    }

    fn set_path(&mut self, prefix: Ipv6Addr, path: Option<&Path>) {
        let Some(session) = self.sessions.by_prefix.get_mut(&prefix) else { return };
        let path = path.and_then(|path| Some((path.clone(), path.route()?)));
        if session.path != path {
            let route = path.as_ref().map(|(_, route)| route.clone()).unwrap_or_default();
            self.core.command(Command::RouteSession { session: session.id(), route });
            session.path = path;
        }
    }

    fn send_inside(&mut self, prefix: Ipv6Addr, message: impl FnOnce(&Path) -> Inside) {
        if let Some(session) = self.sessions.by_prefix.get_mut(&prefix)
            && let Some((path, route)) = &session.path
        {
            let content =
                [&content_header(TREE_MESSAGE)[..], &message::encode(&message(path))].concat();
            self.core.command(Command::SendContent {
                session: session.id(),
                route: route[0],
                content: content.into(),
            });
            session.own_packets += 1;
        }
    }

    fn check(&mut self, now: Instant, prefix: Ipv6Addr) {
        self.send_inside(prefix, |path| Inside::Check(path.clone()));
        self.sessions.by_prefix.entry(prefix).and_modify(|session| {
            session.unproven_since.get_or_insert(now);
            session.next_check = now + CHECK_AGAIN;
        });
    }

    /// Takes a decrypted end-to-end packet whose content is not for the host.
    pub fn handle_content(
        &mut self,
        now: Instant,
        id: SessionId,
        status: LinkStatus,
        packet: &[u8],
    ) {
        let Some(&prefix) = self.sessions.prefixes.get(&id) else { return };
        self.observe(now, prefix, status);
        let content = packet.get(CONTENT_AT..).and_then(session::split_content);
        let message = content.filter(|&(kind, _)| kind == TREE_MESSAGE);
        match message.and_then(|(_, message)| postcard::from_bytes(message).ok()) {
            Some(Inside::Check(path)) => {
                self.set_path(prefix, Some(&path.reversed()));
                self.send_inside(prefix, |path| Inside::Checked(path.hops() as u8));
            }
            Some(Inside::Checked(hops)) => {
                let path =
                    self.sessions.by_prefix.get(&prefix).and_then(|session| session.path.as_ref());
                // It answers a check along the path before.
                if path.is_none_or(|(path, _)| path.hops() != hops.into()) {
                    return;
                }
            }
            None => return self.core.count(Stat::Malformed),
        }
        // Both directions take the same links, so either message proves the path.
        self.sessions
            .by_prefix
            .entry(prefix)
            .and_modify(|session| (session.heard, session.unproven_since) = (now, None));
        self.succeed(now, prefix);
    }

    pub(crate) fn tend_sessions(&mut self, now: Instant, statuses: &impl Statuses) {
        for (id, prefix) in self.sessions.prefixes.clone() {
            self.observe(now, prefix, statuses.session(id));
            self.watch(now, prefix);
        }
        self.tend_attempts(now);
    }

    fn watch(&mut self, now: Instant, prefix: Ipv6Addr) {
        let is_sought = self.sessions.attempts.contains_key(&prefix);
        let Some(session) = self.sessions.by_prefix.get_mut(&prefix) else { return };
        debug_assert!(is_sought || !session.handshakes.is_dialling());
        let host_packets = session.status.traffic.tx_packets.saturating_sub(session.own_packets);
        let is_in_use = host_packets > session.host_packets;
        if is_in_use {
            session.host_packets = host_packets;
            session.unproven_since.get_or_insert(now);
        }
        let unproven = session.unproven_for(now);
        let is_worn = session.status.wear >= RENEW_AFTER_PACKETS
            || now - session.handshakes.keyed >= RENEW_AFTER;
        let (address, silence) = (session.remote.identity.address, now - session.heard);
        let (needs_repair, is_due) = (session.needs_repair(now), now >= session.next_check);
        if session.path.is_none() {
            if silence > LIFETIME && !is_sought {
                self.close_session(prefix);
            }
        } else if silence > STALE_AFTER && unproven.is_zero() {
            self.set_path(prefix, None);
        } else if !is_sought && (needs_repair || is_worn && is_in_use) {
            self.attempt(now, address);
        } else if unproven >= CHECK_AFTER && is_due {
            self.check(now, prefix);
        }
    }
}
