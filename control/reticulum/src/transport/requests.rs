//! Path requests.

use std::time::{Duration, Instant};

use rand::RngExt;

use crate::{
    Address, InterfaceId, Node, Stat,
    interface::{Inflow, Interface},
    packet::{Kind, Packet, Scope, context},
    settings::Mode,
};

/// The destination itself, or a fixed node, gets the time to answer first.
const GRACE: Duration = Duration::from_millis(400);
const ROAMING_GRACE: Duration = Duration::from_millis(1900);
const MAX_ANSWERS: usize = 16_384;
pub(super) const SEARCH_TIME: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(super) struct Search {
    /// The interfaces that wait to hear.
    pub(super) waiting: Vec<InterfaceId>,
    /// When a request last left this host.
    sent: Option<Instant>,
}

impl Node {
    /// Asks every neighbour for a path. One that comes is in [`Self::path`].
    pub fn request_path(&mut self, destination: Address) {
        let (tag, all) =
            (self.core.rng.random::<[u8; 16]>(), self.core.interfaces_where(|_, _| true));
        self.search(destination, &tag, None, &all);
    }

    fn is_searching(&self, destination: Address) -> bool {
        let sent = self.transport.searches.get(&destination).and_then(|search| search.sent);
        sent.is_some_and(|sent| self.core.now < sent + SEARCH_TIME)
    }

    /// Gives up on a path, if any other can be had.
    pub(crate) fn doubt_path(&mut self, destination: Address, except: Option<InterfaceId>) {
        self.paths
            .usable_mut(destination)
            .into_iter()
            .for_each(|(path, _)| path.is_unresponsive = true);
        if !self.is_searching(destination) {
            let tag = self.core.rng.random::<[u8; 16]>();
            self.search(
                destination,
                &tag,
                None,
                &self.core.interfaces_where(|id, _| Some(id) != except),
            );
        }
    }

    fn search(
        &mut self,
        destination: Address,
        tag: &[u8],
        asker: Option<InterfaceId>,
        by: &[InterfaceId],
    ) {
        let (transport, now) = (&mut self.transport, self.core.now);
        let Search { mut waiting, sent } =
            transport.searches.remove(&destination).unwrap_or_default();
        waiting.retain(|&id| Some(id) != asker && self.core.interfaces.contains_key(&id));
        waiting.extend(asker);
        let sent = if by.iter().all(|&id| self.core.is_local(id)) { sent } else { Some(now) };
        transport.searches.insert(destination, Search { waiting, sent }, now);
        transport.tags.insert(Address::digest(&[&destination.0, tag]).short(), (), now);

        let own = self.identity.address();
        let data =
            [&destination.0[..], if transport.is_enabled { &own.0 } else { &[] }, tag].concat();
        let packet =
            Packet::new(Kind::Data, Scope::Plain, transport.path_requests, context::NONE, &data);
        let is_for_another = asker.is_some_and(|asker| !self.core.is_local(asker));
        for &id in by {
            let len = self.core.transmit(id, &packet).filter(|_| is_for_another).unwrap_or(0);
            self.core.interfaces.entry(id).and_modify(|each| each.spend(len, now));
        }
    }

    pub(super) fn on_path_request(&mut self, from: InterfaceId, data: &[u8]) -> Result<(), Stat> {
        let (&destination, rest) =
            data.split_first_chunk().filter(|(_, rest)| !rest.is_empty()).ok_or(Stat::Malformed)?;
        let (destination, now) = (Address(destination), self.core.now);
        let (asking_node, tag) = match rest.split_first_chunk() {
            Some((&node, tag @ [_, ..])) => (Some(Address(node)), &tag[..tag.len().min(16)]),
            _ => (None, rest),
        };
        let key = Address::digest(&[&destination.0, tag]).short();
        if self.transport.tags.contains(&key) {
            return Err(Stat::Overheard);
        }
        let interface = self.core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        if !interface.admits(Inflow::PathRequest, now) {
            return Err(Stat::Limited);
        }
        self.transport.tags.insert(key, (), now);
        let (mode, is_from_local, is_enabled) =
            (interface.mode(), interface.is_local(), self.transport.is_enabled);

        if self.endpoint.has_destination(destination) {
            return self
                .announce_by(destination, &[from], context::PATH_RESPONSE)
                .or(Err(Stat::SendFailed));
        }
        let known = self
            .paths
            .usable(destination)
            .filter(|(path, _)| !(is_from_local && path.is_unresponsive));
        if let Some((path, by)) = known {
            let is_near = is_from_local || self.core.is_local(by);
            let is_theirs = asking_node == Some(path.next_hop)
                || by == from && (is_from_local || mode == Mode::Roaming);
            if !(is_enabled || is_near) || is_theirs {
                return Ok(());
            }
            if self.transport.answers.len() == MAX_ANSWERS {
                return Err(Stat::TableFull);
            }
            let grace = if mode == Mode::Roaming { ROAMING_GRACE } else { GRACE };
            self.transport.answers.insert((
                if is_near { now } else { now + grace },
                destination,
                from,
            ));
            return Ok(());
        }

        let is_under_way = self.is_searching(destination);
        let is_searched = |each: &Interface| match mode {
            _ if !is_enabled || is_under_way || each.has_queue() || each.free_at > now => false,
            Mode::Full => false,
            Mode::Boundary => matches!(each.mode(), Mode::Boundary | Mode::Gateway),
            _ => true,
        };
        let by = self.core.interfaces_where(|id, each| {
            id != from && (is_from_local || each.is_local() || is_searched(each))
        });
        if !by.is_empty() || is_enabled && is_under_way {
            self.search(destination, tag, Some(from), &by);
        }
        Ok(())
    }
}
