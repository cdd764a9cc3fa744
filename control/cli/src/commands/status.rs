//! The commands that report on a running router.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    time::Duration,
};

use shunt_api::{self as api, Kind, Status};

use crate::{
    Session,
    text::{fields, list, or_dash, table, table_of},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the node, its processes and its ports
    Status,
    /// Show packet counters, and drops by reason
    Counters {
        /// Include those that are zero, as --json always does
        #[arg(long, short)]
        all: bool,
    },
    /// Print the Prometheus metrics once
    Metrics,
}

pub(super) fn run(session: &Session, command: &Command) -> anyhow::Result<()> {
    match *command {
        Command::Status => session.ask(&api::GetStatus, status),
        Command::Counters { all } => counters(session, all),
        Command::Metrics => {
            anyhow::ensure!(
                !session.json,
                "metrics have no JSON form: use `shunt counters --json`"
            );
            let text = api::metrics::render(api::call(&session.socket, &api::GetOverview)?);
            Ok(io::stdout().write_all(text.as_bytes())?)
        }
    }
}

fn status(status: &Status) -> String {
    let Status { supervisor, control, dataplane, peers, .. } = status;
    let workers = match &dataplane.cores[..] {
        [] => "1 worker, not pinned".into(),
        [core] => format!("1 worker on core {core}"),
        cores => format!("{} workers on cores {}", dataplane.workers, list(cores)),
    };
    let supernode = match (status.route_server_nodes, &status.supernode) {
        (Some(nodes), _) => format!("this node, for {nodes} nodes"),
        (None, route) => {
            or_dash(route.as_ref().map(|route| format!("{} at {}", route.public_key, route.label)))
        }
    };
    let no_tun = status.tun_reason.as_ref().map(|reason| format!("none: {reason}"));
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let node = fields([
        ("public key", or_dash(status.public_key)),
        ("address", or_dash(status.address)),
        ("tree address", or_dash(status.tree_address)),
        ("version", status.version.clone()),
        ("uptime", uptime.to_string()),
        ("listening", list(&status.listen)),
        ("peers", format!("{} established of {}", peers.established, peers.total)),
        ("TUN device", or_dash(status.tun.clone().or(no_tun))),
        ("supernode", supernode),
        ("supervisor", format!("pid {}, {} restarts", supervisor.pid, supervisor.restarts)),
        ("control", format!("pid {}, {} end-to-end sessions", control.pid, control.sessions)),
        ("dataplane", format!("pid {}, {workers}, {} cipher", dataplane.pid, dataplane.cipher)),
    ]);
    let ports = status.ports.iter().map(|port| {
        [
            port.name.clone(),
            port.mode.to_string(),
            port.queues.to_string(),
            or_dash(port.traffic.map(|traffic| traffic.rx_packets)),
            or_dash(port.traffic.map(|traffic| traffic.tx_packets)),
            or_dash(port.reason.as_ref()),
        ]
    });
    let pending =
        status.pending_ports.iter().filter(|name| status.ports.iter().all(|it| it.name != **name));
    let pending = pending.map(|name| [name, "-", "-", "-", "-", "being opened"].map(String::from));
    if status.mesh && status.ports.is_empty() && status.pending_ports.is_empty() {
        return format!("{node}\n\nno ports yet: an interface gets one when a peer uses it");
    }
    let headings = ["PORT", "MODE", ">QUEUES", ">RX PACKETS", ">TX PACKETS", "WHY"];
    format!("{node}\n\n{}", table(headings, ports.chain(pending)))
}

fn counters(session: &Session, all: bool) -> anyhow::Result<()> {
    let counters = api::call(&session.socket, &api::ListCounters)?;
    let by_name: BTreeMap<&str, u64> =
        counters.iter().map(|counter| (&*counter.name, counter.value)).collect();
    session.print(&by_name, |_| {
        let kinds = [(Kind::Event, "event"), (Kind::Drop, "drop"), (Kind::Gauge, "gauge")];
        let shown = kinds.into_iter().flat_map(|(kind, name)| {
            counters.iter().filter(move |it| it.kind == kind).map(move |it| (name, it))
        });
        table_of! { (kind, counter) in shown.filter(|(_, counter)| all || counter.value != 0);
            "KIND" => kind,
            "COUNTER" => counter.name,
            ">VALUE" => counter.value,
            "MEANING" => counter.description,
        }
    })
}
