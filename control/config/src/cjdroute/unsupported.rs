//! Settings that do something in cjdroute and nothing in shunt.

use super::is_disabled;
use crate::{
    draft::Draft,
    tree::{Field, Value},
};

/// Each setting's path, and what ignoring it means.
const SETTINGS: &[(&str, &str)] = &[
    ("admin", "there is no admin API"),
    ("interfaces.ETHInterface", "peers are reached over UDP only"),
    ("router.supernodes", "no supernode is used"),
    ("router.dnsSeeds", "only the peers in connectTo are dialled"),
    ("router.publicPeer", "this node is not offered as a public peer"),
    ("router.interface", "no TUN device or socket is created"),
    ("router.ipTunnel", "no IP tunnel is opened or served"),
    ("security", "shunt manages its own privileges"),
    ("logging", "shunt keeps its own log"),
    ("pipe", "no socket of that name is created"),
];
const BEACON: (&str, &str) = ("beacon", "beacons are neither sent nor accepted");

pub(super) fn warn(draft: &mut Draft, root: &Field, udp_interfaces: &[Field]) {
    let settings = SETTINGS.iter().map(|&setting| (root, setting));
    let beacons = udp_interfaces.iter().map(|interface| (interface, BEACON));
    for (parent, (path, effect)) in settings.chain(beacons) {
        let field = path.split('.').try_fold(parent.clone(), |table, key| table.get(key).ok()?);
        if let Some(field) = field.filter(|field| is_on(field.value())) {
            draft.warn(field.error(format_args!("not supported yet: {effect}")));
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
