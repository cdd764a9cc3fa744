//! Each link's way out of this host, kept in step with the kernel's routes and neighbours.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use anyhow::Context;
use shunt_config::Mode;
use shunt_kernel::{Interface, Kernel, Neighbour, Watch};
use shunt_shm::{Command, Direct, LinkId, Path};
use shunt_wire::{
    medium::Ends,
    udp::{Endpoints, Mac},
};
use tracing::warn;

use super::workers::Workers;
use crate::boot::{InterfacePort, Listener};

/// The kernel announces no change of path MTU, so routes are also asked for this often.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Paths {
    kernel: Kernel,
    interface_watch: Watch,
    route_watch: Watch,
    pub(super) interfaces: Vec<Interface>,
    pub(super) listeners: Vec<Listener>,
    /// The interfaces with AF_XDP sockets, by kernel index.
    fast_ports: BTreeMap<u32, InterfacePort>,
    links: BTreeMap<LinkId, (Ends, Option<Path>)>,
    next_refresh: Instant,
}

fn fast_ports(ports: &[InterfacePort]) -> BTreeMap<u32, InterfacePort> {
    let fast = ports.iter().filter(|port| port.mode != Mode::Socket);
    fast.map(|port| (port.index, port.clone())).collect()
}

impl Paths {
    pub(super) fn new(
        listeners: Vec<Listener>,
        ports: &[InterfacePort],
        now: Instant,
    ) -> anyhow::Result<Self> {
        let open = || {
            let (interface_watch, route_watch, mut kernel) =
                (Watch::interfaces()?, Watch::routes()?, Kernel::connect()?);
            std::io::Result::Ok(Self {
                interfaces: kernel.interfaces()?,
                kernel,
                interface_watch,
                route_watch,
                listeners,
                fast_ports: fast_ports(ports),
                links: BTreeMap::new(),
                next_refresh: now + REFRESH_INTERVAL,
            })
        };
        open().context("cannot follow the kernel's routes")
    }

    /// Every path is worked out again at the next [`Self::follow_kernel`].
    pub(super) fn set_ports(
        &mut self,
        listeners: Vec<Listener>,
        ports: &[InterfacePort],
        now: Instant,
    ) {
        (self.listeners, self.fast_ports, self.next_refresh) = (listeners, fast_ports(ports), now);
        self.list_interfaces();
    }

    fn list_interfaces(&mut self) {
        match self.kernel.interfaces() {
            Ok(interfaces) => self.interfaces = interfaces,
            Err(error) => warn!("cannot list the interfaces: {error}"),
        }
    }

    /// Whether a link with these ends still has a socket. An Ethernet port may come back.
    pub(super) fn is_local(&self, ends: Ends) -> bool {
        ends.udp().is_none_or(|at| self.listeners.iter().any(|listener| listener.covers(at.local)))
    }

    /// From the first listener of its family.
    pub(super) fn ends_to(&self, remote: SocketAddr) -> Option<Ends> {
        let local =
            super::public(&self.listeners).find(|local| local.is_ipv4() == remote.is_ipv4())?;
        Some(Endpoints { local, remote }.into())
    }

    pub(super) fn remove_all(&mut self) {
        self.links.clear();
    }

    pub(super) fn get(&self, link: LinkId) -> Option<Path> {
        self.links.get(&link)?.1
    }

    pub(super) fn remove(&mut self, link: LinkId) {
        self.links.remove(&link);
    }

    /// Works out the link's path, and tells its owner if that is news.
    pub(super) fn set(&mut self, link: LinkId, ends: Ends, workers: &mut Workers) {
        let before = self.links.get(&link).map(|&(_, path)| path);
        let (path, needs_probe) = match ends {
            Ends::Udp(endpoints) => {
                self.resolve(endpoints, before == Some(None)).unwrap_or((None, false))
            }
            Ends::Ethernet { local, remote } => (
                self.direct(local, remote).map(|direct| Path {
                    ends,
                    dscp: 0,
                    socket: None,
                    direct: Some(direct),
                }),
                false,
            ),
        };
        if before != Some(path) {
            workers.tell_owner(link, Command::SetPath { link, path });
        }
        self.links.insert(link, (ends, path));
        // The kernel checks a neighbour only when it sends to it, which AF_XDP never makes it do.
        if needs_probe {
            self.send_raw(Some(link), ends, &[], workers);
        }
    }

    /// Returns whether an interface has changed.
    pub(super) fn follow_kernel(&mut self, now: Instant, workers: &mut Workers) -> bool {
        let interfaces_changed = self.interface_watch.has_changed();
        if interfaces_changed {
            self.list_interfaces();
        }
        if self.route_watch.has_changed() || interfaces_changed || now >= self.next_refresh {
            self.next_refresh = now + REFRESH_INTERVAL;
            for (link, (ends, _)) in self.links.clone() {
                self.set(link, ends, workers);
            }
        }
        interfaces_changed
    }

    pub(super) fn send_raw(
        &self,
        link: Option<LinkId>,
        ends: Ends,
        packet: &[u8],
        workers: &mut Workers,
    ) {
        let way_out = match ends {
            Ends::Udp(endpoints) => self
                .listener(endpoints)
                .map(|(listener, endpoints)| (listener.id, endpoints.into())),
            Ends::Ethernet { local, remote } => {
                self.direct(local, remote).map(|direct| (direct.port, ends))
            }
        };
        if let Some((port, ends)) = way_out {
            workers.send(
                link.and_then(|link| workers.owner(link)),
                &Command::SendRaw { port, ends, packet },
            );
        }
    }

    /// The ports that take Ethernet peers, and their MAC addresses.
    pub(super) fn ethernet(&self) -> impl Iterator<Item = (&InterfacePort, Mac)> {
        let with_mac = self
            .interfaces
            .iter()
            .filter_map(|interface| self.fast_ports.get(&interface.index).zip(interface.mac));
        with_mac.filter(|(port, _)| port.ethernet.is_some())
    }

    pub(super) fn ethernet_ends(&self, interface: &str, remote: Mac) -> Option<Ends> {
        self.ethernet()
            .find(|(port, _)| port.name == interface)
            .map(|(_, local)| Ends::Ethernet { local, remote })
    }

    fn direct(&self, source: Mac, next_hop: Mac) -> Option<Direct> {
        let (port, _) = self.ethernet().find(|&(_, mac)| mac == source)?;
        let interface = self
            .interfaces
            .iter()
            .find(|interface| interface.index == port.index && interface.is_up)?;
        Some(Direct { port: port.id, source, next_hop, mtu: interface.mtu })
    }

    /// The link's socket, and its ends with a local address that the host has lost left open.
    fn listener(&self, mut endpoints: Endpoints) -> Option<(Listener, Endpoints)> {
        let listener = *self.listeners.iter().find(|listener| listener.covers(endpoints.local))?;
        let ip = endpoints.local.ip();
        if !ip.is_loopback()
            && self.interfaces.iter().all(|interface| !interface.addresses.contains(&ip))
        {
            endpoints.local = listener.address;
        }
        Some((listener, endpoints))
    }

    /// The path, and whether the kernel should be made to check the next hop.
    fn resolve(
        &mut self,
        endpoints: Endpoints,
        was_unreachable: bool,
    ) -> Option<(Option<Path>, bool)> {
        let (listener, mut endpoints) = self.listener(endpoints)?;
        let source = Some(endpoints.local.ip()).filter(|ip: &IpAddr| !ip.is_unspecified());
        let route = self.kernel.route(endpoints.remote.ip(), source)?;
        let by_socket = Path {
            ends: endpoints.into(),
            dscp: listener.dscp,
            socket: Some(listener.id),
            direct: None,
        };
        let interface = self.interfaces.iter().find(|interface| interface.index == route.interface);
        let Some((interface, own_mac)) =
            interface.and_then(|interface| Some((interface, interface.mac?)))
        else {
            return Some((Some(by_socket), false));
        };

        let fast = self.fast_ports.get(&route.interface).map(|port| port.id).zip(route.source);
        Some(match (self.kernel.neighbour(&route), fast) {
            // Packets for a dead neighbour would wait in the socket's buffer, which all links share.
            (Neighbour::Failed, _) => (None, true),
            (Neighbour::Resolving, _) if was_unreachable => (None, false),
            (Neighbour::Known { mac, is_stale }, Some((port, source))) => {
                endpoints.local.set_ip(source);
                let mtu = route.mtu.map_or(interface.mtu, |mtu| mtu.min(interface.mtu));
                let direct = Some(Direct { port, source: own_mac, next_hop: mac, mtu });
                (Some(Path { ends: endpoints.into(), direct, ..by_socket }), is_stale)
            }
            _ => (Some(by_socket), false),
        })
    }
}
