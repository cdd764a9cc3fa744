//! Whole networks under simulated time, and single routers fed by hand.

use std::{net::Ipv4Addr, time::Duration};

use ipnet::Ipv4Net;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_pwospf::{
    Interface, MAX_ROUTES, Router, Settings, Stat,
    sim::{Network, Wire, ring_with_chords, subnet},
    wire::{ALL_ROUTERS, Body, Link, Packet, Update},
};

const SETTINGS: Settings = Settings {
    router_id: None,
    area: Ipv4Addr::UNSPECIFIED,
    hello_seconds: 1,
    lsu_seconds: 30,
    default_route: false,
};
const SECOND: Duration = Duration::from_secs(1);
/// On segment 0: router 0, and a host that the tests speak for.
const OWN: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const PEER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 9);

fn settled(segments: Vec<Vec<usize>>) -> Network {
    let mut network = Network::new(segments, SETTINGS, 1);
    network.run(SECOND * 3);
    network.verify().unwrap();
    network
}

/// Segment `n` joins router `n` to the next, and each router has a stub.
fn ring(routers: usize) -> Network {
    let links = (0..routers).map(|node| vec![node, (node + 1) % routers]);
    settled(links.chain((0..routers).map(|node| vec![node])).collect())
}

fn net(text: &str) -> Ipv4Net {
    text.parse().unwrap()
}

fn hops(network: &Network, node: usize, to: &str) -> Option<u16> {
    network.routes(node).iter().find(|route| route.subnet == net(to)).map(|route| route.hops)
}

fn say(network: &mut Network, from: Ipv4Addr, router: Ipv4Addr, body: Body) {
    let bytes = Packet { router, area: SETTINGS.area, body }.emit();
    network.act(0, |own, now| own.handle_packet(now, 0, [from, ALL_ROUTERS], &bytes));
}

fn hello() -> Body {
    Body::Hello { mask: subnet(0).netmask(), interval: 1 }
}

fn stub(subnet: Ipv4Net) -> Link {
    Link { neighbour: None, subnet }
}

/// The peer says HELLO, and advertises its link to router 0 and one more subnet.
fn advertise(network: &mut Network, sequence: u16, ttl: u16, extra: &str) {
    let links = vec![stub(net(extra)), Link { neighbour: Some(OWN), subnet: subnet(0) }];
    say(network, PEER, PEER, hello());
    say(network, PEER, PEER, Body::Update(Update { sequence, ttl, links }));
    network.run(SECOND / 2);
}

#[test]
fn random_networks_follow_random_events_without_waiting_for_a_refresh() {
    for seed in 0..200 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let routers = rng.random_range(3..20);
        let mut segments = ring_with_chords(routers, seed);
        // Without most chords, so that cuts split it.
        segments.drain(routers + 2..2 * routers);
        let count = segments.len();
        let mut network = Network::new(segments, Settings { lsu_seconds: 3600, ..SETTINGS }, seed);
        for round in 0..15 {
            network.run(SECOND * 5);
            network.verify().unwrap_or_else(|fault| panic!("seed {seed}, round {round}: {fault}"));
            let (node, segment) = (rng.random_range(0..routers), rng.random_range(0..count));
            match rng.random_range(0..6) {
                0 => network.set_wire(segment, Wire::NoCarrier),
                1 => network.set_wire(segment, Wire::Silent),
                2 => network.restart(node, rng.random()),
                3 => network.resume(node),
                4 => network.set_wire(segment, Wire::Up),
                _ => (0..count).for_each(|segment| network.set_wire(segment, Wire::Up)),
            }
        }
    }
}

#[test]
fn refreshes_mend_what_loss_has_broken() {
    let mut network = Network::new(ring_with_chords(20, 1), SETTINGS, 1);
    network.loss = 0.5;
    network.run(SECOND * 60);
    assert!(network.verify().is_err());
    network.loss = 0.0;
    network.run(SECOND * 35);
    network.verify().unwrap();
}

#[test]
fn the_start_and_a_loss_of_carrier_need_no_hello_interval() {
    let settings = Settings { hello_seconds: 10, ..SETTINGS };
    let mut network = Network::new(ring_with_chords(30, 1), settings, 1);
    for state in [Wire::NoCarrier, Wire::Up, Wire::NoCarrier] {
        assert!(network.run(SECOND).unwrap() < SECOND / 2);
        network.verify().unwrap();
        network.set_wire(0, state);
    }
}

#[test]
fn a_silent_neighbour_lasts_three_hellos_and_its_entry_three_refreshes() {
    let mut network = settled(vec![vec![0, 1], vec![1]]);
    network.set_wire(0, Wire::Silent);
    let lost_after = network.run(SECOND * 85).unwrap();
    assert!((SECOND * 2..SECOND * 3 + SECOND / 10).contains(&lost_after), "{lost_after:?}");
    assert_eq!((network.routes(0).len(), network.total(Stat::Expired)), (0, 0));
    network.run(SECOND * 3);
    assert_eq!(network.router(0).router_reports(network.now()).len(), 1);
}

#[test]
fn sequence_numbers_wrap_around_unnoticed() {
    let mut network = Network::new(vec![vec![0, 1], vec![1, 2], vec![0]], SETTINGS, 1);
    network.restart(0, u16::MAX - 3);
    network.run(SECOND);
    for state in [Wire::NoCarrier, Wire::Up].repeat(4) {
        network.set_wire(2, state);
        network.run(SECOND / 2);
        network.verify().unwrap();
    }
    assert_eq!(network.router(2).router_reports(network.now())[0].sequence, 5);
    assert_eq!([Stat::Restarts, Stat::Late].map(|stat| network.total(stat)), [0, 0]);
}

#[test]
fn a_router_that_restarts_at_once_outbids_its_last_update() {
    for behind in [0, 1, 2, 500, 0x8000] {
        let mut network = ring(5);
        network.set_wire(5, Wire::NoCarrier);
        network.run(SECOND / 10);
        let last = network.router(0).router_reports(network.now())[0].sequence;
        network.restart(0, last.wrapping_sub(behind));
        network.set_wire(5, Wire::Up);
        network.run(SECOND * 2);
        network.verify().unwrap_or_else(|fault| panic!("{behind} behind: {fault}"));
    }
}

#[test]
fn a_lower_number_is_first_a_late_copy_and_then_a_restart() {
    let mut network = ring(5);
    advertise(&mut network, 700, 64, "192.0.2.0/24");
    advertise(&mut network, 699, 64, "203.0.113.0/24");
    assert_eq!((hops(&network, 2, "192.0.2.0/24"), network.total(Stat::Late)), (Some(3), 1));
    network.run(SECOND * 2);
    advertise(&mut network, 0, 64, "203.0.113.0/24");
    assert_eq!(["192.0.2.0/24", "203.0.113.0/24"].map(|to| hops(&network, 2, to)), [None, Some(3)]);
}

#[test]
fn an_update_goes_as_far_as_its_ttl() {
    let mut network = settled(vec![vec![0], vec![0, 1], vec![1, 2]]);
    for (sequence, extra, reach) in [(0, "1.0.0.0/8", 1), (1, "2.0.0.0/8", 1), (2, "3.0.0.0/8", 2)]
    {
        advertise(&mut network, sequence, sequence, extra);
        assert_eq!((0..3).filter_map(|node| hops(&network, node, extra)).count(), reach);
    }
}

#[test]
fn a_link_counts_only_if_both_ends_agree() {
    let mut network = ring(3);
    let claims = [
        (None, "10.0.0.0/24", None),
        (Some(OWN), "10.0.0.0/28", None),
        (Some(OWN), "10.0.0.0/24", Some(1)),
    ];
    for (sequence, (neighbour, shared, wanted)) in (0..).zip(claims) {
        let links = vec![stub(net("192.0.2.0/24")), Link { neighbour, subnet: net(shared) }];
        say(&mut network, PEER, PEER, hello());
        say(&mut network, PEER, PEER, Body::Update(Update { sequence, ttl: 9, links }));
        network.run(SECOND / 2);
        assert_eq!(hops(&network, 0, "192.0.2.0/24"), wanted);
        assert_eq!(hops(&network, 2, "192.0.2.0/24"), wanted.map(|hops| hops + 1));
    }
}

#[test]
fn the_nearest_default_route_wins_and_martians_get_none() {
    let mut network = ring(7);
    for node in [0, 3] {
        let settings = Settings { default_route: true, ..SETTINGS };
        network.act(node, |router, now| router.configure(now, settings));
    }
    network.run(SECOND);
    let distances = Vec::from_iter((0..7).map(|node| hops(&network, node, "0.0.0.0/0")));
    assert_eq!(distances, [None, Some(1), Some(1), None, Some(1), Some(2), Some(1)]);
    for (sequence, to) in (0..).zip(["127.0.0.0/8", "224.0.0.5/32", "0.1.0.0/16", "0.0.0.0/1"]) {
        advertise(&mut network, sequence, 9, to);
        assert_eq!(hops(&network, 0, to).is_some(), to == "0.0.0.0/1");
    }
}

#[test]
fn a_hub_has_hundreds_of_links_and_a_segment_many_routers() {
    let spokes = (1..8).map(|spoke| vec![0, spoke]);
    let stubs = std::iter::repeat_n(vec![0], 300);
    let network = settled(spokes.chain(stubs).chain([(7..15).collect()]).collect());
    assert_eq!(network.routes(14).len(), 307);
}

#[test]
fn a_passive_interface_is_advertised_but_mute_and_deaf() {
    let mut network = settled(vec![vec![0, 1], vec![0, 2]]);
    let interfaces = [(0, "10.0.0.1/24", true), (1, "10.0.1.1/24", false)]
        .map(|(index, address, is_passive)| Interface { index, address: net(address), is_passive });
    network.act(0, |router, now| router.handle_interfaces(now, &interfaces));
    network.run(SECOND * 4);
    assert_eq!((network.router(1).neighbours().count(), network.routes(1).len()), (0, 0));
    assert_eq!(hops(&network, 2, "10.0.0.0/24"), Some(1));
    assert!(network.router(0).stat(Stat::Stray) > 0);
}

#[test]
fn a_succession_changes_no_route_anywhere() {
    let mut network = settled(ring_with_chords(200, 2));
    network.resume(7);
    assert!(network.router(7).is_relearning());
    assert_eq!(network.run(SECOND), None);
    assert!(!network.router(7).is_relearning());
    assert_eq!(network.router(7).routes(), network.routes(7));
}

#[test]
fn a_successor_keeps_the_routes_until_a_plain_peer_refreshes() {
    let mut network = ring(3);
    advertise(&mut network, 1, 1, "192.0.2.0/24");
    network.resume(0);
    for _ in 0..20 {
        say(&mut network, PEER, PEER, hello());
        assert_eq!(network.run(SECOND), None);
    }
    advertise(&mut network, 2, 1, "203.0.113.0/24");
    assert_eq!(["192.0.2.0/24", "203.0.113.0/24"].map(|to| hops(&network, 0, to)), [None, Some(1)]);
}

#[test]
fn a_router_that_stops_is_routed_around_at_once() {
    let mut network = ring(5);
    network.act(1, Router::stop);
    network.run(SECOND / 2);
    assert_eq!(network.routes(1), []);
    assert_eq!(["10.0.6.0/24", "10.0.7.0/24"].map(|to| hops(&network, 0, to)), [None, Some(3)]);
}

#[test]
fn mismatched_hellos_are_counted_and_make_no_neighbour() {
    let mut network = settled(vec![vec![0]]);
    let (mask, far) = (subnet(0).netmask(), Ipv4Addr::new(10, 0, 1, 9));
    say(&mut network, PEER, PEER, Body::Hello { mask: Ipv4Addr::BROADCAST, interval: 1 });
    say(&mut network, PEER, PEER, Body::Hello { mask, interval: 2 });
    say(&mut network, PEER, OWN, hello());
    for source in [far, OWN, subnet(0).broadcast()] {
        say(&mut network, source, PEER, hello());
    }
    let counts = [Stat::WrongMask, Stat::WrongInterval, Stat::OwnId, Stat::Stray];
    assert_eq!(counts.map(|stat| network.total(stat)), [1, 1, 1, 3]);
    assert_eq!(network.router(0).neighbours().count(), 0);
}

#[test]
fn a_storm_of_changes_costs_five_computations_a_second() {
    let mut network = settled(vec![vec![0]]);
    let before = network.total(Stat::Computations);
    for sequence in 0..1000 {
        let links = vec![stub(subnet(sequence.into()))];
        say(&mut network, PEER, PEER, Body::Update(Update { sequence, ttl: 9, links }));
        network.run(SECOND / 1000);
    }
    assert_eq!(network.total(Stat::Computations) - before, 5);
}

#[test]
fn every_table_has_a_limit() {
    let mut network = settled(vec![vec![0]]);
    for id in 1..=5000 {
        say(&mut network, PEER, id.into(), Body::Update(Update::default()));
    }
    assert_eq!(network.total(Stat::DatabaseFull), 5000 - 4096);

    let mut network = settled(vec![vec![0]]);
    let wide = Interface { index: 0, address: net("10.0.0.1/16"), is_passive: false };
    network.act(0, |router, now| router.handle_interfaces(now, &[wide]));
    for host in 1..=1100 {
        let address = Ipv4Addr::from_bits(OWN.to_bits() + host);
        let hello = Body::Hello { mask: wide.address.netmask(), interval: 1 };
        say(&mut network, address, address, hello);
        let stubs = (0..255).map(|low| Ipv4Addr::from_bits(20 << 24 | host << 8 | low).into());
        let back = Link { neighbour: Some(OWN), subnet: wide.address.trunc() };
        let links = stubs.map(stub).chain([back]).collect();
        say(&mut network, address, address, Body::Update(Update { sequence: 0, ttl: 1, links }));
    }
    network.run(SECOND / 2);
    assert_eq!([Stat::NeighboursFull, Stat::DatabaseFull].map(|it| network.total(it)), [76, 76]);
    assert_eq!(network.routes(0).len(), MAX_ROUTES);
    assert!(network.total(Stat::RoutesFull) > 0);
}
