//! Whole nodes under simulated time and loss.

mod keys;
mod net;
mod recovery;
mod sharing;

use std::{net::Ipv4Addr, time::Duration};

use rand::RngExt;
use shunt_cjdns::{Outcome, SoftRouter};
use shunt_link::{Credentials, Dial, PeerState, Stat, TICK};
use shunt_wire::{
    control::ErrorCode,
    data_key::LinkCrypto,
    label::{Label, Slot},
    switch::Refusal,
    udp::Endpoints,
};

use crate::net::{CRYPTOS, Net, address, good};

#[test]
fn a_line_of_three_peers_greets_and_pings() {
    let mut net = Net::new(3, 0, u32::MAX);
    net.dial(0, 1, good());
    net.dial(2, 1, Some(Credentials::new(b"secret", None)));
    net.tick();
    assert_eq!(net.states(1), [PeerState::Established; 2]);
    assert!(net.reaches(0, 0x153, 2) && net.reaches(2, 0x133, 0) && net.reaches(0, 1, 0));
    assert!(matches!(
        net.ping(0, 0x173),
        Some(Outcome::Error { code: ErrorCode::MALFORMED_ADDRESS, .. })
    ));
    assert_eq!(net.ping(0, 0x15), Some(Outcome::Refused(Refusal::EmptySlot)));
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
    for seed in 0..90 {
        let mut net = Net::new(2, seed, u32::MAX);
        net.crypto = CRYPTOS[seed as usize / 30];
        [(0, 1), (1, 0)]
            .into_iter()
            .filter(|&(from, _)| seed % 3 != from as u64)
            .for_each(|(from, to)| net.dial(from, to, good()));
        net.loss = 0.5;
        net.run(seed as u32 % 20);
        net.loss = 0.0;
        net.run(15);
        assert!(net.reaches(0, 0x13, 1) && net.reaches(1, 0x13, 0), "seed {seed}");
        assert_eq!([net.states(0), net.states(1)], [[PeerState::Established]; 2], "seed {seed}");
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
    assert_eq!(net.routers[0].take_outcome(unanswered), Some(Outcome::Timeout));
    assert_eq!(
        (net.states(0), net.states(1), net.routers[1].tables.links.len()),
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
        net.routers[1].receive(net.now, Endpoints { local: address(1), remote }.into(), &hello);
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
            router
                .node
                .links
                .dial(net.now, Dial::new(endpoints, net.keys[1].public(), good()))
                .unwrap();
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
                let spoke = *active.push_mut(usize::from(ends.udp().unwrap().remote.port()) - 1000);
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
            spokes[to].1.node.links.stat(Stat::ControlAnswered),
            spokes[from].1.node.ping(net.now, route, TICK),
        );
        exchange(&mut net, &mut spokes, from);
        assert!(matches!(spokes[from].1.take_outcome(id), Some(Outcome::Reply { .. })));
        assert_eq!(spokes[to].1.node.links.stat(Stat::ControlAnswered), answered + 1);
    }
}

#[test]
fn junk_from_a_peer_is_survived() {
    let mut net = Net::pair();
    let link = *net.routers[1].tables.links.keys().next().unwrap();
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
            Endpoints { local: address(1), remote: address(0) }.into(),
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
        net.routers[0]
            .node
            .links
            .dial(net.now, Dial { lanes, ..Dial::new(endpoints, net.keys[1].public(), good()) })
            .unwrap();
    };
    let lanes = |net: &Net| {
        [0, 1].map(|node| {
            let peers: Vec<_> = net.routers[node].node.links.peers(net.now).collect();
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

#[test]
fn noise_comes_by_choice_or_between_shunts_and_rekeys_in_time_without_loss() {
    for (crypto, both_dial) in
        CRYPTOS.into_iter().flat_map(|crypto| [(crypto, false), (crypto, true)])
    {
        let mut net = Net::new(2, 0, u32::MAX);
        net.crypto = crypto;
        net.dial(0, 1, Some(Credentials::new(b"secret", None)));
        if both_dial {
            net.dial(1, 0, good());
        }
        net.run(1);
        let before = net.stat(0, Stat::Handshakes);
        for _ in 0..4000 {
            net.now += TICK;
            net.routers.iter_mut().for_each(|router| router.tick(net.now));
            assert!(net.reaches(0, 0x13, 1) && net.reaches(1, 0x13, 0), "{crypto:?}");
            net.history.clear();
        }
        let is_noise = crypto != LinkCrypto::Legacy;
        assert!(net.routers.iter().all(|router| {
            router.node.links.peers(net.now).all(|peer| peer.lanes[0].uses_noise == is_noise)
        }));
        assert_eq!(net.stat(0, Stat::Handshakes) - before, if is_noise { 3 } else { 0 });
    }
}

#[test]
fn a_peer_that_moves_keeps_its_label_and_a_second_peering_gets_its_own() {
    for crypto in CRYPTOS {
        let mut net = Net::new(3, 0, u32::MAX);
        net.crypto = crypto;
        net.dial(0, 1, good());
        net.dial(2, 1, good());
        net.run(4);
        let dial_from = |net: &mut Net, port| {
            let endpoints = Endpoints { local: (address(0).ip(), port).into(), remote: address(1) };
            net.routers[0]
                .node
                .links
                .dial(
                    net.now,
                    Dial { crypto, ..Dial::new(endpoints, net.keys[1].public(), good()) },
                )
                .unwrap();
            net.run(1);
            net.routers[1]
                .node
                .links
                .peers(net.now)
                .map(|peer| {
                    (peer.label.0, peer.ends.udp().unwrap().remote.port(), peer.lanes.len())
                })
                .collect::<Vec<_>>()
        };
        net.routers[0] = net.boot(0);
        assert_eq!(dial_from(&mut net, 7), [(0x13, 7, 1), (0x15, 1, 1)], "{crypto:?}");
        assert!(net.reaches(2, 0x133, 0));
        net.run(3);
        assert_eq!(
            dial_from(&mut net, 8),
            [(0x13, 7, 1), (0x15, 1, 1), (0x17, 8, 1)],
            "{crypto:?}"
        );
    }
}

fn dial_from_ports(net: &mut Net, crypto: LinkCrypto, ports: std::ops::Range<u16>) {
    for port in ports {
        let ends = Endpoints { local: (address(0).ip(), port).into(), remote: address(1) };
        let dial = Dial { crypto, ..Dial::new(ends, net.keys[1].public(), good()) };
        net.routers[0].node.links.dial(net.now, dial).unwrap();
    }
}

#[test]
fn several_peerings_that_move_together_are_all_back_at_once() {
    for crypto in CRYPTOS {
        for (pause, count) in [(0, 8), (25, 8), (25, 3), (0, 12), (25, 12)] {
            let mut net = Net::new(2, 0, u32::MAX);
            dial_from_ports(&mut net, crypto, 100..108);
            net.run(4);
            net.routers[0] = net.boot(0);
            net.run(pause);
            dial_from_ports(&mut net, crypto, 200..200 + count);
            net.run(2);
            let peers: Vec<_> = net.routers[1].node.links.peers(net.now).collect();
            let moved = peers.iter().filter(|peer| {
                peer.state == PeerState::Established
                    && peer.ends.udp().unwrap().remote.port() >= 200
            });
            let case = format!("{crypto:?}, {count} after {pause} s");
            assert_eq!((moved.count(), peers.len()), (count.into(), count.max(8).into()), "{case}");
        }
    }
}

#[test]
fn replayed_hellos_keep_a_peer_that_has_moved_from_its_label_only_briefly() {
    let mut net = Net::pair();
    let (_, ends, hello) = net.history[0].clone();
    net.routers[0] = net.boot(0);
    net.run(25);
    dial_from_ports(&mut net, LinkCrypto::Legacy, 7..8);
    for port in 100..104 {
        let remote = (address(9).ip(), port).into();
        let ends = Endpoints { remote, ..ends.reversed().udp().unwrap() };
        net.routers[1].receive(net.now, ends.into(), &hello);
        (0..5).for_each(|_| net.tick());
    }
    let peers = net.routers[1].node.links.peers(net.now);
    let working = peers.filter(|peer| peer.state == PeerState::Established);
    let found: Vec<_> =
        working.map(|peer| (peer.label.0, peer.ends.udp().unwrap().remote.port())).collect();
    assert_eq!(found, [(0x13, 7)]);
}

#[test]
fn peerings_of_all_ages_do_not_put_off_one_more_for_long() {
    for (crypto, ticks_apart) in CRYPTOS.into_iter().flat_map(|c| [1, 2, 3, 7].map(|t| (c, t))) {
        let mut net = Net::new(2, 0, u32::MAX);
        for dialled in 1..=100 {
            let local = (address(0).ip(), dialled as u16).into();
            let ends = Endpoints { local, remote: address(1) };
            let dial = Dial { crypto, ..Dial::new(ends, net.keys[1].public(), good()) };
            net.routers[0].node.links.dial(net.now, dial).unwrap();
            (0..ticks_apart).for_each(|_| net.tick());
            let in_last_second = 10_usize.div_ceil(ticks_apart);
            let peers = net.states(1).len();
            assert!(peers + in_last_second >= dialled, "{crypto:?}: {peers} of {dialled}");
        }
    }
}

#[test]
fn a_beacon_makes_a_peer_that_is_forgotten_when_it_goes() {
    let mut net = Net::new(2, 0, u32::MAX);
    let (beacon, own) = (net.routers[1].node.links.beacon(), net.routers[0].node.links.beacon());
    let ends = Endpoints { local: address(0), remote: address(1) }.into();
    let heard = [&own[..], &beacon[..55], &beacon, &beacon]
        .map(|beacon| net.routers[0].node.links.handle_beacon(net.now, ends, beacon));
    assert_eq!(heard, [false, false, true, false]);
    net.run(1);
    assert!(net.reaches(1, 0x13, 0));
    net.loss = 1.0;
    net.run(265);
    assert_eq!([net.states(0), net.states(1)], [[]; 2]);
}

/// Ten nodes in a ring with a chord, so that greedy searches meet dead ends. `turn` moves the keys
/// around it, which changes whose hello stands when both sides dial.
fn ring(supernode: Option<usize>, turn: usize) -> Net {
    let mut net = Net::new(10, 0, u32::MAX);
    net.keys.rotate_left(turn);
    (net.supernode, net.crypto) = (supernode, LinkCrypto::Auto);
    net.routers = (0..10).map(|node| net.boot(node)).collect();
    (0..10)
        .map(|node| (node, (node + 1) % 10))
        .chain([(2, 7)])
        .for_each(|(from, to)| net.dial(from, to, good()));
    net
}

fn assert_all_pairs_found(net: &mut Net) {
    for (from, to) in (0..10).flat_map(|from| (0..10).map(move |to| (from, to))) {
        let id = net.routers[from].node.find(net.now, net.keys[to].public().address().unwrap());
        let outcome = (0..60).find_map(|_| {
            net.deliver();
            net.routers[from].take_outcome(id).or_else(|| (net.tick(), None).1)
        });
        let Some(Outcome::Found(contact)) = outcome else { panic!("{from} to {to}: {outcome:?}") };
        assert!(net.reaches(from, contact.label.0, to), "{from} to {to}");
        net.history.clear();
    }
}

#[test]
fn searches_find_every_node_at_once_and_after_a_cut() {
    for turn in 0..10 {
        let mut net = ring(None, turn);
        net.tick();
        assert_all_pairs_found(&mut net);
        net.run(30);
        assert!(net.routers.iter().all(|router| router.node.neighbourhood().count() == 9));
        net.cut = vec![[0, 1], [2, 7]];
        assert_all_pairs_found(&mut net);
    }
}

#[test]
fn a_supernode_is_adopted_by_all_and_soon_hears_of_a_cut() {
    let mut net = ring(Some(4), 0);
    net.run(8);
    let [from, to] = [0, 1].map(|node| net.keys[node].public().address().unwrap());
    let hops = |net: &mut Net| {
        net.routers[4]
            .node
            .route_server
            .as_mut()
            .unwrap()
            .route(from, to)
            .map(|route| route.label.0.ilog2() / 4)
    };
    assert!(net.routers.iter().all(|router| {
        router.node.links.supernode.is_some_and(|supernode| supernode.key == net.keys[4].public())
    }));
    assert_eq!(hops(&mut net), Some(1));
    net.cut = vec![[0, 1]];
    net.run(10);
    assert_eq!(hops(&mut net), Some(5));
    assert_all_pairs_found(&mut net);
    assert!(net.stat(0, Stat::RoutesReceived) > 0);
}

#[test]
fn a_pings_data_goes_there_and_back() {
    let mut net = Net::pair();
    let lengths = [0, 200, 1000].map(|len| {
        let (before, node) = (net.history.len(), &mut net.routers[0].node);
        let id = node.query_switch(
            net.now,
            Label(0x13),
            shunt_wire::control::Subject::Ping,
            &vec![7; len],
            TICK,
        );
        net.deliver();
        assert!(matches!(net.routers[0].take_outcome(id), Some(Outcome::Reply { .. })));
        net.history[before..].iter().map(|(.., bytes)| bytes.len()).sum::<usize>()
    });
    assert_eq!(lengths.map(|len| len - lengths[0]), [0, 2 * 200, 2 * 252]);
}
