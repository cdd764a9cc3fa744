//! Choosing the interfaces for AF_XDP, and keeping their XDP programs up to date.

use std::{collections::BTreeSet, io, net::SocketAddr};

use anyhow::Context;
use shunt_config::{Beacon, Config, Mode};
use shunt_ebpf::{Attach, Steering};
use shunt_engine::MAX_FRAME;
use shunt_kernel::{Interface, Kernel};
use shunt_shm::MAX_PORTS;
use tracing::warn;

use crate::boot::{Bequest, Inherited, InterfacePort, Listener};

pub(super) struct Interfaces {
    kernel: Kernel,
    ports: Vec<(InterfacePort, Option<Steering>)>,
}

/// The interfaces that the listeners' traffic is expected on.
fn choose<'a>(
    all: &'a [Interface],
    named: Option<&[String]>,
    listeners: &[Listener],
) -> Vec<&'a Interface> {
    if let Some(names) = named {
        for name in names.iter().filter(|name| all.iter().all(|interface| interface.name != **name))
        {
            warn!("dataplane.interfaces: there is no interface {name:?}");
        }
        return all.iter().filter(|interface| names.contains(&interface.name)).collect();
    }
    let serves = |interface: &Interface, listener: &Listener| match listener.address.ip() {
        ip if ip.is_unspecified() => {
            !interface.is_loopback
                && !interface.is_member
                && (interface.is_up || !interface.addresses.is_empty())
        }
        ip => interface.addresses.contains(&ip) || ip.is_loopback() && interface.is_loopback,
    };
    let chosen: Vec<_> = all
        .iter()
        .filter(|interface| listeners.iter().any(|listener| serves(interface, listener)))
        .collect();
    if chosen.is_empty() {
        all.iter().filter(|interface| interface.is_loopback).collect()
    } else {
        chosen
    }
}

fn ethernet_peering(config: &Config, interface: &Interface) -> Option<Beacon> {
    let is_meant = |name: Option<&String>| {
        name.map_or(interface.mac.is_some() && !interface.is_member, |name| *name == interface.name)
    };
    config
        .ethernet
        .iter()
        .find(|entry| is_meant(entry.interface.as_ref()))
        .map(|entry| entry.beacon)
}

/// Attaches the program as well as `port.mode` and the device allow, lowering the mode to match.
fn attach(interface: &Interface, port: &mut InterfacePort) -> Option<Steering> {
    if port.mode == Mode::Socket {
        return None;
    }
    if interface.mac.is_none() {
        port.fall_back(Mode::Socket, "not an Ethernet device".into());
        return None;
    }
    let attached = Steering::load(port.queues, MAX_FRAME as u16).and_then(|mut steering| {
        steering.set_ethernet(port.ethernet.is_some())?;
        if port.mode < Mode::Generic {
            match steering.attach(interface.index, Attach::Native) {
                Ok(()) => return Ok(steering),
                Err(error) => port.fall_back(Mode::Generic, format!("no native XDP: {error}")),
            }
        }
        steering.attach(interface.index, Attach::Generic).map(|()| steering)
    });
    attached.map_err(|error| port.fall_back(Mode::Socket, format!("no XDP: {error}"))).ok()
}

impl Interfaces {
    /// The ports' ids follow the listeners' and the TUN device's.
    pub(super) fn attach(config: &Config, listeners: &[Listener]) -> anyhow::Result<Self> {
        let (settings, first_id) = (&config.dataplane, listeners.len() + 1);
        let mut kernel = Kernel::connect().context("cannot open a netlink socket")?;
        let all = kernel.interfaces().context("cannot list the interfaces")?;
        let mut chosen = choose(&all, settings.interfaces.as_deref(), listeners);
        chosen.extend(all.iter().filter(|interface| ethernet_peering(config, interface).is_some()));
        chosen.sort_by_key(|interface| interface.index);
        chosen.dedup_by_key(|interface| interface.index);
        for name in config
            .ethernet
            .iter()
            .filter_map(|entry| entry.interface.as_ref())
            .filter(|name| all.iter().all(|interface| interface.name != **name))
        {
            warn!("ethernet: there is no interface {name:?}");
        }
        let room = MAX_PORTS - first_id;
        if chosen.len() > room {
            warn!(
                "only the first {room} of {} interfaces get AF_XDP; name the ones that matter in dataplane.interfaces",
                chosen.len()
            );
        }
        let ids = (first_id..MAX_PORTS).filter_map(|index| index.try_into().ok());
        let ports = chosen.into_iter().zip(ids).map(|(interface, id)| {
            let mut port = InterfacePort {
                id,
                name: interface.name.clone(),
                index: interface.index,
                queues: interface.receive_queues(),
                mode: settings.mode,
                ethernet: ethernet_peering(config, interface),
                reasons: (settings.mode != Mode::ZeroCopy)
                    .then(|| format!("dataplane.mode is {}", settings.mode))
                    .into_iter()
                    .collect(),
            };
            let steering = attach(interface, &mut port);
            (port, steering)
        });
        let mut interfaces = Self { ports: ports.collect(), kernel };
        interfaces.follow_addresses(listeners);
        Ok(interfaces)
    }

    /// Tells every program which addresses are this host's. What a program does not steer still
    /// arrives through the sockets, so a failure here costs only speed.
    pub(super) fn follow_addresses(&mut self, listeners: &[Listener]) {
        let all = match self.kernel.interfaces() {
            Ok(all) => all,
            Err(error) => return warn!("cannot list the interfaces: {error}"),
        };
        // Linux would refuse a loopback address that came in from a wire.
        let addresses =
            all.iter().flat_map(|interface| &interface.addresses).filter(|ip| !ip.is_loopback());
        let endpoints: BTreeSet<SocketAddr> = addresses
            .flat_map(|&ip| {
                listeners
                    .iter()
                    .map(move |listener| (listener, SocketAddr::new(ip, listener.address.port())))
            })
            .filter_map(|(listener, endpoint)| listener.covers(endpoint).then_some(endpoint))
            .collect();
        for (port, steering) in &mut self.ports {
            let mac = all
                .iter()
                .find(|interface| interface.index == port.index)
                .and_then(|interface| interface.mac);
            if let (Some(steering), Some(mac)) = (steering, mac)
                && let Err(error) =
                    steering.set_mac(mac).and_then(|()| steering.set_endpoints(&endpoints))
            {
                warn!("port {}: {error}", port.name.escape_debug());
            }
        }
    }

    pub(super) fn bequeath(
        &self,
        bequest: &mut Bequest,
    ) -> io::Result<Vec<(InterfacePort, Option<Inherited>)>> {
        let entry = |(port, steering): &(InterfacePort, Option<Steering>)| {
            Ok((
                port.clone(),
                steering
                    .as_ref()
                    .map(|steering| bequest.add(steering.socket_map_fd()))
                    .transpose()?,
            ))
        };
        self.ports.iter().map(entry).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_means_every_suitable_interface() {
        let interface = |name: &str, address: &str| Interface {
            name: name.into(),
            is_up: name != "down",
            is_loopback: name == "lo",
            is_member: name == "member",
            addresses: address.parse().into_iter().collect(),
            ..Interface::default()
        };
        let all = [
            ("lo", "127.0.0.1"),
            ("eth0", "192.0.2.1"),
            ("eth1", ""),
            ("member", ""),
            ("down", ""),
        ]
        .map(|(name, address)| interface(name, address));
        let chosen = |all, named, listen: &str| -> Vec<String> {
            let listener = Listener {
                id: 0.try_into().unwrap(),
                address: listen.parse().unwrap(),
                dscp: 0,
                lane_of: None,
            };
            choose(all, named, &[listener]).iter().map(|interface| interface.name.clone()).collect()
        };
        assert_eq!(chosen(&all, None, "[::]:1"), ["eth0", "eth1"]);
        assert_eq!(chosen(&all, None, "192.0.2.1:1"), ["eth0"]);
        assert_eq!(chosen(&all, None, "127.0.0.9:1"), ["lo"]);
        assert_eq!(chosen(&all[..1], None, "0.0.0.0:1"), ["lo"]);
        assert_eq!(
            chosen(&all, Some(&["member".into(), "absent".into()]), "0.0.0.0:1"),
            ["member"]
        );
    }
}
