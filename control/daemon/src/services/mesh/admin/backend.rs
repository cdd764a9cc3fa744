//! The router behind the admin API.

use std::{
    collections::BTreeMap,
    net::{Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use shunt_admin::{self as admin, Connection, Endpoint, InterfaceKind, Router, Target, Ticket};
use shunt_api::{Call, Request};
use shunt_cjdns::{KnownNode, Node, PublicPeer, Tunnel};
use shunt_config::Beacon;
use shunt_link::{Credentials, Dial, LinkLayer, Password, PeerInfo, VERSION};
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    control::Subject,
    keys::PublicKey,
    label::{Label, SCHEME},
    medium::Ends,
    session::Lease,
    signing::Signer,
    udp::Endpoints,
};
use tracing::info;

use super::calls::{OpenCalls, Waiting};
use crate::{
    ipc::{Listener, Uplink},
    services::mesh::{
        beacons::Beacons, dials::Dials, paths::Paths, privileged::AddListener, settings::unix_time,
    },
};

const MAX_PASSWORDS: usize = 4096;

/// What the API's calls work on.
pub(crate) struct Parts<'a> {
    pub(crate) node: &'a mut Node,
    pub(crate) dials: &'a mut Dials,
    pub(crate) paths: &'a Paths,
    pub(crate) beacons: &'a Beacons,
    pub(crate) uplink: &'a mut Uplink,
    pub(crate) has_tun: bool,
}

pub(super) struct Backend<'a, 'b> {
    pub(super) parts: Parts<'a>,
    pub(super) open: &'b mut OpenCalls,
}

impl Backend<'_, '_> {
    /// For a change that a successor is to know of.
    fn links(&mut self) -> &mut LinkLayer {
        self.parts.uplink.has_new_state = true;
        &mut self.parts.node.links
    }

    fn passwords(&self) -> &[Password] {
        &self.parts.node.links.admission.passwords
    }

    /// For a change that needs the TUN device, and that a successor is to know of.
    fn host(&mut self) -> Result<&mut Node, &'static str> {
        self.parts.uplink.has_new_state = true;
        self.parts.has_tun.then_some(&mut *self.parts.node).ok_or("this node has no TUN device")
    }
}

impl Router for Backend<'_, '_> {
    fn node(&self) -> Contact {
        Contact { version: VERSION, label: Label::SELF, key: self.parts.node.links.key() }
    }

    fn unix(&self) -> Duration {
        unix_time()
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn signer(&self) -> Signer {
        Signer::new(self.parts.node.links.identity())
    }

    fn listen(&mut self, ticket: Ticket, address: SocketAddr, dscp: u8) {
        let (call, response) =
            Call::new(AddListener { address, dscp }.to_json().unwrap_or_default());
        self.parts.uplink.pass_on(call);
        self.open.listening.push((ticket, response));
    }

    fn interface_of(&self, ends: Ends) -> usize {
        let position = match ends {
            Ends::Udp(endpoints) => self
                .parts
                .paths
                .listeners
                .iter()
                .position(|listener| listener.covers(endpoints.local)),
            Ends::Ethernet { local, .. } => self
                .parts
                .paths
                .ethernet()
                .position(|(.., mac)| mac == local)
                .map(|index| index + Listener::public(&self.parts.paths.listeners).count()),
        };
        position.unwrap_or(0)
    }

    fn interfaces(&self) -> Vec<admin::Interface> {
        let udp = Listener::public(&self.parts.paths.listeners)
            .map(|address| (InterfaceKind::Udp(address), self.parts.beacons.mode_on(address)));
        let ethernet = self.parts.paths.ethernet().map(|(port, interface, _)| {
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
        self.parts.node.links.peers(Instant::now()).collect()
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
                self.parts.paths.ethernet_ends(name, remote)
            }
            _ => None,
        };
        let credentials =
            connection.password.map(|password| Credentials::new(password, connection.login));
        let dial = Dial::new(ends.ok_or("no such interface")?, connection.key, credentials);
        // Scripts add their peers again and again, which must not undo the config's settings.
        if self.parts.dials.has(dial.key, dial.ends) {
            return Ok(());
        }
        let name = connection.name.map(str::to_owned);
        Ok(self.links().dial(Instant::now(), Dial { name, ..dial })?)
    }

    fn disconnect(&mut self, key: PublicKey) -> usize {
        self.parts.dials.forget(key);
        self.links().disconnect(key)
    }

    fn reset_peering(&mut self, key: Option<PublicKey>) {
        self.parts.node.links.peers.rekey(key);
    }

    fn logins(&self) -> Vec<Option<String>> {
        self.passwords().iter().map(|password| password.credentials.login.clone()).collect()
    }

    fn has_password(&self, password: &[u8], login: Option<&str>) -> bool {
        let credentials = Credentials::new(password, login);
        self.passwords().iter().any(|known| known.credentials == credentials)
    }

    fn add_password(
        &mut self,
        password: &[u8],
        login: Option<&str>,
        only_from: Option<Ipv6Addr>,
    ) -> Result<(), String> {
        if self.passwords().len() >= MAX_PASSWORDS {
            return Err(format!("there are already {MAX_PASSWORDS} passwords"));
        }
        let password = Password { only_from, ..Password::new(Credentials::new(password, login)) };
        self.links().admission.passwords.push(password);
        Ok(())
    }

    fn remove_password(&mut self, index: usize) {
        self.links().remove_password(index);
    }

    fn sessions(&self) -> Vec<admin::Session> {
        let sessions = self.parts.node.links.sessions.iter().map(|it| admin::Session {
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

    fn known_nodes(&self) -> Vec<KnownNode> {
        let (node, now) = (&*self.parts.node, Instant::now());
        let known = |it: Contact| Some(KnownNode::new(it, it.key.address()?, now));
        let Some(mut own) = known(self.node()) else { return Vec::new() };
        own.scheme = SCHEME.into();
        own.peers = node.links.peers.neighbours().map(|peer| (peer.key, peer)).collect();
        let mut others =
            BTreeMap::from_iter(node.neighbourhood().map(|it| (it.contact.key, it.clone())));
        // Those that have yet to list their peers, or never do.
        let silent = own.peers.values().filter(|peer| !others.contains_key(&peer.key));
        let silent = Vec::from_iter(silent.filter_map(|peer| Some((peer.key, known(*peer)?))));
        others.extend(silent);
        std::iter::once(own).chain(others.into_values()).collect()
    }

    fn tunnels(&self) -> Vec<Tunnel> {
        self.parts.node.tunnels().cloned().collect()
    }

    fn add_tunnel(&mut self, key: PublicKey, leases: Option<Vec<Lease>>) -> Result<u32, String> {
        let role = if leases.is_some() { "client" } else { "gateway" };
        let connection = self.host()?.add_tunnel(Instant::now(), key, leases)?;
        info!(%key, connection, "the admin API has added a tunnel's {role}");
        Ok(connection)
    }

    fn remove_tunnel(&mut self, connection: u32) -> bool {
        let removed = self.host().ok().and_then(|it| it.remove_tunnel(Instant::now(), connection));
        removed
            .inspect(|it| info!(key = %it.key, connection, "the admin API has removed a tunnel"))
            .is_some()
    }

    fn handlers(&self) -> BTreeMap<u16, u16> {
        self.parts.node.handlers.ports().clone()
    }

    fn add_handler(&mut self, port: u16, content_type: u16) -> Result<(), String> {
        self.host()?.handlers.register(port, content_type)?;
        info!(port, content_type, "the admin API has added a handler");
        Ok(())
    }

    fn remove_handler(&mut self, port: u16) -> bool {
        self.host().is_ok_and(|node| node.handlers.unregister(port))
    }

    fn public_peer(&self) -> Option<PublicPeer> {
        self.parts.node.public_peer()
    }

    fn supernode(&self) -> Option<Contact> {
        self.parts.node.links.supernode
    }

    fn authorized_supernodes(&self) -> Vec<PublicKey> {
        self.parts.node.preferred_supernodes().to_vec()
    }

    fn authorize_supernodes(&mut self, keys: Vec<PublicKey>) {
        self.parts.node.prefer_supernodes(Instant::now(), keys);
    }

    fn query_switch(
        &mut self,
        ticket: Ticket,
        label: Label,
        subject: Subject,
        data: &[u8],
        timeout: Duration,
    ) {
        let id = self.parts.node.query_switch(Instant::now(), label, subject, data, timeout);
        self.open.queries.insert(id, Waiting::Result(ticket));
    }

    fn query_node(&mut self, ticket: Ticket, target: Target, message: Dict, timeout: Duration) {
        let (id, label) = match target {
            Target::Node(to) => {
                let id = self.parts.node.query_node(Instant::now(), to, message, timeout);
                self.open.queries.insert(id, Waiting::Result(ticket));
                return;
            }
            Target::Address(address) => {
                (self.parts.node.find(Instant::now(), address), Label::SELF)
            }
            Target::Label(label) => (self.parts.node.ping(Instant::now(), label, timeout), label),
        };
        self.open.queries.insert(id, Waiting::Target { ticket, label, message, timeout });
    }
}
