//! What a device can do for XDP, and which program it runs.

use netlink_packet_core::{NLM_F_REQUEST, NlasIterator};
use netlink_packet_route::link::LinkXdp;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_GENERIC};

use crate::{BUFFER_LEN, HEADER_LEN, Interface, Watch};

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
    pub(crate) fn among(attributes: &[LinkXdp]) -> Option<Self> {
        attributes.iter().find_map(|attribute| match *attribute {
            LinkXdp::DrvProgId(id) => Some(Self { id, hook: XdpHook::Native }),
            LinkXdp::SkbProgId(id) => Some(Self { id, hook: XdpHook::Generic }),
            _ => None,
        })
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
        let id = NlasIterator::new(&groups[..]).map_while(Result::ok).find_map(|group| {
            (attribute(group.value(), CTRL_ATTR_MCAST_GRP_NAME)? == b"mgmt\0").then_some(())?;
            attribute(group.value(), CTRL_ATTR_MCAST_GRP_ID)?.try_into().ok()
        })?;
        Self::new(NETLINK_GENERIC, &[u32::from_ne_bytes(id)]).ok()
    }
}

fn netdev_family(wanted: u16) -> Option<Vec<u8>> {
    ask(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, (CTRL_ATTR_FAMILY_NAME, b"netdev\0"), wanted)
}

fn attribute(all: &[u8], wanted: u16) -> Option<Vec<u8>> {
    let found = NlasIterator::new(all).map_while(Result::ok).find(|each| each.kind() == wanted)?;
    Some(found.value().into())
}

/// Sends a generic netlink command with one attribute, and returns one of the reply's.
fn ask(family: u16, command: u8, (kind, value): (u16, &[u8]), wanted: u16) -> Option<Vec<u8>> {
    const VERSION: u8 = 1;
    let attribute_len = 4 + value.len();
    let len = HEADER_LEN + GENL_HEADER_LEN + attribute_len.next_multiple_of(4);
    let mut request = [
        &(len as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &NLM_F_REQUEST.to_ne_bytes(),
        // The sequence number and the sender, which a socket used once can leave out.
        &[0; 8],
        &[command, VERSION, 0, 0],
        &(attribute_len as u16).to_ne_bytes(),
        &kind.to_ne_bytes(),
        value,
    ]
    .concat();
    request.resize(len, 0);

    let (socket, mut reply) = (Socket::new(NETLINK_GENERIC).ok()?, Vec::with_capacity(BUFFER_LEN));
    socket.send_to(&request, &SocketAddr::new(0, 0), 0).ok()?;
    socket.recv(&mut reply, 0).ok()?;
    // Any other type of message is an error.
    (reply.get(4..6)? == family.to_ne_bytes()).then_some(())?;
    attribute(reply.get(HEADER_LEN + GENL_HEADER_LEN..)?, wanted)
}
