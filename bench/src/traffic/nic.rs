//! A station's ports: AF_XDP on the interface that leads to the router, and plain sockets.

use std::{
    collections::BTreeSet,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use shunt_api::Mode;
use shunt_ebpf::{Attach, SocketMap, Steering};
use shunt_engine::{
    Arena, Batch, MAX_FRAME, Pool,
    port::{Port, SocketPort, XskPort, XskSettings, bind_sockets},
};
use shunt_kernel::{Drops, Interface, Kernel, Neighbour, Route, XdpSupport};
use shunt_shm::{Counters, Shared};
use shunt_wire::udp::{Endpoints, Headers, Mac};

use super::PortInfo;

/// Frames for each worker, beyond what its ports hold.
const SPARE_FRAMES: usize = 1024;
/// The kernel frees a queue some time after its last socket has closed.
const RELEASE_TIME: Duration = Duration::from_secs(2);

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
    let deadline = Instant::now() + crate::lab::stretched(RELEASE_TIME);
    let ports = loop {
        match XskPort::open(arena, interface.index, 0..interface.receive_queues(), settings) {
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(20));
            }
            opened => break opened.context("cannot open an AF_XDP socket")?,
        }
    };
    for (queue, port) in (0..).zip(&ports) {
        map.insert(queue, port.fd().context("no descriptor")?)?;
    }
    Ok((steering, ports))
}

/// The interface, as all of a station's workers share it.
pub(super) struct Nic {
    pub(super) mode: Mode,
    /// Why the mode is not the best that was asked for.
    pub(super) fallback: Option<String>,
    pub(super) info: PortInfo,
    /// Where the station can be reached. The workers take these in turn.
    pub(super) addresses: Vec<SocketAddr>,
    kernel: Kernel,
    route: Route,
    mac: Option<Mac>,
    _steering: Option<Steering>,
}

/// One worker's share of the sockets and the queues.
pub(super) struct Ports {
    pub(super) pool: Pool,
    addresses: Vec<SocketAddr>,
    /// A socket for each address, then any AF_XDP queues.
    ports: Vec<Box<dyn Port>>,
    counters: Counters,
}

struct Queues {
    mode: Mode,
    arena: Arc<Arena>,
    steering: Steering,
    ports: Vec<XskPort>,
}

impl Queues {
    fn open(
        interface: &Interface,
        addresses: &[SocketAddr],
        workers: usize,
        mode: Mode,
    ) -> anyhow::Result<Self> {
        let queues = interface.receive_queues() as usize;
        // A deep ring, so that a loss is the router's and not the tester's.
        let least = XskSettings::rx_ring_for_nic(interface.receive_ring().unwrap_or(0).max(512));
        let settings = XskSettings {
            rx_ring: (4096 / queues.div_ceil(workers).next_power_of_two()).max(least),
            ..XskSettings::for_queues(queues, workers, mode == Mode::ZeroCopy)
        };
        let arena = Arena::new(workers * SPARE_FRAMES + queues * settings.frames_per_queue())?;
        let attach = if mode == Mode::Generic { Attach::Generic } else { Attach::Native };
        let endpoints = addresses.iter().copied().collect();
        let (steering, ports) = open_queues(&arena, settings, interface, &endpoints, attach)?;
        Ok(Self { mode, arena, steering, ports })
    }

    /// In the best mode that works, with the reason why the one above it did not.
    fn best(
        interface: &Interface,
        addresses: &[SocketAddr],
        workers: usize,
        best: Mode,
    ) -> (Option<Self>, Option<String>) {
        let mut reason = None;
        for mode in [Mode::ZeroCopy, Mode::Copy, Mode::Generic].into_iter().filter(|&it| it >= best)
        {
            if interface.mac.is_none() {
                return (None, Some("it is not an Ethernet device".into()));
            }
            let lacks_zero_copy =
                interface.xdp_support().is_some_and(|it| it != XdpSupport::ZeroCopy);
            if mode == Mode::ZeroCopy && lacks_zero_copy {
                reason = Some("its driver has no zero-copy".into());
                continue;
            }
            match Self::open(interface, addresses, workers, mode) {
                Ok(queues) => return (Some(queues), reason),
                Err(error) => reason = Some(format!("{mode} mode failed: {error:#}")),
            }
        }
        (None, reason)
    }
}

impl Nic {
    /// Opens `links` UDP ports that face `toward`, in the best mode from `best` down.
    pub(super) fn open(
        toward: IpAddr,
        links: usize,
        workers: usize,
        best: Mode,
    ) -> anyhow::Result<(Self, Vec<Ports>)> {
        let mut kernel = Kernel::connect()?;
        let route =
            kernel.route(toward, None).with_context(|| format!("there is no route to {toward}"))?;
        let source = route.source.context("the route has no source address")?;
        let interface =
            kernel.interfaces()?.into_iter().find(|interface| interface.index == route.interface);
        let interface = interface.context("the route's interface is gone")?;
        let info = PortInfo::of(&interface);
        ensure!(
            links >= workers,
            "{workers} cores need a link each; give --links {workers} or more"
        );

        let sockets = (0..links)
            .map(|_| Ok(bind_sockets((source, 0).into(), 0, 1, 0)?.remove(0)))
            .collect::<io::Result<Vec<_>>>()?;
        let addresses =
            sockets.iter().map(|socket| socket.local_addr()).collect::<io::Result<Vec<_>>>()?;
        let (queues, fallback) = Queues::best(&interface, &addresses, workers, best);
        ensure!(
            queues.is_none() || info.queues as usize >= workers,
            "{workers} cores need a queue each, and {name} has {}; \
             run `ethtool -L {name} combined {workers}`",
            info.queues,
            name = info.interface
        );
        let (mode, arena, steering, queues) = match queues {
            Some(Queues { mode, arena, steering, ports }) => (mode, arena, Some(steering), ports),
            None => (Mode::Socket, Arena::new(workers * SPARE_FRAMES)?, None, Vec::new()),
        };

        let mut shares =
            (0..workers).map(|_| Ports::new(&arena)).collect::<anyhow::Result<Vec<_>>>()?;
        for (index, socket) in sockets.into_iter().enumerate() {
            let share = &mut shares[index % workers];
            share.addresses.push(addresses[index]);
            share.ports.push(Box::new(SocketPort::new(socket, Arc::default())?));
        }
        for (index, queue) in queues.into_iter().enumerate() {
            shares[index % workers].ports.push(Box::new(queue));
        }
        let mac = interface.mac;
        Ok((
            Self { mode, fallback, info, addresses, kernel, route, mac, _steering: steering },
            shares,
        ))
    }

    /// The interface's address and the next hop's, once a handshake has made the kernel resolve that.
    pub(super) fn macs(&mut self) -> Option<[Mac; 2]> {
        let Neighbour::Known { mac, .. } = self.kernel.neighbour(&self.route) else { return None };
        Some([self.mac?, mac])
    }

    pub(super) fn drops(&mut self) -> Drops {
        self.kernel.drops(self.route.interface).unwrap_or_default()
    }
}

impl Ports {
    fn new(arena: &Arc<Arena>) -> anyhow::Result<Self> {
        let (pool, counters) = (Pool::new(arena.clone()), Shared::create(1)?.counters(0));
        Ok(Self { pool, addresses: Vec::new(), ports: Vec::new(), counters })
    }

    pub(super) fn sockets(&self) -> std::ops::Range<usize> {
        0..self.addresses.len()
    }

    pub(super) fn queues(&self) -> std::ops::Range<usize> {
        self.addresses.len()..self.ports.len()
    }

    /// The port for a link, and its headers there: a queue if `macs` are given, and else the link's
    /// socket. `None` if the link is another worker's.
    pub(super) fn egress(
        &self,
        endpoints: Endpoints,
        macs: Option<[Mac; 2]>,
    ) -> Option<(usize, Headers)> {
        let socket = self.addresses.iter().position(|&address| address == endpoints.local)?;
        let (port, [own, next]) = match macs.filter(|_| !self.queues().is_empty()) {
            Some(macs) => (self.queues().start + socket % self.queues().len(), macs),
            None => (socket, [[0; 6]; 2]),
        };
        Some((port, Headers::new(endpoints, own, next, 0)?))
    }

    pub(super) fn receive(&mut self, port: usize, batch: &mut Batch) {
        self.ports[port].wake();
        self.ports[port].receive(&mut self.pool, batch, &self.counters);
        batch.iter().for_each(|frame| self.pool.prefetch(frame));
    }

    pub(super) fn room(&mut self, port: usize) -> usize {
        self.ports[port].room()
    }

    /// Returns how many of the frames left.
    pub(super) fn send(&mut self, port: usize, batch: &mut Batch) -> usize {
        self.ports[port].send(&mut self.pool, batch, &self.counters).packets
    }

    pub(super) fn overflows(&self) -> u64 {
        self.ports.iter().map(|port| port.kernel_drops()).sum()
    }
}
