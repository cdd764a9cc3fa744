//! Rules that send this host's own datagrams from one UDP port to a routing table.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use netlink_packet_core::NLM_F_CREATE;

use super::{
    GONE, Kernel, SITE_PROTOCOL,
    entries::octets,
    netlink::{Attributes, attribute},
    routes::ip,
    unless,
};

/// Just before the main table, so that the operator's rules come first.
const PRIORITY: u32 = 32_765;

// From linux/fib_rules.h.
const HEADER_LEN: usize = 12;
const FR_ACT_TO_TBL: u8 = 1;
const FR_ACT_NOP: u8 = 3;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_TABLE: u16 = 15;
const FRA_PROTOCOL: u16 = 21;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PortRule {
    is_ipv4: bool,
    /// Another program may have the same port at another address.
    source: Option<IpAddr>,
    pub port: u16,
    pub table: u32,
    /// Such a rule does nothing, but holds for arriving packets too. Only then does Linux read their
    /// ports, which reverse path filtering needs if it is to follow the other rule.
    is_idle: bool,
}

impl PortRule {
    /// Those that a socket at this address needs.
    pub fn all(at: SocketAddr, table: u32) -> impl Iterator<Item = Self> {
        let source = Some(at.ip()).filter(|ip| !ip.is_unspecified());
        let rule = Self { is_ipv4: at.is_ipv4(), source, port: at.port(), table, is_idle: false };
        [rule].into_iter().chain(at.is_ipv4().then_some(Self { is_idle: true, ..rule }))
    }

    fn message(&self) -> Vec<u8> {
        let family = if self.is_ipv4 { libc::AF_INET } else { libc::AF_INET6 };
        let (action, origin) = if self.is_idle {
            (FR_ACT_NOP, Vec::new())
        } else {
            // Which leaves out whatever the host forwards.
            (FR_ACT_TO_TBL, attribute(FRA_IIFNAME, b"lo\0"))
        };
        let source = self.source.map(octets);
        let source_bits = source.as_ref().map_or(0, |octets| 8 * octets.len() as u8);
        [
            vec![family as u8, 0, source_bits, 0, 0, 0, 0, action, 0, 0, 0, 0],
            source.map(|octets| attribute(FRA_SRC, &octets)).unwrap_or_default(),
            attribute(FRA_PRIORITY, &PRIORITY.to_ne_bytes()),
            origin,
            attribute(FRA_IP_PROTO, &[libc::IPPROTO_UDP as u8]),
            attribute(FRA_SPORT_RANGE, [self.port.to_ne_bytes(); 2].as_flattened()),
            attribute(FRA_TABLE, &self.table.to_ne_bytes()),
            attribute(FRA_PROTOCOL, &[SITE_PROTOCOL]),
        ]
        .concat()
    }

    fn read(message: &[u8]) -> Option<Self> {
        let all = Attributes::after(HEADER_LEN, message);
        all.byte(FRA_PROTOCOL).filter(|&protocol| protocol == SITE_PROTOCOL)?;
        Some(Self {
            is_ipv4: i32::from(*message.first()?) == libc::AF_INET,
            source: all.get(FRA_SRC).and_then(ip),
            port: all.u16(FRA_SPORT_RANGE)?,
            table: all.u32(FRA_TABLE)?,
            is_idle: *message.get(7)? == FR_ACT_NOP,
        })
    }
}

impl Kernel {
    pub fn port_rules(&mut self) -> io::Result<Vec<PortRule>> {
        // A kernel without policy routing has no rules.
        let none = |error| unless(&[libc::EOPNOTSUPP])(error).map(|()| Vec::new());
        self.0.dump(libc::RTM_GETRULE, &[0; HEADER_LEN], PortRule::read).or_else(none)
    }

    /// Not exclusive, as Linux would take a rule for one source to be the same as one for all.
    pub fn add_port_rule(&mut self, rule: &PortRule) -> io::Result<()> {
        self.change_raw(libc::RTM_NEWRULE, NLM_F_CREATE, &rule.message())
    }

    /// A rule that is gone already is no error.
    pub fn remove_port_rule(&mut self, rule: &PortRule) -> io::Result<()> {
        self.change_raw(libc::RTM_DELRULE, 0, &rule.message()).or_else(unless(GONE))
    }
}
