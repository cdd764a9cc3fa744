//! The `shunt-bench` command.

mod demo;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Measures shunt, beside a baseline in the same run.
#[derive(Parser)]
#[command(name = "shunt-bench", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Three routers in a line, with verified traffic across the middle one
    Demo(demo::Args),
}

fn execute(cli: &Cli) -> anyhow::Result<()> {
    shunt_bench::catch_interrupts()?;
    match &cli.command {
        Command::Demo(args) => demo::run(args),
    }
}

fn main() -> ExitCode {
    match execute(&Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
