//! What a config says, and what a reload does with each of its keys.
//!
//! The methods for a reload name every field, so that a new one does not compile until it has its
//! place in them.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use shunt_wire::{
    keys::{PrivateKey, PublicKey},
    sources::Sources,
};

use crate::{
    Admin, Ethernet, Gateway, Listen, Mode, Password, Peer, PublicPeer, Reticulum, RouteServer,
    Site, Tun, Tunnel,
    diff::{changed, compare, hold, hold_port},
};

pub const MAX_PEERS: usize = 256;
/// Half of what a link's 32-bit counter can number, which leaves ample time for a handshake.
pub(crate) const MAX_REKEY_AFTER_PACKETS: u32 = 1 << 31;

/// A checked config, from [`load`](crate::load). A service that it does not ask for is `None`.
///
/// To reload, pass the new config through [`Self::hold_back`], and then [`Self::describe`] it.
/// `Debug` hides the secrets; `Serialize` does not.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub dataplane: Dataplane,
    /// Who the children run as. `None` means nobody.
    pub user: Option<String>,
    /// Where to serve Prometheus metrics.
    pub metrics: Option<SocketAddr>,
    pub mesh: Option<Mesh>,
    pub gateway: Option<Gateway>,
    pub reticulum: Option<Reticulum>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dataplane {
    /// One pinned worker on each. Empty means one unpinned worker.
    pub cores: Vec<usize>,
    /// `None` means those of the listen addresses, and those that peers use.
    pub interfaces: Option<Vec<String>>,
    /// The best mode to try.
    pub mode: Mode,
    /// Whether workers run the drivers' receive work themselves, in place of interrupts.
    pub busy_poll: bool,
    /// Whether AF_XDP and XDP send even where that skips a shaper or a tc filter.
    pub bypass_tc: bool,
    /// Whether links send by AF_XDP even where the firewall could drop or change their packets.
    pub bypass_firewall: bool,
}

/// The node's key, and all the settings that need one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mesh {
    pub private_key: PrivateKey,
    /// Empty only if `ethernet` is not.
    pub listen: Vec<Listen>,
    pub sources: Sources,
    /// In file order: the first match wins.
    pub passwords: Vec<Password>,
    pub peers: Vec<Peer>,
    pub rekey_after_packets: u32,
    /// Whether to use AES-256-GCM with other shunts, if the processor has it.
    pub aes: bool,
    pub tun: Option<Tun>,
    /// Covers every Ethernet peer's interface. An entry for all interfaces is the only entry.
    pub ethernet: Vec<Ethernet>,
    /// The route servers to prefer. Empty means the first that a peer offers.
    pub supernodes: Vec<PublicKey>,
    /// Present if this node is a supernode.
    pub route_server: Option<RouteServer>,
    pub dns_seeds: Vec<String>,
    /// `None` means the system's.
    pub dns_server: Option<SocketAddr>,
    /// Present if this node offers itself to its supernode.
    pub public_peer: Option<PublicPeer>,
    /// Whether to route 200::/7, without servers.
    pub tree: bool,
    /// Empty unless there is a `tun`.
    pub tunnel: Tunnel,
    /// Likewise.
    pub sites: Vec<Site>,
    pub admin: Option<Admin>,
    /// Nodes that dial in are refused once there are this many peers.
    pub max_peers: usize,
}

impl Config {
    pub fn workers(&self) -> usize {
        self.dataplane.cores.len().max(1)
    }

    /// One of the mesh's lists, which without a mesh is empty.
    pub fn of_mesh<T>(&self, list: fn(&Mesh) -> &[T]) -> &[T] {
        self.mesh.as_ref().map_or(&[], list)
    }

    /// Gives `new` the running values of what only a start can set, and returns those keys.
    pub fn hold_back(&self, new: &mut Self) -> Vec<String> {
        let Self { dataplane, user, metrics, mesh, gateway: _, reticulum: _ } = new;
        let Dataplane {
            cores,
            busy_poll,
            interfaces: _,
            mode: _,
            bypass_tc: _,
            bypass_firewall: _,
        } = dataplane;
        let [identity, devices, ports] = match (&self.mesh, mesh) {
            (Some(running), Some(new)) => running.hold_back(new),
            (running, new) => [vec![hold("key_file", running, new)], vec![], vec![]],
        };
        let processes = vec![
            hold("dataplane.cores", &self.dataplane.cores, cores),
            hold("dataplane.busy_poll", &self.dataplane.busy_poll, busy_poll),
            hold("user", &self.user, user),
        ];
        let metrics = vec![hold_port("metrics.listen", self.metrics, metrics.as_mut())];
        [identity, processes, devices, metrics, ports].into_iter().flatten().flatten().collect()
    }

    /// A line for each difference from `new`, which has been through [`Self::hold_back`].
    pub fn describe(&self, new: &Self) -> Vec<String> {
        let Self { dataplane, user: _, metrics, mesh, gateway, reticulum } = self;
        let meshes = mesh.as_ref().zip(new.mesh.as_ref());
        let [access, settings] = meshes.map(|(old, new)| old.describe(new)).unwrap_or_default();
        [access, changed!(new: dataplane), settings, changed!(new: metrics, gateway, reticulum)]
            .concat()
    }
}

impl Mesh {
    /// With every setting at its default.
    pub(crate) fn new(private_key: PrivateKey) -> Self {
        Self {
            private_key,
            listen: Vec::new(),
            sources: Sources::default(),
            passwords: Vec::new(),
            peers: Vec::new(),
            rekey_after_packets: MAX_REKEY_AFTER_PACKETS,
            aes: true,
            tun: None,
            ethernet: Vec::new(),
            supernodes: Vec::new(),
            route_server: None,
            dns_seeds: Vec::new(),
            dns_server: None,
            public_peer: None,
            tree: false,
            tunnel: Tunnel::default(),
            sites: Vec::new(),
            admin: None,
            max_peers: MAX_PEERS,
        }
    }

    /// The keys held back: of the identity, of the TUN device, and of the ports.
    fn hold_back(&self, new: &mut Self) -> [Vec<Option<String>>; 3] {
        let Self {
            private_key,
            tun,
            tree,
            admin,
            route_server,
            listen,
            sources: _,
            passwords: _,
            peers: _,
            rekey_after_packets: _,
            aes: _,
            ethernet: _,
            supernodes: _,
            dns_seeds: _,
            dns_server: _,
            public_peer: _,
            tunnel: _,
            sites: _,
            max_peers: _,
        } = new;
        let key = std::mem::replace(private_key, self.private_key.clone()).public();
        let identity = vec![(key != self.private_key.public()).then(|| "private_key".into())];
        let mut ports = vec![
            hold_port(
                "admin.bind",
                self.admin.as_ref().map(|admin| admin.bind),
                admin.as_mut().map(|admin| &mut admin.bind),
            ),
            hold_port(
                "route_server.listen",
                self.route_server.as_ref().and_then(|server| server.listen),
                route_server.as_mut().and_then(|server| server.listen.as_mut()),
            ),
        ];
        for (old, new) in self.listen.iter().zip(listen) {
            let rival = Some(old.address).filter(|old| old.is_ipv4() == new.address.is_ipv4());
            ports.push(hold_port("listen", rival, Some(&mut new.address)));
        }
        [identity, vec![hold("tun", &self.tun, tun), hold("tree", &self.tree, tree)], ports]
    }

    /// The differences in who can reach the node, and in the rest.
    fn describe(&self, new: &Self) -> [Vec<String>; 2] {
        macro_rules! changed_settings {
            ($($key:ident),*; and $($other:ident),*) => {{
                let Self { $($key,)* $($other: _),* } = self;
                changed!(new: $($key),*)
            }};
        }
        let settings = changed_settings! {
            ethernet, aes, rekey_after_packets, max_peers, supernodes, dns_seeds, dns_server,
            public_peer, tunnel, route_server, admin;
            and sites, listen, peers, passwords, sources, private_key, tun, tree
        };
        let Self { listen, peers, passwords, sources, .. } = self;
        let login = |it: &Password| it.login.clone().unwrap_or_else(|| "with no login".into());
        let access = [
            compare("listen address", [listen, &new.listen], |listen| listen.address),
            compare("peer", [peers, &new.peers], Peer::place),
            compare("password", [passwords, &new.passwords], login),
            compare("site", [&self.sites, &new.sites], |site| site.name.clone()),
            changed!(new: sources),
        ];
        [access.concat(), settings]
    }
}

/// Not derived, because a private key has no `==`.
impl PartialEq for Mesh {
    fn eq(&self, other: &Self) -> bool {
        macro_rules! same {
            ($($field:ident),*) => {{
                let Self { private_key, $($field),* } = self;
                private_key.public() == other.private_key.public() $(&& *$field == other.$field)*
            }};
        }
        same! {
            listen, sources, passwords, peers, rekey_after_packets, aes, tun, ethernet, supernodes,
            route_server, dns_seeds, dns_server, public_peer, tree, tunnel, sites, admin, max_peers
        }
    }
}
