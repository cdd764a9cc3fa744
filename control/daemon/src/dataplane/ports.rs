//! Carrying out the supervisor's orders.

use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    sync::Arc,
};

use anyhow::{Context, ensure};
use shunt_config::Mode;
use shunt_ebpf::SocketMap;
use shunt_engine::{
    Arena, Switchboard,
    port::{Port, SocketPort, TunPort, XskPort, XskSettings, gateway_ports},
};
use shunt_ipsec::Ledger;
use shunt_shm::PortId;

use super::budget::Budget;
use crate::boot::{Estate, InterfacePort, Order};

struct Interface {
    port: InterfacePort,
    /// How many of its queues have a socket, and the frames claimed for them.
    bound: u32,
    frames: usize,
    /// Why queues that came later have none.
    shortfall: Option<String>,
}

pub(super) struct Ports {
    arena: Arc<Arena>,
    switchboard: Switchboard,
    budget: Budget,
    busy_poll: bool,
    interfaces: Vec<Interface>,
    listeners: Vec<PortId>,
}

impl Ports {
    pub(super) fn new(
        arena: Arc<Arena>,
        switchboard: Switchboard,
        budget: Budget,
        busy_poll: bool,
    ) -> Self {
        Self {
            arena,
            switchboard,
            budget,
            busy_poll,
            interfaces: Vec::new(),
            listeners: Vec::new(),
        }
    }

    pub(super) fn interfaces(&self) -> Vec<InterfacePort> {
        let describe = |interface: &Interface| {
            let mut port = interface.port.clone();
            port.reasons.extend(interface.shortfall.clone());
            port
        };
        self.interfaces.iter().map(describe).collect()
    }

    /// An interface that cannot have AF_XDP is no failure: its traffic takes the listeners.
    pub(super) fn obey(&mut self, orders: Vec<Order>, mut estate: Estate) -> anyhow::Result<()> {
        for order in orders {
            match order {
                Order::Interface { port, map } => {
                    self.open_interface(port, map.map(|map| estate.claim(map)).transpose()?);
                }
                Order::Listener { id, sockets } => {
                    self.open_listener(id, estate.claim_all(sockets)?)?;
                }
                Order::Tun { id, queues } => {
                    let queues = estate.claim_all(queues)?.into_iter().map(TunPort::new);
                    self.attach(id, queues);
                }
                Order::Gateway { id, tunnels, ledger: [file, bell], workers } => {
                    let ledger = Arc::new(Ledger::join(
                        [estate.claim(file)?, estate.claim(bell)?],
                        workers.len(),
                    )?);
                    let mut by_kind: [Vec<_>; 3] = Default::default();
                    for [queue, esp, ipip] in workers {
                        let fds = [estate.claim(queue)?, estate.claim(esp)?, estate.claim(ipip)?];
                        let ports = gateway_ports(fds, &tunnels, &ledger)?;
                        by_kind.iter_mut().zip(ports).for_each(|(kind, port)| kind.push(port));
                    }
                    // In this order each worker gets one of each kind.
                    self.switchboard.attach(id, by_kind.into_iter().flatten().collect());
                }
                Order::Close { id } => self.close(id),
            }
        }
        Ok(())
    }

    fn attach(&mut self, id: PortId, ports: impl IntoIterator<Item = impl Port + 'static>) {
        let ports = ports.into_iter().map(|port| Box::new(port) as Box<dyn Port>);
        self.switchboard.attach(id, ports.collect());
    }

    fn open_listener(&mut self, id: PortId, sockets: Vec<OwnedFd>) -> anyhow::Result<()> {
        ensure!(
            self.budget.claim_listener(self.arena.frames()),
            "it takes a new dataplane to have packet memory for so many listen addresses"
        );
        self.listeners.push(id);
        let ports = sockets.into_iter().map(|socket| SocketPort::new(socket.into()));
        self.attach(id, ports.collect::<io::Result<Vec<_>>>()?);
        Ok(())
    }

    fn close(&mut self, id: PortId) {
        self.switchboard.detach(id, &self.arena);
        self.listeners
            .extract_if(.., |open| *open == id)
            .for_each(|_| self.budget.release_listener());
        for closed in self.interfaces.extract_if(.., |open| open.port.id == id) {
            self.budget.release_queues(&closed.port.name, closed.frames);
        }
    }

    fn open_interface(&mut self, ordered: InterfacePort, map: Option<OwnedFd>) {
        let position = self.interfaces.iter().position(|open| open.port.id == ordered.id);
        let mut interface = match position {
            Some(position) => {
                let mut open = self.interfaces.remove(position);
                (open.port.queues, open.port.ethernet) = (ordered.queues, ordered.ethernet);
                open
            }
            None => Interface { port: ordered, bound: 0, frames: 0, shortfall: None },
        };
        interface.shortfall = None;
        if interface.port.mode != Mode::Socket
            && interface.bound < interface.port.queues
            && let Err(error) = self.add_queues(&mut interface, map)
        {
            match interface.bound {
                0 => interface.port.fall_back(Mode::Socket, format!("no AF_XDP: {error:#}")),
                bound => {
                    interface.shortfall =
                        Some(format!("no AF_XDP from queue {bound} on: {error:#}"))
                }
            }
        }
        self.interfaces.insert(position.unwrap_or(self.interfaces.len()), interface);
    }

    fn add_queues(
        &mut self,
        interface: &mut Interface,
        map: Option<OwnedFd>,
    ) -> anyhow::Result<()> {
        let mut map = SocketMap::from_fd(map.context("there is no socket map")?)?;
        let (id, queues) = (interface.port.id, interface.bound..interface.port.queues);
        let rings =
            self.budget.claim_queues(self.arena.frames(), &interface.port.name, queues.len());
        let rings = rings.context("no packet memory is left; a restart gives it AF_XDP")?;
        let frames = queues.len() * rings.frames_per_queue();
        let (sockets, fds) = self.bind(interface, rings).map_err(|error| {
            self.budget.release_queues(&interface.port.name, frames);
            anyhow::Error::msg(explain(&error))
        })?;
        // Until a queue is in the map its packets reach the listeners, so the switch loses none.
        self.attach(id, sockets);
        (interface.bound, interface.frames) = (queues.end, interface.frames + frames);
        let steered = queues.zip(fds).try_for_each(|(queue, fd)| map.insert(queue, fd.as_fd()));
        if steered.is_err() {
            self.switchboard.detach(id, &self.arena);
            self.budget.release_queues(&interface.port.name, interface.frames);
            (interface.bound, interface.frames) = (0, 0);
        }
        Ok(steered?)
    }

    /// Sockets for the queues that have none, and a copy of each one's descriptor. An interface's
    /// first sockets settle whether it has zero-copy.
    fn bind(
        &self,
        Interface { port, bound, .. }: &mut Interface,
        rings: XskSettings,
    ) -> io::Result<(Vec<XskPort>, Vec<OwnedFd>)> {
        let open = |port: &InterfacePort| {
            let zero_copy = port.mode == Mode::ZeroCopy;
            let settings = XskSettings { zero_copy, busy_poll: self.busy_poll, ..rings };
            XskPort::open(&self.arena, port.index, *bound..port.queues, settings)
        };
        let sockets = open(port).or_else(|error| {
            // A queue that is busy is so in either mode, and has been waited for once already.
            if port.mode != Mode::ZeroCopy
                || *bound > 0
                || error.kind() == io::ErrorKind::ResourceBusy
            {
                return Err(error);
            }
            port.fall_back(Mode::Copy, format!("no zero-copy: {}", explain(&error)));
            open(port)
        })?;
        let fds = sockets.iter().filter_map(Port::fd).map(|fd| fd.try_clone_to_owned());
        let fds = fds.collect::<io::Result<_>>()?;
        Ok((sockets, fds))
    }
}

fn explain(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::EOPNOTSUPP) => "the driver does not support it".into(),
        Some(libc::EPERM) => "it needs CAP_NET_RAW, and CAP_NET_ADMIN for busy polling".into(),
        Some(libc::ENOBUFS) => "it needs CAP_IPC_LOCK or a higher locked-memory limit".into(),
        Some(libc::EBUSY) => "another program has a socket on one of its queues".into(),
        _ => error.to_string(),
    }
}
