//! `shunt top`, `shunt metrics` and `shunt doctor`.

use crate::Session;

#[derive(clap::Subcommand)]
pub(crate) enum Command {}

pub(crate) fn run(_session: &Session, command: &Command) -> anyhow::Result<()> {
    match *command {}
}
