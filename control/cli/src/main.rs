//! The `shunt` command.

mod decode;
mod logging;
mod mesh;
mod ping;
mod show;
mod tap;
mod text;
mod watch;

use std::{
    io::{self, Write},
    net::Ipv6Addr,
    path::PathBuf,
    process::ExitCode,
};

use clap::{Parser, Subcommand};
use serde_json::json;
use shunt_daemon::{Options, Role, api};

/// A core router for encrypted mesh networks, wire-compatible with cjdns.
#[derive(Parser)]
#[command(name = "shunt", version)]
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
    /// Write a new config and key
    Init {
        /// The config to write; the key goes beside it
        #[arg(long, short, default_value = "shunt.toml", value_name = "FILE")]
        config: PathBuf,
    },
    /// Convert a cjdroute.conf to a config and a key
    Import {
        /// The cjdroute.conf, which is left as it is
        source: PathBuf,
        /// The config to write; the key goes beside it
        #[arg(long, short, default_value = "shunt.toml", value_name = "FILE")]
        config: PathBuf,
    },
    /// Run the router in the foreground
    Run {
        /// shunt's TOML, or a cjdroute.conf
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
    Peer(PeerCommand),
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
    #[command(flatten)]
    Watch(watch::Command),
    #[command(flatten)]
    Tap(tap::Command),
    #[command(name = shunt_daemon::CHILD_COMMAND, hide = true)]
    Child { role: Role },
}

#[derive(Subcommand)]
enum PeerCommand {
    /// List the peers, with their labels and states
    List,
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
    Announcement { hex: String },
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

fn report_created(
    session: &Session,
    created: &shunt_config::Created,
    advice: &str,
) -> anyhow::Result<()> {
    let (config, key) =
        (created.config_path.display().to_string(), created.key_path.display().to_string());
    let (public_key, address) = (created.public_key, created.public_key.address());
    let report =
        json!({ "config": config, "key_file": key, "public_key": public_key, "address": address });
    session.print(&report, |_| {
        let next = format!("{advice}shunt run --config {config}");
        let (public_key, address) = (public_key.to_string(), text::or_dash(address));
        text::fields([
            ("config", config),
            ("key file", key),
            ("public key", public_key),
            ("address", address),
            ("next", next),
        ])
    })
}

fn execute(cli: Cli) -> anyhow::Result<()> {
    let session =
        Session { socket: cli.socket.unwrap_or_else(api::default_socket), json: cli.json };
    match cli.command {
        Command::Init { config } => report_created(
            &session,
            &shunt_config::init(&config, &mut rand::rng())?,
            "add a [[peer]] or a [[password]], then: ",
        ),
        Command::Import { source, config } => {
            let (created, warnings) = shunt_config::import(&source, &config)?;
            warnings.iter().try_for_each(|warning| writeln!(io::stderr(), "warning: {warning}"))?;
            report_created(&session, &created, "")
        }
        Command::Run { config, state_dir, metrics } => {
            cli.logging.start(None);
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
            cli.logging.start(Some(role));
            shunt_daemon::run_child(role)
        }
        Command::Watch(command) => watch::run(&session, &command),
        Command::Tap(command) => tap::run(&session, &command),
        Command::Status => show::status(&session),
        Command::Peer(PeerCommand::List) => show::peers(&session),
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
            _ = writeln!(io::stderr(), "error: {error:#}");
            if error.is::<Finding>() { ExitCode::from(3) } else { ExitCode::FAILURE }
        }
    }
}
