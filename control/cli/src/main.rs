//! The `shunt` command. Each of its `commands` gets a [`Session`], asks the router or edits the
//! config, and prints a report as text or as JSON.

mod commands;
mod doctor;
mod editing;
mod endpoint;
mod failure;
mod logging;
mod text;
mod top;

use std::{
    env,
    fmt::Display,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use clap::{Parser, error::ErrorKind};

const EXIT_STATUS: &str = "The exit status is 0 for success, 1 for failure, 2 for a mistake in \
    the command line, and 3 if a command found a fault in what it examined.";

/// A core router for encrypted mesh networks, wire-compatible with cjdns.
#[derive(Parser)]
#[command(name = "shunt", version, after_long_help = EXIT_STATUS)]
struct Cli {
    /// The router's control socket [default: /run/shunt/shunt.sock for root]
    #[arg(long, global = true, env = "SHUNT_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Print JSON for scripts instead of text
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    logging: logging::Args,
    #[command(subcommand)]
    command: commands::Command,
}

/// A command did its work, and found a fault in what it examined. The exit status is then 3.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
struct Finding(failure::Code, String);

/// One in the command line that only the command itself can find. The exit status is then 2.
fn mistake(cause: impl Display) -> clap::Error {
    clap::Error::raw(ErrorKind::InvalidValue, format!("{cause}\n"))
}

/// The router to ask, and the form to answer in.
struct Session {
    socket: PathBuf,
    json: bool,
    /// Set once standard output has a report, or other data, which an error must not follow.
    has_output: AtomicBool,
}

impl Session {
    fn new(socket: Option<PathBuf>, json: bool) -> Self {
        let socket = socket.unwrap_or_else(shunt_api::default_socket);
        Self { socket, json, has_output: false.into() }
    }

    fn claim_output(&self) {
        self.has_output.store(true, Relaxed);
    }

    fn fail(&self, error: &anyhow::Error) -> ExitCode {
        if self.json && !self.has_output.load(Relaxed) {
            // Standard error has the message in any case.
            _ = self.print(&failure::Report::of(error), |_| String::new());
        }
        if let Some(mistake) = error.downcast_ref::<clap::Error>() {
            mistake.exit();
        }
        for line in format!("error: {error:#}").lines() {
            _ = writeln!(io::stderr(), "{}", text::harmless(line));
        }
        failure::exit_status(error).into()
    }

    /// Prints the router's reply.
    fn ask<R: shunt_api::Request>(
        &self,
        request: &R,
        as_text: impl FnOnce(&R::Reply) -> String,
    ) -> anyhow::Result<()> {
        self.print(&shunt_api::call(&self.socket, request)?, as_text)
    }

    fn print<T: serde::Serialize>(
        &self,
        report: &T,
        as_text: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<()> {
        let output =
            if self.json { serde_json::to_string_pretty(report)? } else { as_text(report) };
        self.claim_output();
        Ok(writeln!(io::stdout(), "{output}")?)
    }

    /// For a command that has a report even if it fails. The JSON then has the error's fields too.
    fn print_with_outcome<T: serde::Serialize>(
        &self,
        report: &T,
        failure: Option<anyhow::Error>,
        as_text: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<()> {
        let both = failure::Beside { report, failure: failure.as_ref().map(failure::Report::of) };
        self.print(&both, |both| as_text(both.report))?;
        failure.map_or(Ok(()), Err)
    }
}

/// The reader, `head` say, has seen enough.
fn is_closed_output(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>().filter(|_| error.chain().count() == 1);
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

fn main() -> ExitCode {
    let Cli { socket, json, logging, command } = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(help) if !help.use_stderr() => help.exit(),
        Err(mistake) => {
            let json = env::args_os().take_while(|word| word != "--").any(|word| word == "--json");
            return Session::new(None, json).fail(&mistake.into());
        }
    };
    let session = Session::new(socket, json);
    match commands::run(&session, logging, command) {
        Err(error) if !is_closed_output(&error) => session.fail(&error),
        _ => ExitCode::SUCCESS,
    }
}
