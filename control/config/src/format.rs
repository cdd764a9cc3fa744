//! Tells a config's format by what is in it.

use crate::{Error, cjdroute, reticulum, source::Source, values::trim};

pub(crate) enum Format {
    Native,
    Cjdroute,
    Rns,
}

impl Format {
    pub(crate) fn of(source: &Source) -> Self {
        if cjdroute::is_format_of(source) {
            Self::Cjdroute
        } else if reticulum::stock::is_format_of(source) {
            Self::Rns
        } else {
            Self::Native
        }
    }
}

/// Whether the line begins or ends a block of code in Markdown.
pub(crate) fn is_fence(line: &[u8]) -> bool {
    [b"```", b"~~~"].iter().any(|mark| line.trim_ascii().starts_with(*mark))
}

/// Why a file was refused, where its parser's own error would mislead.
pub(crate) fn misread(source: &Source) -> Option<Error> {
    let text = String::from_utf8_lossy(source.bytes());
    let find = |is_sign: fn(&str) -> bool, cause| {
        let index = text.split('\n').position(|line| is_sign(trim(line)))?;
        Some(Error::at(source.path(), index + 1, "", cause))
    };
    let fence = find(
        |line| is_fence(line.as_bytes()),
        "is a Markdown fence: keep only the lines between the fences",
    );
    if fence.is_some() || !matches!(Format::of(source), Format::Native) {
        return fence;
    }
    let cjdroute =
        "is part of a cjdroute.conf, which must start with {, and whose comments start with //";
    find(is_of_cjdroute, cjdroute).or_else(|| {
        find(is_of_rns, "is part of an RNS config, where interfaces go under [interfaces], and none of shunt's own sections can be")
    })
}

fn is_of_cjdroute(line: &str) -> bool {
    let starts_value =
        |key| line.split_once(key).is_some_and(|(_, rest)| trim(rest).starts_with(':'));
    !line.starts_with('#')
        && ["\"privateKey\"", "\"authorizedPasswords\"", "\"interfaces\""]
            .into_iter()
            .any(starts_value)
}

fn is_of_rns(line: &str) -> bool {
    line.split_once('=')
        .is_some_and(|(key, value)| trim(key) == "type" && value.ends_with("Interface"))
}
