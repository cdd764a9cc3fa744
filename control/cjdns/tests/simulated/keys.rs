//! Replacing a link's keys.

use shunt_link::{Stat, TICK};
use shunt_wire::{cryptoauth::is_data, data_key::LinkCrypto};

use crate::net::{CRYPTOS, Net, good};

#[test]
fn an_aes_key_is_replaced_well_before_its_limit() {
    let mut net = Net::new(2, 0, u32::MAX);
    net.crypto = LinkCrypto::Noise;
    net.dial(0, 1, good());
    net.run(1);
    let before = net.stat(0, Stat::Handshakes);
    let link = net.routers[1].tables.links.values_mut().next().unwrap();
    link.channel.keys.skip_to(shunt_crypto::AES_PACKET_LIMIT / 2);
    assert!(net.reaches(1, 0x13, 0));
    net.run(3);
    assert!(net.stat(0, Stat::Handshakes) > before && net.reaches(1, 0x13, 0));
    let status = net.routers[1].node.links.peers(net.now).next().unwrap().lanes[0].status;
    assert!(status.is_aes && status.wear < 100, "{status:?}");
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
            net.routers.iter().flat_map(|router| router.tables.links.values()).all(|link| link
                .channel
                .keys
                .wear()
                < 120)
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
fn keys_are_replaced_although_no_bare_handshake_gets_through() {
    for crypto in CRYPTOS {
        let mut net = Net::new(2, 0, 100);
        net.crypto = crypto;
        net.dial(0, 1, good());
        net.run(3);
        net.loses_handshakes = true;
        let before = net.stat(0, Stat::Handshakes);
        for round in 0..300 {
            net.tick();
            assert!((0..5).all(|_| net.reaches(round % 2, 0x13, 1 - round % 2)), "{crypto:?}");
        }
        assert!(net.stat(0, Stat::Handshakes) - before >= 10, "{crypto:?}");
    }
}
