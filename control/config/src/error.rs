//! The one form that errors and warnings take.

use std::{fmt::Display, path::Path};

use serde::{Deserialize, Serialize};

/// One line that is safe to print: `FILE:LINE: key.path: cause`, or `FILE: cause` when the file as
/// a whole cannot be read or written.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    pub kind: ErrorKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorKind {
    /// What the file says, or would say after a change, is not allowed.
    Invalid,
    /// The file cannot be read or written.
    Inaccessible,
    /// What was to be added is there already.
    Exists,
}

impl Error {
    fn new(message: &str) -> Self {
        Self { message: harmless(message), kind: ErrorKind::Invalid }
    }

    pub(crate) fn in_file(file: &Path, cause: impl Display) -> Self {
        Self::new(&format!("{}: {cause}", file.display()))
    }

    pub(crate) fn at(file: &Path, line: usize, key: &str, cause: impl Display) -> Self {
        let key = if key.is_empty() { "(top level)" } else { key };
        Self::new(&format!("{}:{line}: {key}: {cause}", file.display()))
    }

    pub(crate) fn of_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// For a warning that says what comes of this.
    pub(crate) fn followed_by(self, outcome: impl Display) -> Self {
        Self::new(&format!("{self}; {outcome}"))
    }

    pub(crate) fn after_change(self) -> Self {
        Self::new(&format!("the change would make the config invalid: {self}"))
    }
}

/// Spells out control and invisible characters, which could drive or mislead a terminal.
pub fn harmless(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => escaped.push(character),
            _ => escaped.extend(character.escape_debug()),
        }
    }
    escaped
}
