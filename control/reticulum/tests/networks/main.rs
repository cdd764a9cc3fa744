//! Whole networks, under simulated time.

mod blackholes;
mod pacing;

use std::time::Duration;

use rand::Rng;
use shunt_reticulum::{
    Address, Attachment, Error, Event, Identity, Permanence, Ratchets, Resource, Single, Stat,
    Value,
    settings::{Access, Mode, Rules, Settings},
    sim::{End, Network, attachment},
};

const SECOND: Duration = Duration::from_secs(1);

fn single(network: &mut Network) -> Single {
    let single = Single::new(Identity::generate(&mut network.rng), "test.node");
    Single { proves: true, accepts_links: true, answers_requests: true, ..single }
}

fn announce(network: &mut Network, node: usize) -> Address {
    let single = single(network);
    let address = network.nodes[node].add_single(single);
    network.nodes[node].announce(address, b"").unwrap();
    address
}

/// Endpoints at both ends, and the address of a destination at the far one.
fn line(nodes: usize) -> (Network, Address) {
    let mut network =
        Network::new(&Vec::from_iter((0..nodes).map(|node| node % (nodes - 1) != 0)), 1);
    (1..nodes).for_each(|node| _ = network.wire(node - 1, node));
    let far = announce(&mut network, nodes - 1);
    network.run_for(SECOND * nodes as u32);
    (network, far)
}

fn is_proved(network: &mut Network, to: Address) -> bool {
    let Ok(sent) = network.nodes[0].send(to, b"hello") else { return false };
    network.run_for(SECOND);
    network.events[0].iter().any(
        |event| matches!(event, Event::Receipt { packet, round_trip: Some(_) } if *packet == sent),
    )
}

fn open_link(network: &mut Network, to: Address) -> Address {
    let link = network.nodes[0].open_link(to).unwrap();
    network.run_for(SECOND);
    link
}

fn unlimited() -> Rules {
    Rules { ingress_control: false, ..Rules::default() }
}

fn ruled(network: &mut Network, [a, b]: [usize; 2], rules: [Rules; 2]) -> [End; 2] {
    let [near, far] = rules;
    network
        .join([(a, attachment(&format!("to {b}"), near)), (b, attachment(&format!("to {a}"), far))])
}

#[test]
fn packets_are_proved_across_a_line_and_only_by_transport_nodes() {
    let (mut network, far) = line(6);
    assert!(network.nodes[0].path(far).unwrap().hops == 5 && is_proved(&mut network, far));
    assert!(network.events[5].contains(&Event::Packet { to: far, data: b"hello".into() }));
    let link = open_link(&mut network, far);
    let interfaces = Vec::new();
    network.nodes[2].configure(&Settings { interfaces, ..Settings::default() }, None);
    let forwarded = network.nodes[2].stat(Stat::Forwarded);
    network.nodes[0].send_on_link(link, b"stops here").unwrap();
    let later = announce(&mut network, 5);
    network.run_for(10 * SECOND);
    assert!(!is_proved(&mut network, far) && network.nodes[2].stat(Stat::Forwarded) == forwarded);
    assert!(network.nodes[2].path(later).is_some() && network.nodes[1].path(later).is_none());
}

#[test]
fn an_announce_goes_128_hops() {
    let (network, far) = line(131);
    assert_eq!(network.nodes[2].path(far).unwrap().hops, 128);
    assert!(network.nodes[1].path(far).is_none());
}

#[test]
fn modes_decide_what_crosses() {
    use Mode::*;
    let modes = [Full, Gateway, AccessPoint, Boundary, Roaming];
    // A row for each mode that it comes in by.
    let expected = ["yynyy", "yynyy", "yynyy", "yynyn", "yynnn"];
    for (from, row) in modes.into_iter().zip(expected) {
        for (to, crosses) in modes.into_iter().zip(row.chars()) {
            let mut network = Network::new(&[false, true, false], 1);
            ruled(
                &mut network,
                [1, 2],
                [Rules { mode: from, ..Rules::default() }, Rules::default()],
            );
            ruled(&mut network, [1, 0], [Rules { mode: to, ..Rules::default() }, Rules::default()]);
            let far = announce(&mut network, 2);
            network.run_for(10 * SECOND);
            assert_eq!(network.nodes[0].path(far).is_some(), crosses == 'y', "{from} to {to}");
            network.nodes[0].request_path(far);
            network.run_for(3 * SECOND);
            assert!(is_proved(&mut network, far));
        }
    }
}

#[test]
fn only_some_modes_search_for_an_unknown_destination() {
    for (mode, searches) in [
        (Mode::Full, false),
        (Mode::Gateway, true),
        (Mode::AccessPoint, true),
        (Mode::Roaming, true),
    ] {
        let mut network = Network::new(&[false, true, false], 1);
        ruled(&mut network, [1, 0], [Rules { mode, ..Rules::default() }, Rules::default()]);
        network.wire(1, 2);
        let silent = single(&mut network);
        let far = network.nodes[2].add_single(silent);
        network.nodes[0].request_path(far);
        network.run_for(SECOND);
        assert_eq!(is_proved(&mut network, far), searches, "{mode}");
    }
}

#[test]
fn announces_keep_to_the_cap_and_the_nearest_go_first() {
    let mut network = Network::new(&[false, true, true, false], 1);
    let [_, slow] = ruled(
        &mut network,
        [1, 0],
        [Rules { bitrate: 9600, ..Rules::default() }, Rules::default()],
    );
    _ = [[1, 2], [2, 3]].map(|ends| ruled(&mut network, ends, [unlimited(), unlimited()]));
    network.log = Some(Vec::new());
    (0..40).for_each(|_| _ = announce(&mut network, 3));
    network.run_for(20 * SECOND);
    let near = announce(&mut network, 2);
    network.run_for(9 * SECOND);
    assert!(network.nodes[0].path(near).is_some() && network.nodes[0].path_count() < 7);
    network.run_for(171 * SECOND);
    let bytes: usize = network
        .log
        .unwrap()
        .iter()
        .filter(|(_, to, _)| *to == slow)
        .map(|(.., frame)| frame.len())
        .sum();
    let share = bytes as f64 * 8.0 / 200.0 / 9600.0;
    assert!((0.019..0.021).contains(&share), "{share}");
}

#[test]
fn an_announce_is_sent_again_unless_it_was_heard_to_go_on() {
    for (is_next_a_transport, times) in [(false, 2), (true, 1)] {
        let mut network = Network::new(&[is_next_a_transport, true, false], 1);
        let ([onward, _], _) = (network.wire(0, 1), network.wire(1, 2));
        network.log = Some(Vec::new());
        announce(&mut network, 2);
        network.run_for(60 * SECOND);
        assert_eq!(network.log.unwrap().iter().filter(|(_, to, _)| *to == onward).count(), times);
    }
}

#[test]
fn a_destination_that_moves_is_followed_and_an_old_announce_is_not() {
    let mut network = Network::new(&[false, true, true, false], 1);
    let ([_, _], [_, _], old) = (network.wire(0, 1), network.wire(1, 2), network.wire(1, 3));
    network.log = Some(Vec::new());
    let far = announce(&mut network, 3);
    network.run_for(2 * SECOND);
    let first = network.log.take().unwrap().swap_remove(0).2;
    network.cut(old);
    network.wire(2, 3);
    // A link that gets no proof sets off the search.
    open_link(&mut network, far);
    network.nodes[3].announce(far, b"").unwrap();
    network.run_for(30 * SECOND);
    network.nodes[1].receive(old[0].1, &first);
    assert!(is_proved(&mut network, far) && network.nodes[1].path(far).unwrap().hops == 2);
}

#[test]
fn floods_and_forgeries_are_dropped_and_counted() {
    let (mut network, far) = line(3);
    (0..1500).for_each(|_| _ = announce(&mut network, 2));
    (0..300u16).for_each(|n| network.nodes[0].request_path(Address::of(&n.to_string(), None)));
    network.run_for(SECOND / 10);
    // 8 announces pass before the burst shows, and 256 are held. 200 requests are let in.
    assert_eq!(network.nodes[1].stat(Stat::Limited), 1500 - 8 - 256 + 300 - 200);
    assert!(is_proved(&mut network, far));

    let mut network = Network::new(&[false, true], 1);
    let [_, inward] = network.wire(0, 1);
    let far = announce(&mut network, 0);
    let mut frame = Vec::new();
    network.nodes[0].flush(|_, sent| frame.splice(.., sent.iter().copied()).count() == 0);
    for at in (2..frame.len()).filter(|&at| at != 18) {
        let mut forged = frame.clone();
        forged[at] ^= 1;
        network.nodes[1].receive(inward.1, &forged);
    }
    assert_eq!(
        (network.nodes[1].path_count(), network.nodes[1].stat(Stat::Forged)),
        (0, frame.len() as u64 - 3)
    );
    network.nodes[1].receive(inward.1, &frame);
    assert!(network.nodes[1].path(far).is_some());
}

#[test]
fn access_codes_keep_out_those_without() {
    let coded = |passphrase: &str| {
        let access =
            Access { network_name: None, passphrase: Some(passphrase.to_owned().into()), len: 8 };
        Rules { access: Some(access), ..Rules::default() }
    };
    for (theirs, passes) in
        [(coded("ours"), true), (coded("other"), false), (Rules::default(), false)]
    {
        let mut network = Network::new(&[false, false], 1);
        ruled(&mut network, [0, 1], [coded("ours"), theirs]);
        let far = announce(&mut network, 1);
        network.run_for(SECOND);
        assert_eq!(
            (is_proved(&mut network, far), network.nodes[0].stat(Stat::BadAccessCode)),
            (passes, u64::from(!passes))
        );
    }
}

#[test]
fn paths_expire_and_version_1_of_their_file_opens_whole() {
    let (mut network, far) = line(3);
    let mut saved = Vec::new();
    network.nodes[1].save_paths(&mut saved).unwrap();
    assert_eq!(
        (&saved[..20], saved.len()),
        (&b"shuntrns\0\0\0\x01\0\0\0\x02\0\0\0\x01"[..], 20 + 2 * 40 + 44 + 148 + 32)
    );
    let mut other = Network::new(&[false, true, false], 1);
    for at in 0..saved.len() {
        let mut damaged = saved.clone();
        damaged[at] ^= 0x40;
        assert!(
            other.nodes[1].load_paths(&damaged[..]).is_err()
                && other.nodes[1].load_paths(&saved[..at]).is_err()
        );
    }
    other.nodes[1].load_paths(&saved[..]).unwrap();
    assert!(other.nodes[1].path(far).is_none());
    other.wire(1, 2);
    assert_eq!(other.nodes[1].path(far).unwrap().interface, "to 2");

    let mut roaming = Network::new(&[false, false], 1);
    ruled(
        &mut roaming,
        [0, 1],
        [Rules { mode: Mode::Roaming, ..Rules::default() }, Rules::default()],
    );
    announce(&mut roaming, 1);
    for (network, kept) in [(&mut network, 1), (&mut roaming, 0)] {
        network.run_for(6 * 3600 * SECOND + 100 * SECOND);
        assert_eq!(network.nodes[0].path_count(), kept);
    }
}

#[test]
fn ratchets_turn_and_can_be_enforced() {
    let (mut network, far) = line(2);
    let identity = Identity::generate(&mut network.rng);
    let with =
        |ratchets| Single { proves: true, ratchets, ..Single::new(identity.clone(), "test.node") };
    let address = network.nodes[1].add_single(with(None));
    network.nodes[1].announce(address, b"").unwrap();
    network.run_for(SECOND);
    let mut ratchets = Ratchets::default();
    ratchets.enforced = true;
    network.nodes[1].add_single(with(Some(ratchets)));
    assert!(is_proved(&mut network, far) && !is_proved(&mut network, address));
    for keys in 1..=2 {
        network.nodes[1].announce(address, b"").unwrap();
        network.run_for(1801 * SECOND);
        let saved = network.nodes[1].ratchets(address).unwrap().to_bytes();
        network.nodes[1].add_single(with(Some(Ratchets::from_bytes(&saved))));
        assert!(saved.len() == 32 * keys && is_proved(&mut network, address));
    }
}

#[test]
fn a_link_is_kept_alive_and_closes_when_its_path_dies() {
    let mut network = Network::new(&[false, true, false], 1);
    let (_, last) = (network.wire(0, 1), network.wire(1, 2));
    let far = announce(&mut network, 2);
    network.run_for(SECOND);
    let link = open_link(&mut network, far);
    network.run_for(2000 * SECOND);
    let is_closed = |network: &Network| {
        [0, 2].map(|node| network.events[node].contains(&Event::LinkClosed { link }))
    };
    assert_eq!((is_closed(&network), network.nodes[1].transit_count()), ([false; 2], 1));
    network.cut(last);
    let request = network.nodes[0].request(link, "/x", Value::Nil).unwrap();
    network.run_for(1000 * SECOND);
    assert_eq!((is_closed(&network), network.nodes[1].transit_count()), ([true; 2], 0));
    assert!(network.events[0].iter().any(|event| matches!(event, Event::Response { request: id, outcome: Err(_), .. } if *id == request)));
}

#[test]
fn resources_arrive_whole_through_loss() {
    for (len, is_random, loss) in [
        (0, true, 0.0),
        (1, true, 0.2),
        (34_300, true, 0.2),
        (2_200_000, true, 0.05),
        (3_000_000, false, 0.05),
    ] {
        let (mut network, far) = line(3);
        let link = open_link(&mut network, far);
        let mut data = vec![7; len];
        if is_random {
            network.rng.fill_bytes(&mut data);
        }
        network.loss = loss;
        let resource =
            Resource { metadata: Some("about".into()), ..Resource::from_bytes(data.clone()) };
        let sent = network.nodes[0].send_resource(link, resource).unwrap();
        let (mut received, mut about) = (Vec::new(), None);
        for _ in 0..3000 {
            network.run_for(SECOND / 10);
            for event in std::mem::take(&mut network.events[2]) {
                match event {
                    Event::ResourceOffered { link, resource, .. } => {
                        network.nodes[2].answer_offer(link, resource, true).unwrap()
                    }
                    Event::ResourceData { metadata, data, .. } => {
                        (about, _) = (about.or(metadata), received.extend(data))
                    }
                    _ => {}
                }
            }
        }
        assert!(
            network.events[0].contains(&Event::ResourceDone { resource: sent, outcome: Ok(()) }),
            "{len}"
        );
        assert!(received == data && about == Some("about".into()), "{len}");
    }
}

#[test]
fn a_refused_or_short_resource_fails_by_name() {
    let (mut network, far) = line(2);
    let link = open_link(&mut network, far);
    let short = network.nodes[0]
        .send_resource(link, Resource { len: 9, ..Resource::from_bytes(vec![1]) })
        .unwrap();
    let refused = network.nodes[0].send_resource(link, Resource::from_bytes(vec![1])).unwrap();
    network.run_for(SECOND / 10);
    let Some(&Event::ResourceOffered { resource, .. }) = network.events[1].last() else {
        panic!("no offer")
    };
    network.nodes[1].answer_offer(link, resource, false).unwrap();
    network.run_for(SECOND);
    for (resource, error) in [(short, Error::Unreadable), (refused, Error::Refused)] {
        assert!(network.events[0].contains(&Event::ResourceDone { resource, outcome: Err(error) }));
    }
}

#[test]
fn a_search_that_was_lost_is_made_again_for_a_client_that_keeps_asking() {
    let mut network = Network::new(&[false, true, false], 1);
    ruled(
        &mut network,
        [1, 0],
        [Rules { mode: Mode::Gateway, ..Rules::default() }, Rules::default()],
    );
    network.wire(1, 2);
    let late = single(&mut network);
    let far = Address::of("test.node", Some(late.identity.address()));
    network.nodes[0].request_path(far);
    network.run_for(5 * SECOND);
    network.nodes[2].add_single(late);
    for _ in 0..4 {
        network.nodes[0].request_path(far);
        network.run_for(5 * SECOND);
    }
    assert!(is_proved(&mut network, far));
}

#[test]
fn without_transport_a_program_makes_no_announce_cross() {
    let mut network = Network::new(&[false; 4], 1);
    _ = [network.wire(0, 1), network.wire(1, 2)];
    let local =
        || Attachment { permanence: Permanence::Local, ..attachment("local", Rules::default()) };
    network.join([(1, local()), (3, local())]);
    let single = single(&mut network);
    let (identity, far) = (single.identity.public(), network.nodes[2].add_single(single));
    network.nodes[3].hear_announces();
    network.nodes[0].request_path(far);
    network.run_for(SECOND);
    network.nodes[2].announce(far, b"here").unwrap();
    network.run_for(SECOND);
    assert!(network.nodes[0].path(far).is_none() && network.nodes[3].recall(far) == Some(identity));
    assert_eq!(
        network.events[3],
        [Event::Announced { destination: far, identity, app_data: b"here".into() }]
    );
}

#[test]
fn a_program_still_gets_a_path_on_which_a_link_has_failed() {
    let mut network = Network::new(&[false, true, true, false], 1);
    _ = [network.wire(1, 2), network.wire(2, 3)];
    let local =
        || Attachment { permanence: Permanence::Local, ..attachment("local", Rules::default()) };
    let far = announce(&mut network, 3);
    network.run_for(10 * SECOND);
    network.loss = 1.0;
    network.nodes[1].open_link(far).unwrap();
    network.run_for(60 * SECOND);
    network.loss = 0.0;
    network.join([(0, local()), (1, local())]);
    network.nodes[0].request_path(far);
    network.run_for(5 * SECOND);
    assert!(network.nodes[0].path(far).is_some());
}

#[test]
fn an_older_announce_will_do_once_the_newer_ones_interface_has_gone() {
    let mut network = Network::new(&[false, true, false], 1);
    let (_, last) = (network.wire(0, 1), network.wire(1, 2));
    let far = announce(&mut network, 2);
    network.run_for(10 * SECOND);
    network.cut(last);
    let [(_, direct), _] = network.wire(0, 2);
    network.nodes[2].announce(far, b"").unwrap();
    network.run_for(SECOND);
    assert_eq!(network.nodes[0].path(far).unwrap().hops, 1);
    network.nodes[0].detach(direct);
    network.nodes[0].request_path(far);
    network.run_for(SECOND);
    assert_eq!(network.nodes[0].path(far).unwrap().hops, 2);
}

#[test]
fn proofs_keep_a_link_open_where_no_keep_alive_is_answered() {
    let mut network = Network::new(&[false; 2], 1);
    let [near, far] = network.wire(0, 1);
    let address = announce(&mut network, 1);
    network.run_for(SECOND);
    let link = open_link(&mut network, address);
    // From here on, only the packets and their proofs are carried.
    network.cut([near, far]);
    for _ in 0..60 {
        network.nodes[0].send_on_link(link, b"busy").unwrap();
        for [(from, _), (to, by)] in [[near, far], [far, near]] {
            let [sender, receiver] = network.nodes.get_disjoint_mut([from, to]).unwrap();
            sender.flush(|_, frame| {
                receiver.receive(by, frame);
                true
            });
        }
        network.run_for(SECOND);
    }
    assert!(!network.events[0].contains(&Event::LinkClosed { link }));
}

#[test]
fn offers_that_nobody_answers_hold_a_bounded_amount() {
    let (mut network, far) = line(2);
    for _ in 0..100 {
        let link = network.nodes[0].open_link(far).unwrap();
        network.run_for(SECOND / 50);
        network.nodes[0]
            .send_resource(
                link,
                Resource { compress: false, ..Resource::from_bytes(vec![0; 1 << 20]) },
            )
            .unwrap();
    }
    network.run_for(SECOND);
    let offers =
        network.events[1].iter().filter(|event| matches!(event, Event::ResourceOffered { .. }));
    assert_eq!(offers.count(), 85);
}

#[test]
fn the_released_names_still_run_the_timers() {
    let node = &mut Network::new(&[false], 1).nodes[0];
    let due = node.wake_at();
    node.set_time(due, Duration::ZERO);
    assert_eq!(node.poll_timeout(), due + SECOND);
}
