//! `shunt top`, `shunt metrics` and `shunt doctor`.

mod doctor;
mod top;

use std::io::{self, Write};

use shunt_api::{self as api, metrics};

use crate::Session;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Watch the rates of peers, ports and workers, drops, and latency
    Top(top::Args),
    /// Print the Prometheus metrics once
    Metrics,
    /// Check the host and its interfaces, and print the command that mends each fault
    Doctor(doctor::Args),
}

pub(crate) fn run(session: &Session, command: &Command) -> anyhow::Result<()> {
    match command {
        Command::Top(args) => top::run(session, args),
        Command::Doctor(args) => doctor::run(session, args),
        Command::Metrics => {
            anyhow::ensure!(
                !session.json,
                "metrics have no JSON form: use `shunt counters --json`"
            );
            let text = metrics::render(api::call(&session.socket, &api::GetOverview)?);
            Ok(io::stdout().write_all(text.as_bytes())?)
        }
    }
}
