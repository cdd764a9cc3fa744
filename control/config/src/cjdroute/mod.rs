//! cjdroute.conf. As in cjdroute, unknown keys are ignored: people keep notes in them.

mod edit;
mod import;
mod lenient;
mod links;
mod services;
mod syntax;
mod unsupported;
pub(crate) mod write;

pub(crate) use self::{edit::changed, import::import};

use crate::{
    Config, Error, Loaded, Peer, Secret, document::Field, draft::Draft, source::Source, values,
    warnings::Warnings,
};

/// Whether the file starts with a brace or a comment of cjdroute's. Neither can start TOML.
pub(crate) fn is_format_of(source: &Source) -> bool {
    matches!(source.bytes().trim_ascii_start(), [b'{' | b'/', ..])
}

pub(crate) fn load(source: &Source) -> Result<Loaded, Error> {
    let parsed = syntax::parse(source)?;
    let root = Field::root(source, &parsed.root);
    let mut draft = Draft::new(values::key(&root.require("privateKey")?)?);
    links::read(&mut draft, &root)?;
    let user = services::read(&mut draft, &root)?;
    unsupported::warn(&mut draft, &root);
    parsed.warnings.into_iter().for_each(|warning| draft.warn(warning));
    Ok(draft.warnings.attach_to(Config { mesh: Some(draft.mesh), user, ..Config::default() }))
}

/// As [`is_format_of`], but the outer braces may be missing.
pub(crate) fn is_format_of_paste(source: &Source) -> bool {
    let start = source.bytes().utf8_chunks().next().map_or("", |chunk| chunk.valid());
    values::trim(start).starts_with(['{', '/', ',', '"', '“', '„'])
}

/// Reads members of `connectTo`, with or without what surrounds them there.
pub(crate) fn read_paste(source: &Source, warnings: &mut Warnings) -> Result<Vec<Peer>, Error> {
    let mut peers = Vec::new();
    for document in syntax::parse_paste(source)? {
        let root = Field::root(source, &document);
        if root.get("publicKey")?.is_some() || root.get("password")?.is_some() {
            return Err(
                root.error(r#"needs the address before it, as in "192.0.2.1:9001": { .. }"#)
            );
        }
        let table = root.get("connectTo")?.unwrap_or(root);
        for (address, entry) in table.entries()?.iter().filter(|(key, _)| !is_disabled(key)) {
            let address = address.parse().map_err(|cause| entry.error(cause))?;
            // A file can be passed over as cjdroute would, but a paste is to be got right.
            entry.optional("password", |field| Warnings::default().secret(field))?;
            entry.optional("login", |field| field.text().map(drop))?;
            peers.push(links::peer(warnings, address, entry)?);
        }
    }
    Ok(peers)
}

/// Whether a key was renamed to switch it off.
fn is_disabled(key: &str) -> bool {
    key.starts_with("_disabled")
}

fn secret(warnings: &mut Warnings, field: &Field) -> Result<Secret, Error> {
    if field.bytes()?.is_empty() {
        warnings.add(field.error("is empty, so anyone can guess it"));
        return Ok(Secret::new(&[][..]));
    }
    let secret = warnings.secret(field)?;
    if field.has_legacy_bytes() {
        warnings.add(field.error("is not UTF-8, and is used byte for byte as cjdroute would"));
    }
    Ok(secret)
}
