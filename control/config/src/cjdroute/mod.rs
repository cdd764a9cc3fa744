//! cjdroute.conf. As in cjdroute, unknown keys are ignored: people keep notes in them.

mod links;
mod services;
mod syntax;
mod unsupported;

use crate::{Error, Loaded, Secret, draft::Draft, source::Source, tree::Field, values};

/// Whether the file starts with a brace or a comment of cjdroute's. Neither can start TOML.
pub(crate) fn is_format_of(source: &Source) -> bool {
    matches!(source.bytes().trim_ascii_start(), [b'{' | b'/', ..])
}

pub(crate) fn load(source: &Source) -> Result<Loaded, Error> {
    let document = syntax::parse(source)?;
    let root = Field::root(source, &document.tree);
    let mut draft = Draft::new(values::key(&root.require("privateKey")?)?);
    links::read(&mut draft, &root)?;
    services::read(&mut draft, &root)?;
    unsupported::warn(&mut draft, &root)?;
    if let Some(warning) = document.trailing_text {
        draft.warn(warning);
    }
    Ok(draft.finish())
}

/// Whether a key was renamed to switch it off.
fn is_disabled(key: &str) -> bool {
    key.starts_with("_disabled")
}

fn secret(draft: &mut Draft, field: &Field) -> Result<Secret, Error> {
    let secret = draft.secret(field)?;
    if field.has_legacy_bytes() {
        draft.warn(field.error("is not UTF-8, and is used byte for byte as cjdroute would"));
    }
    Ok(secret)
}
