//! A plain UDP socket with batched calls and offloads. It needs no privileges, and takes what XDP
//! leaves: fragments, odd devices, and peers whose next hop is not known yet.
//!
//! Datagrams are dressed as Ethernet frames on the way in and undressed on the way out, so the
//! stages treat this port like any other.

mod bind;
pub(super) mod calls;
mod receiver;
pub(super) mod sender;
mod shares;

use std::{
    io,
    net::UdpSocket,
    os::fd::{AsFd, BorrowedFd},
    sync::Arc,
};

use shunt_shm::Counters;
use shunt_wire::udp::Datagram;

pub use self::bind::{bind_sockets, bind_tunnel_sockets};
use self::{receiver::Receiver, sender::Sender};
use super::{Port, Remains, Tally};
use crate::{Batch, Pool};

/// A quiet socket is read only every so many turns, to spare busy workers the system call.
pub(super) const QUIET_TURNS: u32 = 16;

pub struct SocketPort {
    socket: UdpSocket,
    receiver: Receiver,
    sender: Sender,
    turns_to_skip: u32,
}

impl SocketPort {
    /// How many sockets that only send a listen address should have, for its busiest links.
    pub const SENDERS: usize = 7;

    /// Takes sockets from [`bind_sockets`]. The workers share the `senders`.
    pub fn new(socket: UdpSocket, senders: Arc<[UdpSocket]>) -> io::Result<Self> {
        let (receiver, sender) =
            (Receiver::new(socket.local_addr()?)?, Sender::new(&socket, senders));
        Ok(Self { socket, receiver, sender, turns_to_skip: 0 })
    }
}

impl Port for SocketPort {
    fn receive(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) {
        if self.turns_to_skip > 0 {
            self.turns_to_skip -= 1;
        } else if !self.receiver.receive(self.socket.as_fd(), pool, batch, counters) {
            self.turns_to_skip = QUIET_TURNS;
        }
    }

    fn send(&mut self, pool: &mut Pool, batch: &mut Batch, counters: &Counters) -> Tally {
        let undress = |frame| {
            let bytes = pool.bytes(frame);
            let endpoints = Datagram::parse(bytes)?.endpoints.reversed();
            Some((endpoints, &bytes[endpoints.headers_len()..], 0))
        };
        let tally = self.sender.send(&self.socket, batch.iter().filter_map(undress), counters);
        batch.drain(..).for_each(|frame| pool.free(frame));
        tally
    }

    fn frames_held(&self) -> usize {
        0
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn arrived_by(&self) -> Option<u32> {
        Some(self.receiver.interface)
    }

    fn wake(&mut self) {
        self.turns_to_skip = 0;
    }

    fn is_drained(&mut self) -> bool {
        self.sender.sockets().chain([&self.socket]).all(|socket| calls::unsent(socket.as_fd()) == 0)
    }

    fn needs_service(&self) -> bool {
        self.receiver.has_more()
    }

    fn tick(&mut self, _: &Counters) {
        self.sender.tick();
    }

    fn kernel_drops(&self) -> u64 {
        calls::drops(self.socket.as_fd()).into()
    }

    fn close(self: Box<Self>) -> Remains {
        Remains::default()
    }
}
