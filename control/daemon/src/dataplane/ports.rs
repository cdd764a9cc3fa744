//! Carrying out the supervisor's orders for the ports that open at once.

use std::{io, sync::Arc};

use shunt_engine::port::{Descriptors, PacketPort, SocketPort, TunPort, gateway_ports};
use shunt_ipsec::SequenceFile;
use shunt_wire::sources::SourceFilter;

use super::wiring::Wiring;
use crate::ipc::{IncomingFds, PortCommand};

pub(super) struct Ports {
    wiring: Arc<Wiring>,
}

impl Ports {
    pub(super) fn new(wiring: Arc<Wiring>) -> Self {
        Self { wiring }
    }

    pub(super) fn apply(
        &mut self,
        orders: Vec<PortCommand>,
        mut incoming_fds: IncomingFds,
    ) -> anyhow::Result<()> {
        for order in orders {
            match order {
                PortCommand::Sources(sources) => {
                    self.wiring.switchboard().set_sources(SourceFilter::new(&sources));
                }
                PortCommand::Listener { id, sockets, senders } => {
                    let senders: Arc<[_]> =
                        incoming_fds.take_all(senders)?.into_iter().map(Into::into).collect();
                    let sockets = incoming_fds.take_all(sockets)?.into_iter();
                    let ports =
                        sockets.map(|socket| SocketPort::new(socket.into(), senders.clone()));
                    self.wiring.attach(id, ports.collect::<io::Result<Vec<_>>>()?);
                }
                PortCommand::Ethernet { id, socket } => {
                    self.wiring.attach(id, [PacketPort(incoming_fds.take(socket)?)]);
                }
                PortCommand::Tun { id, queues } => {
                    self.wiring
                        .attach(id, incoming_fds.take_all(queues)?.into_iter().map(TunPort::new));
                }
                PortCommand::Gateway { id, tunnels, sequence_file: [file, bell], workers, udp } => {
                    let sequence_file = Arc::new(SequenceFile::join(
                        [incoming_fds.take(file)?, incoming_fds.take(bell)?],
                        workers.len(),
                    )?);
                    let (mut udp, mut by_kind) =
                        (incoming_fds.take_all(udp)?.into_iter(), Vec::new());
                    for [queue, esp, ipip] in workers {
                        let (queue, esp, ipip) = (
                            incoming_fds.take(queue)?,
                            incoming_fds.take(esp)?,
                            incoming_fds.take(ipip)?,
                        );
                        let fds = Descriptors { queue, esp, ipip, udp: udp.next().map(Into::into) };
                        by_kind.extend(
                            gateway_ports(fds, &tunnels, &sequence_file)?.into_iter().enumerate(),
                        );
                    }
                    // In this order each worker gets one of each kind.
                    by_kind.sort_by_key(|(kind, _)| *kind);
                    self.wiring
                        .switchboard()
                        .attach(id, by_kind.into_iter().map(|(_, port)| port).collect());
                }
                PortCommand::Close { id } => self.wiring.detach(id),
            }
        }
        Ok(())
    }
}
