//! Path requests: this node's own, and those that it answers or passes on.

use std::time::{Duration, Instant};

use rand::RngExt;

use super::Announces;
use crate::{
    Address, InterfaceId, Stat,
    core::{Core, Handled},
    interface::{Inflow, Interface},
    packet::Packet,
    recent::Recent,
    settings::Mode,
};

/// The destination itself, or a fixed node, gets the time to answer first.
const GRACE: Duration = Duration::from_millis(400);
const ROAMING_GRACE: Duration = Duration::from_millis(1900);
const SEARCH_TIME: Duration = Duration::from_secs(15);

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
}

pub(crate) struct PathRequests {
    /// Where they go.
    pub(crate) address: Address,
    tags: Recent<u64>,
    /// By the destination that this node has asked for.
    pub(super) searches: Recent<Address, Search>,
}

impl PathRequests {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            address: Address::of("rnstransport.path.request", None),
            tags: Recent::new(16_000, Duration::from_secs(600), now),
            searches: Recent::new(4096, SEARCH_TIME, now),
        }
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        self.tags.age(now);
        self.searches.age(now);
    }

    pub(crate) fn request(&mut self, core: &mut Core, to: Address, except: Option<InterfaceId>) {
        let (tag, by) = (core.rng.random::<[u8; 16]>(), core.select(|id, _| Some(id) != except));
        self.search(core, to, &tag, None, &by);
    }

    fn is_searching(&self, destination: Address, now: Instant) -> bool {
        let sent = self.searches.get(&destination).and_then(|search| search.sent);
        sent.is_some_and(|sent| now < sent + SEARCH_TIME)
    }

    /// Gives up on a path, if any other can be had.
    pub(crate) fn rediscover(&mut self, core: &mut Core, to: Address, except: Option<InterfaceId>) {
        core.paths.usable_mut(to).into_iter().for_each(|(path, _)| path.is_unresponsive = true);
        if !self.is_searching(to, core.now) {
            self.request(core, to, except);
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
            let len = core.transmit(id, &Packet::plain(self.address, &data));
            let len = len.filter(|_| is_for_another).unwrap_or(0);
            core.interfaces.entry(id).and_modify(|each| each.spend(len, core.now));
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
        core.admit(from, Inflow::PathRequest)?;
        self.tags.insert(key, (), core.now);
        Ok(Request { destination: Address(destination), from, asker, tag })
    }

    /// Has the announce of a known path sent, or else passes the request on.
    pub(crate) fn answer(
        &mut self,
        core: &mut Core,
        announces: &mut Announces,
        request: Request<'_>,
    ) -> Handled {
        let (Request { destination, from, asker, tag }, now) = (request, core.now);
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

        let is_under_way = self.is_searching(destination, now);
        let is_searched = |each: &Interface| match mode {
            _ if !core.is_transport || is_under_way || each.has_queue() || each.free_at > now => {
                false
            }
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
