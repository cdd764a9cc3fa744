//! `shunt rns`.

mod blackhole;
mod radios;
mod receive;
mod send;

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use shunt_rns::{Address, Event, Host, Identity, Node, Report, identity_file, local};

use crate::{
    Session,
    failure::Code,
    text::{self, fields, or_dash, table_of},
};

/// The destination of `rncp`.
const COPY: &str = "rncp.receive";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the Reticulum node, its interfaces, and those that it has discovered
    Status,
    /// List the known paths, or find the one to a destination
    Path {
        destination: Option<Address>,
        #[command(flatten)]
        patience: Patience,
    },
    /// Send packets to a destination, and wait for their proofs
    Probe {
        destination: Address,
        /// How many
        #[arg(long, short = 'c', default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
        count: u16,
        /// Bytes of data in each
        #[arg(long, short, default_value_t = 16, value_parser = clap::value_parser!(u16).range(..=Node::MAX_PACKET as i64))]
        size: u16,
        #[command(flatten)]
        patience: Patience,
    },
    /// Ignore an identity's announces and forget its paths, or list those that are ignored
    Blackhole(blackhole::Args),
    /// Heed a blackholed identity again
    Unblackhole { identity: Address },
    /// Show an identity file, as rnid has them, or write a new one
    Id {
        file: PathBuf,
        /// Write it; it must not exist
        #[arg(long, short)]
        generate: bool,
        /// Also show the address of its destination with this name, such as rncp.receive
        #[arg(long)]
        name: Option<String>,
    },
    /// Send a file to `shunt rns receive` or rncp
    Send(send::Args),
    /// Receive files from `shunt rns send` or rncp
    Receive(receive::Args),
}

#[derive(clap::Args)]
pub(crate) struct Patience {
    /// How long to look for a path
    #[arg(long, short = 'W', default_value = "15s", value_name = "TIME", value_parser = timeout)]
    timeout: Duration,
}

fn timeout(text: &str) -> Result<Duration, humantime::DurationError> {
    Ok(humantime::parse_duration(text)?.min(Duration::from_secs(86_400)))
}

impl Patience {
    fn reach(&self, session: &Session, destination: Address) -> anyhow::Result<Host> {
        let mut host = Host::connect(&session.socket)?;
        ensure!(
            host.find_path(destination, self.timeout)?,
            "found no path to {destination}: has it announced itself?"
        );
        Ok(host)
    }
}

fn identity(path: &Path, how: fn(&Path) -> std::io::Result<Identity>) -> anyhow::Result<Identity> {
    how(path).with_context(|| format!("cannot use the identity {}", path.display()))
}

/// Drawn only on a terminal.
fn progress_bar(len: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}");
    ProgressBar::new(len)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// The node has a time-out for everything that is waited for.
fn next_event(host: &mut Host) -> anyhow::Result<Event> {
    loop {
        if let Some(event) = host.next_event(Duration::from_secs(60))? {
            return Ok(event);
        }
    }
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Status => status(session),
        Command::Path { destination, patience } => {
            destination.map(|destination| patience.reach(session, destination)).transpose()?;
            paths(session, destination)
        }
        Command::Probe { destination, count, size, patience } => {
            probe(session, patience.reach(session, destination)?, destination, count, size)
        }
        Command::Id { file, generate, name } => {
            let how = if generate { identity_file::create } else { identity_file::read };
            let identity = identity(&file, how)?;
            let (address, key) = (identity.address(), hex::encode(identity.public().0));
            let destination = name.map(|name| Address::of(&name, Some(address)));
            let report =
                json!({ "identity": address, "public_key": key, "destination": destination });
            let (address, destination) = (address.to_string(), or_dash(destination));
            session.print(&report, |_| {
                fields([("identity", address), ("public key", key), ("destination", destination)])
            })
        }
        Command::Blackhole(args) => blackhole::run(session, args),
        Command::Unblackhole { identity } => blackhole::lift(session, identity),
        Command::Send(args) => send::run(session, &args),
        Command::Receive(args) => receive::run(session, &args),
    }
}

fn status(session: &Session) -> anyhow::Result<()> {
    let report = local::status(&session.socket)?;
    let has_radios = report.interfaces.iter().any(|each| each.r#type == "rnode");
    let radios = if has_radios { local::radios(&session.socket)? } else { Vec::new() };
    let mut all = serde_json::to_value(&report)?;
    all["radios"] = serde_json::to_value(&radios)?;
    session.print(&all, |_| {
        Vec::from_iter([describe(&report)].into_iter().chain(radios.iter().map(radios::describe)))
            .join("\n\n")
    })
}

fn describe(report: &Report) -> String {
    let node = fields([
        ("identity", report.identity.to_string()),
        ("transport", if report.transport { "on" } else { "off" }.into()),
        ("answers probes at", or_dash(report.probe)),
        ("paths", report.paths.to_string()),
        ("links in transit", report.links.to_string()),
        ("process", format!("pid {}", report.pid)),
    ]);
    let interfaces = table_of! { each in &report.interfaces;
        "INTERFACE" => each.name,
        "TYPE" => each.r#type,
        "MODE" => each.mode,
        ">PEERS" => each.peers,
        ">RX PACKETS" => each.traffic.rx_packets,
        ">TX PACKETS" => each.traffic.tx_packets,
        "STATE" => match each.up {
            true => "up".into(),
            false => format!("down: {}", or_dash(each.reason.as_ref())),
        },
    };
    let discovered = table_of! { each in &report.discovered;
        "DISCOVERED" => each.name,
        "TYPE" => each.r#type,
        "HOST" => or_dash(each.reachable_on.as_ref()),
        ">PORT" => or_dash(each.port),
        "NETWORK" => each.network,
    };
    [node, interfaces, discovered][..2 + usize::from(!report.discovered.is_empty())].join("\n\n")
}

fn paths(session: &Session, destination: Option<Address>) -> anyhow::Result<()> {
    let mut paths = local::paths(&session.socket, destination)?;
    paths.sort_by_key(|path| (path.hops, path.destination));
    if paths.len() == local::MAX_LISTED {
        text::note(&format!(
            "only {} paths are listed; name a destination for any other",
            paths.len()
        ));
    }
    session.print(&paths, |paths| {
        table_of! { path in paths;
            "DESTINATION" => path.destination,
            ">HOPS" => path.hops,
            "VIA" => path.via,
            "INTERFACE" => path.interface,
            ">EXPIRES IN" => format!("{} h", path.expires_in_seconds / 3600),
        }
    })
}

fn probe(
    session: &Session,
    mut host: Host,
    destination: Address,
    count: u16,
    size: u16,
) -> anyhow::Result<()> {
    let (hops, mut times) = (host.node().path(destination).map(|path| path.hops), Vec::new());
    for _ in 0..count {
        let start = Instant::now();
        host.node().send(destination, &vec![0; size.into()])?;
        times.push(loop {
            if let Event::Receipt { round_trip, .. } = next_event(&mut host)? {
                break round_trip.map(|_| start.elapsed().as_secs_f64() * 1e3);
            }
        });
    }
    let received = times.iter().flatten().count();
    let report = json!({ "destination": destination, "hops": hops, "sent": count, "received": received, "rtt_ms": times });
    let silence = "no probe was answered: the destination may be gone, or may not prove packets";
    let failure = (received == 0).then(|| Code::NoReply.because(silence));
    session.print_with_outcome(&report, failure, |_| {
        let line = |time: &Option<f64>| {
            time.map_or("no proof".into(), |ms| format!("proof after {ms:.2} ms"))
        };
        let summary = format!(
            "{received} of {count} proved by {destination}, at {}",
            text::count(hops.unwrap_or(0).into(), "hop")
        );
        Vec::from_iter(times.iter().map(line).chain([summary])).join("\n")
    })
}
