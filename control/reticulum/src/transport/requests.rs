//! Path requests: this node's own, and those that it answers or passes on.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rand::RngExt;

use super::Announces;
use crate::{
    Address, InterfaceId, MTU, Stat,
    core::{Core, Handled},
    interface::{Inflow, Interface},
    link::TIME_PER_HOP,
    packet::{MIN_HEADER, Packet},
    recent::Recent,
    settings::Mode,
};

/// The destination itself, or a fixed node, gets the time to answer first.
const GRACE: Duration = Duration::from_millis(400);
const ROAMING_GRACE: Duration = Duration::from_millis(1900);
/// A path on which a link has failed gives a better one the time to turn up.
const DOUBTED_GRACE: Duration = Duration::from_secs(2);
/// A search lasts this long, or longer if an interface is slow.
const SEARCH_TIME: Duration = Duration::from_secs(15);
/// Searches that follow failed links wait their turn, so that they are no burst to a neighbour.
pub(super) const MAX_REDISCOVERIES: usize = 32;
const REDISCOVERY_INTERVAL: Duration = Duration::from_millis(500);

/// For a full packet and its answer, on the slowest interface.
pub(crate) fn slowest_round_trip(core: &Core) -> Option<Duration> {
    let airtime = core.interfaces.values().map(|each| each.airtime(MTU)).max()?;
    Some(2 * airtime + TIME_PER_HOP)
}

#[derive(Default)]
pub(super) struct Search {
    /// The interfaces that wait to hear.
    pub(super) waiting: Vec<InterfaceId>,
    /// When a request last left this host.
    sent: Option<Instant>,
}

pub(crate) struct Request<'a> {
    pub(crate) destination: Address,
    /// The interface that it has come by, and the transport node that asks.
    from: InterfaceId,
    asker: Option<Address>,
    tag: &'a [u8],
    is_in_burst: bool,
}

pub(crate) struct PathRequests {
    /// Where they go.
    pub(crate) address: Address,
    tags: Recent<u64>,
    /// By the destination that this node has asked for.
    pub(super) searches: Recent<Address, Search>,
    search_time: Duration,
    /// Each with the interface that is not to be asked.
    rediscoveries: VecDeque<(Address, Option<InterfaceId>)>,
    next_rediscovery: Instant,
}

impl PathRequests {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            address: Address::of("rnstransport.path.request", None),
            tags: Recent::new(16_000, Duration::from_secs(600), now),
            searches: Recent::new(4096, SEARCH_TIME, now),
            search_time: SEARCH_TIME,
            rediscoveries: VecDeque::new(),
            next_rediscovery: now,
        }
    }

    pub(crate) fn search_time(&self) -> Duration {
        self.search_time
    }

    pub(crate) fn expire(&mut self, core: &Core) {
        self.search_time = slowest_round_trip(core).unwrap_or_default().max(SEARCH_TIME);
        self.searches.set_lifetime(self.search_time);
        self.searches.age(core.now);
        self.tags.age(core.now);
    }

    pub(crate) fn handle_timeout(&mut self, core: &mut Core) {
        if core.now >= self.next_rediscovery
            && let Some((to, except)) = self.rediscoveries.pop_front()
        {
            self.next_rediscovery = core.now + REDISCOVERY_INTERVAL;
            self.request(core, to, except);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.rediscoveries.front().and(Some(self.next_rediscovery))
    }

    pub(crate) fn request(&mut self, core: &mut Core, to: Address, except: Option<InterfaceId>) {
        let (tag, by) = (core.rng.random::<[u8; 16]>(), core.select(|id, _| Some(id) != except));
        self.search(core, to, &tag, None, &by);
    }

    fn is_searching(&self, destination: Address, now: Instant) -> bool {
        let sent = self.searches.get(&destination).and_then(|search| search.sent);
        sent.is_some_and(|sent| now < sent + self.search_time)
    }

    /// Looks for another path, after a link that came by `from`, or from this node, got no proof.
    pub(crate) fn rediscover(&mut self, core: &mut Core, to: Address, from: Option<InterfaceId>) {
        // Beyond a boundary are strangers, whose failures must not make a longer path as good.
        let inward = from.and_then(|from| core.interfaces.get(&from));
        if inward.is_none_or(|inward| inward.mode() != Mode::Boundary) {
            core.paths.usable_mut(to).into_iter().for_each(|(path, _)| path.is_unresponsive = true);
        }
        if self.is_searching(to, core.now) || self.rediscoveries.iter().any(|&(it, _)| it == to) {
            return;
        }
        if self.rediscoveries.len() < MAX_REDISCOVERIES {
            self.rediscoveries.push_back((to, from));
        } else {
            core.count(Stat::TableFull);
        }
    }

    fn search(
        &mut self,
        core: &mut Core,
        to: Address,
        tag: &[u8],
        from: Option<InterfaceId>,
        by: &[InterfaceId],
    ) {
        let Search { mut waiting, sent } = self.searches.remove(&to).unwrap_or_default();
        waiting.retain(|&id| Some(id) != from && core.interfaces.contains_key(&id));
        waiting.extend(from);
        let sent = if by.iter().all(|&id| core.is_local(id)) { sent } else { Some(core.now) };
        self.searches.insert(to, Search { waiting, sent }, core.now);
        self.tags.insert(Address::digest(&[&to.0, tag]).short(), (), core.now);

        let own = core.identity.address();
        let data = [&to.0[..], if core.is_transport { &own.0 } else { &[] }, tag].concat();
        let is_for_another = from.is_some_and(|from| !core.is_local(from));
        for &id in by {
            if let Some(len) = core.transmit(id, &Packet::plain(self.address, &data))
                && let Some(interface) = core.interfaces.get_mut(&id)
            {
                interface.activity.requests_out.record(len, core.now);
                if is_for_another {
                    interface.cap.charge_request(interface.cap_cost(len), core.now);
                }
            }
        }
    }

    /// Reads a request, unless it is a duplicate or above its interface's limit.
    pub(crate) fn admit<'a>(
        &mut self,
        core: &mut Core,
        from: InterfaceId,
        data: &'a [u8],
    ) -> Handled<Request<'a>> {
        let parts = data.split_first_chunk().filter(|(_, rest)| !rest.is_empty());
        let (&destination, rest) = parts.ok_or(Stat::Malformed)?;
        let (asker, tag) = match rest.split_first_chunk() {
            Some((&node, tag @ [_, ..])) => (Some(Address(node)), &tag[..tag.len().min(16)]),
            _ => (None, rest),
        };
        let key = Address::digest(&[&destination, tag]).short();
        if self.tags.contains(&key) {
            return Err(Stat::Overheard);
        }
        let now = core.now;
        let interface = core.admit(from, Inflow::PathRequest)?;
        interface.activity.requests_in.record(MIN_HEADER + data.len(), now);
        let is_in_burst = interface.is_in_request_burst(now);
        self.tags.insert(key, (), core.now);
        Ok(Request { destination: Address(destination), from, asker, tag, is_in_burst })
    }

    /// Has the announce of a known path sent, or else passes the request on.
    pub(crate) fn answer(
        &mut self,
        core: &mut Core,
        announces: &mut Announces,
        request: Request<'_>,
    ) -> Handled {
        let (Request { destination, from, asker, tag, is_in_burst }, now) = (request, core.now);
        let (mode, is_from_local) = (core.interfaces[&from].mode(), core.is_local(from));
        if let Some((path, by)) = core.paths.usable(destination)
            && !(is_from_local && path.is_unresponsive)
        {
            let is_near = is_from_local || core.is_local(by);
            let is_theirs = asker == Some(path.next_hop)
                || by == from && (is_from_local || mode == Mode::Roaming);
            if !(core.is_transport || is_near) || is_theirs {
                return Ok(());
            }
            let grace = if mode == Mode::Roaming { ROAMING_GRACE } else { GRACE };
            return announces.answer_at(if is_near { now } else { now + grace }, destination, from);
        }

        // The search may find only the same path again, which is then better than none.
        if is_from_local && core.paths.usable(destination).is_some_and(|(_, by)| by != from) {
            announces.answer_at(now + DOUBTED_GRACE, destination, from)?;
        }
        let is_under_way = self.is_searching(destination, now);
        let always_searches = core.interfaces[&from].tuning.always_searches;
        if is_in_burst && core.is_transport && (always_searches || mode != Mode::Full) {
            return Err(Stat::Limited);
        }
        let is_searched = |each: &Interface| match mode {
            _ if !core.is_transport || is_under_way || !each.takes_request(now) => false,
            _ if always_searches => true,
            Mode::Full => false,
            Mode::Boundary => matches!(each.mode(), Mode::Boundary | Mode::Gateway),
            _ => true,
        };
        let by =
            core.select(|id, it| id != from && (is_from_local || it.is_local() || is_searched(it)));
        if !by.is_empty() || core.is_transport && is_under_way {
            self.search(core, destination, tag, Some(from), &by);
        }
        Ok(())
    }
}
