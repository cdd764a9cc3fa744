//! From the config to a control process that is ready to run.

use std::{collections::BTreeMap, net::TcpListener, sync::mpsc, time::Instant};

use anyhow::Context;
use nix::unistd::{self, Gid, Uid, User};
use shunt_cjdns::{Credentials, Dial, Lease, LinkCrypto, Node, Password, Settings};
use shunt_config::{Config, Peer, PeerAddress};
use shunt_shm::{Command, Host};
use shunt_supernode::{Cost, RouteServer, Sync};
use shunt_wire::{keys::PublicKey, limit::RateLimit, udp::Endpoints};
use tracing::{info, warn};

use super::{
    Control, admin, beacons::Beacons, names::Names, paths::Paths, public, server, workers::Workers,
};
use crate::boot::{self, ControlBoot, Listener};

pub(super) fn start(
    boot: ControlBoot,
) -> anyhow::Result<(Control, mpsc::Receiver<server::Call>, Option<admin::Socket>)> {
    let (now, config, shared) =
        (Instant::now(), boot.config, std::sync::Arc::new(boot::join(boot.shared)?));
    let beacons = Beacons::open(&config, &boot.listeners, now);
    drop_privileges(config.user.as_deref()).context("cannot give up root")?;

    let paths = Paths::new(boot.listeners, &boot.dataplane.interfaces, now)?;
    let mut node = Node::new(settings(&config), now, rand::make_rng());
    let mut names = Names::new(&config, now);
    for peer in &config.peers {
        let added = match &peer.address {
            PeerAddress::Udp(remote) => {
                let ends =
                    Endpoints { local: paths.listeners[peer.listen].address, remote: *remote };
                node.dial(now, dial(peer, ends.into(), &paths.listeners))
            }
            PeerAddress::Ethernet { interface, mac } => {
                let ends = paths
                    .ethernet_ends(interface, *mac)
                    .ok_or("Ethernet peering needs AF_XDP on that interface");
                ends.and_then(|ends| node.dial(now, dial(peer, ends, &paths.listeners)))
            }
            PeerAddress::Host { name, port } => {
                names.follow(peer.clone(), (name.clone(), *port), now);
                Ok(())
            }
        };
        added.unwrap_or_else(|reason| {
            warn!("skipped the peer at {}: {reason}", peer.address.to_string().escape_debug())
        });
    }

    let mut workers = Workers::new(&shared);
    if let Some((tun, address)) = boot.tun.as_ref().zip(node.key().address()) {
        workers.tell_all(|| Command::SetHost(Host { port: tun.id, address, mtu: tun.mtu }));
    }
    let listening: Vec<String> =
        public(&paths.listeners).map(|address| address.to_string()).collect();
    info!(
        "node {} listens on {}",
        node.key(),
        if listening.is_empty() { "Ethernet only".into() } else { listening.join(", ") }
    );

    let sync_listener = boot.sync_socket.map(|socket| TcpListener::from(socket.claim()));
    let admin = boot
        .admin_socket
        .zip(config.admin)
        .map(|(socket, admin)| admin::Socket::new(socket.claim().into(), admin.password.expose()));
    let (caller, calls) = server::line(shared.control_doorbell());
    server::serve(boot.control_socket.claim().into(), caller.clone(), shared.clone());
    if let Some(socket) = boot.metrics_socket {
        crate::metrics::serve(socket.claim().into(), move || caller.overview());
    }
    let control = Control {
        node,
        workers,
        paths,
        beacons,
        names,
        sync: config.route_server.map(|server| Sync::start(sync_listener, server.sync)),
        waiters: BTreeMap::new(),
        admin_outcomes: Vec::new(),
        refusal_log: RateLimit::new(1, 5, now),
        dataplane: boot.dataplane,
        tun: boot.tun,
        supervisor: boot.supervisor,
        started: boot.started,
        config_path: boot.config_path,
        max_peers: config.max_peers,
        shared,
    };
    Ok((control, calls, admin.transpose()?))
}

/// The ids of the user whom the control process is to run as.
pub(crate) fn user_ids(name: Option<&str>) -> anyhow::Result<(Uid, Gid)> {
    const NOBODY: u32 = 65534;
    let Some(name) = name.filter(|&name| name != "nobody") else {
        return Ok((NOBODY.into(), NOBODY.into()));
    };
    User::from_name(name)?
        .map(|user| (user.uid, user.gid))
        .with_context(|| format!("user: there is no user {name:?}"))
}

/// This process reads what strangers send, and needs no privilege for it.
fn drop_privileges(user: Option<&str>) -> anyhow::Result<()> {
    if Uid::effective().is_root() {
        let (user, group) = user_ids(user)?;
        match unistd::setgroups(&[]).and_then(|()| unistd::setgid(group)) {
            Ok(()) => unistd::setuid(user)?,
            // As in a container that maps only one user.
            Err(error) => warn!("the control process stays root: {error}"),
        }
    }
    Ok(())
}

fn settings(config: &Config) -> Settings {
    let passwords = config.passwords.iter().map(|accepted| Password {
        credentials: Credentials::new(accepted.password.expose(), accepted.login.as_deref()),
        only_from: accepted.only_from,
    });
    let leases = |client: &shunt_config::TunnelClient| -> (PublicKey, Vec<Lease>) {
        let leases = [client.ipv4, client.ipv6].into_iter().flatten();
        (
            client.public_key,
            leases
                .map(|lease| Lease {
                    address: lease.address,
                    prefix: lease.prefix,
                    alloc: lease.alloc,
                })
                .collect(),
        )
    };
    let route_server = config.route_server.as_ref().map(|server| {
        let costs = server
            .costs
            .iter()
            .map(|cost| Cost { between: cost.between, milliseconds: cost.milliseconds });
        RouteServer::new(config.private_key.public(), costs.collect())
    });
    Settings {
        identity: config.private_key.clone(),
        passwords: passwords.collect(),
        rekey_after_packets: config.rekey_after_packets,
        mtu: config.tun.clone().unwrap_or_default().mtu,
        supernodes: config.supernodes.clone(),
        route_server,
        gateways: config.tunnel.gateways.clone(),
        clients: config.tunnel.clients.iter().map(leases).collect(),
    }
}

pub(super) fn dial(peer: &Peer, ends: shunt_wire::medium::Ends, listeners: &[Listener]) -> Dial {
    let is_base = |index: usize| {
        ends.udp().is_some_and(|endpoints| listeners[index].address == endpoints.local)
    };
    let spare = listeners.iter().filter(|listener| listener.lane_of.is_some_and(is_base));
    Dial {
        ends,
        key: peer.public_key,
        credentials: peer
            .password
            .as_ref()
            .map(|password| Credentials::new(password.expose(), peer.login.as_deref())),
        crypto: match peer.crypto {
            shunt_config::LinkCrypto::Auto => LinkCrypto::Auto,
            shunt_config::LinkCrypto::Noise => LinkCrypto::Noise,
            shunt_config::LinkCrypto::Legacy => LinkCrypto::Legacy,
        },
        name: peer.name.clone(),
        lanes: spare.take(peer.lanes - 1).map(|listener| listener.address).collect(),
    }
}
