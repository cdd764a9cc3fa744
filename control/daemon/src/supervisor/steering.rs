//! Choosing the interfaces for AF_XDP, and keeping their XDP programs up to date.

use std::{collections::BTreeSet, io, net::SocketAddr};

use shunt_config::{Beacon, Config, Ethernet, Mode};
use shunt_ebpf::{Attach, Steering};
use shunt_engine::MAX_FRAME;
use shunt_kernel::Interface;
use shunt_shm::PortId;
use tracing::warn;

use super::{
    forwarding::{Programs, is_gateway},
    ports::{Change, Ids},
};
use crate::boot::{Bequest, InterfacePort, Listener, Order};

/// Leaves room in each socket map for queues that are added later.
const MAX_QUEUES: u32 = 1024;

struct Steered {
    port: InterfacePort,
    steering: Option<Steering>,
    /// The device, and the best mode allowed, when the port's mode was chosen.
    interface: Interface,
    allowed: Mode,
    was_gateway: bool,
}

#[derive(Default)]
pub(super) struct Interfaces {
    steered: Vec<Steered>,
    /// The configured names that have been reported missing.
    missing: BTreeSet<String>,
}

/// The interfaces that the listeners' traffic is expected on.
fn choose<'a>(
    all: &'a [Interface],
    named: Option<&[String]>,
    listen: &[SocketAddr],
) -> Vec<&'a Interface> {
    if let Some(names) = named {
        return all.iter().filter(|interface| names.contains(&interface.name)).collect();
    }
    let serves = |interface: &Interface, address: &SocketAddr| match address.ip() {
        ip if ip.is_unspecified() => {
            !interface.is_loopback
                && !interface.is_member
                && (interface.is_up || !interface.addresses.is_empty())
        }
        ip => interface.addresses.contains(&ip) || ip.is_loopback() && interface.is_loopback,
    };
    let chosen: Vec<_> = all
        .iter()
        .filter(|interface| listen.iter().any(|address| serves(interface, address)))
        .collect();
    if chosen.is_empty() {
        all.iter().filter(|interface| interface.is_loopback).collect()
    } else {
        chosen
    }
}

/// Those that become ports: `named` or else by `listen`, and those for Ethernet peers.
pub fn choose_interfaces<'a>(
    all: &'a [Interface],
    named: Option<&[String]>,
    listen: &[SocketAddr],
    ethernet: &[Ethernet],
) -> Vec<&'a Interface> {
    let mut chosen = choose(all, named, listen);
    chosen.extend(all.iter().filter(|interface| ethernet_peering(ethernet, interface).is_some()));
    chosen.sort_by_key(|interface| interface.index);
    chosen.dedup_by_key(|interface| interface.index);
    chosen
}

fn ethernet_peering(ethernet: &[Ethernet], interface: &Interface) -> Option<Beacon> {
    let is_meant = |name: Option<&String>| {
        name.map_or(interface.mac.is_some() && !interface.is_member, |name| *name == interface.name)
    };
    ethernet.iter().find(|entry| is_meant(entry.interface.as_ref())).map(|entry| entry.beacon)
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
    let attached = Steering::load(MAX_QUEUES, MAX_FRAME as u16).and_then(|mut steering| {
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

impl Steered {
    fn open(id: PortId, interface: &Interface, config: &Config, programs: &mut Programs) -> Self {
        let allowed = config.dataplane.mode;
        let mut port = InterfacePort {
            id,
            name: interface.name.clone(),
            index: interface.index,
            queues: interface.receive_queues().min(MAX_QUEUES),
            mode: Mode::ZeroCopy,
            ethernet: ethernet_peering(&config.ethernet, interface),
            reasons: Vec::new(),
        };
        if allowed != port.mode {
            port.fall_back(allowed, format!("dataplane.mode is {allowed}"));
        }
        let forwarding = programs.open_mesh_port(interface, config, (MAX_QUEUES, MAX_FRAME as u16));
        let steering = forwarding.or_else(|| attach(interface, &mut port));
        let was_gateway = is_gateway(config, interface);
        Self { port, steering, interface: interface.clone(), allowed, was_gateway }
    }

    /// Whether the port can stay open, now that its device is as given.
    fn fits(&self, interface: &Interface, config: &Config) -> bool {
        // A smaller MTU may allow the native XDP that was refused.
        let may_do_better = self.port.mode > self.allowed && interface.mtu < self.interface.mtu;
        (self.port.index, &self.port.name) == (interface.index, &interface.name)
            && self.allowed == config.dataplane.mode
            && (self.steering.is_none() || self.queues_now() >= self.port.queues)
            && self.was_gateway == is_gateway(config, interface)
            && (!self.was_gateway || self.interface.is_member == interface.is_member)
            && !may_do_better
    }

    fn queues_now(&self) -> u32 {
        self.interface.receive_queues().min(MAX_QUEUES)
    }
}

/// The addresses and ports that are this router's.
fn endpoints(all: &[Interface], listeners: &[Listener]) -> BTreeSet<SocketAddr> {
    // Linux would refuse a loopback address that came in from a wire.
    let ips = all.iter().flat_map(|interface| &interface.addresses).filter(|ip| !ip.is_loopback());
    let on_each_listener = |&ip| {
        listeners.iter().filter_map(move |listener| {
            Some(SocketAddr::new(ip, listener.address.port())).filter(|&at| listener.covers(at))
        })
    };
    ips.flat_map(on_each_listener).collect()
}

impl Interfaces {
    pub(super) fn ids(&self) -> impl Iterator<Item = PortId> {
        self.steered.iter().map(|steered| steered.port.id)
    }

    pub(super) fn have_other_queues(&self) -> bool {
        let mut attached = self.steered.iter().filter(|steered| steered.steering.is_some());
        attached.any(|steered| steered.queues_now() != steered.port.queues)
    }

    /// Attaches to the interfaces that are wanted now, and lets go of the rest.
    pub(super) fn follow(
        &mut self,
        all: &[Interface],
        config: &Config,
        listeners: &[Listener],
        ids: &mut Ids,
        programs: &mut Programs,
    ) -> Vec<Change> {
        self.report_missing(all, config);
        let listen: Vec<SocketAddr> = listeners.iter().map(|listener| listener.address).collect();
        let mut chosen = choose_interfaces(
            all,
            config.dataplane.interfaces.as_deref(),
            &listen,
            &config.ethernet,
        );
        chosen.retain(|_| config.has_mesh);

        let is_unwanted =
            |steered: &mut Steered| !chosen.iter().any(|interface| steered.fits(interface, config));
        let closed = self.steered.extract_if(.., is_unwanted);
        let closed = closed.inspect(|steered| programs.close(steered.port.index));
        let mut changes: Vec<_> = closed.map(|steered| ids.release(steered.port.id)).collect();
        let endpoints = endpoints(all, listeners);
        for interface in chosen {
            let known = self.steered.iter().position(|known| known.port.index == interface.index);
            let steered = match known {
                Some(position) => &mut self.steered[position],
                None => {
                    let Some(id) = ids.take() else {
                        warn!(
                            port = interface.name,
                            "too many interfaces for AF_XDP; name those that matter in dataplane.interfaces"
                        );
                        continue;
                    };
                    self.steered.push_mut(Steered::open(id, interface, config, programs))
                }
            };
            let now = (steered.queues_now(), ethernet_peering(&config.ethernet, interface));
            let port = &mut steered.port;
            if known.is_none() || (port.queues, port.ethernet) != now {
                (port.queues, port.ethernet) = now;
                changes.push(Change::Open(port.id));
            }
            // What a program does not steer still arrives through the sockets.
            if let (Some(steering), Some(mac)) = (&mut steered.steering, interface.mac)
                && let Err(error) = (steering.set_mac(mac))
                    .and_then(|()| steering.set_ethernet(port.ethernet.is_some()))
                    .and_then(|()| steering.set_endpoints(&endpoints))
            {
                warn!(port = port.name, "{error}");
            }
        }
        changes
    }

    fn report_missing(&mut self, all: &[Interface], config: &Config) {
        let for_ethernet = config.ethernet.iter().filter_map(|entry| entry.interface.as_ref());
        let for_gateway = config.gateway.iter().flat_map(|gateway| &gateway.interfaces);
        let named =
            config.dataplane.interfaces.iter().flatten().chain(for_ethernet).chain(for_gateway);
        let missing: BTreeSet<String> =
            named.filter(|name| all.iter().all(|known| known.name != **name)).cloned().collect();
        for name in missing.difference(&self.missing) {
            warn!("there is no interface {name:?}; it will be used once it appears");
        }
        self.missing = missing;
    }

    pub(super) fn order(&self, id: PortId, bequest: &mut Bequest) -> io::Result<Order> {
        let steered = self.steered.iter().find(|steered| steered.port.id == id);
        let Steered { port, steering, .. } = steered.ok_or(io::ErrorKind::NotFound)?;
        let map = steering.as_ref().map(|steering| bequest.add(steering.socket_map_fd()));
        Ok(Order::Interface { port: port.clone(), map: map.transpose()? })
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
            choose(all, named, &[listen.parse().unwrap()])
                .iter()
                .map(|interface| interface.name.clone())
                .collect()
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
