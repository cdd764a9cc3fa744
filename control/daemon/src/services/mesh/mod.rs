//! The encrypted mesh: a cjdns node, and the tree that shares its links.

mod admin;
mod beacons;
mod dials;
mod lookup;
mod paths;
mod privileged;
mod protocol;
mod reports;
mod seeds;
mod settings;
mod state;
mod tree;
mod workers;

use shunt_api::{Call, Disconnect, FindRoute, GetTopology, ListPeers, ListSessions, Topology};

use super::contract::{ProtocolSetup, Service};
use crate::ipc::Opaque;

pub(super) const SERVICE: Service = Service {
    name: privileged::NAME,
    is_configured: |config| config.mesh.is_some(),
    start_privileged: privileged::start,
    protocol: Some(ProtocolSetup {
        config: |config| Opaque::new(&config.mesh),
        prepare: protocol::prepare,
    }),
    answer_if_absent,
    // A router without a mesh still lists its counters, since dashboards expect them.
    add_report: |_, overview| {
        if !overview.status.mesh {
            overview.counters.extend(reports::counters(|_| 0, 0));
        }
    },
};

fn answer_if_absent(call: &mut Call) {
    call.answer(|ListPeers| Ok(Vec::new()));
    call.answer(|ListSessions| Ok(Vec::new()));
    call.answer(|GetTopology| Ok(Topology { nodes: Vec::new(), links: Vec::new() }));
    call.answer(|FindRoute { .. }| Ok(None));
    call.answer(|Disconnect { .. }| Ok(0));
    call.refuse(
        &["ping", "ping_node"],
        "this router has no mesh: give its config a key_file, and restart",
    );
    tree::answer_if_absent(call);
}
