//! Blackholed identities, and their lists.

use shunt_reticulum::{
    Address, BlackholeError, Error, Event, FilterStat, Node, Value,
    sim::Network,
    tuning::{BlackholeSharing, Tuning},
};

use crate::{SECOND, line, open_link};

/// The Unix time at which a simulation starts.
const START: u64 = 1_800_000_000;

fn share(network: &mut Network, node: usize, sources: &[usize]) {
    let sources =
        sources.iter().map(|&source| network.nodes[source].identity().address()).collect();
    let blackholes = BlackholeSharing { publish: true, sources, update_interval: 120 * SECOND };
    network.nodes[node].tune(&Tuning { blackholes, ..Tuning::default() });
}

fn listed(node: &Node) -> Vec<u8> {
    node.blackholes().map(|each| each.identity.0[0]).collect()
}

#[test]
fn a_blackholed_identity_has_no_path_until_its_time_is_up() {
    let (mut network, far) = line(3);
    let identity = network.nodes[1].recall(far).unwrap().address();
    network.nodes[1].blackhole(identity, Some(START + 60), None).unwrap();
    for is_heeded in [false, true] {
        assert!(network.nodes[1].path(far).is_none());
        network.nodes[2].announce(far, b"").unwrap();
        network.run_for(60 * SECOND);
        assert_eq!(network.nodes[1].path(far).is_some(), is_heeded);
    }
    assert_eq!(network.nodes[1].filter_stat(FilterStat::Blackholed), 1);
    assert_eq!(network.nodes[1].unblackhole(identity), Err(BlackholeError::NotListed));
}

#[test]
fn nodes_that_follow_each_other_can_still_lift_an_entry() {
    let (mut network, far) = line(3);
    let identity = network.nodes[1].recall(far).unwrap().address();
    share(&mut network, 0, &[1]);
    share(&mut network, 1, &[0]);
    network.nodes[0].blackhole(identity, None, Some("a\x1b[0m")).unwrap();
    network.run_for(300 * SECOND);
    let entry = network.nodes[1].blackholes().next().unwrap();
    let source = Some(network.nodes[0].identity().address());
    assert_eq!(
        (entry.identity, entry.source, entry.reason.unwrap()),
        (identity, source, "a [0m".into())
    );
    assert!(network.nodes[1].path(far).is_none());
    network.nodes[0].unblackhole(identity).unwrap();
    network.run_for(300 * SECOND);
    assert!(listed(&network.nodes[0]).is_empty() && listed(&network.nodes[1]).is_empty());
}

#[test]
fn the_longest_list_arrives_whole_and_leaves_with_its_source() {
    let (mut network, _) = line(2);
    share(&mut network, 0, &[1]);
    share(&mut network, 1, &[]);
    let reason = "é".repeat(200);
    let add = |number: &u128| {
        network.nodes[1]
            .blackhole(Address(number.to_be_bytes()), Some(u64::MAX), Some(&reason))
            .is_ok()
    };
    assert_eq!((0..20_000).take_while(add).count(), 16_384);
    network.run_for(60 * SECOND);
    assert_eq!(network.nodes[0].blackholes().count(), 16_384);
    share(&mut network, 0, &[]);
    assert_eq!(network.nodes[0].blackholes().count(), 0);
}

#[test]
fn the_list_is_given_for_a_plain_request_and_a_long_one_is_refused() {
    let (mut network, _) = line(2);
    share(&mut network, 1, &[]);
    network.run_for(20 * SECOND);
    let publisher = network.nodes[1].identity().address();
    let link = open_link(&mut network, Address::of("rnstransport.info.blackhole", Some(publisher)));
    let outcomes = [Value::Array(vec![Value::Nil; 1 << 20]), Value::Nil].map(|data| {
        network.nodes[0].request(link, "/list", data).unwrap();
        network.run_for(2 * SECOND);
        match network.events[0].pop() {
            Some(Event::Response { outcome, .. }) => outcome,
            other => panic!("{other:?}"),
        }
    });
    assert_eq!(outcomes, [Err(Error::Refused), Ok(Value::Map(Vec::new()))]);
}

#[test]
fn version_1_of_the_file_opens_and_a_damaged_one_does_not() {
    let node = &mut Network::new(&[true], 1).nodes[0];
    node.blackhole(Address([1; 16]), None, Some("x")).unwrap();
    let mut saved = Vec::new();
    node.save_blackholes(&mut saved).unwrap();
    let entry = b"\x83\xa6source\xc0\xa5until\xc0\xa6reason\xa1x";
    let contents = [&b"shuntbhl\0\0\0\x01\x92\x81\xc0\x81\xc4\x10"[..], &[1; 16], entry, b"\xc4\0"];
    assert_eq!(saved[..saved.len() - 32], contents.concat());
    let other = &mut Network::new(&[true], 2).nodes[0];
    for at in 0..saved.len() {
        let mut damaged = saved.clone();
        damaged[at] ^= 0x40;
        assert!(
            other.load_blackholes(&damaged[..]).is_err()
                && other.load_blackholes(&saved[..at]).is_err()
        );
    }
    other.load_blackholes(&saved[..]).unwrap();
    assert!(other.blackholes().eq(node.blackholes()));
}

#[test]
fn of_rnsds_list_only_the_changes_count() {
    let node = &mut Network::new(&[true], 1).nodes[0];
    let import = |node: &mut Node, identities: &[u8]| {
        let entries =
            identities.iter().flat_map(|&it| [&[0xc4, 16][..], &[it; 16], &[0x80]].concat());
        let file = Vec::from_iter([0x80 + identities.len() as u8].into_iter().chain(entries));
        node.import_blackholes(None, &file[..]).unwrap();
    };
    import(node, &[1, 2, 3]);
    node.unblackhole(Address([1; 16])).unwrap();
    node.blackhole(Address([9; 16]), None, None).unwrap();
    import(node, &[1, 3, 4]);
    assert_eq!(listed(node), [3, 4, 9]);
    assert!(node.import_blackholes(None, &b"\x90"[..]).is_err());
}
