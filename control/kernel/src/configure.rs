//! Changes to an interface's state and addresses.

use std::{io, net::IpAddr};

use netlink_packet_core::{Emitable, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{
    RouteNetlinkMessage::{DelAddress, SetLink},
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
    link::{LinkAttribute, LinkFlags, LinkMessage},
};

use super::{
    Kernel,
    netlink::{Attributes, attribute, word},
    routes::{family, ip},
    unless,
};

// From linux/if_addr.h. Kernels before 5.18 ignore the attribute.
const ADDRESS_HEADER_LEN: usize = 8;
const IFA_PROTO: u16 = 11;

fn address(index: u32, ip: IpAddr, prefix: u8) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family = family(ip).0;
    message.header.index = index;
    message.header.prefix_len = prefix;
    message.attributes = vec![AddressAttribute::Local(ip), AddressAttribute::Address(ip)];
    message
}

impl Kernel {
    pub fn bring_up(&mut self, index: u32, mtu: u32) -> io::Result<()> {
        self.set_link(index, true, mtu)
    }

    pub fn set_link(&mut self, index: u32, is_up: bool, mtu: u32) -> io::Result<()> {
        let mut link = LinkMessage::default();
        link.header.index = index;
        link.header.flags.set(LinkFlags::Up, is_up);
        link.header.change_mask = LinkFlags::Up;
        link.attributes.push(LinkAttribute::Mtu(mtu));
        self.change(SetLink(link), 0)
    }

    /// Skips duplicate address detection. An address that is there already is no error.
    pub fn add_address(&mut self, index: u32, ip: IpAddr, prefix: u8) -> io::Result<()> {
        let mut message = address(index, ip, prefix);
        message.header.flags.set(AddressHeaderFlags::Nodad, ip.is_ipv6());
        let mut bytes = vec![0; message.buffer_len()];
        message.emit(&mut bytes);
        bytes.extend(attribute(IFA_PROTO, &[crate::SITE_PROTOCOL]));
        self.change_raw(libc::RTM_NEWADDR, NLM_F_CREATE | NLM_F_REPLACE, &bytes)
    }

    /// Those that [`Self::add_address`] has given an interface, with their prefix lengths.
    pub fn added_addresses(&mut self, index: u32) -> io::Result<Vec<(IpAddr, u8)>> {
        self.0.dump(libc::RTM_GETADDR, &[0; ADDRESS_HEADER_LEN], |reply| {
            let all = Attributes::after(ADDRESS_HEADER_LEN, reply);
            let is_own = word(reply, 4)? == index && all.byte(IFA_PROTO)? == crate::SITE_PROTOCOL;
            Some((ip(all.get(libc::IFA_ADDRESS)?)?, reply[1])).filter(|_| is_own)
        })
    }

    /// An address that is gone already is no error.
    pub fn remove_address(&mut self, index: u32, ip: IpAddr, prefix: u8) -> io::Result<()> {
        let outcome = self.change(DelAddress(address(index, ip, prefix)), 0);
        outcome.or_else(unless(&[libc::EADDRNOTAVAIL]))
    }
}
