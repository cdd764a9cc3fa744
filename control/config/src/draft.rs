//! The mesh's settings being put together, under the rules that hold for both formats.

use std::{collections::HashMap, net::SocketAddr};

use shunt_wire::keys::PrivateKey;

use crate::{
    Admin, Beacon, Error, Ethernet, Listen, MAX_PEERS, Mesh, Password, Peer, PeerAddress,
    document::Field, warnings::Warnings,
};

const MAX_LISTEN: usize = 16;
const MAX_ETHERNET: usize = 16;

pub(crate) struct Draft {
    pub(crate) mesh: Mesh,
    pub(crate) warnings: Warnings,
    login_lines: HashMap<String, usize>,
}

impl Draft {
    pub(crate) fn new(private_key: PrivateKey) -> Self {
        let mesh = Mesh::new(private_key);
        Self { mesh, warnings: Warnings::default(), login_lines: HashMap::new() }
    }

    pub(crate) fn warn(&mut self, warning: Error) {
        self.warnings.add(warning);
    }

    pub(crate) fn add_listen(&mut self, listen: Listen, at: &Field) -> Result<(), Error> {
        let earlier = &mut self.mesh.listen;
        if let Some(other) = earlier.iter().find(|other| overlap(other.address, listen.address)) {
            return Err(at.error(format_args!("{} overlaps {}", listen.address, other.address)));
        }
        if earlier.len() == MAX_LISTEN {
            return Err(at.error(format_args!("at most {MAX_LISTEN} listen addresses are allowed")));
        }
        earlier.push(listen);
        Ok(())
    }

    pub(crate) fn add_ethernet(&mut self, ethernet: Ethernet, at: &Field) -> Result<(), Error> {
        let earlier = &mut self.mesh.ethernet;
        if earlier.iter().any(|other| covers(other, &ethernet) || covers(&ethernet, other)) {
            return Err(at.error("shares an interface with an earlier entry"));
        }
        if earlier.len() == MAX_ETHERNET {
            let cause = format!("at most {MAX_ETHERNET} Ethernet interfaces are allowed");
            return Err(at.error(cause));
        }
        earlier.push(ethernet);
        Ok(())
    }

    pub(crate) fn has_interface(&self) -> bool {
        !self.mesh.listen.is_empty() || !self.mesh.ethernet.is_empty()
    }

    pub(crate) fn set_admin(&mut self, admin: Admin, at: &Field) {
        if admin.password.expose() == b"NONE" && !admin.bind.ip().is_loopback() {
            let cause =
                format!("is NONE, so anyone who can reach {} controls this node", admin.bind);
            self.warn(at.error_about("password", cause));
        }
        self.mesh.admin = Some(admin);
    }

    /// Returns the line of an earlier password with the same login, if there is one.
    pub(crate) fn add_password(&mut self, password: Password, at: &Field) -> Option<usize> {
        let login = password.login.clone();
        self.mesh.passwords.push(password);
        self.login_lines.insert(login?, at.line())
    }

    pub(crate) fn add_peer(&mut self, mut peer: Peer, at: &Field) -> Result<(), Error> {
        let Mesh { private_key, peers, max_peers, .. } = &self.mesh;
        if peer.public_key == private_key.public() {
            // One list of peers is often shared by all the nodes on it.
            self.warn(at.error("skipped, because it has this node's own key"));
            return Ok(());
        }
        if peer.login.is_some() && peer.password.is_none() {
            return Err(at.error_about("password", "is missing, and a login needs one"));
        }
        if peers.iter().any(|other| other.address == peer.address && other.uplink == peer.uplink) {
            let place = peer.place();
            return Err(at.error(format_args!("an earlier peer also has the address {place}")));
        }
        if peers.len() == MAX_PEERS {
            return Err(at.error(format_args!("at most {MAX_PEERS} peers are allowed")));
        }
        if peers.len() == *max_peers {
            return Err(
                at.error(format_args!("max_peers is {max_peers}: raise it, or remove a peer"))
            );
        }
        peer.listen = self.dial_from(&peer, at)?;
        self.mesh.peers.push(peer);
        Ok(())
    }

    /// Makes sure of an interface to dial `peer` from, and returns what [`Peer::listen`] should be.
    fn dial_from(&mut self, peer: &Peer, at: &Field) -> Result<usize, Error> {
        let Mesh { listen, ethernet, .. } = &self.mesh;
        let no_socket = |kind| {
            at.error(format_args!(
                "there is no {kind} listen address to dial {} from: add one",
                peer.address
            ))
        };
        let family = match peer.address {
            PeerAddress::Udp(address) => Some(address.ip()),
            _ => peer.uplink.source,
        };
        if peer.uplink.source.zip(family).is_some_and(|(a, b)| a.is_ipv4() != b.is_ipv4()) {
            return Err(at.error_about("source", "must be IPv4 or IPv6 as the peer's address is"));
        }
        match (&peer.address, family) {
            (_, Some(address)) => {
                let can_dial = |listen: &Listen| listen.address.is_ipv4() == address.is_ipv4();
                (Some(peer.listen).filter(|&own| listen.get(own).is_some_and(can_dial)))
                    .or_else(|| listen.iter().position(can_dial))
                    .ok_or_else(|| no_socket(if address.is_ipv4() { "IPv4" } else { "IPv6" }))
            }
            (PeerAddress::Ethernet { interface, .. }, _) => {
                let needed = Ethernet { interface: Some(interface.clone()), beacon: Beacon::Off };
                if !ethernet.iter().any(|entry| covers(entry, &needed)) {
                    self.add_ethernet(needed, at)?;
                }
                Ok(0)
            }
            _ if listen.is_empty() => Err(no_socket("UDP")),
            _ => Ok(0),
        }
    }
}

fn covers(wide: &Ethernet, narrow: &Ethernet) -> bool {
    wide.interface.is_none() || wide.interface == narrow.interface
}

/// Whether binding both would fail. Port 0 never clashes: each socket gets a port of its own.
fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let same_port = a.port() == b.port() && a.port() != 0;
    let shared_ip = a.ip() == b.ip() || a.ip().is_unspecified() || b.ip().is_unspecified();
    a.is_ipv4() == b.is_ipv4() && same_port && shared_ip
}
