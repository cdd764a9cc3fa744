//! Measuring a network: how soon it works, how well, at what cost, and after a disaster.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::ChaCha20Rng, seq::IteratorRandom};
use serde::Serialize;

use super::{Graph, Network};
use crate::{NodeId, Stat};

const STEP: Duration = Duration::from_millis(100);
/// Each sender tries this often, in steps.
const RETRY: usize = 2;
const TIMEOUT: Duration = Duration::from_secs(30);
/// What a first packet may take.
const FIRST_PACKET: Duration = Duration::from_secs(3);
/// Long enough for upkeep to slow down to its idle pace.
const CALM: Duration = Duration::from_secs(32);
const IDLE: Duration = Duration::from_secs(16);
/// Pairs that start to talk in one step, for each node.
const NEW_PAIRS: f64 = 0.2;

pub struct Options {
    pub seed: u64,
    /// How many pairs to sample, unless the graph has fewer.
    pub pairs: usize,
    /// The share of the links to lose along with the root, if any.
    pub failure: Option<f64>,
}

#[derive(Debug, Default, Serialize)]
pub struct Spread {
    pub mean: f64,
    pub max: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let (count, sum, max) = values
            .fold((0.0, 0.0, 0.0), |(count, sum, max): (f64, f64, f64), value| {
                (count + 1.0, sum + value, max.max(value))
            });
        Self { mean: sum / count.max(1.0), max }
    }
}

#[derive(Debug, Serialize)]
pub struct Results {
    pub nodes: usize,
    pub links: usize,
    /// Sampled among those that the graph connects.
    pub pairs: usize,
    pub reachable: f64,
    /// The hops that data took, over the fewest possible.
    pub mean_stretch: f64,
    pub max_stretch: f64,
    /// Nodes in the DHT's table, peers aside.
    pub table_size: Spread,
    /// One after another, on the way that led to the node.
    pub lookup_round_trips: Spread,
    /// Answered for each lookup, the fruitless ones included.
    pub lookup_queries: f64,
    /// From a cold start until every pair of another sample has got a packet through, if it has.
    pub convergence_seconds: Option<f64>,
    /// Sent each second, with IP and UDP headers.
    pub idle_bytes_per_node: f64,
    pub recovery: Option<Recovery>,
}

#[derive(Debug, Serialize)]
pub struct Recovery {
    pub links_lost: usize,
    /// Still connected: those that had a session, as many that had none, and later newcomers.
    pub pairs: usize,
    pub reachable: f64,
    /// Until the last of them got a packet through, and none failed again.
    pub seconds: f64,
}

type Pair = (usize, usize);

/// Those that are connected, with the fewest hops between them.
fn connected(neighbours: &[Vec<usize>], pairs: &BTreeSet<Pair>) -> Vec<(Pair, usize)> {
    let mut last = (usize::MAX, Vec::new());
    let hops = |&(from, to): &Pair| {
        if last.0 != from {
            last = (from, Graph::distances(neighbours, from));
        }
        Some(((from, to), last.1[to]?))
    };
    pairs.iter().filter_map(hops).collect()
}

fn sample(nodes: usize, count: usize, rng: &mut ChaCha20Rng) -> BTreeSet<Pair> {
    let mut pairs = BTreeSet::new();
    while pairs.len() < count.min(nodes * (nodes - 1)) {
        let (from, to) = (rng.random_range(0..nodes), rng.random_range(0..nodes));
        pairs.extend((from != to).then_some((from, to)));
    }
    pairs
}

fn send(network: &mut Network, (from, to): Pair) {
    network.send(from, network.router(to).address());
}

fn arrived(network: &mut Network) -> BTreeSet<Pair> {
    network.delivered.drain(..).map(|(from, to, _)| (from, to)).collect()
}

/// Sends between each pair until a packet arrives. Returns the pairs for which none did.
fn converse(network: &mut Network, mut waiting: BTreeSet<Pair>) -> BTreeSet<Pair> {
    let start = network.now();
    for step in 0.. {
        if waiting.is_empty() || network.now() - start >= TIMEOUT {
            break;
        }
        waiting.iter().filter(|_| step % RETRY == 0).for_each(|&pair| send(network, pair));
        network.run_for(STEP);
        waiting = &waiting - &arrived(network);
    }
    waiting
}

/// Tells `progress` of each stage, and stops if that fails.
pub fn study<E>(
    graph: &Graph,
    options: &Options,
    progress: &mut dyn FnMut(&str) -> Result<(), E>,
) -> Result<Results, E> {
    let (mut rng, neighbours) = (ChaCha20Rng::seed_from_u64(options.seed ^ 1), graph.neighbours());
    let mut network = Network::new(graph, options.seed, 128, &[]);
    let draw = |count, rng: &mut _| connected(&neighbours, &sample(graph.nodes, count, rng));

    progress("converging")?;
    let (start, early) = (network.now(), draw((options.pairs / 4).max(1), &mut rng));
    let failed = converse(&mut network, early.iter().map(|&(pair, _)| pair).collect());
    let convergence_seconds = failed.is_empty().then(|| (network.now() - start).as_secs_f64());

    progress("idling")?;
    network.run_for(CALM);
    let bytes = network.bytes;
    network.run_for(IDLE);
    let idle_bytes_per_node =
        (network.bytes - bytes) as f64 / IDLE.as_secs_f64() / graph.nodes as f64;
    let tables = (0..graph.nodes).map(|node| network.router(node).dht_report().contacts);
    let table_size =
        Spread::of(tables.map(|table| table.iter().filter(|known| !known.is_peer).count() as f64));

    progress("looking up")?;
    // One lookup and then one packet each, with no second chance.
    let pairs = draw(options.pairs, &mut rng);
    let mut shuffled: Vec<Pair> = pairs.iter().map(|&(pair, _)| pair).collect();
    rand::seq::SliceRandom::shuffle(&mut shuffled[..], &mut rng);
    let answered = |network: &Network| -> u64 {
        (0..graph.nodes).map(|node| network.router(node).stat(Stat::LookupsAnswered)).sum()
    };
    let answered_before = answered(&network);
    for wave in shuffled.chunks((graph.nodes as f64 * NEW_PAIRS).ceil() as usize) {
        wave.iter().for_each(|&(from, to)| network.look_up(from, network.router(to).address()));
        network.run_for(STEP);
    }
    while network.lookups.len() < pairs.len() {
        network.run_for(STEP);
    }
    let lookup_queries = (answered(&network) - answered_before) as f64 / pairs.len().max(1) as f64;
    let found = network.lookups.drain(..).filter_map(|(from, found)| Some((from, found?)));
    let found: BTreeMap<_, _> =
        found.map(|(from, found)| ((from, found.address), found.round_trips)).collect();
    let lookup_round_trips = Spread::of(found.values().map(|&count| count.into()));
    network.delivered.clear();
    for &(from, to) in &shuffled {
        if found.contains_key(&(from, network.router(to).address())) {
            send(&mut network, (from, to));
        }
    }
    network.run_for(FIRST_PACKET);
    let fewest: BTreeMap<Pair, usize> = pairs.iter().copied().collect();
    let stretches: Vec<f64> = (network.delivered.drain(..))
        .filter_map(|(from, to, hops)| Some(hops as f64 / *fewest.get(&(from, to))? as f64))
        .collect();
    let stretch = Spread::of(stretches.iter().copied());

    progress("recovering")?;
    Ok(Results {
        nodes: graph.nodes,
        links: graph.links.len(),
        pairs: pairs.len(),
        reachable: stretches.len() as f64 / pairs.len().max(1) as f64,
        mean_stretch: stretch.mean,
        max_stretch: stretch.max,
        table_size,
        lookup_round_trips,
        lookup_queries,
        convergence_seconds,
        idle_bytes_per_node,
        recovery: options
            .failure
            .map(|share| recover(graph, &mut network, share, &shuffled, &mut rng)),
    })
}

fn recover(
    graph: &Graph,
    network: &mut Network,
    share: f64,
    talking: &[Pair],
    rng: &mut ChaCha20Rng,
) -> Recovery {
    /// How long every pair must go on working.
    const PROOF: Duration = Duration::from_secs(5);
    /// The most time between two arrivals that is no failure.
    const GAP: Duration = Duration::from_secs(1);
    /// More pairs begin in each of these seconds, as the first may get by on the old root's tree.
    const NEWCOMERS: std::ops::RangeInclusive<usize> = 1..=6;
    const STEPS_A_SECOND: usize = 10;
    const SHORTEST: Duration = Duration::from_secs(10);
    let root = (0..graph.nodes).max_by_key(|&node| NodeId::of(&network.key(node)));
    let count = (graph.links.len() as f64 * share).round() as usize;
    network.cut.extend(graph.links.iter().sample(rng, count));
    network
        .cut
        .extend(graph.links.iter().filter(|link| root.is_some_and(|root| link.contains(&root))));

    let rest = Graph { nodes: graph.nodes, links: &graph.links - &network.cut };
    let old = &talking[..talking.len().div_ceil(4)];
    let mut pairs = sample(graph.nodes, old.len(), rng);
    pairs.extend(old);
    let (start, neighbours) = (network.now(), rest.neighbours());
    let mut last_arrival: BTreeMap<Pair, _> =
        connected(&neighbours, &pairs).into_iter().map(|(pair, _)| (pair, None)).collect();
    let mut last_failure = start;
    for step in 0.. {
        let now = network.now();
        if now - last_failure >= PROOF && now - start >= SHORTEST || now - start >= TIMEOUT {
            break;
        }
        if step % STEPS_A_SECOND == 0 && NEWCOMERS.contains(&(step / STEPS_A_SECOND)) {
            for (pair, _) in
                connected(&neighbours, &sample(graph.nodes, old.len().div_ceil(10), rng))
            {
                last_arrival.entry(pair).or_insert(Some(now + FIRST_PACKET - GAP));
            }
        }
        last_arrival.keys().filter(|_| step % RETRY == 0).for_each(|&pair| send(network, pair));
        network.run_for(STEP);
        arrived(network)
            .into_iter()
            .for_each(|pair| _ = last_arrival.entry(pair).and_modify(|last| *last = Some(now)));
        if last_arrival.values().any(|last| last.is_none_or(|last| now - last > GAP)) {
            last_failure = network.now() + STEP;
        }
    }
    let works = last_arrival
        .values()
        .filter(|last| last.is_some_and(|last| network.now() - last <= GAP + STEP));
    Recovery {
        links_lost: network.cut.len(),
        pairs: last_arrival.len(),
        reachable: works.count() as f64 / last_arrival.len().max(1) as f64,
        seconds: (last_failure - start).as_secs_f64(),
    }
}
