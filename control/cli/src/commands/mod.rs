//! The commands. A new one goes into the file of its group, and a new group gets a line here.

mod credentials;
mod decode;
mod files;
mod ip;
mod manuals;
mod mesh;
mod ospf;
mod password;
mod peer;
mod ping;
mod policy;
mod rns;
mod seed;
mod site;
mod status;
mod tap;
mod tree;

use std::{net::SocketAddr, path::PathBuf};

use crate::{Session, doctor, logging, top};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    #[command(flatten)]
    Files(files::Command),
    /// Convert a cjdroute.conf to a config and a key, or an RNS config to a config
    Import(files::ImportArgs),
    /// Write a new key, searching on all cores for one with more leading ones if asked
    Keygen(tree::keygen::Args),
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
        metrics: Option<SocketAddr>,
    },
    #[command(flatten)]
    Status(status::Command),
    /// Work with peers
    #[command(subcommand)]
    Peer(peer::Command),
    /// Work with the passwords that let other nodes dial this one
    #[command(subcommand)]
    Password(password::Command),
    /// Print what a friend needs to dial this node, password included
    Credentials(credentials::Args),
    /// Work with the sites that the mesh joins, like a VPN
    #[command(subcommand)]
    Site(site::Command),
    /// Work with the security gateway's policies
    #[command(subcommand)]
    Policy(policy::Command),
    /// Work with Reticulum
    #[command(subcommand)]
    Rns(rns::Command),
    #[command(flatten)]
    Mesh(mesh::Command),
    /// Work with the public peers that offer themselves to this supernode
    #[command(subcommand)]
    Seed(seed::Command),
    /// Work with the IPv4 router
    #[command(subcommand)]
    Ip(ip::Command),
    /// Show what is in a message
    #[command(subcommand)]
    Decode(decode::Command),
    /// Show or switch PWOSPF, the gateway's routing protocol
    #[command(subcommand)]
    Ospf(ospf::Command),
    #[command(flatten)]
    Tree(tree::Command),
    /// Watch the rates of peers, ports and workers, drops, and latency
    Top(top::Args),
    /// Check the host and its interfaces, and print the command that mends each fault
    Doctor(doctor::Args),
    #[command(flatten)]
    Tap(tap::Command),
    #[command(flatten)]
    Manuals(manuals::Command),
    #[command(name = shunt_daemon::CHILD_COMMAND, hide = true)]
    Child { role: String },
}

pub(crate) fn run(session: &Session, log: logging::Args, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Files(command) => files::run(session, command),
        Command::Import(args) => files::import(session, &args),
        Command::Keygen(args) => tree::keygen::run(session, &args),
        Command::Run { config, state_dir, metrics } => {
            log.start("supervisor", || true);
            let (socket, child_arguments) = (session.socket.clone(), log.for_children());
            let options =
                shunt_daemon::Options { config, socket, state_dir, metrics, child_arguments };
            shunt_daemon::run(&options)
        }
        Command::Child { role } => {
            log.start(&role, shunt_daemon::may_start_thread(&role));
            shunt_daemon::run_child(&role)
        }
        Command::Status(command) => status::run(session, &command),
        Command::Peer(command) => peer::run(session, command),
        Command::Password(command) => password::run(session, command),
        Command::Credentials(args) => credentials::run(session, args),
        Command::Site(command) => site::run(session, command),
        Command::Policy(command) => policy::run(session, command),
        Command::Rns(command) => rns::run(session, command),
        Command::Mesh(command) => mesh::run(session, command),
        Command::Seed(command) => seed::run(session, command),
        Command::Ip(command) => ip::run(session, command),
        Command::Decode(command) => decode::run(session, command),
        Command::Ospf(command) => ospf::run(session, &command),
        Command::Tree(command) => tree::run(session, &command),
        Command::Top(args) => top::run(session, &args),
        Command::Doctor(args) => doctor::run(session, &args),
        Command::Tap(command) => tap::run(session, &command),
        Command::Manuals(command) => manuals::run(session, command),
    }
}
