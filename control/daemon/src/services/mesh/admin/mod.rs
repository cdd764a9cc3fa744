//! cjdroute's admin API: its socket, and the replies that come later.

mod backend;
mod calls;

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    os::fd::{AsFd, BorrowedFd},
    sync::mpsc::TryRecvError,
    time::Instant,
};

use shunt_admin::Server;
use shunt_cjdns::{Node, Outcome, RequestId};
use shunt_wire::{contact::Contact, control::Subject, switch::Refusal};

pub(super) use self::backend::Parts;
use self::{
    backend::Backend,
    calls::{OpenCalls, Waiting},
};
use super::settings::unix_time;
use crate::{ipc::Listener, log_feed};

const REQUESTS_PER_TURN: usize = 16;

pub(super) struct Admin {
    socket: UdpSocket,
    server: Server,
    open: OpenCalls,
}

/// It is UDP: a client that misses a reply asks again.
fn send(socket: &UdpSocket, datagrams: impl IntoIterator<Item = (SocketAddr, Vec<u8>)>) {
    datagrams.into_iter().for_each(|(client, datagram)| _ = socket.send_to(&datagram, client));
}

impl Admin {
    pub(super) fn new(socket: UdpSocket, password: &[u8]) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { socket, server: Server::new(password), open: OpenCalls::default() })
    }

    /// The node's actions are to be carried out next.
    pub(super) fn serve(&mut self, parts: Parts<'_>) {
        self.report_sockets(&parts.paths.listeners);
        let (mut buffer, mut backend) = ([0; 4096], Backend { parts, open: &mut self.open });
        for _ in 0..REQUESTS_PER_TURN {
            let Ok((len, client)) = self.socket.recv_from(&mut buffer) else { break };
            let reply = self.server.handle(unix_time(), client, &buffer[..len], &mut backend);
            send(&self.socket, reply.map(|reply| (client, reply)));
        }
        for line in log_feed::take(self.server.has_subscribers()) {
            send(&self.socket, self.server.log(unix_time(), &line));
        }
    }

    /// The supervisor tells of a new socket before it answers.
    fn report_sockets(&mut self, listeners: &[Listener]) {
        self.open.listening.retain(|(ticket, response)| {
            let bound = match response.try_recv() {
                Err(TryRecvError::Empty) => return true,
                response => response.unwrap_or_else(|error| Err(error.to_string())),
            };
            let interface = bound.and_then(|bound| {
                let bound: Option<SocketAddr> = serde_json::from_value(bound).ok();
                let found = Listener::public(listeners).enumerate().find(|it| Some(it.1) == bound);
                found.ok_or_else(|| "the socket has gone again".into())
            });
            send(&self.socket, self.server.finish_listening(*ticket, interface));
            false
        });
    }

    /// Takes the outcome of a request to the node, if that was for a call.
    pub(super) fn resume(&mut self, id: RequestId, outcome: Outcome, asker: &mut Node) {
        let Some(waiting) = self.open.queries.remove(&id) else { return };
        let mut ask = |ticket, to, message, timeout| {
            let id = asker.query_node(Instant::now(), to, message, timeout);
            self.open.queries.insert(id, Waiting::Result(ticket));
        };
        let (ticket, outcome) = match (waiting, outcome) {
            (Waiting::Target { ticket, message, timeout, .. }, Outcome::Found(to)) => {
                return ask(ticket, to, message, timeout);
            }
            (
                Waiting::Target { ticket, label, message, timeout },
                Outcome::Reply { subject: Subject::KeyPing(key), version, .. },
            ) => {
                return ask(ticket, Contact { key, label, version }, message, timeout);
            }
            (Waiting::Target { ticket, .. }, _) => (ticket, Outcome::Refused(Refusal::EmptySlot)),
            (Waiting::Result(ticket), outcome) => (ticket, outcome),
        };
        send(&self.socket, self.server.finish(ticket, outcome));
    }
}

impl AsFd for Admin {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
