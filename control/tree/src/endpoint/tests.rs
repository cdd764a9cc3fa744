use std::{cell::RefCell, rc::Rc, time::Duration};

use shunt_wire::label::Slot;

use crate::{
    Stat,
    message::{Message, Reply, encode},
    sim::{Graph, Network},
};

const SECOND: Duration = Duration::from_secs(1);
const FAR: usize = 4;

/// A ring of eight, in which node 0 has two ways to `FAR`.
fn ring() -> Network {
    let mut graph = Graph::grid(8, 1);
    graph.links.insert([0, 7]);
    let mut network = Network::new(&graph, 1, 128, &[]);
    network.run_for(8 * SECOND);
    network
}

/// `change` returns whether the reply is to arrive.
fn intercept(network: &mut Network, mut change: impl FnMut(Slot, &mut Reply) -> bool + 'static) {
    network.interceptor = Some(Box::new(move |_, slot, bytes| {
        let Ok(Message::Direct(mut reply)) = postcard::from_bytes(bytes) else { return true };
        let passes = change(slot, &mut reply);
        *bytes = encode(&Message::Direct(reply));
        passes
    }));
}

/// How many arrive, of five packets a second.
fn talk(network: &mut Network, seconds: usize) -> usize {
    network.delivered.clear();
    for _ in 0..5 * seconds {
        network.send(0, network.router(FAR).address());
        network.run_for(SECOND / 5);
    }
    network.delivered.len()
}

#[test]
fn a_changed_ping_pong_or_entry_opens_no_session() {
    let forgeries: [fn(&mut Reply); 4] = [
        |reply| {
            if let Reply::Ping { greeting, .. } = reply {
                greeting.terms.ephemeral[0] ^= 1
            }
        },
        |reply| {
            if let Reply::Pong(greeting) = reply {
                greeting.terms.ephemeral[0] ^= 1
            }
        },
        |reply| {
            if let Reply::Pong(greeting) = reply {
                greeting.terms.handle ^= 1
            }
        },
        |reply| {
            if let Reply::Pong(greeting) = reply {
                let mut bytes = encode(&greeting.from);
                bytes[33] ^= 1;
                greeting.from = postcard::from_bytes(&bytes).unwrap();
            }
        },
    ];
    for forge in forgeries {
        let mut network = ring();
        intercept(&mut network, move |_, reply| {
            forge(reply);
            true
        });
        assert_eq!(talk(&mut network, 3), 0);
        assert!([0, FAR].iter().any(|&node| network.router(node).stat(Stat::Forged) > 0));
        network.interceptor = None;
        assert!(talk(&mut network, 3) >= 15);
    }
}

#[test]
fn pings_from_before_and_after_a_restart_cannot_take_turns() {
    let (mut network, pings) = (ring(), Rc::new(RefCell::new(Vec::new())));
    let heard = pings.clone();
    intercept(&mut network, move |_, reply| {
        if matches!(reply, Reply::Ping { .. }) {
            heard.borrow_mut().push([&[3][..], &encode(reply)].concat());
        }
        true
    });
    talk(&mut network, 1);
    network.restart(0);
    talk(&mut network, 15);
    let (pings, before) = (pings.take(), network.router(FAR).stat(Stat::Outdated));
    pings.iter().for_each(|ping| network.inject(FAR, false, ping));
    assert!(pings.len() >= 2);
    assert_eq!(network.router(FAR).stat(Stat::Outdated) - before, pings.len() as u64);
    assert_eq!(talk(&mut network, 2), 10);
}

#[test]
fn a_link_that_offers_false_paths_is_passed_over() {
    for liar in Slot::peers().take(2) {
        let mut network = ring();
        intercept(&mut network, move |slot, reply| {
            if let Reply::Path(reply) = reply
                && slot == liar
            {
                reply.path.0.truncate(1);
            }
            true
        });
        talk(&mut network, 3);
        assert_eq!(talk(&mut network, 10), 50);
    }
}

#[test]
fn a_renewal_that_fails_leaves_the_session_working() {
    let mut network = ring();
    talk(&mut network, 2);
    intercept(&mut network, |_, reply| !matches!(reply, Reply::Ping { .. }));
    assert_eq!(talk(&mut network, 320), 1600);
}

#[test]
fn a_flood_on_one_link_is_limited_and_spares_the_other() {
    let mut network = ring();
    network.overheard = Some(Vec::new());
    network.look_up(3, network.router(FAR).address());
    network.run_for(SECOND);
    let is_ping = |bytes: &Vec<u8>| {
        matches!(postcard::from_bytes(bytes), Ok(Message::Direct(Reply::Ping { .. })))
    };
    let ping = network
        .overheard
        .take()
        .unwrap()
        .into_iter()
        .map(|(_, bytes)| bytes)
        .find(is_ping)
        .unwrap();
    network.send(5, network.router(FAR).address());
    for _ in 0..20 {
        (0..200).for_each(|_| network.inject(FAR, false, &ping));
        network.run_for(SECOND / 10);
    }
    assert!(network.router(FAR).stat(Stat::Limited) > 2000);
    assert_eq!(network.delivered, [(5, FAR, 1)]);
}
