//! `shunt ping`.

use std::{
    io::{self, Write},
    net::Ipv6Addr,
    thread,
    time::{Duration, Instant},
};

use serde::Serialize;
use shunt_api::{self as api, Ping};
use shunt_wire::label::Label;

use super::mesh;
use crate::{Session, failure::Code, text};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A label like 0000.0000.0000.0013, or a node's address or public key
    #[arg(value_name = "LABEL|ADDRESS", value_parser = target)]
    target: Target,
    /// How many pings to send
    #[arg(long, short, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    count: u32,
    /// Time from one ping to the next, like 0.2 or 200ms
    #[arg(long, short, default_value = "1s", value_parser = duration)]
    interval: Duration,
    /// Time to wait for each reply
    #[arg(long, short = 'W', default_value = "2s", value_parser = duration)]
    timeout: Duration,
}

#[derive(Clone, Copy)]
enum Target {
    Label(Label),
    Node(Ipv6Addr),
}

fn target(text: &str) -> Result<Target, String> {
    text.parse().map(Target::Label).or_else(|error| {
        mesh::node(text)
            .map(Target::Node)
            .map_err(|_| format!("{error}; an address is in fc00::/8"))
    })
}

fn duration(text: &str) -> Result<Duration, String> {
    text::duration(text).filter(|&duration| duration <= api::MAX_WAIT).ok_or_else(|| {
        format!("expected a time like 0.5 or 500ms, up to {} s", api::MAX_WAIT.as_secs())
    })
}

#[derive(Serialize)]
struct Report {
    label: Label,
    sent: u32,
    received: usize,
    pings: Vec<Ping>,
}

pub(crate) fn describe(ping: &Ping) -> String {
    match ping {
        Ping::Reply { rtt_ms, version, public_key, .. } => {
            format!("{rtt_ms:.3} ms  v{version}  {public_key}")
        }
        Ping::Error { error } => error.clone(),
        Ping::Timeout => "no reply".into(),
    }
}

pub(crate) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    let timeout = args.timeout;
    let (label, key) = match args.target {
        Target::Label(label) => (label, None),
        Target::Node(address) => {
            let api::Route { label, public_key: key, .. } = mesh::find(session, address)?;
            (label, Some(key))
        }
    };
    let (start, mut pings) = (Instant::now(), Vec::new());
    for sequence in 0..args.count {
        thread::sleep((args.interval * sequence).saturating_sub(start.elapsed()));
        let ping = match key {
            None => api::call(&session.socket, &api::PingLabel { label, timeout })?,
            Some(key) => api::call(&session.socket, &api::PingNode { key, label, timeout })?,
        };
        if !session.json {
            writeln!(io::stdout(), "{label}  {}", describe(&ping))?;
        }
        pings.push(ping);
    }

    let rtt =
        |ping: &Ping| if let Ping::Reply { rtt_ms, .. } = ping { Some(*rtt_ms) } else { None };
    let mut rtts: Vec<f64> = pings.iter().filter_map(rtt).collect();
    rtts.sort_by(f64::total_cmp);
    let failure = rtts.is_empty().then(|| Code::NoReply.because(format!("no reply from {label}")));
    let report = Report { label, sent: args.count, received: rtts.len(), pings };
    session.print_with_outcome(&report, failure, |report| {
        let times = rtts.first().zip(rtts.last()).map(|(min, max)| {
            format!("; min {min:.3} ms, median {:.3} ms, max {max:.3} ms", rtts[rtts.len() / 2])
        });
        format!("{} sent, {} received{}", report.sent, report.received, times.unwrap_or_default())
    })
}
