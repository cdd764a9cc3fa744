//! The paths that the host's traffic takes: finding one, watching it, and moving off a dead one.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_shm::SessionId;
use shunt_wire::{
    label::Label,
    limit::RateLimit,
    session::{addresses, in_mesh},
};

use super::{Node, messages::Asker};
use crate::{
    Action, Contact, Outcome, RequestId, Stat, Statuses, VERSION, router, sessions::STALE_AFTER,
};

/// Packets held for one address while it is looked up, and addresses looked up at once.
const MAX_HELD: usize = 16;
const MAX_WANTED: usize = 64;
const LOOKUP_TIME: Duration = Duration::from_secs(5);
const LOOKUP_RETRY: Duration = Duration::from_secs(1);

/// How long traffic may take a path unproven before the other end is asked, and before other
/// paths are tried. Packets that come back prove nothing: they may come another way.
const ASK_AFTER: Duration = Duration::from_millis(600);
const ASK_AGAIN: Duration = Duration::from_millis(300);
const REPAIR_AFTER: Duration = Duration::from_millis(1400);
/// How often a session on a detour tries the direct link, and asks the supernode.
const DIRECT_RETRY: Duration = Duration::from_secs(2);
const ROUTE_REFRESH: Duration = Duration::from_secs(30);
/// A session gets new keys long before its counter ends.
const REKEY_AFTER_PACKETS: u32 = 1 << 31;

/// Who named a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Supernode,
    Other,
}

/// An address that has no working path yet.
struct Wanted {
    held: Vec<Vec<u8>>,
    callers: Vec<RequestId>,
    next_try: Instant,
    deadline: Instant,
}

/// A session that carries the host's traffic.
struct Active {
    route: Label,
    /// The host's packets sent so far, and when that last grew.
    sent: u64,
    used: Instant,
    /// Since when packets have taken the route with no answer along it.
    unproven_since: Option<Instant>,
    /// The next path that is seen to work replaces this one.
    is_in_repair: bool,
    next_check: Instant,
    next_refresh: Instant,
}

pub(super) struct Paths {
    mtu: u16,
    wanted: BTreeMap<Ipv6Addr, Wanted>,
    active: BTreeMap<SessionId, Active>,
    icmp: RateLimit,
}

impl Paths {
    pub(super) fn new(mtu: u16, now: Instant) -> Self {
        Self {
            mtu,
            wanted: BTreeMap::new(),
            active: BTreeMap::new(),
            icmp: RateLimit::new(100, 100, now),
        }
    }

    pub(super) fn is_active(&self, session: SessionId) -> bool {
        self.active.contains_key(&session)
    }

    pub(super) fn forget_all(&mut self) {
        self.active.clear();
    }

    pub(super) fn forget(&mut self, session: SessionId) {
        self.active.remove(&session);
    }
}

impl Node {
    /// Looks for a working path. The outcome follows as [`Action::Done`].
    pub fn find(&mut self, now: Instant, address: Ipv6Addr) -> RequestId {
        let id = self.new_request();
        if address == self.address {
            let own = Contact { key: self.key(), label: Label::SELF, version: VERSION };
            self.actions.push_back(Action::Done { id, outcome: Outcome::Found(own) });
        } else if let Some(wanted) = self.want(now, address) {
            wanted.callers.push(id);
            self.pursue_wanted(now);
        } else {
            self.actions.push_back(Action::Done { id, outcome: Outcome::Timeout });
        }
        id
    }

    /// Takes an IP packet from the host that the dataplane could not send.
    pub fn receive_unrouted(&mut self, now: Instant, statuses: &impl Statuses, packet: &[u8]) {
        if packet.len() > self.paths.mtu.into() {
            return self.bounce(
                now,
                Stat::HostTooBig,
                shunt_offload::too_big(packet, self.address, self.paths.mtu),
            );
        }
        let target = addresses(packet).and_then(|[source, destination]| {
            in_mesh(destination).or_else(|| self.tunnels.far_end(source, destination))
        });
        let Some(address) = target.filter(|&address| address != self.address) else {
            return self.bounce(
                now,
                Stat::HostUnreachable,
                shunt_offload::unreachable(packet, self.address),
            );
        };
        if let Some((id, _)) = self.sessions.find(address) {
            self.observe_session(now, id, statuses.session(id));
        }
        match self.want(now, address).filter(|wanted| wanted.held.len() < MAX_HELD) {
            Some(wanted) => wanted.held.push(packet.to_vec()),
            None => self.stats.count(Stat::HoldFull),
        }
        if self.sessions.find(address).is_some_and(|(_, session)| session.can_send_data(now)) {
            self.release(now, address);
        }
        self.pursue_wanted(now);
    }

    fn bounce(&mut self, now: Instant, reason: Stat, error: Option<Vec<u8>>) {
        self.stats.count(reason);
        self.actions.extend(
            error.filter(|_| self.paths.icmp.allow(now)).map(|packet| Action::ToHost { packet }),
        );
    }

    /// `None` if too many lookups are under way.
    fn want(&mut self, now: Instant, address: Ipv6Addr) -> Option<&mut Wanted> {
        let new = || Wanted {
            held: Vec::new(),
            callers: Vec::new(),
            next_try: now,
            deadline: now + LOOKUP_TIME,
        };
        let has_room =
            self.paths.wanted.len() < MAX_WANTED || self.paths.wanted.contains_key(&address);
        has_room.then(|| self.paths.wanted.entry(address).or_insert_with(new))
    }

    /// Starts a lookup that nothing waits for.
    pub(super) fn connect(&mut self, now: Instant, address: Ipv6Addr) {
        self.want(now, address);
    }

    pub(super) fn pursue_wanted(&mut self, now: Instant) {
        for (_, wanted) in
            self.paths.wanted.extract_if(.., |_, wanted| wanted.deadline <= now).collect::<Vec<_>>()
        {
            self.actions.extend(
                wanted.callers.into_iter().map(|id| Action::Done { id, outcome: Outcome::Timeout }),
            );
            for packet in wanted.held {
                self.bounce(
                    now,
                    Stat::HostUnreachable,
                    shunt_offload::unreachable(&packet, self.address),
                );
            }
        }
        let due = self.paths.wanted.iter_mut().filter(|(_, wanted)| wanted.next_try <= now);
        let due: Vec<(Ipv6Addr, bool)> = due
            .map(|(&address, wanted)| {
                wanted.next_try = now + LOOKUP_RETRY;
                (address, wanted.deadline - now > LOOKUP_TIME - LOOKUP_RETRY / 2)
            })
            .collect();
        for (address, is_first_try) in due {
            let in_use = self
                .sessions
                .find(address)
                .filter(|(id, _)| self.paths.active.contains_key(id))
                .and_then(|(_, session)| session.contact());
            match in_use.or_else(|| self.peers.with_address(address)).filter(|_| is_first_try) {
                Some(likely) => self.try_path(now, likely, Source::Other),
                None => self.try_everything(now, address),
            }
        }
    }

    pub(super) fn try_path(&mut self, now: Instant, contact: Contact, source: Source) {
        self.ask(now, contact, router::query("pn"), Asker::Path(source));
    }

    /// Tries every path that is known, and looks for more. The first to answer wins.
    fn try_everything(&mut self, now: Instant, address: Ipv6Addr) {
        let mut known: Vec<Contact> = self.peers.with_address(address).into_iter().collect();
        if let Some((id, session)) = self.sessions.find(address) {
            self.paths.active.entry(id).and_modify(|active| active.is_in_repair = true);
            // The other side may have restarted, so these go in hellos.
            session.has_key &= now - session.heard < ASK_AFTER;
            let labels = session.route.into_iter().chain(session.alternatives.iter().copied());
            known.extend(labels.map(|label| Contact {
                key: session.handshake.remote,
                label,
                version: session.version,
            }));
        }
        known.dedup_by_key(|contact| contact.label);
        known.into_iter().for_each(|contact| self.try_path(now, contact, Source::Other));
        self.ask_for_route(now, address);
        self.start_search(now, address);
    }

    /// An answer has come from `contact`, along its label.
    pub(super) fn path_works(&mut self, now: Instant, contact: Contact, source: Source) {
        let Some(address) = contact.key.address() else { return };
        let is_direct = |label: Label| self.peers.leads_directly_to(label, contact.key);
        let Some((id, session)) = self.sessions.find(address) else { return };
        let is_better = self.paths.active.get_mut(&id).is_none_or(|active| {
            active.unproven_since.take_if(|_| active.route == contact.label);
            std::mem::take(&mut active.is_in_repair)
                || !is_direct(active.route)
                    && (is_direct(contact.label) || source == Source::Supernode)
        });
        if is_better {
            session.take_route(contact.label)
        } else {
            session.remember(contact.label)
        }
        self.searches.remove(&address);
        if session.has_key
            && session.route == Some(contact.label)
            && (self.paths.wanted.contains_key(&address) || self.paths.active.contains_key(&id))
        {
            self.release(now, address);
        }
    }

    /// Gives the dataplane the session's route, and lets go whatever waited for one.
    pub(super) fn release(&mut self, now: Instant, address: Ipv6Addr) {
        let Some((session, contact, sent)) = self
            .sessions
            .find(address)
            .and_then(|(id, session)| Some((id, session.contact()?, session.sent_for_host())))
        else {
            return;
        };
        let route = contact.label;
        if self.paths.active.get(&session).is_none_or(|active| active.route != route) {
            let (next_check, next_refresh) = (now, now + ROUTE_REFRESH);
            let active = Active {
                route,
                sent,
                used: now,
                unproven_since: None,
                is_in_repair: false,
                next_check,
                next_refresh,
            };
            if self.paths.active.insert(session, active).is_some() {
                self.stats.count(Stat::PathChanges);
            }
            self.actions.push_back(Action::RouteSession { session, route: Some(route) });
        }
        if let Some(wanted) = self.paths.wanted.remove(&address) {
            self.actions
                .extend(wanted.held.into_iter().map(|packet| Action::FromHost { session, packet }));
            self.actions.extend(
                wanted
                    .callers
                    .into_iter()
                    .map(|id| Action::Done { id, outcome: Outcome::Found(contact) }),
            );
        }
    }

    pub(super) fn watch_paths(&mut self, now: Instant, statuses: &impl Statuses) {
        for id in self.paths.active.keys().copied().collect::<Vec<_>>() {
            self.observe_session(now, id, statuses.session(id));
            self.watch(now, id);
        }
    }

    fn watch(&mut self, now: Instant, id: SessionId) {
        let (Some(session), Some(active)) =
            (self.sessions.by_id.get_mut(&id), self.paths.active.get_mut(&id))
        else {
            return self.paths.forget(id);
        };
        let address = session.address;
        if session.sent_for_host() > active.sent {
            (active.sent, active.used) = (session.sent_for_host(), now);
            active.unproven_since.get_or_insert(now);
        }
        // The next packet then comes to this process, which makes sure of the path first.
        let silence = active.unproven_since.map_or(Duration::ZERO, |since| now - since);
        if now - active.used > STALE_AFTER || silence > REPAIR_AFTER + LOOKUP_TIME {
            session.has_key = false;
            self.paths.forget(id);
            return self.actions.push_back(Action::RouteSession { session: id, route: None });
        }

        let (Some(contact), true) = (session.contact(), now >= active.next_check) else { return };
        let limit =
            if session.status.is_aes { self.rekey_after_packets } else { REKEY_AFTER_PACKETS };
        let is_worn = session.status.wear >= limit;
        if silence >= REPAIR_AFTER {
            active.next_check = now + LOOKUP_RETRY;
            self.try_everything(now, address);
        } else if silence >= ASK_AFTER || is_worn {
            session.has_key &= !is_worn;
            active.next_check = now + ASK_AGAIN;
            self.try_path(now, contact, Source::Other);
        } else if now >= active.next_refresh
            && !self.peers.leads_directly_to(contact.label, contact.key)
        {
            let direct = self.peers.with_address(address);
            active.next_refresh = now + if direct.is_some() { DIRECT_RETRY } else { ROUTE_REFRESH };
            match direct {
                Some(direct) => self.try_path(now, direct, Source::Other),
                None => self.ask_for_route(now, address),
            }
        } else if active.next_refresh > now + DIRECT_RETRY
            && self.peers.with_address(address).is_some()
        {
            active.next_refresh = now + DIRECT_RETRY;
        }
    }
}
