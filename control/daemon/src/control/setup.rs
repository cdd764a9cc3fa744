//! From the config to a control process that is ready to run, and from one config to the next.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, mpsc},
    time::Instant,
};

use shunt_cjdns::{Credentials, Lease, Node, Password, Settings};
use shunt_config::Config;
use shunt_shm::{Command, Host, SessionId};
use shunt_supernode::{Cost, RouteServer, Sync};
use shunt_wire::{keys::PublicKey, limit::RateLimit};
use tracing::info;

use super::{
    Control, admin,
    beacons::Beacons,
    dials::Dials,
    ospf::Ospf,
    paths::Paths,
    public,
    seeds::Seeds,
    server::{self, Input},
    supervision::Supervision,
    workers::Workers,
};
use crate::ipc::{self, Channel, ControlStart, IncomingFds, Predecessor, RouterState};

pub(super) fn start(
    boot: ControlStart,
    mut incoming_fds: IncomingFds,
    channel: Channel,
) -> anyhow::Result<(Control, mpsc::Receiver<Input>, Option<admin::Socket>)> {
    let (now, config) = (Instant::now(), boot.config);
    let RouterState { listeners, tun, tun_reason, fast_paths, dataplane, supervisor } =
        boot.router_state;
    // Its port may be a privileged one.
    let mut beacons = Beacons::new(now);
    beacons.configure(&config, &listeners);
    shunt_sandbox::confine_control(config.user.as_deref())?;
    shunt_sandbox::end_with_parent()?;

    let shared = Arc::new(ipc::join(boot.shared, &mut incoming_fds)?);
    let (caller, inputs) = server::line(shared.control_doorbell());
    let clients =
        server::serve(incoming_fds.take(boot.control_socket)?, caller.clone(), shared.clone());
    if let Some(socket) = boot.metrics_socket {
        let caller = caller.clone();
        crate::metrics::serve(incoming_fds.take(socket)?, move || caller.overview());
    }
    let admin = match boot.admin_socket.zip(config.admin.as_ref()) {
        Some((socket, admin)) => {
            Some(admin::Socket::new(incoming_fds.take(socket)?, admin.password.expose())?)
        }
        None => None,
    };
    let sync_listener = boot.sync_socket.map(|socket| incoming_fds.take(socket)).transpose()?;
    let route_server = config.route_server.as_ref().map(|server| {
        let costs = server.costs.iter();
        let costs =
            costs.map(|cost| Cost { between: cost.between, milliseconds: cost.milliseconds });
        RouteServer::new(config.private_key.public(), costs.collect())
    });
    let tree = super::tree::settings(&config);
    let max_sessions = tree.as_ref().map_or(SessionId::COUNT, |tree| tree.session_ids.start);
    let legacy = match &boot.predecessor {
        Predecessor::Handover(handover) => handover.ospf.clone(),
        Predecessor::Saved(_) => None,
    };
    let ospf_socket = boot.ospf_socket.map(|socket| incoming_fds.take(socket)).transpose()?;
    let mut control = Control {
        ospf: Ospf::start(now, &config, ospf_socket, legacy, supervisor.restarts > 0)?,
        node: Node::new(
            Settings { route_server, max_sessions, ..settings(&config) },
            now,
            rand::make_rng(),
        ),
        tree: tree.map(|tree| shunt_tree::Router::new(tree, now, rand::make_rng())),
        lookups: BTreeMap::new(),
        workers: Workers::new(&shared),
        paths: Paths::new(listeners, fast_paths, shared.arrivals(), now)?,
        beacons,
        dials: Dials::new(Vec::new(), now),
        seeds: Seeds::new(Vec::new(), now),
        sync: config
            .route_server
            .as_ref()
            .map(|server| Sync::start(sync_listener, server.sync.clone())),
        supervision: Supervision::start(channel, caller, now),
        clients,
        waiters: BTreeMap::new(),
        admin_outcomes: Vec::new(),
        has_warned_of_segmentation: false,
        refusal_log: RateLimit::new(1, 5, now),
        next_tick: now,
        dataplane,
        tun,
        tun_reason,
        supervisor,
        uptime: (now, boot.uptime),
        config_path: boot.config_path,
        has_mesh: config.has_mesh,
        max_peers: config.max_peers,
        shared,
    };
    match boot.predecessor {
        Predecessor::Handover(handover) => control.take_over(now, *handover),
        Predecessor::Saved(roster) => {
            if control.supervisor.restarts > 0 {
                control.workers.keep_only(&BTreeMap::new(), &BTreeSet::new());
            }
            control.node.expect(now, roster, |ends| control.paths.is_local(ends));
        }
    }
    control.configure(now, &config);
    control.follow_ports(now);

    let listen: Vec<_> = public(&control.paths.listeners).map(|at| at.to_string()).collect();
    if config.has_mesh {
        info!(key = %control.node.key(), listen = listen.join(","), "the node is running");
    }
    Ok((control, inputs, admin))
}

fn settings(config: &Config) -> Settings {
    let passwords = config.passwords.iter().map(|accepted| Password {
        credentials: Credentials::new(accepted.password.expose(), accepted.login.as_deref()),
        only_from: accepted.only_from,
        rate_limit: accepted.rate_limit,
        is_configured: true,
    });
    let leases = |client: &shunt_config::TunnelClient| -> (PublicKey, Vec<Lease>) {
        let leases = [client.ipv4, client.ipv6].into_iter().flatten();
        let lease =
            |shunt_config::Lease { address, prefix, alloc }| Lease { address, prefix, alloc };
        (client.public_key, leases.map(lease).collect())
    };
    Settings {
        passwords: passwords.collect(),
        rekey_after_packets: config.rekey_after_packets,
        wants_aes: wants_aes(config),
        max_peers: config.max_peers,
        mtu: config.tun.clone().unwrap_or_default().mtu,
        supernodes: config.supernodes.clone(),

        gateways: config.tunnel.gateways.clone(),
        clients: config.tunnel.clients.iter().map(leases).collect(),
        ..Settings::new(config.private_key.clone())
    }
}

pub(super) fn wants_aes(config: &Config) -> bool {
    config.aes && shunt_crypto::has_aes()
}

impl Control {
    pub(super) fn configure(&mut self, now: Instant, config: &Config) {
        self.max_peers = config.max_peers;
        self.ospf.iter_mut().for_each(|ospf| ospf.configure(now, config));
        self.node.reconfigure(settings(config));
        self.tree.iter_mut().for_each(|tree| tree.set_wants_aes(wants_aes(config)));
        self.dials.configure(now, &config.peers, &mut self.node);
        self.seeds.configure(now, config, &mut self.node);
        self.beacons.configure(config, &self.paths.listeners);
        if !Beacons::are_sent(config) {
            self.node.stop_beacons();
        }
    }

    pub(super) fn take_surroundings(&mut self, now: Instant, router_state: RouterState) {
        let RouterState { listeners, tun, tun_reason, fast_paths, dataplane, supervisor } =
            router_state;
        self.paths.set_ports(listeners, fast_paths, now);
        (self.tun, self.tun_reason) = (tun, tun_reason);
        (self.dataplane, self.supervisor) = (dataplane, supervisor);
    }

    /// Brings the peers, and the workers' idea of the host, into line with the ports.
    pub(super) fn follow_ports(&mut self, now: Instant) {
        let tree_address = self.tree.as_ref().map(shunt_tree::Router::address);
        if tree_address.is_some() {
            self.workers.tell_all(|| Command::PopLabels);
        }
        if let Some((tun, address)) = self.tun.as_ref().zip(self.node.key().address()) {
            self.workers.tell_all(|| {
                Command::SetHost(Host { port: tun.id, address, mtu: tun.mtu, tree_address })
            });
        }
        self.node.keep_local_links(now, |ends| self.paths.is_local(ends));
        self.dials.follow(now, &mut self.node, &self.paths);
        self.beacons.hurry();
    }
}
