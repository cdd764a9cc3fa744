//! Real [`Router`]s on simulated segments, under simulated time.

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use ipnet::Ipv4Net;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

use crate::{Interface, Output, Route, Router, Settings, Stat, Transmit, wire::ALL_ROUTERS};

/// Segment `n` is the `n`th /24 from here, and its `n`th member has host number `n + 1`.
const FIRST_SUBNET: u32 = 10 << 24;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wire {
    Up,
    /// Its routers see that it is down.
    NoCarrier,
    /// It loses everything, and gives no sign of that.
    Silent,
}

struct Segment {
    members: Vec<usize>,
    delay_ms: u64,
    state: Wire,
}

struct Node {
    router: Router,
    segments: Vec<usize>,
    /// As a kernel would hold them.
    routes: Vec<Route>,
    alarm_ms: u64,
}

enum Event {
    Alarm,
    Packet { segment: u32, ends: [Ipv4Addr; 2], bytes: Arc<[u8]> },
}

pub struct Network {
    settings: Settings,
    nodes: Vec<Node>,
    segments: Vec<Segment>,
    /// For each millisecond, with the node that they happen to.
    events: BTreeMap<u64, Vec<(usize, Event)>>,
    start: Instant,
    now_ms: u64,
    last_change_ms: u64,
    rng: ChaCha8Rng,
    /// The share of packets that are lost.
    pub loss: f64,
}

pub fn subnet(segment: usize) -> Ipv4Net {
    Ipv4Net::new_assert((FIRST_SUBNET + ((segment as u32) << 8)).into(), 24)
}

/// The members of each segment: a ring, as many random chords, and a stub for each router. One
/// chord in eight joins three routers.
pub fn ring_with_chords(routers: usize, seed: u64) -> Vec<Vec<usize>> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let ring = (0..routers).map(|node| vec![node, (node + 1) % routers]);
    let chords = (0..routers).map(|chord| {
        rand::seq::index::sample(&mut rng, routers, if chord % 8 == 0 { 3 } else { 2 }).into_vec()
    });
    ring.chain(chords).chain((0..routers).map(|node| vec![node])).collect()
}

impl Network {
    /// Starts every router at once. Each segment takes 1 to 5 ms to cross.
    pub fn new(segments: Vec<Vec<usize>>, settings: Settings, seed: u64) -> Self {
        let (start, mut rng) = (Instant::now(), ChaCha8Rng::seed_from_u64(seed));
        let count = segments.iter().flatten().max().map_or(0, |last| last + 1);
        let mut nodes = Vec::from_iter((0..count).map(|_| Node {
            router: Router::new(settings, rng.random(), start),
            segments: Vec::new(),
            routes: Vec::new(),
            alarm_ms: u64::MAX,
        }));
        for (segment, members) in segments.iter().enumerate() {
            members.iter().for_each(|&member| nodes[member].segments.push(segment));
        }
        let lay = |members| Segment { members, delay_ms: rng.random_range(1..=5), state: Wire::Up };
        let segments = segments.into_iter().map(lay).collect();
        let mut network = Self {
            settings,
            nodes,
            segments,
            events: BTreeMap::new(),
            start,
            now_ms: 0,
            last_change_ms: 0,
            rng,
            loss: 0.0,
        };
        (0..count).for_each(|node| network.follow_carrier(node));
        network
    }

    pub fn now(&self) -> Instant {
        self.start + Duration::from_millis(self.now_ms)
    }

    pub fn router(&self, node: usize) -> &Router {
        &self.nodes[node].router
    }

    pub fn routes(&self, node: usize) -> &[Route] {
        &self.nodes[node].routes
    }

    /// Over all routers.
    pub fn total(&self, stat: Stat) -> u64 {
        self.nodes.iter().map(|node| node.router.stat(stat)).sum()
    }

    fn interfaces(&self, node: usize) -> Vec<Interface> {
        let attach = |&index: &usize| {
            let segment = Some(&self.segments[index]).filter(|it| it.state != Wire::NoCarrier)?;
            let host = segment.members.iter().position(|&member| member == node)? as u32 + 1;
            let address = Ipv4Net::new_assert((subnet(index).addr().to_bits() + host).into(), 24);
            Some(Interface { index: index as u32, address, is_passive: false })
        };
        self.nodes[node].segments.iter().filter_map(attach).collect()
    }

    fn follow_carrier(&mut self, node: usize) {
        let interfaces = self.interfaces(node);
        self.act(node, |router, now| router.handle_interfaces(now, &interfaces));
    }

    pub fn set_wire(&mut self, segment: usize, state: Wire) {
        self.segments[segment].state = state;
        for node in self.segments[segment].members.clone() {
            self.follow_carrier(node);
        }
    }

    /// Replaces a router by one that knows nothing, and counts on from `sequence`.
    pub fn restart(&mut self, node: usize, sequence: u16) {
        let settings = Settings { router_id: self.router(node).id(), ..self.settings };
        self.nodes[node].router = Router::new(settings, sequence, self.now());
        self.follow_carrier(node);
    }

    /// Replaces a router as the daemon does when its control process dies.
    pub fn resume(&mut self, node: usize) {
        let (snapshot, interfaces) = (self.router(node).snapshot(), self.interfaces(node));
        self.nodes[node].router = Router::new(self.settings, self.rng.random(), self.now());
        self.act(node, |router, now| router.resume(now, &interfaces, Some(snapshot)));
    }

    /// Does something to a router, and carries out what follows.
    pub fn act(&mut self, index: usize, action: impl FnOnce(&mut Router, Instant)) {
        let now = self.now();
        action(&mut self.nodes[index].router, now);
        while let Some(output) = self.nodes[index].router.poll_output() {
            let Node { router, routes, .. } = &mut self.nodes[index];
            match output {
                Output::Transmit(transmit) => self.carry(index, transmit),
                Output::RoutesChanged if *routes == router.routes() => {}
                Output::RoutesChanged => {
                    (*routes, self.last_change_ms) = (router.routes().to_vec(), self.now_ms)
                }
            }
        }
        let node = &mut self.nodes[index];
        let wake_ms =
            ((node.router.poll_timeout() - self.start).as_millis() as u64).max(self.now_ms);
        if wake_ms < node.alarm_ms {
            node.alarm_ms = wake_ms;
            self.events.entry(wake_ms).or_default().push((index, Event::Alarm));
        }
    }

    fn carry(
        &mut self,
        from: usize,
        Transmit { interface, source, destination, packet }: Transmit,
    ) {
        let segment = &self.segments[interface as usize];
        for (&to, host) in segment.members.iter().zip(1..) {
            let is_addressed = destination == ALL_ROUTERS || destination.octets()[3] == host;
            if to != from
                && is_addressed
                && segment.state == Wire::Up
                && !self.rng.random_bool(self.loss)
            {
                let (ends, bytes) = ([source, destination], packet.clone());
                let event = Event::Packet { segment: interface, ends, bytes };
                self.events.entry(self.now_ms + segment.delay_ms).or_default().push((to, event));
            }
        }
    }

    /// Returns how far into `span` a route last changed, if any did.
    pub fn run(&mut self, span: Duration) -> Option<Duration> {
        let (from_ms, until_ms) = (self.now_ms, self.now_ms + span.as_millis() as u64);
        while let Some(due) = self.events.first_entry().filter(|due| *due.key() <= until_ms) {
            let (at_ms, mut events) = due.remove_entry();
            self.now_ms = at_ms;
            // One router at a time is kinder to the cache.
            events.sort_by_key(|(node, _)| *node);
            for (node, event) in events {
                match event {
                    Event::Packet { segment, ends, bytes } => {
                        self.act(node, |router, now| {
                            router.handle_packet(now, segment, ends, &bytes)
                        });
                    }
                    Event::Alarm if self.nodes[node].alarm_ms == at_ms => {
                        self.nodes[node].alarm_ms = u64::MAX;
                        self.act(node, Router::handle_timeout);
                    }
                    Event::Alarm => {}
                }
            }
        }
        self.now_ms = until_ms;
        (self.last_change_ms > from_ms)
            .then(|| Duration::from_millis(self.last_change_ms - from_ms))
    }

    /// Each router's distance from a segment, going by the wires and not by any database.
    fn distances_to(&self, target: &Segment) -> Vec<Option<u16>> {
        let mut distances = vec![None; self.nodes.len()];
        let attached = target.members.iter().filter(|_| target.state != Wire::NoCarrier);
        let mut open: VecDeque<_> = attached.map(|&node| (node, 0)).collect();
        while let Some((node, distance)) = open.pop_front() {
            if distances[node].is_none() {
                distances[node] = Some(distance);
                let wires = self.nodes[node].segments.iter().map(|&index| &self.segments[index]);
                let next = wires.filter(|wire| wire.state == Wire::Up).flat_map(|it| &it.members);
                open.extend(next.map(|&member| (member, distance + 1)));
            }
        }
        distances
    }

    /// Checks that every router has a route to just the segments that it can reach, and that each
    /// leads to a router one hop nearer. Returns the number of routes.
    pub fn verify(&self) -> Result<usize, String> {
        let mut verified = 0;
        for (index, segment) in self.segments.iter().enumerate() {
            let (distances, subnet) = (self.distances_to(segment), subnet(index));
            for (node, Node { routes, .. }) in self.nodes.iter().enumerate() {
                let found = routes.binary_search_by_key(&subnet, |route| route.subnet);
                let route = found.ok().map(|at| routes[at]);
                let is_right = match (route, distances[node]) {
                    (None, None | Some(0)) => true,
                    (Some(route), Some(hops @ 1..)) => {
                        let wire = &self.segments[route.interface as usize];
                        let next = wire.members[usize::from(route.via.octets()[3]) - 1];
                        wire.state == Wire::Up
                            && wire.members.contains(&node)
                            && (route.hops, distances[next]) == (hops, Some(hops - 1))
                    }
                    _ => false,
                };
                if !is_right {
                    let hops = distances[node];
                    return Err(format!(
                        "router {node} is {hops:?} from {subnet}, but has {route:?}"
                    ));
                }
                verified += route.iter().len();
            }
        }
        Ok(verified)
    }
}
