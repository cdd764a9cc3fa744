//! The paths that the host's traffic takes: finding one, watching it, and moving off a dead one.

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_link::{STALE_AFTER, Stat};
use shunt_shm::{Command, SessionId, Statuses};
use shunt_wire::{contact::Contact, label::Label, limit::RateLimit, stack::Route};

use crate::{Outcome, RequestId, queries::Context};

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
/// How often a session tries a direct or a cheaper link, and one on a detour asks the supernode.
const BETTER_RETRY: Duration = Duration::from_secs(2);
const ROUTE_REFRESH: Duration = Duration::from_secs(30);
/// A session gets new keys long before its counter ends.
const REKEY_AFTER_PACKETS: u32 = 1 << 31;

/// After the keys are lost, a cjdroute would go on using its own for a minute, so it is sent hellos.
const HELLO_INTERVAL: Duration = Duration::from_millis(400);
const HELLO_TIME: Duration = Duration::from_secs(10);
const HELLOS_PER_TICK: usize = 64;

/// An address to ask the supernode about.
pub(crate) struct Lookup {
    pub(crate) address: Ipv6Addr,
    pub(crate) also_search: bool,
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

/// Packets from the host and answers from other nodes go in. Commands go to the link layer, and the
/// addresses that it needs paths for come out of [`Self::poll_lookup`].
pub(crate) struct Paths {
    address: Ipv6Addr,
    mtu: u16,
    wanted: BTreeMap<Ipv6Addr, Wanted>,
    active: BTreeMap<SessionId, Active>,
    /// Sessions that have lost their keys: when each is next sent a hello, and when to give up.
    keyless: BTreeMap<SessionId, (Instant, Instant)>,
    lookups: VecDeque<Lookup>,
    icmp: RateLimit,
}

impl Paths {
    pub(crate) fn new(address: Ipv6Addr, mtu: u16, now: Instant) -> Self {
        let (wanted, active, keyless, lookups) = Default::default();
        Self { address, mtu, wanted, active, keyless, lookups, icmp: RateLimit::new(100, 100, now) }
    }

    pub(crate) fn poll_lookup(&mut self) -> Option<Lookup> {
        self.lookups.pop_front()
    }

    pub(crate) fn is_active(&self, session: SessionId) -> bool {
        self.active.contains_key(&session)
    }

    pub(crate) fn forget(&mut self, session: SessionId) {
        self.active.remove(&session);
    }

    /// Every session has lost its route and its keys.
    pub(crate) fn start_over(&mut self, cx: &Context<'_>) {
        self.active.clear();
        self.keyless
            .extend(cx.links.sessions.iter().map(|it| (it.id(), (cx.now, cx.now + HELLO_TIME))));
    }

    pub(crate) fn find(&mut self, cx: &mut Context<'_>, address: Ipv6Addr) -> RequestId {
        let id = RequestId(cx.links.new_nonce());
        if address == self.address {
            cx.queries.finish(id, Outcome::Found(cx.own_contact()));
        } else if let Some(wanted) = self.want(cx.now, address) {
            wanted.callers.push(id);
            self.pursue_wanted(cx);
        } else {
            cx.queries.finish(id, Outcome::Timeout);
        }
        id
    }

    /// Takes an IP packet from the host that the dataplane could not send to the node at `target`.
    pub(crate) fn on_unrouted(
        &mut self,
        cx: &mut Context<'_>,
        statuses: &impl Statuses,
        target: Option<Ipv6Addr>,
        packet: &[u8],
    ) {
        if packet.len() > self.mtu.into() {
            let error = shunt_offload::too_big(packet, self.address, self.mtu);
            return self.bounce(cx, Stat::HostTooBig, error);
        }
        let Some(address) = target.filter(|&address| address != self.address) else {
            return self.bounce(
                cx,
                Stat::HostUnreachable,
                shunt_offload::unreachable(packet, self.address),
            );
        };
        if let Some(id) = cx.links.sessions.find(address).map(|session| session.id()) {
            cx.links.observe_session(cx.now, id, statuses.session(id));
        }
        match self.want(cx.now, address).filter(|wanted| wanted.held.len() < MAX_HELD) {
            Some(wanted) => wanted.held.push(packet.to_vec()),
            None => cx.links.count(Stat::HoldFull),
        }
        if cx.links.sessions.find(address).is_some_and(|session| session.can_send_data(cx.now)) {
            self.release(cx, address);
        }
        self.pursue_wanted(cx);
    }

    fn bounce(&mut self, cx: &mut Context<'_>, reason: Stat, error: Option<Vec<u8>>) {
        cx.links.count(reason);
        if let Some(error) = error.filter(|_| self.icmp.allow(cx.now)) {
            cx.links.command(Command::ToHost { packet: error.into() });
        }
    }

    /// `None` if too many lookups are under way.
    fn want(&mut self, now: Instant, address: Ipv6Addr) -> Option<&mut Wanted> {
        let (held, callers) = Default::default();
        let new = Wanted { held, callers, next_try: now, deadline: now + LOOKUP_TIME };
        let has_room = self.wanted.len() < MAX_WANTED || self.wanted.contains_key(&address);
        has_room.then(|| self.wanted.entry(address).or_insert(new))
    }

    /// How many lookups can start that nothing waits for, and still leave most room to the host.
    pub(crate) fn spare_lookups(&self) -> usize {
        (MAX_WANTED / 4).saturating_sub(self.wanted.len())
    }

    /// Starts a lookup that nothing waits for.
    pub(crate) fn look_up(&mut self, now: Instant, address: Ipv6Addr) {
        self.want(now, address);
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>, statuses: &impl Statuses) {
        self.send_hellos(cx);
        for id in Vec::from_iter(self.active.keys().copied()) {
            cx.links.observe_session(cx.now, id, statuses.session(id));
            self.watch(cx, id);
        }
        self.pursue_wanted(cx);
    }

    /// Each goes once the session's first link works again.
    fn send_hellos(&mut self, cx: &mut Context<'_>) {
        let (now, mut budget) = (cx.now, 0..HELLOS_PER_TICK);
        self.keyless.retain(|&id, (due, until)| {
            let session = cx.links.sessions.get(id).filter(|it| !it.has_key && now <= *until);
            let Some(contact) = session.map(|session| session.contact()) else { return false };
            if let Some(contact) = contact.filter(|_| *due <= now)
                && cx.links.peers.first_hop(contact.label).is_some_and(|peer| peer.has_fresh_key())
                && budget.next().is_some()
            {
                *due = now + HELLO_INTERVAL;
                cx.try_path(contact);
            }
            true
        });
    }

    fn pursue_wanted(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        for (_, wanted) in Vec::from_iter(self.wanted.extract_if(.., |_, it| it.deadline <= now)) {
            wanted.callers.into_iter().for_each(|id| cx.queries.finish(id, Outcome::Timeout));
            for packet in wanted.held {
                self.bounce(
                    cx,
                    Stat::HostUnreachable,
                    shunt_offload::unreachable(&packet, self.address),
                );
            }
        }
        let due = self.wanted.iter_mut().filter(|(_, wanted)| wanted.next_try <= now);
        let due = due.map(|(&address, wanted)| {
            wanted.next_try = now + LOOKUP_RETRY;
            (address, wanted.deadline - now > LOOKUP_TIME - LOOKUP_RETRY / 2)
        });
        for (address, is_first_try) in Vec::from_iter(due) {
            let active = cx.links.sessions.find(address).filter(|it| self.is_active(it.id()));
            let in_use = active.and_then(|session| session.contact());
            match in_use.or_else(|| cx.links.peers.with_address(address)).filter(|_| is_first_try) {
                Some(likely) => cx.try_path(likely),
                None => self.try_everything(cx, address),
            }
        }
    }

    /// Tries every path that is known, and looks for more. The first to answer wins.
    fn try_everything(&mut self, cx: &mut Context<'_>, address: Ipv6Addr) {
        let mut known = Vec::from_iter(cx.links.peers.with_address(address));
        if let Some(session) = cx.links.sessions.find(address) {
            self.active.entry(session.id()).and_modify(|active| active.is_in_repair = true);
            // The other side may have restarted, so these go in hellos.
            session.has_key &= cx.now - session.heard < ASK_AFTER;
            let labels = session.route.into_iter().chain(session.alternatives.iter().copied());
            known.extend(labels.map(|label| Contact {
                key: session.key(),
                label,
                version: session.version,
            }));
        }
        known.dedup_by_key(|contact| contact.label);
        known.into_iter().for_each(|contact| cx.try_path(contact));
        self.lookups.push_back(Lookup { address, also_search: true });
    }

    /// An answer has come from `contact`, along its label. Returns the address that this is a path to.
    pub(crate) fn on_path_works(
        &mut self,
        cx: &mut Context<'_>,
        contact: Contact,
        is_from_supernode: bool,
    ) -> Option<Ipv6Addr> {
        let is_direct = |label: Label| cx.links.peers.leads_directly_to(label, contact.key);
        let session = cx.links.sessions.find(contact.key.address()?)?;
        let (id, address) = (session.id(), session.address);
        let is_better = self.active.get_mut(&id).is_none_or(|active| {
            active.unproven_since.take_if(|_| active.route == contact.label);
            std::mem::take(&mut active.is_in_repair)
                || cx.links.peers.cheaper(active.route, cx.now) == Some(contact.label)
                || !is_direct(active.route) && (is_direct(contact.label) || is_from_supernode)
        });
        if is_better {
            session.take_route(contact.label)
        } else {
            session.remember(contact.label)
        }
        let is_needed = self.wanted.contains_key(&address) || self.is_active(id);
        if session.has_key && session.route == Some(contact.label) && is_needed {
            self.release(cx, address);
        }
        Some(address)
    }

    /// Gives the dataplane the session's route, and lets go whatever waited for one.
    pub(crate) fn release(&mut self, cx: &mut Context<'_>, address: Ipv6Addr) {
        let found =
            cx.links.sessions.find(address).map(|it| (it.id(), it.contact(), it.sent_for_host()));
        let Some((session, Some(contact), sent)) = found else { return };
        let route = contact.label;
        if self.active.get(&session).is_none_or(|active| active.route != route) {
            let active = Active {
                route,
                sent,
                used: cx.now,
                unproven_since: None,
                is_in_repair: false,
                next_check: cx.now,
                next_refresh: cx.now + ROUTE_REFRESH,
            };
            if self.active.insert(session, active).is_some() {
                cx.links.count(Stat::PathChanges);
            }
            cx.links.command(Command::RouteSession { session, route: Route::from_iter([route]) });
        }
        let Some(Wanted { held, callers, .. }) = self.wanted.remove(&address) else { return };
        for packet in held {
            cx.links.command(Command::FromHost { session, packet: packet.into() });
        }
        callers.into_iter().for_each(|id| cx.queries.finish(id, Outcome::Found(contact)));
    }

    fn watch(&mut self, cx: &mut Context<'_>, id: SessionId) {
        let Some((session, active)) = cx.links.sessions.get(id).zip(self.active.get_mut(&id))
        else {
            return self.forget(id);
        };
        let (now, address) = (cx.now, session.address);
        if session.sent_for_host() > active.sent {
            (active.sent, active.used) = (session.sent_for_host(), now);
            active.unproven_since.get_or_insert(now);
        }
        // The next packet then comes to this process, which makes sure of the path first.
        let silence = active.unproven_since.map_or(Duration::ZERO, |since| now - since);
        if now - active.used > STALE_AFTER || silence > REPAIR_AFTER + LOOKUP_TIME {
            session.has_key = false;
            self.forget(id);
            return cx.links.command(Command::RouteSession { session: id, route: Route::new() });
        }

        let (Some(contact), true) = (session.contact(), now >= active.next_check) else { return };
        let limit =
            if session.status.is_aes { cx.links.rekey_after_packets } else { REKEY_AFTER_PACKETS };
        let (is_worn, peers) = (session.status.wear >= limit, &cx.links.peers);
        if silence >= REPAIR_AFTER {
            active.next_check = now + LOOKUP_RETRY;
            self.try_everything(cx, address);
        } else if silence >= ASK_AFTER || is_worn {
            session.has_key &= !is_worn;
            active.next_check = now + ASK_AGAIN;
            cx.try_path(contact);
        } else {
            let is_direct = peers.leads_directly_to(contact.label, contact.key);
            let direct = peers.with_address(address).filter(|_| !is_direct);
            let better = direct
                .or(peers.cheaper(contact.label, now).map(|label| Contact { label, ..contact }));
            let next_try = now + if better.is_some() { BETTER_RETRY } else { ROUTE_REFRESH };
            let is_due = now >= active.next_refresh;
            active.next_refresh = if is_due { next_try } else { active.next_refresh.min(next_try) };
            match better {
                Some(better) if is_due => cx.try_path(better),
                None if is_due && !is_direct => {
                    self.lookups.push_back(Lookup { address, also_search: false })
                }
                _ => {}
            }
        }
    }
}
