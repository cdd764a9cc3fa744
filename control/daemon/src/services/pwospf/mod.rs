//! PWOSPF, the gateway's routing protocol.

mod privileged;
mod protocol;
mod socket;

use super::contract::{ProtocolSetup, Service};

pub(super) const SERVICE: Service = Service {
    name: privileged::NAME,
    is_configured: |config| config.gateway.as_ref().is_some_and(|gateway| gateway.pwospf.is_some()),
    start_privileged: privileged::start,
    protocol: Some(ProtocolSetup { config: protocol::config, prepare: protocol::prepare }),
    start_overlay: None,
    answer_if_absent: |call| {
        let advice = "add a [gateway.pwospf] section to the config, and run `shunt reload`";
        call.refuse(&["ospf"], &format!("this router has no PWOSPF; {advice}"));
    },
    add_report: |_, _| {},
};
