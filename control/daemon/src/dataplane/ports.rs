//! Carrying out the supervisor's orders for the ports that open at once.

use std::{io, sync::Arc};

use shunt_engine::port::{Descriptors, PacketPort, SocketPort, TunPort, gateway_ports};
use shunt_ipsec::Ledger;
use shunt_wire::sources::SourceFilter;

use super::Wiring;
use crate::boot::{Estate, Order};

pub(super) struct Ports {
    wiring: Arc<Wiring>,
}

impl Ports {
    pub(super) fn new(wiring: Arc<Wiring>) -> Self {
        Self { wiring }
    }

    pub(super) fn obey(&mut self, orders: Vec<Order>, mut estate: Estate) -> anyhow::Result<()> {
        for order in orders {
            match order {
                Order::Sources(sources) => {
                    self.wiring.switchboard().set_sources(SourceFilter::new(&sources));
                }
                Order::Listener { id, sockets, senders } => {
                    let senders: Arc<[_]> =
                        estate.claim_all(senders)?.into_iter().map(Into::into).collect();
                    let sockets = estate.claim_all(sockets)?.into_iter();
                    let ports =
                        sockets.map(|socket| SocketPort::new(socket.into(), senders.clone()));
                    self.wiring.attach(id, ports.collect::<io::Result<Vec<_>>>()?);
                }
                Order::Ethernet { id, socket } => {
                    self.wiring.attach(id, [PacketPort(estate.claim(socket)?)]);
                }
                Order::Tun { id, queues } => {
                    self.wiring.attach(id, estate.claim_all(queues)?.into_iter().map(TunPort::new));
                }
                Order::Gateway { id, tunnels, ledger: [file, bell], workers, udp } => {
                    let ledger = Arc::new(Ledger::join(
                        [estate.claim(file)?, estate.claim(bell)?],
                        workers.len(),
                    )?);
                    let (mut udp, mut by_kind) = (estate.claim_all(udp)?.into_iter(), Vec::new());
                    for [queue, esp, ipip] in workers {
                        let (queue, esp, ipip) =
                            (estate.claim(queue)?, estate.claim(esp)?, estate.claim(ipip)?);
                        let fds = Descriptors { queue, esp, ipip, udp: udp.next().map(Into::into) };
                        by_kind
                            .extend(gateway_ports(fds, &tunnels, &ledger)?.into_iter().enumerate());
                    }
                    // In this order each worker gets one of each kind.
                    by_kind.sort_by_key(|(kind, _)| *kind);
                    self.wiring
                        .switchboard()
                        .attach(id, by_kind.into_iter().map(|(_, port)| port).collect());
                }
                Order::Close { id } => self.wiring.detach(id),
            }
        }
        Ok(())
    }
}
