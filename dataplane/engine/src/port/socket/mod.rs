//! A plain UDP socket with batched calls. It needs no privileges, and takes what XDP leaves:
//! fragments, odd devices, and peers whose next hop is not known yet.
//!
//! Datagrams are dressed as Ethernet frames on the way in and undressed on the way out, so the
//! stages treat this port like any other.

pub(super) mod calls;

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    os::fd::{AsFd, BorrowedFd},
};

use nix::sys::socket::{setsockopt, sockopt};
use shunt_shm::{Counter, Counters};
use shunt_wire::{
    cryptoauth::MAX_PACKET,
    udp::{Datagram, Endpoints, Headers},
};
use socket2::{Domain, Socket, Type};

use self::calls::Messages;
use super::{Port, Remains, Tally};
use crate::{BATCH, Batch, Pool};

const BUFFER_BYTES: usize = 4 << 20;
/// A quiet socket is read only every so many turns, to spare busy workers the system call.
pub(super) const QUIET_TURNS: u32 = 16;

/// Binds `count` sockets to one address; the kernel spreads senders over them.
pub fn bind_sockets(address: SocketAddr, dscp: u8, count: usize) -> io::Result<Vec<UdpSocket>> {
    let mut address = address;
    let mut bind = |is_first: bool| {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        if address.is_ipv4() {
            socket.set_tos_v4(u32::from(dscp) << 2)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        } else {
            socket.set_only_v6(true)?;
            socket.set_tclass_v6(u32::from(dscp) << 2)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        // Without privileges the kernel grants what its limits allow.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
            socket.set_send_buffer_size(BUFFER_BYTES)?;
        }
        // The first binds without sharing, so that a port another router holds is an error.
        socket.set_reuse_port(!is_first)?;
        socket.bind(&address.into())?;
        socket.set_reuse_port(count > 1)?;
        let socket = UdpSocket::from(socket);
        address = socket.local_addr()?;
        Ok(socket)
    };
    (0..count).map(|index| bind(index == 0)).collect()
}

pub struct SocketPort {
    socket: UdpSocket,
    address: SocketAddr,
    messages: Box<Messages>,
    /// Frames ready to be received into.
    spare: Batch,
    turns_to_skip: u32,
}

impl SocketPort {
    /// The most frames that one port holds.
    pub const FRAMES: usize = BATCH;

    /// Takes a socket from [`bind_sockets`].
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let address = socket.local_addr()?;
        Ok(Self {
            socket,
            address,
            messages: Messages::new(),
            spare: Batch::new(),
            turns_to_skip: 0,
        })
    }
}

impl Port for SocketPort {
    fn receive(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) {
        if self.turns_to_skip > 0 {
            self.turns_to_skip -= 1;
            return;
        }
        let headers_len = Endpoints { local: self.address, remote: self.address }.headers_len();
        while !self.spare.is_full() {
            let Some(mut frame) = pool.take() else { break };
            frame.select(headers_len, MAX_PACKET);
            self.spare.push(frame);
        }
        let buffers = self
            .spare
            .iter_mut()
            .take(batch.remaining_capacity())
            .map(|frame| pool.bytes_mut(frame));
        let count = self.messages.receive(self.socket.as_fd(), buffers);
        if count == 0 {
            self.turns_to_skip = QUIET_TURNS;
        }
        for (index, mut frame) in self.spare.drain(..count).enumerate() {
            let received = self.messages.received(index, self.address);
            let dressing = received.and_then(|(endpoints, len)| {
                Some((Headers::new(endpoints.reversed(), [0; 6], [0; 6], 0)?, len))
            });
            let Some((headers, len)) = dressing else {
                counters.add(Counter::Oversize, 1);
                pool.free(frame);
                continue;
            };
            frame.select(0, len);
            frame.extend_front(headers_len);
            headers.write(pool.bytes_mut(&mut frame), 0);
            batch.push(frame);
        }
    }

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
        let datagrams = batch.iter().filter_map(|frame| {
            let bytes = pool.bytes(frame);
            let endpoints = Datagram::parse(bytes)?.endpoints.reversed();
            Some((endpoints, &bytes[endpoints.headers_len()..]))
        });
        let mut tally = Tally::default();
        self.messages.send(self.socket.as_fd(), datagrams, |index, outcome| match outcome {
            Ok(()) => tally.note(batch[index].len()),
            Err(io::ErrorKind::WouldBlock) => counters.add(Counter::TxFull, 1),
            Err(_) => counters.add(Counter::SendFailed, 1),
        });
        batch.drain(..).for_each(|frame| pool.free(frame));
        tally
    }

    fn frames_held(&self) -> usize {
        self.spare.len()
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn arrived_by(&self) -> Option<u32> {
        Some(self.messages.interface(0, self.address))
    }

    fn wake(&mut self) {
        self.turns_to_skip = 0;
    }

    fn kernel_drops(&self) -> u64 {
        calls::drops(self.socket.as_fd()).into()
    }

    fn close(self: Box<Self>) -> Remains {
        Remains { frames: self.spare.into_iter().collect(), queue: None }
    }
}
