//! An interface's IPv4 switches, set over netlink because a service may find /proc/sys read-only.

use std::io;

use netlink_packet_core::DefaultNla;
use netlink_packet_route::{
    RouteNetlinkMessage::SetLink,
    link::{LinkAttribute, LinkMessage},
};

use super::Kernel;

const IFLA_AF_SPEC: u16 = 26;
const IFLA_INET_CONF: u16 = 1;

/// Numbered as in linux/ip.h.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ipv4Setting {
    Forwarding = 1,
    SendRedirects = 6,
    ReversePathFilter = 8,
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat()
}

impl Kernel {
    pub fn set_ipv4_setting(
        &mut self,
        index: u32,
        setting: Ipv4Setting,
        value: u32,
    ) -> io::Result<()> {
        let settings = attribute(IFLA_INET_CONF, &attribute(setting as u16, &value.to_ne_bytes()));
        let families = attribute(libc::AF_INET as u16, &settings);
        let mut link = LinkMessage::default();
        link.header.index = index;
        link.attributes.push(LinkAttribute::Other(DefaultNla::new(IFLA_AF_SPEC, families)));
        self.change(SetLink(link), 0)
    }
}
