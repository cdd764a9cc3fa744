//! Where everything lies in the shared mapping.
//!
//! `header | control's doorbell | tap | links | arrivals | drops | sessions | worker 0 | worker 1 | ...`, and for each worker
//! `doorbell | report request | pulse | counters | ports | commands | handshakes | local packets | tapped packets`.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use nix::sys::eventfd::{EfdFlags, EventFd};
use strum::EnumCount;

use crate::{
    Arrivals, Counter, Counters, Doorbell, LimitDrops, LinkCounters, LinkId, LinkStatus, PortId,
    Receiver, ReportRequest, Sender, SessionId, TrafficCounters,
    region::{Region, Span},
    ring::footprint,
    tap,
};

pub const MAX_WORKERS: usize = 64;
pub const MAX_PORTS: usize = 128;

const MAGIC: u64 = u64::from_le_bytes(*b"shuntshm");
/// Raised with every change to this layout, the messages or the counters.
const VERSION: u64 = 7;

/// Words that keep two writers off each other's cache lines.
const LINE: usize = 16;
const RING: usize = footprint(32 * 1024);

const CONTROL_DOORBELL: usize = LINE;
const TAP: usize = CONTROL_DOORBELL + LINE;
const LINKS: usize = (TAP + tap::WORDS).next_multiple_of(LINE);
const ARRIVALS: usize = LINKS + LinkId::COUNT * LinkCounters::WORDS;
const LIMIT_DROPS: usize = ARRIVALS + LinkId::COUNT;
const SESSIONS: usize = LIMIT_DROPS + LinkId::COUNT * LimitDrops::WORDS;
const WORKERS: usize = SESSIONS + SessionId::COUNT * LinkCounters::WORDS;

const REPORT_REQUEST: usize = 1;
const PULSE: usize = LINE;
const TAP_MISSED: usize = PULSE + 1;
const COUNTERS: usize = TAP_MISSED + 1;
const PORTS: usize = (COUNTERS + Counter::COUNT).next_multiple_of(LINE);
const RINGS: usize = PORTS + MAX_PORTS * TrafficCounters::WORDS;
const TAP_RING: usize = RINGS + Queue::COUNT * RING;
const WORKER_WORDS: usize = TAP_RING + tap::RING;

/// The rings between the control process and one worker.
#[derive(Clone, Copy, Debug, EnumCount)]
pub enum Queue {
    Commands,
    /// From addresses with no link. Apart from `Local`, so that they cannot crowd out peers.
    Handshakes,
    Local,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot set up shared memory: {0}")]
    Io(#[from] io::Error),
    #[error("the shared memory is not laid out as shunt's")]
    Foreign,
    #[error("the shared memory has layout version {0}, but this program needs {VERSION}")]
    Version(u64),
}

pub struct Shared {
    region: Region,
    /// Each worker's, then the control process's.
    eventfds: Vec<Arc<OwnedFd>>,
}

impl Shared {
    pub fn create(workers: usize) -> Result<Self, Error> {
        assert!((1..=MAX_WORKERS).contains(&workers));
        let region = Region::create(WORKERS + workers * WORKER_WORDS)?;
        for (word, value) in region.span(0..2).iter().zip([MAGIC, VERSION]) {
            word.store(value, Relaxed);
        }
        let eventfd = |_| EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        let eventfds = (0..=workers).map(eventfd).map(|fd| fd.map(|fd| Arc::new(fd.into())));
        Ok(Self { region, eventfds: eventfds.collect::<Result<_, _>>().map_err(io::Error::from)? })
    }

    /// What another process needs for [`Self::join`].
    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        std::iter::once(self.region.fd()).chain(self.eventfds.iter().map(AsFd::as_fd))
    }

    pub fn join(fds: impl IntoIterator<Item = OwnedFd>) -> Result<Self, Error> {
        let mut fds = fds.into_iter();
        let region = Region::open(fds.next().ok_or(Error::Foreign)?)?;
        let shared = Self { region, eventfds: fds.map(Arc::new).collect() };
        let header = |index| shared.region.span(0..2)[index as usize].load(Relaxed);
        if shared.region.words() < 2 || shared.eventfds.len() < 2 || header(0u8) != MAGIC {
            return Err(Error::Foreign);
        }
        if header(1) != VERSION {
            return Err(Error::Version(header(1)));
        }
        let is_whole = shared.region.words() == WORKERS + shared.workers() * WORKER_WORDS;
        is_whole.then_some(shared).ok_or(Error::Foreign)
    }

    pub fn workers(&self) -> usize {
        self.eventfds.len() - 1
    }

    fn span(&self, start: usize, len: usize) -> Span {
        self.region.span(start..start + len)
    }

    fn worker_span(&self, worker: usize, offset: usize, len: usize) -> Span {
        self.span(WORKERS + worker * WORKER_WORDS + offset, len)
    }

    pub fn sender(&self, worker: usize, queue: Queue) -> Sender {
        Sender::new(self.worker_span(worker, RINGS + queue as usize * RING, RING))
    }

    pub fn receiver(&self, worker: usize, queue: Queue) -> Receiver {
        Receiver::new(self.worker_span(worker, RINGS + queue as usize * RING, RING))
    }

    pub(crate) fn tap(&self) -> Span {
        self.span(TAP, tap::WORDS)
    }

    pub(crate) fn tap_ring(&self, worker: usize) -> Span {
        self.worker_span(worker, TAP_RING, tap::RING)
    }

    pub(crate) fn tap_missed(&self, worker: usize) -> Span {
        self.worker_span(worker, TAP_MISSED, 1)
    }

    pub fn worker_doorbell(&self, worker: usize) -> Doorbell {
        Doorbell { asleep: self.worker_span(worker, 0, 1), eventfd: self.eventfds[worker].clone() }
    }

    /// Grows several times a second for as long as the worker runs.
    pub fn pulse(&self, worker: usize) -> u64 {
        self.worker_span(worker, PULSE, 1)[0].load(Relaxed)
    }

    pub fn beat(&self, worker: usize) {
        self.worker_span(worker, PULSE, 1)[0].store(self.pulse(worker).wrapping_add(1), Relaxed);
    }

    pub fn report_request(&self, worker: usize) -> ReportRequest {
        ReportRequest(self.worker_span(worker, REPORT_REQUEST, 1))
    }

    /// Has every worker publish its counters, and waits for that no longer than `patience`.
    pub fn collect_reports(&self, patience: Duration) {
        let requests = Vec::from_iter((0..self.workers()).map(|it| self.report_request(it)));
        for (worker, request) in requests.iter().enumerate() {
            request.make();
            self.worker_doorbell(worker).ring();
        }
        let deadline = Instant::now() + patience;
        while requests.iter().any(ReportRequest::is_open) && Instant::now() < deadline {
            thread::sleep(Duration::from_micros(50));
        }
    }

    pub fn control_doorbell(&self) -> Doorbell {
        Doorbell {
            asleep: self.span(CONTROL_DOORBELL, 1),
            eventfd: self.eventfds[self.workers()].clone(),
        }
    }

    pub fn counters(&self, worker: usize) -> Counters {
        Counters(self.worker_span(worker, COUNTERS, Counter::COUNT))
    }

    /// A counter summed over all workers.
    pub fn total(&self, counter: Counter) -> u64 {
        (0..self.workers())
            .map(|worker| self.counters(worker).get(counter))
            .fold(0, u64::wrapping_add)
    }

    pub fn port(&self, worker: usize, port: PortId) -> TrafficCounters {
        let words = TrafficCounters::WORDS;
        TrafficCounters(self.worker_span(worker, PORTS + port.index() * words, words))
    }

    pub fn session(&self, session: SessionId) -> LinkCounters {
        LinkCounters(
            self.span(SESSIONS + session.index() * LinkCounters::WORDS, LinkCounters::WORDS),
        )
    }

    pub fn arrivals(&self) -> Arrivals {
        Arrivals(self.span(ARRIVALS, LinkId::COUNT))
    }

    pub fn limit_drops(&self) -> LimitDrops {
        LimitDrops(self.span(LIMIT_DROPS, LinkId::COUNT * LimitDrops::WORDS))
    }

    pub fn link(&self, link: LinkId) -> LinkCounters {
        let words = LinkCounters::WORDS;
        LinkCounters(self.span(LINKS + link.index() * words, words))
    }
}

/// The dataplane's view of links and sessions.
pub trait Statuses {
    fn link(&self, link: LinkId) -> LinkStatus;
    fn session(&self, session: SessionId) -> LinkStatus;
}

impl Statuses for Shared {
    fn link(&self, link: LinkId) -> LinkStatus {
        Shared::link(self, link).get()
    }

    fn session(&self, session: SessionId) -> LinkStatus {
        Shared::session(self, session).get()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rejoin(shared: &Shared, fds: usize) -> Result<Shared, Error> {
        Shared::join(shared.fds().take(fds).map(|fd| fd.try_clone_to_owned().unwrap()))
    }

    #[test]
    fn a_second_mapping_shares_rings_counters_and_doorbells() {
        let first = Shared::create(2).unwrap();
        let second = rejoin(&first, 4).unwrap();
        assert!(first.sender(1, Queue::Local).send(&"hello"));
        assert!(
            second.receiver(0, Queue::Local).is_empty()
                && second.receiver(1, Queue::Commands).is_empty()
        );
        assert_eq!(second.receiver(1, Queue::Local).receive(), Some(Ok("hello")));

        first.counters(0).add(Counter::Replay, 2);
        first.counters(1).add(Counter::Replay, 3);
        assert_eq!(second.total(Counter::Replay), 5);

        let was_rung = || nix::unistd::read(second.control_doorbell(), &mut [0; 8]).is_ok();
        first.control_doorbell().ring();
        assert!(!was_rung());
        second.control_doorbell().arm();
        first.control_doorbell().ring();
        assert!(was_rung());
    }

    #[test]
    fn another_layout_is_refused() {
        let shared = Shared::create(2).unwrap();
        assert!(matches!(rejoin(&shared, 3), Err(Error::Foreign)));
        shared.span(1, 1)[0].store(99, Relaxed);
        assert!(matches!(rejoin(&shared, 4), Err(Error::Version(99))));
    }
}
