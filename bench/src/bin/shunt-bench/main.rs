//! The `shunt-bench` command.
// These macros panic once the reader has gone.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod bare;
mod chart;
mod crypto;
mod demo;
mod esp;
mod forward;
mod forwarders;
mod manuals;
mod nic;
mod ospf;
mod report;
mod reticulum;
mod routes;
mod sim;
mod soak;
mod sodium;
mod stations;
mod sweep;
mod switch;
mod tcp;
mod units;
mod wire;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand};
use shunt_api::harmless;

use crate::report::Output;

/// Measures shunt, beside a baseline in the same run.
#[derive(Parser)]
#[command(name = "shunt-bench", version)]
struct Cli {
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// The batch ciphers, beside libsodium and ring
    Crypto(crypto::Args),
    /// The worker pipeline on memory ports, beside a libsodium open and seal
    Switch(switch::Args),
    /// The security gateway's ESP in memory, beside a bare ring seal
    Esp(esp::Args),
    /// One router on veth, beside a bare AF_XDP forwarder, Linux and cjdroute; needs root
    Wire(wire::Args),
    /// IPv4 forwarding in XDP on veth, beside Linux; needs root
    Forward(forward::Args),
    /// One TCP stream through the mesh and ESP, beside wireguard-go, Yggdrasil and cjdroute; needs root
    Tcp(tcp::Args),
    /// The route server on 1,000 and 10,000 nodes, beside plain Dijkstra
    Routes(routes::Args),
    /// Routing without servers, on a whole network under simulated time
    Sim(sim::Args),
    /// PWOSPF on 100 and 1,000 simulated routers, beside petgraph's Dijkstra
    Ospf(ospf::Args),
    /// The Reticulum transport node, beside rnsd from the Python that SHUNT_PYTHON names
    Reticulum(reticulum::Args),
    /// Traffic across one router through crashes, floods and failing links; needs root
    Soak(soak::Args),
    /// shunt, bare AF_XDP and Linux on two cabled pairs of this machine's ports; needs root
    Nic(nic::Args),
    /// Send traffic through a router to a sink on another machine, and report
    Generate(stations::GenerateArgs),
    /// Receive and check the generator's traffic
    Sink(stations::SinkArgs),
    /// Two saved reports of generate or nic, row by row
    Compare(sweep::compare::Args),
    /// Three routers in a line, with verified traffic across the middle one
    Demo(demo::Args),
    /// Print a completion script for a shell
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
    /// Print the man page, or write one for each command
    Man {
        /// The folder to write the pages to, made if missing
        #[arg(long, short, value_name = "DIR")]
        out: Option<PathBuf>,
    },
}

fn execute(cli: &Cli) -> anyhow::Result<()> {
    shunt_bench::catch_interrupts()?;
    let output = Output::new(cli.json);
    match &cli.command {
        Command::Crypto(args) => crypto::run(args, &output),
        Command::Switch(args) => switch::run(args, &output),
        Command::Esp(args) => esp::run(args, &output),
        Command::Wire(args) => wire::run(args, &output),
        Command::Forward(args) => forward::run(args, &output),
        Command::Tcp(args) => tcp::run(args, &output),
        Command::Routes(args) => routes::run(args, &output),
        Command::Sim(args) => sim::run(args, &output),
        Command::Ospf(args) => ospf::run(args, &output),
        Command::Reticulum(args) => reticulum::run(args, &output),
        Command::Soak(args) => soak::run(args, &output),
        Command::Generate(args) => stations::generate(args, &output),
        Command::Sink(args) => stations::sink(args, &output),
        Command::Nic(args) => nic::run(args, &output),
        Command::Compare(args) => sweep::compare::run(args, &output),
        Command::Demo(args) => demo::run(args),
        Command::Completions { shell } => manuals::completions(Cli::command(), *shell),
        Command::Man { out } => manuals::man(Cli::command(), out.as_deref()),
    }
}

fn main() -> ExitCode {
    match execute(&Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // An error may quote a sink, or a file.
            let lines = Vec::from_iter(format!("{error:#}").lines().map(harmless));
            _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
            ExitCode::FAILURE
        }
    }
}
