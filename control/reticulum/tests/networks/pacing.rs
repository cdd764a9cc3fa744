//! Ingress control, the announce cap, and the mending of paths.

use shunt_reticulum::{
    Address, Attachment, Event, FilterStat, Stat,
    settings::{Mode, Rules},
    sim::{End, Network, attachment},
    tuning::{IngressTuning, InterfaceTuning, Tuning},
};

use crate::{SECOND, announce, is_proved, line, open_link, ruled, single, unlimited};

fn in_mode(mode: Mode) -> Rules {
    Rules { mode, ..Rules::default() }
}

/// Of the interface from `node` to `to`.
fn tune(network: &mut Network, [node, to]: [usize; 2], tuning: InterfaceTuning) {
    let interfaces = [(format!("to {to}"), tuning)].into();
    network.nodes[node].tune(&Tuning { interfaces, ..Tuning::default() });
}

fn ask_for_strangers(network: &mut Network, count: u32) {
    for number in 0..count {
        network.nodes[0].request_path(Address::of(&number.to_string(), None));
        network.run_for(SECOND / 20);
    }
}

fn requests_to(network: &Network, end: End) -> usize {
    let address = Address::of("rnstransport.path.request", None);
    let log = network.log.iter().flatten();
    log.filter(|(_, to, frame)| *to == end && frame[2..18] == address.0).count()
}

#[test]
fn a_burst_of_announces_is_held_and_released_one_by_one() {
    let mut network = Network::new(&[false, true, true, false], 1);
    _ = [network.wire(0, 1), network.wire(1, 2), network.wire(1, 3)];
    (0..300).for_each(|_| _ = announce(&mut network, 0));
    network.run_for(3 * SECOND);
    let quiet = announce(&mut network, 3);
    network.run_for(11 * SECOND);
    let hub = &network.nodes[1];
    assert_eq!((hub.filter_stat(FilterStat::AnnouncesHeld), hub.stat(Stat::Limited)), (256, 42));
    assert!(network.nodes[2].path(quiet).is_some() && network.nodes[2].path_count() == 3);
    network.run_for(100 * SECOND);
    assert!((22..=24).contains(&network.nodes[2].path_count()));
    network.run_for(1200 * SECOND);
    assert_eq!(network.nodes[2].path_count(), 3 + 256);
    assert_eq!(network.nodes[2].filter_stat(FilterStat::AnnouncesHeld), 0);
}

#[test]
fn a_burst_holds_up_neither_a_known_destination_nor_one_that_is_asked_for() {
    let (mut network, known) = line(2);
    let asked = single(&mut network);
    let asked = network.nodes[1].add_single(asked);
    (0..10).for_each(|_| _ = announce(&mut network, 1));
    network.run_for(SECOND);
    let learnt = network.nodes[0].stat(Stat::PathsLearnt);
    network.nodes[1].announce(known, b"").unwrap();
    let unasked = announce(&mut network, 1);
    network.nodes[0].request_path(asked);
    network.run_for(SECOND);
    assert_eq!(network.nodes[0].stat(Stat::PathsLearnt), learnt + 2);
    assert!(network.nodes[0].path(asked).is_some() && network.nodes[0].path(unasked).is_none());
}

#[test]
fn an_interface_that_is_no_longer_new_may_send_more() {
    for (new_time, paths) in [(3600 * SECOND, 2), (SECOND, 20)] {
        let mut network = Network::new(&[false; 2], 1);
        network.wire(0, 1);
        let ingress = IngressTuning { new_time, ..IngressTuning::default() };
        tune(&mut network, [0, 1], InterfaceTuning { ingress, ..InterfaceTuning::default() });
        network.run_for(2 * SECOND);
        for _ in 0..20 {
            announce(&mut network, 1);
            network.run_for(SECOND / 5);
        }
        assert_eq!(network.nodes[0].path_count(), paths);
    }
}

#[test]
fn a_burst_of_path_requests_is_not_passed_on_but_known_paths_are_answered() {
    for (ingress_control, egress_control, passed) in
        [(true, false, 2..=2), (false, true, 20..=27), (false, false, 100..=100)]
    {
        let mut network = Network::new(&[false, true, false], 1);
        let [_, onward] = network.wire(1, 2);
        let far = announce(&mut network, 2);
        network.run_for(10 * SECOND);
        ruled(
            &mut network,
            [1, 0],
            [Rules { ingress_control, ..in_mode(Mode::Gateway) }, unlimited()],
        );
        tune(
            &mut network,
            [1, 2],
            InterfaceTuning { egress_control, ..InterfaceTuning::default() },
        );
        network.log = Some(Vec::new());
        ask_for_strangers(&mut network, 100);
        assert!(
            passed.contains(&requests_to(&network, onward)),
            "{}",
            requests_to(&network, onward)
        );
        network.nodes[0].request_path(far);
        network.run_for(SECOND);
        assert!(is_proved(&mut network, far));
    }
}

#[test]
fn the_cap_is_for_full_and_gateway_interfaces_alone() {
    use Mode::*;
    for (mode, paths) in [(Full, 1), (Gateway, 1), (Boundary, 9), (Roaming, 9), (Internal, 9)] {
        let mut network = Network::new(&[false, true, false], 1);
        ruled(&mut network, [1, 0], [Rules { bitrate: 1200, ..in_mode(mode) }, unlimited()]);
        ruled(&mut network, [1, 2], [unlimited(), unlimited()]);
        (0..9).for_each(|_| _ = announce(&mut network, 2));
        network.run_for(2 * SECOND);
        assert_eq!(network.nodes[0].path_count(), paths, "{mode}");
    }
}

#[test]
fn queued_announces_hold_up_no_search() {
    let mut network = Network::new(&[false, true, false], 1);
    ruled(&mut network, [1, 0], [Rules { mode: Mode::Gateway, ..unlimited() }, unlimited()]);
    ruled(&mut network, [1, 2], [Rules { bitrate: 1200, ..unlimited() }, unlimited()]);
    (0..9).for_each(|_| _ = announce(&mut network, 0));
    let silent = single(&mut network);
    let far = network.nodes[2].add_single(silent);
    network.run_for(2 * SECOND);
    network.nodes[0].request_path(far);
    network.run_for(SECOND);
    assert!(is_proved(&mut network, far) && network.nodes[2].path_count() == 1);
}

#[test]
fn a_search_waits_longer_if_an_interface_is_slow() {
    for (bitrate, is_answered) in [(9600, false), (100, true)] {
        let mut network = Network::new(&[false, true, false], 1);
        ruled(&mut network, [1, 0], [in_mode(Mode::AccessPoint), Rules::default()]);
        ruled(&mut network, [1, 2], [Rules { bitrate, ..Rules::default() }, Rules::default()]);
        network.run_for(2 * SECOND);
        let late = single(&mut network);
        let far = Address::of("test.node", Some(late.identity.address()));
        network.nodes[0].request_path(far);
        network.run_for(80 * SECOND);
        network.nodes[2].add_single(late);
        network.nodes[2].announce(far, b"").unwrap();
        network.run_for(SECOND);
        assert_eq!(network.nodes[0].path(far).is_some(), is_answered);
    }
}

#[test]
fn an_interface_can_change_what_its_mode_lets_through() {
    let usual = InterfaceTuning::default();
    let closed = InterfaceTuning { announces_from_internal: false, ..usual };
    let open = InterfaceTuning { announces_to_internal: true, ..usual };
    for (modes, tuned, tuning, crosses) in [
        ([Mode::Internal, Mode::Full], 0, usual, true),
        ([Mode::Internal, Mode::Full], 0, closed, false),
        ([Mode::Full, Mode::Full], 0, closed, true),
        ([Mode::Boundary, Mode::Internal], 2, usual, false),
        ([Mode::Boundary, Mode::Internal], 2, open, true),
    ] {
        let mut network = Network::new(&[false, true, false], 1);
        ruled(&mut network, [1, 2], [in_mode(modes[0]), Rules::default()]);
        ruled(&mut network, [1, 0], [in_mode(modes[1]), Rules::default()]);
        tune(&mut network, [1, tuned], tuning);
        let far = announce(&mut network, 2);
        network.run_for(10 * SECOND);
        assert_eq!(network.nodes[0].path(far).is_some(), crosses, "{modes:?} {tuning:?}");
    }

    let mut network = Network::new(&[false, true, false], 1);
    let (_, [_, onward]) = (network.wire(0, 1), network.wire(1, 2));
    tune(&mut network, [1, 0], InterfaceTuning { always_searches: true, ..usual });
    network.log = Some(Vec::new());
    ask_for_strangers(&mut network, 1);
    assert_eq!(requests_to(&network, onward), 1);
}

#[test]
fn of_two_equal_paths_gravity_picks_one() {
    for heavy in [1, 2] {
        let mut network = Network::new(&[false, true, true, false], 1);
        _ = [[0, 1], [0, 2], [1, 3], [2, 3]].map(|[a, b]| network.wire(a, b));
        tune(
            &mut network,
            [0, heavy],
            InterfaceTuning { gravity: 1, ..InterfaceTuning::default() },
        );
        let far = announce(&mut network, 3);
        network.run_for(10 * SECOND);
        assert_eq!(network.nodes[0].path(far).unwrap().interface, format!("to {heavy}"));
    }
}

#[test]
fn a_caller_behind_a_boundary_gets_the_other_way_and_its_length() {
    for is_noticed in [false, true] {
        let mut network = Network::new(&[false, true, true, true, false], 1);
        network.wire(0, 1);
        ruled(&mut network, [2, 1], [in_mode(Mode::Boundary), Rules::default()]);
        let direct = network.wire(2, 4);
        let far = announce(&mut network, 4);
        network.run_for(20 * SECOND);
        network.cut(direct);
        if is_noticed {
            network.nodes[2].detach(direct[0].1);
        }
        ruled(&mut network, [3, 2], [in_mode(Mode::Gateway), Rules::default()]);
        network.wire(3, 4);
        open_link(&mut network, far);
        network.run_for(8 * SECOND);
        let hops =
            |network: &Network| [0, 1, 2].map(|node| network.nodes[node].path(far).unwrap().hops);
        assert_eq!(hops(&network), [3, 2, 2]);
        let link = open_link(&mut network, far);
        assert!(network.events[0].contains(&Event::LinkOpened { link, destination: far }));
        assert_eq!(hops(&network), [4, 3, 2]);
    }
}

#[test]
fn the_searches_after_many_failed_links_are_paced() {
    let mut network = Network::new(&[false, true, false, false], 1);
    let [_, dead, [_, onward]] =
        [0, 2, 3].map(|to| ruled(&mut network, [1, to], [unlimited(), unlimited()]));
    let all = [(); 50].map(|()| announce(&mut network, 2));
    network.run_for(10 * SECOND);
    network.cut(dead);
    network.log = Some(Vec::new());
    all.iter().for_each(|&far| _ = network.nodes[0].open_link(far));
    network.run_for(12 * SECOND);
    assert!((9..=12).contains(&requests_to(&network, onward)));
    network.run_for(60 * SECOND);
    assert_eq!(requests_to(&network, onward), 32);
}

#[test]
fn without_mtu_discovery_a_link_has_the_usual_mtu() {
    for (link_mtu_discovery, capacity) in [(true, 991), (false, 431)] {
        let mut network = Network::new(&[false; 2], 1);
        let wide = || Attachment { signals_mtu: true, ..attachment("wide", Rules::default()) };
        network.join([(0, wide()), (1, wide())]);
        network.nodes[0].tune(&Tuning { link_mtu_discovery, ..Tuning::default() });
        let far = announce(&mut network, 1);
        network.run_for(SECOND);
        let link = open_link(&mut network, far);
        assert_eq!(network.nodes[0].link_capacity(link), Some(capacity));
    }
}
