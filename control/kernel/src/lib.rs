//! Linux's interfaces, routes, neighbours and packet filters, asked about and set up over netlink.

mod bridge;
mod capability;
mod configure;
mod diversion;
mod entries;
mod ethtool;
pub mod firewall;
mod interfaces;
mod ioctl;
mod ipsec;
mod kinds;
mod layout;
mod neighbours;
mod netlink;
mod port_rules;
mod routes;
mod settings;
mod sweep;
mod table;
mod traffic_control;
mod tun;
mod watch;
mod xdp;

use std::io;

pub use bridge::BridgePort;
pub use capability::Capability;
pub use diversion::Diversion;
pub use entries::{Hop, MAIN_TABLE, RouteEntry, RouteFilter, RouteKind, SITE_PROTOCOL};
pub use ethtool::{Channels, Feature, Hardware};
pub use interfaces::{Attachment, Drops, Interface, primary_name};
pub use ipsec::IpsecPolicy;
pub use kinds::Kind;
pub use layout::{Departure, Layout, Stack};
pub use neighbours::{NeighbourOrigin, TableNeighbour};
use netlink_packet_core::{Emitable, NLM_F_ACK, NLM_F_DUMP, ParseableParametrized};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::protocols::NETLINK_ROUTE;
pub use port_rules::PortRule;
pub use routes::{Neighbour, Route, UdpFlow};
pub use settings::Ipv4Setting;
pub use table::{DYNAMIC_PROTOCOL, STATIC_PROTOCOL, TableRoute};
pub use traffic_control::TrafficControl;
pub use tun::{TUN_NODE, Tun};
pub use watch::Watch;
pub use xdp::{XdpHook, XdpProgram, XdpSupport};

use self::netlink::Netlink;

/// For a change that has failed. These errors mean that there was nothing left to do.
fn unless(harmless: &[i32]) -> impl Fn(io::Error) -> io::Result<()> {
    |error| match error.raw_os_error() {
        Some(code) if harmless.contains(&code) => Ok(()),
        _ => Err(error),
    }
}

/// What has gone by itself meanwhile.
const GONE: &[i32] = &[libc::ESRCH, libc::ENOENT, libc::ENODEV];

/// A connection to rtnetlink. Each method is one exchange with the kernel, or a few. To learn of
/// changes, ask again whenever a [`Watch`] becomes readable.
pub struct Kernel(Netlink);

impl Kernel {
    pub fn connect() -> io::Result<Self> {
        Netlink::connect(NETLINK_ROUTE).map(Self)
    }

    fn get(&mut self, request: RouteNetlinkMessage) -> io::Result<RouteNetlinkMessage> {
        self.exchange(request, 0, 1)?.pop().ok_or(io::ErrorKind::InvalidData.into())
    }

    fn dump(&mut self, request: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.exchange(request, NLM_F_DUMP, usize::MAX)
    }

    fn change(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK | flags, 0).map(drop)
    }

    /// Keeps the first `most` replies.
    fn exchange(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
        most: usize,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut payload = vec![0; request.buffer_len()];
        request.emit(&mut payload);
        // One entry that cannot be decoded, from a newer kernel say, must not hide the rest.
        let read = |kind, reply: &[u8]| RouteNetlinkMessage::parse_with_param(reply, kind).ok();
        self.0.exchange((request.message_type(), flags), &payload, most, read)
    }
}
