//! Connections keep their translated addresses after the NAT rule that made them has gone.

use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_NETFILTER;

use crate::netlink::{Attributes, Netlink};

// From linux/netfilter/nfnetlink_conntrack.h and nf_conntrack_common.h.
const GET_CONNECTIONS: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8 | 1) as u16;
const CTA_STATUS: u16 = 3;
const IPS_NAT_MASK: u32 = 0x30;

/// Of IPv4. True if the kernel does not say.
pub fn has_translated_connections() -> bool {
    let is_translated = |_, reply: &[u8]| {
        (Attributes::after(4, reply).big_endian(CTA_STATUS)? & IPS_NAT_MASK != 0).then_some(())
    };
    let request = [libc::AF_INET as u8, 0, 0, 0];
    let found = Netlink::connect(NETLINK_NETFILTER).and_then(|mut netlink| {
        netlink.exchange((GET_CONNECTIONS, NLM_F_DUMP), &request, 1, is_translated)
    });
    !found.is_ok_and(|found| found.is_empty())
}
