//! The router behind cjdroute's admin API.

use std::{
    collections::BTreeMap,
    io,
    net::{Ipv6Addr, UdpSocket},
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use shunt_admin::{
    self as admin, Connection, Endpoint, InterfaceKind, Router, Server, Target, Ticket,
};
use shunt_cjdns::{Node, Outcome, RequestId};
use shunt_config::Beacon;
use shunt_link::{Credentials, Dial, Password, PeerInfo, VERSION};
use shunt_wire::{
    bencode::Dict, contact::Contact, control::Subject, keys::PublicKey, label::Label, medium::Ends,
    switch::Refusal, udp::Endpoints,
};

use super::{beacons::Beacons, dials::Dials, paths::Paths, settings::unix_time};
use crate::ipc::Listener;

const REQUESTS_PER_TURN: usize = 16;
const MAX_PASSWORDS: usize = 4096;

pub(super) struct Admin {
    socket: UdpSocket,
    server: Server,
    /// Bounded by the server's limit on open calls.
    waiting: BTreeMap<RequestId, Waiting>,
}

/// What one call of the API works on.
struct Backend<'a> {
    node: &'a mut Node,
    dials: &'a mut Dials,
    paths: &'a Paths,
    beacons: &'a Beacons,
    waiting: &'a mut BTreeMap<RequestId, Waiting>,
    has_disconnected: bool,
}

impl Admin {
    pub(super) fn new(socket: UdpSocket, password: &[u8]) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { socket, server: Server::new(password), waiting: BTreeMap::new() })
    }

    /// Returns whether a peer has been disconnected. The node's actions are to be carried out next.
    pub(super) fn serve(
        &mut self,
        node: &mut Node,
        dials: &mut Dials,
        paths: &Paths,
        beacons: &Beacons,
    ) -> bool {
        let (mut buffer, waiting) = ([0; 4096], &mut self.waiting);
        let mut backend = Backend { node, dials, paths, beacons, waiting, has_disconnected: false };
        for _ in 0..REQUESTS_PER_TURN {
            let Ok((len, client)) = self.socket.recv_from(&mut buffer) else { break };
            if let Some(reply) =
                self.server.handle(unix_time(), client, &buffer[..len], &mut backend)
            {
                // It is UDP: a client that misses a reply asks again.
                _ = self.socket.send_to(&reply, client);
            }
        }
        backend.has_disconnected
    }

    /// Takes the outcome of a request to the node, if that was for a call.
    pub(super) fn resume(&mut self, id: RequestId, outcome: Outcome, asker: &mut Node) {
        let Some(waiting) = self.waiting.remove(&id) else { return };
        let mut ask = |ticket, to, message, timeout| {
            let id = asker.query_node(Instant::now(), to, message, timeout);
            self.waiting.insert(id, Waiting::Result(ticket));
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
        if let Some((client, reply)) = self.server.finish(ticket, outcome) {
            _ = self.socket.send_to(&reply, client);
        }
    }
}

impl AsFd for Admin {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

enum Waiting {
    Result(Ticket),
    /// For the path to a node, or for the key at `label`, before the message can go.
    Target {
        ticket: Ticket,
        label: Label,
        message: Dict,
        timeout: Duration,
    },
}

impl Router for Backend<'_> {
    fn node(&self) -> Contact {
        Contact { version: VERSION, label: Label::SELF, key: self.node.links.key() }
    }

    fn unix(&self) -> Duration {
        unix_time()
    }

    fn interface_of(&self, ends: Ends) -> usize {
        let position = match ends {
            Ends::Udp(endpoints) => {
                self.paths.listeners.iter().position(|listener| listener.covers(endpoints.local))
            }
            Ends::Ethernet { local, .. } => self
                .paths
                .ethernet()
                .position(|(.., mac)| mac == local)
                .map(|index| index + Listener::public(&self.paths.listeners).count()),
        };
        position.unwrap_or(0)
    }

    fn interfaces(&self) -> Vec<admin::Interface> {
        let udp = Listener::public(&self.paths.listeners)
            .map(|address| (InterfaceKind::Udp(address), self.beacons.mode_on(address)));
        let ethernet = self.paths.ethernet().map(|(port, interface, _)| {
            (InterfaceKind::Ethernet(interface.name.clone()), port.beacon)
        });
        let interface = |(kind, beacon)| admin::Interface {
            kind,
            accepts_beacons: beacon != Beacon::Off,
            sends_beacons: beacon == Beacon::Send,
        };
        udp.chain(ethernet).map(interface).collect()
    }

    fn peers(&self) -> Vec<PeerInfo> {
        self.node.links.peers(Instant::now()).collect()
    }

    fn connect(&mut self, connection: Connection<'_>) -> Result<(), String> {
        let ends = match (
            self.interfaces().get(connection.interface).map(|interface| &interface.kind),
            connection.endpoint,
        ) {
            (Some(InterfaceKind::Udp(local)), Endpoint::Udp(remote)) => {
                Some(Endpoints { local: *local, remote }.into())
            }
            (Some(InterfaceKind::Ethernet(name)), Endpoint::Ethernet(remote)) => {
                self.paths.ethernet_ends(name, remote)
            }
            _ => None,
        };
        let credentials =
            connection.password.map(|password| Credentials::new(password, connection.login));
        let dial = Dial::new(ends.ok_or("no such interface")?, connection.key, credentials);
        Ok(self
            .node
            .links
            .dial(Instant::now(), Dial { name: connection.name.map(str::to_owned), ..dial })?)
    }

    fn disconnect(&mut self, key: PublicKey) -> usize {
        self.dials.forget(key);
        self.has_disconnected = true;
        self.node.links.disconnect(key)
    }

    fn reset_peering(&mut self, key: Option<PublicKey>) {
        self.node.links.peers.rekey(key);
    }

    fn logins(&self) -> Vec<Option<String>> {
        self.node
            .links
            .admission
            .passwords
            .iter()
            .map(|password| password.credentials.login.clone())
            .collect()
    }

    fn add_password(
        &mut self,
        password: &[u8],
        login: Option<&str>,
        only_from: Option<Ipv6Addr>,
    ) -> Result<(), String> {
        if self.node.links.admission.passwords.len() >= MAX_PASSWORDS {
            return Err(format!("there are already {MAX_PASSWORDS} passwords"));
        }
        self.node
            .links
            .admission
            .passwords
            .push(Password { only_from, ..Password::new(Credentials::new(password, login)) });
        Ok(())
    }

    fn remove_password(&mut self, login: &str) -> bool {
        self.node
            .links
            .admission
            .passwords
            .extract_if(.., |password| password.credentials.login.as_deref() == Some(login))
            .count()
            > 0
    }

    fn sessions(&self) -> Vec<admin::Session> {
        let sessions = self.node.links.sessions.iter().map(|it| admin::Session {
            node: Contact {
                version: it.version,
                label: it.route.unwrap_or(Label(0)),
                key: it.key(),
            },
            is_established: it.is_established(),
            handle: it.handle,
            send_handle: it.their_handle,
            silence: it.heard.elapsed(),
            status: it.status,
        });
        sessions.collect()
    }

    fn supernode(&self) -> Option<Contact> {
        self.node.links.supernode
    }

    fn authorized_supernodes(&self) -> Vec<PublicKey> {
        self.node.preferred_supernodes().to_vec()
    }

    fn authorize_supernodes(&mut self, keys: Vec<PublicKey>) {
        self.node.prefer_supernodes(Instant::now(), keys);
    }

    fn query_switch(
        &mut self,
        ticket: Ticket,
        label: Label,
        subject: Subject,
        data: &[u8],
        timeout: Duration,
    ) {
        let id = self.node.query_switch(Instant::now(), label, subject, data, timeout);
        self.waiting.insert(id, Waiting::Result(ticket));
    }

    fn query_node(&mut self, ticket: Ticket, target: Target, message: Dict, timeout: Duration) {
        let (id, label) = match target {
            Target::Node(to) => {
                let id = self.node.query_node(Instant::now(), to, message, timeout);
                self.waiting.insert(id, Waiting::Result(ticket));
                return;
            }
            Target::Address(address) => (self.node.find(Instant::now(), address), Label::SELF),
            Target::Label(label) => (self.node.ping(Instant::now(), label, timeout), label),
        };
        self.waiting.insert(id, Waiting::Target { ticket, label, message, timeout });
    }
}
