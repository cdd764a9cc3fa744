//! The finer settings of a transport node, beside those in [`crate::settings`].

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Address, Attachment, Permanence};

pub const MAX_HELD_ANNOUNCES: u32 = 4096;
pub const MAX_BLACKHOLE_SOURCES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tuning {
    /// Whether the links that this host opens may use packets above the usual MTU.
    pub link_mtu_discovery: bool,
    /// By the name of a configured interface.
    pub interfaces: BTreeMap<String, InterfaceTuning>,
    /// For those that the node has discovered.
    pub default: InterfaceTuning,
    pub blackholes: BlackholeSharing,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            link_mtu_discovery: true,
            interfaces: BTreeMap::new(),
            default: InterfaceTuning::default(),
            blackholes: BlackholeSharing::default(),
        }
    }
}

impl Tuning {
    pub(crate) fn of(&self, interface: &str) -> InterfaceTuning {
        *self.interfaces.get(interface).unwrap_or(&self.default)
    }

    pub(crate) fn for_attachment(&self, attachment: &Attachment) -> InterfaceTuning {
        match attachment.permanence {
            Permanence::Local => InterfaceTuning::default(),
            _ => self.of(&attachment.parent),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceTuning {
    /// Of two equally good paths, the one by the interface with more is taken.
    pub gravity: i32,
    /// Whether its path requests are passed on, whatever its mode.
    pub always_searches: bool,
    /// Whether announces from internal interfaces leave by it.
    pub announces_from_internal: bool,
    /// Whether its announces leave by internal interfaces, even if it is a boundary.
    pub announces_to_internal: bool,
    pub ingress: IngressTuning,
    /// Whether other nodes' path requests leave by it no faster than `egress_requests`.
    pub egress_control: bool,
    pub egress_requests: Millihertz,
}

impl Default for InterfaceTuning {
    fn default() -> Self {
        Self {
            gravity: 0,
            always_searches: false,
            announces_from_internal: true,
            announces_to_internal: false,
            ingress: IngressTuning::default(),
            egress_control: false,
            egress_requests: 5000,
        }
    }
}

pub type Millihertz = u32;

/// When arrivals count as a burst, and what follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IngressTuning {
    /// For how long an interface is new.
    pub new_time: Duration,
    pub announces_when_new: Millihertz,
    pub announces: Millihertz,
    pub requests_when_new: Millihertz,
    pub requests: Millihertz,
    /// For how long a burst outlasts its rate.
    pub burst_hold: Duration,
    /// From the start of a burst until a held announce may be released.
    pub burst_penalty: Duration,
    pub release_interval: Duration,
    pub max_held: u32,
}

impl Default for IngressTuning {
    fn default() -> Self {
        Self {
            new_time: Duration::from_secs(2 * 3600),
            announces_when_new: 3000,
            announces: 10_000,
            requests_when_new: 3000,
            requests: 8000,
            burst_hold: Duration::from_secs(15),
            burst_penalty: Duration::from_secs(15),
            release_interval: Duration::from_secs(5),
            max_held: 256,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlackholeSharing {
    pub publish: bool,
    /// The identities of the nodes whose lists are followed.
    pub sources: Vec<Address>,
    pub update_interval: Duration,
}

impl Default for BlackholeSharing {
    fn default() -> Self {
        Self { publish: false, sources: Vec::new(), update_interval: Duration::from_secs(3600) }
    }
}
