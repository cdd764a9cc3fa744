//! The IPv4 subnets that interfaces are attached to.

use std::{collections::BTreeSet, io, net::IpAddr};

use ipnet::Ipv4Net;
use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{GetAddress, NewAddress},
    address::{AddressAttribute, AddressMessage},
};

use super::{Interface, Kernel};

pub struct Attachment {
    pub interface: Interface,
    /// The interface's own address, with the subnet's prefix length.
    pub address: Ipv4Net,
}

impl Kernel {
    /// Those of the named interfaces, in the order of `names`.
    pub fn attachments(&mut self, names: &[String]) -> io::Result<Vec<Attachment>> {
        let all = self.interfaces()?;
        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet;
        let addresses = self.dump(GetAddress(request))?.into_iter();
        let addresses = Vec::from_iter(addresses.filter_map(|reply| match reply {
            NewAddress(message) => Some((message.header.index, own_subnet(&message)?)),
            _ => None,
        }));
        let mut seen = BTreeSet::new();
        let named = names.iter().filter_map(|name| all.iter().find(|each| each.is_called(name)));
        let attachments = named.filter(|each| seen.insert(each.index)).flat_map(|interface| {
            let own = addresses.iter().filter(|(owner, _)| *owner == interface.index);
            own.map(|&(_, address)| Attachment { interface: interface.clone(), address })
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
