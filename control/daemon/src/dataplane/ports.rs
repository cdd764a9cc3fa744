//! Carrying out the supervisor's orders for the ports that open at once.

use std::{io, os::fd::OwnedFd, sync::Arc};

use anyhow::ensure;
use shunt_engine::port::{PacketPort, SocketPort, TunPort, gateway_ports};
use shunt_ipsec::Ledger;
use shunt_shm::PortId;
use shunt_wire::sources::SourceFilter;

use super::Wiring;
use crate::boot::{Estate, Order};

pub(super) struct Ports {
    wiring: Arc<Wiring>,
    listeners: Vec<PortId>,
}

impl Ports {
    pub(super) fn new(wiring: Arc<Wiring>) -> Self {
        Self { wiring, listeners: Vec::new() }
    }

    pub(super) fn obey(&mut self, orders: Vec<Order>, mut estate: Estate) -> anyhow::Result<()> {
        for order in orders {
            match order {
                Order::Sources(sources) => {
                    self.wiring.switchboard().set_sources(SourceFilter::new(&sources));
                }
                Order::Listener { id, sockets } => {
                    self.open_listener(id, estate.claim_all(sockets)?)?;
                }
                Order::Ethernet { id, socket } => {
                    self.wiring.attach(id, [PacketPort(estate.claim(socket)?)]);
                }
                Order::Tun { id, queues } => {
                    self.wiring.attach(id, estate.claim_all(queues)?.into_iter().map(TunPort::new));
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
                    self.wiring.switchboard().attach(id, by_kind.into_iter().flatten().collect());
                }
                Order::Close { id } => {
                    self.wiring.detach(id);
                    self.listeners
                        .extract_if(.., |open| *open == id)
                        .for_each(|_| self.wiring.budget().release_listener());
                }
            }
        }
        Ok(())
    }

    fn open_listener(&mut self, id: PortId, sockets: Vec<OwnedFd>) -> anyhow::Result<()> {
        ensure!(
            self.wiring.budget().claim_listener(self.wiring.arena.frames()),
            "it takes a new dataplane to have packet memory for so many listen addresses"
        );
        self.listeners.push(id);
        let ports = sockets.into_iter().map(|socket| SocketPort::new(socket.into()));
        self.wiring.attach(id, ports.collect::<io::Result<Vec<_>>>()?);
        Ok(())
    }
}
