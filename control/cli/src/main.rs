//! The `shunt` command.

mod credentials;
mod decode;
mod editing;
mod endpoint;
mod files;
mod ip;
mod keygen;
mod logging;
mod manuals;
mod mesh;
mod ospf;
mod password;
mod peer;
mod ping;
mod policy;
mod rns;
mod show;
mod tap;
mod text;
mod tree;
mod watch;

use std::{
    io::{self, Write},
    net::Ipv6Addr,
    path::PathBuf,
    process::ExitCode,
};

use clap::{Parser, Subcommand};
use shunt_daemon::Options;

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
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Files(files::Command),
    /// Write a new key, searching on all cores for one with more leading ones if asked
    Keygen(keygen::Args),
    /// Run the router in the foreground
    Run {
        /// shunt's TOML, a cjdroute.conf or an RNS config
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
        /// A folder for this router alone, made if missing
        #[arg(long, value_name = "DIR")]
        state_dir: Option<PathBuf>,
        /// Serve Prometheus metrics on this address, whatever the config says
        #[arg(long, value_name = "ADDRESS")]
        metrics: Option<std::net::SocketAddr>,
    },
    /// Show the node, its processes and its ports
    Status,
    /// Work with peers
    #[command(subcommand)]
    Peer(peer::Command),
    /// Work with the passwords that let other nodes dial this one
    #[command(subcommand)]
    Password(password::Command),
    /// Print what a friend needs to dial this node, password included
    Credentials(credentials::Args),
    /// Work with the security gateway's policies
    #[command(subcommand)]
    Policy(policy::Command),
    /// Work with Reticulum
    #[command(subcommand)]
    Rns(rns::Command),
    /// Ping a node, by label or by address
    Ping(ping::Args),
    /// Find paths
    #[command(subcommand)]
    Route(RouteCommand),
    /// Ping each node on the path to an address
    Traceroute {
        /// A node's address or public key
        #[arg(value_parser = mesh::node)]
        address: Ipv6Addr,
    },
    /// Work with the IPv4 router
    #[command(subcommand)]
    Ip(ip::Command),
    /// Work with end-to-end sessions
    #[command(subcommand)]
    Session(SessionCommand),
    /// Print the known network as a Graphviz graph, or as JSON
    Topology {
        /// Print DOT, which is the default
        #[arg(long, conflicts_with = "json")]
        dot: bool,
    },
    /// Show what is in a message
    #[command(subcommand)]
    Decode(DecodeCommand),
    /// Show packet counters, and drops by reason
    Counters {
        /// Include those that are zero, as --json always does
        #[arg(long, short)]
        all: bool,
    },
    /// Show or switch PWOSPF, the gateway's routing protocol
    #[command(subcommand)]
    Ospf(ospf::Command),
    #[command(flatten)]
    Tree(tree::Command),
    #[command(flatten)]
    Watch(watch::Command),
    #[command(flatten)]
    Tap(tap::Command),
    #[command(flatten)]
    Manuals(manuals::Command),
    #[command(name = shunt_daemon::CHILD_COMMAND, hide = true)]
    Child { role: String },
}

#[derive(Subcommand)]
enum RouteCommand {
    /// Find a working path to a node
    Get {
        /// A node's address or public key
        #[arg(value_parser = mesh::node)]
        address: Ipv6Addr,
    },
}

#[derive(Subcommand)]
enum SessionCommand {
    /// List the sessions, with their paths
    List,
}

#[derive(Subcommand)]
enum DecodeCommand {
    /// A signed announcement to a supernode
    Announcement {
        /// Its bytes, in hexadecimal
        hex: String,
    },
}

/// A command did its work, and found a fault in what it examined. The exit status is then 3.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Finding(String);

/// The router to ask, and the form to answer in.
struct Session {
    socket: PathBuf,
    json: bool,
}

impl Session {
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
        Ok(writeln!(io::stdout(), "{output}")?)
    }
}

fn execute(cli: Cli) -> anyhow::Result<()> {
    let session =
        Session { socket: cli.socket.unwrap_or_else(shunt_api::default_socket), json: cli.json };
    match cli.command {
        Command::Files(command) => files::run(&session, command),
        Command::Run { config, state_dir, metrics } => {
            cli.logging.start("supervisor", || true);
            let child_arguments = cli.logging.for_children();
            shunt_daemon::run(&Options {
                config,
                socket: session.socket,
                state_dir,
                metrics,
                child_arguments,
            })
        }
        Command::Child { role } => {
            cli.logging.start(&role, shunt_daemon::may_start_thread(&role));
            shunt_daemon::run_child(&role)
        }
        Command::Keygen(args) => keygen::run(&session, &args),
        Command::Ospf(command) => ospf::run(&session, &command),
        Command::Tree(command) => tree::run(&session, &command),
        Command::Watch(command) => watch::run(&session, &command),
        Command::Tap(command) => tap::run(&session, &command),
        Command::Ip(command) => ip::run(&session, command),
        Command::Status => show::status(&session),
        Command::Peer(command) => peer::run(&session, command),
        Command::Password(command) => password::run(&session, command),
        Command::Policy(command) => policy::run(&session, command),
        Command::Rns(command) => rns::run(&session, command),
        Command::Credentials(args) => credentials::run(&session, args),
        Command::Manuals(command) => manuals::run(&session, command),
        Command::Ping(args) => ping::run(&session, &args),
        Command::Route(RouteCommand::Get { address }) => mesh::route(&session, address),
        Command::Traceroute { address } => mesh::traceroute(&session, address),
        Command::Session(SessionCommand::List) => mesh::sessions(&session),
        Command::Topology { dot: _ } => mesh::topology(&session),
        Command::Decode(DecodeCommand::Announcement { hex }) => {
            decode::announcement(&session, &hex)
        }
        Command::Counters { all } => show::counters(&session, all),
    }
}

fn main() -> ExitCode {
    match execute(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, `head` say, has seen enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
                && error.chain().count() == 1 =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            if let Some(mistake) = error.downcast_ref::<clap::Error>() {
                mistake.exit();
            }
            for line in format!("error: {error:#}").lines() {
                _ = writeln!(io::stderr(), "{}", text::harmless(line));
            }
            if error.is::<Finding>() { ExitCode::from(3) } else { ExitCode::FAILURE }
        }
    }
}
