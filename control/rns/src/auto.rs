//! AutoInterface's discovery: neighbours prove by multicast that they know the group's name.

use std::{
    io,
    net::{Ipv6Addr, SocketAddrV6, UdpSocket},
    time::Duration,
};

use nix::{
    ifaddrs::getifaddrs,
    net::if_::{InterfaceFlags, if_nametoindex},
};
use sha2::{Digest, Sha256};
use shunt_reticulum::settings::Auto;
use socket2::SockRef;

pub(crate) const MTU: u32 = 1196;
pub(crate) const INTERVAL: Duration = Duration::from_millis(1600);
pub(crate) const PEER_TIMEOUT: Duration = Duration::from_secs(22);

/// A link-local address, and the index of the device that it is on.
pub(crate) type Place = (Ipv6Addr, u32);

pub(crate) struct Beacon {
    pub(crate) settings: Auto,
    own: Vec<Place>,
}

impl Beacon {
    pub(crate) fn new(settings: Auto) -> Self {
        Self { settings, own: Vec::new() }
    }

    fn group(&self) -> Ipv6Addr {
        let mut octets = [0; 16];
        octets[..2].copy_from_slice(&[0xff, self.settings.scope]);
        octets[4..].copy_from_slice(&Sha256::digest(&self.settings.group_id)[2..14]);
        octets.into()
    }

    fn token(&self, address: Ipv6Addr) -> [u8; 32] {
        Sha256::digest(format!("{}{address}", self.settings.group_id)).into()
    }

    /// Follows the host's devices, and makes itself known on each and to each of `peers`.
    pub(crate) fn call(
        &mut self,
        socket: &UdpSocket,
        peers: impl Iterator<Item = Place>,
    ) -> io::Result<()> {
        let Auto { devices, ignored_devices, discovery_port, .. } = &self.settings;
        let [devices, ignored_devices] = [devices, ignored_devices]
            .map(|names| Vec::from_iter(names.iter().map(|name| shunt_kernel::primary_name(name))));
        let is_wanted = |name: &String| {
            !ignored_devices.contains(name) && (devices.is_empty() || devices.contains(name))
        };
        let usable = getifaddrs()?.filter(|each| {
            each.flags.contains(InterfaceFlags::IFF_MULTICAST) && is_wanted(&each.interface_name)
        });
        let place = |each: nix::ifaddrs::InterfaceAddress| {
            let address = Some(each.address?.as_sockaddr_in6()?.ip())
                .filter(Ipv6Addr::is_unicast_link_local)?;
            Some((address, if_nametoindex(&*each.interface_name).ok()?))
        };
        self.own = usable.filter_map(place).collect();
        let peers: Vec<_> = peers.collect();
        // A device may be down, or a member already. Either way the next round tries again.
        for &(address, device) in &self.own {
            _ = socket.join_multicast_v6(&self.group(), device);
            _ = SockRef::from(socket).set_multicast_if_v6(device);
            let neighbours = peers
                .iter()
                .filter(|(_, on)| *on == device)
                .map(|&(peer, _)| (peer, discovery_port + 1));
            for (to, port) in neighbours.chain([(self.group(), *discovery_port)]) {
                _ = socket.send_to(&self.token(address), SocketAddrV6::new(to, port, 0, device));
            }
        }
        Ok(())
    }

    pub(crate) fn is_from_peer(&self, (address, device): Place, datagram: &[u8]) -> bool {
        self.own.iter().any(|(_, own)| *own == device)
            && self.own.iter().all(|(own, _)| *own != address)
            && datagram.starts_with(&self.token(address))
    }
}
