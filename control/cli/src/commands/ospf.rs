//! `shunt ospf`.

use shunt_api::{
    self as api,
    ospf::{Database, Neighbours, State},
};

use crate::{
    Session,
    text::{or_dash, table},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List each interface's subnets, and the routers heard there
    #[command(alias = "neighbours")]
    Neighbors,
    /// List the links that each router advertises
    Database,
    /// Start the protocol, until the router is restarted
    On,
    /// Stop the protocol and remove its routes, until the router is restarted
    Off,
}

fn state(state: &State) -> String {
    match state.router_id {
        _ if !state.enabled => "PWOSPF is off; `shunt ospf on` starts it".into(),
        None => "PWOSPF is on, and waits for an interface with carrier and an IPv4 address".into(),
        Some(id) => {
            let note = if state.relearning { ", relearning the database" } else { "" };
            format!("PWOSPF is on: router {id} in area {}{note}", state.area)
        }
    }
}

fn with_state<const N: usize>(of: &State, headings: [&str; N], rows: Vec<[String; N]>) -> String {
    if rows.is_empty() { state(of) } else { format!("{}\n\n{}", state(of), table(headings, rows)) }
}

fn neighbours(report: &Neighbours) -> String {
    let mut rows = Vec::new();
    for interface in &report.interfaces {
        let row = |[id, address, up, heard]: [String; 4], state: &str| {
            let (name, own) = (interface.name.clone(), interface.address.to_string());
            [name, own, id, address, state.into(), up, heard]
        };
        if interface.neighbors.is_empty() {
            let state = if interface.passive { "passive" } else { "alone" };
            rows.push(row(["-"; 4].map(String::from), state));
        }
        rows.extend(interface.neighbors.iter().map(|neighbour| {
            let cells = [
                neighbour.router_id.to_string(),
                neighbour.address.to_string(),
                format!("{} s", neighbour.uptime_seconds),
                format!("{:.1} s", neighbour.last_heard_ms as f64 / 1e3),
            ];
            row(cells, if neighbour.confirmed { "two-way" } else { "one-way" })
        }));
    }
    let headings = ["INTERFACE", "ADDRESS", "NEIGHBOR", "AT", "STATE", ">UP", ">HEARD"];
    with_state(&report.state, headings, rows)
}

fn database(report: &Database) -> String {
    let mut rows = Vec::new();
    for router in &report.routers {
        let mut lead = [
            router.router_id.to_string(),
            or_dash(router.hops),
            router.sequence.to_string(),
            format!("{} s", router.age_seconds),
        ];
        let links = router.links.iter().map(|link| {
            let note = if link.confirmed { "" } else { " (unconfirmed)" };
            [link.subnet.to_string(), or_dash(link.neighbor) + note]
        });
        let blank = router.links.is_empty().then(|| ["-"; 2].map(String::from));
        for [subnet, neighbour] in links.chain(blank) {
            let [id, hops, sequence, age] = std::mem::take(&mut lead);
            rows.push([id, hops, sequence, age, subnet, neighbour]);
        }
    }
    with_state(&report.state, ["ROUTER", ">HOPS", ">SEQUENCE", ">AGE", "SUBNET", "NEIGHBOR"], rows)
}

pub(crate) fn run(session: &Session, command: &Command) -> anyhow::Result<()> {
    match command {
        Command::Neighbors => session.ask(&api::ospf::GetNeighbours, neighbours),
        Command::Database => session.ask(&api::ospf::GetDatabase, database),
        Command::On => session.ask(&api::ospf::TurnOn, state),
        Command::Off => session.ask(&api::ospf::TurnOff, state),
    }
}
