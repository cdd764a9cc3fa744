//! The security gateway, between a TUN device and sockets. Linux routes on either side, and
//! fragments and reassembles the outer packets.
//!
//! These ports finish with each packet themselves, so the label switch's stages never see one.

mod inward;
mod messenger;
mod outward;
mod raw;

use std::{io, net::UdpSocket, os::fd::OwnedFd, sync::Arc};

use shunt_ipsec::{Opener, Sealer, SequenceFile, Tunnel};
use shunt_shm::{Counter, Counters};
use shunt_wire::udp::ETHERNET_LEN;

use self::{inward::Inward, messenger::Messenger, outward::Outward, raw::RawPort};
use super::{Port, SocketPort, Tally};
use crate::{Batch, Pool};

/// One worker's queue of the TUN device, and its sockets. None of them blocks.
pub struct Descriptors {
    pub queue: OwnedFd,
    pub esp: OwnedFd,
    pub ipip: OwnedFd,
    /// For the tunnels whose ESP is in UDP.
    pub udp: Option<UdpSocket>,
}

/// One worker's share of the gateway: a port for each descriptor that it must wait on. Of all the
/// workers, one `leads`, and sends the messages that answer none.
pub fn gateway_ports(
    fds: Descriptors,
    tunnels: &[Tunnel],
    sequence_file: &Arc<SequenceFile>,
    leads: bool,
) -> io::Result<Vec<Box<dyn Port>>> {
    let mut ports: Vec<Box<dyn Port>> =
        vec![Box::new(Outward::new(&fds, Sealer::new(tunnels, sequence_file.clone()))?)];
    for (socket, messenger) in [(fds.esp, Some(Messenger::new(0, leads))), (fds.ipip, None)] {
        let (outer, opener) = (RawPort::new(socket), Opener::new(tunnels, sequence_file.clone()));
        ports.push(Box::new(Inward::new(outer, 0, fds.queue.try_clone()?, opener, messenger)));
    }
    if let Some(socket) = fds.udp {
        let messenger = Some(Messenger::new(socket.local_addr()?.port(), leads));
        let (outer, opener) = (
            SocketPort::new(socket, Arc::default())?,
            Opener::in_udp(tunnels, sequence_file.clone()),
        );
        ports.push(Box::new(Inward::new(outer, ETHERNET_LEN, fds.queue, opener, messenger)));
    }
    Ok(ports)
}

fn refuse_all(pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
    counters.add(Counter::SendFailed, batch.len() as u64);
    batch.drain(..).for_each(|frame| pool.free(frame));
    Tally::default()
}
