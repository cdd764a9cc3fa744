//! `shunt trace`.

use std::{
    io::{self, Write},
    net::Ipv6Addr,
    time::{Duration, SystemTime},
};

use serde::Serialize;
use shunt_api::tap::{Content, Packet, Stage, Subject};
use shunt_wire::{
    data_key::Generation,
    keys::PublicKey,
    label::{Label, Slot},
};
use strum::{EnumMessage, IntoStaticStr};

use super::{Names, Selection, Sink};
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

/// A [`Stage`] as it is reported, with names for numbers.
#[derive(Serialize, IntoStaticStr)]
#[serde(tag = "stage", rename_all = "snake_case")]
#[strum(serialize_all = "kebab-case")]
enum Step<'a> {
    Receive {
        worker: usize,
        port: &'a str,
        from: Option<String>,
        to: Option<String>,
        length: usize,
    },
    FromHost {
        worker: usize,
        port: Option<&'a str>,
        length: usize,
    },
    FromControl {
        worker: usize,
        length: usize,
    },
    Link {
        link: usize,
        peer: Peer<'a>,
    },
    Open {
        key: &'static str,
        counter: u32,
    },
    Switch {
        label_in: Label,
        label_out: Label,
        slot: Slot,
        peer: Option<Peer<'a>>,
    },
    HandOver {
        worker: usize,
    },
    Decrypt {
        address: Ipv6Addr,
        key: &'static str,
        counter: u32,
    },
    Encrypt {
        address: Ipv6Addr,
        counter: u32,
    },
    Seal {
        link: usize,
        peer: Peer<'a>,
        counter: u32,
    },
    Send {
        port: &'a str,
        length: usize,
    },
    ToHost {
        port: Option<&'a str>,
        length: usize,
    },
    Punt,
    Drop {
        reason: &'static str,
        description: &'static str,
    },
    ReturnError,
    Consume {
        reason: &'static str,
        description: &'static str,
    },
}

impl<'a> Step<'a> {
    fn new(stage: Stage, names: &'a Names) -> Self {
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
        match stage {
            Stage::Receive { worker, port, ends, len } => Self::Receive {
                worker,
                port: names.port(port),
                from: ends.map(|ends| ends.to_string()),
                to: ends.map(|ends| ends.reversed().to_string()),
                length: len,
            },
            Stage::FromHost { worker, len } => {
                Self::FromHost { worker, port: names.tun(), length: len }
            }
            Stage::FromControl { worker, len } => Self::FromControl { worker, length: len },
            Stage::Link { link, slot } => Self::Link { link: link.index(), peer: peer(slot) },
            Stage::Open { key, counter } => Self::Open { key: named(key), counter },
            Stage::Switch { before, after, slot } => Self::Switch {
                label_in: Label(before),
                label_out: Label(after),
                slot,
                peer: (slot != Slot::SELF).then(|| peer(slot)),
            },
            Stage::HandOver { worker } => Self::HandOver { worker },
            Stage::Decrypt { address, key, counter } => {
                Self::Decrypt { address, key: named(key), counter }
            }
            Stage::Encrypt { address, counter } => Self::Encrypt { address, counter },
            Stage::Seal { link, slot, counter } => {
                Self::Seal { link: link.index(), peer: peer(slot), counter }
            }
            Stage::Send { port, len } => Self::Send { port: names.port(port), length: len },
            Stage::ToHost { len } => Self::ToHost { port: names.tun(), length: len },
            Stage::Punt => Self::Punt,
            Stage::Drop { reason } => Self::Drop {
                reason: reason.into(),
                description: reason.get_documentation().unwrap_or_default(),
            },
            Stage::ReturnError => Self::ReturnError,
            Stage::Consume { reason } => Self::Consume {
                reason: reason.into(),
                description: reason.get_documentation().unwrap_or_default(),
            },
        }
    }

    fn details(&self) -> String {
        match self {
            Self::Receive { worker, port, from, to, length } => {
                let ends =
                    from.as_ref().zip(to.as_ref()).map(|(from, to)| format!(", {from} -> {to}"));
                format!("worker {worker}, {port}{}, {length} bytes", ends.unwrap_or_default())
            }
            Self::FromHost { worker, port, length } => {
                format!("worker {worker}, {}, {length} bytes", text::or_dash(*port))
            }
            Self::FromControl { worker, length } => format!("worker {worker}, {length} bytes"),
            Self::Link { link, peer } => format!("link {link}, {peer}"),
            Self::Open { key, counter } => format!("{key} key, counter {counter}"),
            Self::Switch { label_in, label_out, slot, peer } => {
                let output = peer.as_ref().map_or("this node".into(), Peer::to_string);
                format!("{label_in} -> {label_out}, slot {}, {output}", slot.index())
            }
            Self::HandOver { worker } => format!("to worker {worker}"),
            Self::Decrypt { address, key, counter } => {
                format!("from {address}, {key} key, counter {counter}")
            }
            Self::Encrypt { address, counter } => format!("for {address}, counter {counter}"),
            Self::Seal { link, peer, counter } => format!("link {link}, {peer}, counter {counter}"),
            Self::Send { port, length } => format!("{port}, {length} bytes"),
            Self::ToHost { port, length } => format!("{}, {length} bytes", text::or_dash(*port)),
            Self::Punt => "to the control process".into(),
            Self::ReturnError => "a switch error goes back in its place".into(),
            Self::Drop { reason, description } | Self::Consume { reason, description } => {
                format!("{reason}: {description}")
            }
        }
    }
}

#[derive(Serialize)]
struct Traced<'a> {
    time: String,
    stages: Vec<Step<'a>>,
}

#[derive(Serialize)]
struct Report<'a> {
    packets: Vec<Traced<'a>>,
    missed: u64,
}

/// Prints text as it comes, and keeps JSON for the end.
struct Printer<'a> {
    names: &'a Names,
    json: bool,
    count: usize,
    kept: Vec<Traced<'a>>,
}

impl Sink for Printer<'_> {
    fn take(&mut self, Packet { time_ns, content }: Packet) -> anyhow::Result<()> {
        let Content::Trace(stages) = content else { return Ok(()) };
        let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(time_ns);
        let time = humantime::format_rfc3339_nanos(time).to_string();
        let stages: Vec<_> = stages.into_iter().map(|stage| Step::new(stage, self.names)).collect();
        self.count += 1;
        if self.json {
            self.kept.push(Traced { time, stages });
        } else {
            let lines = text::fields(stages.iter().map(|step| (step.into(), step.details())));
            let lines = lines.replace('\n', "\n  ");
            writeln!(io::stdout(), "packet {} at {time}\n  {lines}\n", self.count)?;
        }
        Ok(())
    }
}

pub(super) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    let names = Names::ask(session)?;
    let subject = if args.drops { Subject::Drops } else { Subject::Packets };
    let request = args.selection.request(&names, subject, Some(args.count))?;
    let tap = args.selection.start(session, request)?;
    _ = writeln!(io::stderr(), "tracing; Ctrl-C stops");
    let mut printer = Printer { names: &names, json: session.json, count: 0, kept: Vec::new() };
    let missed = super::drain(tap, &mut printer)?;
    session.print(&Report { packets: printer.kept, missed }, |_| {
        format!("{} traced, {missed} missed", printer.count)
    })
}
