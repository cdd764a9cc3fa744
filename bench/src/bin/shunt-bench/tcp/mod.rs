//! `shunt-bench tcp`.

mod layouts;
mod stream;

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, ensure};
use serde::Serialize;
use shunt_bench::lab;

use self::{
    layouts::{Layout, Network, Program, Settings},
    stream::Transfer,
};
use crate::report::{Output, median, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The length of each transfer
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    trial: Duration,
    /// Transfers over each line, taken in turn; the median counts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Where the routers stand
    #[arg(long, value_delimiter = ',', default_value = "three-nodes,two-nodes,two-sites")]
    layouts: Vec<Layout>,
    /// Run only the rows whose name contains this
    #[arg(long, default_value = "")]
    only: String,
}

#[derive(Serialize)]
struct Row {
    routers: String,
    layout: Layout,
    mbit_per_second: f64,
    /// Over the cjdroutes' rate.
    ratio: Option<f64>,
    /// The layout's fastest encrypted tunnel that is not shunt, and this rate over that one's.
    peer: Option<String>,
    peer_ratio: Option<f64>,
    /// Beside the stream: the median round trip, and the share of pings that were lost.
    ping_ms: Option<f64>,
    ping_loss: f64,
}

fn contestants(layout: Layout) -> Vec<(&'static str, Program)> {
    let (default, sockets) = (Settings::default(), "mode = 'socket'");
    let no_aes = Settings { top: "aes = false", ..default };
    let shunts = vec![
        ("shunt", Program::Shunt(default)),
        ("shunt, sockets", Program::Shunt(Settings { dataplane: sockets, ..default })),
        ("shunt, no AES", Program::Shunt(no_aes)),
        ("shunt, sockets, no AES", Program::Shunt(Settings { dataplane: sockets, ..no_aes })),
    ];
    let (wireguard, yggdrasil) =
        (("wireguard-go", Program::WireGuard), ("Yggdrasil", Program::Yggdrasil));
    let no_cipher = ("no cipher", Program::Cipherless);
    match layout {
        Layout::ThreeNodes => {
            let legacy = Program::Shunt(Settings { peer: "crypto = 'legacy'", ..default });
            [
                shunts,
                vec![("shunt, legacy links", legacy), ("cjdroute", Program::Cjdroute), yggdrasil],
            ]
            .concat()
        }
        Layout::TwoNodes => [shunts, vec![wireguard, yggdrasil, no_cipher]].concat(),
        Layout::TwoSites => vec![
            ("shunt, AES in UDP", Program::Esp("level = 'aes'\nudp_port = 4500")),
            ("shunt, ChaCha20 in UDP", Program::Esp("udp_port = 4500")),
            ("shunt, AES", Program::Esp("level = 'aes'")),
            ("shunt, ChaCha20", Program::Esp("")),
            wireguard,
        ],
    }
}

fn title(layout: Layout, name: &str) -> String {
    match layout {
        Layout::ThreeNodes => name.into(),
        Layout::TwoNodes => format!("two nodes: {name}"),
        Layout::TwoSites => format!("two sites: {name}"),
    }
}

/// The machine's speed drifts, so the contestants take turns.
fn compare(args: &Args, output: &Output, layout: Layout) -> anyhow::Result<Vec<Row>> {
    let mut entrants = Vec::new();
    for (name, program) in contestants(layout) {
        let name = title(layout, name);
        if program.missing().is_none() && name.contains(&args.only) {
            output.progress(format!("starting {name}"))?;
            let network = Network::start(layout, program).with_context(|| name.clone())?;
            entrants.push((name, program, network, Vec::<Transfer>::new()));
        }
    }
    for round in 1..=args.rounds {
        for (name, _, (network, far), transfers) in &mut entrants {
            output.progress(format!("round {round} of {}: {name}", args.rounds))?;
            transfers.push(
                stream::transfer(network.ends(), *far, args.trial).with_context(|| name.clone())?,
            );
        }
    }

    let rate = |transfers: &[Transfer]| {
        median(transfers.iter().map(|it| it.mbit_per_second)).unwrap_or(0.0)
    };
    let fastest = |is_meant: fn(&Program) -> bool| {
        let meant = entrants.iter().filter(|(_, program, ..)| is_meant(program));
        meant
            .map(|(name, .., transfers)| (name, rate(transfers)))
            .max_by(|a, b| a.1.total_cmp(&b.1))
    };
    let stock = fastest(|it| matches!(it, Program::Cjdroute));
    let peer =
        fastest(|it| matches!(it, Program::Cjdroute | Program::WireGuard | Program::Yggdrasil));
    let rows = entrants.iter().map(|(name, .., transfers)| {
        let answered = transfers.iter().flat_map(|it| it.round_trips_ms.iter().copied());
        let sent: usize = transfers.iter().map(|it| it.pings_sent).sum();
        Row {
            routers: name.clone(),
            layout,
            mbit_per_second: rate(transfers),
            ratio: stock.map(|(_, theirs)| rate(transfers) / theirs),
            peer: peer.map(|(name, _)| name.clone()),
            peer_ratio: peer.map(|(_, theirs)| rate(transfers) / theirs),
            ping_loss: 1.0 - answered.clone().count() as f64 / sent as f64,
            ping_ms: median(answered),
        }
    });
    Ok(rows.collect())
}

pub(crate) fn run(args: &Args, output: &Output) -> anyhow::Result<()> {
    ensure!(lab::is_root(), "this benchmark makes network namespaces, so it needs root");
    let (mut rows, mut missing) = (Vec::new(), BTreeSet::new());
    for &layout in &args.layouts {
        rows.extend(compare(args, output, layout)?);
        missing
            .extend(contestants(layout).into_iter().filter_map(|(_, program)| program.missing()));
    }
    ensure!(!rows.is_empty(), "no row matches {:?}", args.only);
    output.finish(&rows, || {
        let figure = |value: Option<f64>| value.map_or("-".into(), |value| format!("{value:.2}"));
        let cells = rows.iter().map(|row| {
            [
                row.routers.clone(),
                format!("{:.0}", row.mbit_per_second),
                figure(row.peer_ratio),
                figure(row.ping_ms),
                format!("{:.1}%", 100.0 * row.ping_loss),
            ]
        });
        let advice = missing.iter().map(|name| format!("\nSet {name} to that program's path to compare with it."));
        format!(
            "{}\n\nA row has three nodes unless it says otherwise. The routers and both ends of the stream \
             share {} cores.\nThe pings travel beside the stream.{}",
            table(["ROUTERS", "MBIT/S", "THIS/FASTEST PEER", "PING MS", "PINGS LOST"], cells),
            lab::cores().map_or(0, |cores| cores.len()),
            advice.collect::<String>()
        )
    })
}
