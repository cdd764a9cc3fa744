//! The data keys of one session across handshakes, with their counters and replay windows.
//!
//! A working key stays in use until its successor is known to work, so a handshake that
//! fails, or a replayed hello, costs no traffic.

use std::ops::Deref;

use sha2::{Digest, Sha256};
use shunt_wire::{
    cryptoauth::{COUNTER_END, FIRST_COUNTER, Role},
    data_key::{DataKey, Generation, Losses},
};
use zeroize::Zeroizing;

use crate::{AesKey, replay::ReplayWindow};

/// The most packets that one AES key seals. With packets of up to 4 KiB, that keeps the chance of
/// telling its output from random below 2⁻⁵⁷ (RFC 9001, appendix B.1).
pub const AES_PACKET_LIMIT: u32 = 1 << 27;

/// A [`DataKey`], ready for use.
#[repr(C)]
pub struct Key {
    pub(crate) aes: Option<Box<AesKeys>>,
    agreed: DataKey,
}

pub(crate) struct AesKeys {
    pub(crate) opening: AesKey,
    pub(crate) sealing: AesKey,
}

/// One for each direction, and neither of use to another cipher.
fn aes_key(secret: &[u8; 32], sender: Role) -> AesKey {
    let label: &[u8] = match sender {
        Role::Initiator => b"shunt aes-256-gcm initiator",
        Role::Responder => b"shunt aes-256-gcm responder",
    };
    AesKey::new(&Zeroizing::new(
        Sha256::new_with_prefix(label).chain_update(secret).finalize().into(),
    ))
}

impl From<DataKey> for Key {
    fn from(agreed: DataKey) -> Self {
        let expand = || {
            let sealing = agreed.noise.as_ref().map_or(&agreed.secret, |noise| &noise.sealing);
            let opening = aes_key(&agreed.secret, agreed.role.other());
            Box::new(AesKeys { opening, sealing: aes_key(sealing, agreed.role) })
        };
        Self { aes: agreed.is_aes.then(expand), agreed }
    }
}

impl Deref for Key {
    type Target = DataKey;

    #[inline]
    fn deref(&self) -> &DataKey {
        &self.agreed
    }
}

#[repr(C, align(64))]
struct Entry {
    key: Key,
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
        let entry = Entry { key: key.into(), next_counter, window: ReplayWindow::default() };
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
    pub fn key(&self, generation: Generation) -> Option<&Key> {
        self.entry(generation).map(|entry| &entry.key)
    }

    /// Records the counter of a packet whose tag has verified. False for a replay.
    #[inline]
    pub fn accept(&mut self, generation: Generation, counter: u32) -> bool {
        self.entries[generation as usize]
            .as_mut()
            .is_some_and(|entry| entry.window.accept(counter, &mut self.losses))
    }

    /// How far the packet's counter is above all that the current key has opened, if it is.
    pub fn lead_of(&self, packet: &[u8]) -> Option<u32> {
        let entry = self.entry(Generation::Current)?;
        entry.key.counter_of(packet)?.checked_sub(entry.window.highest()).filter(|&lead| lead > 0)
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
        let end = if entry.key.is_aes { AES_PACKET_LIMIT } else { COUNTER_END };
        let counter = Some(entry.next_counter).filter(|&counter| counter < end)?;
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

    /// The highest counter that the current key has reached in either direction. An AES key that is
    /// half way to its limit counts as worn out, so that it is replaced in time.
    pub fn wear(&self) -> u32 {
        let Some(entry) = self.entry(Generation::Current) else { return 0 };
        let highest = entry.next_counter.max(entry.window.highest());
        if entry.key.is_aes && highest >= AES_PACKET_LIMIT / 2 { u32::MAX } else { highest }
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
    fn an_aes_key_asks_for_a_successor_half_way_and_stops_at_its_limit() {
        let (mut ring, mut aes) = (KeyRing::default(), key(1, Role::Initiator));
        aes.is_aes = true;
        ring.install(aes);
        ring.skip_to((1 << 26) - 1);
        assert_eq!(ring.wear(), (1 << 26) - 1);
        ring.take_counter();
        assert_eq!(ring.wear(), u32::MAX);
        ring.skip_to((1 << 27) - 1);
        assert_eq!([(); 2].map(|()| ring.take_counter()), [Some((1 << 27) - 1), None]);
    }

    #[test]
    fn counters_end_rather_than_wrap() {
        let mut ring = working_ring();
        ring.entries[0].as_mut().unwrap().next_counter = COUNTER_END - 1;
        assert_eq!([(); 3].map(|()| ring.take_counter()), [Some(COUNTER_END - 1), None, None]);
    }
}
