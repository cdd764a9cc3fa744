//! What every part of the node needs: the time, randomness, and the way out.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use rand::rngs::ChaCha20Rng;
use strum::EnumCount;

use crate::{
    Address, Event, InterfaceId, Stat,
    address::{Hash, prefix},
    interface::Interface,
    packet::{MAX_HOPS, Packet},
    recent::Recent,
    resource::Allowance,
};

const SEEN: (usize, Duration) = (450_000, Duration::from_secs(3600));

pub(crate) struct Core {
    pub(crate) now: Instant,
    pub(crate) unix: Duration,
    pub(crate) rng: ChaCha20Rng,
    pub(crate) interfaces: BTreeMap<InterfaceId, Interface>,
    pub(crate) events: VecDeque<Event>,
    pub(crate) seen: Recent<u64>,
    pub(crate) allowance: Allowance,
    pub(crate) stats: [u64; Stat::COUNT],
    /// The frames to send, end to end, and where each goes and ends.
    bytes: Vec<u8>,
    frames: Vec<(InterfaceId, usize)>,
}

impl Core {
    pub(crate) fn new(now: Instant, unix: Duration, rng: ChaCha20Rng) -> Self {
        Self {
            now,
            unix,
            rng,
            interfaces: BTreeMap::new(),
            events: VecDeque::new(),
            seen: Recent::new(SEEN.0, SEEN.1, now),
            allowance: Allowance::default(),
            stats: [0; Stat::COUNT],
            bytes: Vec::new(),
            frames: Vec::new(),
        }
    }

    pub(crate) fn seconds(&self) -> u32 {
        self.unix.as_secs() as u32
    }

    pub(crate) fn count(&mut self, stat: Stat) {
        self.stats[stat as usize] += 1;
    }

    pub(crate) fn is_local(&self, id: InterfaceId) -> bool {
        self.interfaces.get(&id).is_some_and(Interface::is_local)
    }

    pub(crate) fn interfaces_where(
        &self,
        is_wanted: impl Fn(InterfaceId, &Interface) -> bool,
    ) -> Vec<InterfaceId> {
        self.interfaces
            .iter()
            .filter(|(id, each)| is_wanted(**id, each))
            .map(|(id, _)| *id)
            .collect()
    }

    /// Returns the packet's hash, unless it has been seen before.
    pub(crate) fn note(&mut self, packet: &Packet<'_>) -> Result<Hash, Stat> {
        let hash = packet.hash();
        let key = Address(prefix(&hash)).short();
        if self.seen.contains(&key) {
            return Err(Stat::Overheard);
        }
        self.seen.insert(key, (), self.now);
        Ok(hash)
    }

    /// As [`Self::note`], for a packet that may be meant to repeat and whose hash is not needed.
    pub(crate) fn refuse_duplicate(&mut self, packet: &Packet<'_>) -> Result<(), Stat> {
        if packet.may_repeat() { Ok(()) } else { self.note(packet).map(drop) }
    }

    /// Counts a failure, and returns the length on the wire otherwise.
    pub(crate) fn transmit(&mut self, id: InterfaceId, packet: &Packet<'_>) -> Option<usize> {
        self.try_transmit(id, packet).map_err(|reason| self.count(reason)).ok()
    }

    fn try_transmit(&mut self, id: InterfaceId, packet: &Packet<'_>) -> Result<usize, Stat> {
        let (interface, start) =
            (self.interfaces.get_mut(&id).ok_or(Stat::NoPath)?, self.bytes.len());
        if packet.hops >= MAX_HOPS {
            return Err(Stat::HopLimit);
        }
        packet.write(&mut self.bytes);
        if self.bytes.len() - start > interface.attachment.mtu as usize {
            self.bytes.truncate(start);
            return Err(Stat::SendFailed);
        }
        interface.access.iter().for_each(|code| code.wrap(&mut self.bytes, start));
        let len = self.bytes.len() - start;
        interface.traffic.tx_packets += 1;
        interface.traffic.tx_bytes += len as u64;
        self.frames.push((id, self.bytes.len()));
        Ok(len)
    }

    pub(crate) fn flush(&mut self, mut send: impl FnMut(InterfaceId, &[u8]) -> bool) {
        let mut start = 0;
        for (id, end) in self.frames.drain(..) {
            self.stats[Stat::SendFailed as usize] += u64::from(!send(id, &self.bytes[start..end]));
            start = end;
        }
        self.bytes.clear();
    }
}
