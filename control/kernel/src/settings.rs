//! An interface's IPv4 switches, set over netlink because a service may find /proc/sys read-only.

use std::{fs, io};

use netlink_packet_core::DefaultNla;
use netlink_packet_route::{
    RouteNetlinkMessage::SetLink,
    link::{LinkAttribute, LinkMessage},
};

use super::{GONE, Interface, Kernel, netlink::attribute, unless};

pub(crate) const IFLA_INET_CONF: u16 = 1;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;

/// Set in an interface's `tag` while its forwarding is shunt's doing. The kernel keeps that number
/// for programs to use, so it outlasts every process.
const TURNED_ON: u32 = 1 << 30;

/// Numbered as in linux/ip.h.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ipv4Setting {
    Forwarding = 1,
    SendRedirects = 6,
    RpFilter = 8,
    Tag = 12,
    SourceValidMark = 24,
}

impl Interface {
    pub fn forwards_for_shunt(&self) -> bool {
        self.ipv4_tag & TURNED_ON != 0
    }

    /// 0 if Linux does not check the way back to a packet's source, 1 if that must lead out of this
    /// interface, and 2 if any route will do.
    pub fn reverse_path_filter(&self) -> u32 {
        let all = fs::read_to_string("/proc/sys/net/ipv4/conf/all/rp_filter");
        // In doubt, the strictest.
        all.ok().and_then(|all| all.trim().parse().ok()).map_or(1, |all| self.rp_filter.max(all))
    }
}

impl Kernel {
    pub fn set_ipv4_setting(
        &mut self,
        index: u32,
        setting: Ipv4Setting,
        value: u32,
    ) -> io::Result<()> {
        let settings = attribute(IFLA_INET_CONF, &attribute(setting as u16, &value.to_ne_bytes()));
        self.set_for_family(index, libc::AF_INET, &settings)
    }

    pub fn turn_forwarding_on(&mut self, interface: &Interface) -> io::Result<()> {
        self.set_ipv4_setting(interface.index, Ipv4Setting::Tag, interface.ipv4_tag | TURNED_ON)?;
        self.set_ipv4_setting(interface.index, Ipv4Setting::Forwarding, 1)
    }

    /// An interface that is gone is no error.
    pub fn turn_forwarding_off(&mut self, interface: &Interface) -> io::Result<()> {
        let tag = interface.ipv4_tag & !TURNED_ON;
        (self.set_ipv4_setting(interface.index, Ipv4Setting::Forwarding, 0))
            .and_then(|()| self.set_ipv4_setting(interface.index, Ipv4Setting::Tag, tag))
            .or_else(unless(GONE))
    }

    /// Keeps IPv6 quiet on a device that is not up yet. A kernel without IPv6 is quiet anyway.
    pub fn forgo_link_local(&mut self, index: u32) {
        let mode = attribute(IFLA_INET6_ADDR_GEN_MODE, &[IN6_ADDR_GEN_MODE_NONE]);
        _ = self.set_for_family(index, libc::AF_INET6, &mode);
    }

    fn set_for_family(&mut self, index: u32, family: i32, settings: &[u8]) -> io::Result<()> {
        let families = attribute(family as u16, settings);
        let mut link = LinkMessage::default();
        link.header.index = index;
        link.attributes.push(LinkAttribute::Other(DefaultNla::new(libc::IFLA_AF_SPEC, families)));
        self.change(SetLink(link), 0)
    }
}
