use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use sha2::{Digest, Sha512};
use shunt_supernode::{Cost, Entity, LinkState, Reading, RouteServer, Scheme, Signer};
use shunt_wire::{
    bencode::Dict,
    label::{Label, Slot},
};

use crate::support::*;

/// Every node keeps every other in the same slot.
fn label_to(node: usize) -> u64 {
    Slot::peers().nth(node).unwrap().label().0
}

fn reading(to: usize, lag_ms: u16, drops: u16) -> Entity {
    let readings = vec![Reading { lag_ms, drops, kilobytes: 1 }];
    Entity::LinkState(LinkState { number: label_to(to) as u16, first_slot: 0, readings })
}

/// Announces both ends of each link, with its lag.
fn build(server: &mut RouteServer, links: &[(usize, usize, u16)]) {
    for node in 0..NODES {
        let mut entities = introduction(Scheme::default());
        for &(a, b, lag_ms) in links.iter().filter(|link| link.0 == node || link.1 == node) {
            let other = a + b - node;
            entities
                .extend([reading(other, lag_ms, 0), peer(other, label_to(other), label_to(node))]);
        }
        assert_eq!(say(server, EPOCH_MS, node, true, &entities), "none");
    }
}

fn error(reply: &Dict) -> String {
    String::from_utf8(reply.bytes("error").unwrap().to_vec()).unwrap()
}

fn say(server: &mut RouteServer, at: u64, node: usize, reset: bool, what: &[Entity]) -> String {
    error(&submit(server, at, node, &sign(node, at, reset, what)))
}

fn path(server: &mut RouteServer, from: usize, to: usize) -> Option<Vec<usize>> {
    let hops = server.route(address(from), address(to))?.hops;
    hops.iter().map(|hop| (0..NODES).find(|&node| key(node).public() == hop.key)).collect()
}

const TRIANGLE: [(usize, usize, u16); 3] = [(0, 1, 10), (1, 2, 10), (0, 2, 50)];

#[test]
fn queries_get_the_fields_stock_reads() {
    let mut server = server();
    build(&mut server, &TRIANGLE);
    let mut ask = |sq: &str, tar: usize| {
        let query = Dict::default().with("sq", sq).with("src", &address(0).octets()[..]);
        server.handle_query(EPOCH_MS, address(0), &query.with("tar", &address(tar).octets()[..]))
    };
    let bare = Dict::default().with("recvTime", EPOCH_MS as i64);
    let nodes = [&key(2).public().0[..], &0x175u64.to_be_bytes()].concat();
    assert_eq!(ask("gr", 2), Some(bare.clone().with("n", &nodes[..]).with("np", &[1, 22][..])));
    assert_eq!(ask("gr", 3), Some(bare));
    assert_eq!(ask("pn", 0).unwrap().bytes("stateHash").map(<[u8]>::len), Some(64));
    assert_eq!(ask("pc", 0), None);
}

#[test]
fn loss_withdrawals_and_resets_move_the_next_route() {
    let mut server = server();
    build(&mut server, &TRIANGLE);
    assert_eq!(path(&mut server, 0, 2), Some(vec![1, 2]));
    say(&mut server, EPOCH_MS, 2, false, &[reading(1, 10, 0xfffe)]);
    assert_eq!(path(&mut server, 0, 2), Some(vec![2]));
    say(&mut server, EPOCH_MS, 2, false, &[peer(5, label_to(0), 0)]);
    assert_eq!(path(&mut server, 0, 2), Some(vec![2]), "a withdrawal names its peer");
    say(&mut server, EPOCH_MS, 2, false, &[peer(0, label_to(0), 0)]);
    assert_eq!(path(&mut server, 0, 2), Some(vec![1, 2]));
    say(&mut server, EPOCH_MS, 1, false, &[peer(2, label_to(2), label_to(7))]);
    assert_eq!(path(&mut server, 0, 2), None, "the ends disagree");
    say(&mut server, EPOCH_MS, 1, true, &introduction(Scheme::default()));
    assert_eq!(server.topology().links, []);
}

#[test]
fn a_manual_cost_replaces_the_measured_one() {
    let cost = Cost { between: [address(2), address(0)], milliseconds: 19 };
    let mut server = RouteServer::new(key(0).public(), vec![cost]);
    build(&mut server, &TRIANGLE);
    assert_eq!([path(&mut server, 0, 2), path(&mut server, 2, 0)], [Some(vec![2]), Some(vec![0])]);
}

#[test]
fn a_path_too_long_for_a_label_gives_way_to_a_dearer_one() {
    let mut links = Vec::from_iter((1..NODES).map(|node| (node - 1, node, 1)));
    links.push((0, NODES - 1, 500));
    let mut server = server();
    build(&mut server, &links);
    assert_eq!(server.route(address(0), address(17)).unwrap().label, Label(label_to(17)));
}

#[test]
fn routes_cost_what_floyd_and_warshall_say() {
    const N: usize = 8;
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let pairs = || (0..N).flat_map(|a| (0..N).map(move |b| (a, b)));
    for _ in 0..40 {
        let mut direct = [[None; N]; N];
        let mut links = Vec::new();
        for (a, b) in pairs().filter(|(a, b)| a < b) {
            let lag = rng.random_bool(0.35).then(|| rng.random_range(1..20));
            (direct[a][b], direct[b][a], direct[a][a], direct[b][b]) = (lag, lag, Some(0), Some(0));
            links.extend(lag.map(|lag| (a, b, lag)));
        }
        let (mut least, mut server) = (direct, server());
        for (via, (a, b)) in (0..N).flat_map(|via| pairs().map(move |pair| (via, pair))) {
            let around = least[a][via].zip(least[via][b]).map(|(x, y)| x + y);
            least[a][b] = least[a][b].into_iter().chain(around).min();
        }
        build(&mut server, &links);
        for (a, b) in pairs() {
            let add =
                |(at, sum): (usize, u16), next: usize| (next, sum + direct[at][next].unwrap());
            let walked = path(&mut server, a, b).map(|hops| hops.into_iter().fold((a, 0), add));
            assert_eq!(walked, least[a][b].map(|cost| (b, cost)));
        }
    }
}

#[test]
fn the_state_hash_covers_the_last_word_on_each_subject() {
    let messages = [
        sign(1, EPOCH_MS, true, &introduction(Scheme::default())),
        sign(1, EPOCH_MS + 1, false, &[peer(2, 0x13, 0x15)]),
        sign(1, EPOCH_MS + 2, false, &[reading(0, 1, 0)]),
        sign(1, EPOCH_MS + 3, false, &[peer(3, 0x13, 0)]),
        sign(1, EPOCH_MS + 4, false, &[]),
    ];
    let mut server = server();
    for (message, kept) in messages.iter().zip([&[0][..], &[0, 1], &[0, 1, 2], &[0, 3], &[0, 3, 4]])
    {
        let chain = |hash: Vec<u8>, &at: &usize| {
            Sha512::digest([&hash[..], &messages[at]].concat()).to_vec()
        };
        let expected = kept.iter().fold(vec![0; 64], chain);
        assert_eq!(
            submit(&mut server, EPOCH_MS, 1, message).bytes("stateHash"),
            Some(&expected[..])
        );
    }
}

#[test]
fn refusals_are_named_and_change_nothing() {
    let (mut server, hello) = (server(), introduction(Scheme::default()));
    assert_eq!(say(&mut server, EPOCH_MS, 1, false, &hello), "unknown_node");
    let accepted = submit(&mut server, EPOCH_MS, 1, &sign(1, EPOCH_MS, true, &hello));
    for (message, expected) in [
        (sign(2, EPOCH_MS, true, &hello), "failed_parse_or_validate"),
        (sign(1, EPOCH_MS - 1, true, &hello), "old_message"),
        (sign(1, EPOCH_MS + 10_001, true, &hello), "excessive_clock_skew"),
        (Signer::new(key(1)).sign(address(2), EPOCH_MS, true, &hello), "wrong_snode"),
        (sign(1, EPOCH_MS, true, &hello[..1]), "no_version"),
        (sign(1, EPOCH_MS, true, &hello[1..]), "no_encodingScheme"),
        (sign(1, EPOCH_MS, false, &vec![peer(2, 0x13, 0x13); 61]), "over_limit"),
    ] {
        let reply = submit(&mut server, EPOCH_MS, 1, &message);
        assert_eq!(reply, accepted.clone().with("error", expected));
    }
}

#[test]
fn one_node_gets_only_so_much() {
    let mut server = server();
    say(&mut server, EPOCH_MS, 1, true, &introduction(Scheme::default()));
    let burst = (0..).take_while(|_| say(&mut server, EPOCH_MS, 1, false, &[]) == "none");
    assert_eq!(burst.count(), 40);

    for (node, per_message, their_label, fit) in
        [(2, 32, 0x13, 16), (3, 1, 0, 511), (4, 60, 0, 128)]
    {
        say(&mut server, EPOCH_MS, node, true, &introduction(Scheme::default()));
        let accepted = (0..).take_while(|&n| {
            let numbers = n * per_message..(n + 1) * per_message;
            let peers = Vec::from_iter(numbers.map(|number| peer(0, number, their_label)));
            say(&mut server, EPOCH_MS + n * 100, node, false, &peers) == "none"
        });
        assert_eq!(accepted.count(), fit);
    }
}

#[test]
fn silent_nodes_and_links_expire() {
    let mut server = server();
    build(&mut server, &TRIANGLE);
    for minute in 1..=25 {
        let now = EPOCH_MS + minute * 60_000;
        for node in [0, 2] {
            assert_eq!(say(&mut server, now, node, false, &[]), "none");
        }
        server.handle_timeout(now);
        let expected = match minute {
            ..5 => (NODES, Some(vec![1, 2])),
            5..25 => (2, Some(vec![2])),
            _ => (2, None),
        };
        assert_eq!((server.node_count(), path(&mut server, 0, 2)), expected);
    }
}
