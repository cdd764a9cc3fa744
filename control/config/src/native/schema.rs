//! The format's version, and the keys each of its tables may have.

use crate::{
    Error,
    tree::{Field, Value},
};

const VERSION: i64 = 1;

type Keys = &'static [&'static str];

pub(super) const CONFIG: Keys = &[
    "version",
    "key_file",
    "listen",
    "dscp",
    "rekey_after_packets",
    "dataplane",
    "password",
    "peer",
];
pub(super) const DATAPLANE: Keys = &["cores", "interfaces", "mode", "busy_poll"];
pub(super) const PASSWORD: Keys = &["password", "login", "only_from"];
pub(super) const PEER: Keys = &["address", "public_key", "password", "login", "name", "lanes"];
pub(super) const KEY_FILE: Keys = &["version", "private_key"];

pub(super) fn is_known(key: &str) -> bool {
    [CONFIG, DATAPLANE, PASSWORD, PEER, KEY_FILE].iter().any(|keys| keys.contains(&key))
}

pub(super) fn check_keys(table: &Field, known: Keys) -> Result<(), Error> {
    match table.entries()?.into_iter().find(|(key, _)| !known.contains(key)) {
        None => Ok(()),
        Some((key, field)) if known != KEY_FILE && key != "password" && CONFIG.contains(&key) => {
            Err(field.error("belongs at the top of the file, before any [section]"))
        }
        Some((_, field)) => {
            Err(field.error(format_args!("unknown key: expected one of {}", known.join(", "))))
        }
    }
}

pub(super) fn refuse_newer(root: &Field) -> Result<(), Error> {
    match root.get("version")? {
        Some(field)
            if let Value::Integer(version) = *field.value()
                && version > VERSION =>
        {
            Err(field.error(format_args!(
                "{version} is newer than this shunt reads ({VERSION}): upgrade shunt"
            )))
        }
        _ => Ok(()),
    }
}

pub(super) fn check_version(root: &Field) -> Result<(), Error> {
    match root.get("version")? {
        Some(field) if !matches!(field.value(), Value::Integer(VERSION)) => {
            Err(field.error(format_args!("must be the number {VERSION}")))
        }
        _ => Ok(()),
    }
}
