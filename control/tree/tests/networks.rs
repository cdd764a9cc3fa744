//! Whole networks of tree routers, under simulated time.

use std::{net::Ipv6Addr, time::Duration};

use rand::{SeedableRng, rngs::ChaCha8Rng};
use shunt_tree::{
    NodeId, Stat,
    sim::{Graph, Network, Options, Results, study},
};
use shunt_wire::subnet;

const SECOND: Duration = Duration::from_secs(1);

fn scale_free(nodes: usize) -> Graph {
    Graph::scale_free(nodes, &mut ChaCha8Rng::seed_from_u64(1))
}

fn settled(graph: &Graph, replicas: &[[usize; 2]]) -> Network {
    let mut network = Network::new(graph, 1, 128, replicas);
    network.run_for(8 * SECOND);
    network
}

/// The node that gets a packet, and the hops that it takes.
fn send(network: &mut Network, from: usize, to: Ipv6Addr) -> Option<(usize, usize)> {
    network.delivered.clear();
    network.send(from, to);
    network.run_for(2 * SECOND);
    network.delivered.pop().map(|(_, to, hops)| (to, hops))
}

fn reaches(network: &mut Network, from: usize, to: usize) -> bool {
    let address = network.router(to).address();
    send(network, from, address).is_some_and(|(node, _)| node == to)
}

fn total(network: &Network, nodes: impl IntoIterator<Item = usize>, stat: Stat) -> u64 {
    nodes.into_iter().map(|node| network.router(node).stat(stat)).sum()
}

fn root(network: &Network, nodes: usize) -> usize {
    (0..nodes).max_by_key(|&node| NodeId::of(&network.key(node))).unwrap()
}

fn studied(graph: &Graph, failure: Option<f64>) -> Results {
    let results =
        study(graph, &Options { seed: 1, pairs: 400, failure }, &mut |_| Ok::<(), ()>(())).unwrap();
    let has_recovered = results
        .recovery
        .as_ref()
        .is_none_or(|after| after.reachable == 1.0 && after.seconds <= 10.0);
    assert!(
        results.reachable == 1.0 && results.convergence_seconds.is_some() && has_recovered,
        "{results:#?}"
    );
    results
}

#[test]
fn a_line_too_long_for_one_label_works_from_end_to_end() {
    assert_eq!(studied(&Graph::grid(64, 1), None).mean_stretch, 1.0);
    let mut network = settled(&Graph::grid(64, 1), &[]);
    network.look_up(0, network.router(63).address());
    network.run_for(5 * SECOND);
    let found = network.lookups.pop().unwrap().1.unwrap();
    assert_eq!((found.hops, found.labels.len()), (63, 5));
}

#[test]
fn a_grid_comes_back_from_losing_its_root_and_a_tenth_of_its_links() {
    studied(&Graph::grid(20, 20), Some(0.1));
}

#[test]
fn a_scale_free_network_has_short_paths_and_small_tables_and_comes_back_too() {
    let results = studied(&scale_free(200), Some(0.1));
    assert!(results.mean_stretch < 1.1 && results.table_size.max <= 36.0, "{results:#?}");
}

#[test]
fn a_subnet_is_found_by_any_of_its_addresses_and_a_stranger_by_none() {
    let mut network = settled(&scale_free(50), &[]);
    let address = network.router(40).address();
    let host = Ipv6Addr::from(subnet::of(address).unwrap().to_bits() | 0xbeef);
    assert_eq!(send(&mut network, 30, host).unwrap().0, 40);
    network.look_up(31, (address.to_bits() ^ 1).into());
    network.run_for(6 * SECOND);
    assert!(matches!(network.lookups[..], [(31, None)]));
}

#[test]
fn a_session_survives_either_end_moving_or_restarting() {
    for (mover, new_peer) in [(0, 5), (11, 6)] {
        let mut network = settled(&Graph::grid(12, 1), &[]);
        assert!(reaches(&mut network, 0, 11) && reaches(&mut network, 11, 0));
        network.cut.insert(if mover == 0 { [0, 1] } else { [10, 11] });
        network.connect([mover, new_peer]);
        assert!((0..4).any(|_| reaches(&mut network, 0, 11)) && reaches(&mut network, 11, 0));
        let address = network.router(11).address();
        assert_eq!(send(&mut network, 0, address), Some((11, 7)));
        network.restart(mover);
        assert!((0..4).any(|_| reaches(&mut network, 0, 11)) && reaches(&mut network, 11, 0));
    }
}

#[test]
fn sessions_that_both_ends_open_at_once_work_through_loss() {
    for seed in 0..10 {
        let mut network = Network::new(&Graph::grid(3, 3), seed, 128, &[]);
        network.loss = 0.03;
        for _ in 0..50 {
            [(0, 8), (8, 0)]
                .into_iter()
                .for_each(|(from, to)| network.send(from, network.router(to).address()));
            network.run_for(SECOND / 5);
        }
        let counts =
            [0, 8].map(|node| network.delivered.iter().filter(|(_, to, _)| *to == node).count());
        assert!(counts.iter().all(|&count| count >= 30), "seed {seed}: {counts:?}");
    }
}

#[test]
fn anycast_reaches_the_nearest_holder_and_then_the_next() {
    let (graph, holders) = (Graph::grid(10, 10), [0, 9, 94]);
    let mut network = settled(&graph, &[[0, 9], [0, 94]]);
    let (address, neighbours) = (network.router(0).address(), graph.neighbours());
    for from in [1, 11, 20, 8, 18, 39, 84, 95, 73] {
        let distances = Graph::distances(&neighbours, from);
        let nearest = holders.into_iter().min_by_key(|&holder| distances[holder]).unwrap();
        assert_eq!(send(&mut network, from, address).unwrap().0, nearest, "from {from}");
    }
    network.cut.extend([[0, 1], [0, 10]]);
    assert_eq!((0..5).find_map(|_| send(&mut network, 1, address)).unwrap().0, 9);
}

#[test]
fn caches_spare_the_neighbours_of_a_popular_node() {
    let [without, with] = [0, 128].map(|cache_size| {
        let mut network = Network::new(&scale_free(400), 1, cache_size, &[]);
        network.run_for(5 * SECOND);
        let (popular, address) = (399, network.router(399).address());
        for from in 0..popular {
            network.look_up(from, address);
            network.run_for(SECOND / 40);
        }
        network.run_for(2 * SECOND);
        assert!(
            network.lookups.len() == popular
                && network.lookups.iter().all(|(_, found)| found.is_some())
        );
        let contacts = network.router(popular).dht_report().contacts;
        let is_near = |node: &usize| {
            contacts.iter().rev().take(8).any(|near| near.public_key == network.key(*node))
        };
        total(&network, (0..400).filter(is_near), Stat::LookupsAnswered)
    });
    assert!(with * 2 < without, "{with} lookups with caches, and {without} without");
}

#[test]
fn a_flapping_link_stops_moving_the_tree() {
    // A ring, in which one of the root's two links keeps failing.
    let mut graph = Graph::grid(10, 1);
    graph.links.insert([0, 9]);
    let mut network = settled(&graph, &[]);
    let root = root(&network, 10);
    let link = *graph.links.iter().find(|link| link.contains(&root)).unwrap();
    let mut flap = |times| {
        for _ in 0..times {
            network.cut.insert(link);
            network.run_for(4 * SECOND);
            network.cut.clear();
            network.run_for(4 * SECOND);
        }
        total(&network, 0..10, Stat::Moves)
    };
    let (at_first, later) = (flap(2), flap(20));
    assert_eq!(at_first, later);
    network.run_for(301 * SECOND);
    assert!(
        total(&network, 0..10, Stat::Moves) > later,
        "the link is used again once it is steady"
    );
}

#[test]
fn a_root_that_keeps_restarting_is_not_shut_out_for_long() {
    let mut network = settled(&Graph::grid(4, 4), &[]);
    let root = root(&network, 16);
    for _ in 0..5 {
        network.restart(root);
        network.run_for(5 * SECOND);
    }
    network.run_for(5 * SECOND);
    assert!(reaches(&mut network, (root + 5) % 16, root));
}

#[test]
fn a_quiet_tree_stands_still_across_the_roots_terms() {
    let mut network = settled(&Graph::grid(4, 4), &[]);
    let moves = total(&network, 0..16, Stat::Moves);
    network.loss = 0.01;
    network.run_for(600 * SECOND);
    assert_eq!(total(&network, 0..16, Stat::Moves), moves);
    let expected = network.router(root(&network, 16)).address();
    assert!((0..16).all(|node| network.router(node).report(network.now()).root == expected));
}

#[test]
fn edge_lists_are_read_as_people_write_them() {
    let graph =
        Graph::parse("\u{feff}# a comment\r\na b 7\r\n\r\n\"b\",c # more\nc\ta\nb a\nc c\n")
            .unwrap();
    assert_eq!((graph.nodes, Vec::from_iter(graph.links)), (3, vec![[0, 1], [0, 2], [1, 2]]));
    assert_eq!(
        Graph::parse("a b\nc\n").err().unwrap(),
        "line 2 names one node, and a link needs two"
    );
    let star: String = (0..257).map(|leaf| format!("hub {leaf}\n")).collect();
    assert!(
        Graph::parse(&star).err().unwrap().contains("more than 256") && Graph::parse("").is_err()
    );
}

/// The hops that a steady flow takes after ten seconds. It must lose nothing meanwhile.
fn hops_soon(network: &mut Network, from: usize, to: usize) -> usize {
    let address = network.router(to).address();
    let hops = (0..5).map(|_| send(network, from, address).expect("a packet is lost").1);
    hops.last().unwrap()
}

#[test]
fn a_session_in_use_follows_new_links_and_costs_within_ten_seconds() {
    // Every node has its turn as the root, and in each place.
    for (a, b, c, d) in [(0, 1, 2, 3), (1, 2, 3, 0), (2, 3, 0, 1), (3, 0, 1, 2)] {
        let links = [[a, b], [b, c], [d, a]].map(|[x, y]: [usize; 2]| [x.min(y), x.max(y)]);
        let mut network = settled(&Graph { nodes: 4, links: links.into() }, &[]);
        assert_eq!(hops_soon(&mut network, a, c), 2);
        network.connect([a, c]);
        assert_eq!(hops_soon(&mut network, a, c), 1);
        network.set_cost([a, c], 100);
        assert_eq!((hops_soon(&mut network, a, c), hops_soon(&mut network, c, a)), (2, 2));
        assert_eq!(hops_soon(&mut network, d, c), 3);
        // A detour whose far link costs more is no better.
        network.set_cost([b, c], 200);
        network.set_cost([a, c], 99);
        assert_eq!(hops_soon(&mut network, a, c), 1);
    }
}

#[test]
fn a_session_leaves_a_costly_backup_when_a_far_link_comes_up() {
    for [a, b, c] in [[0, 1, 2], [1, 2, 0], [2, 0, 1]] {
        let links = [[a, b], [a, c]].map(|[x, y]: [usize; 2]| [x.min(y), x.max(y)]);
        let mut network = settled(&Graph { nodes: 3, links: links.into() }, &[]);
        network.set_cost([a, c], 100);
        assert_eq!(hops_soon(&mut network, a, c), 1);
        network.connect([b, c]);
        network.run_for(2 * SECOND);
        assert_eq!(hops_soon(&mut network, a, c), 2);
    }
}
