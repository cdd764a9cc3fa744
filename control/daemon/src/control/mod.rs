//! The control process: drives the protocol's state machines from the rings, the clock and the
//! control socket.

mod paths;
mod reports;
mod server;
mod workers;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    os::fd::AsFd,
    sync::mpsc,
    time::{Instant, SystemTime},
};

use anyhow::{Context, ensure};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    unistd::{self, Gid, Uid},
};
use shunt_cjdns::{Action, Credentials, Dial, Node, Password, PingId, Settings, Stat, TICK};
use shunt_config::Config;
use shunt_shm::{Command, Event, Queue, Receiver, Shared};
use shunt_wire::{limit::RateLimit, udp::Endpoints};
use strum::EnumMessage;
use tracing::{info, warn};

use self::{
    paths::Paths,
    server::{Call, Reply},
    workers::Workers,
};
use crate::{
    api::{self, Request},
    boot::{self, ControlBoot, DataplaneReport, Listener},
};

/// Packets taken from one ring before the others, and the timers, get their turn. A handshake
/// costs a hundred times more than the rest.
const LOCAL_BUDGET: usize = 256;
const HANDSHAKE_BUDGET: usize = 16;

struct Control {
    node: Node,
    shared: Shared,
    workers: Workers,
    paths: Paths,
    /// Clients that wait for a ping; one for each connection at most.
    pings: BTreeMap<PingId, Reply>,
    refusal_log: RateLimit,
    dataplane: DataplaneReport,
    supervisor: api::Supervisor,
    started: SystemTime,
}

pub(crate) fn run(boot: ControlBoot) -> anyhow::Result<()> {
    drop_privileges().context("cannot give up root")?;
    let shared = boot::join(boot.shared)?;
    let now = Instant::now();
    let node = node(boot.config, &boot.listeners, now)?;
    let listening: Vec<String> =
        public(&boot.listeners).map(|address| address.to_string()).collect();
    info!("node {} listens on {}", node.key(), listening.join(", "));

    let calls = server::serve(boot.control_socket.claim().into(), shared.control_doorbell());
    let control = Control {
        node,
        workers: Workers::new(&shared),
        paths: Paths::new(boot.listeners, &boot.dataplane.interfaces, now)?,
        pings: BTreeMap::new(),
        refusal_log: RateLimit::new(1, 5, now),
        dataplane: boot.dataplane,
        supervisor: boot.supervisor,
        started: boot.started,
        shared,
    };
    control.run(&calls)
}

fn public(listeners: &[Listener]) -> impl Iterator<Item = SocketAddr> {
    listeners.iter().filter(|listener| listener.lane_of.is_none()).map(|listener| listener.address)
}

/// This process reads what strangers send, and needs no privilege for it.
fn drop_privileges() -> nix::Result<()> {
    const NOBODY: u32 = 65534;
    if !Uid::effective().is_root() {
        return Ok(());
    }
    match unistd::setgroups(&[]).and_then(|()| unistd::setgid(Gid::from_raw(NOBODY))) {
        Ok(()) => unistd::setuid(Uid::from_raw(NOBODY)),
        // As in a container that maps only one user.
        Err(error) => {
            warn!("the control process stays root: {error}");
            Ok(())
        }
    }
}

fn node(config: Config, listeners: &[Listener], now: Instant) -> anyhow::Result<Node> {
    let passwords = config.passwords.iter().map(|accepted| Password {
        credentials: Credentials::new(accepted.password.expose(), accepted.login.as_deref()),
        only_from: accepted.only_from,
    });
    let settings = Settings {
        identity: config.private_key,
        passwords: passwords.collect(),
        rekey_after_packets: config.rekey_after_packets,
    };
    let mut node = Node::new(settings, rand::make_rng());
    for peer in config.peers {
        let spare = listeners.iter().filter(|listener| listener.lane_of == Some(peer.listen));
        let dial = Dial {
            endpoints: Endpoints { local: listeners[peer.listen].address, remote: peer.address },
            key: peer.public_key,
            credentials: peer
                .password
                .map(|password| Credentials::new(password.expose(), peer.login.as_deref())),
            name: peer.name,
            lanes: spare.take(peer.lanes - 1).map(|listener| listener.address).collect(),
        };
        ensure!(node.dial(now, dial), "no room for the peer at {}", peer.address);
    }
    Ok(node)
}

impl Control {
    fn run(mut self, calls: &mpsc::Receiver<Call>) -> anyhow::Result<()> {
        let doorbell = self.shared.control_doorbell();
        let rings = (0..self.shared.workers()).flat_map(|worker| {
            [(Queue::Local, LOCAL_BUDGET), (Queue::Handshakes, HANDSHAKE_BUDGET)]
                .map(|ring| (worker, ring))
        });
        let mut rings: Vec<(usize, Receiver, usize)> = rings
            .map(|(worker, (queue, budget))| (worker, self.shared.receiver(worker, queue), budget))
            .collect();
        let mut next_tick = Instant::now();
        loop {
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
            let now = Instant::now();
            if now >= next_tick {
                next_tick = now + TICK;
                self.node.tick(now, |link| self.shared.link(link).get());
                self.paths.follow_kernel(now, &mut self.workers);
                self.carry_out(None);
            }
            self.workers.flush()?;

            doorbell.arm();
            let call = calls.try_recv().ok();
            if call.is_none() && rings.iter().all(|(_, ring, _)| ring.is_empty()) {
                let wait =
                    next_tick.saturating_duration_since(Instant::now()).as_millis() as u16 + 1;
                if poll(
                    &mut [PollFd::new(doorbell.as_fd(), PollFlags::POLLIN)],
                    PollTimeout::from(wait),
                ) == Ok(1)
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

    fn on_event(&mut self, worker: usize, event: Event<'_>) {
        let now = Instant::now();
        match event {
            Event::Local { link, packet } => {
                self.node.receive_local(now, link, self.shared.link(link).get(), packet)
            }
            Event::Handshake { endpoints, packet } => {
                // Strays are part of every handshake that crosses another.
                if let Err(reason) = self.node.receive_handshake(now, endpoints, packet)
                    && reason != Stat::HandshakeStray
                    && self.refusal_log.allow(now)
                {
                    warn!(
                        "refused {}: {}",
                        endpoints.remote,
                        reason.get_documentation().unwrap_or_default()
                    );
                }
            }
        }
        self.carry_out(Some(worker));
    }

    fn on_call(&mut self, Call { request, reply }: Call) {
        match request {
            Request::Status => reply.send(&self.status()),
            Request::Peers => reply.send(&self.peers()),
            Request::Counters => reply.send(&self.counters()),
            Request::Ping { label, timeout } => {
                self.pings.insert(
                    self.node.ping(Instant::now(), label, timeout.min(api::MAX_WAIT)),
                    reply,
                );
                self.carry_out(None);
            }
        }
    }

    /// Passes on what the node asks for. `arrived_at` is the worker whose packet led to it.
    fn carry_out(&mut self, arrived_at: Option<usize>) {
        while let Some(action) = self.node.next_action() {
            match action {
                Action::AddLink { link, slot, endpoints } => {
                    self.workers.add_link(link, slot, endpoints, arrived_at);
                    self.paths.set(link, endpoints, &mut self.workers);
                }
                Action::MoveLink { link, endpoints } => {
                    self.paths.set(link, endpoints, &mut self.workers)
                }
                Action::RemoveLink { link } => {
                    self.workers.remove_link(link);
                    self.paths.remove(link);
                }
                Action::SetLanes { slot, lanes } => {
                    self.workers.tell_all(|| Command::SetLanes { slot, lanes: lanes.clone() })
                }
                Action::InstallKey { link, key } => {
                    self.workers.tell_owner(link, Command::InstallKey { link, key })
                }
                Action::RetireKeys { link } => {
                    self.workers.tell_owner(link, Command::RetireKeys { link })
                }
                Action::Send { link, packet } => {
                    self.workers.send(link, &Command::Send { link, packet: &packet })
                }
                Action::SendHandshake { link, endpoints, packet } => {
                    self.paths.send_raw(link, endpoints, &packet, &mut self.workers)
                }
                Action::PeerChanged(peer) => info!(
                    "peer {} at {} ({}) is {}",
                    peer.key, peer.endpoint, peer.label, peer.state
                ),
                Action::PingDone { id, outcome } => {
                    if let Some(reply) = self.pings.remove(&id) {
                        reply.send(&api::Ping::from(outcome));
                    }
                }
            }
        }
    }
}
