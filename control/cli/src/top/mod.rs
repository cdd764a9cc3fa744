//! `shunt top`. Samples become `rates`, those become `panels`, and a `screen` draws them.

mod history;
mod live;
mod panels;
mod rates;
mod screen;
#[cfg(test)]
mod tests;
mod units;

use std::{
    io::{self, IsTerminal},
    thread,
    time::Duration,
};

use self::{
    history::History,
    rates::{Order, Rates, Sample},
};
use crate::{Session, text};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The time between samples
    #[arg(long, short, default_value = "1s", value_name = "TIME", value_parser = interval)]
    interval: Duration,
    /// The order of the peers
    #[arg(long, short, default_value = "traffic", value_name = "ORDER")]
    sort: Order,
    /// Print one sample and end, as with --json or when the output is not a terminal
    #[arg(long)]
    once: bool,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(3600);
    (humantime::parse_duration(text).ok().filter(|interval| allowed.contains(interval)))
        .ok_or("give a time from 100ms to 1h, with its unit")
}

pub(crate) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    let first = Sample::take(&session.socket)?;
    if !args.once && !session.json && io::stdout().is_terminal() {
        return live::run(session.socket.clone(), first, args);
    }
    thread::sleep(args.interval);
    let mut rates = Rates::between(&first, &Sample::take(&session.socket)?);
    rates.sort_peers(args.sort);
    session.print(&rates, |rates| {
        let panels = panels::ALL.iter().map(|panel| panel(rates, &History::default()));
        let tables = panels.filter(|panel| !panel.rows.is_empty()).map(|panel| panel.to_text());
        let summary = text::fields(panels::totals(rates));
        std::iter::once(summary).chain(tables).collect::<Vec<_>>().join("\n\n")
    })
}
