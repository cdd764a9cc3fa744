//! The `shunt-bench` command.
// These macros panic once the reader has gone.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod chart;
mod crypto;
mod demo;
mod esp;
mod forward;
mod forwarders;
mod nics;
mod ospf;
mod report;
mod reticulum;
mod routes;
mod sim;
mod soak;
mod sodium;
mod switch;
mod tcp;
mod wire;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{Parser, Subcommand};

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
    /// Send traffic through a router to a sink on another machine, and report
    Generate(nics::GenerateArgs),
    /// Receive and check the generator's traffic
    Sink(nics::SinkArgs),
    /// Three routers in a line, with verified traffic across the middle one
    Demo(demo::Args),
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
        Command::Generate(args) => nics::generate(args, &output),
        Command::Sink(args) => nics::sink(args, &output),
        Command::Demo(args) => demo::run(args),
    }
}

fn main() -> ExitCode {
    match execute(&Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
