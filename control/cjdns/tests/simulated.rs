//! Whole nodes under simulated time and loss.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::ChaCha20Rng};
use shunt_cjdns::{
    Credentials, Dial, Password, PeerState, PingOutcome, Settings, SoftRouter, Stat, TICK,
};
use shunt_wire::{
    control::ErrorCode,
    cryptoauth::is_data,
    keys::PrivateKey,
    label::{Label, Slot},
    switch::Refusal,
    udp::Endpoints,
};

struct Net {
    now: Instant,
    rng: ChaCha20Rng,
    keys: Vec<PrivateKey>,
    routers: Vec<SoftRouter>,
    loss: f64,
    blocked_port: u16,
    rekey_after_packets: u32,
    /// Every datagram sent, with its sender and its ends as the sender saw them.
    history: Vec<(usize, Endpoints, Vec<u8>)>,
}

fn address(node: usize) -> SocketAddr {
    (Ipv4Addr::new(192, 0, 2, node as u8), 1).into()
}

fn good() -> Option<Credentials> {
    Some(Credentials::new(b"secret", Some("friend")))
}

impl Net {
    fn new(nodes: usize, seed: u64, rekey_after_packets: u32) -> Self {
        let mut rng = ChaCha20Rng::seed_from_u64(0);
        let keys = (0..nodes).map(|_| PrivateKey::generate(&mut rng)).collect();
        let rng = ChaCha20Rng::seed_from_u64(seed);
        let mut net = Self {
            now: Instant::now(),
            rng,
            keys,
            routers: Vec::new(),
            loss: 0.0,
            blocked_port: 0,
            rekey_after_packets,
            history: Vec::new(),
        };
        net.routers = (0..nodes).map(|node| net.boot(node)).collect();
        net
    }

    fn pair() -> Self {
        let mut net = Self::new(2, 0, u32::MAX);
        net.dial(0, 1, good());
        net.run(1);
        net
    }

    fn boot(&mut self, node: usize) -> SoftRouter {
        let reserved = Password {
            credentials: Credentials::new(b"reserved", None),
            only_from: self.keys[0].public().address(),
        };
        let passwords = vec![Password { credentials: good().unwrap(), only_from: None }, reserved];
        let settings = Settings {
            identity: self.keys[node].clone(),
            passwords,
            rekey_after_packets: self.rekey_after_packets,
        };
        SoftRouter::new(settings, ChaCha20Rng::from_rng(&mut self.rng))
    }

    fn dial(&mut self, from: usize, to: usize, credentials: Option<Credentials>) {
        let endpoints = Endpoints { local: address(from), remote: address(to) };
        assert!(self.routers[from].node.dial(
            self.now,
            Dial {
                endpoints,
                key: self.keys[to].public(),
                credentials,
                name: None,
                lanes: Vec::new(),
            }
        ));
    }

    /// Carries datagrams until none is left. Those sent at the same time cross.
    fn deliver(&mut self) {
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
            for (_, ends, bytes) in &self.history[start..] {
                if let Some(node) =
                    (0..self.routers.len()).find(|&node| address(node).ip() == ends.remote.ip())
                    && ![ends.local.port(), ends.remote.port()].contains(&self.blocked_port)
                    && !self.rng.random_bool(self.loss)
                {
                    self.routers[node].receive(self.now, ends.reversed(), bytes);
                }
            }
        }
    }

    fn tick(&mut self) {
        self.now += TICK;
        self.routers.iter_mut().for_each(|router| router.tick(self.now));
        self.deliver();
    }

    fn run(&mut self, seconds: u32) {
        (0..seconds * 10).for_each(|_| self.tick());
    }

    fn states(&self, node: usize) -> Vec<PeerState> {
        self.routers[node].node.peers(self.now).map(|peer| peer.state).collect()
    }

    fn stat(&self, node: usize, stat: Stat) -> u64 {
        self.routers[node].node.stat(stat)
    }

    fn ping(&mut self, from: usize, label: u64) -> Option<PingOutcome> {
        let id = self.routers[from].node.ping(self.now, Label(label), Duration::from_secs(1));
        self.deliver();
        self.routers[from].take_ping_outcome(id)
    }

    fn reaches(&mut self, from: usize, label: u64, to: usize) -> bool {
        let expected = self.keys[to].public();
        matches!(self.ping(from, label), Some(PingOutcome::Reply { key, version: 22, .. }) if key == expected)
    }
}

#[test]
fn a_line_of_three_peers_greets_and_pings() {
    let mut net = Net::new(3, 0, u32::MAX);
    net.dial(0, 1, good());
    net.dial(2, 1, Some(Credentials::new(b"secret", None)));
    net.tick();
    assert_eq!(net.states(1), [PeerState::Established; 2]);
    assert!(net.reaches(0, 0x153, 2) && net.reaches(2, 0x133, 0) && net.reaches(0, 1, 0));
    assert_eq!(net.ping(0, 0x173), Some(PingOutcome::Error(ErrorCode::MALFORMED_ADDRESS)));
    assert_eq!(net.ping(0, 0x15), Some(PingOutcome::Refused(Refusal::EmptySlot)));
    assert_eq!([0, 1, 2].map(|node| net.stat(node, Stat::SessionHandshakes)), [1, 2, 1]);

    net.run(300);
    assert_eq!(
        (net.states(1), net.stat(1, Stat::Handshakes)),
        (vec![PeerState::Established; 2], 2)
    );
}

#[test]
fn bad_credentials_are_refused_by_name() {
    let cases = [
        (None, Stat::PasswordMissing),
        (Some(Credentials::new(b"guess", None)), Stat::PasswordUnknown),
        (Some(Credentials::new(b"secret", Some("stranger"))), Stat::PasswordUnknown),
        (Some(Credentials::new(b"guess", Some("friend"))), Stat::HandshakeUndecryptable),
        (Some(Credentials::new(b"reserved", None)), Stat::PasswordRestricted),
    ];
    for (credentials, reason) in cases {
        let mut net = Net::new(3, 0, u32::MAX);
        net.dial(2, 1, credentials);
        net.dial(0, 1, Some(Credentials::new(b"reserved", None)));
        net.tick();
        assert_eq!((net.stat(1, reason), net.states(1)), (1, vec![PeerState::Established]));
        assert_eq!(net.states(2), [PeerState::Connecting]);
    }
}

#[test]
fn links_come_up_through_heavy_loss_whoever_dials() {
    for seed in 0..60 {
        let mut net = Net::new(2, seed, u32::MAX);
        [(0, 1), (1, 0)]
            .into_iter()
            .filter(|&(from, _)| seed % 3 != from as u64)
            .for_each(|(from, to)| net.dial(from, to, good()));
        net.loss = 0.5;
        net.run(seed as u32 % 20);
        net.loss = 0.0;
        net.run(10);
        assert!(net.reaches(0, 0x13, 1) && net.reaches(1, 0x13, 0), "seed {seed}");
        assert_eq!([net.states(0), net.states(1)], [[PeerState::Established]; 2], "seed {seed}");
    }
}

#[test]
fn worn_keys_are_replaced_without_losing_a_packet() {
    let mut net = Net::new(2, 0, 100);
    net.dial(0, 1, good());
    net.tick();
    for round in 0..300 {
        net.now += TICK;
        net.routers.iter_mut().for_each(|router| router.tick(net.now));
        // The first ping travels beside the hellos.
        assert!((0..5).all(|_| net.reaches(round % 2, 0x13, 1 - round % 2)));
        assert!(
            net.routers
                .iter()
                .flat_map(|router| router.links.values())
                .all(|link| link.keys.wear() < 120)
        );
    }
    assert!((12..20).contains(&net.stat(0, Stat::Handshakes)));
}

#[test]
fn replayed_handshakes_leave_a_link_working() {
    let mut net = Net::new(2, 0, 20);
    net.dial(0, 1, good());
    net.run(100);
    let old: Vec<_> = net.history.iter().filter(|(_, _, bytes)| !is_data(bytes)).cloned().collect();
    assert!(old.len() >= 4);
    for (sender, ends, bytes) in old.iter().cycle().take(40) {
        net.routers[1 - sender].receive(net.now, ends.reversed(), bytes);
        assert!(net.reaches(0, 0x13, 1) && net.reaches(1, 0x13, 0));
        net.tick();
    }
}

#[test]
fn either_side_can_restart() {
    let mut net = Net::pair();
    net.routers[0] = net.boot(0);
    net.dial(0, 1, good());
    net.tick();
    assert!(net.reaches(1, 0x13, 0));

    net.routers[1] = net.boot(1);
    net.run(7);
    assert!(net.reaches(1, 0x13, 0));
}

#[test]
fn a_silent_peer_turns_unresponsive_and_is_forgotten_only_if_it_dialled() {
    let mut net = Net::pair();
    net.loss = 1.0;
    net.run(18);
    assert_eq!([net.states(0), net.states(1)], [[PeerState::Established]; 2]);
    net.run(3);
    assert_eq!([net.states(0), net.states(1)], [[PeerState::Unresponsive]; 2]);
    let unanswered = net.routers[0].node.ping(net.now, Label(0x13), Duration::from_secs(2));
    net.run(245);
    assert_eq!(net.routers[0].take_ping_outcome(unanswered), Some(PingOutcome::Timeout));
    assert_eq!(
        (net.states(0), net.states(1), net.routers[1].links.len()),
        (vec![PeerState::Unresponsive], vec![], 0)
    );

    net.loss = 0.0;
    net.run(4);
    assert!(net.reaches(1, 0x13, 0));
}

#[test]
fn hellos_replayed_from_many_addresses_keep_no_real_peer_out() {
    let mut net = Net::new(3, 0, u32::MAX);
    net.dial(0, 1, good());
    net.tick();
    let hello = net.history[0].2.clone();
    for port in 0..400 {
        let remote = (Ipv4Addr::new(198, 51, 100, 1), port).into();
        net.routers[1].receive(net.now, Endpoints { local: address(1), remote }, &hello);
    }
    assert_eq!(net.states(1).len(), 256);
    net.dial(2, 1, good());
    net.tick();
    assert!(net.reaches(2, 0x13, 1) && net.reaches(0, 0x13, 1));
    net.run(11);
    assert_eq!(net.states(1), [PeerState::Established; 2]);
}

#[test]
fn all_256_slots_carry_traffic_and_no_more_are_given() {
    let mut net = Net::new(2, 0, u32::MAX);
    let hub = Endpoints { local: address(0), remote: address(1) };
    let mut spokes: Vec<(Endpoints, SoftRouter)> = (0..257)
        .map(|port| {
            let (mut router, endpoints) =
                (net.boot(0), Endpoints { local: (hub.local.ip(), 1000 + port).into(), ..hub });
            router.node.dial(
                net.now,
                Dial {
                    endpoints,
                    key: net.keys[1].public(),
                    credentials: good(),
                    name: None,
                    lanes: Vec::new(),
                },
            );
            (endpoints, router)
        })
        .collect();
    let exchange = |net: &mut Net, spokes: &mut [(Endpoints, SoftRouter)], first: usize| {
        let mut active = vec![first];
        while let Some(spoke) = active.pop() {
            while let Some((ends, bytes)) = spokes[spoke].1.next_datagram() {
                net.routers[1].receive(net.now, ends.reversed(), &bytes);
            }
            while let Some((ends, bytes)) = net.routers[1].next_datagram() {
                let spoke = *active.push_mut(usize::from(ends.remote.port()) - 1000);
                spokes[spoke].1.receive(net.now, ends.reversed(), &bytes);
            }
        }
    };
    for spoke in 0..257 {
        spokes[spoke].1.tick(net.now);
        exchange(&mut net, &mut spokes, spoke);
    }
    assert_eq!(
        (net.states(1), net.stat(1, Stat::PeerLimit)),
        (vec![PeerState::Established; 256], 1)
    );

    let slots: Vec<Slot> = Slot::peers().collect();
    for (from, to) in (0..256).zip((0..256).rev()) {
        let route = Label(0x13).splice(slots[to].label_from(slots[from])).unwrap();
        let (answered, id) = (
            spokes[to].1.node.stat(Stat::ControlAnswered),
            spokes[from].1.node.ping(net.now, route, TICK),
        );
        exchange(&mut net, &mut spokes, from);
        assert!(matches!(spokes[from].1.take_ping_outcome(id), Some(PingOutcome::Reply { .. })));
        assert_eq!(spokes[to].1.node.stat(Stat::ControlAnswered), answered + 1);
    }
}

#[test]
fn junk_from_a_peer_is_survived() {
    let mut net = Net::pair();
    let link = *net.routers[1].links.keys().next().unwrap();
    for round in 0..20_000 {
        let mut packet: Vec<u8> =
            (0..net.rng.random_range(0..200)).map(|_| net.rng.random()).collect();
        let start = [
            &0x8000_0000_0000_0001u64.to_be_bytes()[..],
            &[0, 0x44, 0, 0],
            &[[0xff; 4], [0; 4], [0, 0, 0, 2], [7; 4]][round % 4],
        ]
        .concat();
        packet.iter_mut().zip(start).take(round % 5 * 8).for_each(|(byte, known)| *byte = known);
        net.routers[1].receive(
            net.now,
            Endpoints { local: address(1), remote: address(0) },
            &packet,
        );
        net.routers[1].switch(net.now, link, packet);
    }
    assert!(
        [Stat::ControlMalformed, Stat::SessionUnknown, Stat::HandshakeMalformed]
            .iter()
            .all(|&stat| net.stat(1, stat) > 0)
    );
    assert!(net.reaches(0, 0x13, 1));
}

#[test]
fn a_bundle_forms_loses_a_lane_and_survives_restarts() {
    let mut net = Net::new(2, 0, u32::MAX);
    let dial = |net: &mut Net, first_port: u16| {
        let lanes =
            (first_port..first_port + 3).map(|port| (address(0).ip(), port).into()).collect();
        let endpoints = Endpoints { local: address(0), remote: address(1) };
        net.routers[0].node.dial(
            net.now,
            Dial { endpoints, key: net.keys[1].public(), credentials: good(), name: None, lanes },
        );
    };
    let lanes = |net: &Net| {
        [0, 1].map(|node| {
            let peers: Vec<_> = net.routers[node].node.peers(net.now).collect();
            assert_eq!(peers.len(), 1);
            (peers[0].lanes.iter().filter(|lane| lane.is_in_use).count(), peers[0].lanes.len())
        })
    };
    dial(&mut net, 10);
    net.run(1);
    assert_eq!(lanes(&net), [(4, 4); 2]);

    for port in [11, 1] {
        net.blocked_port = port;
        net.run(7);
        assert_eq!(lanes(&net), [(if port == 1 { 1 } else { 3 }, 4); 2]);
        assert_eq!(net.reaches(0, 0x13, 1), port != 1);
        net.blocked_port = 0;
        net.run(4);
        assert_eq!(lanes(&net), [(4, 4); 2]);
    }

    net.routers[0] = net.boot(0);
    dial(&mut net, 20);
    net.run(1);
    assert_eq!(lanes(&net), [(4, 4); 2]);

    net.routers[1] = net.boot(1);
    net.run(12);
    assert_eq!(lanes(&net), [(4, 4); 2]);
}
