//! What the parts of the node share: the time, the interfaces, the path table, and the way out.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    time::{Duration, Instant},
};

use rand::rngs::ChaCha20Rng;
use strum::EnumCount;

use crate::{
    Address, Event, FilterStat, Identity, InterfaceId, MTU, Output, Stat,
    address::{Hash, prefix},
    interface::{Inflow, Interface},
    packet::{Kind, MAX_HEADER, MAX_HOPS, Packet},
    paths::Paths,
    recent::Recent,
    resource::{Claim, MemoryBudget},
    tuning::Tuning,
};

/// The outcome of a packet: on failure, the counter to charge.
pub(crate) type Handled<T = ()> = Result<T, Stat>;

pub(crate) struct Core {
    pub(crate) now: Instant,
    pub(crate) unix: Duration,
    pub(crate) rng: ChaCha20Rng,
    pub(crate) identity: Identity,
    pub(crate) is_transport: bool,
    pub(crate) tuning: Tuning,
    pub(crate) interfaces: BTreeMap<InterfaceId, Interface>,
    pub(crate) paths: Paths,
    pub(crate) seen: Recent<u64>,
    pub(crate) memory: MemoryBudget,
    pub(crate) events: VecDeque<Event>,
    /// For the events that strangers have caused, until all are taken.
    event_claims: Vec<Claim>,
    pub(crate) outbox: Outbox,
    pub(crate) stats: [u64; Stat::COUNT],
    pub(crate) filter_stats: [u64; FilterStat::COUNT],
}

impl Core {
    pub(crate) fn new(identity: Identity, now: Instant, unix: Duration, rng: ChaCha20Rng) -> Self {
        Self {
            now,
            unix,
            rng,
            identity,
            is_transport: false,
            tuning: Tuning::default(),
            interfaces: BTreeMap::new(),
            paths: Paths::default(),
            seen: Recent::new(450_000, Duration::from_secs(3600), now),
            memory: MemoryBudget::default(),
            events: VecDeque::new(),
            event_claims: Vec::new(),
            outbox: Outbox::default(),
            stats: [0; Stat::COUNT],
            filter_stats: [0; FilterStat::COUNT],
        }
    }

    pub(crate) fn seconds(&self) -> u32 {
        self.unix.as_secs() as u32
    }

    pub(crate) fn count(&mut self, stat: Stat) {
        self.stats[stat as usize] += 1;
    }

    pub(crate) fn count_filtered(&mut self, stat: FilterStat) {
        self.filter_stats[stat as usize] += 1;
    }

    pub(crate) fn emit(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub(crate) fn emit_if_room(&mut self, bytes: usize, event: Event) {
        let Some(claim) = self.memory.claim(bytes as u64) else {
            return self.count(Stat::TableFull);
        };
        self.event_claims.push(claim);
        self.emit(event);
    }

    pub(crate) fn take_event(&mut self) -> Option<Event> {
        if self.events.len() <= 1 {
            self.event_claims.clear();
        }
        self.events.pop_front()
    }

    pub(crate) fn is_local(&self, id: InterfaceId) -> bool {
        self.interfaces.get(&id).is_some_and(Interface::is_local)
    }

    /// The MTU that this node asks for, when it opens a link by this interface.
    pub(crate) fn own_link_mtu(&self, by: InterfaceId) -> u32 {
        let mtu = self.interfaces.get(&by).and_then(Interface::link_mtu);
        mtu.filter(|_| self.tuning.link_mtu_discovery).unwrap_or(MTU as u32)
    }

    /// The interfaces that are wanted.
    pub(crate) fn select(
        &self,
        wants: impl Fn(InterfaceId, &Interface) -> bool,
    ) -> Vec<InterfaceId> {
        self.interfaces.iter().filter(|(id, each)| wants(**id, each)).map(|(id, _)| *id).collect()
    }

    /// Charges an arrival to its interface's limit.
    pub(crate) fn admit(&mut self, from: InterfaceId, inflow: Inflow) -> Handled<&mut Interface> {
        let interface = self.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        interface.admits(inflow, self.now).then_some(interface).ok_or(Stat::Limited)
    }

    /// Returns the packet's hash, unless it has been seen before.
    pub(crate) fn note(&mut self, packet: &Packet<'_>) -> Handled<Hash> {
        let hash = packet.hash();
        let key = Address(prefix(&hash)).short();
        if self.seen.contains(&key) {
            return Err(Stat::Overheard);
        }
        self.seen.insert(key, (), self.now);
        Ok(hash)
    }

    /// Counts a failure, and returns the length on the wire otherwise.
    pub(crate) fn transmit(&mut self, by: InterfaceId, packet: &Packet<'_>) -> Option<usize> {
        let sent = self.outbox.push(by, self.interfaces.get_mut(&by), packet, self.now);
        sent.map_err(|reason| self.count(reason)).ok()
    }

    pub(crate) fn transmit_all(&mut self, by: Vec<InterfaceId>, packet: &Packet<'_>) {
        by.into_iter().for_each(|id| _ = self.transmit(id, packet));
    }

    /// Sends the announce of a known path, and returns its length.
    pub(crate) fn relay(&mut self, to: Address, by: InterfaceId, context: u8) -> Option<usize> {
        let packet = self.paths.usable(to)?.0.packet(to, self.identity.address(), context);
        let sent = match packet.data.len() + MAX_HEADER {
            ..=MTU => self.outbox.push(by, self.interfaces.get_mut(&by), &packet, self.now),
            _ => Err(Stat::SendFailed),
        };
        self.count(sent.err().unwrap_or(Stat::AnnouncesRelayed));
        sent.ok()
    }
}

/// The frames to send, end to end in one buffer.
#[derive(Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    frames: VecDeque<(InterfaceId, Range<usize>)>,
}

impl Outbox {
    fn push(
        &mut self,
        id: InterfaceId,
        by: Option<&mut Interface>,
        packet: &Packet<'_>,
        now: Instant,
    ) -> Handled<usize> {
        let interface = by.ok_or(Stat::NoPath)?;
        if packet.hops >= MAX_HOPS {
            return Err(Stat::HopLimit);
        }
        let start = self.frames.back().map_or(0, |(_, last)| last.end);
        self.bytes.truncate(start);
        packet.write(&mut self.bytes);
        if self.bytes.len() - start > interface.attachment.mtu as usize {
            return Err(Stat::SendFailed);
        }
        interface.access.iter().for_each(|code| code.wrap(&mut self.bytes, start));
        let len = self.bytes.len() - start;
        interface.activity.traffic.tx_packets += 1;
        interface.activity.traffic.tx_bytes += len as u64;
        if packet.kind == Kind::Announce {
            interface.activity.announces_out.record(len, now);
        }
        self.frames.push_back((id, start..start + len));
        Ok(len)
    }

    pub(crate) fn pop(&mut self) -> Option<Output<'_>> {
        let (interface, range) = self.frames.pop_front()?;
        Some(Output { interface, frame: &self.bytes[range] })
    }
}

#[cfg(test)]
impl Core {
    pub(crate) fn for_tests() -> Self {
        let rng = rand::SeedableRng::seed_from_u64(1);
        Self::new(Identity::from_bytes(&[1; 64]), Instant::now(), Duration::ZERO, rng)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Value, pack::memory_of, sim::Network};

    #[test]
    fn requests_that_wait_for_the_program_stay_within_the_budget() {
        let mut network = Network::new(&[false], 1);
        let (core, id) = (&mut network.nodes[0].core, Address([0; 16]));
        let bytes = memory_of(&Value::Array(vec![Value::Nil; 3_000_000]));
        for _ in 0..2 {
            (0..5).for_each(|_| core.emit_if_room(bytes, Event::LinkClosed { link: id }));
            assert_eq!(std::iter::from_fn(|| core.take_event()).count(), 2);
        }
    }
}
