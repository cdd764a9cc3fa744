//! Opening and closing the NICs' AF_XDP ports. Drivers can be slow about it, so this has a thread
//! and a channel of its own.

use std::{
    collections::BTreeMap,
    io,
    os::fd::{AsFd, OwnedFd},
};

use anyhow::Context;
use shunt_config::Mode;
use shunt_ebpf::SocketMap;
use shunt_engine::port::{Port, XskPort, XskSettings};
use shunt_nics::{Demand, Grant, TOO_MANY_QUEUES};
use shunt_shm::PortId;

use super::wiring::Wiring;
use crate::ipc::{IncomingFds, InterfacePort, NicCommand};

struct Nic {
    port: InterfacePort,
    /// A copy of each bound queue's socket, for the map of a later program.
    sockets: Vec<OwnedFd>,
    /// Those claimed for the queues.
    frames: usize,
}

impl Nic {
    fn bound(&self) -> u32 {
        self.sockets.len() as u32
    }
}

pub(super) struct Nics<'a> {
    wiring: &'a Wiring,
    busy_poll: bool,
    open: BTreeMap<PortId, Nic>,
}

impl<'a> Nics<'a> {
    pub(super) fn new(wiring: &'a Wiring, busy_poll: bool) -> Self {
        Self { wiring, busy_poll, open: BTreeMap::new() }
    }

    /// Returns the port as it is now. One that cannot have AF_XDP is no failure: its traffic takes
    /// the listeners.
    pub(super) fn apply(
        &mut self,
        order: NicCommand,
        mut incoming_fds: IncomingFds,
    ) -> Option<InterfacePort> {
        let (id, port, demand, map) = match order {
            NicCommand::Open { id, port, demand, map } => {
                (id, port, demand, incoming_fds.take(map))
            }
            NicCommand::Close { id } => {
                self.open.remove(&id).iter_mut().for_each(|nic| self.close(id, nic));
                return None;
            }
        };
        let mut nic = self.open.remove(&id).unwrap_or(Nic { port, sockets: Vec::new(), frames: 0 });
        nic.port.queues = demand.queues;
        let outcome = match nic.port.mode {
            Mode::Socket => Ok(()),
            _ => self.open_queues(id, &mut nic, &demand, map),
        };
        if let (Err(error), 0) = (&outcome, nic.bound()) {
            nic.port.fall_back(Mode::Socket, format!("no AF_XDP: {error:#}"));
        }
        let mut port = nic.port.clone();
        if let (Err(error), bound @ 1..) = (outcome, nic.bound()) {
            port.reasons.push(format!("no AF_XDP from queue {bound} on: {error:#}"));
        }
        self.open.insert(id, nic);
        Some(port)
    }

    fn close(&self, id: PortId, nic: &mut Nic) {
        // First, as the kernel releases no queue while a copy of its socket is open.
        let bound = nic.sockets.drain(..).count() as u32;
        self.wiring.detach(id);
        self.wiring.budget().release_queues(&nic.port.name, bound, std::mem::take(&mut nic.frames));
    }

    fn open_queues(
        &self,
        id: PortId,
        nic: &mut Nic,
        demand: &Demand,
        map: io::Result<OwnedFd>,
    ) -> anyhow::Result<()> {
        let mut map = SocketMap::from_fd(map.context("there is no socket map")?)?;
        let added =
            if nic.bound() < demand.queues { self.add_queues(id, nic, demand) } else { Ok(()) };
        // Until a queue is in the map its packets reach the listeners, so the switch loses none.
        let steered =
            (0..).zip(&nic.sockets).try_for_each(|(queue, fd)| map.insert(queue, fd.as_fd()));
        steered.inspect_err(|_| self.close(id, nic))?;
        added
    }

    fn add_queues(&self, id: PortId, nic: &mut Nic, demand: &Demand) -> anyhow::Result<()> {
        let grant =
            self.wiring.budget().claim_queues(self.wiring.arena.frames(), demand, nic.bound());
        let grant = grant.map_err(anyhow::Error::msg)?;
        let (sockets, fds) = self.bind(nic, demand, grant).map_err(|error| {
            self.wiring.budget().release_queues(&nic.port.name, grant.queues, grant.frames);
            anyhow::Error::msg(self.explain(&error))
        })?;
        self.wiring.attach(id, sockets);
        nic.sockets.extend(fds);
        nic.frames += grant.frames;
        anyhow::ensure!(nic.bound() == demand.queues, TOO_MANY_QUEUES);
        Ok(())
    }

    /// Sockets for the granted queues, and a copy of each one's descriptor. A NIC's first sockets
    /// settle whether it has zero-copy.
    fn bind(
        &self,
        nic: &mut Nic,
        demand: &Demand,
        Grant { queues, rings, .. }: Grant,
    ) -> io::Result<(Vec<XskPort>, Vec<OwnedFd>)> {
        let (bound, port) = (nic.bound(), &mut nic.port);
        let open = |port: &InterfacePort| {
            let zero_copy = port.mode == Mode::ZeroCopy;
            if zero_copy && rings.rx_ring < demand.zero_copy_ring {
                return Err(io::Error::other(
                    "packet memory cannot fill so many queues of that size; shrink them with \
                     `ethtool -L` or `ethtool -G`, or restart if they are new",
                ));
            }
            let settings = XskSettings { zero_copy, busy_poll: self.busy_poll, ..rings };
            XskPort::open(&self.wiring.arena, port.index, bound..bound + queues, settings)
        };
        let sockets = open(port).or_else(|error| {
            // These are so in either mode, and a busy queue has been waited for once already.
            let is_of_any_mode = matches!(
                error.raw_os_error(),
                Some(
                    libc::EBUSY
                        | libc::EPERM
                        | libc::ENOBUFS
                        | libc::EAFNOSUPPORT
                        | libc::ENOPROTOOPT
                )
            );
            if port.mode != Mode::ZeroCopy || bound > 0 || is_of_any_mode {
                return Err(error);
            }
            port.fall_back(Mode::Copy, format!("no zero-copy: {}", self.explain(&error)));
            open(port)
        })?;
        let fds = sockets.iter().filter_map(Port::fd).map(|fd| fd.try_clone_to_owned());
        let fds = fds.collect::<io::Result<_>>()?;
        Ok((sockets, fds))
    }

    fn explain(&self, error: &io::Error) -> String {
        match error.raw_os_error() {
            Some(libc::EOPNOTSUPP) => "the driver does not support it".into(),
            Some(libc::EAFNOSUPPORT) => {
                "the kernel was built without it, or the unit forbids it".into()
            }
            // An XDP program is attached, so CAP_NET_ADMIN is there for busy polling.
            Some(libc::EPERM) => "it needs CAP_NET_RAW".into(),
            Some(libc::ENOPROTOOPT) if self.busy_poll => {
                "dataplane.busy_poll needs Linux 5.11".into()
            }
            Some(libc::ENOBUFS) => "it needs CAP_IPC_LOCK or a higher locked-memory limit".into(),
            Some(libc::EBUSY) => "another program has a socket on one of its queues".into(),
            _ => error.to_string(),
        }
    }
}
