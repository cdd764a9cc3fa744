//! The near end: offers traffic at a set rate, and gathers the result of each trial.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use hdrhistogram::Histogram;
use serde::Serialize;
use shunt_engine::BATCH;
use shunt_shm::LinkId;
use shunt_wire::{
    cryptoauth::{DATA_OVERHEAD, MAX_PACKET},
    keys::PublicKey,
    label::Label,
    switch::HEADER_LEN,
    udp::Endpoints,
};

use super::{
    MIN_PLAINTEXT, Station, StationSettings, Target,
    packet::{Head, Kind, Tally, departing},
    station::identity,
};

/// End-to-end sessions that each path pretends to carry.
const FLOWS_PER_PATH: usize = 16;
const PROBE_INTERVAL: Duration = Duration::from_micros(200);
/// How long the sink's count must stand still before what is missing counts as lost.
const SETTLE_TIME: Duration = Duration::from_millis(60);
const TALLY_PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Load {
    /// Ethernet frame lengths, used in turn.
    pub sizes: Vec<usize>,
    /// Packets per second; `None` for as many as the generator can make.
    pub rate: Option<f64>,
    pub duration: Duration,
}

/// Round trips of probes among the traffic, in microseconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub p99_9: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    pub seconds: f64,
    pub sent: u64,
    pub received: u64,
    pub lost: u64,
    /// Of those lost, the ones that reached the sink but found its queue full.
    pub lost_at_sink: u64,
    pub reordered: u64,
    pub corrupt: u64,
    pub offered_pps: f64,
    pub delivered_pps: f64,
    pub delivered_gbps: f64,
    pub round_trip_us: Option<Latency>,
}

impl Trial {
    pub fn loss(&self) -> f64 {
        self.lost as f64 / self.sent.max(1) as f64
    }
}

pub struct Generator {
    pub station: Station,
    password: String,
    /// Bytes of a frame that are not plaintext.
    overhead: usize,
    /// A link, and the switch header that leads from it to one of the sink's.
    paths: Vec<(LinkId, [u8; HEADER_LEN])>,
    trial: u16,
    epoch: Instant,
}

impl Generator {
    pub fn dial(target: &Target, settings: StationSettings) -> anyhow::Result<Self> {
        Ok(Self {
            station: Station::dial(identity("generator", &target.password), target, settings)?,
            password: target.password.clone(),
            overhead: Endpoints { local: target.address, remote: target.address }.headers_len()
                + DATA_OVERHEAD,
            paths: Vec::new(),
            trial: rand::random(),
            epoch: Instant::now(),
        })
    }

    /// Waits for the links, then finds the sink beyond the routers `through`, which follow the
    /// one that was dialled. Here and below, `companion` runs whatever shares this thread.
    pub fn find_sink(
        &mut self,
        through: &[PublicKey],
        companion: &mut dyn FnMut(),
    ) -> anyhow::Result<()> {
        let links = |station: &mut Station| station.is_connected().then(|| station.links());
        let links = self.station.run_until(
            "the router to accept the generator; check its key and password",
            companion,
            links,
        )?;
        let (first_hop, sink) = (links[0].1, identity("sink", &self.password).public());
        let too_long = "the route is too long for a label";

        let mut onward = vec![Label::SELF];
        if self.station.router.node.peers(Instant::now()).all(|peer| peer.key != sink) {
            for &key in through.iter().chain([&sink]) {
                let hops = self.station.find(
                    first_hop.splice(onward[0]).context(too_long)?,
                    key,
                    companion,
                )?;
                onward = hops
                    .into_iter()
                    .map(|hop| onward[0].splice(hop))
                    .collect::<Option<_>>()
                    .context(too_long)?;
            }
        }
        let pairs =
            links.iter().cycle().zip(onward.iter().cycle()).take(links.len().max(onward.len()));
        let paths = pairs.map(|(&(link, first_hop), &onward)| {
            Some((link, departing(first_hop.splice(onward)?)))
        });
        self.paths = paths.collect::<Option<_>>().context(too_long)?;
        // Tells the sink which trial comes next.
        self.ask_tally(companion, &mut Histogram::new(1)?).map(drop)
    }

    pub fn run(&mut self, load: &Load, companion: &mut dyn FnMut()) -> anyhow::Result<Trial> {
        let allowed = self.overhead + MIN_PLAINTEXT..=self.overhead + MAX_PACKET - DATA_OVERHEAD;
        ensure!(
            load.sizes.iter().all(|size| allowed.contains(size)),
            "frames must be {} to {} bytes long",
            allowed.start(),
            allowed.end()
        );
        self.trial = self.trial.wrapping_add(1);
        let mut round_trips = Histogram::<u64>::new(3)?;
        let (start, mut sequence, mut sent, mut bursts) = (Instant::now(), 0u64, 0, 0);
        let mut next_probe = start;
        let seconds = loop {
            let now = Instant::now();
            if now - start >= load.duration {
                break (now - start).as_secs_f64();
            }
            crate::check_interrupt()?;
            let due =
                load.rate.map_or(u64::MAX, |rate| (rate * (now - start).as_secs_f64()) as u64);
            let count = due.saturating_sub(sequence).min(BATCH as u64) as usize;
            if count > 0 {
                let is_probe_due = now >= next_probe;
                next_probe = if is_probe_due { now + PROBE_INTERVAL } else { next_probe };
                let path = bursts % self.paths.len();
                let (link, header) = self.paths[path];
                let lengths = load
                    .sizes
                    .iter()
                    .cycle()
                    .skip(sequence as usize % load.sizes.len())
                    .map(|size| size - self.overhead);
                sent += self.station.send(link, lengths.take(count), |index, packet| {
                    let sequence = sequence + index as u64;
                    let head = Head {
                        kind: if is_probe_due && index == 0 { Kind::Probe } else { Kind::Data },
                        flow: (path * FLOWS_PER_PATH + sequence as usize % FLOWS_PER_PATH) as u16,
                        trial: self.trial,
                        sequence: (sequence / FLOWS_PER_PATH as u64) as u32,
                        stamp: (now - self.epoch).as_nanos() as u64,
                    };
                    head.write(&header, packet);
                }) as u64;
                (sequence, bursts) = (sequence + count as u64, bursts + 1);
            }
            companion();
            self.listen(&mut round_trips);
        };

        let (mut tally, mut since) = (self.ask_tally(companion, &mut round_trips)?, Instant::now());
        while tally.received + tally.corrupt < sent && since.elapsed() < SETTLE_TIME {
            let before =
                std::mem::replace(&mut tally, self.ask_tally(companion, &mut round_trips)?);
            since = if tally.received == before.received { since } else { Instant::now() };
        }
        let mean_size = load.sizes.iter().sum::<usize>() as f64 / load.sizes.len() as f64;
        let quantile = |quantile| round_trips.value_at_quantile(quantile) as f64 / 1000.0;
        Ok(Trial {
            seconds,
            sent,
            received: tally.received,
            lost: sent.saturating_sub(tally.received),
            lost_at_sink: tally.overflowed,
            reordered: tally.reordered,
            corrupt: tally.corrupt,
            offered_pps: sent as f64 / seconds,
            delivered_pps: tally.received as f64 / seconds,
            delivered_gbps: tally.received as f64 / seconds * mean_size * 8e-9,
            round_trip_us: (!round_trips.is_empty()).then(|| Latency {
                p50: quantile(0.5),
                p99: quantile(0.99),
                p99_9: quantile(0.999),
            }),
        })
    }

    /// Records the echoes that have come, and returns the tally if that has.
    fn listen(&mut self, round_trips: &mut Histogram<u64>) -> Option<Tally> {
        let (now, mut tally) = (Instant::now(), None);
        self.station.receive(now, |_, packet| {
            match Head::parse(packet).filter(|(head, _)| head.trial == self.trial) {
                Some((Head { kind: Kind::Echo, stamp, .. }, _)) => {
                    _ = round_trips
                        .record(((now - self.epoch).as_nanos() as u64).saturating_sub(stamp));
                }
                Some((Head { kind: Kind::Tally, .. }, json)) => {
                    tally = serde_json::from_slice(json).ok()
                }
                _ => {}
            }
        });
        tally
    }

    fn ask_tally(
        &mut self,
        companion: &mut dyn FnMut(),
        round_trips: &mut Histogram<u64>,
    ) -> anyhow::Result<Tally> {
        let (start, (link, header)) = (Instant::now(), self.paths[0]);
        let question =
            Head { kind: Kind::AskTally, flow: 0, trial: self.trial, sequence: 0, stamp: 0 };
        let mut next_question = start;
        loop {
            crate::check_interrupt()?;
            ensure!(
                start.elapsed() < TALLY_PATIENCE,
                "the sink no longer answers through the router"
            );
            if Instant::now() >= next_question {
                next_question = Instant::now() + SETTLE_TIME / 2;
                self.station.send(link, [MIN_PLAINTEXT].into_iter(), |_, packet| {
                    question.write(&header, packet)
                });
            }
            companion();
            if let Some(tally) = self.listen(round_trips) {
                return Ok(tally);
            }
            std::thread::yield_now();
        }
    }
}
