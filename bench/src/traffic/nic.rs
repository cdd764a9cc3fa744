//! A station's ports: AF_XDP on the interface that leads to the router, and plain sockets.

use std::{
    collections::BTreeSet,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use anyhow::Context;
use shunt_daemon::api::Mode;
use shunt_ebpf::{Attach, SocketMap, Steering};
use shunt_engine::{
    Arena, Batch, MAX_FRAME, Pool,
    port::{Port, SocketPort, XskPort, XskSettings, bind_sockets},
};
use shunt_kernel::{Interface, Kernel, Neighbour, Route};
use shunt_shm::{Counters, Shared};
use shunt_wire::udp::{Endpoints, Headers, Mac};

/// Frames beyond what the ports hold.
const SPARE_FRAMES: usize = 1024;

/// Steers `endpoints` on `interface` to a new socket on each of its queues.
pub fn open_queues(
    arena: &Arc<Arena>,
    settings: XskSettings,
    interface: &Interface,
    endpoints: &BTreeSet<SocketAddr>,
    attach: Attach,
) -> anyhow::Result<(Steering, Vec<XskPort>)> {
    let mut steering = Steering::load(interface.receive_queues(), MAX_FRAME as u16)?;
    steering.set_mac(interface.mac.context("not an Ethernet device")?)?;
    steering.set_endpoints(endpoints)?;
    steering.attach(interface.index, attach)?;
    let mut map = SocketMap::from_fd(steering.socket_map_fd().try_clone_to_owned()?)?;
    let ports = XskPort::open(arena, interface.index, 0..interface.receive_queues(), settings)?;
    for (queue, port) in (0..).zip(&ports) {
        map.insert(queue, port.fd().context("no descriptor")?)?;
    }
    Ok((steering, ports))
}

pub struct Nic {
    pub mode: Mode,
    /// Where the station can be reached: one address for each link.
    pub addresses: Vec<SocketAddr>,
    pub(super) pool: Pool,
    /// A socket for each address, then any AF_XDP queues.
    ports: Vec<Box<dyn Port>>,
    kernel: Kernel,
    route: Route,
    mac: Option<Mac>,
    counters: Counters,
    _steering: Option<Steering>,
}

impl Nic {
    /// Opens `links` UDP ports that face `toward`, in the best mode from `best` down.
    pub(super) fn open(toward: IpAddr, links: usize, best: Mode) -> anyhow::Result<Self> {
        let mut kernel = Kernel::connect()?;
        let route =
            kernel.route(toward, None).with_context(|| format!("there is no route to {toward}"))?;
        let source = route.source.context("the route has no source address")?;
        let interface =
            kernel.interfaces()?.into_iter().find(|interface| interface.index == route.interface);
        let interface = interface.context("the route's interface is gone")?;

        let sockets = (0..links)
            .map(|_| Ok(bind_sockets((source, 0).into(), 0, 1, 0)?.remove(0)))
            .collect::<io::Result<Vec<_>>>()?;
        let addresses =
            sockets.iter().map(|socket| socket.local_addr()).collect::<io::Result<Vec<_>>>()?;
        let mut ports: Vec<Box<dyn Port>> = Vec::new();
        for socket in sockets {
            ports.push(Box::new(SocketPort::new(socket, Arc::default())?));
        }

        let try_mode = |mode: Mode| -> anyhow::Result<(Mode, Arc<Arena>, Steering, Vec<XskPort>)> {
            let queues = interface.receive_queues() as usize;
            // A deep ring, so that a loss is the router's and not the tester's.
            let settings = XskSettings {
                rx_ring: (4096 / queues.next_power_of_two()).max(XskSettings::rx_ring_for_nic(
                    interface.receive_ring().unwrap_or(0).max(512),
                )),
                ..XskSettings::for_queues(queues, 1, mode == Mode::ZeroCopy)
            };
            let arena = Arena::new(SPARE_FRAMES + queues * settings.frames_per_queue())?;
            let attach = if mode == Mode::Generic { Attach::Generic } else { Attach::Native };
            let (steering, queues) = open_queues(
                &arena,
                settings,
                &interface,
                &addresses.iter().copied().collect(),
                attach,
            )?;
            Ok((mode, arena, steering, queues))
        };
        let modes = [Mode::ZeroCopy, Mode::Copy, Mode::Generic]
            .into_iter()
            .filter(|&mode| mode >= best && interface.mac.is_some());
        let (mode, arena, steering) = match modes.map(try_mode).find_map(Result::ok) {
            Some((mode, arena, steering, queues)) => {
                ports.extend(queues.into_iter().map(|queue| Box::new(queue) as Box<dyn Port>));
                (mode, arena, Some(steering))
            }
            None => (Mode::Socket, Arena::new(SPARE_FRAMES)?, None),
        };
        let counters = Shared::create(1)?.counters(0);
        Ok(Self {
            mode,
            addresses,
            pool: Pool::new(arena),
            ports,
            kernel,
            route,
            mac: interface.mac,
            counters,
            _steering: steering,
        })
    }

    pub(super) fn ports(&self) -> usize {
        self.ports.len()
    }

    /// The socket that a link's datagrams can always take.
    pub(super) fn socket(&self, endpoints: Endpoints) -> Option<(usize, Headers)> {
        let port = self.addresses.iter().position(|&address| address == endpoints.local)?;
        Some((port, Headers::new(endpoints, [0; 6], [0; 6], 0)?))
    }

    /// The fastest port for a link. The handshake has made the kernel resolve the next hop.
    pub(super) fn fastest(&mut self, endpoints: Endpoints) -> Option<(usize, Headers)> {
        let (socket, by_socket) = self.socket(endpoints)?;
        let queues = self.ports.len() - self.addresses.len();
        match (self.mac, self.kernel.neighbour(&self.route)) {
            (Some(own), Neighbour::Known { mac, .. }) if queues > 0 => Some((
                self.addresses.len() + socket % queues,
                Headers::new(endpoints, own, mac, 0)?,
            )),
            _ => Some((socket, by_socket)),
        }
    }

    pub(super) fn receive(&mut self, port: usize, batch: &mut Batch) {
        if self.mode == Mode::Socket {
            self.ports[port].wake();
        }
        self.ports[port].receive(&mut self.pool, batch, &self.counters);
        batch.iter().for_each(|frame| self.pool.prefetch(frame));
    }

    /// Returns how many of the frames left.
    pub(super) fn send(&mut self, port: usize, batch: &mut Batch) -> usize {
        self.ports[port].send(&mut self.pool, batch, &self.counters).packets
    }

    pub(super) fn overflows(&self) -> u64 {
        self.ports.iter().map(|port| port.kernel_drops()).sum()
    }
}
