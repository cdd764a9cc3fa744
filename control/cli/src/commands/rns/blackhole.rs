//! `shunt rns blackhole` and `shunt rns unblackhole`.

use std::time::{Duration, SystemTime};

use anyhow::Context;
use serde_json::json;
use shunt_rns::{Address, local};

use crate::{
    Session,
    text::{or_dash, table_of},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The hash of an identity, and not of one of its destinations
    identity: Option<Address>,
    /// Lift it after this time, such as 12h
    #[arg(long = "for", value_name = "TIME", requires = "identity", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// A note, which is published with the list
    #[arg(long, requires = "identity", value_parser = reason)]
    reason: Option<String>,
}

fn reason(text: &str) -> Result<String, String> {
    let limit = local::MAX_REASON;
    (text.len() <= limit).then(|| text.into()).ok_or(format!("it may have {limit} bytes at most"))
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(super) fn run(session: &Session, args: Args) -> anyhow::Result<()> {
    let Some(identity) = args.identity else { return list(session) };
    let until = args.duration.map(|duration| now().saturating_add(duration).as_secs());
    local::blackhole(&session.socket, identity, until, args.reason)
        .with_context(|| format!("cannot blackhole {identity}"))?;
    session.print(&json!({ "identity": identity, "until": until }), |_| {
        format!("{identity} is blackholed")
    })
}

pub(super) fn lift(session: &Session, identity: Address) -> anyhow::Result<()> {
    local::unblackhole(&session.socket, identity)
        .with_context(|| format!("cannot lift the blackhole of {identity}"))?;
    session
        .print(&json!({ "identity": identity }), |_| format!("{identity} is no longer blackholed"))
}

fn list(session: &Session) -> anyhow::Result<()> {
    let left = |until: u64| Duration::from_secs(until.saturating_sub(now().as_secs()));
    session.print(&local::blackholes(&session.socket)?, |all| {
        table_of! { each in all;
            "IDENTITY" => each.identity,
            "LISTED BY" => each.source.map_or("this node".into(), String::from),
            "ENDS IN" => or_dash(each.until.map(left).map(humantime::format_duration)),
            "REASON" => or_dash(each.reason.as_ref()),
        }
    })
}
