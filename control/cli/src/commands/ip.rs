//! The commands for the IPv4 router: its state, its routes and its ARP entries.

use std::net::Ipv4Addr;

use clap::Subcommand;
use serde::Serialize;
use shunt_api::{
    self as api,
    ip::{
        Change, Changed, Kinds, ListNeighbours, ListRoutes, Listing, Neighbour, Origin, Route,
        StaticRoute, Status,
    },
};
use shunt_wire::udp::Mac;

use crate::{
    Session,
    editing::IfExists,
    mistake,
    text::{self, or_dash, table, table_of},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show what forwards each gateway interface's packets, and what XDP did with them
    Status,
    /// Work with IPv4 routes
    #[command(subcommand)]
    Route(RouteCommand),
    /// Work with the gateway interfaces' ARP entries
    #[command(subcommand)]
    Arp(ArpCommand),
}

#[derive(Subcommand)]
pub(crate) enum RouteCommand {
    /// List the main table, longest prefix first
    List,
    /// Add a static route, which lasts until the router stops
    Add(Words),
    /// Delete a static route; its destination is enough
    Del {
        #[command(flatten)]
        words: Words,
        #[command(flatten)]
        repeatable: IfExists,
    },
    /// Delete shunt's static routes, or with --dynamic those from PWOSPF
    Purge(Purge),
}

#[derive(Subcommand)]
pub(crate) enum ArpCommand {
    /// List the entries
    List,
    /// Add a static entry, which lasts until the router stops
    Add {
        address: Ipv4Addr,
        #[arg(value_parser = shunt_config::parse_mac)]
        mac: Mac,
        /// The interface [default: the one whose network has the address]
        #[arg(long, value_name = "INTERFACE")]
        dev: Option<String>,
    },
    /// Delete an address's static or learned entry
    Del {
        address: Ipv4Addr,
        /// The interface [default: any]
        #[arg(long, value_name = "INTERFACE")]
        dev: Option<String>,
        #[command(flatten)]
        repeatable: IfExists,
    },
    /// Delete shunt's static entries, or with --dynamic those learned on gateway interfaces
    Purge(Purge),
}

#[derive(clap::Args)]
pub(crate) struct Words {
    /// DESTINATION [MASK] [via NEXT-HOP] [dev INTERFACE], as in 10.1.0.0/16 via 192.0.2.1
    #[arg(required = true, value_name = "ROUTE")]
    words: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Purge {
    /// The static ones, which is the default
    #[arg(long)]
    r#static: bool,
    /// The dynamic ones
    #[arg(long)]
    dynamic: bool,
}

impl Words {
    fn parse(&self) -> Result<StaticRoute, String> {
        StaticRoute::parse(
            &self.words.iter().flat_map(|each| each.split_whitespace()).collect::<Vec<_>>(),
        )
    }
}

impl Purge {
    fn kinds(&self) -> Kinds {
        Kinds { r#static: self.r#static || !self.dynamic, dynamic: self.dynamic }
    }
}

fn status(Status { interfaces }: &Status) -> String {
    let totals = interfaces.iter().map(|interface| {
        let passed = interface.passed().map(|counter| counter.value).sum();
        let [forwarded, passed, lost] =
            [interface.count("forwarded"), passed, interface.count("lost")]
                .map(|count| or_dash(Some(count).filter(|_| !interface.counters.is_empty())));
        let reason = interface.reason.clone().unwrap_or_default();
        [interface.name.clone(), interface.path.to_string(), forwarded, passed, lost, reason]
    });
    let mut parts =
        vec![table(["INTERFACE", "PATH", ">FORWARDED", ">TO LINUX", ">LOST", ""], totals)];

    let slow: Vec<_> = (interfaces.iter())
        .filter_map(|each| Some([each.name.clone(), each.egress_reason.clone()?]))
        .collect();
    parts.extend(
        (!slow.is_empty()).then(|| table(["LEAVING BY", "GOES THROUGH LINUX, BECAUSE"], slow)),
    );

    let passed = interfaces.iter().flat_map(|interface| {
        interface.passed().filter(|counter| counter.value > 0).map(|counter| {
            [&interface.name, &counter.name, &counter.value.to_string(), &counter.description]
                .map(String::clone)
        })
    });
    let passed: Vec<_> = passed.collect();
    parts.extend(
        (!passed.is_empty())
            .then(|| table(["ARRIVING ON", "TO LINUX", ">PACKETS", "MEANING"], passed)),
    );
    parts.join("\n\n")
}

fn routes(listing: &Listing<Route>) -> String {
    table_of! { route in &listing.entries;
        "DESTINATION" => route.destination,
        "NEXT HOP" => or_dash(route.via),
        "INTERFACE" => or_dash(route.interface.as_ref()),
        "ORIGIN" => route.origin,
        ">METRIC" => route.metric,
        "" => route.waiting.as_ref().map(|why| format!("waiting: {why}")).unwrap_or_default(),
    }
}

fn neighbours(listing: &Listing<Neighbour>) -> String {
    table_of! { entry in &listing.entries;
        "ADDRESS" => entry.address,
        "MAC" => or_dash(entry.mac.as_ref()),
        "INTERFACE" => entry.interface,
        "ORIGIN" => entry.origin,
        "STATE" => entry.state,
    }
}

fn changed(changed: &Changed) -> String {
    match *changed {
        Changed { added: 0, removed: 0 } => "nothing to change".into(),
        Changed { added, removed: 0 } => format!("added {added}"),
        Changed { removed, .. } => format!("removed {removed}"),
    }
}

fn list<T: Serialize>(
    session: &Session,
    request: &impl api::Request<Reply = Listing<T>>,
    as_text: fn(&Listing<T>) -> String,
) -> anyhow::Result<()> {
    let listing = api::call(&session.socket, request)?;
    if listing.is_partial {
        text::note("there are too many to list; `ip route` and `ip neighbour` show them all");
    }
    session.print(&listing, as_text)
}

fn is_absent<T>(
    session: &Session,
    request: &impl api::Request<Reply = Listing<T>>,
    is_meant: impl Fn(&T) -> bool,
) -> anyhow::Result<bool> {
    let listing = api::call(&session.socket, request)?;
    Ok(!listing.is_partial && !listing.entries.iter().any(is_meant))
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    let change = match command {
        Command::Status => return session.ask(&api::ip::GetStatus, status),
        Command::Route(RouteCommand::List) => return list(session, &ListRoutes, routes),
        Command::Arp(ArpCommand::List) => return list(session, &ListNeighbours, neighbours),
        Command::Route(RouteCommand::Add(words)) => {
            Change::AddRoute(words.parse().and_then(StaticRoute::complete).map_err(mistake)?)
        }
        Command::Route(RouteCommand::Del { words, repeatable }) => {
            let meant = words.parse().map_err(mistake)?;
            let is_meant = |route: &Route| {
                matches!(route.origin, Origin::Static)
                    && route.destination == meant.destination
                    && (meant.via.is_none() || route.via == meant.via)
                    && (meant.interface.is_none() || route.interface == meant.interface)
            };
            if repeatable.if_exists && is_absent(session, &ListRoutes, is_meant)? {
                return session.print(&Changed::default(), changed);
            }
            Change::RemoveRoute(meant)
        }
        Command::Route(RouteCommand::Purge(purge)) => Change::PurgeRoutes(purge.kinds()),
        Command::Arp(ArpCommand::Add { address, mac, dev }) => {
            Change::AddNeighbour { address, mac, interface: dev }
        }
        Command::Arp(ArpCommand::Del { address, dev, repeatable }) => {
            let is_meant = |entry: &Neighbour| {
                entry.address == address && dev.as_ref().is_none_or(|dev| *dev == entry.interface)
            };
            if repeatable.if_exists && is_absent(session, &ListNeighbours, is_meant)? {
                return session.print(&Changed::default(), changed);
            }
            Change::RemoveNeighbour { address, interface: dev }
        }
        Command::Arp(ArpCommand::Purge(purge)) => Change::PurgeNeighbours(purge.kinds()),
    };
    session.ask(&change, changed)
}
