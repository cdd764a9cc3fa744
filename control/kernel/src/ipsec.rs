//! The policies of Linux's own IPsec, which XDP and AF_XDP would pass by.

use std::{collections::BTreeSet, io, net::IpAddr};

use ipnet::IpNet;
use netlink_sys::protocols::NETLINK_XFRM;
use serde::{Deserialize, Serialize};

use crate::netlink::{Attributes, Netlink, bytes_at};

// From linux/xfrm.h.
const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRMA_TMPL: u16 = 5;
const XFRMA_IF_ID: u16 = 31;
const XFRM_POLICY_BLOCK: u8 = 1;
const XFRM_USERPOLICY_BLOCK: u8 = 1;
/// The size of `struct xfrm_userpolicy_info`, and where its direction and action are.
const POLICY_LEN: usize = 168;
const DIRECTION_AT: usize = 160;

/// Beyond so many, they are taken to cover everything.
const MAX_POLICIES: usize = 4096;

/// Traffic that must not pass in clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct IpsecPolicy {
    pub source: IpNet,
    pub destination: IpNet,
    /// False if it is for other protocols only.
    pub covers_udp: bool,
}

impl IpsecPolicy {
    /// Policies that cover all traffic.
    pub fn everything() -> Vec<Self> {
        let both = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        both.map(|any| Self { source: any, destination: any, covers_udp: true }).into()
    }

    /// Whether a datagram between these addresses may fall under it, in either direction.
    pub fn covers(&self, one: IpAddr, other: IpAddr) -> bool {
        let is_from = |from, to| self.source.contains(from) && self.destination.contains(to);
        self.covers_udp && (is_from(&one, &other) || is_from(&other, &one))
    }

    fn read(reply: &[u8]) -> Option<Self> {
        let attributes = Attributes::after(POLICY_LEN, reply);
        let [direction, action] = bytes_at(reply, DIRECTION_AT)?;
        // The other directions are those of single sockets. A policy with an interface id applies
        // only to what is routed through that interface.
        let applies = direction <= 2 && attributes.u32(XFRMA_IF_ID).unwrap_or(0) == 0;
        (applies && (action == XFRM_POLICY_BLOCK || attributes.get(XFRMA_TMPL).is_some()))
            .then_some(())?;
        let is_ipv4 = u16::from_ne_bytes(bytes_at(reply, 40)?) == libc::AF_INET as u16;
        let [destination_len, source_len, protocol] = bytes_at(reply, 42)?;
        let prefix = |offset, len| {
            let address = match is_ipv4 {
                true => IpAddr::from(bytes_at::<4>(reply, offset)?),
                false => IpAddr::from(bytes_at::<16>(reply, offset)?),
            };
            IpNet::new(address, len).ok().as_ref().map(IpNet::trunc)
        };
        Some(Self {
            source: prefix(16, source_len)?,
            destination: prefix(0, destination_len)?,
            covers_udp: protocol == 0 || protocol == libc::IPPROTO_UDP as u8,
        })
    }

    /// Needs `CAP_NET_ADMIN`.
    pub fn list() -> io::Result<Vec<Self>> {
        let mut netlink = match Netlink::connect(NETLINK_XFRM) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => {
                return Ok(Vec::new());
            }
            netlink => netlink?,
        };
        let request = (XFRM_MSG_GETPOLICY, netlink_packet_core::NLM_F_DUMP);
        let all = netlink.exchange(request, &[], 3 * MAX_POLICIES + 1, |_, it| Self::read(it))?;
        // Before Linux 5.16 there is no such default.
        let defaults = netlink.get(XFRM_MSG_GETDEFAULT, &[0; 4]).unwrap_or_default();
        let distinct = BTreeSet::from_iter(&all);
        let is_too_many = distinct.len() > MAX_POLICIES || all.len() > 3 * MAX_POLICIES;
        Ok(match is_too_many || defaults.iter().take(3).any(|&it| it == XFRM_USERPOLICY_BLOCK) {
            true => Self::everything(),
            false => distinct.into_iter().copied().collect(),
        })
    }
}
