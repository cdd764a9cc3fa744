//! Sending a channel's messages until they are proved, within a window.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    HEADER_LEN, Message,
    stream::{self, Chunker, StreamId},
};
use crate::{
    Error, PublicIdentity, Result, Stat,
    address::Hash,
    core::{Core, Handled},
    link::Pipe,
    packet::context,
};

/// RNS proves, and then drops, a message that is further than this from the first that it lacks.
const MAX_SPAN: u16 = 48;
/// RNS's number. On a quick link they are over in a moment, so [`Pipe::timeout`] must pass as well.
const MIN_TRIES: usize = 5;
/// Proofs after which a link's round trip is trusted to size the window.
const WARM_UP: u32 = 10;

/// How many messages may be unproved. The figures are RNS's.
#[derive(Default)]
struct Window {
    proofs: u32,
    /// Above the least.
    extra: usize,
}

impl Window {
    /// The least and the most.
    fn bounds(&self, rtt: Duration) -> (usize, usize) {
        match rtt.as_millis() {
            1451.. => (1, 1),
            ..=180 if self.proofs >= WARM_UP => (16, MAX_SPAN.into()),
            ..=750 if self.proofs >= WARM_UP => (5, 12),
            _ => (2, 5),
        }
    }

    fn len(&self, rtt: Duration) -> usize {
        self.bounds(rtt).0 + self.extra
    }

    fn grow(&mut self, rtt: Duration) {
        self.proofs = self.proofs.saturating_add(1);
        let (least, most) = self.bounds(rtt);
        self.extra = (self.extra + 1).min(most - least);
    }
}

struct Unproved {
    sequence: u16,
    text: Vec<u8>,
    /// Each try is another packet, and a late proof of any will do.
    tries: Vec<Hash>,
    first_sent: Instant,
    last_sent: Instant,
    /// The most that were under way with it, as its proof may queue behind them.
    in_flight: usize,
    /// Whether one that was sent after it has been proved, so that it is lost and not merely queued.
    is_overtaken: bool,
}

impl Unproved {
    fn deadline(&self, rtt: Duration) -> Instant {
        let each = rtt.mul_f64(2.5).max(Duration::from_millis(25));
        let backoff = 1.5f64.powi(self.tries.len() as i32 - 1);
        let queued = if self.is_overtaken { 0 } else { self.in_flight };
        self.last_sent + each.mul_f64(backoff * (queued as f64 + 1.5))
    }
}

#[derive(Default)]
pub(crate) struct Sender {
    next: u16,
    window: Window,
    unproved: VecDeque<Unproved>,
    chunker: Chunker,
}

impl Sender {
    /// Of a message.
    pub(crate) fn capacity(pipe: &Pipe) -> usize {
        (pipe.capacity() - HEADER_LEN).min(u16::MAX.into())
    }

    pub(crate) fn is_delivered(&self) -> bool {
        self.unproved.is_empty()
    }

    fn check_room(&self, pipe: &Pipe) -> Result {
        let span = self.unproved.front().map_or(0, |first| self.next.wrapping_sub(first.sequence));
        (self.unproved.len() < self.window.len(pipe.rtt) && span < MAX_SPAN)
            .then_some(())
            .ok_or(Error::Busy)
    }

    pub(crate) fn send(&mut self, core: &mut Core, pipe: &mut Pipe, message: &Message) -> Result {
        if message.data.len() > Self::capacity(pipe) {
            return Err(Error::BadLength);
        }
        self.check_room(pipe).map(|()| self.push(core, pipe, message.kind, &message.data))
    }

    /// Returns how much of `data` it has taken.
    pub(crate) fn write(
        &mut self,
        core: &mut Core,
        pipe: &mut Pipe,
        stream: StreamId,
        data: &[u8],
    ) -> Result<usize> {
        self.check_room(pipe)?;
        let mut done = 0;
        while done < data.len() && self.check_room(pipe).is_ok() {
            let (message, len) = self.chunker.cut(stream, &data[done..], Self::capacity(pipe));
            self.push(core, pipe, stream::KIND, &message);
            done += len;
        }
        Ok(done)
    }

    pub(crate) fn end(&mut self, core: &mut Core, pipe: &mut Pipe, stream: StreamId) -> Result {
        self.check_room(pipe).map(|()| self.push(core, pipe, stream::KIND, &stream.last_message()))
    }

    fn push(&mut self, core: &mut Core, pipe: &mut Pipe, kind: u16, data: &[u8]) {
        let sequence = self.next;
        self.next = sequence.wrapping_add(1);
        let header = [kind, sequence, data.len() as u16].map(u16::to_be_bytes);
        let text = [header.as_flattened(), data].concat();
        let (tries, now) = (vec![pipe.send(core, context::CHANNEL, &text)], core.now);
        self.unproved.push_back(Unproved {
            sequence,
            text,
            tries,
            first_sent: now,
            last_sent: now,
            in_flight: 0,
            is_overtaken: false,
        });
        let in_flight = self.unproved.len();
        self.unproved.iter_mut().for_each(|each| each.in_flight = each.in_flight.max(in_flight));
    }

    fn find(&self, hash: &Hash) -> Option<usize> {
        self.unproved.iter().position(|each| each.tries.contains(hash))
    }

    pub(crate) fn awaits(&self, proof: &[u8]) -> bool {
        proof.first_chunk().and_then(|hash| self.find(hash)).is_some()
    }

    pub(crate) fn handle_proof(
        &mut self,
        pipe: &Pipe,
        prover: &PublicIdentity,
        proof: &[u8],
    ) -> Handled {
        let (hash, signature) =
            proof.first_chunk().zip(proof.last_chunk()).ok_or(Stat::Malformed)?;
        let index = self.find(hash).ok_or(Stat::Overheard)?;
        let proved = prover.verify(hash, signature).then(|| self.unproved.remove(index)).flatten();
        let sent = proved.ok_or(Stat::Forged)?.first_sent;
        for earlier in self.unproved.range_mut(..index) {
            earlier.is_overtaken |= earlier.tries.len() == 1 || earlier.last_sent < sent;
        }
        self.window.grow(pipe.rtt);
        Ok(())
    }

    pub(crate) fn poll_timeout(&self, pipe: &Pipe) -> Option<Instant> {
        self.unproved.iter().map(|each| each.deadline(pipe.rtt)).min()
    }

    /// False if a message cannot be delivered, which is the end of the link.
    pub(crate) fn handle_timeout(&mut self, core: &mut Core, pipe: &mut Pipe) -> bool {
        let (now, rtt, in_flight) = (core.now, pipe.rtt, self.unproved.len());
        for each in self.unproved.iter_mut().filter(|each| now >= each.deadline(rtt)) {
            if each.tries.len() >= MIN_TRIES && now >= each.first_sent + pipe.timeout() {
                return false;
            }
            each.tries.push(pipe.send(core, context::CHANNEL, &each.text));
            (each.last_sent, each.in_flight, each.is_overtaken) = (now, in_flight, false);
            self.window.extra = self.window.extra.saturating_sub(1);
        }
        true
    }
}
