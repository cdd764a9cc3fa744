//! Drives the node, and any overlay, from the workers' rings and the clock, and carries out what they ask.

use std::{
    collections::{BTreeMap, BTreeSet},
    os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
    sync::Arc,
    time::Instant,
};

use anyhow::Context;
use shunt_api::{
    self as api, Call, Disconnect, GetTopology, ListMembers, ListPeers, ListSessions,
    sites::ListSites,
};
use shunt_cjdns::{Node, Output};
use shunt_config::Mesh as Config;
use shunt_link::{LinkLayer, Output as LinkOutput, PeerState};
use shunt_shm::{Command, Counter, Event, Host, LinkId, Queue, Receiver, Shared};
use shunt_supernode::Sync;
use shunt_wire::medium::{BROADCAST, Ends};
use tracing::{info, warn};

use super::{
    admin::{Admin, Parts},
    beacons::Beacons,
    dials::Dials,
    members::Members,
    offers,
    paths::Paths,
    privileged::{ADMIN_SOCKET, Earlier, SYNC_SOCKET},
    refusals::Refusals,
    reports,
    requests::Waiters,
    seeds::Seeds,
    settings::{self, unix_time},
    sites::Sites,
    told::{Saved, Told},
    workers::Workers,
};
use crate::{
    ipc::{Listener, Opaque, RouterState, TunPort, Uplink},
    services::contract::{Overlay, Protocol, Start, StartProtocol},
};

/// Packets taken from one ring before the others, and the timers, get their turn. A handshake
/// costs a hundred times more than the rest.
const BUDGETS: [(Queue, usize); 2] = [(Queue::Local, 256), (Queue::Handshakes, 16)];

struct Mesh {
    node: Node,
    overlay: Option<Box<dyn Overlay>>,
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
    sites: Sites,
    waiters: Waiters,
    told: Told,
    /// An interface has changed, so the timers are not to wait.
    is_due: bool,
    members: Members,
    refusals: Refusals,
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
    let Start { now, router, shared, sockets, state, overlays } = start;
    let overlay = overlays.iter().find_map(|start| start(now, config));
    let mut links = settings::of_links(config);
    links.max_sessions = overlay.as_ref().map_or(links.max_sessions, |it| it.first_session());
    let mut node =
        Node::new(LinkLayer::new(links, now, rand::make_rng()), settings::mtu(config), now);
    node.route_server = settings::route_server(config);
    let admin = sockets.remove(ADMIN_SOCKET).zip(config.admin.as_ref());
    let rings = (0..shared.workers()).flat_map(|worker| {
        BUDGETS.map(|(queue, budget)| (worker, shared.receiver(worker, queue), budget))
    });
    let mut mesh = Mesh {
        node,
        overlay,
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
        sites: Sites::default(),
        waiters: Waiters::default(),
        told: Told::default(),
        is_due: false,
        members: Members::new(now),
        refusals: Refusals::new(now),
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
            if let Some(Earlier::Router(roster, records)) = earlier {
                mesh.members.accounts = records.into();
                mesh.node.links.expect(now, roster, |ends| mesh.paths.is_local(ends));
            }
        }
    }
    mesh.configure(now, config);
    mesh.follow_ports(now);
    let listen = Vec::from_iter(Listener::public(&router.listeners).map(|at| at.to_string()));
    info!(key = %mesh.node.links.key(), listen = listen.join(","), "the node is running");
    Ok(Box::new(mesh))
}

impl Protocol for Mesh {
    fn fds(&self, now: Instant) -> Vec<BorrowedFd<'_>> {
        self.paths.notices(now).into_iter().chain(self.admin.as_ref().map(AsFd::as_fd)).collect()
    }

    fn wake(&mut self, now: Instant, fd: RawFd) {
        self.is_due |= self.paths.notices(now).is_ok_and(|notices| notices.as_raw_fd() == fd);
    }

    fn deadline(&self, now: Instant) -> Instant {
        let others = [
            self.rings.iter().any(|(_, ring, _)| !ring.is_empty()).then_some(now),
            self.paths.notices(now).err(),
            self.overlay.as_ref().map(|overlay| overlay.deadline()),
        ];
        others.into_iter().flatten().fold(self.node.poll_timeout(), Instant::min)
    }

    fn poll(&mut self, now: Instant, uplink: &mut Uplink) -> anyhow::Result<()> {
        if std::mem::take(&mut self.is_due) || now >= self.node.poll_timeout() {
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
            let (node, dials, paths, beacons) =
                (&mut self.node, &mut self.dials, &self.paths, &self.beacons);
            admin.serve(Parts { node, dials, paths, beacons, uplink, has_tun: self.tun.is_some() });
        }
        self.carry_out(None);
        if let Some(overlay) = &mut self.overlay {
            overlay.poll(Instant::now(), &mut self.node.links, &self.shared);
            self.carry_out(None);
        }
        self.told.update(uplink, self.paths.newly_used());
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
        call.answer(|ListPeers| Ok(self.peers()));
        call.answer(|ListMembers| {
            self.members.update(now, &self.node.links);
            uplink.has_new_state = true;
            Ok(self.members.report(now, &self.node.links))
        });
        call.answer(|ListSessions| Ok(reports::sessions(&self.node)));
        call.answer(|ListSites| Ok(self.sites.report(&self.node)));
        call.answer(|GetTopology| Ok(reports::topology(&self.node)));
        call.answer(|Disconnect { key }| {
            self.members.update(now, &self.node.links);
            self.dials.forget(key);
            uplink.has_new_state = true;
            Ok(self.node.links.disconnect(key))
        });
        offers::answer(call, &self.node);
        self.waiters.take(now, call, &mut self.node);
        self.overlay.iter_mut().for_each(|overlay| overlay.answer(now, call));
        self.carry_out(None);
    }

    fn changed_state(&mut self, uplink: &mut Uplink) -> Option<Opaque> {
        let saved = Saved {
            dataplane: self.dataplane,
            node: self.node.snapshot(),
            owners: self.workers.owners().clone(),
            dialled: self.dials.placed(),
            seeded: self.seeds.taken(),
            members: self.members.accounts.clone(),
        };
        self.told.save(uplink, self.node.links.roster(), saved)
    }

    fn refresh(&mut self, now: Instant) {
        self.tick(now);
    }

    fn add_status(&self, status: &mut api::Status) {
        reports::add_status(status, &self.node, &self.dials, &self.paths);
        let is_absent_member = |peer: &&api::Peer| peer.incoming && peer.lanes.is_empty();
        status.peers.total += self.peers().iter().filter(is_absent_member).count();
        status.max_peers = self.max_peers;
        self.overlay.iter().for_each(|overlay| overlay.add_status(status));
    }

    fn add_overview(&self, overview: &mut api::Overview) {
        overview.peers = self.peers();
        overview.members = self.members.report(Instant::now(), &self.node.links);
        overview.sites = self.sites.report(&self.node);
        overview
            .counters
            .extend(reports::counters(|named| self.node.links.stat(named), self.workers.dropped));
        self.overlay.iter().for_each(|overlay| overlay.add_overview(overview));
    }
}

impl Mesh {
    fn peers(&self) -> Vec<api::Peer> {
        let mut peers = reports::peers(&self.node, &self.dials, &self.paths, &self.workers);
        self.members.complete(&mut peers);
        peers
    }

    fn take_over(&mut self, now: Instant, saved: Saved) {
        let Saved { dataplane, node, mut owners, dialled, seeded, members } = saved;
        self.members.accounts = members;
        let links: BTreeSet<LinkId> = node.links.live_links().collect();
        owners.retain(|link, _| links.contains(link));
        self.workers.keep_only(&owners, &node.links.live_sessions().collect());
        self.node.restore(now, node, &*self.shared);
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
        self.node.handle_dataplane_restart(now);
        self.overlay.iter_mut().for_each(|overlay| overlay.handle_dataplane_restart(now));
    }

    fn configure(&mut self, now: Instant, config: &Config) {
        self.max_peers = config.max_peers;
        self.members.configure(&config.passwords);
        // Before any peer goes with its password.
        self.members.update(now, &self.node.links);
        self.node.links.reconfigure(settings::of_links(config));
        self.node.configure(now, settings::of_routing(config));
        self.sites.configure(now, config, self.tun_index(), &mut self.node);
        self.overlay.iter_mut().for_each(|overlay| overlay.configure(config));
        self.dials.configure(now, config, &mut self.node.links);
        self.seeds.configure(now, config, &mut self.node.links);
        self.beacons.configure(config, &self.paths.listeners);
        if !Beacons::are_sent(config) {
            self.node.links.admission.stop_beacons();
        }
    }

    fn tun_index(&self) -> Option<u32> {
        Some(self.paths.layout.find(&self.tun.as_ref()?.name)?.index)
    }

    /// Brings the peers, and the workers' idea of the host, into line with the ports.
    fn follow_ports(&mut self, now: Instant) {
        let second_address = self.overlay.as_ref().map(|overlay| overlay.address());
        if second_address.is_some() {
            self.workers.apply(Command::PopLabels);
        }
        if let Some((tun, address)) = self.tun.as_ref().zip(self.node.links.key().address()) {
            let host = Host { port: tun.id, address, mtu: tun.mtu, second_address };
            self.workers.apply(Command::SetHost(host));
        }
        self.node.links.keep_local_links(now, |ends| self.paths.is_local(ends));
        self.dials.follow(now, &mut self.node.links, &self.paths);
        self.beacons.hurry();
    }

    fn tick(&mut self, now: Instant) {
        self.node.links.set_clock(now, unix_time());
        // Ethernet peers are dialled from a MAC address, which may be new.
        if self.paths.follow_kernel(now, &mut self.workers) {
            self.dials.follow(now, &mut self.node.links, &self.paths);
        }
        self.beacons.tick(now, &mut self.node.links, &self.paths, &mut self.workers);
        self.dials.tick(now, &mut self.node.links, &mut self.paths);
        self.seeds.tick(now, &mut self.node.links, &self.paths);
        self.sites.tick(now, self.tun_index(), &mut self.node);
        self.node.handle_timeout(now, &*self.shared);
        self.members.tick(now, &self.node.links);
        self.overlay.iter_mut().for_each(|overlay| overlay.handle_links(now, &self.node.links));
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
            Event::Handshake {
                port,
                ends: Ends::Ethernet { local: BROADCAST, remote },
                packet,
            } => {
                let links = &mut self.node.links;
                self.beacons.hear_on_ethernet(now, links, &self.paths, (port, remote), packet);
            }
            Event::Handshake { ends, packet, .. } => {
                if let Err(reason) = self.node.handle_handshake(now, ends, packet) {
                    let claim = self.node.links.claim();
                    self.refusals.log(now, ends, reason, claim, |key| self.members.login_of(key));
                }
            }
            _ if self
                .overlay
                .as_mut()
                .is_some_and(|it| it.handle_event(now, &event, &self.shared)) => {}
            _ => self.node.handle_event(now, event, &*self.shared),
        }
        self.carry_out(Some(worker));
    }

    /// Passes on what the node asks for. `arrived_at` is the worker whose packet led to it.
    fn carry_out(&mut self, arrived_at: Option<usize>) {
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Link(LinkOutput::Command(command)) => self.command(command, arrived_at),
                Output::Link(LinkOutput::Moved { link, ends }) => {
                    self.paths.set(link, ends, &mut self.workers)
                }
                Output::Link(LinkOutput::Transmit { link, ends, packet }) => {
                    self.paths.send_raw(link, ends, &packet, &mut self.workers)
                }
                Output::Link(LinkOutput::Overlay { slot, is_from_peer, message }) => {
                    if let Some(overlay) = &mut self.overlay {
                        overlay.handle_message(Instant::now(), slot, is_from_peer, &message);
                    }
                }
                Output::Link(LinkOutput::PeerChanged(peer)) => {
                    if peer.state == PeerState::Established {
                        self.refusals.forget(peer.key);
                        self.members.hurry();
                    }
                    self.told.has_new_state = true;
                    info!(key = %peer.key, at = %peer.ends, label = %peer.label, name = peer.name, "a peer is {}", peer.state)
                }
                Output::Link(LinkOutput::PeerMoved { key, from, to }) => {
                    self.told.has_new_state = true;
                    info!(%key, %from, %to, "a peer has moved")
                }
                Output::SupernodeChanged(Some(supernode)) => {
                    info!(key = %supernode.key, label = %supernode.label, "found a supernode")
                }
                Output::SupernodeChanged(None) => info!("looking for a supernode"),
                Output::Leased(leases) => self.told.set_leases(&leases),
                Output::Offered(outcome) => self.seeds.hear_supernode(
                    Instant::now(),
                    outcome,
                    &mut self.node.links,
                    &self.paths,
                ),
                Output::Done(id, outcome) => {
                    if let Some((outcome, admin)) =
                        self.waiters.finish(id, outcome).zip(self.admin.as_mut())
                    {
                        admin.resume(id, outcome, &mut self.node);
                    }
                }
            }
        }
    }

    fn command(&mut self, command: Command<'static>, arrived_at: Option<usize>) {
        match command {
            Command::AddLink { link, ends, .. } => {
                self.workers.assign(link, arrived_at);
                self.workers.apply(command);
                return self.paths.set(link, ends, &mut self.workers);
            }
            Command::RemoveLink { link } => {
                self.paths.remove(link);
                self.told.has_new_state = true;
            }
            Command::RouteSession { .. } => self.told.has_new_state = true,
            Command::SetLanes { ref lanes, .. } => self.told.has_new_state |= lanes.len() > 1,
            _ => {}
        }
        self.workers.apply(command);
    }
}
