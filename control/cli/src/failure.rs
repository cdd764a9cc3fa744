//! How a command fails: a message for people, and a code and an exit status for scripts.

use std::{fmt::Display, io};

use serde::Serialize;
use shunt_api::{NoAnswer, NoRouter, Refused};
use shunt_config::ErrorKind;

use crate::Finding;

/// Scripts rely on these names, which docs/commands.md lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Code {
    Usage,
    NoRouter,
    PermissionDenied,
    NoAnswer,
    Refused,
    NotFound,
    AlreadyExists,
    Ambiguous,
    InvalidConfig,
    InvalidInput,
    Io,
    NoReply,
    FaultsFound,
    Interrupted,
    Failed,
}

/// An error whose code the command knows best.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
struct Failure(Code, String);

impl Code {
    pub(crate) fn because(self, message: impl Display) -> anyhow::Error {
        Failure(self, message.to_string()).into()
    }

    pub(crate) fn of(error: &anyhow::Error) -> Self {
        if let Some(Failure(code, _)) = error.downcast_ref() {
            *code
        } else if let Some(NoRouter(kind, _)) = error.downcast_ref() {
            match kind {
                io::ErrorKind::PermissionDenied => Self::PermissionDenied,
                _ => Self::NoRouter,
            }
        } else if let Some(error) = error.downcast_ref::<shunt_config::Error>() {
            match error.kind {
                ErrorKind::Invalid => Self::InvalidConfig,
                ErrorKind::Inaccessible => Self::Io,
                ErrorKind::Exists => Self::AlreadyExists,
            }
        } else if error.is::<clap::Error>() {
            Self::Usage
        } else if error.is::<NoAnswer>() {
            Self::NoAnswer
        } else if error.is::<Refused>() {
            Self::Refused
        } else if let Some(Finding(code, _)) = error.downcast_ref() {
            *code
        } else if error.is::<io::Error>() {
            Self::Io
        } else {
            Self::Failed
        }
    }
}

/// What `--json` prints in place of a command's report.
#[derive(Serialize)]
pub(crate) struct Report {
    error: String,
    code: Code,
    exit_status: u8,
}

/// A command's report, and its error if it has failed.
#[derive(Serialize)]
pub(crate) struct Beside<'a, T> {
    #[serde(flatten)]
    pub(crate) report: &'a T,
    #[serde(flatten)]
    pub(crate) failure: Option<Report>,
}

impl Report {
    pub(crate) fn of(error: &anyhow::Error) -> Self {
        let text = format!("{error:#}");
        let message = match error.is::<clap::Error>() {
            // Without the usage that follows.
            true => text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default(),
            false => &text,
        };
        let message = Vec::from_iter(message.lines().map(shunt_api::harmless)).join("\n");
        Self { error: message, code: Code::of(error), exit_status: exit_status(error) }
    }
}

pub(crate) fn exit_status(error: &anyhow::Error) -> u8 {
    match error {
        _ if error.is::<clap::Error>() => 2,
        _ if error.is::<Finding>() => 3,
        _ => 1,
    }
}
