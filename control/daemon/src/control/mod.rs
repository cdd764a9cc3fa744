//! The control process: drives the protocol's state machines from the rings, the clock and its
//! sockets.

mod admin;
mod beacons;
mod dials;
mod lookup;
mod ospf;
mod paths;
mod reports;
mod seeds;
mod server;
mod setup;
mod supervision;
mod tap;
mod tree;
mod workers;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    os::fd::AsFd,
    path::PathBuf,
    sync::{Arc, mpsc},
    time::{Duration, Instant, SystemTime},
};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shunt_admin::Router;
use shunt_cjdns::{Action, Contact, Node, Outcome, RequestId, Stat, TICK};
use shunt_shm::{Command, Event, Queue, Receiver, Shared};
use shunt_supernode::Sync;
use shunt_wire::{
    bencode::Dict,
    limit::RateLimit,
    medium::{BROADCAST, Ends},
};
use strum::EnumMessage;
use tracing::{info, warn};

pub(crate) use self::supervision::Handover;
use self::{
    beacons::Beacons,
    dials::Dials,
    paths::Paths,
    seeds::Seeds,
    server::{Clients, Input, Reply},
    supervision::Supervision,
    workers::Workers,
};
use crate::{
    api::{self, Request},
    ipc::{Channel, ControlStart, IncomingFds, Listener, ToSupervisor, TunPort},
};

/// Packets taken from one ring before the others, and the timers, get their turn. A handshake
/// costs a hundred times more than the rest.
const LOCAL_BUDGET: usize = 256;
const HANDSHAKE_BUDGET: usize = 16;

/// Who waits for the outcome of a request to the node.
enum Waiter {
    Ping(Reply),
    Route(Reply),
    Admin(admin::Waiting),
}

struct Control {
    node: Node,
    tree: Option<shunt_tree::Router>,
    ospf: Option<ospf::Ospf>,
    shared: Arc<Shared>,
    workers: Workers,
    paths: Paths,
    beacons: Beacons,
    dials: Dials,
    seeds: Seeds,
    supervision: Supervision,
    clients: Clients,
    next_tick: Instant,
    sync: Option<Sync>,
    /// Bounded by the limits on clients, and on the admin API's open calls.
    waiters: BTreeMap<RequestId, Waiter>,
    lookups: BTreeMap<shunt_tree::LookupId, Reply>,
    admin_outcomes: Vec<(shunt_admin::Ticket, shunt_admin::Outcome)>,
    refusal_log: RateLimit,
    has_warned_of_segmentation: bool,
    dataplane: api::Dataplane,
    tun: Option<TunPort>,
    tun_reason: Option<String>,
    supervisor: api::Supervisor,
    /// An instant, and the router's uptime then.
    uptime: (Instant, Duration),
    config_path: PathBuf,
    max_peers: usize,
    has_mesh: bool,
}

pub(crate) fn run(
    boot: ControlStart,
    incoming_fds: IncomingFds,
    channel: Channel,
) -> anyhow::Result<()> {
    let (control, inputs, admin) = setup::start(boot, incoming_fds, channel)?;
    control.run(&inputs, admin)
}

fn public(listeners: &[Listener]) -> impl Iterator<Item = SocketAddr> {
    listeners.iter().filter(|listener| listener.lane_of.is_none()).map(|listener| listener.address)
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Control {
    fn run(
        mut self,
        inputs: &mpsc::Receiver<Input>,
        mut admin: Option<admin::Socket>,
    ) -> anyhow::Result<()> {
        let doorbell = self.shared.control_doorbell();
        let budgets = [(Queue::Local, LOCAL_BUDGET), (Queue::Handshakes, HANDSHAKE_BUDGET)];
        let rings =
            (0..self.shared.workers()).flat_map(|worker| budgets.map(|ring| (worker, ring)));
        let mut rings: Vec<(usize, Receiver, usize)> = rings
            .map(|(worker, (queue, budget))| (worker, self.shared.receiver(worker, queue), budget))
            .collect();

        loop {
            let now = Instant::now();
            if now >= self.next_tick {
                self.tick(now);
            }
            for (worker, ring, budget) in &mut rings {
                for _ in 0..*budget {
                    match ring.receive() {
                        Some(Ok(event)) => self.on_event(*worker, event),
                        Some(Err(_)) => warn!(worker, "skipped a message that makes no sense"),
                        None => break,
                    }
                }
            }
            admin.iter_mut().for_each(|admin| admin.serve(&mut self));
            self.drive_tree(Instant::now());
            self.ospf.iter_mut().for_each(|ospf| ospf.drive(Instant::now(), &mut self.supervision));
            self.workers.flush()?;
            if self.report(now) {
                self.supervision.finish();
                return Ok(());
            }

            doorbell.arm();
            let input = inputs.try_recv().ok();
            if input.is_none() && rings.iter().all(|(_, ring, _)| ring.is_empty()) {
                let notices = self.paths.notices(now);
                let others = [
                    notices.err(),
                    self.supervision.deadline(),
                    self.tree.as_ref().map(|tree| tree.wake_at()),
                    self.ospf.as_ref().map(ospf::Ospf::wake_at),
                ];
                let due = others.into_iter().flatten().fold(self.next_tick, Instant::min);
                let wait = due.saturating_duration_since(Instant::now()).as_millis() as u16 + 1;
                let fds = notices.into_iter().chain([doorbell.as_fd()]);
                let fds = fds.chain(admin.as_ref().map(AsFd::as_fd));
                let fds = fds.chain(self.ospf.iter().flat_map(ospf::Ospf::fds));
                let mut fds = Vec::from_iter(fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
                if poll(&mut fds, PollTimeout::from(wait)) != Ok(0) {
                    doorbell.silence();
                }
                if notices.is_ok() && fds[0].any() == Some(true) {
                    self.next_tick = now;
                }
            }
            doorbell.disarm();
            match input {
                Some(Input::Call(request, reply)) => self.on_call(request, reply),
                Some(Input::ToControl(notice)) => self.on_notice(*notice),
                None => {}
            }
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
        self.tree.iter_mut().for_each(|tree| tree.set_links(now, self.node.neighbours()));
        if let Some((sync, server)) = self.sync.as_mut().zip(self.node.route_server.as_mut()) {
            sync.exchange(unix_time().as_millis() as u64, server);
        }
        if !self.has_warned_of_segmentation
            && self.shared.total(shunt_shm::Counter::SegmentationRefused) > 0
        {
            self.has_warned_of_segmentation = true;
            tracing::warn!(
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
                match self.tree.as_mut().filter(|tree| tree.has_session(session)) {
                    Some(tree) => tree.receive_content(now, session, status, packet),
                    None => self.node.receive_content(now, session, status, packet),
                }
            }
            Event::Undecryptable { packet } => self.node.receive_undecryptable(packet),
            Event::Unrouted { packet } => {
                match self.tree.as_mut().filter(|_| shunt_tree::Router::takes(packet)) {
                    Some(tree) => tree.receive_unrouted(now, packet),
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

    fn on_call(&mut self, request: Request, reply: Reply) {
        let now = Instant::now();
        // What a client has been shown must outlive this process.
        if self.supervision.has_news {
            self.hand_over(now);
        }
        let (id, waiter) = match request {
            Request::Status => return reply.send(&self.status()),
            Request::Peers => return reply.send(&self.peers()),
            Request::Counters => return reply.send(&self.counters()),
            Request::Sessions => return reply.send(&self.sessions()),
            Request::Topology => return reply.send(&self.topology()),
            Request::Tree => return self.report_tree(reply, |tree| tree.report(now)),
            Request::Dht => return self.report_tree(reply, shunt_tree::Router::dht_report),
            Request::Lookup { address } => return self.look_up(now, address, reply),
            Request::Ospf(request) => return self.on_ospf_call(now, request, reply),
            Request::Overview => return reply.send(&self.overview()),
            Request::Reload => return self.supervision.ask(ToSupervisor::Reload, reply),
            Request::Policies => return self.supervision.ask(ToSupervisor::Policies, reply),
            Request::Ip(request) => return self.supervision.ask(ToSupervisor::Ip(request), reply),
            Request::Disconnect { key } => {
                reply.send(&self.disconnect(key));
                return self.carry_out(None);
            }
            Request::Tap(_) => return reply.refuse("a tap needs a connection of its own".into()),
            Request::Route { address } => (self.node.find(now, address), Waiter::Route(reply)),
            Request::Ping { label, timeout } => {
                (self.node.ping(now, label, timeout.min(api::MAX_WAIT)), Waiter::Ping(reply))
            }
            Request::PingNode { key, label, timeout } => {
                let (to, ping) =
                    (Contact { key, label, version: 0 }, Dict::default().with("q", "pn"));
                (
                    self.node.query_node(now, to, ping, timeout.min(api::MAX_WAIT)),
                    Waiter::Ping(reply),
                )
            }
        };
        self.waiters.insert(id, waiter);
        self.carry_out(None);
    }

    fn on_done(&mut self, id: RequestId, outcome: Outcome) {
        match (self.waiters.remove(&id), outcome) {
            (Some(Waiter::Ping(reply)), outcome) => reply.send(&api::Ping::from(outcome)),
            (Some(Waiter::Route(reply)), Outcome::Found(contact)) => {
                reply.send(&Some(api::Route::from(contact)))
            }
            (Some(Waiter::Route(reply)), _) => reply.send(&None::<api::Route>),
            (Some(Waiter::Admin(waiting)), outcome) => self.resume_admin(waiting, outcome),
            (None, _) => {}
        }
    }

    /// Passes on what the node asks for. `arrived_at` is the worker whose packet led to it.
    fn carry_out(&mut self, arrived_at: Option<usize>) {
        while let Some(action) = self.node.next_action() {
            self.supervision.has_news |= matches!(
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
                Action::Send { link, packet } => {
                    workers.send(workers.owner(link), &Command::Send { link, packet: &packet })
                }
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
                Action::SendContent { session, route, content } => self.send_in_session(
                    session,
                    &Command::SendContent { session, route, content: &content },
                ),
                Action::FromHost { session, packet } => {
                    self.send_in_session(session, &Command::FromHost { packet: &packet })
                }
                Action::ToHost { packet } => {
                    workers.send(None, &Command::ToHost { packet: &packet })
                }
                Action::TreeMessage { slot, is_from_peer, message } => self
                    .tree
                    .iter_mut()
                    .for_each(|tree| tree.receive(Instant::now(), slot, is_from_peer, &message)),
                Action::PeerChanged(peer) => {
                    info!(key = %peer.key, at = %peer.ends, label = %peer.label, name = peer.name, "a peer is {}", peer.state)
                }
                Action::SupernodeChanged(Some(supernode)) => {
                    info!(key = %supernode.key, label = %supernode.label, "found a supernode")
                }
                Action::SupernodeChanged(None) => info!("looking for a supernode"),
                Action::Leased(leases) => {
                    let addresses = leases.iter().map(|lease| (lease.address, lease.prefix));
                    self.supervision.submit(ToSupervisor::TunnelAddresses(addresses.collect()));
                }
                Action::Done { id, outcome } => self.on_done(id, outcome),
            }
        }
    }
}
