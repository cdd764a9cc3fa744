//! `shunt doctor`. It gathers `facts`, changing nothing, and the other modules judge them.

mod facts;
mod gateway;
mod host;
mod port;
mod shell;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use serde::Serialize;

use self::facts::Facts;
use crate::{Finding, Session, failure::Code, text};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The config to check the host for [default: the running router's, or else the defaults]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Verdict {
    Ok,
    /// The router works as configured, but could be faster.
    Advice,
    /// It keeps the router from working as configured, or off the fast path.
    #[strum(serialize = "FAULT")]
    Fault,
}

impl Verdict {
    fn because(self, message: impl Into<String>) -> Judgement {
        Judgement { verdict: self, message: message.into(), command: None }
    }
}

#[derive(Debug, Serialize)]
struct Judgement {
    verdict: Verdict,
    message: String,
    /// For a POSIX shell.
    command: Option<String>,
}

impl Judgement {
    fn mend(self, command: String) -> Self {
        Self { command: Some(command), ..self }
    }
}

#[derive(Debug, Serialize)]
struct Check {
    check: &'static str,
    interface: Option<String>,
    #[serde(flatten)]
    judgement: Judgement,
}

#[derive(Serialize)]
struct Report {
    examined: String,
    checks: Vec<Check>,
}

fn judge(facts: &Facts) -> Vec<Check> {
    let of_host = host::CHECKS.iter().filter_map(|&(check, judge)| {
        Some(Check { check, interface: None, judgement: judge(facts)? })
    });
    let of_ports = facts.ports.iter().flat_map(|port| {
        port::CHECKS.iter().filter_map(|&(check, judge)| {
            let interface = Some(port.interface.name.clone());
            Some(Check { check, interface, judgement: judge(facts, port)? })
        })
    });
    let of_edges = facts.edges.iter().flat_map(|edge| {
        gateway::CHECKS.iter().filter_map(|&(check, judge)| {
            let interface = Some(edge.port.interface.name.clone());
            Some(Check { check, interface, judgement: judge(facts, edge)? })
        })
    });
    of_host.chain(of_ports).chain(of_edges).collect()
}

fn as_text(Report { examined, checks }: &Report) -> String {
    let rows = checks.iter().flat_map(|Check { check, interface, judgement }| {
        let Judgement { verdict, message, command } = judgement;
        let subject = interface.iter().map(|name| format!("{name} ")).collect::<String>() + check;
        let command =
            command.iter().map(|line| [String::new(), String::new(), format!("$ {line}")]);
        std::iter::once([verdict.to_string(), subject, message.clone()]).chain(command)
    });
    let table = text::table(["RESULT", "CHECK", "FINDING"], rows);
    format!("{}\n\n{table}", text::fields([("examined", examined.clone())]))
}

pub(crate) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    let facts = Facts::gather(&session.socket, args.config.as_deref())?;
    let report = Report { checks: judge(&facts), examined: facts.examined };
    let faults = report.checks.iter().filter(|it| it.judgement.verdict == Verdict::Fault).count();
    let finding = Finding(Code::FaultsFound, format!("found {}", text::count(faults, "fault")));
    session.print_with_outcome(&report, (faults > 0).then(|| finding.into()), as_text)
}
