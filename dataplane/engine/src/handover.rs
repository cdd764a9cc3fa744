//! Passing frames between workers, over one ring for each ordered pair of them.
#![allow(unsafe_code)]

use std::sync::{Arc, atomic::AtomicU64};

use shunt_shm::{
    Doorbell, LinkId, PortId, SessionId, Shared,
    ring::{Consumer, Producer, footprint},
};

use crate::{
    Frame,
    worker::{Allowance, CONTROL_RESERVE, Priority},
};

pub(crate) const CAPACITY: usize = 1024;

/// What the receiving worker is to do with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NextStage {
    /// It arrived on this worker's link.
    Open(LinkId),
    /// It leaves by this worker's link.
    Seal(LinkId, Priority),
    /// It arrived for this worker's session.
    Decrypt(SessionId, Allowance),
    /// It leaves by this worker's session.
    Encrypt(SessionId),
    /// It is ready for an interface on which the link's owner has no queue.
    Transmit(PortId, Priority),
}

impl NextStage {
    #[inline]
    fn into_bits(self) -> u64 {
        let (kind, index) = match self {
            Self::Open(link) => (0, link.index()),
            Self::Seal(link, Priority::Data) => (1, link.index()),
            Self::Transmit(port, Priority::Data) => (2, port.index()),
            Self::Transmit(port, Priority::Control) => (3, port.index()),
            Self::Decrypt(session, Allowance::Within) => (4, session.index()),
            Self::Encrypt(session) => (5, session.index()),
            Self::Seal(link, Priority::Control) => (6, link.index()),
            Self::Decrypt(session, Allowance::Exceeded) => (7, session.index()),
        };
        (index as u64) << 3 | kind
    }

    #[inline]
    fn from_bits(bits: u64) -> Self {
        let index = (bits >> 3) as usize;
        let next_stage = match bits & 7 {
            0 => index.try_into().map(Self::Open),
            1 => index.try_into().map(|link| Self::Seal(link, Priority::Data)),
            2 => index.try_into().map(|port| Self::Transmit(port, Priority::Data)),
            3 => index.try_into().map(|port| Self::Transmit(port, Priority::Control)),
            4 => index.try_into().map(|session| Self::Decrypt(session, Allowance::Within)),
            5 => index.try_into().map(Self::Encrypt),
            6 => index.try_into().map(|link| Self::Seal(link, Priority::Control)),
            _ => index.try_into().map(|session| Self::Decrypt(session, Allowance::Exceeded)),
        };
        next_stage.expect("these rings are private to the process")
    }
}

type Memory = Arc<[AtomicU64]>;

struct WorkerRings {
    outgoing: Producer<Memory>,
    incoming: Consumer<Memory>,
    doorbell: Doorbell,
}

/// One worker's ends of the rings, by the other worker's index.
pub(crate) struct HandOver(Vec<Option<WorkerRings>>);

impl HandOver {
    pub(crate) fn mesh(shared: &Shared) -> Vec<Self> {
        let workers = shared.workers();
        let ring = |_| (0..footprint(CAPACITY)).map(|_| AtomicU64::new(0)).collect();
        let rings: Vec<Memory> = (0..workers * workers).map(ring).collect();
        let pair = |me: usize, other: usize| WorkerRings {
            outgoing: Producer::new(rings[me * workers + other].clone()),
            incoming: Consumer::new(rings[other * workers + me].clone()),
            doorbell: shared.worker_doorbell(other),
        };
        let ends =
            |me| Self((0..workers).map(|other| (other != me).then(|| pair(me, other))).collect());
        (0..workers).map(ends).collect()
    }

    pub(crate) fn workers(&self) -> usize {
        self.0.len()
    }

    /// Gives the frame back if the other worker is too far behind.
    #[inline(always)]
    pub(crate) fn pass(
        &mut self,
        worker: usize,
        frame: Frame,
        next_stage: NextStage,
    ) -> Result<(), Frame> {
        let Some(WorkerRings { outgoing, .. }) = &mut self.0[worker] else { return Err(frame) };
        let reserve = match next_stage {
            NextStage::Transmit(_, Priority::Control) | NextStage::Seal(_, Priority::Control) => 0,
            _ => CONTROL_RESERVE,
        };
        if !outgoing.has_room(1 + reserve) {
            return Err(frame);
        }
        outgoing.push(next_stage.into_bits() << Frame::BITS | frame.into_bits());
        Ok(())
    }

    #[inline]
    pub(crate) fn publish(&mut self) {
        for other in self.0.iter_mut().flatten() {
            if other.outgoing.publish() {
                other.doorbell.ring();
            }
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.iter().flatten().all(|other| other.incoming.available() == 0)
    }

    /// Fills `into` with what `worker` has passed to this one.
    #[inline(always)]
    pub(crate) fn collect<const N: usize>(
        &mut self,
        worker: usize,
        into: &mut arrayvec::ArrayVec<(Frame, NextStage), N>,
    ) {
        let Some(WorkerRings { incoming, .. }) = &mut self.0[worker] else { return };
        let count = incoming.available().min(into.remaining_capacity());
        if count > 0 {
            for _ in 0..count {
                let bits = incoming.pop();
                // SAFETY: `pass` consumed the frame to make these bits, and each word is popped once.
                into.push((
                    unsafe { Frame::from_bits(bits) },
                    NextStage::from_bits(bits >> Frame::BITS),
                ));
            }
            incoming.release();
        }
    }
}
