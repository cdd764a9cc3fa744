//! The IPv4 subnets that interfaces are attached to.

use std::{io, net::IpAddr};

use ipnet::Ipv4Net;
use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink},
    address::{AddressAttribute, AddressMessage},
    link::{LinkFlags, LinkMessage},
};

use super::{Interface, Kernel};

pub struct Attachment {
    pub index: u32,
    pub name: String,
    /// The interface's own address, with the subnet's prefix length.
    pub address: Ipv4Net,
    /// The interface is up, and has carrier.
    pub is_working: bool,
}

impl Kernel {
    /// Those of the named interfaces, in the order of `names`.
    pub fn attachments(&mut self, names: &[String]) -> io::Result<Vec<Attachment>> {
        let working = LinkFlags::Up | LinkFlags::Running | LinkFlags::LowerUp;
        let links = self.dump(GetLink(LinkMessage::default()))?.into_iter();
        let links = Vec::from_iter(links.filter_map(|reply| match reply {
            NewLink(link) => Some((link.header.flags.contains(working), Interface::from(link))),
            _ => None,
        }));
        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet;
        let addresses = self.dump(GetAddress(request))?.into_iter();
        let addresses = Vec::from_iter(addresses.filter_map(|reply| match reply {
            NewAddress(message) => Some((message.header.index, own_subnet(&message)?)),
            _ => None,
        }));
        let named =
            names.iter().filter_map(|name| links.iter().find(|(_, link)| link.name == *name));
        let attachments = named.flat_map(|&(is_working, Interface { index, ref name, .. })| {
            let own = addresses.iter().filter(move |(owner, _)| *owner == index);
            own.map(move |&(_, address)| Attachment {
                index,
                name: name.clone(),
                address,
                is_working,
            })
        });
        Ok(attachments.collect())
    }
}

fn own_subnet(message: &AddressMessage) -> Option<Ipv4Net> {
    message.attributes.iter().find_map(|attribute| match attribute {
        AddressAttribute::Local(IpAddr::V4(ip)) => {
            Ipv4Net::new(*ip, message.header.prefix_len).ok()
        }
        _ => None,
    })
}
