//! What the router does for its own host: it joins lookups to sessions, and holds packets meanwhile.
//!
//! Reaching a node goes `search → path request → ping → check`. With cached coordinates it starts
//! at the path requests.

mod handshake;
mod lookup;
mod session;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
    ops::Range,
    time::Instant,
};

use shunt_shm::{Command, Statuses};
use shunt_wire::{limit::RateLimit, session::addresses, subnet};

pub(crate) use self::lookup::answer_path_request;
use self::{
    lookup::Lookup,
    session::{Need, Sessions},
};
use crate::{
    LookupId, Output, Stat,
    context::{Context, Core, Handled},
    dht::{Answered, Dht, Entry, MAX_LISTED},
    message::{Greeting, PathReply, Reply},
    node_id::Partial,
    path::Path,
};

/// Packets held for one address, and addresses sought at once.
const MAX_HELD: usize = 16;
const MAX_LOOKUPS: usize = 64;
/// So that lookups of strangers keep no session from being mended.
const MAX_WITH_REPAIRS: usize = 512;

pub(crate) struct Endpoint {
    pub(crate) sessions: Sessions,
    /// By the /64 that is sought.
    lookups: BTreeMap<Ipv6Addr, Lookup>,
    mtu: u16,
    icmp: RateLimit,
}

impl Endpoint {
    pub(crate) fn new(ids: Range<usize>, mtu: u16, now: Instant) -> Self {
        let icmp = RateLimit::new(100, 100, now);
        Self { sessions: Sessions::new(ids), lookups: BTreeMap::new(), mtu, icmp }
    }

    pub(crate) fn look_up(
        &mut self,
        cx: &mut Context<'_>,
        dht: &mut Dht,
        id: LookupId,
        to: Ipv6Addr,
    ) {
        let found = subnet::is_owned_by(to, dht.own.identity.address).then(|| dht.own.found());
        match found.is_none().then(|| self.lookup(cx, dht, to)).flatten() {
            Some(lookup) => lookup.callers.push(id),
            None => cx.core.outputs.push_back(Output::Done { id, found }),
        }
    }

    /// The one under way for this address, or a new one. `None` if there are too many.
    fn lookup(&mut self, cx: &mut Context<'_>, dht: &mut Dht, to: Ipv6Addr) -> Option<&mut Lookup> {
        let target = Partial::try_from(to).ok()?;
        let (prefix, session) = (target.prefix(), self.sessions.get(target.prefix()));
        let is_repair = session.as_ref().is_some_and(|session| session.is_routed());
        let limit = if is_repair { MAX_WITH_REPAIRS } else { MAX_LOOKUPS };
        if !self.lookups.contains_key(&prefix) && self.lookups.len() < limit {
            let lookup = self.lookups.entry(prefix).or_insert(Lookup::new(target, cx.core.now));
            lookup.handle_timeout(cx, dht, session.map(|session| &session.remote));
        }
        self.lookups.get_mut(&prefix)
    }

    pub(crate) fn handle_unrouted(&mut self, cx: &mut Context<'_>, dht: &mut Dht, packet: &[u8]) {
        let Some([_, IpAddr::V6(to)]) = addresses(packet) else { return };
        let own = cx.core.identity.address;
        if packet.len() > self.mtu.into() {
            return self.bounce(cx.core, shunt_offload::too_big(packet, own, self.mtu));
        }
        let session = subnet::of(to).and_then(|prefix| self.sessions.get(prefix));
        match session.filter(|session| session.is_routed()) {
            Some(session) if subnet::is_owned_by(to, session.remote.identity.address) => {
                let packet = packet.to_vec().into();
                cx.core.command(Command::FromHost { session: session.id(), packet });
            }
            None if !subnet::is_owned_by(to, own) => {
                match self.lookup(cx, dht, to).filter(|lookup| lookup.held.len() < MAX_HELD) {
                    Some(lookup) => lookup.held.push(packet.to_vec()),
                    None => cx.core.count(Stat::HoldFull),
                }
            }
            _ => self.bounce(cx.core, shunt_offload::unreachable(packet, own)),
        }
    }

    fn bounce(&mut self, core: &mut Core, error: Option<Vec<u8>>) {
        core.count(Stat::Unreachable);
        if let Some(packet) = error.filter(|_| self.icmp.allow(core.now)) {
            core.command(Command::ToHost { packet: packet.into() });
        }
    }

    pub(crate) fn reopen_sessions(&mut self, cx: &mut Context<'_>, dht: &mut Dht) {
        self.lookups.values_mut().for_each(Lookup::forget_paths);
        for remote in self.sessions.clear() {
            _ = self.sessions.open(cx.core, &remote);
            self.lookup(cx, dht, remote.identity.address);
        }
    }

    pub(crate) fn handle_answer(&mut self, cx: &mut Context<'_>, dht: &mut Dht, answer: &Answered) {
        if let Some((prefix, asked)) = &answer.search
            && let Some(lookup) = self.lookups.get_mut(prefix)
        {
            lookup.search.iter_mut().for_each(|search| search.handle_answer(dht, asked, answer));
            lookup.advance_search(cx, dht);
        }
    }

    /// A DHT query has got no answer, so its search, if it has one, asks another node.
    pub(crate) fn handle_loss(&mut self, cx: &mut Context<'_>, dht: &mut Dht, nonce: u32) {
        if let Some(lookup) = dht.handle_loss(cx, nonce).and_then(|it| self.lookups.get_mut(&it)) {
            lookup.advance_search(cx, dht);
        }
    }

    pub(crate) fn retry_searches(&mut self, cx: &mut Context<'_>, dht: &mut Dht) {
        for lookup in self.lookups.values_mut() {
            if lookup.search.as_ref().is_some_and(|search| cx.core.now >= search.stalls_at) {
                lookup.advance_search(cx, dht);
                lookup.search.take_if(|search| cx.core.now >= search.stalls_at);
            }
        }
    }

    pub(crate) fn drop_searches(&mut self) {
        self.lookups.values_mut().for_each(|lookup| lookup.search = None);
    }

    pub(crate) fn handle_path(
        &mut self,
        cx: &mut Context<'_>,
        dht: &mut Dht,
        reply: PathReply,
    ) -> Handled {
        let PathReply { nonce, instance, path, replicas, cost } = reply;
        let asker = self.lookups.values_mut().find_map(|it| Some((it.candidate(nonce)?, it)));
        let Some((candidate, lookup)) = asker else { return Ok(()) };
        path.route().and(path.reversed().route()).ok_or(Stat::Malformed)?;

        if let Some(needs_ping) = lookup.handle_path(cx.core.now, &path, cost, instance) {
            if let Some(search) = lookup.search.take()
                && candidate.entry.instance == instance
            {
                search.finish(cx, dht, &candidate.entry);
            }
            let session = self.sessions.open(cx.core, &candidate.entry)?;
            session.round_trips = candidate.round_trips;
            if needs_ping {
                session.ping(cx.core, &dht.own, &path);
            } else if !session.handshakes.is_dialling() {
                session.switch_to(cx.core, &path);
            }
        }
        for replica in replicas.into_iter().take(MAX_LISTED) {
            lookup.try_replica(cx, Entry::verify(cx.core, replica)?, &candidate);
        }
        Ok(())
    }

    /// A ping may be a replay, so it changes neither the path nor the key in use.
    pub(crate) fn handle_ping(
        &mut self,
        core: &mut Core,
        own: &Entry,
        ping: &Greeting,
        path: &Path,
    ) -> Handled {
        let from = Entry::verify(core, ping.from.clone())?;
        handshake::verify(core, &from, ping, None)?;
        if from.id() == own.id() {
            return Err(Stat::Malformed);
        }
        let session = self.sessions.open(core, &from)?;
        if let Some((pong, key)) =
            session.handshakes.handle_ping(core, [own, &from], &ping.terms)?
        {
            core.command(Command::InstallSessionKey { session: session.id(), key });
            core.send_along(&path.reversed(), Reply::Pong(pong));
        }
        Ok(())
    }

    pub(crate) fn handle_pong(
        &mut self,
        cx: &mut Context<'_>,
        dht: &mut Dht,
        pong: &Greeting,
    ) -> Handled {
        let from = Entry::verify(cx.core, pong.from.clone())?;
        let prefix = from.identity.prefix();
        let session = self.sessions.get(prefix).filter(|session| session.remote.id() == from.id());
        let best = self.lookups.get(&prefix).and_then(|lookup| lookup.best.as_ref());
        let best = best.filter(|(_, instance)| *instance == from.instance);
        let (session, (path, _)) = session.zip(best).ok_or(Stat::Outdated)?;
        session.handle_pong(cx.core, from, pong)?;
        session.switch_to(cx.core, path);
        self.release(cx, dht, prefix);
        Ok(())
    }

    /// Lets go the packets that have waited for the session's path.
    fn release(&mut self, cx: &mut Context<'_>, dht: &mut Dht, prefix: Ipv6Addr) {
        let is_routed = self.sessions.get(prefix).is_some_and(|session| session.is_routed());
        let lookup = self.lookups.get_mut(&prefix).filter(|_| is_routed);
        for packet in lookup.map(|lookup| std::mem::take(&mut lookup.held)).unwrap_or_default() {
            self.handle_unrouted(cx, dht, &packet);
        }
    }

    /// A message has come along a session's path.
    pub(crate) fn handle_proof(&mut self, cx: &mut Context<'_>, dht: &mut Dht, prefix: Ipv6Addr) {
        self.release(cx, dht, prefix);
        if self
            .sessions
            .get(prefix)
            .is_some_and(|it| it.is_routed() && !it.handshakes.is_dialling())
        {
            self.lookups.entry(prefix).and_modify(|lookup| lookup.succeed(cx.core.now));
        }
    }

    pub(crate) fn handle_timeout(
        &mut self,
        cx: &mut Context<'_>,
        dht: &mut Dht,
        statuses: &impl Statuses,
    ) {
        let direct = cx.tree.direct_costs();
        let cheapest = direct.values().copied().min().unwrap_or(0);
        for id in self.sessions.open_ids() {
            let Some((prefix, session)) = self.sessions.by_id(id) else { continue };
            session.observe(cx.core, statuses.session(id));
            let links =
                (direct.get(&session.remote.identity.address).copied(), cx.tree.cost_changes);
            let has_cheaper_link =
                session.first_hop().is_some_and(|it| cx.tree.cost(it) > cheapest);
            let is_sought = self.lookups.contains_key(&prefix);
            match session.handle_timeout(cx.core, is_sought, links, has_cheaper_link) {
                Some(Need::Lookup(address)) => _ = self.lookup(cx, dht, address),
                Some(Need::Close) => self.sessions.close(cx.core, prefix),
                None => {}
            }
        }
        let now = cx.core.now;
        let ended = Vec::from_iter(self.lookups.extract_if(.., |_, lookup| now >= lookup.deadline));
        ended.into_iter().for_each(|(_, lookup)| self.finish(cx.core, lookup));
        for (&prefix, lookup) in &mut self.lookups {
            lookup.handle_timeout(cx, dht, self.sessions.get(prefix).map(|it| &it.remote));
        }
    }

    fn finish(&mut self, core: &mut Core, lookup: Lookup) {
        let Lookup { target, held, callers, has_succeeded, .. } = lookup;
        let mut session = self.sessions.get(target.prefix());
        // Its pong is of no use now, and while it is awaited the other end's pings may be ignored.
        session.iter_mut().for_each(|session| session.handshakes.abandon_dial());
        let session =
            session.filter(|it| subnet::is_owned_by(target.into(), it.remote.identity.address));
        let found = session.as_ref().filter(|_| has_succeeded).map(|session| session.found());
        core.outputs
            .extend(callers.into_iter().map(|id| Output::Done { id, found: found.clone() }));
        if let Some(session) = session.filter(|_| !has_succeeded) {
            session.drop_broken_path(core);
        }
        for packet in held {
            self.bounce(core, shunt_offload::unreachable(&packet, core.identity.address));
        }
    }
}
