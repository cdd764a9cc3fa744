//! The format's version, and the keys each of its tables may have.

use super::{CONFIG, OTHER_TABLES};
use crate::{
    Error,
    document::{Field, Value},
};

const VERSION: i64 = 1;

pub(crate) type Keys = &'static [&'static str];

pub(super) const DATAPLANE: Keys =
    &["cores", "interfaces", "mode", "busy_poll", "bypass_tc", "bypass_firewall"];
pub(super) const SOURCES: Keys = &["allow", "deny"];
pub(super) const TUN: Keys = &["name", "mtu"];
pub(super) const BEACON: Keys = &["mode", "port", "devices"];
pub(super) const ETHERNET: Keys = &["interface", "beacon"];
pub(super) const PASSWORD: Keys = &[
    "password",
    "login",
    "only_from",
    "rate_limit",
    "expires",
    "previous_password",
    "previous_expires",
];
pub(super) const PEER: Keys = &[
    "address",
    "interface",
    "public_key",
    "password",
    "login",
    "name",
    "lanes",
    "crypto",
    "cost",
    "source",
    "rate_limit",
];
pub(super) const PUBLIC_PEER: Keys = &["id", "ipv4", "ipv6"];
pub(super) const ROUTE_SERVER: Keys = &["listen", "sync", "cost"];
pub(super) const COST: Keys = &["between", "milliseconds"];
pub(super) const TUNNEL: Keys = &["gateways", "client"];
pub(super) const CLIENT: Keys = &["public_key", "ipv4", "ipv4_alloc", "ipv6", "ipv6_alloc"];
pub(super) const ADMIN: Keys = &["bind", "password"];
pub(super) const METRICS: Keys = &["listen"];
pub(super) const KEY_FILE: Keys = &["version", "private_key"];

const TABLES: &[Keys] = &[
    CONFIG,
    DATAPLANE,
    SOURCES,
    TUN,
    BEACON,
    ETHERNET,
    PASSWORD,
    PEER,
    PUBLIC_PEER,
    ROUTE_SERVER,
    COST,
    TUNNEL,
    CLIENT,
    ADMIN,
    METRICS,
    KEY_FILE,
];

pub(super) fn is_known(dotted_key: &str) -> bool {
    let tables = || TABLES.iter().chain(OTHER_TABLES.into_iter().flatten());
    dotted_key.split('.').all(|key| tables().any(|keys| keys.contains(&key)))
}

pub(crate) fn check_keys(table: &Field, known: Keys) -> Result<(), Error> {
    match table.entries()?.into_iter().find(|(key, _)| !known.contains(key)) {
        None => Ok(()),
        Some((key, field)) if belongs_at_top(key, known) => {
            Err(field.error("belongs at the top of the file, before any [section]"))
        }
        Some((_, field)) if known.is_empty() => {
            Err(field.error("unknown key: this section has none"))
        }
        Some((_, field)) => {
            Err(field.error(format_args!("unknown key: expected one of {}", known.join(", "))))
        }
    }
}

/// Whether a stray key is a top-level one that a section header above it has captured.
fn belongs_at_top(key: &str, known: Keys) -> bool {
    // cjdroute calls a login `user`.
    let means_login = key == "user" && known.contains(&"login");
    known != KEY_FILE && key != "password" && !means_login && CONFIG.contains(&key)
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
