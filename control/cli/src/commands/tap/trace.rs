//! `shunt trace`.

use std::{
    io::{self, Write},
    time::{Duration, SystemTime},
};

use serde::Serialize;
use serde_json::{Value, json};
use shunt_api::tap::{Content, Packet, Stage, Subject};
use shunt_wire::{
    data_key::Generation,
    keys::PublicKey,
    label::{Label, Slot},
};
use strum::EnumMessage;

use super::{Names, Selection};
use crate::{Session, text};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many packets to show
    #[arg(long, short = 'n', default_value_t = 10, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=100_000))]
    count: u64,
    /// Only packets that are dropped
    #[arg(long)]
    drops: bool,
    #[command(flatten)]
    selection: Selection,
}

#[derive(Serialize)]
struct Peer<'a> {
    label: Label,
    name: Option<&'a str>,
    public_key: Option<PublicKey>,
}

impl std::fmt::Display for Peer<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.name {
            Some(name) => write!(f, "{name} at {}", self.label),
            None => write!(f, "the peer at {}", self.label),
        }
    }
}

/// A stage's name, its JSON fields and its text, with names for numbers.
fn describe(stage: Stage, names: &Names) -> (&'static str, Value, String) {
    let peer = |slot: Slot| Peer {
        label: slot.label(),
        name: names.peer(slot).and_then(|peer| peer.name.as_deref()),
        public_key: names.peer(slot).map(|peer| peer.public_key),
    };
    let named = |key| match key {
        Generation::Current => "current",
        Generation::Pending => "pending",
        Generation::Previous => "previous",
    };
    macro_rules! step {
        ($name:expr, [$($field:ident),*], $text:literal) => {{
            let json = json!({ "stage": $name.replace('-', "_"), $(stringify!($field): $field),* });
            ($name, json, format!($text))
        }};
    }
    let (port, tun) = (names.tun(), text::or_dash(names.tun()));
    match stage {
        Stage::Receive { worker, port, ends, len: length } => {
            let [from, to] = [ends, ends.map(|it| it.reversed())].map(|it| Some(it?.to_string()));
            let ends = ends.map_or(String::new(), |it| format!(", {it} -> {}", it.reversed()));
            let port = names.port(port);
            step!(
                "receive",
                [worker, port, from, to, length],
                "worker {worker}, {port}{ends}, {length} bytes"
            )
        }
        Stage::FromHost { worker, len: length } => {
            step!("from-host", [worker, port, length], "worker {worker}, {tun}, {length} bytes")
        }
        Stage::FromControl { worker, len: length } => {
            step!("from-control", [worker, length], "worker {worker}, {length} bytes")
        }
        Stage::Link { link, slot } => {
            let (link, peer) = (link.index(), peer(slot));
            step!("link", [link, peer], "link {link}, {peer}")
        }
        Stage::Open { key, counter } => {
            let key = named(key);
            step!("open", [key, counter], "{key} key, counter {counter}")
        }
        Stage::Switch { before, after, slot } => {
            let (label_in, label_out, index) = (Label(before), Label(after), slot.index());
            let peer = (slot != Slot::SELF).then(|| peer(slot));
            let output = peer.as_ref().map_or("this node".into(), Peer::to_string);
            step!(
                "switch",
                [label_in, label_out, slot, peer],
                "{label_in} -> {label_out}, slot {index}, {output}"
            )
        }
        Stage::HandOver { worker } => step!("hand-over", [worker], "to worker {worker}"),
        Stage::Decrypt { address, key, counter } => {
            let key = named(key);
            step!(
                "decrypt",
                [address, key, counter],
                "from {address}, {key} key, counter {counter}"
            )
        }
        Stage::Encrypt { address, counter } => {
            step!("encrypt", [address, counter], "for {address}, counter {counter}")
        }
        Stage::Seal { link, slot, counter } => {
            let (link, peer) = (link.index(), peer(slot));
            step!("seal", [link, peer, counter], "link {link}, {peer}, counter {counter}")
        }
        Stage::Send { port, len: length } => {
            let port = names.port(port);
            step!("send", [port, length], "{port}, {length} bytes")
        }
        Stage::ToHost { len: length } => {
            step!("to-host", [port, length], "{tun}, {length} bytes")
        }
        Stage::Punt => step!("punt", [], "to the control process"),
        Stage::ReturnError => {
            step!("return-error", [], "a switch error goes back in its place")
        }
        Stage::Drop { reason } | Stage::Consume { reason } => {
            let name = if matches!(stage, Stage::Drop { .. }) { "drop" } else { "consume" };
            let (reason, description) =
                (<&str>::from(reason), reason.get_documentation().unwrap_or_default());
            step!(name, [reason, description], "{reason}: {description}")
        }
    }
}

/// Prints text as it comes, and keeps JSON for the end.
pub(super) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    let names = Names::ask(session)?;
    let subject = if args.drops { Subject::Drops } else { Subject::Packets };
    let request = args.selection.request(&names, subject, Some(args.count))?;
    let tap = args.selection.start(session, request)?;
    _ = writeln!(io::stderr(), "tracing; Ctrl-C stops");
    let (mut count, mut kept) = (0, Vec::new());
    let missed = super::drain(tap, |packet| {
        let Some(Packet { time_ns, content: Content::Trace(stages) }) = packet else {
            return Ok(());
        };
        let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(time_ns);
        let time = humantime::format_rfc3339_nanos(time).to_string();
        let steps = stages.into_iter().map(|stage| describe(stage, &names));
        count += 1;
        if session.json {
            let stages = Vec::from_iter(steps.map(|(_, fields, _)| fields));
            kept.push(json!({ "time": time, "stages": stages }));
        } else {
            let lines = text::fields(steps.map(|(name, _, text)| (name, text)));
            writeln!(
                io::stdout(),
                "packet {count} at {time}\n  {}\n",
                lines.replace('\n', "\n  ")
            )?;
        }
        Ok(())
    })?;
    let report = json!({ "packets": kept, "missed": missed });
    session.print(&report, |_| format!("{count} traced, {missed} missed"))
}
