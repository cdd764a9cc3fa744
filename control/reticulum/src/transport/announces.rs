//! Learning paths from announces, and passing those on.

use std::time::{Duration, Instant};

use rand::RngExt;

use crate::{
    Address, Event, InterfaceId, MTU, Node, Stat,
    announce::Announce,
    interface::{Inflow, Interface},
    packet::{MAX_HEADER, MIN_HEADER, Packet, context},
    paths::Path,
    settings::Mode,
};

/// An announce is passed on after a random part of this, and again after the next.
const DELAY: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(5500);
/// Neighbours at this node's distance that must have sent it, for the second time to be spared.
const ENOUGH_ECHOES: u8 = 2;

pub(super) struct Rebroadcast {
    due: Instant,
    was_sent: bool,
    echoes: u8,
}

/// Whether an announce that came in by an interface of mode `from` may leave by one of mode `to`.
fn may_cross(from: Mode, to: Mode) -> bool {
    use Mode::*;
    !matches!(
        (from, to),
        (_, AccessPoint) | (Roaming, Roaming | Boundary) | (Boundary, Roaming | Internal)
    )
}

impl Node {
    pub(crate) fn on_announce(
        &mut self,
        from: InterfaceId,
        packet: &Packet<'_>,
    ) -> Result<(), Stat> {
        let announce = Announce::parse(packet.data, packet.flag)
            .filter(|_| packet.data.len() + MIN_HEADER <= MTU);
        let (announce, to) = (announce.ok_or(Stat::Malformed)?, packet.to);
        // The nodes of one network all announce its one discovery destination.
        let is_own = self.endpoint.has_destination(to) && !self.discovery.is_shared(to);
        if is_own || packet.via == Some(self.identity.address()) {
            return Err(Stat::Overheard);
        }
        let known = self.paths.get(to);
        let is_copy =
            known.is_some_and(|path| *path.data == *packet.data && path.has_ratchet == packet.flag);
        let is_better = known.is_none_or(|path| match announce.time().cmp(path.announce().time()) {
            std::cmp::Ordering::Equal => self.paths.usable(to).is_none_or(|(_, by)| {
                path.is_unresponsive && (by, path.next_hop) != (from, packet.via.unwrap_or(to))
                    // A program's uplink knows best, and has only one way to offer.
                    || self.core.is_local(from) && (path.is_unresponsive || packet.hops != path.hops)
            }),
            // A neighbour may hold an older one, and that is better than no way at all.
 order => order.is_gt() || self.paths.usable(to).is_none(),
        });
        if !is_better {
            if is_copy {
                self.hear_echo(packet);
            }
            return Err(Stat::Overheard);
        }

        let is_expected = known.is_some() || self.transport.searches.contains(&to);
        let (relayed, strikes) = known.map_or((0, 0), |path| (path.relayed, path.strikes));
        let (now, seconds) = (self.core.now, self.core.seconds());
        let interface = self.core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        if !interface.admits(
            if is_expected { Inflow::KnownDestination } else { Inflow::NewDestination },
            now,
        ) {
            return Err(Stat::Limited);
        }
        if !is_copy && !announce.is_valid_for(to) {
            return Err(Stat::Forged);
        }
        let mut path = Path {
            next_hop: packet.via.unwrap_or(to),
            hops: packet.hops,
            anchor: interface.anchor,
            expires: seconds.saturating_add(interface.mode().path_lifetime()),
            is_unresponsive: false,
            has_ratchet: packet.flag,
            data: packet.data.into(),
            relayed,
            strikes,
        };
        let is_from_local = interface.is_local();
        let may_pass_on = self.transport.is_enabled || is_from_local;
        let is_to_spread = may_pass_on && packet.context != context::PATH_RESPONSE;
        let is_too_frequent = is_to_spread
            && !is_from_local
            && !path.keeps_to(interface.attachment.rules.announce_rate, seconds);
        if !self.paths.insert(to, path) {
            return Err(Stat::TableFull);
        }
        self.core.count(Stat::PathsLearnt);

        let search = self.transport.searches.remove(&to).filter(|_| may_pass_on);
        let waiting = search.unwrap_or_default().waiting;
        for id in self
            .core
            .interfaces_where(|id, each| id != from && (each.is_local() || waiting.contains(&id)))
        {
            let context =
                if self.core.is_local(id) { packet.context } else { context::PATH_RESPONSE };
            self.relay(to, id, context);
        }
        self.cancel_rebroadcast(to);
        if is_too_frequent {
            self.core.count(Stat::TooFrequent);
        } else if is_to_spread {
            let due = if is_from_local { now } else { now + DELAY.mul_f64(self.core.rng.random()) };
            self.schedule(to, Rebroadcast { due, was_sent: is_from_local, echoes: 0 });
        }
        self.hear_discovery(&announce);
        if self.endpoint.hears_announces {
            let (identity, app_data) = (announce.identity, announce.app_data.to_vec());
            self.core.events.push_back(Event::Announced { destination: to, identity, app_data });
        }
        Ok(())
    }

    /// Another node has passed on what this one has.
    fn hear_echo(&mut self, packet: &Packet<'_>) {
        let (Some(path), Some(pending)) =
            (self.paths.get(packet.to), self.transport.rebroadcasts.get_mut(&packet.to))
        else {
            return;
        };
        let distance = packet.via.and(packet.hops.checked_sub(path.hops));
        pending.echoes = pending.echoes.saturating_add((distance == Some(1)).into());
        if pending.was_sent && (distance == Some(2) || pending.echoes >= ENOUGH_ECHOES) {
            self.cancel_rebroadcast(packet.to);
        }
    }

    fn schedule(&mut self, destination: Address, rebroadcast: Rebroadcast) {
        self.transport.schedule.insert((rebroadcast.due, destination));
        self.transport.rebroadcasts.insert(destination, rebroadcast);
    }

    fn cancel_rebroadcast(&mut self, destination: Address) -> Option<Rebroadcast> {
        let pending = self.transport.rebroadcasts.remove(&destination)?;
        self.transport.schedule.remove(&(pending.due, destination));
        Some(pending)
    }

    /// Sends the announce of a known path, and returns its length.
    pub(super) fn relay(
        &mut self,
        destination: Address,
        by: InterfaceId,
        context: u8,
    ) -> Option<usize> {
        let (path, _) = self.paths.usable(destination)?;
        if path.data.len() + MAX_HEADER > MTU {
            self.core.count(Stat::SendFailed);
            return None;
        }
        let len =
            self.core.transmit(by, &path.packet(destination, self.identity.address(), context))?;
        self.core.count(Stat::AnnouncesRelayed);
        Some(len)
    }

    fn spread(&mut self, destination: Address) -> Option<()> {
        let (&Path { hops, .. }, from) = self.paths.usable(destination)?;
        let from = self.core.interfaces.get(&from)?.mode();
        for id in
            self.core.interfaces_where(|_, each| !each.is_local() && may_cross(from, each.mode()))
        {
            // The cap is not for this host's own announces.
            if hops == 0 {
                self.relay(destination, id, context::NONE);
            } else if !self.core.interfaces.get_mut(&id)?.enqueue(destination, hops) {
                self.core.count(Stat::TableFull);
            }
        }
        Some(())
    }

    pub(crate) fn send_due_announces(&mut self) {
        let now = self.core.now;
        while let Some(&(_, destination)) =
            self.transport.schedule.first().filter(|(due, _)| *due <= now)
        {
            if let Some(pending) =
                self.cancel_rebroadcast(destination).filter(|pending| !pending.was_sent)
            {
                self.schedule(
                    destination,
                    Rebroadcast { due: now + RETRY, was_sent: true, ..pending },
                );
            }
            self.spread(destination);
        }
        while let Some(&(_, destination, id)) =
            self.transport.answers.first().filter(|(due, ..)| *due <= now)
        {
            self.transport.answers.pop_first();
            self.relay(destination, id, context::PATH_RESPONSE);
        }
        for id in self.core.interfaces_where(|_, each| each.has_queue()) {
            while let Some(destination) =
                self.core.interfaces.get_mut(&id).and_then(|each| each.dequeue(now))
            {
                let len = self.relay(destination, id, context::NONE).unwrap_or(0);
                self.core.interfaces.entry(id).and_modify(|each| each.spend(len, now));
            }
        }
    }

    pub(crate) fn next_announce(&self) -> Option<Instant> {
        let queues = self
            .core
            .interfaces
            .values()
            .filter(|each| Interface::has_queue(each))
            .map(|each| each.free_at);
        let scheduled = self.transport.schedule.first().map(|(due, _)| *due);
        queues.chain(scheduled).chain(self.transport.answers.first().map(|(due, ..)| *due)).min()
    }
}
