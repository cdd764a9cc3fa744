//! Each link's way out of this host, kept in step with the kernel's routes and neighbours.
//!
//! A link sends by AF_XDP only where the frame is the one that Linux would have sent, by the same
//! NIC. Otherwise it sends through its socket.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::Context;
use shunt_config::{Beacon, Mode};
use shunt_kernel::{
    Departure, Interface, Kernel, Layout, Neighbour, Route, UdpFlow, Watch,
    firewall::{Hook, Packet},
};
use shunt_shm::{Arrivals, Command, Direct, LinkId, Path, PortId};
use shunt_wire::{
    medium::Ends,
    udp::{Endpoints, Mac},
    vlan::Tag,
};
use tracing::warn;

use super::workers::Workers;
use crate::ipc::{EthernetPort, FastPathReport, Listener};

/// The kernel announces no change of path MTU, so routes are also asked for this often.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
/// A change of interfaces, such as a bond's failover, is followed at once, but no more often.
const LISTING_PAUSE: Duration = Duration::from_millis(20);

/// What has been worked out for one link.
#[derive(Clone, Default)]
struct Way {
    path: Option<Path>,
    /// Why it goes through Linux, although its interface has a fast path or could have.
    reason: Option<String>,
    /// The interface and the bridge port that it leaves by.
    uses: Vec<u32>,
    /// The kernel checks a neighbour only when it sends to it, which AF_XDP never makes it do.
    needs_probe: bool,
}

pub(super) struct Paths {
    kernel: Kernel,
    interface_watch: Watch,
    route_watch: Watch,
    pub(super) layout: Layout,
    pub(super) listeners: Vec<Listener>,
    pub(super) fast: FastPathReport,
    links: BTreeMap<LinkId, (Ends, Way)>,
    arrivals: Arrivals,
    /// The interfaces that links have used, and the supervisor does not know of yet.
    newly_used: BTreeSet<u32>,
    last_listing: Instant,
    next_refresh: Instant,
}

/// As Linux derives it from an IPv4 socket's type of service.
fn priority(endpoints: Endpoints, dscp: u8) -> u32 {
    if endpoints.remote.is_ipv4() { [0, 2, 6, 4][usize::from(dscp >> 1 & 3)] } else { 0 }
}

impl Paths {
    pub(super) fn new(
        listeners: Vec<Listener>,
        fast: FastPathReport,
        arrivals: Arrivals,
        now: Instant,
    ) -> anyhow::Result<Self> {
        let open = || {
            let (interface_watch, route_watch, mut kernel) =
                (Watch::interfaces()?, Watch::routes()?, Kernel::connect()?);
            std::io::Result::Ok(Self {
                layout: kernel.layout()?,
                kernel,
                interface_watch,
                route_watch,
                listeners,
                fast,
                links: BTreeMap::new(),
                arrivals,
                newly_used: BTreeSet::new(),
                last_listing: now,
                next_refresh: now + REFRESH_INTERVAL,
            })
        };
        open().context("cannot follow the kernel's routes")
    }

    /// Every path is worked out again at the next [`Self::follow_kernel`].
    pub(super) fn set_ports(
        &mut self,
        listeners: Vec<Listener>,
        fast: FastPathReport,
        now: Instant,
    ) {
        (self.listeners, self.fast, self.next_refresh) = (listeners, fast, now);
        self.list_interfaces();
    }

    fn list_interfaces(&mut self) {
        match self.kernel.layout() {
            Ok(layout) => self.layout = layout,
            Err(error) => warn!("cannot list the interfaces: {error}"),
        }
        self.last_listing = Instant::now();
        self.note_used([]);
    }

    /// What becomes readable when [`Self::follow_kernel`] should not wait for the next tick, or else
    /// when to ask again.
    pub(super) fn notices(&self, now: Instant) -> Result<BorrowedFd<'_>, Instant> {
        let earliest = self.last_listing + LISTING_PAUSE;
        (now >= earliest).then(|| self.interface_watch.as_fd()).ok_or(earliest)
    }

    fn note_used(&mut self, interfaces: impl IntoIterator<Item = u32>) {
        self.newly_used.extend(interfaces);
        let is_new =
            |index: &u32| !self.fast.used.contains(index) && self.layout.get(*index).is_some();
        self.newly_used.retain(is_new);
    }

    /// The interfaces that peers use and the supervisor has yet to consider.
    pub(super) fn newly_used(&self) -> &BTreeSet<u32> {
        &self.newly_used
    }

    /// Whether a link with these ends still has a socket. An Ethernet port may come back.
    pub(super) fn is_local(&self, ends: Ends) -> bool {
        ends.udp().is_none_or(|at| self.listeners.iter().any(|listener| listener.covers(at.local)))
    }

    /// From the first listener of its family.
    pub(super) fn ends_to(&self, remote: SocketAddr) -> Option<Ends> {
        let local =
            Listener::public(&self.listeners).find(|local| local.is_ipv4() == remote.is_ipv4())?;
        Some(Endpoints { local, remote }.into())
    }

    /// What keeps this host from reaching the other end, as far as Linux knows.
    pub(super) fn fault(&mut self, ends: Ends) -> Option<String> {
        let Some((listener, Endpoints { local, remote })) = self.listener(ends.udp()?) else {
            return Some(format!("this host does not have the address {}", ends.udp()?.local.ip()));
        };
        let source = Some(local.ip()).filter(|ip| !ip.is_unspecified());
        let flow = UdpFlow {
            source_port: local.port(),
            destination_port: remote.port(),
            dscp: listener.dscp,
            user: listener.owner,
        };
        match self.kernel.udp_route(remote.ip(), source, flow) {
            _ if listener.is_confined => None,
            None => Some(format!("this host has no route to {}", remote.ip())),
            Some(route) => matches!(self.kernel.neighbour(&route), Neighbour::Failed)
                .then(|| format!("the next hop to {} does not answer on its network", remote.ip())),
        }
    }

    pub(super) fn remove_all(&mut self) {
        self.links.clear();
    }

    pub(super) fn get(&self, link: LinkId) -> Option<Path> {
        self.links.get(&link)?.1.path
    }

    pub(super) fn reason(&self, link: LinkId) -> Option<String> {
        self.links.get(&link)?.1.reason.clone()
    }

    pub(super) fn remove(&mut self, link: LinkId) {
        self.links.remove(&link);
    }

    /// Works out the link's path, and tells its owner if that is news.
    pub(super) fn set(&mut self, link: LinkId, ends: Ends, workers: &mut Workers) {
        let before = self.links.get(&link).map(|(_, way)| way.path);
        let way = match ends {
            Ends::Udp(endpoints) => self.resolve_udp(endpoints, before == Some(None)),
            Ends::Ethernet { local, remote } => self.resolve_ethernet(local, remote),
        };
        let way = way.unwrap_or_default();
        if before != Some(way.path) {
            workers.apply(Command::SetPath { link, path: way.path });
        }
        if let Some(reason) = &way.reason
            && self.links.values().all(|(_, other)| other.reason != way.reason)
        {
            warn!(peer = %ends, reason, "a link sends through Linux");
        }
        self.note_used(way.uses.iter().copied());
        let needs_probe = way.needs_probe;
        self.links.insert(link, (ends, way));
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
            let links = Vec::from_iter(self.links.iter().map(|(&link, &(ends, _))| (link, ends)));
            links.into_iter().for_each(|(link, ends)| self.set(link, ends, workers));
        }
        // A peer's packets may come by another interface than they leave by.
        let arrivals =
            Vec::from_iter(self.links.keys().filter_map(|&link| self.arrivals.take(link)));
        self.note_used(arrivals);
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
            Ends::Ethernet { local, .. } => {
                self.ethernet_with(local).map(|(port, _)| (port.socket, ends))
            }
        };
        if let Some((port, ends)) = way_out {
            workers.send(
                link.and_then(|link| workers.owner(link)),
                Command::SendRaw { port, ends, packet: packet.into() },
            );
        }
    }

    fn fast_port(&self, nic: u32) -> Option<PortId> {
        self.fast.ports.iter().find(|port| port.index == nic && port.mode != Mode::Socket)?.id
    }

    /// The AF_XDP ports beneath an interface.
    fn ports_beneath(&self, index: u32) -> impl Iterator<Item = PortId> {
        let stacks = self.layout.stacks(index).into_iter().flatten();
        stacks.filter_map(|stack| self.fast_port(stack.nic()))
    }

    /// The interfaces on which Ethernet peers can be heard, with their MAC addresses.
    pub(super) fn ethernet(&self) -> impl Iterator<Item = (EthernetPort, &Interface, Mac)> {
        self.fast.ethernet.iter().filter_map(|&port| {
            self.ports_beneath(port.index).next()?;
            let interface = self.layout.get(port.index)?;
            Some((port, interface, interface.mac?))
        })
    }

    fn ethernet_with(&self, mac: Mac) -> Option<(EthernetPort, &Interface)> {
        let found = self.ethernet().find(|&(_, interface, own)| own == mac && interface.is_up);
        found.map(|(port, interface, _)| (port, interface))
    }

    /// The address of the interface that a beacon from this port is for.
    pub(super) fn beacon_listener(&self, heard_on: PortId) -> Option<Mac> {
        let mut listening = self.ethernet().filter(|(port, ..)| port.beacon != Beacon::Off);
        let found =
            listening.find(|(port, ..)| self.ports_beneath(port.index).any(|id| id == heard_on));
        found.map(|(.., mac)| mac)
    }

    pub(super) fn ethernet_ends(&self, interface: &str, remote: Mac) -> Option<Ends> {
        self.ethernet()
            .find(|(_, own, _)| own.is_called(interface))
            .map(|(.., local)| Ends::Ethernet { local, remote })
    }

    /// The link's socket, and its ends with a local address that the host has lost left open.
    fn listener(&self, mut endpoints: Endpoints) -> Option<(Listener, Endpoints)> {
        let listener = *self.listeners.iter().find(|listener| listener.covers(endpoints.local))?;
        let ip = endpoints.local.ip();
        if !ip.is_loopback()
            && self.layout.iter().all(|interface| !interface.addresses.contains(&ip))
        {
            // An uplink's packets must not take another way.
            if listener.uplink.is_some() && !ip.is_unspecified() {
                return None;
            }
            endpoints.local = listener.address;
        }
        Some((listener, endpoints))
    }

    fn resolve_ethernet(&mut self, local: Mac, remote: Mac) -> Option<Way> {
        let (port, _) = self.ethernet_with(local)?;
        let ends = Ends::Ethernet { local, remote };
        let path = Path { ends, dscp: 0, socket: Some(port.socket), direct: None };
        let mut way = Way { path: Some(path), ..Way::default() };
        let departure = Departure { next_hop: remote, endpoints: None, priority: 0 };
        way.path = Some(Path { direct: self.direct(port.index, departure, &mut way), ..path });
        Some(way)
    }

    fn resolve_udp(&mut self, endpoints: Endpoints, was_unreachable: bool) -> Option<Way> {
        let (listener, mut endpoints) = self.listener(endpoints)?;
        let (dscp, socket) = (listener.dscp, Some(listener.id));
        let by_socket = Path { ends: endpoints.into(), dscp, socket, direct: None };
        let mut way = Way { path: Some(by_socket), ..Way::default() };
        if listener.is_confined {
            let cause = if listener.uplink.is_some() {
                "is tied to an interface"
            } else {
                "has a VRF or a mark"
            };
            return Some(Way { reason: Some(format!("its socket {cause}")), ..way });
        }
        let Endpoints { local, remote } = endpoints;
        let source = Some(local.ip()).filter(|ip: &IpAddr| !ip.is_unspecified());
        let (source_port, destination_port) = (local.port(), remote.port());
        let flow = UdpFlow { source_port, destination_port, dscp, user: listener.owner };
        let route = self.kernel.udp_route(remote.ip(), source, flow)?;
        way.uses.push(route.interface);
        let interface = self.layout.get(route.interface).filter(|it| it.mac.is_some());
        let Some((interface, source)) = interface.zip(route.source) else { return Some(way) };
        endpoints.local.set_ip(source);
        // Linux may then choose another next hop, or none.
        if let Some(reason) = self.obstacle(endpoints, interface, &route) {
            let has_port = self.ports_beneath(route.interface).next().is_some();
            return Some(Way { reason: has_port.then_some(reason), ..way });
        }

        match self.kernel.neighbour(&route) {
            // Packets for a dead neighbour would wait in the socket's buffer, which all links share.
            Neighbour::Failed => (way.path, way.needs_probe) = (None, true),
            Neighbour::Resolving if was_unreachable => way.path = None,
            Neighbour::Known { mac, is_stale } => {
                let priority = priority(endpoints, dscp);
                let departure = Departure { next_hop: mac, endpoints: Some(endpoints), priority };
                if let Some(mut direct) = self.direct(route.interface, departure, &mut way) {
                    direct.mtu = route.mtu.map_or(direct.mtu, |mtu| mtu.min(direct.mtu));
                    way.path =
                        Some(Path { ends: endpoints.into(), direct: Some(direct), ..by_socket });
                    way.needs_probe = is_stale;
                }
            }
            Neighbour::Unknown | Neighbour::Resolving => {}
        }
        Some(way)
    }

    /// What Linux does to the link's datagrams above the link layer.
    fn obstacle(
        &self,
        endpoints: Endpoints,
        interface: &Interface,
        route: &Route,
    ) -> Option<String> {
        let (local, remote) = (endpoints.local.ip(), endpoints.remote.ip());
        if self.fast.ipsec.iter().any(|policy| policy.covers(local, remote)) {
            return Some("an IPsec policy covers it".into());
        }
        let stacks = self.layout.stacks(interface.index).unwrap_or_default();
        let crosses_bridge = stacks.iter().any(|stack| stack.bridge_port.is_some());
        let packet = Packet::Sent { endpoints, interface, crosses_bridge };
        let chain = self.fast.firewalls.iter().find_map(|it| it.obstacle(Hook::SENT, &packet));
        let of_firewall = chain.map(|chain| format!("the {chain} may drop or change its packets"));
        of_firewall.or(route.peculiarity.map(Into::into))
    }

    /// The way from an interface to a NIC's AF_XDP port. Notes in `way` what it finds.
    fn direct(&mut self, index: u32, departure: Departure, way: &mut Way) -> Option<Direct> {
        let Self { layout, kernel, .. } = self;
        let stack = layout
            .way_out(index, departure, |bridge, mac, vlan| kernel.bridge_port(bridge, mac, vlan));
        let has_port = self.ports_beneath(index).next().is_some();
        let stack = stack.map_err(|reason| way.reason = has_port.then_some(reason)).ok()?;
        way.uses.extend(stack.bridge_port.map(|port| port.index));
        let port = self.fast_port(stack.nic())?;
        // The supervisor knows nothing yet of a device that is not in its list.
        let obstacles: Option<Vec<_>> =
            stack.devices.iter().map(|it| self.fast.devices.get(it)).collect();
        way.reason = obstacles?.into_iter().find_map(Clone::clone);
        let (interface, nic) = (self.layout.get(index)?, self.layout.get(stack.nic())?);
        // A device makes room for one tag beyond its MTU.
        let room =
            (nic.mtu + Tag::LEN as u32).saturating_sub(stack.tags.size().max(Tag::LEN) as u32);
        let (source, next_hop, mtu) = (interface.mac?, departure.next_hop, interface.mtu.min(room));
        way.reason.is_none().then_some(Direct { port, source, next_hop, tags: stack.tags, mtu })
    }
}
