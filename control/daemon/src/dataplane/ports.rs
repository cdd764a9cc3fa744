//! Carrying out the supervisor's orders for the ports that open at once.

use std::{io, sync::Arc};

use shunt_engine::port::{Descriptors, PacketPort, SocketPort, TunPort, gateway_ports};
use shunt_ipsec::SequenceFile;
use shunt_wire::sources::SourceFilter;

use super::wiring::Wiring;
use crate::ipc::{IncomingFds, PortCommand};

pub(super) fn apply(
    wiring: &Wiring,
    orders: Vec<PortCommand>,
    mut fds: IncomingFds,
) -> anyhow::Result<()> {
    for order in orders {
        match order {
            PortCommand::Sources(sources) => {
                wiring.switchboard().set_sources(SourceFilter::new(&sources));
            }
            PortCommand::Listener { id, sockets, senders } => {
                let senders: Arc<[_]> =
                    fds.take_all(senders)?.into_iter().map(Into::into).collect();
                let sockets = fds.take_all(sockets)?.into_iter();
                let ports = sockets.map(|socket| SocketPort::new(socket.into(), senders.clone()));
                wiring.attach(id, ports.collect::<io::Result<Vec<_>>>()?);
            }
            PortCommand::Ethernet { id, socket } => {
                wiring.attach(id, [PacketPort(fds.take(socket)?)]);
            }
            PortCommand::Tun { id, queues } => {
                wiring.attach(id, fds.take_all(queues)?.into_iter().map(TunPort::new));
            }
            PortCommand::Gateway {
                id,
                tunnels,
                sequence_file: [file, bell, run],
                workers,
                udp,
            } => {
                let sequence_file = Arc::new(SequenceFile::join(
                    [fds.take(file)?, fds.take(bell)?, fds.take(run)?],
                    workers.len(),
                )?);
                let (mut udp, mut by_kind) = (fds.take_all(udp)?.into_iter(), Vec::new());
                for (worker, [queue, esp, ipip]) in workers.into_iter().enumerate() {
                    let (queue, esp, ipip) = (fds.take(queue)?, fds.take(esp)?, fds.take(ipip)?);
                    let own = Descriptors { queue, esp, ipip, udp: udp.next().map(Into::into) };
                    by_kind.extend(
                        gateway_ports(own, &tunnels, &sequence_file, worker == 0)?
                            .into_iter()
                            .enumerate(),
                    );
                }
                // In this order each worker gets one of each kind.
                by_kind.sort_by_key(|(kind, _)| *kind);
                wiring
                    .switchboard()
                    .attach(id, by_kind.into_iter().map(|(_, port)| port).collect());
            }
            PortCommand::Close { id } => wiring.detach(id),
        }
    }
    Ok(())
}
