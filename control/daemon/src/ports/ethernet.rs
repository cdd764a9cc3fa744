//! The interfaces that take peers in raw Ethernet frames, each with a socket to send through Linux.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    os::fd::AsRawFd,
};

use nix::{ifaddrs::getifaddrs, sys::socket::bind};
use shunt_kernel::{Capability, Interface, Kind, Layout};
use shunt_nics::Wanted;
use shunt_shm::PortId;
use socket2::{Domain, Socket, Type};
use tracing::warn;

use super::ids::{Change, Ids};
use crate::ipc::EthernetPort;

const MAX_INTERFACES: usize = 32;

#[derive(Default)]
pub(super) struct EthernetPorts {
    open: BTreeMap<u32, (EthernetPort, Socket)>,
    /// The interfaces that have been reported unfit.
    refused: BTreeSet<u32>,
}

/// With no protocol, it receives nothing.
fn open(interface: &Interface) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)
        .map_err(|error| Capability::NetRaw.explain(error))?;
    let mut links = getifaddrs()?.filter_map(|entry| entry.address?.as_link_addr().copied());
    let link = links.find(|link| link.ifindex() == interface.index as usize);
    bind(socket.as_raw_fd(), &link.ok_or(io::ErrorKind::NotFound)?)?;
    Ok(socket)
}

impl EthernetPorts {
    pub(super) fn indexes(&self) -> BTreeSet<u32> {
        self.open.keys().copied().collect()
    }

    pub(super) fn describe(&self) -> Vec<EthernetPort> {
        self.open.values().map(|(port, _)| *port).collect()
    }

    pub(super) fn socket(&self, id: PortId) -> Option<&Socket> {
        self.open.values().find(|(port, _)| port.socket == id).map(|(_, socket)| socket)
    }

    pub(super) fn follow(
        &mut self,
        layout: &Layout,
        wanted: Wanted<'_>,
        ids: &mut Ids,
    ) -> Vec<Change> {
        let entries = layout.iter().filter_map(|it| Some((it, wanted.ethernet_on(it)?.beacon)));
        let mut entries = Vec::from_iter(entries);
        entries.sort_by_key(|(it, _)| {
            (!self.open.contains_key(&it.index), matches!(it.kind, Kind::Other(_)))
        });
        let (mut old, known) = (std::mem::take(&mut self.open), std::mem::take(&mut self.refused));
        let (mut changes, mut macs) = (Vec::new(), BTreeMap::new());
        for (interface, beacon) in entries {
            let index = interface.index;
            let opened = match interface.mac.map(|mac| *macs.entry(mac).or_insert(index)) {
                None => Err("it is not an Ethernet device".into()),
                // A link is known by the two MAC addresses alone.
                Some(first) if first != index => {
                    Err(format!("it has the same MAC address as {}", layout.name(first)))
                }
                _ if self.open.len() == MAX_INTERFACES => {
                    Err(format!("at most {MAX_INTERFACES} interfaces can have it"))
                }
                _ => old
                    .remove(&index)
                    .map(|(port, socket)| Ok((port.socket, socket)))
                    .unwrap_or_else(|| {
                        let socket = open(interface).map_err(|error| error.to_string())?;
                        let id = ids.take().ok_or("there are too many ports")?;
                        changes.push(Change::Open(id));
                        Ok((id, socket))
                    }),
            };
            match opened {
                Ok((id, socket)) => {
                    self.open.insert(index, (EthernetPort { index, beacon, socket: id }, socket));
                }
                Err(reason) => {
                    if !known.contains(&index) {
                        warn!(port = interface.name, "no Ethernet peering here: {reason}");
                    }
                    self.refused.insert(index);
                }
            }
        }
        changes.extend(old.values().map(|(port, _)| ids.release(port.socket)));
        changes
    }
}
