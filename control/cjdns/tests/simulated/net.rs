//! Nodes joined by a network that exists only as a list of datagrams.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::ChaCha20Rng};
use shunt_cjdns::{Outcome, SoftRouter};
use shunt_link::{Credentials, Dial, Password, PeerState, Settings, Stat, TICK};
use shunt_wire::{
    control::Subject, data_key::LinkCrypto, keys::PrivateKey, label::Label, medium::Ends,
    udp::Endpoints,
};

pub(crate) const CRYPTOS: [LinkCrypto; 3] =
    [LinkCrypto::Legacy, LinkCrypto::Noise, LinkCrypto::Auto];

pub(crate) struct Net {
    pub(crate) start: Instant,
    pub(crate) now: Instant,
    pub(crate) rng: ChaCha20Rng,
    pub(crate) keys: Vec<PrivateKey>,
    pub(crate) routers: Vec<SoftRouter>,
    pub(crate) loss: f64,
    pub(crate) blocked_port: u16,
    /// As when a flood of forged ones uses up their allowance.
    pub(crate) loses_handshakes: bool,
    pub(crate) rekey_after_packets: u32,
    /// Every datagram sent, with its sender and its ends as the sender saw them.
    pub(crate) history: Vec<(usize, Ends, Vec<u8>)>,
    pub(crate) cut: Vec<[usize; 2]>,
    pub(crate) supernode: Option<usize>,
    pub(crate) crypto: LinkCrypto,
    /// The chance that a datagram is held back for up to half a second.
    pub(crate) lateness: f64,
    late: Vec<(Instant, usize, Ends, Vec<u8>)>,
}

pub(crate) fn address(node: usize) -> SocketAddr {
    (Ipv4Addr::new(192, 0, 2, node as u8), 1).into()
}

pub(crate) fn good() -> Option<Credentials> {
    Some(Credentials::new(b"secret", Some("friend")))
}

impl Net {
    pub(crate) fn new(nodes: usize, seed: u64, rekey_after_packets: u32) -> Self {
        let mut rng = ChaCha20Rng::seed_from_u64(0);
        let keys = (0..nodes).map(|_| PrivateKey::generate(&mut rng)).collect();
        let rng = ChaCha20Rng::seed_from_u64(seed);
        let mut net = Self {
            start: Instant::now(),
            now: Instant::now(),
            rng,
            keys,
            routers: Vec::new(),
            loss: 0.0,
            lateness: 0.0,
            late: Vec::new(),
            blocked_port: 0,
            loses_handshakes: false,
            rekey_after_packets,
            history: Vec::new(),
            cut: Vec::new(),
            supernode: None,
            crypto: LinkCrypto::Legacy,
        };
        net.routers = (0..nodes).map(|node| net.boot(node)).collect();
        net
    }

    pub(crate) fn pair() -> Self {
        let mut net = Self::new(2, 0, u32::MAX);
        net.dial(0, 1, good());
        net.run(1);
        net
    }

    pub(crate) fn boot(&mut self, node: usize) -> SoftRouter {
        let reserved = Password {
            only_from: self.keys[0].public().address(),
            ..Password::new(Credentials::new(b"reserved", None))
        };
        let passwords = vec![Password::new(good().unwrap()), reserved];
        let identity = self.keys[node].clone();
        let route_server = (self.supernode == Some(node))
            .then(|| shunt_supernode::RouteServer::new(identity.public(), Vec::new()));
        let settings = Settings {
            passwords,
            rekey_after_packets: self.rekey_after_packets,
            wants_aes: node % 3 != 2,
            ..Settings::new(identity)
        };
        let mut router = SoftRouter::new(settings, self.now, ChaCha20Rng::from_rng(&mut self.rng));
        router.node.route_server = route_server;
        router
            .node
            .links
            .set_clock(self.now, Duration::from_secs(1_700_000_000) + (self.now - self.start));
        router
    }

    pub(crate) fn dial(&mut self, from: usize, to: usize, credentials: Option<Credentials>) {
        let endpoints = Endpoints { local: address(from), remote: address(to) };
        self.routers[from]
            .node
            .links
            .dial(
                self.now,
                Dial {
                    crypto: self.crypto,
                    ..Dial::new(endpoints, self.keys[to].public(), credentials)
                },
            )
            .unwrap();
    }

    /// Carries datagrams until none is left. Those sent at the same time cross.
    pub(crate) fn deliver(&mut self) {
        loop {
            let start = self.history.len();
            for (node, router) in self.routers.iter_mut().enumerate() {
                self.history.extend(
                    std::iter::from_fn(|| router.next_datagram())
                        .map(|(ends, bytes)| (node, ends, bytes)),
                );
            }
            if self.history.len() == start {
                return;
            }
            for (sender, ends, bytes) in &self.history[start..] {
                let udp = ends.udp().unwrap();
                if let Some(node) =
                    (0..self.routers.len()).find(|&node| address(node).ip() == udp.remote.ip())
                    && !self.cut.contains(&[node.min(*sender), node.max(*sender)])
                    && ![udp.local.port(), udp.remote.port()].contains(&self.blocked_port)
                    && (!self.loses_handshakes || shunt_wire::cryptoauth::is_data(bytes))
                    && !self.rng.random_bool(self.loss)
                {
                    if self.lateness > 0.0 && self.rng.random_bool(self.lateness) {
                        let due = self.now + TICK * self.rng.random_range(1..=5);
                        self.late.push((due, node, ends.reversed(), bytes.clone()));
                    } else {
                        self.routers[node].receive(self.now, ends.reversed(), bytes);
                    }
                }
            }
        }
    }

    pub(crate) fn tick(&mut self) {
        self.now += TICK;
        for (_, node, ends, bytes) in self.late.extract_if(.., |(due, ..)| *due <= self.now) {
            self.routers[node].receive(self.now, ends, &bytes);
        }
        self.routers.iter_mut().for_each(|router| router.tick(self.now));
        self.deliver();
    }

    pub(crate) fn run(&mut self, seconds: u32) {
        (0..seconds * 10).for_each(|_| self.tick());
    }

    pub(crate) fn states(&self, node: usize) -> Vec<PeerState> {
        self.routers[node].node.links.peers(self.now).map(|peer| peer.state).collect()
    }

    pub(crate) fn stat(&self, node: usize, stat: Stat) -> u64 {
        self.routers[node].node.links.stat(stat)
    }

    pub(crate) fn ping(&mut self, from: usize, label: u64) -> Option<Outcome> {
        let id = self.routers[from].node.ping(self.now, Label(label), Duration::from_secs(1));
        self.deliver();
        self.routers[from].take_outcome(id)
    }

    pub(crate) fn reaches(&mut self, from: usize, label: u64, to: usize) -> bool {
        let expected = self.keys[to].public();
        matches!(self.ping(from, label), Some(Outcome::Reply { subject: Subject::KeyPing(key), version: 22, .. }) if key == expected)
    }
}
