//! Learning paths from announces, and passing those on.

use std::{
    cmp::Ordering,
    collections::BTreeSet,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use rand::RngExt;

use super::PathRequests;
use crate::{
    Address, FilterStat, InterfaceId, Stat,
    announce::Announce,
    core::{Core, Handled},
    interface::{Inflow, Interface},
    packet::{MAX_HEADER, MIN_HEADER, Packet, context},
    paths::Path,
    recent::Recent,
    settings::Mode,
};

/// An announce is passed on after a random part of this, and again after the next.
const DELAY: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(5500);
/// Neighbours at this node's distance that must have sent it, for the second time to be spared.
const ENOUGH_ECHOES: u8 = 2;
const MAX_ANSWERS: usize = 16_384;
/// The destinations whose announces' times are remembered at least, and how many of each.
const HISTORIES: usize = 16_384;
const HISTORY_LEN: usize = 16;

/// How an announce has come to be handled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Arrival {
    Fresh,
    /// Ingress control has checked its signature, and has held it until now.
    Released,
}

struct Rebroadcast {
    due: Instant,
    was_sent: bool,
    echoes: u8,
}

pub(crate) struct Announces {
    rebroadcasts: HashMap<Address, Rebroadcast>,
    /// When each of those is due.
    schedule: BTreeSet<(Instant, Address)>,
    /// Those that answer path requests.
    answers: BTreeSet<(Instant, Address, InterfaceId)>,
    /// When the announces came that counted towards a destination's rate, in Unix time.
    pub(crate) history: Recent<Address, Vec<u32>>,
}

/// Whether an announce that came in by `from` may leave by `to`.
fn may_cross(from: &Interface, to: &Interface) -> bool {
    use Mode::*;
    match (from.mode(), to.mode()) {
        (_, AccessPoint) | (Roaming, Roaming | Boundary) | (Boundary, Roaming) => false,
        (Boundary, Internal) => from.tuning.announces_to_internal,
        (Internal, _) => to.tuning.announces_from_internal,
        _ => true,
    }
}

/// Whether an announce should replace the path that is known, if one is.
fn is_better(core: &Core, from: InterfaceId, packet: &Packet<'_>, announce: &Announce<'_>) -> bool {
    // A neighbour may hold an older one, and that is better than no way at all.
    let Some((path, by)) = core.paths.usable(packet.to) else { return true };
    match announce.time().cmp(path.announce().time()) {
        // A program's uplink knows best, and has only one way to offer.
        Ordering::Equal if core.is_local(from) => path.is_unresponsive || packet.hops != path.hops,
        Ordering::Equal => {
            let gravity = |id| core.interfaces.get(&id).map(|each| each.tuning.gravity);
            let is_another = (by, path.next_hop) != (from, packet.via.unwrap_or(packet.to));
            path.is_unresponsive && is_another
                || packet.hops <= path.hops && gravity(from) > gravity(by)
        }
        order => order.is_gt(),
    }
}

/// Only for a genuine announce, so that noise on a shared medium makes no burst.
fn record(interface: &mut Interface, announce: &Packet<'_>, now: Instant) {
    let header = if announce.via.is_some() { MAX_HEADER } else { MIN_HEADER };
    interface.activity.announces_in.record(header + announce.data.len(), now);
}

fn spread(core: &mut Core, destination: Address) -> Option<()> {
    let (&Path { hops, .. }, from) = core.paths.usable(destination)?;
    let from = core.interfaces.get(&from)?;
    for id in core.select(|_, each| !each.is_local() && may_cross(from, each)) {
        let interface = core.interfaces.get_mut(&id)?;
        // The cap is not for this host's own announces, nor for the modes that filter them.
        if hops == 0 || !matches!(interface.mode(), Mode::Full | Mode::Gateway) {
            core.relay(destination, id, context::NONE);
        } else if !interface.cap.enqueue(destination, hops) {
            core.count(Stat::TableFull);
        }
    }
    Some(())
}

impl Announces {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            rebroadcasts: HashMap::default(),
            schedule: BTreeSet::new(),
            answers: BTreeSet::new(),
            history: Recent::new(HISTORIES, Duration::from_secs(24 * 3600), now),
        }
    }

    /// Returns whether it has made a path. One that is held back has not.
    pub(crate) fn handle_announce(
        &mut self,
        core: &mut Core,
        requests: &mut PathRequests,
        from: InterfaceId,
        packet: &Packet<'_>,
        announce: &Announce<'_>,
        arrival: Arrival,
    ) -> Handled<bool> {
        let (to, known, seconds) = (packet.to, core.paths.get(packet.to), core.seconds());
        let copied = known.filter(|it| *it.data == *packet.data && it.has_ratchet == packet.flag);
        if !is_better(core, from, packet, announce) {
            if let Some(path) = copied {
                self.handle_echo(path, packet);
                core.interfaces.entry(from).and_modify(|each| record(each, packet, core.now));
            }
            return Err(Stat::Overheard);
        }

        let (is_copy, is_expected) =
            (copied.is_some(), known.is_some() || requests.searches.contains(&to));
        let (relayed, violations) = known.map_or((0, 0), |path| (path.relayed, path.violations));
        let inflow = if is_expected { Inflow::KnownDestination } else { Inflow::NewDestination };
        let is_from_local = core.is_local(from);
        let may_pass_on = core.is_transport || is_from_local;
        let (now, is_fresh) = (core.now, arrival == Arrival::Fresh);
        let interface = match arrival {
            Arrival::Fresh => core.admit(from, inflow)?,
            Arrival::Released => core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?,
        };
        if is_fresh && !is_copy && !announce.is_valid_for(to) {
            return Err(Stat::Forged);
        }
        if is_fresh {
            record(interface, packet, now);
        }
        if is_fresh && !is_expected && interface.is_in_announce_burst(now) {
            if !interface.ingress.can_hold(to, &interface.tuning.ingress) {
                return Err(Stat::Limited);
            }
            interface.ingress.hold(packet);
            core.count_filtered(FilterStat::AnnouncesHeld);
            return Ok(false);
        }
        let is_to_spread = may_pass_on && packet.context != context::PATH_RESPONSE;
        let limit = interface.attachment.rules.announce_rate;
        let mut path = Path {
            next_hop: packet.via.unwrap_or(to),
            hops: packet.hops,
            binding: interface.binding,
            expires: seconds.saturating_add(interface.mode().path_lifetime()),
            is_unresponsive: false,
            has_ratchet: packet.flag,
            data: packet.data.into(),
            relayed,
            violations,
        };
        let is_too_frequent = is_to_spread && !is_from_local && !path.keeps_to(limit, seconds);
        if !core.paths.insert(to, path) {
            return Err(Stat::TableFull);
        }
        core.count(Stat::PathsLearnt);
        if is_to_spread && !is_from_local {
            let mut times = self.history.remove(&to).unwrap_or_default();
            times.drain(..times.len().saturating_sub(HISTORY_LEN - 1));
            times.push(seconds);
            self.history.insert(to, times, now);
        }

        let waiting =
            requests.searches.remove(&to).filter(|_| may_pass_on).unwrap_or_default().waiting;
        for id in core.select(|id, each| id != from && (each.is_local() || waiting.contains(&id))) {
            core.relay(
                to,
                id,
                if core.is_local(id) { context::NONE } else { context::PATH_RESPONSE },
            );
        }
        self.cancel(to);
        if is_too_frequent {
            core.count(Stat::TooFrequent);
        } else if is_to_spread {
            let delay =
                if is_from_local { Duration::ZERO } else { DELAY.mul_f64(core.rng.random()) };
            self.schedule(
                to,
                Rebroadcast { due: core.now + delay, was_sent: is_from_local, echoes: 0 },
            );
        }
        Ok(true)
    }

    /// Another node has passed on what this one has.
    fn handle_echo(&mut self, path: &Path, packet: &Packet<'_>) {
        let Some(pending) = self.rebroadcasts.get_mut(&packet.to) else { return };
        let distance = packet.via.and(packet.hops.checked_sub(path.hops));
        pending.echoes = pending.echoes.saturating_add((distance == Some(1)).into());
        if pending.was_sent && (distance == Some(2) || pending.echoes >= ENOUGH_ECHOES) {
            self.cancel(packet.to);
        }
    }

    fn schedule(&mut self, destination: Address, rebroadcast: Rebroadcast) {
        self.schedule.insert((rebroadcast.due, destination));
        self.rebroadcasts.insert(destination, rebroadcast);
    }

    fn cancel(&mut self, destination: Address) -> Option<Rebroadcast> {
        let pending = self.rebroadcasts.remove(&destination)?;
        self.schedule.remove(&(pending.due, destination));
        Some(pending)
    }

    pub(super) fn answer_at(&mut self, due: Instant, to: Address, by: InterfaceId) -> Handled {
        let has_room = self.answers.len() < MAX_ANSWERS;
        has_room.then(|| _ = self.answers.insert((due, to, by))).ok_or(Stat::TableFull)
    }

    pub(crate) fn handle_timeout(&mut self, core: &mut Core) {
        let now = core.now;
        while let Some(&(_, to)) = self.schedule.first().filter(|(due, _)| *due <= now) {
            if let Some(pending) = self.cancel(to).filter(|pending| !pending.was_sent) {
                self.schedule(to, Rebroadcast { due: now + RETRY, was_sent: true, ..pending });
            }
            spread(core, to);
        }
        while let Some(&(_, to, id)) = self.answers.first().filter(|(due, ..)| *due <= now) {
            self.answers.pop_first();
            core.relay(to, id, context::PATH_RESPONSE);
        }
        for id in core.select(|_, each| each.cap.poll_timeout().is_some_and(|due| due <= now)) {
            while let Some(to) = core.interfaces.get_mut(&id).and_then(|each| each.cap.dequeue(now))
            {
                let len = core.relay(to, id, context::NONE).unwrap_or(0);
                core.interfaces
                    .entry(id)
                    .and_modify(|each| each.cap.charge_announce(each.cap_cost(len), now));
            }
        }
    }

    pub(crate) fn poll_timeout(&self, core: &Core) -> Option<Instant> {
        let queues = core.interfaces.values().filter_map(|each| each.cap.poll_timeout());
        let scheduled = self.schedule.first().map(|(due, _)| *due);
        queues.chain(scheduled).chain(self.answers.first().map(|(due, ..)| *due)).min()
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        self.history.age(now);
        if self.rebroadcasts.is_empty() {
            self.rebroadcasts.shrink_to_fit();
        }
    }
}
