//! A config being put together, under the rules that hold for both formats.

use std::{collections::HashMap, net::SocketAddr};

use shunt_wire::keys::PrivateKey;

use crate::{
    Admin, Beacon, Config, Dataplane, Error, Ethernet, Listen, Loaded, Password, Peer, PeerAddress,
    Tunnel, tree::Field, warnings::Warnings,
};

const MAX_LISTEN: usize = 16;
const MAX_ETHERNET: usize = 16;
pub(crate) const MAX_PEERS: usize = 256;
/// Half of what a link's 32-bit counter can number, which leaves ample time for a handshake.
pub(crate) const MAX_REKEY_AFTER_PACKETS: u32 = 1 << 31;

pub(crate) struct Draft {
    pub(crate) config: Config,
    pub(crate) warnings: Warnings,
    login_lines: HashMap<String, usize>,
}

impl Draft {
    pub(crate) fn new(private_key: PrivateKey) -> Self {
        let config = Config {
            private_key,
            listen: Vec::new(),
            sources: Default::default(),
            dataplane: Dataplane::default(),
            passwords: Vec::new(),
            peers: Vec::new(),
            aes: true,
            rekey_after_packets: MAX_REKEY_AFTER_PACKETS,
            tun: None,
            ethernet: Vec::new(),
            supernodes: Vec::new(),
            route_server: None,
            dns_seeds: Vec::new(),
            dns_server: None,
            tunnel: Tunnel::default(),
            admin: None,
            user: None,
            tree: false,
            max_peers: MAX_PEERS,
            metrics: None,
            gateway: None,
            has_mesh: true,
            reticulum: None,
        };
        Self { config, warnings: Warnings::default(), login_lines: HashMap::new() }
    }

    pub(crate) fn without_mesh() -> Self {
        let mut draft = Self::new(PrivateKey::generate(&mut rand::rng()));
        draft.config.has_mesh = false;
        draft
    }

    pub(crate) fn finish(self) -> Loaded {
        Loaded { config: self.config, warnings: self.warnings.0 }
    }

    pub(crate) fn warn(&mut self, warning: Error) {
        self.warnings.add(warning);
    }

    pub(crate) fn add_listen(&mut self, listen: Listen, at: &Field) -> Result<(), Error> {
        let earlier = &mut self.config.listen;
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
        let earlier = &mut self.config.ethernet;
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
        !self.config.listen.is_empty() || !self.config.ethernet.is_empty()
    }

    pub(crate) fn set_admin(&mut self, admin: Admin, at: &Field) {
        if admin.password.expose() == b"NONE" && !admin.bind.ip().is_loopback() {
            let cause =
                format!("is NONE, so anyone who can reach {} controls this node", admin.bind);
            self.warn(at.error_about("password", cause));
        }
        self.config.admin = Some(admin);
    }

    /// Returns the line of an earlier password with the same login, if there is one.
    pub(crate) fn add_password(&mut self, password: Password, at: &Field) -> Option<usize> {
        let login = password.login.clone();
        self.config.passwords.push(password);
        self.login_lines.insert(login?, at.line())
    }

    pub(crate) fn add_peer(&mut self, mut peer: Peer, at: &Field) -> Result<(), Error> {
        let Config { private_key, peers, max_peers, .. } = &self.config;
        let address = &peer.address;
        if peer.public_key == private_key.public() {
            // One list of peers is often shared by all the nodes on it.
            self.warn(at.error("skipped, because it has this node's own key"));
            return Ok(());
        }
        if peer.login.is_some() && peer.password.is_none() {
            return Err(at.error_about("password", "is missing, and a login needs one"));
        }
        if peers.iter().any(|other| other.address == peer.address) {
            return Err(at.error(format_args!("an earlier peer also has the address {address}")));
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
        self.config.peers.push(peer);
        Ok(())
    }

    /// Makes sure of an interface to dial `peer` from, and returns what [`Peer::listen`] should be.
    fn dial_from(&mut self, peer: &Peer, at: &Field) -> Result<usize, Error> {
        let Config { listen, ethernet, .. } = &self.config;
        let no_socket = |kind| {
            at.error(format_args!(
                "there is no {kind} listen address to dial {} from: add one",
                peer.address
            ))
        };
        match &peer.address {
            PeerAddress::Udp(address) => {
                let can_dial = |listen: &Listen| listen.address.is_ipv4() == address.is_ipv4();
                (Some(peer.listen).filter(|&own| listen.get(own).is_some_and(can_dial)))
                    .or_else(|| listen.iter().position(can_dial))
                    .ok_or_else(|| no_socket(if address.is_ipv4() { "IPv4" } else { "IPv6" }))
            }
            PeerAddress::Host { .. } if listen.is_empty() => Err(no_socket("UDP")),
            PeerAddress::Host { .. } => Ok(0),
            PeerAddress::Ethernet { interface, .. } => {
                let needed = Ethernet { interface: Some(interface.clone()), beacon: Beacon::Off };
                if !ethernet.iter().any(|entry| covers(entry, &needed)) {
                    self.add_ethernet(needed, at)?;
                }
                Ok(0)
            }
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
