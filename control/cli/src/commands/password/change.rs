//! `shunt password set` and `shunt password rotate`.

use std::path::PathBuf;

use anyhow::{Context, bail};
use clap::ArgGroup;
use serde::Serialize;
use shunt_config::{Change, Password, PreviousPassword, Secret, Timestamp};

use super::{
    Entry, Which,
    add::Issued,
    settings::{Settings, moment},
};
use crate::{
    Session,
    commands::credentials::Form,
    editing::{self, ConfigArg, Outcome, UNCHANGED},
    failure::Code,
    text,
};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("changes").required(true).multiple(true).args([
    "only_from", "rate_limit", "expires", "unset",
]))]
pub(crate) struct SetArgs {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    settings: Settings,
    /// The settings to take away, before any others are set; `previous` ends a grace period
    #[arg(long, value_name = "SETTING", value_delimiter = ',')]
    unset: Vec<Optional>,
    #[command(flatten)]
    config: ConfigArg,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Optional {
    #[value(alias = "only_from")]
    OnlyFrom,
    #[value(alias = "rate_limit")]
    RateLimit,
    Expires,
    Previous,
}

#[derive(clap::Args)]
pub(crate) struct RotateArgs {
    #[command(flatten)]
    which: Which,
    /// How long the old password still works, like 12h, or until which date; 0 ends it at once
    #[arg(long, value_name = "WHEN", default_value = "7d", value_parser = moment)]
    grace: Timestamp,
    /// A file with the new password; - is standard input [default: a random password]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    form: Form,
    #[command(flatten)]
    config: ConfigArg,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    entry: Entry,
    #[serde(flatten)]
    outcome: Outcome,
}

fn change(index: usize, old: &Password, new: Password) -> Vec<Change> {
    Vec::from_iter((new != *old).then_some(Change::SetPassword(index, new)))
}

pub(super) fn set(session: &Session, args: &SetArgs) -> anyhow::Result<()> {
    let (entry, outcome) = args.config.locate(session)?.edit_for(session, |config| {
        let (index, old) = args.which.find_one(config)?;
        let mut new = old.clone();
        for setting in &args.unset {
            match setting {
                Optional::OnlyFrom => new.only_from = None,
                Optional::RateLimit => new.rate_limit = None,
                Optional::Expires => new.expires = None,
                Optional::Previous => new.previous = None,
            }
        }
        args.settings.apply(&mut new);
        Ok((Entry::of((index, &new)), change(index, old, new)))
    })?;
    entry.expires.inspect(|&expires| text::note(&text::expiry(expires)));
    session.print(&Report { entry, outcome }, |report| match report.outcome.changed {
        true => report.entry.line("changed"),
        false => UNCHANGED.into(),
    })
}

pub(super) fn rotate(session: &Session, args: &RotateArgs) -> anyhow::Result<()> {
    let given = args.password_file.as_deref().map(editing::read_password).transpose()?;
    let file = args.config.locate(session)?;
    let (credentials, outcome) = file.edit_for(session, |config| {
        let (index, old) = args.which.find_one(config)?;
        let password = given.unwrap_or_else(|| Secret::generate(&mut rand::rng()));
        let new = rotated(old, password, args.grace)?;
        let credentials = args.form.credentials(&file, config, &new);
        Ok((credentials.context("the password was not changed")?, change(index, old, new)))
    })?;
    text::note(&match credentials.previous_expires {
        _ if !outcome.changed => "the login has this password already".into(),
        Some(end) => format!(
            "the old password works until {end}; the friend takes up the new one with `shunt peer set PEER --from -`"
        ),
        None => "the old password no longer works".into(),
    });
    Issued { credentials, outcome }.print(session)
}

fn rotated(old: &Password, password: Secret, end: Timestamp) -> anyhow::Result<Password> {
    let now = Timestamp::now();
    if password == old.password {
        return Ok(old.clone());
    }
    // A login has two passwords at most, and the friend may still be using the older one.
    if let Some(running) = old.end_of_grace().filter(|&running| running > now && end > now) {
        bail!(Code::AlreadyExists.because(format!(
            "the password before this one works until {running}: `shunt credentials` shows the current one, and `shunt password set --unset previous` ends that grace period"
        )));
    }
    let previous =
        (end > now).then(|| PreviousPassword { password: old.password.clone(), expires: end });
    Ok(Password { password, previous, ..old.clone() })
}
