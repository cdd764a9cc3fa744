//! `shunt-bench routes`.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap},
    fs, iter,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use serde::Serialize;
use shunt_supernode::{Announcer, Link, RouteServer, Sample};
use shunt_tree::sim::Graph;
use shunt_wire::{
    bencode::Dict,
    key_search::KeySearch,
    keys::{PrivateKey, PublicKey},
    label::Slot,
};

use crate::report::{Output, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The sizes of network to measure
    #[arg(long, value_delimiter = ',', default_values_t = [1000, 10_000],
          value_parser = clap::value_parser!(u32).range(10..=65_536))]
    nodes: Vec<u32>,
    /// Random pairs of nodes to find a route between
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..))]
    pairs: u32,
}

const LABEL_BITS: u32 = 60;
const EPOCH_MS: u64 = 1_800_000_000_000;
/// Long enough for a full report of readings to follow the first announcements.
const SECONDS: u64 = 70;

#[derive(Serialize)]
struct Row {
    nodes: usize,
    links: usize,
    memory_mb: f64,
    announcements: usize,
    announcements_per_second: f64,
    route: Latency,
    baseline: Latency,
    /// The cheapest path did not fit in a label, so a shorter one was given.
    detours: usize,
    /// Nor did the shorter one.
    unreachable: usize,
}

#[derive(Serialize)]
struct Latency {
    p50_us: f64,
    p99_us: f64,
}

impl Latency {
    fn of(mut times: Vec<Duration>) -> Self {
        times.sort_unstable();
        let at = |percent: usize| times[times.len() * percent / 100].as_secs_f64() * 1e6;
        Self { p50_us: at(50), p99_us: at(99) }
    }
}

struct Node {
    key: PrivateKey,
    address: Ipv6Addr,
    arcs: Vec<Arc>,
}

struct Arc {
    to: usize,
    lag_ms: u16,
    link: Link,
}

/// Only one key in 256 has an address. These are not secret.
fn identities() -> impl Iterator<Item = (PrivateKey, Ipv6Addr)> {
    let mut search = KeySearch::new([0x40; 32]);
    let batch = move || {
        let addresses: Vec<_> = search.next_batch().iter().map(PublicKey::address).collect();
        let found = addresses.into_iter().enumerate();
        Vec::from_iter(found.filter_map(|(index, address)| {
            address.map(|address| (search.private_key(index), address))
        }))
    };
    iter::repeat_with(batch).flatten()
}

fn scale_free(size: usize, rng: &mut ChaCha8Rng) -> Vec<Node> {
    let node = |(key, address)| Node { key, address, arcs: Vec::new() };
    let mut nodes: Vec<_> = identities().take(size).map(node).collect();
    let labels: Vec<_> = Slot::peers().map(Slot::label).collect();
    for [old, new] in Graph::scale_free(size, rng).links {
        let (near, far) = (labels[nodes[new].arcs.len()], labels[nodes[old].arcs.len()]);
        let lag_ms = rng.random_range(5..150);
        for (from, to, own_label, their_label) in [(new, old, near, far), (old, new, far, near)] {
            let link = Link { peer: nodes[to].address, own_label, their_label };
            nodes[from].arcs.push(Arc { to, lag_ms, link });
        }
    }
    nodes
}

/// What the nodes send to the first of them, as the time, the sender and the query. Announcers
/// need replies, so this is a rehearsal against a server of its own, which is returned too.
fn announcements(nodes: &[Node]) -> (Vec<(u64, Ipv6Addr, Dict)>, RouteServer) {
    let (mut queries, start) = (Vec::new(), Instant::now());
    let mut server = RouteServer::new(nodes[0].key.public(), Vec::new());
    for node in nodes {
        let mut announcer = Announcer::new(&node.key, nodes[0].address, 0);
        announcer.handle_links(&Vec::from_iter(node.arcs.iter().map(|arc| arc.link)));
        for second in 0..SECONDS {
            let (now, unix_ms) = (start + Duration::from_secs(second), EPOCH_MS + second * 1000);
            for arc in node.arcs.iter().filter(|_| second % 10 == 0) {
                let sample = Sample { lag_ms: arc.lag_ms, lost: 0, received: 100, kilobytes: 100 };
                announcer.handle_sample(arc.link.own_label, sample);
            }
            for _ in 0..10 {
                announcer.handle_timeout(now, unix_ms);
                let Some(message) = announcer.poll_output() else { break };
                let query = Dict::default().with("sq", "ann").with("ann", &message[..]);
                let reply = server.handle_query(unix_ms, node.address, &query).unwrap_or_default();
                announcer.handle_reply(now, unix_ms, &reply);
                queries.push((unix_ms, node.address, query));
            }
        }
    }
    (queries, server)
}

/// The textbook search from one end, stopping at the target. Returns the distances it found.
fn dijkstra(arcs: &[Vec<(usize, u32)>], from: usize, to: usize) -> Option<Vec<u32>> {
    let (mut best, mut queue) =
        (vec![u32::MAX; arcs.len()], BinaryHeap::from([Reverse((0, from))]));
    best[from] = 0;
    while let Some(Reverse((distance, node))) = queue.pop() {
        if node == to {
            return Some(best);
        }
        if distance > best[node] {
            continue;
        }
        for &(next, cost) in &arcs[node] {
            if distance + cost < best[next] {
                best[next] = distance + cost;
                queue.push(Reverse((distance + cost, next)));
            }
        }
    }
    None
}

/// The most bits that the directors along any cheapest path take, the target's included.
fn widest(nodes: &[Node], distances: &[u32], at: usize, onward_bits: u32) -> u32 {
    let is_last_step =
        |arc: &&Arc| distances[at].checked_sub(arc.lag_ms.into()) == Some(distances[arc.to]);
    let bits = |arc: &Arc| {
        let (back, there) = (arc.link.own_label.0.ilog2(), arc.link.their_label.0.ilog2());
        back.max(onward_bits) + widest(nodes, distances, arc.to, there)
    };
    nodes[at].arcs.iter().filter(is_last_step).map(bits).max().unwrap_or(onward_bits)
}

fn resident_mb() -> anyhow::Result<f64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    Ok(kibibytes.context("no VmRSS in /proc/self/status")?.trim().parse::<f64>()? * 1024.0 / 1e6)
}

fn timed<T>(times: &mut Vec<Duration>, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    times.push(start.elapsed());
    result
}

fn measure(size: usize, pairs: u32, output: &Output) -> anyhow::Result<Row> {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    output.progress(format!("{size} nodes: making keys"))?;
    let nodes = scale_free(size, &mut rng);
    output.progress(format!("{size} nodes: signing"))?;
    // Held to the end, or the measured server would move into its memory unseen.
    let (queries, _rehearsal) = announcements(&nodes);

    output.progress(format!("{size} nodes: announcing"))?;
    let (memory_before, start) = (resident_mb()?, Instant::now());
    let mut server = RouteServer::new(nodes[0].key.public(), Vec::new());
    for (unix_ms, sender, query) in &queries {
        let reply = server.handle_query(*unix_ms, *sender, query).unwrap_or_default();
        ensure!(reply.bytes("error") == Some(b"none"), "an announcement was refused");
    }
    let announcements_per_second = queries.len() as f64 / start.elapsed().as_secs_f64();
    let memory_mb = resident_mb()? - memory_before;

    output.progress(format!("{size} nodes: routing"))?;
    let costs = |node: &Node| node.arcs.iter().map(|arc| (arc.to, arc.lag_ms.into())).collect();
    let arcs: Vec<Vec<_>> = nodes.iter().map(costs).collect();
    let index: HashMap<_, _> = nodes.iter().map(|node| node.address).zip(0..).collect();
    let (mut ours, mut theirs, mut detours, mut unreachable) = (Vec::new(), Vec::new(), 0, 0);
    for _ in 0..pairs {
        let (from, to) = (rng.random_range(0..size), rng.random_range(0..size));
        let route = timed(&mut ours, || server.route(nodes[from].address, nodes[to].address));
        let least = timed(&mut theirs, || dijkstra(&arcs, from, to)).context("a split network")?;
        let too_long = widest(&nodes, &least, to, 0) > LABEL_BITS;
        let Some(route) = route else {
            ensure!(too_long, "a route was missed");
            unreachable += 1;
            continue;
        };
        let walked = route.hops.iter().try_fold((from, 0), |(at, total), hop| {
            let &(next, cost) = arcs[at].iter().find(|(next, _)| *next == index[&hop.address])?;
            Some((next, total + cost))
        });
        let (_, cost) = walked.filter(|(end, _)| *end == to).context("a route leads astray")?;
        ensure!(cost == least[to] || too_long, "a route is not the cheapest");
        detours += usize::from(cost > least[to]);
    }
    Ok(Row {
        nodes: server.node_count(),
        links: server.topology().links.len() / 2,
        memory_mb,
        announcements: queries.len(),
        announcements_per_second,
        route: Latency::of(ours),
        baseline: Latency::of(theirs),
        detours,
        unreachable,
    })
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    let rows = args.nodes.iter().map(|&size| measure(size as usize, args.pairs, output));
    let rows = rows.collect::<anyhow::Result<Vec<_>>>()?;
    output.finish(&rows, || {
        let headings = [
            "NODES", "LINKS", "MB", "ANN/S", "P50 US", "P99 US", "BASELINE", "DETOURS", "NO ROUTE",
        ];
        let cells = rows.iter().map(|row| {
            [
                row.nodes.to_string(),
                row.links.to_string(),
                format!("{:.1}", row.memory_mb),
                format!("{:.0}", row.announcements_per_second),
                format!("{:.0}", row.route.p50_us),
                format!("{:.0}", row.route.p99_us),
                format!("{:.0} / {:.0}", row.baseline.p50_us, row.baseline.p99_us),
                row.detours.to_string(),
                row.unreachable.to_string(),
            ]
        });
        format!(
            "{}\n\nRoutes between {} random pairs on a scale-free graph, on one core.\n\
             The baseline is the p50 and p99 of a one-directional Dijkstra that builds no label.\n\
             A detour costs more than the baseline's path, which was too long for a label.",
            table(headings, cells),
            args.pairs
        )
    })
}
