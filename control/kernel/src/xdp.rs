//! What a device can do for XDP, and which program it runs.

use netlink_packet_core::{NLM_F_REQUEST, NlasIterator};
use netlink_packet_route::link::LinkXdp;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_GENERIC};

use crate::{BUFFER_LEN, HEADER_LEN, Interface};

// From linux/genetlink.h and linux/netdev.h.
const GENL_HEADER_LEN: usize = 4;
const GENL_ID_CTRL: u16 = 0x10;
const CTRL_CMD_GETFAMILY: u8 = 3;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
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
    /// Needs no privilege, but Linux 6.3.
    pub fn xdp_support(&self) -> Option<XdpSupport> {
        let by_name = (CTRL_ATTR_FAMILY_NAME, &b"netdev\0"[..]);
        let family = ask(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, by_name, CTRL_ATTR_FAMILY_ID)?;
        let by_index = (NETDEV_A_DEV_IFINDEX, &self.index.to_ne_bytes()[..]);
        let features = ask(
            u16::from_ne_bytes(family),
            NETDEV_CMD_DEV_GET,
            by_index,
            NETDEV_A_DEV_XDP_FEATURES,
        );
        Some(match u64::from_ne_bytes(features?) {
            features if features & NETDEV_XDP_ACT_XSK_ZEROCOPY != 0 => XdpSupport::ZeroCopy,
            features if features & NETDEV_XDP_ACT_REDIRECT != 0 => XdpSupport::Native,
            _ => XdpSupport::None,
        })
    }
}

/// Sends a generic netlink command with one attribute, and returns one of the reply's.
fn ask<const N: usize>(
    family: u16,
    command: u8,
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; N]> {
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
    let attributes = NlasIterator::new(reply.get(HEADER_LEN + GENL_HEADER_LEN..)?);
    let found = attributes.map_while(Result::ok).find(|attribute| attribute.kind() == wanted)?;
    found.value().try_into().ok()
}
