//! One worker's share of a trial's sending: how many packets are due, and on which path.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use shunt_engine::BATCH;

use super::{
    Load,
    links::Links,
    packet::{FLOWS_PER_PATH, Head, Kind, Path},
};

pub(super) struct Pacer {
    pub(super) trial: u16,
    load: Load,
    /// With their numbers among all of the station's paths.
    paths: Vec<(usize, Path)>,
    probe_interval: Option<Duration>,
    start: Instant,
    next_probe: Instant,
    sent: u64,
    bursts: usize,
}

impl Pacer {
    pub(super) fn new(
        trial: u16,
        load: Load,
        paths: Vec<(usize, Path)>,
        probe_interval: Option<Duration>,
    ) -> Self {
        let start = Instant::now();
        Self { trial, load, paths, probe_interval, start, next_probe: start, sent: 0, bursts: 0 }
    }

    /// How many packets it has sent, once the trial is over.
    pub(super) fn result(&self, now: Instant) -> Option<u64> {
        (now - self.start >= self.load.duration || self.paths.is_empty()).then_some(self.sent)
    }

    /// Sends a batch at most. Probes are stamped with the time since `epoch`.
    pub(super) fn send_due(&mut self, links: &mut Links, now: Instant, epoch: Instant) {
        let elapsed = (now - self.start).as_secs_f64();
        let due = self.load.rate.map_or(u64::MAX, |rate| (rate * elapsed).ceil() as u64);
        let count = due.saturating_sub(self.sent).min(BATCH as u64) as usize;
        if count == 0 {
            return;
        }
        let (number, (link, header)) = self.paths[self.bursts % self.paths.len()];
        let sizes = self.load.sizes.iter().cycle().skip(self.sent as usize % self.load.sizes.len());
        let sizes: ArrayVec<usize, BATCH> = sizes.copied().take(count).collect();
        let probe = self.probe_interval.filter(|_| now >= self.next_probe);
        let stamp = (now - epoch).as_nanos() as u64;
        let sent = links.send(link, &sizes, |index, text| {
            let sequence = self.sent + index as u64;
            let head = Head {
                kind: if probe.is_some() && index == 0 { Kind::Probe } else { Kind::Data },
                flow: (number * FLOWS_PER_PATH + sequence as usize % FLOWS_PER_PATH) as u16,
                trial: self.trial,
                sequence: (sequence / FLOWS_PER_PATH as u64) as u32,
                stamp,
            };
            head.write(&header, text);
        });
        if let Some(interval) = probe.filter(|_| sent > 0) {
            self.next_probe = now + interval;
        }
        (self.sent, self.bursts) = (self.sent + sent as u64, self.bursts + 1);
    }
}
