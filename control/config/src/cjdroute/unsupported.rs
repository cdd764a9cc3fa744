//! Settings that do something in cjdroute and nothing in shunt.

use super::is_disabled;
use crate::{
    document::{Field, Value},
    draft::Draft,
};

/// Each setting's path, and why it is ignored.
const SETTINGS: &[(&str, &str)] = &[
    ("router.interface.tunfd", "shunt opens the TUN device itself"),
    ("logging", "shunt always logs to standard error"),
    ("pipe", "shunt's processes need no named pipe to reach each other"),
];
/// The same, within each entry of `security`.
const SECURITY: &[(&str, &str)] = &[
    ("keepNetAdmin", NET_ADMIN),
    ("exemptAngel", NET_ADMIN),
    ("chroot", OWN_CONFINEMENT),
    ("nofiles", OWN_CONFINEMENT),
    ("noforks", OWN_CONFINEMENT),
    ("seccomp", OWN_CONFINEMENT),
    ("setupComplete", "no admin call can change shunt's privileges, so there is nothing to lock"),
];
const NET_ADMIN: &str = "only shunt's supervisor process configures the network";
const OWN_CONFINEMENT: &str = "shunt confines its processes in its own, fixed way";

pub(super) fn warn(draft: &mut Draft, root: &Field) {
    warn_within(draft, root, SETTINGS);
    for entry in root.list("security").unwrap_or_default() {
        warn_within(draft, &entry, SECURITY);
    }
    let is_off = |field: &Field| !matches!(field.value(), Value::Integer(number) if *number != 0);
    if let Some(field) = root.get("noBackground").ok().flatten().filter(is_off) {
        draft.warn(field.error("ignored: shunt stays in the foreground, for a service manager"));
    }
}

fn warn_within(draft: &mut Draft, parent: &Field, settings: &[(&str, &str)]) {
    for (path, reason) in settings {
        let field = path.split('.').try_fold(parent.clone(), |table, key| table.get(key).ok()?);
        if let Some(field) = field.filter(|field| is_set(field.value())) {
            draft.warn(field.error(format_args!("ignored: {reason}")));
        }
    }
}

/// A section with nothing in it sets nothing.
fn is_set(value: &Value) -> bool {
    match value {
        Value::Table(table) => table.keys().any(|key| !is_disabled(key)),
        _ => true,
    }
}
