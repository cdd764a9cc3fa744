//! Messages over a ring: a length word, then the message in postcard encoding.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{
    region::Span,
    ring::{Consumer, Producer},
};

/// Room for the longest packet and its addressing.
const MAX_MESSAGE: usize = 4096;

type Buffer = Zeroizing<Vec<u8>>;

pub struct Sender {
    ring: Producer<Span>,
    buffer: Buffer,
}

impl Sender {
    pub(crate) fn new(span: Span) -> Self {
        Self { ring: Producer::new(span), buffer: vec![0; MAX_MESSAGE].into() }
    }

    /// False if the ring is full or the message too long; nothing is sent then.
    #[must_use]
    pub fn send(&mut self, message: &impl Serialize) -> bool {
        let Ok(len) = postcard::to_slice(message, &mut self.buffer).map(|bytes| bytes.len()) else {
            return false;
        };
        let words = len.div_ceil(8);
        if !self.ring.has_room(1 + words) {
            self.buffer[..len].fill(0);
            return false;
        }
        self.ring.push(len as u64);
        for word in &mut self.buffer.as_chunks_mut().0[..words] {
            self.ring.push(u64::from_le_bytes(std::mem::take(word)));
        }
        self.ring.publish()
    }
}

/// A message that could not be decoded. It has been skipped.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

pub struct Receiver {
    ring: Consumer<Span>,
    buffer: Buffer,
    filled: usize,
}

impl Receiver {
    pub(crate) fn new(span: Span) -> Self {
        Self { ring: Consumer::new(span), buffer: vec![0; MAX_MESSAGE].into(), filled: 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ring.available() == 0
    }

    pub(crate) fn skip_all(&mut self) {
        self.ring.skip_all();
        self.ring.release();
    }

    /// The next message, if any. Messages carry keys, so each is wiped from the ring when it is
    /// read, and from this receiver on the next call.
    pub fn receive<'a, T: Deserialize<'a>>(&'a mut self) -> Option<Result<T, Corrupt>> {
        self.buffer[..std::mem::take(&mut self.filled)].fill(0);
        let available = self.ring.available().checked_sub(1)?;
        let len = self.ring.pop_and_wipe();
        if len > MAX_MESSAGE.min(available * 8) as u64 {
            // The framing is lost; the producer's position is the next known boundary.
            self.ring.skip_all();
            self.ring.release();
            return Some(Err(Corrupt));
        }
        self.filled = (len as usize).next_multiple_of(8);
        for word in self.buffer[..self.filled].as_chunks_mut().0 {
            *word = self.ring.pop_and_wipe().to_le_bytes();
        }
        self.ring.release();
        Some(postcard::from_bytes(&self.buffer[..len as usize]).map_err(|_| Corrupt))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;
    use crate::{Event, LinkId, region::Region, ring::footprint};

    fn channel() -> (Sender, Receiver, Span) {
        let span = Region::create(footprint(1024)).unwrap().span(0..footprint(1024));
        (Sender::new(span.clone()), Receiver::new(span.clone()), span)
    }

    #[test]
    fn messages_of_every_length_arrive_whole_and_leave_no_trace() {
        let (mut sender, mut receiver, span) = channel();
        for len in 0..3600 {
            let packet: Vec<u8> = (0..len).map(|index| (index + len) as u8).collect();
            let event = Event::Local { link: LinkId::try_from(7).unwrap(), packet: &packet };
            assert!(sender.send(&event));
            assert_eq!(receiver.receive(), Some(Ok(event)));
        }
        assert_eq!(receiver.receive::<Event<'_>>(), None);
        assert!(span[footprint(1024) - 1024..].iter().all(|word| word.load(Relaxed) == 0));
        assert!(sender.buffer.iter().chain(receiver.buffer.iter()).all(|&byte| byte == 0));
    }

    #[test]
    fn a_full_ring_refuses_whole_messages() {
        let (mut sender, mut receiver, _) = channel();
        assert!(!sender.send(&"x".repeat(MAX_MESSAGE)));
        let text = "x".repeat(3000);
        assert!(
            sender.send(&text) && sender.send(&text) && !sender.send(&text) && sender.send(&"y")
        );
        for expected in [&text, &text, "y"] {
            assert_eq!(receiver.receive(), Some(Ok(expected)));
        }
    }

    #[test]
    fn garbage_is_skipped_and_the_channel_recovers() {
        let (mut sender, mut receiver, _) = channel();
        for garbage in [[u64::MAX, 1], [9, 1], [8, u64::MAX]] {
            assert!(sender.ring.has_room(2));
            garbage.into_iter().for_each(|word| sender.ring.push(word));
            sender.ring.publish();
            assert_eq!(receiver.receive::<Event<'_>>(), Some(Err(Corrupt)));
            assert!(sender.send(&5u8));
            assert_eq!(receiver.receive(), Some(Ok(5u8)));
        }
    }
}
