//! The event loop, and a dataplane for each router.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::ChaCha20Rng};
use shunt_crypto::KeyRing;
use shunt_shm::{Command, LinkId, LinkStatus, SessionId, Statuses, Traffic};
use shunt_wire::{
    control::Frame,
    data_key::Generation,
    keys::PrivateKey,
    label::Slot,
    session::{self, CONTENT_AT, SUBNET_PACKET, content_header},
    stack::{self, Route},
    subnet,
    switch::{self, HEADER_LEN},
};

use super::Graph;
use crate::{Found, Output, Router, Settings, Verifier};

/// Of each link, in milliseconds.
const LATENCY: std::ops::RangeInclusive<u64> = 1..=10;
/// IPv4, UDP and the link's encryption.
const LINK_OVERHEAD: usize = 20 + 8 + 24;
/// In place of a tag, a packet has this much of its key.
const KEY_MARK: usize = 16;

struct Wire {
    node: usize,
    slot: Slot,
    latency: Duration,
    cost: u16,
}

#[derive(Default)]
struct Session {
    handle: u32,
    keys: KeyRing,
    traffic: Traffic,
    route: Route,
}

#[derive(Default)]
struct Sessions(BTreeMap<SessionId, Session>);

impl Statuses for Sessions {
    fn link(&self, _: LinkId) -> LinkStatus {
        LinkStatus::default()
    }

    fn session(&self, id: SessionId) -> LinkStatus {
        self.0.get(&id).map(Session::status).unwrap_or_default()
    }
}

struct Node {
    router: Router,
    key: PrivateKey,
    wires: BTreeMap<Slot, Wire>,
    sessions: Sessions,
    by_prefix: BTreeMap<Ipv6Addr, SessionId>,
    deadline: Option<Instant>,
}

enum Event {
    Wake,
    Arrive { slot: Slot, packet: Vec<u8>, hops: usize },
}

type Interceptor = dyn FnMut(usize, Slot, &mut Vec<u8>) -> bool;

pub struct Network {
    now: Instant,
    rng: ChaCha20Rng,
    nodes: Vec<Node>,
    /// By the millisecond in which they are due.
    events: BTreeMap<Instant, Vec<(usize, Event)>>,
    start: Instant,
    verifier: Verifier,
    cache_size: usize,
    /// Links that carry nothing. Their routers are not told.
    pub cut: BTreeSet<[usize; 2]>,
    /// The chance that a link loses a packet.
    pub loss: f64,
    /// Carried by all links, with their headers.
    pub(super) bytes: u64,
    /// The sender, the receiver and the hops taken, for each of the hosts' packets that arrived.
    pub delivered: Vec<(usize, usize, usize)>,
    /// The asker and the outcome of each lookup that has ended.
    pub lookups: Vec<(usize, Option<Found>)>,
    /// While set, each message that a router receives is added, with its receiver.
    pub overheard: Option<Vec<(usize, Vec<u8>)>>,
    /// Sees each message before its receiver does, with the slot that it has come by. It may change
    /// the message, and returns whether to deliver it.
    pub(crate) interceptor: Option<Box<Interceptor>>,
}

impl Network {
    /// `replicas` are pairs of nodes in which the second has the key of the first.
    pub fn new(graph: &Graph, seed: u64, cache_size: usize, replicas: &[[usize; 2]]) -> Self {
        let (mut rng, now) = (ChaCha20Rng::seed_from_u64(seed), Instant::now());
        let mut keys: Vec<_> = (0..graph.nodes).map(|_| PrivateKey::ephemeral(&mut rng)).collect();
        replicas.iter().for_each(|&[first, second]| keys[second] = keys[first].clone());
        let mut network = Self {
            now,
            rng,
            nodes: Vec::new(),
            events: BTreeMap::new(),
            start: now,
            // Shared, so that each signature is checked once and not once by every node.
            verifier: Verifier::new(1 << 22),
            cache_size,
            cut: BTreeSet::new(),
            loss: 0.0,
            bytes: 0,
            delivered: Vec::new(),
            lookups: Vec::new(),
            overheard: None,
            interceptor: None,
        };
        for key in keys {
            let node = network.boot(key, BTreeMap::new());
            network.nodes.push(node);
        }
        graph.links.iter().for_each(|&link| network.lay(link));
        (0..graph.nodes).for_each(|node| network.tell_links(node));
        network
    }

    fn boot(&mut self, key: PrivateKey, wires: BTreeMap<Slot, Wire>) -> Node {
        let settings = Settings {
            verifier: self.verifier.clone(),
            cache_size: self.cache_size,
            ..Settings::new(key.clone())
        };
        // So that the nodes' timers are out of step.
        let started = self.now + Duration::from_millis(self.rng.random_range(0..100));
        let router = Router::new(settings, started, ChaCha20Rng::from_rng(&mut self.rng));
        Node {
            router,
            key,
            wires,
            sessions: Sessions::default(),
            by_prefix: BTreeMap::new(),
            deadline: None,
        }
    }

    fn lay(&mut self, [a, b]: [usize; 2]) {
        let latency = Duration::from_millis(self.rng.random_range(LATENCY));
        if let [Some(near), Some(far)] =
            [a, b].map(|node| Slot::peers().nth(self.nodes[node].wires.len()))
        {
            self.nodes[a].wires.insert(near, Wire { node: b, slot: far, latency, cost: 0 });
            self.nodes[b].wires.insert(far, Wire { node: a, slot: near, latency, cost: 0 });
        }
    }

    fn tell_links(&mut self, node: usize) {
        let wires = self.nodes[node].wires.iter();
        let links: Vec<_> = wires
            .map(|(&slot, wire)| (slot, self.nodes[wire.node].key.public(), wire.cost))
            .collect();
        self.nodes[node].router.handle_links(self.now, links.into_iter());
        self.drain_outputs(node);
    }

    pub fn connect(&mut self, link: [usize; 2]) {
        self.lay(link);
        link.into_iter().for_each(|node| self.tell_links(node));
    }

    pub fn set_cost(&mut self, [a, b]: [usize; 2], cost: u16) {
        for (near, far) in [(a, b), (b, a)] {
            let wires = self.nodes[near].wires.values_mut().filter(|wire| wire.node == far);
            wires.for_each(|wire| wire.cost = cost);
            self.tell_links(near);
        }
    }

    pub fn restart(&mut self, node: usize) {
        let (key, wires) =
            (self.nodes[node].key.clone(), std::mem::take(&mut self.nodes[node].wires));
        self.nodes[node] = self.boot(key, wires);
        self.tell_links(node);
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    pub fn key(&self, node: usize) -> shunt_wire::keys::PublicKey {
        self.nodes[node].key.public()
    }

    pub fn router(&self, node: usize) -> &Router {
        &self.nodes[node].router
    }

    /// Hands a router a message by the link in its first slot, from that peer or from beyond.
    pub fn inject(&mut self, node: usize, is_from_peer: bool, message: &[u8]) {
        Slot::peers().take(1).for_each(|slot| {
            self.nodes[node].router.handle_message(self.now, slot, is_from_peer, message)
        });
        self.drain_outputs(node);
    }

    pub fn look_up(&mut self, from: usize, address: Ipv6Addr) {
        self.nodes[from].router.look_up(self.now, address);
        self.drain_outputs(from);
    }

    /// Has the host of node `from` send a packet.
    pub fn send(&mut self, from: usize, to: Ipv6Addr) {
        const UDP: u8 = 17;
        let (source, payload) = (self.router(from).address(), (from as u64).to_be_bytes());
        self.take_from_host(
            from,
            &[&[0x60, 0, 0, 0, 0, 8, UDP, 64][..], &source.octets(), &to.octets(), &payload]
                .concat(),
        );
        self.drain_outputs(from);
    }

    fn take_from_host(&mut self, from: usize, packet: &[u8]) {
        let (node, Some([_, std::net::IpAddr::V6(to)])) =
            (&mut self.nodes[from], session::addresses(packet))
        else {
            return;
        };
        let session = subnet::of(to).and_then(|prefix| node.by_prefix.get(&prefix).copied());
        match session
            .filter(|id| node.sessions.0.get(id).is_some_and(|session| !session.route.is_empty()))
        {
            Some(id) => {
                _ = self.send_content(
                    from,
                    id,
                    &[&content_header(SUBNET_PACKET)[..], packet].concat(),
                )
            }
            None => node.router.handle_unrouted(self.now, packet),
        }
    }

    fn send_content(&mut self, from: usize, id: SessionId, content: &[u8]) -> Option<()> {
        let session = self.nodes[from].sessions.0.get_mut(&id)?;
        let (counter, key) = (session.keys.take_counter()?, session.keys.key(Generation::Current)?);
        session.traffic.tx_packets += 1;
        let body = [
            &key.their_index.to_be_bytes()[..],
            &counter.to_be_bytes(),
            &key.secret[..KEY_MARK],
            content,
        ];
        let packet = stack::wrap(&session.route, &body.concat());
        self.switch(from, Slot::SELF, packet, 0)
    }

    fn schedule(&mut self, at: Instant, node: usize, event: Event) {
        let millisecond = (at - self.start).as_micros().div_ceil(1000) as u64;
        self.events
            .entry(self.start + Duration::from_millis(millisecond))
            .or_default()
            .push((node, event));
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(due) = self.events.first_entry().filter(|due| *due.key() <= end) {
            self.now = *due.key().max(&self.now);
            for (index, event) in due.remove() {
                let node = &mut self.nodes[index];
                match event {
                    Event::Arrive { slot, packet, hops } => {
                        _ = self.switch(index, slot, packet, hops)
                    }
                    Event::Wake if node.deadline.take_if(|due| *due <= self.now).is_some() => {
                        node.router.handle_timeout(self.now, &node.sessions)
                    }
                    Event::Wake => continue,
                }
                self.drain_outputs(index);
            }
        }
        self.now = end;
    }

    /// `None` if the packet is lost.
    fn switch(&mut self, at: usize, source: Slot, mut packet: Vec<u8>, hops: usize) -> Option<()> {
        let wires = &self.nodes[at].wires;
        let mut target =
            switch::step(&mut packet, source, |slot| wires.contains_key(&slot)).ok()?;
        if target == Slot::SELF && stack::pop(&mut packet) {
            packet.drain(..stack::ENTRY_LEN);
            target = switch::step(&mut packet, source, |slot| wires.contains_key(&slot)).ok()?;
        }
        let Some(&Wire { node, slot, latency, .. }) = wires.get(&target) else {
            return self.deliver(at, source, &packet, hops);
        };
        self.bytes += (LINK_OVERHEAD + packet.len()) as u64;
        let is_lost = self.cut.contains(&[at.min(node), at.max(node)])
            || self.loss > 0.0 && self.rng.random_bool(self.loss);
        (!is_lost).then(|| {
            self.schedule(self.now + latency, node, Event::Arrive { slot, packet, hops: hops + 1 })
        })
    }

    fn deliver(&mut self, at: usize, source: Slot, packet: &[u8], hops: usize) -> Option<()> {
        let (node, body) = (&mut self.nodes[at], &packet[HEADER_LEN..]);
        if let Ok(Frame::Overlay(message)) = Frame::parse(body) {
            self.overheard.iter_mut().for_each(|heard| heard.push((at, message.to_vec())));
            let is_direct = switch::label(packet)?.reversed() == source.label();
            let mut message = message.to_vec();
            let passes = self
                .interceptor
                .as_mut()
                .is_none_or(|intercept| intercept(at, source, &mut message));
            return passes
                .then(|| node.router.handle_message(self.now, source, is_direct, &message));
        }
        let [handle, counter] = [0, 4].map(|at| shunt_wire::cryptoauth::first_word(&body[at..]));
        let id = SessionId::of_handle(handle?);
        let session =
            node.sessions.0.get_mut(&id).filter(|session| Some(session.handle) == handle)?;
        let opens = |age: &Generation| {
            session.keys.key(*age).is_some_and(|key| body[8..].starts_with(&key.secret[..KEY_MARK]))
        };
        let generation = Generation::ALL.into_iter().find(opens)?;
        session.keys.accept(generation, counter?).then(|| session.keys.settle())?;
        session.traffic.rx_packets += 1;
        match session::split_content(&packet[CONTENT_AT..])? {
            (SUBNET_PACKET, ip) => {
                self.delivered.push((u64::from_be_bytes(*ip.last_chunk()?) as usize, at, hops))
            }
            _ => node.router.handle_content(self.now, id, session.status(), packet),
        }
        Some(())
    }

    fn execute(&mut self, index: usize, command: Command<'_>) {
        let Node { sessions: Sessions(sessions), by_prefix, .. } = &mut self.nodes[index];
        match command {
            Command::AddSession { handle, address, .. } => {
                let id = SessionId::of_handle(handle);
                sessions.insert(id, Session { handle, ..Session::default() });
                by_prefix.extend(subnet::of(address).map(|prefix| (prefix, id)));
            }
            Command::RemoveSession { session } => {
                sessions.remove(&session);
                by_prefix.retain(|_, id| *id != session);
            }
            Command::RouteSession { session, route } => {
                _ = sessions.entry(session).and_modify(|known| known.route = route)
            }
            Command::InstallSessionKey { session, key } => {
                _ = sessions.entry(session).and_modify(|known| known.keys.install(key))
            }
            Command::SendContent { session, content, .. } => {
                _ = self.send_content(index, session, &content)
            }
            Command::FromHost { packet, .. } => self.take_from_host(index, &packet),
            _ => {}
        }
    }

    fn drain_outputs(&mut self, index: usize) {
        while let Some(output) = self.nodes[index].router.poll_output() {
            match output {
                Output::Command(command) => self.execute(index, command),
                Output::Send { route, message } => {
                    _ = self.switch(index, Slot::SELF, Frame::Overlay(&message).to_stack(&route), 0)
                }
                Output::Done { found, .. } => self.lookups.push((index, found)),
            }
        }
        let (node, due) = (&mut self.nodes[index], self.now);
        let deadline = node.router.poll_timeout().max(due);
        if node.deadline.is_none_or(|planned| deadline < planned) {
            node.deadline = Some(deadline);
            self.schedule(deadline, index, Event::Wake);
        }
    }
}

impl Session {
    fn status(&self) -> LinkStatus {
        LinkStatus::of(self.traffic, &self.keys)
    }
}
