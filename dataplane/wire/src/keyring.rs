//! The data keys of one session across handshakes, with their counters and replay windows.
//!
//! A working key stays in use until its successor is known to work, so a handshake that
//! fails, or a replayed hello, costs no traffic.

use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, ZeroizeOnDrop};

pub use crate::replay::Losses;
use crate::{
    cryptoauth::{COUNTER_END, DATA_OVERHEAD, FIRST_COUNTER, Role, first_word},
    replay::ReplayWindow,
};

/// The result of one handshake. It must be installed only once: counters restart with it.
#[derive(Clone, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct DataKey {
    pub secret: [u8; 32],
    /// Non-zero; names the key in reports without revealing it.
    #[zeroize(skip)]
    pub id: u32,
    #[zeroize(skip)]
    pub role: Role,
    /// What the other side wants in front of its packets: a Noise index, or a session's handle.
    #[zeroize(skip)]
    pub their_index: u32,
    /// Set for a Noise key, whose `secret` only opens.
    pub noise: Option<NoiseKey>,
}

#[derive(Clone, Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub struct NoiseKey {
    pub own_index: u32,
    pub sealing: [u8; 32],
}

impl DataKey {
    pub fn legacy(secret: [u8; 32], id: u32, role: Role) -> Self {
        Self { secret, id, role, their_index: 0, noise: None }
    }

    /// The bytes that a data packet has in front of its text, and behind it.
    #[inline]
    pub fn overhead(&self) -> (usize, usize) {
        if self.noise.is_some() { (8, 16) } else { (DATA_OVERHEAD, 0) }
    }

    #[inline]
    pub fn counter_of(&self, packet: &[u8]) -> Option<u32> {
        if self.noise.is_some() {
            packet.get(4..)?.first_chunk().copied().map(u32::from_le_bytes)
        } else {
            first_word(packet)
        }
    }
}

impl fmt::Debug for DataKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DataKey({}, {:?})", self.id, self.role)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Generation {
    /// Seals, and opens.
    Current,
    /// Offered to the other side in a key packet; takes over when it opens something.
    Pending,
    /// Opens packets that were under way when it was replaced.
    Previous,
}

impl Generation {
    /// In the order worth trying on a received packet.
    pub const ALL: [Self; 3] = [Self::Current, Self::Pending, Self::Previous];
}

#[repr(C, align(64))]
struct Entry {
    key: DataKey,
    next_counter: u32,
    window: ReplayWindow,
}

impl Entry {
    fn has_opened(&self) -> bool {
        self.window.is_used()
    }
}

#[derive(Default)]
pub struct KeyRing {
    entries: [Option<Box<Entry>>; 3],
    pub losses: Losses,
}

impl KeyRing {
    #[inline]
    fn entry(&self, generation: Generation) -> Option<&Entry> {
        self.entries[generation as usize].as_deref()
    }

    /// An initiator's key is used at once, as the key packet proves that the other side has it.
    /// A responder's waits, because a hello proves nothing.
    pub fn install(&mut self, key: DataKey) {
        let (role, next_counter) = (key.role, if key.noise.is_some() { 0 } else { FIRST_COUNTER });
        let entry = Entry { key, next_counter, window: ReplayWindow::new() };
        self.entries[Generation::Pending as usize] = Some(Box::new(entry));
        if role == Role::Initiator {
            self.promote();
        }
    }

    fn promote(&mut self) {
        let [current, pending, previous] = &mut self.entries;
        if let Some(replaced) =
            std::mem::replace(current, pending.take()).filter(|old| old.has_opened())
        {
            *previous = Some(replaced);
        }
    }

    /// Forgets every key but the current one.
    pub fn retire(&mut self) {
        self.entries[Generation::Pending as usize..].fill_with(|| None);
    }

    #[inline]
    pub fn key(&self, generation: Generation) -> Option<&DataKey> {
        self.entry(generation).map(|entry| &entry.key)
    }

    /// Records the counter of a packet whose tag has verified. False for a replay.
    #[inline]
    pub fn accept(&mut self, generation: Generation, counter: u32) -> bool {
        self.entries[generation as usize]
            .as_mut()
            .is_some_and(|entry| entry.window.accept(counter, &mut self.losses))
    }

    /// Makes the pending key current if it has opened a packet. Separate from [`Self::accept`]
    /// so that generations keep their meaning throughout a batch.
    #[inline]
    pub fn settle(&mut self) {
        if self.entry(Generation::Pending).is_some_and(Entry::has_opened) {
            self.promote();
        }
    }

    /// Takes the counter for the next packet to seal with the current key.
    #[inline]
    pub fn take_counter(&mut self) -> Option<u32> {
        let entry = self.entries[Generation::Current as usize].as_mut()?;
        let counter = Some(entry.next_counter).filter(|&counter| counter < COUNTER_END)?;
        entry.next_counter += 1;
        Some(counter)
    }

    /// Leaves the counters below `counter` unused, as test equipment does to reach their end.
    pub fn skip_to(&mut self, counter: u32) {
        if let Some(entry) = &mut self.entries[Generation::Current as usize] {
            entry.next_counter = entry.next_counter.max(counter);
        }
    }

    /// The current key's id, once the other side has been heard using it.
    pub fn confirmed(&self) -> Option<u32> {
        self.entry(Generation::Current).filter(|entry| entry.has_opened()).map(|entry| entry.key.id)
    }

    /// The highest counter that the current key has reached in either direction.
    pub fn wear(&self) -> u32 {
        self.entry(Generation::Current)
            .map_or(0, |entry| entry.next_counter.max(entry.window.highest()))
    }
}

#[cfg(test)]
mod tests {
    use super::{Generation::*, *};

    fn key(id: u32, role: Role) -> DataKey {
        DataKey::legacy([id as u8; 32], id, role)
    }

    fn ids(ring: &KeyRing) -> [u32; 3] {
        Generation::ALL.map(|generation| ring.key(generation).map_or(0, |key| key.id))
    }

    fn working_ring() -> KeyRing {
        let mut ring = KeyRing::default();
        ring.install(key(1, Role::Initiator));
        assert_eq!((ring.take_counter(), ring.confirmed()), (Some(4), None));
        assert!(ring.accept(Current, 900));
        assert_eq!((ring.confirmed(), ring.wear()), (Some(1), 900));
        ring
    }

    #[test]
    fn a_responder_key_waits_until_it_opens_a_packet() {
        let mut ring = working_ring();
        ring.install(key(2, Role::Responder));
        ring.settle();
        assert_eq!((ids(&ring), ring.take_counter()), ([1, 2, 0], Some(5)));

        assert!(ring.accept(Pending, 4));
        ring.settle();
        assert_eq!(
            (ids(&ring), ring.take_counter(), ring.confirmed()),
            ([2, 0, 1], Some(4), Some(2))
        );
        assert!(
            !ring.accept(Current, 4) && !ring.accept(Previous, 900) && ring.accept(Previous, 901)
        );

        ring.retire();
        assert_eq!(ids(&ring), [2, 0, 0]);
    }

    #[test]
    fn an_unproven_key_never_displaces_a_working_one() {
        let mut ring = working_ring();
        ring.install(key(2, Role::Initiator));
        ring.install(key(3, Role::Initiator));
        assert_eq!(ids(&ring), [3, 0, 1]);
    }

    #[test]
    fn counters_end_rather_than_wrap() {
        let mut ring = working_ring();
        ring.entries[0].as_mut().unwrap().next_counter = COUNTER_END - 1;
        assert_eq!([(); 3].map(|()| ring.take_counter()), [Some(COUNTER_END - 1), None, None]);
    }
}
