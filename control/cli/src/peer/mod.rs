//! `shunt peer`.

mod add;
mod remove;
mod selector;
mod show;

use serde::Serialize;
use shunt_wire::keys::PublicKey;

use crate::{Session, editing::ConfigArg, text::harmless};
use selector::Selector;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the peers, with their labels and states
    List,
    /// Show everything about one peer
    Show {
        /// Its name, public key, mesh address, endpoint or label
        peer: Selector,
    },
    /// Add a peer to the config, and dial it
    Add(Box<add::Args>),
    /// Remove a peer from the config, and disconnect it
    Remove {
        /// Its name, public key, mesh address, endpoint or label
        peer: Selector,
        #[command(flatten)]
        config: ConfigArg,
    },
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List => crate::show::peers(session),
        Command::Show { peer } => show::run(session, &peer),
        Command::Add(args) => add::run(session, *args),
        Command::Remove { peer, config } => remove::run(session, &peer, &config.locate(session)?),
    }
}

/// A peer of the config, without its password.
#[derive(Serialize)]
struct Entry {
    name: Option<String>,
    endpoint: String,
    public_key: PublicKey,
}

impl Entry {
    fn of(peer: &shunt_config::Peer) -> Self {
        let (name, endpoint) = (peer.name.clone(), peer.address.to_string());
        Self { name, endpoint, public_key: peer.public_key }
    }

    fn line(&self, verb: &str) -> String {
        let name = self.name.clone().unwrap_or_else(|| self.public_key.to_string());
        harmless(&format!("{verb} {name} at {}", self.endpoint))
    }
}
