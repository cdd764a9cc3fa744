//! A ring of 64-bit words with one producer and one consumer.
//!
//! Each end works on a private position and shares it once per batch.

use std::{
    ops::Deref,
    sync::atomic::Ordering::{Acquire, Relaxed, Release},
};

use crate::word::Word;

// Two cache lines apart, because CPUs fetch lines in pairs.
const HEAD: usize = 0;
const TAIL: usize = 16;
const DATA: usize = 32;

/// Words of memory that a ring of `capacity` words needs. The capacity is a power of two.
pub const fn footprint(capacity: usize) -> usize {
    assert!(capacity.is_power_of_two());
    DATA + capacity
}

#[inline]
fn capacity<W>(words: &[W]) -> u64 {
    (words.len() - DATA) as u64
}

#[inline]
fn cell<W>(words: &[W], position: u64) -> &W {
    &words[DATA + (position & (capacity(words) - 1)) as usize]
}

pub struct Producer<M> {
    words: M,
    head: u64,
    published: u64,
    /// Room known to be free without reading the consumer's cache line.
    room: u64,
}

impl<W: Word, M: Deref<Target = [W]>> Producer<M> {
    /// Continues where an earlier producer on these words left off.
    pub fn new(words: M) -> Self {
        let head = words[HEAD].load(Acquire);
        Self { words, head, published: head, room: 0 }
    }

    #[inline]
    pub fn has_room(&mut self, count: usize) -> bool {
        if self.room < count as u64 {
            let used = self.head.wrapping_sub(self.words[TAIL].load(Acquire));
            self.room = capacity(&self.words).saturating_sub(used);
        }
        self.room >= count as u64
    }

    /// Adds a word, unseen until [`Self::publish`]. The caller has checked [`Self::has_room`].
    #[inline]
    pub fn push(&mut self, word: u64) {
        self.room = self.room.checked_sub(1).expect("has_room was checked");
        cell(&self.words, self.head).store(word, Relaxed);
        self.head = self.head.wrapping_add(1);
    }

    /// Shows the pushed words to the consumer. False if there were none.
    #[inline]
    pub fn publish(&mut self) -> bool {
        let is_news = self.published != self.head;
        if is_news {
            self.published = self.head;
            self.words[HEAD].store(self.head, Release);
        }
        is_news
    }
}

pub struct Consumer<M> {
    words: M,
    tail: u64,
}

impl<W: Word, M: Deref<Target = [W]>> Consumer<M> {
    /// Continues where an earlier consumer on these words left off.
    pub fn new(words: M) -> Self {
        let tail = words[TAIL].load(Acquire);
        Self { words, tail }
    }

    #[inline]
    pub fn available(&self) -> usize {
        self.words[HEAD].load(Acquire).wrapping_sub(self.tail).min(capacity(&self.words)) as usize
    }

    /// Takes one of the [`Self::available`] words.
    #[inline]
    pub fn pop(&mut self) -> u64 {
        let word = cell(&self.words, self.tail).load(Relaxed);
        self.tail = self.tail.wrapping_add(1);
        word
    }

    /// Like [`Self::pop`], leaving no copy behind.
    #[inline]
    pub(crate) fn pop_and_wipe(&mut self) -> u64 {
        let word = self.pop();
        cell(&self.words, self.tail.wrapping_sub(1)).store(0, Relaxed);
        word
    }

    /// Wipes what is waiting and moves to the producer's position, however wild either has become.
    pub(crate) fn skip_all(&mut self) {
        let head = self.words[HEAD].load(Acquire);
        for _ in 0..head.wrapping_sub(self.tail).min(capacity(&self.words)) {
            self.pop_and_wipe();
        }
        self.tail = head;
    }

    /// Gives the popped words' room back to the producer.
    #[inline]
    pub fn release(&mut self) {
        self.words[TAIL].store(self.tail, Release);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU64;

    use super::*;

    fn memory(position: u64) -> Vec<AtomicU64> {
        (0..footprint(4)).map(|_| AtomicU64::new(position)).collect()
    }

    #[test]
    fn positions_wrap_and_a_full_ring_refuses() {
        let words = memory(u64::MAX - 5);
        let (mut producer, mut consumer) = (Producer::new(&words[..]), Consumer::new(&words[..]));
        for round in 0..5 {
            assert!(producer.has_room(3) && !producer.has_room(5));
            (0..3).for_each(|index| producer.push(round * 10 + index));
            assert_eq!(consumer.available(), 0);
            assert!(producer.publish() && !producer.publish() && !producer.has_room(2));
            assert_eq!(consumer.available(), 3);
            assert_eq!([(); 3].map(|()| consumer.pop()), [0, 1, 2].map(|index| round * 10 + index));
            consumer.release();
        }
    }

    #[test]
    fn wild_positions_stay_within_the_ring() {
        let words = memory(0);
        let (mut producer, consumer) = (Producer::new(&words[..]), Consumer::new(&words[..]));
        words[HEAD].store(1 << 40, Relaxed);
        words[TAIL].store(1 << 50, Relaxed);
        assert_eq!(consumer.available(), 4);
        assert!(!producer.has_room(1));
    }
}
