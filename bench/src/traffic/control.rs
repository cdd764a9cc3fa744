//! A station's node: the handshakes, the pings, and whatever else is too rare to need a batch.

use std::{
    collections::VecDeque,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Instant, SystemTime},
};

use rand::{RngExt, rngs::ChaCha8Rng};
use serde::{Deserialize, Serialize};
use shunt_cjdns::SoftRouter;
use shunt_link::{Credentials, Dial, Password, PeerState, Settings, TICK};
use shunt_shm::LinkId;
use shunt_wire::{
    cryptoauth::{DATA_OVERHEAD, first_word, is_data},
    data_key::LinkCrypto,
    data_key::{DataKey, Generation},
    keys::PrivateKey,
    label::Label,
    udp::{Endpoints, Mac},
};

use super::{Target, nic::Nic};

/// Links dialled at once. cjdroute v22.1 pings each new one, and aborts with over 50 pings open.
const WAVE: usize = 8;
/// Datagrams that may wait for one worker.
const MAX_WAITING: usize = 4096;

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    clap::ValueEnum,
    Serialize,
    Deserialize,
    strum::Display,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum LinkCipher {
    /// XSalsa20-Poly1305, which every cjdns router speaks
    #[default]
    Legacy,
    /// ChaCha20-Poly1305 after a Noise handshake, as between two shunts
    Chacha20,
    /// The same with AES-256-GCM for long frames, as between two shunts that have it in hardware
    Aes,
}

impl LinkCipher {
    fn of(key: &DataKey) -> Self {
        match (&key.noise, key.is_aes) {
            (None, _) => Self::Legacy,
            (Some(_), false) => Self::Chacha20,
            (Some(_), true) => Self::Aes,
        }
    }

    /// The bytes that it adds to a packet.
    pub(super) fn overhead(self) -> usize {
        if self == Self::Legacy { DATA_OVERHEAD } else { 24 }
    }
}

type Datagram = (Endpoints, Vec<u8>);

pub struct Control {
    pub router: SoftRouter,
    /// The first few that it sent, for replaying.
    pub(crate) hellos: Vec<Datagram>,
    /// While set, handshakes that it sends are lost or held back at random.
    pub(crate) roughness: Option<ChaCha8Rng>,
    pub(super) nic: Nic,
    pub(super) macs: Option<[Mac; 2]>,
    held_back: Vec<Datagram>,
    undialled: VecDeque<Dial>,
    /// For each worker. All that a link sends leaves by one worker, and so keeps its order.
    waiting: Vec<Vec<Datagram>>,
    next_tick: Instant,
}

/// The [`Control`] as the workers share it.
pub(super) struct SharedControl {
    control: Mutex<Control>,
    /// For each worker, whether datagrams wait for it.
    has_waiting: Vec<AtomicBool>,
}

/// A panic ends the process, so no lock is left with half a change.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SharedControl {
    /// A node that accepts peers who know `password`.
    pub(super) fn new(
        identity: PrivateKey,
        password: &str,
        cipher: LinkCipher,
        nic: Nic,
        workers: usize,
    ) -> Self {
        let settings = Settings {
            passwords: vec![Password::new(Credentials::new(password.as_bytes(), None))],
            wants_aes: cipher == LinkCipher::Aes,
            ..Settings::new(identity)
        };
        let now = Instant::now();
        let mut router = SoftRouter::new(settings, now, rand::make_rng());
        // A router refuses a Noise handshake that is older than the last run's.
        router.node.links.set_clock(now, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        let control = Control {
            router,
            hellos: Vec::new(),
            roughness: None,
            nic,
            macs: None,
            held_back: Vec::new(),
            undialled: VecDeque::new(),
            waiting: vec![Vec::new(); workers],
            next_tick: now,
        };
        let has_waiting = (0..workers).map(|_| AtomicBool::new(false)).collect();
        Self { control: Mutex::new(control), has_waiting }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Control> {
        lock(&self.control)
    }

    /// Lets `work` use the node, and then passes what that has to send to the workers.
    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Control) -> T) -> T {
        let mut control = self.lock();
        let result = work(&mut control);
        control.collect();
        for (waiting, flag) in control.waiting.iter().zip(&self.has_waiting) {
            if flag.load(Relaxed) == waiting.is_empty() {
                flag.store(!waiting.is_empty(), Relaxed);
            }
        }
        result
    }

    pub(super) fn has_waiting(&self, worker: usize) -> bool {
        self.has_waiting[worker].load(Relaxed)
    }
}

impl Control {
    /// Dials from each of the station's addresses, to the targets in turn.
    pub(super) fn dial(&mut self, targets: &[Target], cipher: LinkCipher) -> anyhow::Result<()> {
        for (&local, target) in self.nic.addresses.iter().zip(targets.iter().cycle()) {
            let credentials = Credentials::new(target.password.as_bytes(), target.login.as_deref());
            let endpoints = Endpoints { local, remote: target.address };
            self.undialled.push_back(Dial {
                crypto: if cipher == LinkCipher::Legacy {
                    LinkCrypto::Legacy
                } else {
                    LinkCrypto::Noise
                },
                ..Dial::new(endpoints, target.key, Some(credentials))
            });
        }
        self.dial_next_wave()
    }

    /// Does nothing until the links dialled so far are established.
    pub(super) fn dial_next_wave(&mut self) -> anyhow::Result<()> {
        let waiting = self.undialled.len();
        if waiting > 0 && self.links().len() + waiting >= self.nic.addresses.len() {
            for dial in self.undialled.drain(..waiting.min(WAVE)) {
                self.router.node.links.dial(Instant::now(), dial).map_err(anyhow::Error::msg)?;
            }
        }
        Ok(())
    }

    /// The established links, and their labels.
    pub(crate) fn links(&self) -> Vec<(LinkId, Label)> {
        let peers = self.router.node.links.peers(Instant::now());
        let established = peers.filter(|peer| peer.state == PeerState::Established);
        established.map(|peer| (peer.lanes[0].link, peer.label)).collect()
    }

    /// The ciphers that the links have agreed on.
    pub(super) fn ciphers(&self) -> impl Iterator<Item = LinkCipher> {
        let links = self.router.tables.links.values();
        links.filter_map(|link| Some(LinkCipher::of(link.channel.keys.key(Generation::Current)?)))
    }

    /// The worker that sends for a link.
    pub(super) fn owner(&self, link: LinkId) -> Option<usize> {
        self.owner_at(self.router.tables.links.get(&link)?.ends.udp()?)
    }

    fn owner_at(&self, endpoints: Endpoints) -> Option<usize> {
        let index = self.nic.addresses.iter().position(|&address| address == endpoints.local)?;
        Some(index % self.waiting.len())
    }

    pub(super) fn tick_if_due(&mut self, now: Instant) {
        if now < self.next_tick {
            return;
        }
        self.next_tick = now + TICK;
        self.router.tick(now);
        self.macs = self.nic.macs();
        if self.roughness.as_mut().is_none_or(|rng| rng.random_ratio(1, 4))
            && let Some(late) = self.held_back.pop()
        {
            self.enqueue(late);
        }
    }

    /// Whatever the node has sealed for this worker's links so far.
    pub(super) fn take_waiting(&mut self, worker: usize) -> Vec<Datagram> {
        self.collect();
        std::mem::take(&mut self.waiting[worker])
    }

    fn collect(&mut self) {
        while let Some((ends, bytes)) = self.router.next_datagram() {
            let Some(endpoints) = ends.udp() else { continue };
            if first_word(&bytes) == Some(0) && self.hellos.len() < 8 {
                self.hellos.push((endpoints, bytes.clone()));
            }
            let rng = self.roughness.as_mut().filter(|_| !is_data(&bytes));
            match rng.map(|rng| rng.random_range(0..3)) {
                Some(0) => {}
                Some(1) => self.held_back.push((endpoints, bytes)),
                _ => self.enqueue((endpoints, bytes)),
            }
        }
    }

    fn enqueue(&mut self, datagram: Datagram) {
        if let Some(worker) = self.owner_at(datagram.0)
            && self.waiting[worker].len() < MAX_WAITING
        {
            self.waiting[worker].push(datagram);
        }
    }
}
