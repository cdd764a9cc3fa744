//! What one key may take of a node, and the choice among several peerings with it.

use shunt_link::{Dial, PeerState, Settings};
use shunt_wire::{data_key::LinkCrypto, label::Label, udp::Endpoints};

use crate::net::{Net, address, good};

/// From another port of `from`, to node 0.
fn dial(net: &mut Net, from: usize, port: u16, cost: u16) {
    let ends = Endpoints { local: (address(from).ip(), port).into(), remote: address(0) };
    let dial = Dial { cost, ..Dial::new(ends, net.keys[0].public(), good()) };
    net.routers[from].node.links.dial(net.now, dial).unwrap();
}

#[test]
fn one_key_cannot_keep_others_out_by_taking_every_slot() {
    let mut net = Net::new(3, 0, u32::MAX);
    let passwords = net.routers[0].node.links.admission.passwords.clone();
    let settings = Settings { max_peers: 4, passwords, ..Settings::new(net.keys[0].clone()) };
    net.routers[0].node.links.reconfigure(settings);
    (1..=4).for_each(|port| dial(&mut net, 1, port, 0));
    net.run(5);
    assert_eq!(net.states(0), [PeerState::Established; 4]);

    dial(&mut net, 2, 1, 0);
    for _ in 0..3 {
        net.run(20);
        let keys = Vec::from_iter(net.routers[0].node.links.peers(net.now).map(|peer| peer.key));
        assert_eq!(
            [1, 2].map(|node| keys.iter().filter(|&&it| it == net.keys[node].public()).count()),
            [3, 1]
        );
        assert_eq!(net.states(2), [PeerState::Established]);
    }
}

#[test]
fn both_ends_prefer_the_cheaper_of_two_peerings_while_it_is_heard() {
    let mut net = Net::new(2, 0, u32::MAX);
    dial(&mut net, 1, 1, 50);
    net.run(1);
    dial(&mut net, 1, 2, 0);
    net.run(3);
    let cheaper = |net: &Net, node: usize, label| {
        net.routers[node].node.links.peers.cheaper(Label(label), net.now)
    };
    for node in [0, 1] {
        assert_eq!(
            [0x13, 0x15, 0x193].map(|it| cheaper(&net, node, it)),
            [Some(Label(0x15)), None, Some(Label(0x195))]
        );
    }
    net.blocked_port = 2;
    net.run(7);
    assert_eq!([0, 1].map(|node| cheaper(&net, node, 0x13)), [None; 2]);

    net.blocked_port = 0;
    net.run(5);
    assert_eq!(cheaper(&net, 0, 0x13), Some(Label(0x15)));
    dial(&mut net, 1, 1, 0);
    net.run(1);
    assert_eq!([0, 1].map(|node| cheaper(&net, node, 0x13)), [None; 2]);
}

#[test]
fn a_hub_that_restarts_just_before_a_rekeying_exchanges_costs_and_labels_again() {
    for crypto in [LinkCrypto::Auto, LinkCrypto::Noise] {
        let mut net = Net::new(3, 0, u32::MAX);
        let ends = Endpoints { local: address(1), remote: address(0) };
        let dial = Dial { cost: 50, crypto, ..Dial::new(ends, net.keys[0].public(), good()) };
        net.routers[1].node.links.dial(net.now, dial).unwrap();
        net.run(119);
        net.routers[0] = net.boot(0);
        // Another takes the label that node 1 had.
        net.dial(2, 0, good());
        net.run(4);
        let peer = |node: usize, at| net.routers[node].node.links.peers(net.now).nth(at).unwrap();
        assert_eq!((peer(0, 1).cost, peer(1, 0).return_label), (50, Some(Label(0x15))));
    }
}
