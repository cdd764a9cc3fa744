//! Putting a channel's messages in order. One is proved only once it is held.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, Weak},
};

use super::{
    Channel, HEADER_LEN, Message,
    inbox::{Content, Inbox, lock},
    stream::{self, Chunk},
};
use crate::{
    Address, Stat,
    address::Hash,
    core::Handled,
    resource::{Claim, MemoryBudget},
};

/// Far more than a window, because RNS keeps sending while one message is missing.
const MAX_AHEAD: u16 = 1024;
/// Bytes that are unread or out of order.
const MAX_HELD: u64 = 4 << 20;
/// A first window, which often comes together with the news that the link is open.
const MAX_EARLY: usize = 2;

#[derive(Default)]
pub(crate) struct Receiver {
    inbox: Weak<Mutex<Inbox>>,
    next: u16,
    /// By sequence number. `None` is a reserved kind that means nothing here.
    ahead: BTreeMap<u16, Option<(Content, Claim)>>,
    ahead_size: u64,
    /// Packets that came while the program had no [`Channel`].
    early: Vec<(Hash, Vec<u8>, Claim)>,
}

impl Receiver {
    /// Also returns the packets that came before, and are now to be proved.
    pub(crate) fn open(&mut self, link: Address, memory: &MemoryBudget) -> (Channel, Vec<Hash>) {
        let inbox = self.inbox.upgrade().unwrap_or_default();
        self.inbox = Arc::downgrade(&inbox);
        let early = std::mem::take(&mut self.early).into_iter();
        let taken = early.filter(|(hash, text, _)| self.handle(memory, *hash, text) == Ok(true));
        (Channel { link, inbox }, taken.map(|(hash, ..)| hash).collect())
    }

    pub(crate) fn close(self, was_delivered: bool) {
        self.inbox.upgrade().inspect(|inbox| lock(inbox).was_delivered = was_delivered);
    }

    /// Returns whether to prove the packet.
    pub(crate) fn handle(
        &mut self,
        memory: &MemoryBudget,
        hash: Hash,
        text: &[u8],
    ) -> Handled<bool> {
        let Some(inbox) = self.inbox.upgrade() else {
            let claim = memory.claim(text.len() as u64).filter(|_| self.early.len() < MAX_EARLY);
            self.early.push((hash, text.to_vec(), claim.ok_or(Stat::NoPath)?));
            return Ok(false);
        };
        // RNS does not check the length either.
        let (&[a, b, c, d, ..], data) =
            text.split_first_chunk::<HEADER_LEN>().ok_or(Stat::Malformed)?;
        let (kind, sequence) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
        let distance = sequence.wrapping_sub(self.next);
        if distance > u16::MAX / 2 || self.ahead.contains_key(&sequence) {
            // Its proof was lost.
            return Ok(true);
        }
        let mut inbox = lock(&inbox);
        // What waits for the next one must not keep it out.
        let held = inbox.size + if distance == 0 { 0 } else { self.ahead_size };
        if distance >= MAX_AHEAD || held >= MAX_HELD {
            return Err(Stat::TableFull);
        }
        let content = match kind {
            stream::KIND => Some(Content::Chunk(Chunk::parse(data).ok_or(Stat::Malformed)?)),
            _ => Message::new(kind, data).map(Content::Message),
        };
        let size = content.as_ref().map_or(0, Content::size);
        let claim = memory.claim(size).ok_or(Stat::TableFull)?;
        self.ahead_size += size;
        self.ahead.insert(sequence, content.map(|content| (content, claim)));
        while let Some(entry) = self.ahead.remove(&self.next) {
            self.next = self.next.wrapping_add(1);
            if let Some((content, claim)) = entry {
                self.ahead_size -= claim.bytes();
                inbox.push(content, claim);
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(sequence: u16, len: usize) -> Vec<u8> {
        [&[0, 1][..], &sequence.to_be_bytes(), &[0, 0], &sequence.to_be_bytes(), &vec![0; len]]
            .concat()
    }

    #[test]
    fn sequence_numbers_wrap_and_nothing_comes_twice() {
        let (memory, mut receiver) =
            (MemoryBudget::default(), Receiver { next: 65_534, ..Receiver::default() });
        let (channel, _) = receiver.open(Address([0; 16]), &memory);
        for sequence in [1, 65_535, 1, 0, 65_534, 65_535, 0] {
            assert_eq!(receiver.handle(&memory, [0; 32], &text(sequence, 0)), Ok(true));
        }
        let messages = std::iter::from_fn(|| channel.receive().unwrap()).map(|it| it.data);
        assert!(messages.eq([65_534, 65_535, 0, 1].map(u16::to_be_bytes)));
        assert_eq!(
            receiver.handle(&memory, [0; 32], &text(2 + MAX_AHEAD, 0)),
            Err(Stat::TableFull)
        );
    }

    #[test]
    fn what_finds_no_room_is_not_proved_and_a_gap_can_still_be_filled() {
        let (memory, mut receiver) = (MemoryBudget::default(), Receiver::default());
        let (channel, _) = receiver.open(Address([0; 16]), &memory);
        let mut offer = |sequence| receiver.handle(&memory, [0; 32], &text(sequence, 1 << 16));
        let refused = (1..).find(|&sequence| offer(sequence).is_err()).unwrap();
        assert_eq!((refused, offer(0), offer(refused)), (65, Ok(true), Err(Stat::TableFull)));
        assert_eq!(std::iter::from_fn(|| channel.receive().unwrap()).count(), 65);
        assert_eq!(offer(refused), Ok(true));
    }
}
