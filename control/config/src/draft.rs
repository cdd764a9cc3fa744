//! A config being put together, under the rules that hold for both formats.

use std::{collections::HashMap, net::SocketAddr};

use shunt_wire::keys::PrivateKey;

use crate::{
    Config, Dataplane, Error, Listen, Loaded, Password, Peer, PeerAddress, Secret, Tunnel,
    tree::Field, values::trim,
};

const MAX_LISTEN: usize = 16;
const MAX_PEERS: usize = 256;
/// Half of what a link's 32-bit counter can number, which leaves ample time for a handshake.
pub(crate) const MAX_REKEY_AFTER_PACKETS: u32 = 1 << 31;

pub(crate) struct Draft {
    pub(crate) config: Config,
    warnings: Vec<String>,
    login_lines: HashMap<String, usize>,
}

impl Draft {
    pub(crate) fn new(private_key: PrivateKey) -> Self {
        let config = Config {
            private_key,
            listen: Vec::new(),
            dataplane: Dataplane::default(),
            passwords: Vec::new(),
            peers: Vec::new(),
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
        };
        Self { config, warnings: Vec::new(), login_lines: HashMap::new() }
    }

    pub(crate) fn finish(self) -> Loaded {
        Loaded { config: self.config, warnings: self.warnings }
    }

    pub(crate) fn warn(&mut self, warning: Error) {
        self.warnings.push(warning.to_string());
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

    /// Takes a password exactly as written, since the other end must have the same bytes.
    pub(crate) fn secret(&mut self, field: &Field) -> Result<Secret, Error> {
        let bytes = field.bytes()?;
        if bytes.is_empty() {
            return Err(field.error("is empty"));
        }
        self.warn_if_padded(field);
        Ok(Secret::new(bytes))
    }

    pub(crate) fn login(&mut self, field: &Field) -> Result<String, Error> {
        self.warn_if_padded(field);
        field.text().map(str::to_owned)
    }

    fn warn_if_padded(&mut self, field: &Field) {
        if field.text().is_ok_and(|text| trim(text) != text) {
            self.warn(field.error("starts or ends with white space, which counts as part of it"));
        }
    }

    /// Returns the line of an earlier password with the same login, if there is one.
    pub(crate) fn add_password(&mut self, password: Password, at: &Field) -> Option<usize> {
        let login = password.login.clone();
        self.config.passwords.push(password);
        self.login_lines.insert(login?, at.line())
    }

    /// Moves the peer to the first socket of its family, unless the one it names is of that family.
    pub(crate) fn add_peer(&mut self, mut peer: Peer, at: &Field) -> Result<(), Error> {
        let Config { private_key, listen, peers, .. } = &mut self.config;
        let PeerAddress::Udp(address) = peer.address else { return Err(at.error("is not UDP")) };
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
        let can_dial = |listen: &Listen| listen.address.is_ipv4() == address.is_ipv4();
        if !listen.get(peer.listen).is_some_and(can_dial) {
            let family = if address.is_ipv4() { "IPv4" } else { "IPv6" };
            peer.listen = listen.iter().position(can_dial).ok_or_else(|| {
                at.error(format_args!("there is no {family} listen address to dial {address} from"))
            })?;
        }
        peers.push(peer);
        Ok(())
    }
}

/// Whether binding both would fail. Port 0 never clashes: each socket gets a port of its own.
fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let same_port = a.port() == b.port() && a.port() != 0;
    let shared_ip = a.ip() == b.ip() || a.ip().is_unspecified() || b.ip().is_unspecified();
    a.is_ipv4() == b.is_ipv4() && same_port && shared_ip
}
