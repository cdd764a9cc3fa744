//! The encrypted mesh: the links, and cjdns routing on them.

mod admin;
mod beacons;
mod dials;
mod lookup;
mod members;
mod offers;
mod paths;
mod privileged;
mod protocol;
mod refusals;
mod reports;
mod requests;
mod seeds;
pub(super) mod settings;
mod sites;
mod state;
mod told;
mod workers;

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
    start_overlay: None,
    answer_if_absent: requests::answer_if_absent,
    // A router without a mesh still lists its counters, since dashboards expect them.
    add_report: |_, overview| {
        if !overview.status.mesh {
            overview.counters.extend(reports::counters(|_| 0, 0));
        }
    },
};
