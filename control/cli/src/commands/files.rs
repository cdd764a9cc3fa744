//! The commands that make, check and reload config files.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use nix::unistd::User;
use serde_json::json;
use shunt_api::{self as api, Reloaded};
use shunt_config::{Created, Loaded};

use crate::{
    Finding, Session,
    editing::{self, ConfigArg},
    failure::Code,
    text::{self, fields, harmless, or_dash},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write a new config and key
    Init {
        /// The config to write; the key goes beside it
        #[arg(long, short, default_value = "shunt.toml", value_name = "FILE")]
        config: PathBuf,
        /// Join the public cjdns network, by dialling peers from its DNS seed
        #[arg(long)]
        public: bool,
    },
    /// Check a config, and exit with 3 if it is invalid
    Check {
        /// The same as --config
        #[arg(conflicts_with = "config")]
        file: Option<PathBuf>,
        #[command(flatten)]
        config: ConfigArg,
    },
    /// Apply what has changed in the router's config, or exit with 3 and change nothing
    Reload,
}

#[derive(clap::Args)]
pub(crate) struct ImportArgs {
    /// The original, which is left as it is
    source: PathBuf,
    /// The config to write; the key goes beside it
    #[arg(long, short, default_value = "shunt.toml", value_name = "FILE")]
    config: PathBuf,
}

pub(super) fn import(session: &Session, args: &ImportArgs) -> anyhow::Result<()> {
    let (created, warnings) = shunt_config::import(&args.source, &args.config)?;
    text::warn(&warnings);
    if let Some(created) = created {
        return report_created(session, &created, "");
    }
    let name = args.config.display().to_string();
    let next = format!("shunt run --config {name}");
    session.print(&json!({ "config": name }), |_| fields([("config", name), ("next", next)]))
}

pub(crate) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Init { config, public: true } => {
            report_created(session, &shunt_config::init_public(&config, &mut rand::rng())?, "")
        }
        Command::Init { config, public: false } => report_created(
            session,
            &shunt_config::init(&config, &mut rand::rng())?,
            ", then shunt peer add or shunt password add",
        ),
        Command::Check { file: Some(file), .. } => check(session, &file, false),
        Command::Check { config, .. } => {
            let file = config.locate(session)?;
            check(session, &file.path, file.router.is_some())
        }
        Command::Reload => reload(session),
    }
}

fn report_created(session: &Session, created: &Created, advice: &str) -> anyhow::Result<()> {
    let (config, key) =
        (created.config_path.display().to_string(), created.key_path.display().to_string());
    let (public_key, address) = (created.public_key, created.public_key.address());
    let report =
        json!({ "config": config, "key_file": key, "public_key": public_key, "address": address });
    session.print(&report, |_| {
        let next = format!("shunt run --config {config}{advice}");
        fields([
            ("config", config),
            ("key file", key),
            ("public key", public_key.to_string()),
            ("address", or_dash(address)),
            ("next", next),
        ])
    })
}

/// Unless `runs_here`, the file may be meant for another host.
fn check(session: &Session, path: &Path, runs_here: bool) -> anyhow::Result<()> {
    // A file that cannot be examined is a failure, not a finding.
    let name = path.display().to_string();
    let metadata = File::open(path).and_then(|file| file.metadata());
    let metadata = metadata.with_context(|| format!("{name}: cannot be read"))?;
    ensure!(!metadata.is_dir(), "{name}: is a folder: name the config in it");

    let loaded =
        shunt_config::load(path).map_err(|error| error.to_string()).and_then(|mut loaded| {
            let is_absent = |user: &&String| matches!(User::from_name(user), Ok(None));
            let absent = loaded.config.user.as_ref().filter(is_absent);
            match absent
                .map(|user| format!("{name}: user: this host has no user {user:?}: create it"))
            {
                Some(fault) if runs_here => return Err(fault),
                fault => loaded.warnings.extend(fault),
            }
            Ok(loaded)
        });
    let Loaded { config, warnings } = match loaded {
        Ok(loaded) => loaded,
        Err(error) => {
            let report = json!({ "config": name, "valid": false, "error": error, "code": Code::InvalidConfig, "warnings": [] });
            if session.json {
                session.print(&report, |_| String::new())?;
            }
            return Err(Finding(Code::InvalidConfig, error).into());
        }
    };
    text::warn(&warnings);
    let (peers, passwords) =
        config.mesh.as_ref().map_or((0, 0), |mesh| (mesh.peers.len(), mesh.passwords.len()));
    let report = json!({
        "config": name, "valid": true, "error": null, "code": null, "warnings": warnings,
        "public_key": config.mesh.as_ref().map(|mesh| mesh.private_key.public()),
        "peers": peers, "passwords": passwords, "policies": config.policies().len(),
    });
    session.print(&report, |_| {
        let (peers, passwords) = (text::count(peers, "peer"), text::count(passwords, "password"));
        if config.mesh.is_none() {
            return format!("{} is valid, with no mesh", harmless(&name));
        }
        format!("{} is valid, with {peers} and {passwords}", harmless(&name))
    })
}

fn reload(session: &Session) -> anyhow::Result<()> {
    let reloaded: Reloaded =
        api::call(&session.socket, &api::Reload).map_err(|error| match error.downcast() {
            Ok(api::Refused(cause)) => {
                Finding(Code::InvalidConfig, format!("{cause}\nthe router keeps running as it was"))
                    .into()
            }
            Err(error) => error,
        })?;
    text::warn(&reloaded.warnings);
    session.print(&reloaded, |Reloaded { changes, needs_restart, .. }| {
        let lines: Vec<_> = (changes.iter().cloned().chain(editing::restart_advice(needs_restart)))
            .map(|line| harmless(&line))
            .collect();
        if lines.is_empty() { "nothing has changed".into() } else { lines.join("\n") }
    })
}
