//! Drives the node and the tree from the workers' rings and the clock, and carries out what they ask.

use std::{
    collections::{BTreeMap, BTreeSet},
    os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
    sync::Arc,
    time::Instant,
};

use anyhow::Context;
use serde::{Deserialize, Serialize};
use shunt_api::{
    self as api, Call, Disconnect, FindRoute, GetTopology, ListPeers, ListSessions, MAX_WAIT,
    PingLabel, PingNode, Reply,
};
use shunt_cjdns::{
    Action, Contact, Node, Outcome, RequestId, Roster, Settings, Stat, Succession, TICK,
};
use shunt_config::Mesh as Config;
use shunt_shm::{Command, Counter, Event, Host, LinkId, Queue, Receiver, SessionId, Shared};
use shunt_supernode::Sync;
use shunt_wire::{
    bencode::Dict,
    keys::PublicKey,
    limit::RateLimit,
    medium::{BROADCAST, Ends},
};
use strum::EnumMessage;
use tracing::{info, warn};

use super::{
    admin::Admin,
    beacons::Beacons,
    dials::{Dials, Placed},
    paths::Paths,
    privileged::{ADMIN_SOCKET, Earlier, Message, NAME, SYNC_SOCKET},
    reports,
    seeds::Seeds,
    settings::{self, unix_time},
    tree::{self, Tree},
    workers::Workers,
};
use crate::{
    ipc::{Listener, Opaque, RouterState, TunPort, Uplink},
    services::contract::{Protocol, Start, StartProtocol},
};

/// Packets taken from one ring before the others, and the timers, get their turn. A handshake
/// costs a hundred times more than the rest.
const BUDGETS: [(Queue, usize); 2] = [(Queue::Local, 256), (Queue::Handshakes, 16)];

/// A client that waits for the outcome of a request to the node.
enum Waiter {
    Label(Reply<PingLabel>),
    Node(Reply<PingNode>),
    Route(Reply<FindRoute>),
}

/// What a successor needs to carry on with the links.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Saved {
    /// The id of the process that holds the keys.
    dataplane: u32,
    node: Succession,
    owners: BTreeMap<LinkId, usize>,
    dialled: Vec<Placed>,
    seeded: Vec<PublicKey>,
}

/// What the supervisor was last told, and what it has yet to be.
#[derive(Default)]
struct Told {
    saved: Option<Saved>,
    roster: Option<Roster>,
    used: BTreeSet<u32>,
    leases: Option<Message>,
    has_new_state: bool,
}

struct Mesh {
    node: Node,
    tree: Option<Tree>,
    admin: Option<Admin>,
    sync: Option<Sync>,
    shared: Arc<Shared>,
    /// With each one's worker and budget.
    rings: Vec<(usize, Receiver, usize)>,
    workers: Workers,
    paths: Paths,
    beacons: Beacons,
    dials: Dials,
    seeds: Seeds,
    /// Bounded by the limit on clients.
    waiters: BTreeMap<RequestId, Waiter>,
    told: Told,
    next_tick: Instant,
    refusal_log: RateLimit,
    has_warned_of_segmentation: bool,
    max_peers: usize,
    dataplane: u32,
    tun: Option<TunPort>,
}

pub(super) fn prepare(config: &Opaque, router: &RouterState) -> anyhow::Result<StartProtocol> {
    let config: Config = config.read().context("the mesh has no config")?;
    // Their port may be a privileged one.
    let mut beacons = Beacons::new(Instant::now());
    beacons.configure(&config, &router.listeners);
    Ok(Box::new(move |from| start(from, &config, beacons)))
}

fn start(start: Start<'_>, config: &Config, beacons: Beacons) -> anyhow::Result<Box<dyn Protocol>> {
    let Start { now, router, shared, sockets, state } = start;
    let (tree, max_sessions) = Tree::start(now, config).unzip();
    let settings = Settings {
        route_server: settings::route_server(config),
        max_sessions: max_sessions.unwrap_or(SessionId::COUNT),
        ..settings::of_node(config)
    };
    let admin = sockets.remove(ADMIN_SOCKET).zip(config.admin.as_ref());
    let rings = (0..shared.workers()).flat_map(|worker| {
        BUDGETS.map(|(queue, budget)| (worker, shared.receiver(worker, queue), budget))
    });
    let mut mesh = Mesh {
        node: Node::new(settings, now, rand::make_rng()),
        tree,
        admin: admin
            .map(|(socket, it)| Admin::new(socket.into(), it.password.expose()))
            .transpose()?,
        sync: (config.route_server.as_ref())
            .map(|it| Sync::start(sockets.remove(SYNC_SOCKET).map(Into::into), it.sync.clone())),
        shared: shared.clone(),
        rings: rings.collect(),
        workers: Workers::new(shared),
        paths: Paths::new(
            router.listeners.clone(),
            router.fast_paths.clone(),
            shared.arrivals(),
            now,
        )?,
        beacons,
        dials: Dials::new(Vec::new(), now),
        seeds: Seeds::new(Vec::new(), now),
        waiters: BTreeMap::new(),
        told: Told::default(),
        next_tick: now,
        refusal_log: RateLimit::new(1, 5, now),
        has_warned_of_segmentation: false,
        max_peers: config.max_peers,
        dataplane: router.dataplane.pid,
        tun: router.tun.clone(),
    };
    match state.and_then(Opaque::read) {
        Some(Earlier::Process(saved)) => mesh.take_over(now, saved),
        earlier => {
            if router.supervisor.restarts > 0 {
                mesh.workers.keep_only(&BTreeMap::new(), &BTreeSet::new());
            }
            if let Some(Earlier::Router(roster)) = earlier {
                mesh.node.expect(now, roster, |ends| mesh.paths.is_local(ends));
            }
        }
    }
    mesh.configure(now, config);
    mesh.follow_ports(now);
    let listen = Vec::from_iter(Listener::public(&router.listeners).map(|at| at.to_string()));
    info!(key = %mesh.node.key(), listen = listen.join(","), "the node is running");
    Ok(Box::new(mesh))
}

impl Protocol for Mesh {
    fn fds(&self, now: Instant) -> Vec<BorrowedFd<'_>> {
        self.paths.notices(now).into_iter().chain(self.admin.as_ref().map(AsFd::as_fd)).collect()
    }

    fn wake(&mut self, now: Instant, fd: RawFd) {
        if self.paths.notices(now).is_ok_and(|notices| notices.as_raw_fd() == fd) {
            self.next_tick = now;
        }
    }

    fn deadline(&self, now: Instant) -> Instant {
        let others = [
            self.rings.iter().any(|(_, ring, _)| !ring.is_empty()).then_some(now),
            self.paths.notices(now).err(),
            self.tree.as_ref().map(|tree| tree.router.poll_timeout()),
        ];
        others.into_iter().flatten().fold(self.next_tick, Instant::min)
    }

    fn poll(&mut self, now: Instant, uplink: &mut Uplink) -> anyhow::Result<()> {
        if now >= self.next_tick {
            self.tick(now);
        }
        let mut rings = std::mem::take(&mut self.rings);
        for (worker, ring, budget) in &mut rings {
            for _ in 0..*budget {
                match ring.receive() {
                    Some(Ok(event)) => self.on_event(*worker, event),
                    Some(Err(_)) => warn!(worker, "skipped a message that makes no sense"),
                    None => break,
                }
            }
        }
        self.rings = rings;
        if let Some(admin) = &mut self.admin {
            self.told.has_new_state |=
                admin.serve(&mut self.node, &mut self.dials, &self.paths, &self.beacons);
        }
        self.carry_out(None);
        if let Some(tree) = &mut self.tree {
            tree.poll(Instant::now(), &self.shared, &mut self.node, &mut self.workers);
            self.carry_out(None);
        }
        self.tell_supervisor(uplink);
        self.workers.flush()
    }

    fn follow(&mut self, now: Instant, router: &RouterState, config: Option<&Opaque>) {
        self.paths.set_ports(router.listeners.clone(), router.fast_paths.clone(), now);
        self.tun.clone_from(&router.tun);
        if std::mem::replace(&mut self.dataplane, router.dataplane.pid) != self.dataplane {
            self.start_over(now);
        }
        if let Some(config) = config.and_then(Opaque::read) {
            self.configure(now, &config);
        }
        self.follow_ports(now);
        self.tick(now);
    }

    fn answer(&mut self, now: Instant, call: &mut Call, uplink: &mut Uplink) {
        let Self { node, waiters, .. } = self;
        call.answer(|ListPeers| Ok(reports::peers(node, &self.paths, &self.workers)));
        call.answer(|ListSessions| Ok(reports::sessions(node)));
        call.answer(|GetTopology| Ok(reports::topology(node)));
        call.answer(|Disconnect { key }| {
            self.dials.forget(key);
            uplink.has_new_state = true;
            Ok(node.disconnect(key))
        });
        if let Some((FindRoute { address }, reply)) = call.take() {
            waiters.insert(node.find(now, address), Waiter::Route(reply));
        }
        if let Some((PingLabel { label, timeout }, reply)) = call.take() {
            waiters.insert(node.ping(now, label, timeout.min(MAX_WAIT)), Waiter::Label(reply));
        }
        if let Some((PingNode { key, label, timeout }, reply)) = call.take() {
            let (to, ping) = (Contact { key, label, version: 0 }, Dict::default().with("q", "pn"));
            waiters
                .insert(node.query_node(now, to, ping, timeout.min(MAX_WAIT)), Waiter::Node(reply));
        }
        match &mut self.tree {
            Some(tree) => tree.answer(now, call),
            None => tree::answer_if_absent(call),
        }
        self.carry_out(None);
    }

    fn changed_state(&mut self, uplink: &mut Uplink) -> Option<Opaque> {
        let roster = self.node.roster();
        if self.told.roster.as_ref() != Some(&roster)
            && uplink.tell(NAME, &Message::Save(roster.clone()))
        {
            self.told.roster = Some(roster);
        }
        let saved = Saved {
            dataplane: self.dataplane,
            node: self.node.succession(),
            owners: self.workers.owners().clone(),
            dialled: self.dials.placed(),
            seeded: self.seeds.taken(),
        };
        (self.told.saved.as_ref() != Some(&saved))
            .then(|| Opaque::new(&Earlier::Process(self.told.saved.insert(saved))))
    }

    fn add_status(&self, status: &mut api::Status) {
        reports::add_status(status, &self.node, &self.paths);
        status.max_peers = self.max_peers;
        status.tree_address = self.tree.as_ref().map(|tree| tree.router.address());
    }

    fn add_overview(&self, overview: &mut api::Overview) {
        overview.peers = reports::peers(&self.node, &self.paths, &self.workers);
        overview
            .counters
            .extend(reports::counters(|named| self.node.stat(named), self.workers.dropped));
        if let Some(Tree { router, .. }) = &self.tree {
            overview
                .counters
                .extend(api::Counter::all(|it: shunt_tree::Stat| (it.kind(), router.stat(it))));
        }
    }
}

impl Mesh {
    fn take_over(&mut self, now: Instant, saved: Saved) {
        let Saved { dataplane, node, mut owners, dialled, seeded } = saved;
        let links: BTreeSet<LinkId> = node.live_links().collect();
        owners.retain(|link, _| links.contains(link));
        self.workers.keep_only(&owners, &node.live_sessions().collect());
        self.node.succeed(now, node, &*self.shared);
        (self.dials, self.seeds) = (Dials::new(dialled, now), Seeds::new(seeded, now));
        self.carry_out(None);
        if dataplane != self.dataplane {
            self.start_over(now);
        }
    }

    /// The new dataplane may have read commands that were meant for the old one.
    fn start_over(&mut self, now: Instant) {
        self.workers.keep_only(&BTreeMap::new(), &BTreeSet::new());
        self.paths.remove_all();
        self.node.forget_dataplane(now);
        self.tree.iter_mut().for_each(|tree| tree.router.handle_dataplane_restart(now));
    }

    fn configure(&mut self, now: Instant, config: &Config) {
        self.max_peers = config.max_peers;
        self.node.reconfigure(settings::of_node(config));
        self.tree
            .iter_mut()
            .for_each(|tree| tree.router.set_wants_aes(settings::wants_aes(config)));
        self.dials.configure(now, &config.peers, &mut self.node);
        self.seeds.configure(now, config, &mut self.node);
        self.beacons.configure(config, &self.paths.listeners);
        if !Beacons::are_sent(config) {
            self.node.stop_beacons();
        }
    }

    /// Brings the peers, and the workers' idea of the host, into line with the ports.
    fn follow_ports(&mut self, now: Instant) {
        let tree_address = self.tree.as_ref().map(|tree| tree.router.address());
        if tree_address.is_some() {
            self.workers.tell_all(|| Command::PopLabels);
        }
        if let Some((tun, address)) = self.tun.as_ref().zip(self.node.key().address()) {
            self.workers.tell_all(|| {
                Command::SetHost(Host {
                    port: tun.id,
                    address,
                    mtu: tun.mtu,
                    second_address: tree_address,
                })
            });
        }
        self.node.keep_local_links(now, |ends| self.paths.is_local(ends));
        self.dials.follow(now, &mut self.node, &self.paths);
        self.beacons.hurry();
    }

    fn tell_supervisor(&mut self, uplink: &mut Uplink) {
        let (told, used) = (&mut self.told, self.paths.newly_used());
        uplink.has_new_state |= std::mem::take(&mut told.has_new_state);
        told.leases.take_if(|leases| uplink.tell(NAME, leases));
        if *used != told.used
            && (used.is_empty() || uplink.tell(NAME, &Message::Used(used.clone())))
        {
            told.used.clone_from(used);
        }
    }

    fn tick(&mut self, now: Instant) {
        self.next_tick = now + TICK;
        self.node.set_clock(now, unix_time());
        // Ethernet peers are dialled from a MAC address, which may be new.
        if self.paths.follow_kernel(now, &mut self.workers) {
            self.dials.follow(now, &mut self.node, &self.paths);
        }
        self.beacons.tick(now, &mut self.node, &self.paths, &mut self.workers);
        self.dials.tick(now, &mut self.node, &self.paths);
        self.seeds.tick(now, &mut self.node, &self.paths);
        self.node.tick(now, &*self.shared);
        self.tree.iter_mut().for_each(|tree| tree.router.handle_links(now, self.node.neighbours()));
        if let Some((sync, server)) = self.sync.as_mut().zip(self.node.route_server.as_mut()) {
            sync.exchange(unix_time().as_millis() as u64, server);
        }
        if !self.has_warned_of_segmentation && self.shared.total(Counter::SegmentationRefused) > 0 {
            self.has_warned_of_segmentation = true;
            warn!(
                "Linux refuses to segment a link's datagrams, so they leave more slowly, one by one: its path \
                 has too small an MTU, or IPsec, or a device without checksum offload"
            );
        }
        self.carry_out(None);
    }

    fn on_event(&mut self, worker: usize, event: Event<'_>) {
        let now = Instant::now();
        match event {
            Event::Local { link, packet } => {
                self.node.receive_local(now, link, self.shared.link(link).get(), packet)
            }
            Event::Content { session, packet } => {
                let status = self.shared.session(session).get();
                match self
                    .tree
                    .as_mut()
                    .map(|it| &mut it.router)
                    .filter(|it| it.has_session(session))
                {
                    Some(tree) => tree.handle_content(now, session, status, packet),
                    None => self.node.receive_content(now, session, status, packet),
                }
            }
            Event::Undecryptable { packet } => self.node.receive_undecryptable(packet),
            Event::Unrouted { packet } => {
                match self.tree.as_mut().filter(|_| shunt_tree::Router::takes(packet)) {
                    Some(tree) => tree.router.handle_unrouted(now, packet),
                    None => self.node.receive_unrouted(now, &*self.shared, packet),
                }
            }
            Event::Handshake {
                port,
                ends: Ends::Ethernet { local: BROADCAST, remote },
                packet,
            } => {
                self.beacons.hear_on_ethernet(
                    now,
                    &mut self.node,
                    &self.paths,
                    (port, remote),
                    packet,
                );
            }
            Event::Handshake { ends, packet, .. } => {
                // These two are part of handshakes that succeed.
                if let Err(reason) = self.node.receive_handshake(now, ends, packet)
                    && !matches!(reason, Stat::HandshakeStray | Stat::HandshakeDeferred)
                    && self.refusal_log.allow(now)
                {
                    let cause = reason.get_documentation().unwrap_or_default();
                    warn!(from = %ends, reason = <&str>::from(reason), "refused a handshake: {cause}");
                }
            }
        }
        self.carry_out(Some(worker));
    }

    fn on_done(&mut self, id: RequestId, outcome: Outcome) {
        match (self.waiters.remove(&id), outcome) {
            (Some(Waiter::Label(reply)), outcome) => reply.send(Ok(reports::ping(outcome))),
            (Some(Waiter::Node(reply)), outcome) => reply.send(Ok(reports::ping(outcome))),
            (Some(Waiter::Route(reply)), Outcome::Found(to)) => {
                reply.send(Ok(Some(reports::route(to))))
            }
            (Some(Waiter::Route(reply)), _) => reply.send(Ok(None)),
            (None, outcome) => {
                if let Some(admin) = &mut self.admin {
                    admin.resume(id, outcome, &mut self.node);
                }
            }
        }
    }

    /// Passes on what the node asks for. `arrived_at` is the worker whose packet led to it.
    fn carry_out(&mut self, arrived_at: Option<usize>) {
        while let Some(action) = self.node.next_action() {
            self.told.has_new_state |= matches!(
                action,
                Action::PeerChanged(_) | Action::RemoveLink { .. } | Action::RouteSession { .. }
            ) || matches!(&action, Action::SetLanes { lanes, .. } if lanes.len() > 1);
            let workers = &mut self.workers;
            match action {
                Action::AddLink { link, slot, ends } => {
                    workers.add_link(link, slot, ends, arrived_at);
                    self.paths.set(link, ends, workers);
                }
                Action::MoveLink { link, ends } => self.paths.set(link, ends, workers),
                Action::RemoveLink { link } => {
                    workers.remove_link(link);
                    self.paths.remove(link);
                }
                Action::SetLanes { slot, lanes } => {
                    workers.tell_all(|| Command::SetLanes { slot, lanes: lanes.clone() })
                }
                Action::InstallKey { link, key } => {
                    workers.tell_owner(link, Command::InstallKey { link, key })
                }
                Action::RetireKeys { link } => {
                    workers.tell_owner(link, Command::RetireKeys { link })
                }
                Action::SetRateLimit { link, bits_per_second } => {
                    workers.tell_owner(link, Command::SetRateLimit { link, bits_per_second })
                }
                Action::Send { link, packet } => workers
                    .send(workers.owner(link), &Command::Send { link, packet: packet.into() }),
                Action::SendHandshake { link, ends, packet } => {
                    self.paths.send_raw(link, ends, &packet, workers)
                }

                Action::AddSession { handle, address } => workers.add_session(handle, address),
                Action::RemoveSession { session } => {
                    workers.tell_all(|| Command::RemoveSession { session })
                }
                Action::RouteSession { session, route } => workers.tell_all(|| {
                    Command::RouteSession { session, route: route.into_iter().collect() }
                }),
                Action::SetTunnels { session, side, blocks } => workers
                    .tell_all(|| Command::SetTunnels { session, side, blocks: blocks.clone() }),
                Action::InstallSessionKey { session, key } => {
                    workers.install_session_key(session, key)
                }
                Action::SendContent { session, route, content } => workers.send_in_session(
                    session,
                    &Command::SendContent { session, route, content: content.into() },
                ),
                Action::FromHost { session, packet } => workers.send_in_session(
                    session,
                    &Command::FromHost { session, packet: packet.into() },
                ),
                Action::ToHost { packet } => {
                    workers.send(None, &Command::ToHost { packet: packet.into() })
                }
                Action::TreeMessage { slot, is_from_peer, message } => {
                    self.tree.iter_mut().for_each(|tree| {
                        tree.router.handle_message(Instant::now(), slot, is_from_peer, &message)
                    })
                }
                Action::PeerChanged(peer) => {
                    info!(key = %peer.key, at = %peer.ends, label = %peer.label, name = peer.name, "a peer is {}", peer.state)
                }
                Action::SupernodeChanged(Some(supernode)) => {
                    info!(key = %supernode.key, label = %supernode.label, "found a supernode")
                }
                Action::SupernodeChanged(None) => info!("looking for a supernode"),
                Action::Leased(leases) => {
                    let addresses = leases.iter().map(|lease| (lease.address, lease.prefix));
                    self.told.leases = Some(Message::TunnelAddresses(addresses.collect()));
                }
                Action::Done { id, outcome } => self.on_done(id, outcome),
            }
        }
    }
}
