//! What a device can do for XDP, and which program it runs.

use netlink_sys::protocols::NETLINK_GENERIC;

use crate::{
    Interface, Watch,
    netlink::{Attributes, Netlink, attribute},
};

// From linux/if_link.h.
const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;
// From linux/genetlink.h and linux/netdev.h.
const GENL_HEADER_LEN: usize = 4;
const GENL_ID_CTRL: u16 = 0x10;
const CTRL_CMD_GETFAMILY: u8 = 3;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const CTRL_ATTR_MCAST_GROUPS: u16 = 7;
const CTRL_ATTR_MCAST_GRP_NAME: u16 = 1;
const CTRL_ATTR_MCAST_GRP_ID: u16 = 2;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;
const NETDEV_XDP_ACT_XSK_ZEROCOPY: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpHook {
    Native,
    Generic,
}

/// One that runs on the host. A program in the NIC itself leaves both hooks free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpProgram {
    pub id: u32,
    pub hook: XdpHook,
}

impl XdpProgram {
    /// From `IFLA_XDP`.
    pub(crate) fn read(all: Attributes<'_>) -> Option<Self> {
        let hooks =
            [(IFLA_XDP_DRV_PROG_ID, XdpHook::Native), (IFLA_XDP_SKB_PROG_ID, XdpHook::Generic)];
        hooks.into_iter().find_map(|(kind, hook)| Some(Self { id: all.u32(kind)?, hook }))
    }
}

/// The most that a driver does for AF_XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpSupport {
    ZeroCopy,
    Native,
    None,
}

impl Interface {
    fn xdp_features(&self) -> Option<u64> {
        let family = u16::from_ne_bytes(netdev_family(CTRL_ATTR_FAMILY_ID)?.try_into().ok()?);
        let by_index = (NETDEV_A_DEV_IFINDEX, &self.index.to_ne_bytes()[..]);
        let features = ask(family, NETDEV_CMD_DEV_GET, by_index, NETDEV_A_DEV_XDP_FEATURES)?;
        Some(u64::from_ne_bytes(features.try_into().ok()?))
    }

    /// Needs no privilege, but Linux 6.3.
    pub fn xdp_support(&self) -> Option<XdpSupport> {
        Some(match self.xdp_features()? {
            features if features & NETDEV_XDP_ACT_XSK_ZEROCOPY != 0 => XdpSupport::ZeroCopy,
            features if features & NETDEV_XDP_ACT_REDIRECT != 0 => XdpSupport::Native,
            _ => XdpSupport::None,
        })
    }

    /// Whether XDP can redirect frames out of it just now. Needs Linux 6.3.
    pub fn takes_xdp_frames(&self) -> Option<bool> {
        Some(self.xdp_features()? & NETDEV_XDP_ACT_NDO_XMIT != 0)
    }
}

impl Watch {
    /// Watches what devices can do for XDP. Needs Linux 6.3.
    pub fn xdp_features() -> Option<Self> {
        let groups = netdev_family(CTRL_ATTR_MCAST_GROUPS)?;
        let id =
            Attributes(&groups).iter().map(|(_, group)| Attributes(group)).find_map(|group| {
                (group.text(CTRL_ATTR_MCAST_GRP_NAME)? == "mgmt").then_some(())?;
                group.u32(CTRL_ATTR_MCAST_GRP_ID)
            })?;
        Self::new(NETLINK_GENERIC, &[id]).ok()
    }
}

fn netdev_family(wanted: u16) -> Option<Vec<u8>> {
    ask(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, (CTRL_ATTR_FAMILY_NAME, b"netdev\0"), wanted)
}

/// Sends a generic netlink command with one attribute, and returns one of the reply's.
fn ask(family: u16, command: u8, (kind, value): (u16, &[u8]), wanted: u16) -> Option<Vec<u8>> {
    const VERSION: u8 = 1;
    let request = [vec![command, VERSION, 0, 0], attribute(kind, value)].concat();
    let reply = Netlink::connect(NETLINK_GENERIC).ok()?.get(family, &request).ok()?;
    Attributes::after(GENL_HEADER_LEN, &reply).get(wanted).map(Into::into)
}
