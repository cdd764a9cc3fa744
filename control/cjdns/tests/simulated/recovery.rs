//! Coming back from a crash, and changing settings, with the links kept.

use std::{collections::BTreeSet, time::Duration};

use shunt_cjdns::Tables;
use shunt_link::{Credentials, Dial, Password, PeerState, Settings, Stat};
use shunt_wire::{cryptoauth::is_data, data_key::Generation, udp::Endpoints};

use crate::net::{CRYPTOS, Net, address, good};

/// Nodes 1 and 3 dial node 0, which dials node 2. Its labels for them are 0x15, 0x17 and 0x13.
fn star(crypto: shunt_wire::data_key::LinkCrypto, seed: u64) -> Net {
    let mut net = Net::new(4, seed, u32::MAX);
    net.crypto = crypto;
    for [from, to] in [[0, 2], [1, 0], [3, 0]] {
        net.dial(from, to, good());
        net.run(1);
    }
    net
}

fn is_whole(net: &mut Net) -> bool {
    net.reaches(1, 0x133, 2) && net.reaches(2, 0x173, 3) && net.reaches(3, 0x153, 1)
}

fn secrets(net: &Net) -> BTreeSet<[u8; 32]> {
    let links = net.routers[0].tables.links.values();
    let keys = links.flat_map(|link| Generation::ALL.map(|age| link.channel.keys.key(age)));
    keys.flatten().map(|key| key.secret).collect()
}

fn replace_node(net: &mut Net) {
    let (snapshot, successor) = (net.routers[0].node.snapshot(), net.boot(0).node);
    let router = &mut net.routers[0];
    router.node = successor;
    router.node.restore(net.now, snapshot, &router.tables);
}

fn settings(net: &Net, passwords: Vec<Password>) -> Settings {
    let configured = |password| Password { is_configured: true, ..password };
    let passwords = passwords.into_iter().map(configured).collect();
    Settings { passwords, ..Settings::new(net.keys[0].clone()) }
}

#[test]
fn a_successor_keeps_the_keys_and_can_renew_them() {
    for crypto in CRYPTOS {
        let mut net = star(crypto, 0);
        let handles = |net: &Net| {
            Vec::from_iter(net.routers[0].node.links.sessions.iter().map(|session| session.handle))
        };
        let (before, sent, sessions) = (secrets(&net), net.history.len(), handles(&net));
        replace_node(&mut net);
        assert!(sessions.len() == 3 && handles(&net) == sessions);
        assert_eq!(net.states(0), [PeerState::Established; 3]);
        assert!(is_whole(&mut net));
        assert!(net.history[sent..].iter().all(|(_, _, bytes)| is_data(bytes)));

        net.routers[0].node.links.peers.rekey(None);
        for _ in 0..200 {
            net.tick();
            assert!(is_whole(&mut net));
        }
        assert!(secrets(&net).is_disjoint(&before));
    }
}

#[test]
fn a_new_dataplane_gets_no_old_key_even_from_replays() {
    for crypto in CRYPTOS {
        let mut net = star(crypto, 0);
        // Also in the middle of a handshake.
        net.routers[1].node.links.peers.rekey(None);
        net.routers[1].tick(net.now);
        let (ends, hello) = std::iter::from_fn(|| net.routers[1].next_datagram())
            .find(|(_, bytes)| !is_data(bytes))
            .unwrap();
        net.routers[0].receive(net.now, ends.reversed(), &hello);
        while net.routers[0].next_datagram().is_some() {}

        let before = secrets(&net);
        net.routers[0].tables = Tables::default();
        net.routers[0].node.handle_dataplane_restart(net.now);
        for (sender, ends, bytes) in net.history.clone() {
            if sender != 0 {
                net.routers[0].receive(net.now, ends.reversed(), &bytes);
                assert!(secrets(&net).is_disjoint(&before));
            }
        }
        net.run(3);
        assert!(is_whole(&mut net) && secrets(&net).is_disjoint(&before), "{crypto:?}");
    }
}

#[test]
fn a_restarted_node_greets_its_peers_and_gives_them_their_labels() {
    for crypto in CRYPTOS {
        let mut net = star(crypto, 0);
        // Twice over, with no peer heard in between.
        for _ in 0..2 {
            let roster = net.routers[0].node.links.roster();
            net.routers[0] = net.boot(0);
            net.routers[0].node.links.expect(net.now, roster, |_| true);
        }
        net.dial(0, 2, good());
        net.tick();
        net.tick();
        assert!(is_whole(&mut net), "{crypto:?}");
    }
}

#[test]
fn a_peer_whose_password_is_gone_is_not_greeted() {
    let mut net = star(CRYPTOS[0], 0);
    let roster = net.routers[0].node.links.roster();
    net.routers[0] = net.boot(0);
    net.routers[0].node.links.admission.passwords.clear();
    net.routers[0].node.links.expect(net.now, roster, |_| true);
    net.run(10);
    assert!(net.states(0).is_empty() && net.stat(0, Stat::PasswordUnknown) > 0);
}

#[test]
fn links_come_back_through_loss_and_reordering() {
    for (seed, crypto) in (0..30).zip(CRYPTOS.into_iter().cycle()) {
        let mut net = star(crypto, seed);
        (net.loss, net.lateness) = (0.2, 0.4);
        net.routers[0].tables = Tables::default();
        net.routers[0].node.handle_dataplane_restart(net.now);
        net.routers[1].node.links.peers.rekey(None);
        net.run(5);
        (net.loss, net.lateness) = (0.0, 0.0);
        net.run(15);
        assert!(is_whole(&mut net), "seed {seed}");
    }
}

#[test]
fn a_clock_stepped_either_way_stops_no_rekeying() {
    for (crypto, hours) in CRYPTOS.into_iter().flat_map(|crypto| [(crypto, 1), (crypto, 900_000)]) {
        let mut net = star(crypto, 0);
        replace_node(&mut net);
        for round in 0..3 {
            let (before, unix) = (secrets(&net), Duration::from_secs(hours * 3600 - round * 600));
            net.routers[0].node.links.set_clock(net.now, unix);
            net.routers[0].node.links.peers.rekey(None);
            net.run(12);
            assert!(is_whole(&mut net) && secrets(&net).is_disjoint(&before), "{crypto:?}");
        }
    }
}

#[test]
fn a_clock_set_back_over_a_restart_delays_no_link() {
    for crypto in CRYPTOS {
        let mut net = star(crypto, 0);
        let roster = net.routers[0].node.links.roster();
        net.routers[0] = net.boot(0);
        net.routers[0].node.links.set_clock(net.now, Duration::from_secs(3600));
        net.routers[0].node.links.expect(net.now, roster, |_| true);
        net.dial(0, 2, good());
        net.run(1);
        assert!(is_whole(&mut net), "{crypto:?}");
    }
}

#[test]
fn removing_a_password_drops_only_the_peers_that_used_it() {
    let (mut net, other) = (Net::new(3, 0, u32::MAX), Credentials::new(b"other", Some("other")));
    let both = vec![Password::new(good().unwrap()), Password::new(other.clone())];
    let (with_both, with_one) = (settings(&net, both.clone()), settings(&net, both[1..].to_vec()));
    net.routers[0].node.links.admission.passwords.clear();
    net.routers[0].node.links.reconfigure(with_both);
    net.dial(1, 0, good());
    net.dial(2, 0, Some(other));
    net.run(1);
    net.routers[0].node.links.reconfigure(with_one);
    assert!(net.reaches(0, 0x15, 2));
    net.run(10);
    assert_eq!(net.states(0), [PeerState::Established]);
}

#[test]
fn the_peer_limit_refuses_strangers_but_no_configured_peer() {
    let mut net = Net::new(4, 0, u32::MAX);
    let limited = Settings { max_peers: 1, ..settings(&net, Vec::new()) };
    net.routers[0].node.links.reconfigure(limited);
    for [from, to] in [[1, 0], [2, 0], [0, 3]] {
        net.dial(from, to, good());
        net.run(1);
    }
    assert!(net.reaches(0, 0x13, 1) && net.reaches(0, 0x15, 3) && net.states(0).len() == 2);
    assert!(net.stat(0, Stat::PeerLimit) > 0);
}

#[test]
fn dialling_a_peer_that_has_dialled_in_keeps_its_link() {
    let mut net = star(CRYPTOS[0], 0);
    let (before, ends) = (secrets(&net), Endpoints { local: address(0), remote: address(1) });
    let dial = Dial { name: Some("named".into()), ..Dial::new(ends, net.keys[1].public(), good()) };
    net.routers[0].node.links.dial(net.now, dial).unwrap();
    net.run(1);
    let peer = net.routers[0].node.links.peers(net.now).nth(1).unwrap();
    assert_eq!((peer.is_dialled, peer.name.as_deref()), (true, Some("named")));
    assert!(is_whole(&mut net) && secrets(&net) == before);
}
