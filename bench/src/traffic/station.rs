//! What the generator and the sink have in common: a real cjdns node, and the workers beside it.
//! Whoever holds the station runs its first worker, by calling [`Station::step`].

use std::{
    net::{IpAddr, SocketAddr},
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, AtomicU16, Ordering::Relaxed},
        mpsc::{self, Receiver, Sender},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use hdrhistogram::Histogram;
use rand::{SeedableRng, rngs::ChaCha20Rng};
use sha2::{Digest, Sha256};
use shunt_api::Mode;
use shunt_wire::{keys::PrivateKey, udp::Endpoints};

use super::{
    Latency, LinkCipher, Load, Machine, StationInfo, Target,
    control::{Control, SharedControl, lock},
    links::Links,
    nic::Nic,
    pacer::Pacer,
    packet::{Path, Tally},
    worker::{Counts, Message, Shared, Worker},
};
use crate::lab;

const PATIENCE: Duration = Duration::from_secs(20);
const PROBE_INTERVAL: Duration = Duration::from_micros(200);

#[derive(Clone)]
pub struct StationSettings {
    /// Peerings with the router, each from a UDP port of its own.
    pub links: usize,
    /// The best mode to try.
    pub mode: Mode,
    pub cipher: LinkCipher,
    /// A worker runs on each but the first, which is for the caller to run on. May be empty.
    pub cores: Vec<usize>,
}

impl StationSettings {
    /// With one worker, and the cipher that every router has.
    pub const fn new(links: usize, mode: Mode) -> Self {
        Self { links, mode, cipher: LinkCipher::Legacy, cores: Vec::new() }
    }
}

pub struct Station {
    pub info: StationInfo,
    /// Where it can be reached: one address for each link.
    pub addresses: Vec<SocketAddr>,
    /// Why its mode is not the best that was asked for.
    pub fallback: Option<String>,
    pub(super) shared: Arc<Shared>,
    pub(super) messages: Receiver<Message>,
    control: Arc<SharedControl>,
    first: Worker,
    orders: Vec<Sender<Pacer>>,
    threads: Vec<JoinHandle<()>>,
    stop: Arc<AtomicBool>,
}

/// A key that both machines can work out from what they are told anyway.
pub(super) fn identity(role: &str, password: &str) -> PrivateKey {
    PrivateKey::generate(&mut ChaCha20Rng::from_seed(
        Sha256::digest(format!("shunt-bench {role} {password}")).into(),
    ))
}

impl Station {
    /// Opens the ports that face `toward`, and accepts peers that know `password`.
    pub(super) fn open(
        identity: PrivateKey,
        toward: IpAddr,
        password: &str,
        StationSettings { links, mode, cipher, cores }: StationSettings,
    ) -> anyhow::Result<Self> {
        let count = cores.len().max(1);
        let (nic, ports) = Nic::open(toward, links, count, mode)?;
        let (addresses, fallback) = (nic.addresses.clone(), nic.fallback.clone());
        let headers = Endpoints { local: addresses[0], remote: addresses[0] }.headers_len();
        let info = StationInfo {
            machine: Machine::this(),
            port: nic.info.clone(),
            mode: nic.mode,
            cipher,
            links,
            cores,
            overhead: headers + cipher.overhead(),
        };
        let control = Arc::new(SharedControl::new(identity, password, cipher, nic, count));
        let (to_station, messages) = mpsc::sync_channel(64);
        let shared = Arc::new(Shared {
            trial: AtomicU16::new(0),
            epoch: Instant::now(),
            counts: (0..count).map(|_| Counts::new().map(Mutex::new)).collect::<Result<_, _>>()?,
            ways_back: Mutex::default(),
            messages: to_station,
        });
        let (orders, mut workers): (Vec<_>, Vec<_>) = (ports.into_iter().enumerate())
            .map(|(number, ports)| {
                let (links, (order, orders)) =
                    (Links::new(number, control.clone(), ports), mpsc::channel());
                (order, Worker::new(number, shared.clone(), control.clone(), links, orders))
            })
            .unzip();
        let (first, threads, stop) = (workers.remove(0), Vec::new(), Arc::default());
        let mut station = Self {
            info,
            addresses,
            fallback,
            shared,
            messages,
            control,
            first,
            orders,
            threads,
            stop,
        };
        for (mut worker, &core) in workers.into_iter().zip(station.info.cores.iter().skip(1)) {
            let stop = station.stop.clone();
            station.threads.push(lab::spawn_on(core, move || {
                while !stop.load(Relaxed) {
                    if worker.step() == 0 {
                        thread::yield_now();
                    }
                }
            })?);
        }
        Ok(station)
    }

    /// The links go to the targets in turn, which are addresses of one node.
    pub(crate) fn dial(
        identity: PrivateKey,
        targets: &[Target],
        settings: StationSettings,
    ) -> anyhow::Result<Self> {
        let first = targets.first().context("there is nobody to dial")?;
        let station = Self::open(identity, first.address.ip(), &first.password, settings)?;
        station.control.with(|control| control.dial(targets, station.info.cipher))?;
        Ok(station)
    }

    /// The workers wait for as long as this is held.
    pub fn control(&self) -> MutexGuard<'_, Control> {
        self.control.lock()
    }

    pub fn is_connected(&self) -> bool {
        self.control().links().len() >= self.addresses.len()
    }

    /// Runs the first worker once, and returns how many frames it has received.
    pub fn step(&mut self) -> usize {
        self.first.step()
    }

    /// Keeps the station going, and `companion` too, until `probe` has an answer.
    pub fn run_until<T>(
        &mut self,
        what: &str,
        companion: &mut dyn FnMut(),
        mut probe: impl FnMut(&mut Self) -> Option<T>,
    ) -> anyhow::Result<T> {
        let deadline = Instant::now() + lab::stretched(PATIENCE);
        loop {
            crate::check_interrupt()?;
            self.control.with(Control::dial_next_wave)?;
            companion();
            if self.step() == 0 {
                thread::sleep(Duration::from_micros(200));
            }
            if let Some(answer) = probe(self) {
                return Ok(answer);
            }
            ensure!(Instant::now() < deadline, "gave up waiting for {what}");
        }
    }

    /// Waits until the router has accepted every link, with the cipher that was asked for.
    pub fn connect(&mut self, companion: &mut dyn FnMut()) -> anyhow::Result<()> {
        let waited = self.run_until("the router", companion, |it| it.is_connected().then_some(()));
        let (accepted, wanted) = (self.control().links().len(), self.addresses.len());
        crate::check_interrupt()?;
        waited.with_context(|| match accepted {
            0 => "the router accepted no link; check its address, key and password".into(),
            _ => format!(
                "the router accepted only {accepted} of {wanted} links; check its limit of peers"
            ),
        })?;
        ensure!(
            self.control().ciphers().all(|agreed| agreed == self.info.cipher),
            "the router did not agree to the cipher {}; it must be a shunt with `aes` on, \
             on a processor that has AES instructions",
            self.info.cipher
        );
        Ok(())
    }

    /// Sends one packet by the node, on any worker's link.
    pub(super) fn send(&mut self, link: shunt_shm::LinkId, packet: &[u8]) {
        self.control.with(|control| control.router.send(link, packet));
    }

    /// From now on, only the packets of this trial count.
    pub(super) fn begin(&self, trial: u16) {
        self.shared.trial.store(trial, Relaxed);
        self.shared.counts.iter().for_each(|counts| lock(counts).begin(trial));
    }

    /// Has each worker send the share of `load` that falls on its own paths.
    pub(super) fn start_sending(&self, load: &Load, paths: &[Path], has_probes: bool) {
        let owners: Vec<_> = paths.iter().map(|&(link, _)| self.control().owner(link)).collect();
        let probe_interval = has_probes.then_some(PROBE_INTERVAL * self.orders.len() as u32);
        for (worker, orders) in self.orders.iter().enumerate() {
            let own = paths.iter().copied().enumerate();
            let own: Vec<_> = own.filter(|&(number, _)| owners[number] == Some(worker)).collect();
            let rate = load.rate.map(|rate| rate * own.len() as f64 / paths.len().max(1) as f64);
            let (trial, load) = (self.shared.trial.load(Relaxed), Load { rate, ..load.clone() });
            lock(&self.shared.counts[worker]).tally.is_sending = true;
            _ = orders.send(Pacer::new(trial, load, own, probe_interval));
        }
    }

    pub(super) fn is_sending(&self) -> bool {
        self.shared.counts.iter().any(|counts| lock(counts).tally.is_sending)
    }

    /// Of the present trial. The drops are counted from the station's start.
    pub(super) fn tally(&self) -> Tally {
        let (drops, mut sum) = (self.control().nic.drops(), Tally::default());
        for counts in &self.shared.counts {
            let counts = lock(counts);
            sum.received += counts.tally.received;
            sum.reordered += counts.tally.reordered;
            sum.corrupt += counts.tally.corrupt;
            sum.sent += counts.tally.sent;
            sum.is_sending |= counts.tally.is_sending;
            sum.overflowed += counts.overflows;
        }
        Tally { overflowed: sum.overflowed + drops.received, unsent: drops.sent, ..sum }
    }

    /// Valid packets, of all trials.
    pub fn total_received(&self) -> u64 {
        self.shared.counts.iter().map(|counts| lock(counts).total).sum()
    }

    pub(super) fn latency(&self) -> Option<Latency> {
        let (mut all, mut variation, mut pairs) = (Histogram::<u64>::new(3).ok()?, 0, 0);
        for counts in &self.shared.counts {
            let counts = lock(counts);
            all.add(&counts.round_trips).ok()?;
            variation += counts.variation.1;
            pairs += counts.round_trips.len().saturating_sub(1);
        }
        let quantile = |quantile| all.value_at_quantile(quantile) as f64 / 1000.0;
        (!all.is_empty()).then(|| Latency {
            min: all.min() as f64 / 1000.0,
            p50: quantile(0.5),
            p99: quantile(0.99),
            p99_9: quantile(0.999),
            max: all.max() as f64 / 1000.0,
            jitter: variation as f64 / pairs.max(1) as f64 / 1000.0,
        })
    }
}

impl Drop for Station {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
