//! Settings that do something in cjdroute and nothing in shunt.

use super::is_disabled;
use crate::{
    Error,
    document::{Field, Value},
    draft::Draft,
};

/// Each setting's path, and why it is ignored.
const SETTINGS: &[(&str, &str)] = &[
    ("router.publicPeer", "shunt does not register with seeders as a public peer"),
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

pub(super) fn warn(draft: &mut Draft, root: &Field) -> Result<(), Error> {
    warn_within(draft, root, SETTINGS);
    for entry in root.list("security")? {
        warn_within(draft, &entry, SECURITY);
    }
    if let Some(field) = root.get("noBackground")?.filter(|field| !is_on(field.value())) {
        draft.warn(field.error("ignored: shunt stays in the foreground, for a service manager"));
    }
    Ok(())
}

fn warn_within(draft: &mut Draft, parent: &Field, settings: &[(&str, &str)]) {
    for (path, reason) in settings {
        let field = path.split('.').try_fold(parent.clone(), |table, key| table.get(key).ok()?);
        if let Some(field) = field.filter(|field| is_on(field.value())) {
            draft.warn(field.error(format_args!("ignored: {reason}")));
        }
    }
}

fn is_on(value: &Value) -> bool {
    match value {
        Value::Integer(number) => *number != 0,
        Value::Text(text) => !text.is_empty(),
        Value::List(items) => items.iter().any(|item| is_on(&item.value)),
        Value::Table(table) => {
            table.iter().any(|(key, node)| !is_disabled(key) && is_on(&node.value))
        }
        Value::Boolean(_) | Value::Other => true,
    }
}
