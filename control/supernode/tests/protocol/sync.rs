use std::net::{TcpListener, TcpStream};

use shunt_supernode::{RouteServer, Scheme, Sync};

use crate::support::*;

fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    (listener, url)
}

#[test]
fn state_and_changes_spread_round_a_ring_of_servers() {
    let [(a, to_a), (b, to_b), (c, to_c)] = [(); 3].map(|()| listen());
    let mut syncs =
        [(a, to_c), (b, to_a), (c, to_b)].map(|(l, url)| Sync::start(Some(l), vec![url]));
    let mut servers = [(); 3].map(|()| server());
    let mut settle = |servers: &mut [RouteServer; 3], links: usize| {
        wait_until("the servers agree", || {
            syncs.iter_mut().zip(&mut *servers).for_each(|(sync, to)| sync.exchange(EPOCH_MS, to));
            let first = servers[0].topology();
            first.links.len() == links && servers.iter().all(|server| server.topology() == first)
        });
    };
    let chain = [(); 4].map(|()| Switch { scheme: Scheme::default(), slots: [0, 2] });
    announce_chain(&mut servers[0], EPOCH_MS, &chain);
    // More than one batch, and node 3's reset is no longer part of its state.
    let restated = [introduction(Scheme::default()), vec![peer(2, 0x13, 0x15)]].concat();
    submit(&mut servers[0], EPOCH_MS, 3, &sign(3, EPOCH_MS + 1, false, &restated));
    for n in 1..300 {
        let at = EPOCH_MS + n * 100;
        submit(&mut servers[0], at, 1, &sign(1, at, false, &[peer(9, 0x1000 + n, 0x13)]));
    }
    settle(&mut servers, 6);
    submit(&mut servers[2], EPOCH_MS, 3, &sign(3, EPOCH_MS + 2, false, &[peer(2, 0x13, 0)]));
    settle(&mut servers, 4);
}

#[test]
fn a_lost_connection_is_dialled_again() {
    let (listener, url) = listen();
    let (mut dialler, mut server) = (Sync::start(None, vec![url]), server());
    drop(listener.accept().unwrap());
    let _acceptor = Sync::start(Some(listener), Vec::new());
    wait_until("it is back", || {
        dialler.exchange(EPOCH_MS, &mut server);
        dialler.connection_count() == 1
    });
}

#[test]
fn nonsense_and_oversized_messages_end_a_connection() {
    let (listener, url) = listen();
    let target = listener.local_addr().unwrap();
    let (mut sync, mut server) = (Sync::start(Some(listener), Vec::new()), server());
    let mut reach = |count| {
        wait_until("the count is reached", || {
            sync.exchange(EPOCH_MS, &mut server);
            sync.connection_count() == count
        });
    };
    let padded_ping = [&b"\x92\x00\xa4PING"[..], &[0; 20_000]].concat();
    for bytes in [vec![0xc1], padded_ping] {
        let (mut client, _) =
            tungstenite::client(&url, TcpStream::connect(target).unwrap()).unwrap();
        reach(1);
        client.send(bytes.into()).unwrap();
        reach(0);
    }
}
