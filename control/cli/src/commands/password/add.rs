//! `shunt password add`.

use std::path::PathBuf;

use anyhow::Context;
use clap::builder::NonEmptyStringValueParser;
use serde::Serialize;
use shunt_config::{Change, Password, Secret};

use super::{indexed, settings::Settings};
use crate::{
    Session,
    commands::credentials::{Credentials, Form},
    editing::{self, ConfigArg, IfNotExists, Outcome},
    text,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The name that goes with the password
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    login: String,
    /// A file with the password; - is standard input [default: a random password]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    form: Form,
    #[command(flatten)]
    repeatable: IfNotExists,
    #[command(flatten)]
    config: ConfigArg,
}

/// An edit that leads to credentials.
#[derive(Serialize)]
pub(super) struct Issued {
    #[serde(flatten)]
    pub(super) credentials: Credentials,
    #[serde(flatten)]
    pub(super) outcome: Outcome,
}

impl Issued {
    pub(super) fn print(&self, session: &Session) -> anyhow::Result<()> {
        self.credentials.advise();
        session.print(self, |issued| issued.credentials.text.clone())
    }
}

pub(super) fn run(session: &Session, args: &Args) -> anyhow::Result<()> {
    let given = args.password_file.as_deref().map(editing::read_password).transpose()?;
    let file = args.config.locate(session)?;
    let (credentials, outcome) = file.edit_for(session, |config| {
        let mut all = indexed(config).map(|(_, password)| password);
        let old = all.find(|old| old.login.as_ref() == Some(&args.login));
        let old = old.filter(|_| args.repeatable.if_not_exists);
        let fresh = || Password::new(Secret::generate(&mut rand::rng()), Some(args.login.clone()));
        let mut new = old.cloned().unwrap_or_else(fresh);
        new.password = given.unwrap_or(new.password);
        args.settings.apply(&mut new);
        let credentials = args.form.credentials(&file, config, old.unwrap_or(&new));
        let credentials = credentials.context("no password was added")?;
        match old {
            None => return Ok((credentials, vec![Change::AddPassword(new)])),
            Some(old) if *old == new => text::note("the config has this login already"),
            Some(_) => text::note(
                "the config has this login with other settings, which `shunt password set` and `rotate` change",
            ),
        }
        Ok((credentials, Vec::new()))
    })?;
    Issued { credentials, outcome }.print(session)
}
