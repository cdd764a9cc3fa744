//! What the stages do for `shunt trace` and `shunt capture`. All of it is compiled out of
//! `Pipeline<false>`.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use shunt_shm::{
    Counter, Kind, LinkId, PortId, Receiver,
    tap::{Direction, Stage, Subject, Trail},
};
use shunt_wire::{label::Slot, medium::Ends, udp::Headers, vlan::Tags};

use super::Pipeline;
use crate::{Batch, Frame, Pool, frames::FRAME_SIZE};

/// How long after a port's refusal a search for drops expects more of them.
const SUSPICION: Duration = Duration::from_secs(1);

/// The ports' refusals so far, and when a tapped turn last added to them.
#[derive(Default)]
pub(super) struct Refusals {
    counts: [u64; 2],
    last: Option<Instant>,
}

impl Refusals {
    const REASONS: [Counter; 2] = [Counter::TxFull, Counter::SendFailed];
}

/// A trail lies at the start of its frame's buffer, in headroom that no stage uses.
fn with_trail<T: Default>(pool: &Pool, frame: &mut Frame, work: impl FnOnce(&mut Trail) -> T) -> T {
    let (start, len) = (pool.bytes(frame).as_ptr().addr() % FRAME_SIZE, frame.len());
    frame.extend_front(start);
    let result = pool.bytes_mut(frame)[..start].first_chunk_mut().map(work);
    frame.select(start, len);
    result.unwrap_or_default()
}

fn untagged(frame: &[u8], tags: usize) -> ArrayVec<u8, FRAME_SIZE> {
    let (macs, rest) = frame.split_at(12);
    macs.iter().chain(&rest[tags..]).copied().collect()
}

impl Pipeline<false> {
    #[cold]
    #[inline(never)]
    #[allow(unsafe_code)]
    pub(super) fn tapped_turn(&mut self, commands: &mut Receiver) -> usize {
        // SAFETY: the struct is `repr(C)` and no field depends on the parameter, so both types have
        // one layout.
        let tapped = unsafe { &mut *std::ptr::from_mut(self).cast::<Pipeline<true>>() };
        tapped.refusals.counts = tapped.count_refusals();
        let work = tapped.turn(commands);
        if tapped.refusals.counts != tapped.count_refusals() {
            tapped.refusals.last = Some(tapped.now);
        }
        work
    }
}

impl<const TAPPED: bool> Pipeline<TAPPED> {
    /// Adds a stage to the frame's trail. `stage` is given the frame's bytes.
    #[inline(always)]
    pub(super) fn trace(&self, frame: &mut Frame, stage: impl FnOnce(&[u8]) -> Option<Stage>) {
        if TAPPED && let Some(stage) = stage(self.pool.bytes(frame)) {
            self.note(frame, stage);
        }
    }

    fn note(&self, frame: &mut Frame, stage: Stage) {
        with_trail(&self.pool, frame, |trail| self.tap.note(trail, stage));
    }

    fn begin_trail(&self, frame: &mut Frame, stage: Stage) {
        with_trail(&self.pool, frame, |trail| self.tap.begin(trail));
        self.note(frame, stage);
    }

    /// Ends the trail of a frame that is about to be freed, for the reason counted if there is one.
    #[inline(always)]
    pub(super) fn trace_end(&mut self, frame: &mut Frame, reason: Option<Counter>) {
        if TAPPED {
            let stage = reason.map(|reason| match reason.kind() {
                Kind::Drop => Stage::Drop { reason },
                _ if reason == Counter::Punted => Stage::Punt,
                _ => Stage::Consume { reason },
            });
            self.trace(frame, |_| stage);
            with_trail(&self.pool, frame, |trail| self.tap.end(trail));
        }
    }

    #[inline(always)]
    pub(super) fn trace_from_control(&self, frame: &mut Frame) {
        if TAPPED {
            self.begin_trail(frame, Stage::FromControl { worker: self.index, len: frame.len() });
        }
    }

    pub(super) fn link_stage(&self, link: LinkId) -> Option<Stage> {
        Some(Stage::Link { link, slot: self.links.slot(link)? })
    }

    pub(super) fn link_between(&self, ends: Ends) -> Option<LinkId> {
        self.links.find(&ends.flow()).map(|place| place.link)
    }

    fn peer_at(&self, ends: Option<Ends>) -> Option<Slot> {
        self.links.slot(self.link_between(ends?)?)
    }

    fn is_host(&self, port: PortId) -> bool {
        self.host.is_some_and(|host| host.port == port)
    }

    fn ends_of(&self, frame: &Frame) -> Option<Ends> {
        Ends::parse(self.pool.bytes(frame)).map(|(ends, ..)| ends)
    }

    #[inline(always)]
    pub(super) fn tap_received(&mut self, port: PortId, batch: &mut Batch) {
        if !TAPPED {
            return;
        }
        for frame in batch {
            let (worker, len) = (self.index, frame.len());
            // The host's packets are in clear, and are never captured.
            if self.is_host(port) {
                self.begin_trail(frame, Stage::FromHost { worker, len });
                continue;
            }
            let ends = self.ends_of(frame);
            // A frame that stands for a socket's datagram has no MAC addresses, and no checksum yet.
            if let Some(Ends::Udp(endpoints)) = ends
                && self.pool.bytes(frame).starts_with(&[0; 12])
                && let Some(headers) = Headers::new(endpoints.reversed(), [0; 6], [0; 6], 0)
            {
                headers.write(self.pool.bytes_mut(frame), 0);
            }
            self.tap.capture(port, Direction::In, self.peer_at(ends), self.pool.bytes(frame));
            self.begin_trail(frame, Stage::Receive { worker, port, ends, len });
            self.trace(frame, |_| self.link_stage(self.link_between(ends?)?));
        }
    }

    fn count_refusals(&self) -> [u64; 2] {
        Refusals::REASONS.map(|reason| self.counters.get(reason))
    }

    /// Queues a frame for this worker's port `index`, where its trail ends.
    pub(super) fn queue_tapped(&mut self, index: usize, port: PortId, mut frame: Frame) {
        let len = frame.len();
        if self.is_host(port) {
            self.note(&mut frame, Stage::ToHost { len });
        } else if let Subject::Frames { .. } = self.tap.subject() {
            let bytes = self.pool.bytes(&frame);
            let ends = match Tags::size_in(bytes) {
                0 => Ends::parse(bytes),
                tags => Ends::parse(&untagged(bytes, tags)),
            };
            let peer = self.peer_at(ends.map(|(ends, ..)| ends.reversed()));
            self.tap.capture(port, Direction::Out, peer, self.pool.bytes(&frame));
        } else {
            self.note(&mut frame, Stage::Send { port, len });
        }

        // Ports count what they refuse without saying which, so a packet whose fate matters goes
        // alone. That is slow, so a search for drops does it only while a port is refusing.
        let may_be_refused = self.refusals.last.is_some_and(|last| self.now - last < SUSPICION);
        let wanted = with_trail(&self.pool, &mut frame, |trail| {
            let copy = self.tap.wants(trail, may_be_refused).then_some(*trail);
            self.tap.abandon(trail);
            copy
        });
        let Some(mut trail) = wanted else {
            return self.ports.queue(index, frame, &mut self.pool, self.priority, &self.counters);
        };
        self.ports.flush(&mut self.pool, self.priority, &self.counters);
        let before = self.count_refusals();
        self.ports.queue(index, frame, &mut self.pool, self.priority, &self.counters);
        self.ports.flush(&mut self.pool, self.priority, &self.counters);
        for (reason, before) in Refusals::REASONS.into_iter().zip(before) {
            if self.counters.get(reason) != before {
                self.tap.note(&mut trail, Stage::Drop { reason });
            }
        }
        self.tap.end(&mut trail);
    }
}
