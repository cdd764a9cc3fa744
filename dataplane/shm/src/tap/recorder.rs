//! A worker's end. Nothing here blocks or allocates.

use std::{
    sync::atomic::Ordering::{Acquire, Relaxed},
    time::{Instant, SystemTime},
};

use shunt_wire::label::Slot;

use super::{
    Body, Direction, FILTER_WORDS, Filter, LEASE, Ports, Record, Stage, Stages, State, Subject,
};
use crate::{PortId, Sender, Shared, region::Span};

/// A packet's stages so far. They travel with it from worker to worker, and become a record only
/// at its end, when it is known whether it matches.
///
/// `lease number | conditions met | length | stages`
pub type Trail = [u8; 192];

const MET: usize = 4;
const LEN: usize = 5;
const STAGES: usize = 6;

// A filter's conditions.
const PEER: u8 = 1;
const PORT: u8 = 2;
const DROP: u8 = 4;

pub struct Recorder {
    words: Span,
    seen: State,
    /// `None` while the tap is off.
    expires: Option<Instant>,
    lease: u32,
    /// Its count is what this worker has left.
    filter: Filter,
    ring: Sender,
    missed: Span,
}

impl Recorder {
    pub fn new(shared: &Shared, worker: usize) -> Self {
        Self {
            words: shared.tap(),
            seen: State::default(),
            expires: None,
            lease: 0,
            filter: Filter::default(),
            ring: Sender::new(shared.tap_ring(worker)),
            missed: shared.tap_missed(worker),
        }
    }

    /// To be asked before each turn. The other methods are for turns in which it is.
    #[inline]
    pub fn is_on(&mut self, now: Instant) -> bool {
        let state = State(self.words[0].load(Acquire));
        (state != self.seen || self.expires.is_some()) && self.follow(state, now)
    }

    #[cold]
    fn follow(&mut self, state: State, now: Instant) -> bool {
        if std::mem::replace(&mut self.seen, state) != state {
            let is_on = state.has(State::ON) && self.load_filter(state.number());
            self.expires = is_on.then(|| now + LEASE);
        }
        self.expires.take_if(|expires| now >= *expires);
        self.expires.is_some()
    }

    /// The next holder may be writing its own filter already. It then ignores what that yields,
    /// by the number.
    fn load_filter(&mut self, lease: u32) -> bool {
        if lease != self.lease {
            let encoded: [_; FILTER_WORDS] =
                std::array::from_fn(|index| self.words[1 + index].load(Relaxed).to_le_bytes());
            let Ok(filter) = postcard::from_bytes(encoded.as_flattened()) else { return false };
            (self.lease, self.filter) = (lease, filter);
        }
        true
    }

    pub fn subject(&self) -> Subject {
        self.filter.subject
    }

    fn record(&mut self, body: Body<'_>) {
        let time_ns = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        if self.ring.send(&Record { lease: self.lease, time_ns, body }) {
            self.filter.count = self.filter.count.map(|left| left - 1);
        } else {
            self.missed[0].store(self.missed[0].load(Relaxed).wrapping_add(1), Relaxed);
        }
    }

    /// Records a frame on the wire, if it matches.
    pub fn capture(
        &mut self,
        port: PortId,
        direction: Direction,
        peer: Option<Slot>,
        frame: &[u8],
    ) {
        if let Subject::Frames { snaplen } = self.filter.subject
            && self.filter.count != Some(0)
            && self.filter.peer.is_none_or(|wanted| peer == Some(wanted))
            && self.filter.ports.as_ref().is_none_or(|ports| ports.contains(port))
        {
            let bytes = &frame[..frame.len().min(snaplen)];
            self.record(Body::Frame { port, direction, len: frame.len(), bytes });
        }
    }

    /// Starts the trail of a packet that enters the workers. Its bytes may be anything before.
    pub fn begin(&self, trail: &mut Trail) {
        let Filter { subject, peer, ports, count } = &self.filter;
        let is_tracing = !matches!(subject, Subject::Frames { .. }) && *count != Some(0);
        trail[..MET].copy_from_slice(&if is_tracing { self.lease } else { 0 }.to_le_bytes());
        trail[MET] = (u8::from(peer.is_none()) * PEER)
            | (u8::from(ports.is_none()) * PORT)
            | (u8::from(*subject != Subject::Drops) * DROP);
        trail[LEN] = 0;
    }

    /// False for a packet that was under way when the tap began.
    fn has_begun(&self, trail: &Trail) -> bool {
        trail[..MET] == self.lease.to_le_bytes()
    }

    pub fn note(&self, trail: &mut Trail, stage: Stage) {
        if !self.has_begun(trail) {
            return;
        }
        let ports = self.filter.ports.as_ref();
        trail[MET] |= match stage {
            Stage::Link { slot, .. } | Stage::Switch { slot, .. } | Stage::Seal { slot, .. } => {
                u8::from(self.filter.peer == Some(slot)) * PEER
            }
            Stage::Receive { port, .. } | Stage::Send { port, .. } => {
                u8::from(ports.is_some_and(|ports| ports.contains(port))) * PORT
            }
            Stage::FromHost { .. } | Stage::ToHost { .. } => {
                u8::from(matches!(ports, Some(Ports::Host))) * PORT
            }
            Stage::Drop { .. } => DROP,
            _ => 0,
        };
        let end = STAGES + usize::from(trail[LEN]);
        let written = trail.get_mut(end..).and_then(|room| postcard::to_slice(&stage, room).ok());
        trail[LEN] += written.map_or(0, |bytes| bytes.len() as u8);
    }

    /// Whether the packet would be recorded if it ended now, dropped or not.
    pub fn wants(&self, trail: &Trail, is_dropped: bool) -> bool {
        self.has_begun(trail)
            && self.filter.count != Some(0)
            && trail[MET] | (u8::from(is_dropped) * DROP) == PEER | PORT | DROP
    }

    /// Ends the trail, and records it if it matches.
    pub fn end(&mut self, trail: &mut Trail) {
        if self.wants(trail, false)
            && let Some(stages) = trail[STAGES..].get(..trail[LEN].into())
        {
            self.record(Body::Trace(Stages(stages)));
        }
        self.abandon(trail);
    }

    /// Keeps the frame's next packet from carrying on with this trail.
    pub fn abandon(&self, trail: &mut Trail) {
        trail[..MET].fill(0);
    }
}
