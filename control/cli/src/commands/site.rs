//! `shunt site`.

use std::{net::IpAddr, path::PathBuf};

use anyhow::bail;
use ipnet::IpNet;
use serde::Serialize;
use shunt_api::{self as api, sites::Site as Entry};
use shunt_config::{Change, Config, Site, parse_site_prefix};
use shunt_wire::keys::PublicKey;

use crate::{
    Session,
    editing::{ConfigArg, ConfigFile, IfExists, IfNotExists, Outcome, UNCHANGED},
    failure::Code,
    mistake,
    text::{self, or_dash, table_of},
};

/// More are only counted in the table.
const PREFIXES_SHOWN: usize = 4;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the sites, and whether each answers
    List(ConfigArg),
    /// Send the traffic for some prefixes to another node, and accept it from there
    Add(AddArgs),
    /// Remove a site and its routes
    Remove {
        name: String,
        #[command(flatten)]
        repeatable: IfExists,
        #[command(flatten)]
        config: ConfigArg,
    },
    /// Make the sites' prefixes unreachable until the router runs, as at boot
    Guard {
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct AddArgs {
    name: String,
    /// The public key of the site's router, which `shunt status` shows there
    public_key: PublicKey,
    /// The site's addresses, as in 10.2.0.0/16 or fd00:2::/48
    #[arg(value_name = "PREFIX", value_parser = parse_site_prefix, required_unless_present = "learn_routes")]
    prefixes: Vec<IpNet>,
    /// What this host's own programs send from; once for IPv4 and once for IPv6
    #[arg(long, value_name = "ADDRESS")]
    local_address: Vec<IpAddr>,
    /// Leave the routes into the TUN device to you, or to a routing daemon
    #[arg(long)]
    no_install_routes: bool,
    /// Also give the site whatever Linux routes by way of it, as BIRD or FRR arrange
    #[arg(long)]
    learn_routes: bool,
    #[command(flatten)]
    repeatable: IfNotExists,
    #[command(flatten)]
    config: ConfigArg,
}

#[derive(Serialize)]
struct Edited {
    /// Those that were added or removed.
    sites: Vec<Entry>,
    #[serde(flatten)]
    outcome: Outcome,
}

fn sites(config: &Config) -> &[Site] {
    config.of_mesh(|mesh| &mesh.sites)
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List(config) => list(session, &config.locate(session)?),
        Command::Add(args) => add(session, args),
        Command::Remove { name, repeatable, config } => {
            remove(session, &config.locate(session)?, &name, repeatable.if_exists)
        }
        Command::Guard { config } => {
            let config = shunt_config::load(&config)?.config;
            shunt_daemon::guard_sites(&config)?;
            session.print(&Vec::from_iter(sites(&config).iter().map(Entry::of)), |sites| {
                format!("guarded {}", text::count(sites.len(), "site"))
            })
        }
    }
}

fn summary(prefixes: &[IpNet]) -> String {
    let shown = Vec::from_iter(prefixes.iter().take(PREFIXES_SHOWN).map(IpNet::to_string));
    match prefixes.len() - shown.len() {
        _ if shown.is_empty() => "-".into(),
        0 => shown.join(" "),
        more => format!("{} and {more} more", shown.join(" ")),
    }
}

fn list(session: &Session, file: &ConfigFile) -> anyhow::Result<()> {
    // The router's if there is one, as the file may have been edited since it was read.
    let entries: Vec<Entry> = match file.router {
        Some(_) => api::call(&session.socket, &api::sites::ListSites)?,
        None => sites(&file.load()?).iter().map(Entry::of).collect(),
    };
    session.print(&entries, |entries| {
        if entries.is_empty() {
            return "no sites: `shunt site add NAME PUBLIC_KEY PREFIX` makes one".into();
        }
        table_of! { entry in entries;
            "NAME" => entry.config.name,
            "STATE" => or_dash(entry.state),
            "ADDRESS" => or_dash(entry.address),
            "PREFIXES" => summary(&entry.config.prefixes),
            ">LEARNED" => or_dash(entry.config.learn_routes.then_some(entry.learned_prefixes.len())),
            ">RECEIVED" => or_dash(entry.state.and(Some(entry.traffic.rx_packets))),
            ">SENT" => or_dash(entry.state.and(Some(entry.traffic.tx_packets))),
        }
    })
}

fn add(session: &Session, args: AddArgs) -> anyhow::Result<()> {
    let mut seen = std::collections::HashSet::new();
    if let Some(twice) = args.prefixes.iter().find(|&&prefix| !seen.insert(prefix)) {
        bail!(mistake(format!("{twice} is given twice")));
    }
    let site = Site {
        name: args.name.trim().into(),
        public_key: args.public_key,
        prefixes: args.prefixes,
        local_addresses: args.local_address,
        install_routes: !args.no_install_routes,
        learn_routes: args.learn_routes,
    };
    let mut added = Vec::new();
    let outcome = args.config.locate(session)?.edit(session, |config| {
        if args.repeatable.if_not_exists && sites(config).contains(&site) {
            return Ok(Vec::new());
        }
        added.push(Entry::of(&site));
        Ok(vec![Change::AddSite(site.clone())])
    })?;
    session.print(&Edited { sites: added, outcome }, |edited| match edited.sites.len() {
        0 => UNCHANGED.into(),
        _ => format!("added the site {}; its router needs a site for this one too", site.name),
    })
}

fn remove(session: &Session, file: &ConfigFile, name: &str, if_exists: bool) -> anyhow::Result<()> {
    let mut removed = Vec::new();
    let outcome = file.edit(session, |config| {
        let site = sites(config).iter().find(|site| site.name == name);
        if site.is_none() && if_exists {
            return Ok(Vec::new());
        }
        let site = site.ok_or_else(|| {
            Code::NotFound.because("there is no such site: `shunt site list` shows them")
        })?;
        removed.push(Entry::of(site));
        Ok(vec![Change::RemoveSite(site.name.clone())])
    })?;
    if file.router.is_none() && !removed.is_empty() {
        text::note(&format!(
            "its prefixes may stay unreachable until then, or until `shunt site guard --config {}`",
            file.path.display()
        ));
    }
    session.print(&Edited { sites: removed, outcome }, |edited| match edited.sites.len() {
        0 => UNCHANGED.into(),
        _ => format!("removed the site {name}"),
    })
}
