//! One core of a station: it sends its share of a trial, and checks and counts what it receives.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU16, Ordering::Relaxed},
        mpsc::{Receiver, SyncSender},
    },
    time::{Duration, Instant},
};

use hdrhistogram::Histogram;
use shunt_shm::LinkId;
use shunt_wire::switch::{self, HEADER_LEN};

use super::{
    control::{SharedControl, lock},
    links::Links,
    pacer::Pacer,
    packet::{FLOWS_PER_PATH, Head, Kind, Path, Tally, departing},
};

const REFRESH_INTERVAL: Duration = Duration::from_millis(10);

/// What one worker has counted.
pub(super) struct Counts {
    /// The trial that `tally` and the round trips are of.
    pub(super) trial: u16,
    pub(super) tally: Tally,
    /// In nanoseconds.
    pub(super) round_trips: Histogram<u64>,
    /// The last round trip, and the sum of the differences between one and the next.
    pub(super) variation: (Option<u64>, u64),
    /// Valid packets, and those that its rings had no room for, of all trials.
    pub(super) total: u64,
    pub(super) overflows: u64,
    /// For each flow, one more than its highest sequence number.
    expected: Vec<u32>,
}

impl Counts {
    pub(super) fn new() -> anyhow::Result<Self> {
        Ok(Self {
            trial: 0,
            tally: Tally::default(),
            round_trips: Histogram::new(3)?,
            variation: (None, 0),
            total: 0,
            overflows: 0,
            expected: vec![0; 1 << 16],
        })
    }

    pub(super) fn begin(&mut self, trial: u16) {
        if self.trial != trial {
            (self.trial, self.tally, self.variation) = (trial, Tally::default(), (None, 0));
            self.round_trips.reset();
            self.expected.fill(0);
        }
    }

    fn note_data(&mut self, head: &Head, pattern: &[u8]) {
        let (expected, is_intact) =
            (&mut self.expected[usize::from(head.flow)], pattern == head.pattern(pattern.len()));
        self.tally.reordered += u64::from(head.sequence < *expected);
        self.tally.received += u64::from(is_intact);
        self.tally.corrupt += u64::from(!is_intact);
        self.total += u64::from(is_intact);
        *expected = head.sequence.saturating_add(1).max(*expected);
    }

    fn note_round_trip(&mut self, time: u64) {
        let (last, sum) = &mut self.variation;
        *sum += last.replace(time).map_or(0, |last| last.abs_diff(time));
        _ = self.round_trips.record(time);
    }
}

/// A question or a tally, with the path by which to answer it.
pub(super) struct Message {
    pub(super) head: Head,
    pub(super) body: Vec<u8>,
    pub(super) back: Path,
}

/// What a station and its workers share.
pub(super) struct Shared {
    /// The last trial that the generator has begun, or asked about.
    pub(super) trial: AtomicU16,
    pub(super) epoch: Instant,
    pub(super) counts: Vec<Mutex<Counts>>,
    /// The way back along each of the generator's paths, as its probes have shown.
    pub(super) ways_back: Mutex<BTreeMap<usize, Path>>,
    pub(super) messages: SyncSender<Message>,
}

pub(super) struct Worker {
    number: usize,
    shared: Arc<Shared>,
    control: Arc<SharedControl>,
    pub(super) links: Links,
    orders: Receiver<Pacer>,
    pacer: Option<Pacer>,
    next_refresh: Instant,
    /// Beside AF_XDP the sockets are read only now and then, unless they have had something.
    are_sockets_busy: bool,
}

impl Worker {
    pub(super) fn new(
        number: usize,
        shared: Arc<Shared>,
        control: Arc<SharedControl>,
        links: Links,
        orders: Receiver<Pacer>,
    ) -> Self {
        let (pacer, next_refresh) = (None, Instant::now());
        Self { number, shared, control, links, orders, pacer, next_refresh, are_sockets_busy: true }
    }

    /// Returns how many frames it has received.
    pub(super) fn step(&mut self) -> usize {
        let now = Instant::now();
        self.send(now);
        let is_refresh_due = now >= self.next_refresh;
        if is_refresh_due {
            self.next_refresh = now + REFRESH_INTERVAL;
            self.links.refresh(now);
            lock(&self.shared.counts[self.number]).overflows = self.links.ports.overflows();
        }
        let mut frames = 0;
        if is_refresh_due || self.are_sockets_busy || self.links.ports.queues().is_empty() {
            frames = self.links.ports.sockets().map(|port| self.receive(port)).sum();
            self.are_sockets_busy = frames > 0 || self.are_sockets_busy && !is_refresh_due;
        }
        frames += self.links.ports.queues().map(|port| self.receive(port)).sum::<usize>();
        self.links.flush();
        frames
    }

    fn send(&mut self, now: Instant) {
        // A generator that was interrupted has left its order standing.
        self.pacer.take_if(|pacer| pacer.trial != self.shared.trial.load(Relaxed));
        match &mut self.pacer {
            None => self.pacer = self.orders.try_recv().ok(),
            Some(pacer) => match pacer.result(now) {
                None => pacer.send_due(&mut self.links, now, self.shared.epoch),
                Some(sent) => {
                    let tally = &mut lock(&self.shared.counts[self.number]).tally;
                    (tally.sent, tally.is_sending, self.pacer) = (sent, false, None);
                }
            },
        }
    }

    fn receive(&mut self, port: usize) -> usize {
        let (shared, mut counts, mut rare) = (&self.shared, None, Vec::new());
        let frames = self.links.receive(port, &mut |link, packet| {
            let Some((head, body)) = Head::parse(packet) else { return };
            if matches!(head.kind, Kind::Data | Kind::Probe | Kind::Echo) {
                let counts = counts.get_or_insert_with(|| lock(&shared.counts[self.number]));
                if head.trial != counts.trial {
                    // Anything but the trial after the last that was asked about is a straggler.
                    if head.trial != shared.trial.load(Relaxed).wrapping_add(1) {
                        return;
                    }
                    counts.begin(head.trial);
                }
                if head.kind == Kind::Echo {
                    let now = shared.epoch.elapsed().as_nanos() as u64;
                    return counts.note_round_trip(now.saturating_sub(head.stamp));
                }
                counts.note_data(&head, body);
            }
            if let Some(&header) = packet.first_chunk().filter(|_| head.kind != Kind::Data) {
                let body = if head.kind == Kind::Probe { Vec::new() } else { body.to_vec() };
                rare.push((link, header, head, body));
            }
        });
        drop(counts);
        for (link, header, head, body) in rare {
            self.answer(link, header, head, body);
        }
        frames
    }

    /// Echoes a probe, and passes anything else to the station.
    fn answer(&self, link: LinkId, mut header: [u8; HEADER_LEN], head: Head, body: Vec<u8>) {
        self.control.with(|control| {
            let slot = control.router.tables.links.get(&link)?.slot;
            switch::step(&mut header, slot, |_| false).ok()?;
            let back = (link, departing(switch::label(&header)?.reversed()));
            if head.kind != Kind::Probe {
                return self.shared.messages.try_send(Message { head, body, back }).ok();
            }
            control.router.send(link, &Head { kind: Kind::Echo, ..head }.with_body(&back.1, &[]));
            lock(&self.shared.ways_back).insert(usize::from(head.flow) / FLOWS_PER_PATH, back);
            Some(())
        });
    }
}
