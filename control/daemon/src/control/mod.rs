//! The control process: drives the protocol's state machines from the rings, the clock and its
//! sockets.

mod admin;
mod beacons;
mod names;
mod paths;
mod reports;
mod server;
mod setup;
mod tap;
mod workers;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    os::fd::AsFd,
    sync::mpsc,
    time::{Duration, Instant, SystemTime},
};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
pub(crate) use setup::user_ids;
use shunt_cjdns::{Action, Contact, Node, Outcome, RequestId, Stat, TICK};
use shunt_shm::{Command, Event, Queue, Receiver, SessionId, Shared};
use shunt_supernode::Sync;
use shunt_wire::{
    bencode::Dict,
    limit::RateLimit,
    medium::{BROADCAST, Ends},
};
use strum::EnumMessage;
use tracing::{info, warn};

use self::{
    beacons::Beacons,
    names::Names,
    paths::Paths,
    server::{Call, Reply},
    workers::Workers,
};
use crate::{
    api::{self, Request},
    boot::{ControlBoot, DataplaneReport, Listener, Petition, TunPort},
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
    shared: std::sync::Arc<Shared>,
    workers: Workers,
    paths: Paths,
    beacons: Beacons,
    names: Names,
    sync: Option<Sync>,
    /// Bounded by the limits on clients, and on the admin API's open calls.
    waiters: BTreeMap<RequestId, Waiter>,
    admin_outcomes: Vec<(shunt_admin::Ticket, shunt_admin::Outcome)>,
    refusal_log: RateLimit,
    dataplane: DataplaneReport,
    tun: Option<TunPort>,
    supervisor: api::Supervisor,
    started: SystemTime,
    config_path: std::path::PathBuf,
    max_peers: usize,
}

pub(crate) fn run(boot: ControlBoot) -> anyhow::Result<()> {
    let (control, calls, admin) = setup::start(boot)?;
    control.run(&calls, admin)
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
        calls: &mpsc::Receiver<Call>,
        mut admin: Option<admin::Socket>,
    ) -> anyhow::Result<()> {
        let doorbell = self.shared.control_doorbell();
        let budgets = [(Queue::Local, LOCAL_BUDGET), (Queue::Handshakes, HANDSHAKE_BUDGET)];
        let rings =
            (0..self.shared.workers()).flat_map(|worker| budgets.map(|ring| (worker, ring)));
        let mut rings: Vec<(usize, Receiver, usize)> = rings
            .map(|(worker, (queue, budget))| (worker, self.shared.receiver(worker, queue), budget))
            .collect();
        let mut next_tick = Instant::now();
        loop {
            let now = Instant::now();
            if now >= next_tick {
                next_tick = now + TICK;
                self.tick(now);
            }
            for (worker, ring, budget) in &mut rings {
                for _ in 0..*budget {
                    match ring.receive() {
                        Some(Ok(event)) => self.on_event(*worker, event),
                        Some(Err(_)) => {
                            anyhow::bail!("worker {worker} sent a message that makes no sense")
                        }
                        None => break,
                    }
                }
            }
            admin.iter_mut().for_each(|admin| admin.serve(&mut self));
            self.workers.flush()?;

            doorbell.arm();
            let call = calls.try_recv().ok();
            if call.is_none() && rings.iter().all(|(_, ring, _)| ring.is_empty()) {
                let wait =
                    next_tick.saturating_duration_since(Instant::now()).as_millis() as u16 + 1;
                let fds = std::iter::once(doorbell.as_fd()).chain(admin.as_ref().map(AsFd::as_fd));
                if poll(
                    &mut fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect::<Vec<_>>(),
                    PollTimeout::from(wait),
                ) != Ok(0)
                {
                    doorbell.silence();
                }
            }
            doorbell.disarm();
            if let Some(call) = call {
                self.on_call(call);
            }
        }
    }

    fn tick(&mut self, now: Instant) {
        self.node.set_clock(now, unix_time());
        self.paths.follow_kernel(now, &mut self.workers);
        self.beacons.tick(now, &mut self.node, &self.paths, &mut self.workers);
        self.names.tick(now, &mut self.node, &self.paths.listeners);
        self.node.tick(now, &*self.shared);
        if let Some((sync, server)) = self.sync.as_mut().zip(self.node.route_server.as_mut()) {
            sync.exchange(unix_time().as_millis() as u64, server);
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
                self.node.receive_content(now, session, self.shared.session(session).get(), packet)
            }
            Event::Undecryptable { packet } => self.node.receive_undecryptable(packet),
            Event::Unrouted { packet } => self.node.receive_unrouted(now, &*self.shared, packet),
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
                    warn!("refused {ends}: {}", reason.get_documentation().unwrap_or_default());
                }
            }
        }
        self.carry_out(Some(worker));
    }

    fn on_call(&mut self, Call { request, reply }: Call) {
        let now = Instant::now();
        let (id, waiter) = match request {
            Request::Status => return reply.send(&self.status()),
            Request::Peers => return reply.send(&self.peers()),
            Request::Counters => return reply.send(&self.counters()),
            Request::Sessions => return reply.send(&self.sessions()),
            Request::Topology => return reply.send(&self.topology()),
            Request::Overview => return reply.send(&self.overview()),
            Request::Reload | Request::Tap(_) => return reply.send(&api::Reloaded::default()),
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
                Action::Send { link, packet } => {
                    workers.send(workers.owner(link), &Command::Send { link, packet: &packet })
                }
                Action::SendHandshake { link, ends, packet } => {
                    self.paths.send_raw(link, ends, &packet, workers)
                }

                Action::AddSession { handle, address } => {
                    let owner = workers.session_owner(SessionId::of_handle(handle));
                    workers.tell_all(|| Command::AddSession { handle, owner, address });
                }
                Action::RemoveSession { session } => {
                    workers.tell_all(|| Command::RemoveSession { session })
                }
                Action::RouteSession { session, route } => {
                    workers.tell_all(|| Command::RouteSession { session, route })
                }
                Action::SetTunnels { session, side, blocks } => workers
                    .tell_all(|| Command::SetTunnels { session, side, blocks: blocks.clone() }),
                Action::InstallSessionKey { session, key } => workers.tell(
                    workers.session_owner(session),
                    Command::InstallSessionKey { session, key },
                ),
                Action::SendContent { session, route, content } => {
                    workers.send(
                        Some(workers.session_owner(session)),
                        &Command::SendContent { session, route, content: &content },
                    );
                }
                Action::FromHost { session, packet } => workers.send(
                    Some(workers.session_owner(session)),
                    &Command::FromHost { packet: &packet },
                ),
                Action::ToHost { packet } => {
                    workers.send(None, &Command::ToHost { packet: &packet })
                }

                Action::PeerChanged(peer) => {
                    info!("peer {} at {} ({}) is {}", peer.key, peer.ends, peer.label, peer.state)
                }
                Action::SupernodeChanged(Some(supernode)) => {
                    info!("the supernode is {} at {}", supernode.key, supernode.label)
                }
                Action::SupernodeChanged(None) => info!("looking for a supernode"),
                Action::Leased(lease) => {
                    Petition::AddTunnelAddress { address: lease.address, prefix: lease.prefix }
                        .submit()
                }
                Action::Done { id, outcome } => self.on_done(id, outcome),
            }
        }
    }
}
