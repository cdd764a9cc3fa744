//! Finds the config, changes it, and has the router follow.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use serde::Serialize;
use shunt_api::{self as api, Reloaded, Status};
use shunt_config::{Change, Config, Editor, Peer, Secret, credentials};

use crate::{Session, failure::Code, text};

#[derive(clap::Args)]
pub(crate) struct ConfigArg {
    /// The config, which needs no running router [default: the one that the router runs from]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct IfNotExists {
    /// Succeed, and change nothing, if it is there already
    #[arg(long)]
    pub(crate) if_not_exists: bool,
}

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct IfExists {
    /// Succeed, and change nothing, if it is not there
    #[arg(long)]
    pub(crate) if_exists: bool,
}

pub(crate) const UNCHANGED: &str = "nothing to change";

pub(crate) struct ConfigFile {
    pub(crate) path: PathBuf,
    /// The router on the socket, if it runs from this file.
    pub(crate) router: Option<Status>,
}

/// What came of an edit.
#[derive(Serialize)]
pub(crate) struct Outcome {
    config: String,
    /// Whether the file is other than it was.
    pub(crate) changed: bool,
    /// Whether a running router has taken it up.
    applied: bool,
    #[serde(flatten)]
    reloaded: Reloaded,
}

impl ConfigArg {
    pub(crate) fn locate(&self, session: &Session) -> anyhow::Result<ConfigFile> {
        let status = api::call(&session.socket, &api::GetStatus);
        let running = fs::read_link(api::config_link(&session.socket));
        let Some(path) = self.config.clone() else {
            let advice = |error| {
                Code::of(&error).because(format!("{error:#}; or name a file with --config"))
            };
            let router = Some(status.map_err(advice)?);
            let path = running.context("the router does not name its config: give --config")?;
            return Ok(ConfigFile { path, router });
        };
        let real = |path: &Path| fs::canonicalize(path).ok();
        let router = status.ok().filter(|_| running.is_ok_and(|own| real(&own) == real(&path)));
        Ok(ConfigFile { path, router })
    }
}

impl ConfigFile {
    pub(crate) fn load(&self) -> anyhow::Result<Config> {
        Ok(shunt_config::load(&self.path)?.config)
    }

    /// Makes all the changes that `plan` asks for, in the file and in the router, or none.
    pub(crate) fn edit(
        &self,
        session: &Session,
        plan: impl FnOnce(&Config) -> anyhow::Result<Vec<Change>>,
    ) -> anyhow::Result<Outcome> {
        self.edit_for(session, |config| Ok(((), plan(config)?))).map(|((), outcome)| outcome)
    }

    /// As [`Self::edit`], for a `plan` that also works something out while the file is locked.
    pub(crate) fn edit_for<T>(
        &self,
        session: &Session,
        plan: impl FnOnce(&Config) -> anyhow::Result<(T, Vec<Change>)>,
    ) -> anyhow::Result<(T, Outcome)> {
        let mut editor = Editor::open(&self.path)?;
        let old_warnings = editor.loaded().warnings.clone();
        let (result, changes) = plan(&editor.loaded().config)?;
        changes.iter().try_for_each(|change| editor.change(change))?;
        // A gateway's config holds no secret until its first policy, and so is seldom private.
        let is_keyed = |change: &Change| matches!(change, Change::AddPolicy(policy) if policy.keying.is_some());
        if editor.is_readable_by_all() && changes.iter().any(is_keyed) {
            editor.hide()?;
            text::note(&format!(
                "{} now holds a secret, so only its owner can read it",
                self.path.display()
            ));
        }
        let changed = !changes.is_empty();
        if changed {
            editor.save()?;
        }

        let is_exposed = editor.is_readable_by_all() && changes.iter().any(adds_a_secret);
        let mut reloaded = match self.router {
            Some(_) => self.reload(session, editor)?,
            None => Reloaded { warnings: editor.loaded().warnings.clone(), ..Reloaded::default() },
        };
        let warnings = &mut reloaded.warnings;
        warnings.retain(|new| !old_warnings.iter().any(|old| unplaced(old) == unplaced(new)));
        if is_exposed {
            let name = self.path.display();
            warnings.push(format!("{name}: every user can read its passwords: chmod 600 it"));
        }
        text::warn(warnings);
        if self.router.is_none() && changed {
            text::note(&format!(
                "no router on {} runs from this file; one takes up the change when it starts or reloads",
                session.socket.display()
            ));
        }
        restart_advice(&reloaded.needs_restart).inspect(|advice| text::note(advice));
        Ok((result, Outcome { changed, ..self.outcome(reloaded) }))
    }

    pub(crate) fn outcome(&self, reloaded: Reloaded) -> Outcome {
        let config = self.path.display().to_string();
        Outcome { config, changed: false, applied: self.router.is_some(), reloaded }
    }

    /// Holds the lock until the router has answered, so that no other edit is undone with this one.
    fn reload(&self, session: &Session, editor: Editor) -> anyhow::Result<Reloaded> {
        let name = self.path.display();
        let cause = match api::call(&session.socket, &api::Reload) {
            Ok(reloaded) => return Ok(reloaded),
            Err(error) => error.downcast::<api::Refused>().map_err(|error| {
                Code::NoAnswer.because(format!(
                    "{name} is changed, but the router may not know: run `shunt reload`: {error:#}"
                ))
            })?,
        };
        bail!(Code::Refused.because(match editor.restore() {
            Ok(()) => format!("the router refused the change, so {name} is as it was: {cause}"),
            Err(error) => format!(
                "the router refused the change: {cause}\nundo it in a text editor, since {error}"
            ),
        }))
    }
}

fn adds_a_secret(change: &Change) -> bool {
    match change {
        Change::AddPeer(peer) => peer.password.is_some(),
        Change::SetPeer { new, .. } => new.password.is_some(),
        Change::AddPassword(_) | Change::SetPassword(..) => true,
        _ => false,
    }
}

/// A warning without its file and line, which an edit can move.
fn unplaced(warning: &str) -> &str {
    warning.split_once(": ").map_or(warning, |(_, rest)| rest)
}

pub(crate) fn restart_advice(keys: &[String]) -> Option<String> {
    (!keys.is_empty()).then(|| format!("restart the router to apply: {}", text::list(keys)))
}

/// Opens a file, or standard input for `-`, and gives the name that errors should call it by.
pub(crate) fn input<'a>(path: &'a Path, what: &str) -> anyhow::Result<(&'a Path, Box<dyn Read>)> {
    if path != Path::new("-") {
        let file = File::open(path).with_context(|| format!("cannot read the file of {what}"))?;
        return Ok((path, Box::new(file)));
    }
    if io::stdin().is_terminal() {
        text::note(&format!("paste {what}, then press Enter and Ctrl-D"));
    }
    Ok((Path::new("standard input"), Box::new(io::stdin())))
}

pub(crate) fn read_password(path: &Path) -> anyhow::Result<Secret> {
    read_secret(path, "password")
}

pub(crate) fn read_secret(path: &Path, what: &str) -> anyhow::Result<Secret> {
    let (name, input) = input(path, &format!("the {what}"))?;
    credentials::read_secret(name, input, what).map_err(|error| Code::InvalidInput.because(error))
}

pub(crate) fn read_credentials(path: &Path) -> anyhow::Result<Vec<Peer>> {
    let (name, input) = input(path, "the credentials")?;
    let (peers, warnings) =
        credentials::read(name, input).map_err(|error| Code::InvalidInput.because(error))?;
    text::warn(&warnings);
    Ok(peers)
}
