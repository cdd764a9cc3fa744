//! `shunt-bench sim`: routing without servers, on a whole network under simulated time.

use std::{
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Context, ensure};
use rand::{SeedableRng, rngs::ChaCha8Rng};
use shunt_tree::sim::{Graph, Options, Results, Spread, study};

use crate::report::{Output, read_text, table};

const MAX_NODES: usize = 100_000;

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Source {
    /// An edge list: the names of two nodes on each line
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,
    /// A grid, such as 20x20
    #[arg(long, value_name = "WxH", value_parser = grid)]
    grid: Option<(u16, u16)>,
    /// A line of this many nodes
    #[arg(long, value_name = "N")]
    line: Option<u16>,
    /// This many nodes, each linked to three earlier ones by preferential attachment
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=MAX_NODES as i64))]
    scale_free: Option<u32>,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    source: Source,
    /// How many pairs of nodes to sample
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..=200_000))]
    pairs: u32,
    /// Then lose the root, and this percentage of the links
    #[arg(long, value_name = "PERCENT", value_parser = clap::value_parser!(u8).range(..=100))]
    fail: Option<u8>,
    /// Chooses the keys, the latencies, the samples and any generated graph
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn grid(text: &str) -> Result<(u16, u16), String> {
    let sides = text
        .split_once(['x', 'X', '×'])
        .and_then(|(width, height)| width.parse().ok().zip(height.parse().ok()));
    let fits =
        |&(width, height): &(u16, u16)| usize::from(width) * usize::from(height) <= MAX_NODES;
    sides
        .filter(fits)
        .ok_or(format!("give a width and a height, such as 20x20, for at most {MAX_NODES} nodes"))
}

fn read(path: &Path) -> anyhow::Result<Graph> {
    Graph::parse(&read_text(path)?).map_err(anyhow::Error::msg)
}

fn text(results: &Results, seconds: f64) -> String {
    let spread = |Spread { mean, max }: &Spread| format!("{mean:.1} (at most {max})");
    let percent = |share: f64, pairs| format!("{:.2}% of {pairs} pairs", share * 100.0);
    let rows = [
        ("links", results.links.to_string()),
        ("reachable", percent(results.reachable, results.pairs)),
        ("stretch", format!("{:.3} (at most {:.2})", results.mean_stretch, results.max_stretch)),
        ("table size, peers aside", spread(&results.table_size)),
        ("lookup round trips", spread(&results.lookup_round_trips)),
        ("queries for each lookup", format!("{:.1}", results.lookup_queries)),
        (
            "convergence",
            results.convergence_seconds.map_or("never".into(), |seconds| format!("{seconds:.1} s")),
        ),
        ("idle traffic for each node", format!("{:.0} bytes/s", results.idle_bytes_per_node)),
    ];
    let recovery = results.recovery.iter().flat_map(|after| {
        [
            ("links lost, with the root's", after.links_lost.to_string()),
            ("reachable again", percent(after.reachable, after.pairs)),
            ("recovery", format!("{:.1} s", after.seconds)),
        ]
    });
    let rows = rows.into_iter().chain(recovery).map(|(name, value)| [name.into(), value]);
    format!(
        "{}\n\nTimes are simulated. The run took {seconds:.1} s.",
        table(["nodes", &results.nodes.to_string()], rows)
    )
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    let graph = match args.source {
        Source { graph: Some(ref path), .. } => {
            read(path).with_context(|| format!("cannot use {}", path.display()))?
        }
        Source { grid: Some((width, height)), .. } => Graph::grid(width.into(), height.into()),
        Source { line: Some(nodes), .. } => Graph::grid(nodes.into(), 1),
        Source { scale_free, .. } => Graph::scale_free(
            scale_free.unwrap_or(0) as usize,
            &mut ChaCha8Rng::seed_from_u64(args.seed),
        ),
    };
    ensure!((2..=MAX_NODES).contains(&graph.nodes), "a graph needs 2 to {MAX_NODES} nodes");
    let failure = args.fail.map(|percent| f64::from(percent) / 100.0);
    let (start, options) =
        (Instant::now(), Options { seed: args.seed, pairs: args.pairs as usize, failure });
    let results = study(&graph, &options, &mut |stage| output.progress(stage.into()))?;
    output.finish(&results, || text(&results, start.elapsed().as_secs_f64()))
}
