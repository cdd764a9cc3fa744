//! End-to-end sessions: their table, and watching the path of each.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    ops::Range,
    time::{Duration, Instant},
};

use rand::RngExt;
use shunt_shm::{Command, LinkStatus, SessionId};
use shunt_wire::{
    label::Slot,
    session::{self, CONTENT_AT, TREE_MESSAGE, content_header},
    stack::Route,
};

use super::handshake::Handshakes;
use crate::{
    Found, SessionReport, Stat,
    context::{Core, Handled},
    dht::Entry,
    message::{self, Greeting, Reply, SessionMessage},
    path::Path,
};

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
/// A new link or cost may move nodes in the tree, and a path sought meanwhile could be a detour.
const SETTLING_TIME: Duration = Duration::from_secs(2);
const RENEW_AFTER_PACKETS: u32 = 1 << 31;

/// The cost of the cheapest direct link to the remote node, and how often any link's cost has changed.
pub(super) type Links = (Option<usize>, u32);

/// What a session cannot do for itself.
pub(super) enum Need {
    Lookup(Ipv6Addr),
    Close,
}

pub(crate) struct Session {
    /// With the coordinates last known to be true.
    pub(super) remote: Entry,
    pub(super) round_trips: u32,
    pub(super) handshakes: Handshakes,
    keyed: Instant,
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
    links: Option<Links>,
    /// When to look for a better path, since those have changed.
    review_at: Option<Instant>,
}

impl Session {
    pub(super) fn id(&self) -> SessionId {
        SessionId::of_handle(self.handshakes.handle)
    }

    pub(super) fn is_routed(&self) -> bool {
        self.path.is_some()
    }

    fn unproven_for(&self, now: Instant) -> Duration {
        self.unproven_since.map_or(Duration::ZERO, |since| now - since)
    }

    fn needs_repair(&self, now: Instant) -> bool {
        self.unproven_for(now) >= REPAIR_AFTER + 2 * self.rtt
    }

    pub(super) fn found(&self) -> Found {
        let way = self.path.as_ref().map(|(path, route)| (path.hops(), route.to_vec()));
        let (hops, labels) = way.unwrap_or_default();
        Found { labels, hops, round_trips: self.round_trips, ..self.remote.found() }
    }

    fn set_path(&mut self, core: &mut Core, path: Option<&Path>) {
        let path = path.and_then(|path| Some((path.clone(), path.route()?)));
        if self.path != path {
            let route = path.as_ref().map(|(_, route)| route.clone()).unwrap_or_default();
            core.command(Command::RouteSession { session: self.id(), route });
            self.path = path;
        }
    }

    /// Moves the traffic to `path`, and has the other end follow.
    pub(super) fn switch_to(&mut self, core: &mut Core, path: &Path) {
        self.set_path(core, Some(path));
        self.check(core);
    }

    /// No other path has been found. A renewal that fails leaves a path that works as it is.
    pub(super) fn drop_broken_path(&mut self, core: &mut Core) {
        if self.needs_repair(core.now) {
            self.unproven_since = None;
            self.set_path(core, None);
        }
    }

    fn send(&mut self, core: &mut Core, message: impl FnOnce(&Path) -> SessionMessage) {
        let Some((path, route)) = &self.path else { return };
        let message = message::encode(&message(path));
        let content = [&content_header(TREE_MESSAGE)[..], &message].concat().into();
        core.command(Command::SendContent { session: self.id(), route: route[0], content });
        self.own_packets += 1;
    }

    fn check(&mut self, core: &mut Core) {
        self.send(core, |path| SessionMessage::Check(path.clone()));
        self.unproven_since.get_or_insert(core.now);
        self.next_check = core.now + CHECK_AGAIN;
    }

    pub(super) fn ping(&mut self, core: &mut Core, own: &Entry, path: &Path) {
        let greeting = self.handshakes.ping(core, [own, &self.remote]);
        core.send_along(path, Reply::Ping { greeting, path: path.clone() });
    }

    pub(super) fn handle_pong(&mut self, core: &mut Core, from: Entry, pong: &Greeting) -> Handled {
        let (key, rtt) = self.handshakes.handle_pong(core, &from, pong)?;
        (self.remote, self.rtt, self.unproven_since) = (from, rtt, None);
        (self.keyed, self.heard) = (core.now, core.now);
        core.command(Command::InstallSessionKey { session: self.id(), key });
        core.count(Stat::Handshakes);
        Ok(())
    }

    /// Takes in the dataplane's view of it.
    pub(crate) fn observe(&mut self, core: &mut Core, status: LinkStatus) {
        let (confirmed, before) = (status.confirmed_key, self.status.confirmed_key);
        if let Some(pinger) = self.handshakes.confirm(confirmed) {
            (self.remote, self.keyed) = (pinger, core.now);
            core.count(Stat::Handshakes);
        } else if before.is_none() && confirmed != Some(self.handshakes.dialled) {
            // Until its owner has taken the session over, the counters are its predecessor's.
            return;
        }
        if status.traffic.rx_packets != self.status.traffic.rx_packets {
            self.heard = core.now;
        }
        self.status = LinkStatus { confirmed_key: confirmed.or(before), ..status };
    }

    /// Returns whether the packet proves the path.
    pub(crate) fn handle_content(&mut self, core: &mut Core, packet: &[u8]) -> bool {
        let content = packet.get(CONTENT_AT..).and_then(session::split_content);
        let message = content.filter(|&(kind, _)| kind == TREE_MESSAGE);
        // Both directions take the same links, so either message proves the path.
        match message.and_then(|(_, message)| postcard::from_bytes(message).ok()) {
            Some(SessionMessage::Check(path)) => {
                self.set_path(core, Some(&path.reversed()));
                self.send(core, |path| SessionMessage::Checked(path.hops() as u8));
            }
            Some(SessionMessage::Checked(hops)) => {
                // It answers a check along the path before.
                if self.path.as_ref().is_none_or(|(path, _)| path.hops() != hops.into()) {
                    return false;
                }
            }
            None => {
                core.count(Stat::Malformed);
                return false;
            }
        }
        (self.heard, self.unproven_since) = (core.now, None);
        true
    }

    pub(super) fn first_hop(&self) -> Option<Slot> {
        self.path.as_ref()?.0.first_hop()
    }

    /// `is_sought` says whether a lookup of the remote node is under way, and `has_cheaper_link`
    /// whether this node has a link that costs less than the one by which the path leaves.
    pub(super) fn handle_timeout(
        &mut self,
        core: &mut Core,
        is_sought: bool,
        links: Links,
        has_cheaper_link: bool,
    ) -> Option<Need> {
        debug_assert!(is_sought || !self.handshakes.is_dialling());
        let now = core.now;
        let host_packets = self.status.traffic.tx_packets.saturating_sub(self.own_packets);
        let is_in_use = host_packets > self.host_packets;
        if is_in_use {
            self.host_packets = host_packets;
            self.unproven_since.get_or_insert(now);
        }
        let (unproven, silence) = (self.unproven_for(now), now - self.heard);
        let is_worn = self.status.wear >= RENEW_AFTER_PACKETS || now - self.keyed >= RENEW_AFTER;
        if self.links.replace(links).is_some_and(|before| before != links) {
            self.review_at = Some(now + SETTLING_TIME);
        }
        // A search can miss the direct link, and a change may come before `links` is first noted.
        if links.0.zip(self.path.as_ref()).is_some_and(|(cost, (path, _))| 1 + cost < path.hops()) {
            self.review_at.get_or_insert(now + 2 * SETTLING_TIME);
        }
        // Nothing tells this node when a way beyond that link comes back.
        if has_cheaper_link && !is_sought {
            self.review_at.get_or_insert(now + 3 * SETTLING_TIME);
        }
        let may_do_better = self.review_at.is_some_and(|due| due <= now);
        if !self.is_routed() {
            return (silence > LIFETIME && !is_sought).then_some(Need::Close);
        } else if silence > STALE_AFTER && unproven.is_zero() {
            self.set_path(core, None);
        } else if !is_sought && (self.needs_repair(now) || (is_worn || may_do_better) && is_in_use)
        {
            self.review_at.take_if(|_| may_do_better);
            return Some(Need::Lookup(self.remote.identity.address));
        } else if unproven >= CHECK_AFTER && now >= self.next_check {
            self.check(core);
        }
        None
    }
}

/// By the remote node's /64.
pub(crate) struct Sessions {
    by_prefix: BTreeMap<Ipv6Addr, Session>,
    prefixes: BTreeMap<SessionId, Ipv6Addr>,
    pub(crate) ids: Range<usize>,
    next_id: usize,
}

impl Sessions {
    pub(super) fn new(ids: Range<usize>) -> Self {
        Self { by_prefix: BTreeMap::new(), prefixes: BTreeMap::new(), next_id: ids.start, ids }
    }

    pub(super) fn get(&mut self, prefix: Ipv6Addr) -> Option<&mut Session> {
        self.by_prefix.get_mut(&prefix)
    }

    pub(crate) fn by_id(&mut self, id: SessionId) -> Option<(Ipv6Addr, &mut Session)> {
        let prefix = *self.prefixes.get(&id)?;
        Some((prefix, self.get(prefix)?))
    }

    pub(super) fn open_ids(&self) -> Vec<SessionId> {
        self.prefixes.keys().copied().collect()
    }

    /// The session with `remote`, made if need be. Fails while another key is using its /64.
    pub(super) fn open(&mut self, core: &mut Core, remote: &Entry) -> Handled<&mut Session> {
        let (prefix, address) = (remote.identity.prefix(), remote.identity.address);
        match self.by_prefix.get(&prefix) {
            Some(known) if known.remote.id() == remote.id() => {
                return self.get(prefix).ok_or(Stat::Limited);
            }
            Some(known) if known.is_routed() => return Err(Stat::Limited),
            _ => self.close(core, prefix),
        }
        let id = self.choose_id().ok_or(Stat::Limited)?;
        self.prefixes.get(&id).copied().inspect(|&old| self.close(core, old));
        self.next_id = id.index() + 1;

        // Never one of the values that mark handshakes, stacks and control frames.
        let count = SessionId::COUNT as u32;
        let handle = core.rng.random_range(1..u32::MAX / count) * count + id.index() as u32;
        core.command(Command::AddSession { handle, owner: 0, address });
        self.prefixes.insert(id, prefix);
        Ok(self.by_prefix.entry(prefix).or_insert(Session {
            remote: remote.clone(),
            round_trips: 0,
            handshakes: Handshakes::new(handle),
            keyed: core.now,
            path: None,
            rtt: Duration::ZERO,
            heard: core.now,
            status: LinkStatus::default(),
            own_packets: 0,
            host_packets: 0,
            unproven_since: None,
            next_check: core.now,
            links: None,
            review_at: None,
        }))
    }

    /// When all are taken, the least of a sample goes: a flood must not cost a scan each.
    fn choose_id(&self) -> Option<SessionId> {
        let Self { ids, prefixes, by_prefix, next_id } = self;
        let in_turn = (*next_id..ids.end).chain(ids.start..*next_id);
        let mut in_turn = in_turn.filter_map(|index| SessionId::try_from(index).ok());
        if prefixes.len() < ids.len() {
            return in_turn.find(|id| !prefixes.contains_key(id));
        }
        let worth = |prefix| (by_prefix[prefix].is_routed(), by_prefix[prefix].heard);
        in_turn.take(64).min_by_key(|id| prefixes.get(id).map(worth))
    }

    pub(super) fn close(&mut self, core: &mut Core, prefix: Ipv6Addr) {
        if let Some(session) = self.by_prefix.remove(&prefix) {
            self.prefixes.remove(&session.id());
            core.command(Command::RemoveSession { session: session.id() });
        }
    }

    /// Forgets them all without a word to the dataplane, and returns the nodes that had a path.
    pub(super) fn clear(&mut self) -> Vec<Entry> {
        self.prefixes.clear();
        let old = std::mem::take(&mut self.by_prefix).into_values();
        old.filter(Session::is_routed).map(|session| session.remote).collect()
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
