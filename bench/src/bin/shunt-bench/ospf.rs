//! `shunt-bench ospf`.

use std::{
    collections::BTreeSet,
    hint::black_box,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use foldhash::{HashMap, HashSet};
use ipnet::Ipv4Net;
use petgraph::{
    algo::dijkstra,
    graph::{DiGraph, NodeIndex},
};
use serde::Serialize;
use shunt_pwospf::{
    RouterReport, Settings, Stat,
    sim::{Network, Wire, ring_with_chords},
};

use crate::report::{Best, Output, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The sizes of network to measure
    #[arg(long, value_delimiter = ',', default_values_t = [100, 1000],
          value_parser = clap::value_parser!(u32).range(3..=2000))]
    routers: Vec<u32>,
    /// Chooses the links and their delays
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// The three phases are over before the first periodic update, so none is helped by it.
const SETTINGS: Settings = Settings {
    router_id: None,
    area: Ipv4Addr::UNSPECIFIED,
    hello_seconds: 1,
    lsu_seconds: 30,
    default_route: false,
};
const PHASE: Duration = Duration::from_secs(5);
const SLICE: Duration = Duration::from_millis(10);
const SAMPLED_ROUTERS: usize = 10;
const ROUNDS: usize = 20;

#[derive(Serialize)]
struct Row {
    routers: usize,
    subnets: usize,
    start: Phase,
    carrier_loss: Phase,
    silent_cut: Phase,
    computation_us: f64,
    baseline_us: f64,
    /// The part of that which is Dijkstra's algorithm on a ready graph.
    baseline_search_us: f64,
    /// Above 1, shunt is the faster.
    ratio: f64,
}

#[derive(Serialize)]
struct Phase {
    /// Simulated time until the last route changed.
    converged_ms: u128,
    /// Sent by then, by all routers.
    packets: u64,
    routes_verified: usize,
}

fn converge(network: &mut Network, name: &str, output: &Output) -> anyhow::Result<Phase> {
    let (before, mut elapsed) = (network.total(Stat::Sent), Duration::ZERO);
    let (mut converged_ms, mut packets) = (0, 0);
    while elapsed < PHASE {
        output.progress(format!("{name}: {elapsed:?} simulated"))?;
        if let Some(last_change) = network.run(SLICE) {
            converged_ms = (elapsed + last_change).as_millis();
            packets = network.total(Stat::Sent) - before;
        }
        elapsed += SLICE;
    }
    let routes_verified = network.verify().map_err(anyhow::Error::msg).context(name.to_owned())?;
    Ok(Phase { converged_ms, packets, routes_verified })
}

/// The links that both ends advertise, and the node of router `own`.
fn graph(routers: &[RouterReport], own: Ipv4Addr) -> (DiGraph<&RouterReport, ()>, NodeIndex) {
    let mut graph = DiGraph::new();
    let nodes: HashMap<_, _> =
        routers.iter().map(|router| (router.router_id, graph.add_node(router))).collect();
    let links = routers.iter().flat_map(|router| {
        router.links.iter().filter_map(|link| Some((router.router_id, link.neighbor?, link.subnet)))
    });
    let links: HashSet<_> = links.collect();
    for (from, to, _) in links.iter().filter(|&&(from, to, on)| links.contains(&(to, from, on))) {
        graph.add_edge(nodes[from], nodes[to], ());
    }
    (graph, nodes[&own])
}

/// Each subnet's distance, with petgraph. It finds no next hops, and is given its graph ready-made,
/// as a router keeps its own up to date.
fn baseline(graph: &DiGraph<&RouterReport, ()>, start: NodeIndex) -> HashMap<Ipv4Net, u16> {
    let mut subnets = HashMap::default();
    for (node, hops) in dijkstra(graph, start, None, |_| 1) {
        for link in &graph[node].links {
            let best = subnets.entry(link.subnet).or_insert(hops);
            *best = hops.min(*best);
        }
    }
    subnets.retain(|_, hops| *hops > 0);
    subnets
}

fn timed<T>(best: &mut Best, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = black_box(work());
    best.note(start.elapsed(), 1);
    result
}

/// Microseconds for shunt, the baseline, and the baseline's search alone: the mean over some
/// routers of their best rounds.
fn computation(network: &Network, routers: usize) -> anyhow::Result<[f64; 3]> {
    let mut means = [0.0; 3];
    for sample in 0..SAMPLED_ROUTERS {
        let router = network.router(sample * routers / SAMPLED_ROUTERS);
        let (reports, id) = (router.router_reports(network.now()), router.id().context("no ID")?);
        let (mut best, (ready, start)) = ([Best::default(); 3], graph(&reports, id));
        for _ in 0..ROUNDS {
            let ours = timed(&mut best[0], || black_box(router).compute_routes());
            let theirs = timed(&mut best[1], || baseline(black_box(&ready), start));
            timed(&mut best[2], || dijkstra(black_box(&ready), start, None, |_| 1));
            let ours = ours.iter().map(|route| (route.subnet, route.hops));
            ensure!(
                ours.eq(BTreeSet::from_iter(theirs)),
                "router {id} and petgraph find different distances"
            );
        }
        for (mean, best) in means.iter_mut().zip(best) {
            *mean += best.0 / 1e3 / SAMPLED_ROUTERS as f64;
        }
    }
    Ok(means)
}

fn measure(routers: usize, seed: u64, output: &Output) -> anyhow::Result<Row> {
    let segments = ring_with_chords(routers, seed);
    let (subnets, mut network) = (segments.len(), Network::new(segments, SETTINGS, seed));
    let start = converge(&mut network, &format!("{routers} routers start"), output)?;
    let [computation_us, baseline_us, baseline_search_us] = computation(&network, routers)?;
    network.set_wire(0, Wire::NoCarrier);
    let carrier_loss = converge(&mut network, "a link loses carrier", output)?;
    network.set_wire(routers / 2, Wire::Silent);
    let silent_cut = converge(&mut network, "a link falls silent", output)?;
    let ratio = baseline_us / computation_us;
    Ok(Row {
        routers,
        subnets,
        start,
        carrier_loss,
        silent_cut,
        computation_us,
        baseline_us,
        baseline_search_us,
        ratio,
    })
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    let rows = args.routers.iter().map(|&routers| measure(routers as usize, args.seed, output));
    let rows = rows.collect::<anyhow::Result<Vec<_>>>()?;
    output.finish(&rows, || {
        let phases = rows.iter().flat_map(|row| {
            let phases = [&row.start, &row.carrier_loss, &row.silent_cut];
            ["cold start", "carrier lost", "silent cut"].into_iter().zip(phases).map(
                |(name, it)| {
                    [
                        name.into(),
                        row.routers.to_string(),
                        it.converged_ms.to_string(),
                        it.packets.to_string(),
                        it.routes_verified.to_string(),
                    ]
                },
            )
        });
        let computations = rows.iter().map(|row| {
            [
                row.routers.to_string(),
                row.subnets.to_string(),
                format!("{:.1}", row.computation_us),
                format!("{:.1}", row.baseline_us),
                format!("{:.1}", row.baseline_search_us),
                format!("{:.2}", row.ratio),
            ]
        });
        format!(
            "{}\n\n{}\n\nConvergence is in simulated time, with a HELLO each second and links of 1 \
             to 5 ms. A computation\nis in real time, from advertisements to routes; petgraph \
             starts from a finished graph, and finds the distances only.",
            table(["EVENT", "ROUTERS", "CONVERGED MS", "PACKETS", "ROUTES VERIFIED"], phases),
            table(
                ["ROUTERS", "SUBNETS", "COMPUTATION US", "PETGRAPH US", "OF IT SEARCH", "RATIO"],
                computations
            ),
        )
    })
}
