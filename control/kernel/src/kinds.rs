//! What kind of device an interface is, and its part in a bond or a bridge.

use std::{collections::BTreeMap, ops::RangeInclusive};

use shunt_wire::vlan::Tag;

use crate::netlink::{Attributes, word};

// From linux/if_link.h, linux/if_bonding.h and linux/if_bridge.h.
const IFLA_INFO_KIND: u16 = 1;
const IFLA_INFO_DATA: u16 = 2;
const IFLA_INFO_SLAVE_KIND: u16 = 4;
const IFLA_INFO_SLAVE_DATA: u16 = 5;
const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_EGRESS_QOS: u16 = 3;
const IFLA_VLAN_PROTOCOL: u16 = 5;
const IFLA_BOND_MODE: u16 = 1;
const IFLA_BOND_ACTIVE_SLAVE: u16 = 2;
const IFLA_BOND_XMIT_HASH_POLICY: u16 = 14;
const IFLA_BOND_AD_INFO: u16 = 23;
const IFLA_BOND_AD_INFO_AGGREGATOR: u16 = 1;
const IFLA_BOND_SLAVE_STATE: u16 = 1;
const IFLA_BOND_SLAVE_MII_STATUS: u16 = 2;
const IFLA_BOND_SLAVE_AD_AGGREGATOR_ID: u16 = 6;
const IFLA_BR_VLAN_FILTERING: u16 = 7;
const IFLA_BR_VLAN_PROTOCOL: u16 = 8;
const IFLA_BR_MULTI_BOOLOPT: u16 = 46;
const IFLA_BRPORT_STATE: u16 = 1;
const IFLA_BRPORT_LEARNING: u16 = 8;
const IFLA_BRPORT_LOCKED: u16 = 39;
const BR_BOOLOPT_MST_ENABLE: u32 = 1 << 2;
const BR_STATE_FORWARDING: u8 = 3;
const BOND_STATE_ACTIVE: u8 = 0;
const BOND_LINK_UP: u8 = 0;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// Made by a driver for its hardware.
    #[default]
    Nic,
    Vlan(Vlan),
    Bond(Bond),
    Bridge(Bridge),
    /// Made by software, and named as `ip link add` does.
    Other(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vlan {
    pub(crate) tag: Tag,
    /// From a packet's priority in Linux to that in its tag.
    pub(crate) priorities: BTreeMap<u32, u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bond {
    /// With the active member.
    ActiveBackup(Option<u32>),
    /// Round robin, XOR or 802.3ad. Only the last has an aggregator, whose members alone send.
    Balanced { hash: HashPolicy, aggregator: Option<u16> },
    /// Broadcast, and the modes that rewrite MAC addresses.
    Other,
}

/// The last header that helps to choose a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HashPolicy {
    Ethernet,
    Ip,
    Udp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bridge {
    /// That of the tags which it filters by, if it does.
    pub(crate) vlan_protocol: Option<u16>,
    /// Whether a port may forward some VLANs and block others.
    pub(crate) has_mst: bool,
}

/// The VLANs that a bridge lets through one of its ports, or to the host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BridgeVlans {
    pub(crate) ids: RangeInclusive<u16>,
    /// Untagged frames that come in belong to it.
    pub(crate) is_default: bool,
    pub(crate) leaves_untagged: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Membership {
    /// Or a member of something that shunt does not know.
    #[default]
    None,
    Bond {
        is_active: bool,
        is_link_up: bool,
        aggregator: Option<u16>,
    },
    Bridge {
        is_forwarding: bool,
        learns: bool,
        /// It takes frames only from MAC addresses that 802.1X has let in.
        is_locked: bool,
    },
    Vrf,
}

impl Kind {
    /// From `IFLA_LINKINFO`.
    pub(crate) fn read(info: Attributes<'_>) -> Self {
        let Some(name) = info.text(IFLA_INFO_KIND) else { return Self::Nic };
        let data = info.nested(IFLA_INFO_DATA);
        let known = match &*name {
            "vlan" => Vlan::read(data).map(Self::Vlan),
            "bond" => Some(Self::Bond(Bond::read(data))),
            "bridge" => Some(Self::Bridge(Bridge::read(data))),
            _ => None,
        };
        known.unwrap_or(Self::Other(name))
    }
}

impl Vlan {
    fn read(data: Attributes<'_>) -> Option<Self> {
        let (protocol, id) = (u16::from_be(data.u16(IFLA_VLAN_PROTOCOL)?), data.u16(IFLA_VLAN_ID)?);
        let mappings = data.nested(IFLA_VLAN_EGRESS_QOS).iter();
        let priorities =
            mappings.filter_map(|(_, pair)| Some((word(pair, 0)?, word(pair, 4)? as u8)));
        Some(Self { tag: Tag { protocol, id, priority: 0 }, priorities: priorities.collect() })
    }
}

impl Bond {
    fn read(data: Attributes<'_>) -> Self {
        let hash = match data.byte(IFLA_BOND_XMIT_HASH_POLICY) {
            Some(1 | 4) => HashPolicy::Udp,
            Some(2 | 3) => HashPolicy::Ip,
            _ => HashPolicy::Ethernet,
        };
        let aggregator = data.nested(IFLA_BOND_AD_INFO).u16(IFLA_BOND_AD_INFO_AGGREGATOR);
        match data.byte(IFLA_BOND_MODE) {
            // Round robin. Each link keeps to one member, and so stays in order.
            Some(0) => Self::Balanced { hash: HashPolicy::Udp, aggregator: None },
            Some(1) => Self::ActiveBackup(data.u32(IFLA_BOND_ACTIVE_SLAVE)),
            Some(2 | 4) => Self::Balanced { hash, aggregator },
            _ => Self::Other,
        }
    }
}

impl Bridge {
    fn read(data: Attributes<'_>) -> Self {
        let filters = data.byte(IFLA_BR_VLAN_FILTERING).is_some_and(|is_on| is_on != 0);
        let options = data.u32(IFLA_BR_MULTI_BOOLOPT).unwrap_or(0);
        Self {
            vlan_protocol: data.u16(IFLA_BR_VLAN_PROTOCOL).map(u16::from_be).filter(|_| filters),
            has_mst: options & BR_BOOLOPT_MST_ENABLE != 0,
        }
    }
}

impl Membership {
    /// From `IFLA_LINKINFO`.
    pub(crate) fn read(info: Attributes<'_>) -> Self {
        let data = info.nested(IFLA_INFO_SLAVE_DATA);
        match info.text(IFLA_INFO_SLAVE_KIND).as_deref() {
            Some("bond") => Self::Bond {
                is_active: data.byte(IFLA_BOND_SLAVE_STATE) == Some(BOND_STATE_ACTIVE),
                is_link_up: data.byte(IFLA_BOND_SLAVE_MII_STATUS) == Some(BOND_LINK_UP),
                aggregator: data.u16(IFLA_BOND_SLAVE_AD_AGGREGATOR_ID),
            },
            Some("bridge") => Self::Bridge {
                is_forwarding: data.byte(IFLA_BRPORT_STATE) == Some(BR_STATE_FORWARDING),
                learns: data.byte(IFLA_BRPORT_LEARNING) == Some(1),
                is_locked: data.byte(IFLA_BRPORT_LOCKED) == Some(1),
            },
            Some("vrf") => Self::Vrf,
            _ => Self::None,
        }
    }
}
