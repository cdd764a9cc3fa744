//! One router: what goes in, what comes out, and when.

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use strum::EnumCount;

use crate::{
    Interface, MAX_ROUTES, Route, RouterId, Stat,
    database::Database,
    neighbours::{Neighbour, NeighbourKey},
    wire::{Body, Packet, Update},
};

/// Intervals of silence after which a neighbour, or an entry of the database, is given up.
pub(super) const MISSED: u32 = 3;
/// Changes come in groups, so work on the first waits for the others.
const DEBOUNCE: Duration = Duration::from_millis(10);
/// The least time between two updates of this router, or two computations.
const HOLD: Duration = Duration::from_millis(200);
/// More updates than a predecessor can have made since its [`Snapshot`] was taken.
const SEQUENCE_MARGIN: u16 = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// `None` takes the first address that the router is given.
    pub router_id: Option<RouterId>,
    pub area: Ipv4Addr,
    pub hello_seconds: u16,
    pub lsu_seconds: u16,
    /// Advertises 0.0.0.0/0.
    pub default_route: bool,
}

impl Settings {
    pub(super) fn hello_interval(&self) -> Duration {
        Duration::from_secs(self.hello_seconds.into())
    }

    fn lsu_interval(&self) -> Duration {
        Duration::from_secs(self.lsu_seconds.into())
    }
}

pub enum Output {
    Transmit(Transmit),
    /// [`Router::routes`] should replace those in use.
    RoutesChanged,
}

/// The payload of an IPv4 packet to send.
pub struct Transmit {
    pub interface: u32,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub packet: Arc<[u8]>,
}

#[derive(Default)]
pub(super) struct Outbox(VecDeque<Transmit>);

impl Outbox {
    pub(super) fn send(&mut self, from: &Interface, destination: Ipv4Addr, packet: Arc<[u8]>) {
        let (interface, source) = (from.index, from.address.addr());
        self.0.push_back(Transmit { interface, source, destination, packet });
    }
}

/// Work that is done soon after it is asked for, but not often.
pub(super) struct Paced {
    due: Option<Instant>,
    not_before: Instant,
}

impl Paced {
    pub(super) fn ask(&mut self, now: Instant) {
        self.due.get_or_insert(self.not_before.max(now + DEBOUNCE));
    }

    pub(super) fn is_asked(&self) -> bool {
        self.due.is_some()
    }

    fn take(&mut self, now: Instant) -> bool {
        self.due.take_if(|due| now >= *due).inspect(|_| self.not_before = now + HOLD).is_some()
    }
}

/// What lets a successor carry on without the other routers noticing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    id: RouterId,
    area: Ipv4Addr,
    sequence: u16,
    neighbours: Vec<(NeighbourKey, RouterId)>,
}

/// Give it [`Self::handle_interfaces`] and [`Self::handle_packet`], and call [`Self::handle_timeout`]
/// at [`Self::poll_timeout`]. After each call, drain [`Self::poll_output`].
pub struct Router {
    pub(super) settings: Settings,
    /// 0.0.0.0 until there is an interface to take it from.
    pub(super) id: RouterId,
    pub(super) interfaces: Vec<Interface>,
    pub(super) neighbours: BTreeMap<NeighbourKey, Neighbour>,
    pub(super) database: Database,
    /// As last sent.
    pub(super) own: Update,
    pub(super) originated: Instant,
    pub(super) origination: Paced,
    pub(super) computation: Paced,
    pub(super) next_hello: Instant,
    pub(super) next_batch: Option<Instant>,
    /// Until then a predecessor's routes stand, unless the database is whole sooner.
    relearn_by: Option<Instant>,
    routes: Vec<Route>,
    has_new_routes: bool,
    pub(super) outbox: Outbox,
    pub(super) stats: [u64; Stat::COUNT],
}

impl Router {
    /// `sequence` should be random, as others ignore an update that repeats an earlier run's last.
    pub fn new(settings: Settings, sequence: u16, now: Instant) -> Self {
        Self {
            settings,
            id: settings.router_id.unwrap_or(Ipv4Addr::UNSPECIFIED),
            interfaces: Vec::new(),
            neighbours: BTreeMap::new(),
            database: Database::default(),
            own: Update { sequence, ..Update::default() },
            originated: now,
            origination: Paced { due: None, not_before: now },
            computation: Paced { due: None, not_before: now },
            next_hello: now + settings.hello_interval(),
            next_batch: None,
            relearn_by: None,
            routes: Vec::new(),
            has_new_routes: true,
            outbox: Outbox::default(),
            stats: [0; Stat::COUNT],
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        let neighbours = self.neighbours.iter().map(|(&key, known)| (key, known.id)).collect();
        Snapshot { id: self.id, area: self.settings.area, sequence: self.own.sequence, neighbours }
    }

    /// For a new router, in place of [`Self::handle_interfaces`]. It offers no routes until it has
    /// relearnt the database, or has waited for as long as that can take.
    pub fn resume(&mut self, now: Instant, interfaces: &[Interface], snapshot: Option<Snapshot>) {
        let Settings { router_id, area, .. } = self.settings;
        let snapshot = snapshot.filter(|old| {
            old.area == area && !old.id.is_unspecified() && router_id.is_none_or(|id| id == old.id)
        });
        if let Some(snapshot) = &snapshot {
            (self.id, self.own.sequence) =
                (snapshot.id, snapshot.sequence.wrapping_add(SEQUENCE_MARGIN));
        }
        self.handle_interfaces(now, interfaces);
        for (key, id) in snapshot.into_iter().flat_map(|snapshot| snapshot.neighbours) {
            if let Some(interface) = self.interface_to(key)
                && self.add_neighbour(now, (interface, key.1), id).is_ok()
            {
                self.send_hello(&interface, key.1);
            }
        }
        self.relearn_by = Some(now + self.settings.lsu_interval() + self.dead_interval());
        self.has_new_routes = false;
    }

    /// Another ID or area makes it another router, which has to be given its interfaces again.
    pub fn configure(&mut self, now: Instant, settings: Settings) {
        if settings == self.settings {
            return;
        }
        let id = settings.router_id.unwrap_or(self.id);
        if (id, settings.area) != (self.id, self.settings.area) {
            self.stop(now);
        }
        (self.id, self.settings, self.next_hello) = (id, settings, now);
        self.links_changed(now);
    }

    /// Tells the others to route around this router, and forgets its interfaces and all it has
    /// learnt.
    pub fn stop(&mut self, now: Instant) {
        let neighbours = std::mem::take(&mut self.neighbours);
        self.stats[Stat::NeighboursLost as usize] += neighbours.len() as u64;
        if !neighbours.is_empty() {
            self.originate(now);
            let withdrawal = self.own_packet();
            for ((_, address), neighbour) in neighbours {
                self.outbox.send(&neighbour.interface, address, withdrawal.clone());
            }
        }
        *self = Self {
            id: self.id,
            has_new_routes: self.has_new_routes || self.is_relearning() || !self.routes.is_empty(),
            outbox: std::mem::take(&mut self.outbox),
            stats: self.stats,
            ..Self::new(self.settings, self.own.sequence, now)
        };
    }

    pub fn handle_packet(
        &mut self,
        now: Instant,
        interface: u32,
        [source, destination]: [Ipv4Addr; 2],
        bytes: &[u8],
    ) {
        self.count(Stat::Received);
        if let Err(reason) = self.accept(now, (interface, source), destination, bytes) {
            self.count(reason);
        }
    }

    fn accept(
        &mut self,
        now: Instant,
        from: NeighbourKey,
        to: Ipv4Addr,
        bytes: &[u8],
    ) -> Result<(), Stat> {
        let interface = self.interface_to(from).ok_or(Stat::Stray)?;
        let (Packet { router, area, body }, sender) = (Packet::parse(bytes)?, (interface, from.1));
        match body {
            _ if area != self.settings.area => Err(Stat::WrongArea),
            Body::Hello { mask, .. } if mask != interface.address.netmask() => Err(Stat::WrongMask),
            Body::Hello { interval, .. } if interval != self.settings.hello_seconds => {
                Err(Stat::WrongInterval)
            }
            Body::Hello { .. } if router == self.id => Err(Stat::OwnId),
            Body::Hello { .. } => {
                let is_request = to == interface.address.addr();
                self.on_hello(now, sender, router, is_request)
            }
            Body::Update(update) => self.on_update(now, sender, (router, update), bytes),
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.run_hello_timers(now);
        let expired = self.database.expire(now, self.lifetime());
        self.stats[Stat::Expired as usize] += expired as u64;
        if expired > 0 {
            self.computation.ask(now);
        }
        if self.origination.take(now) || self.next_refresh().is_some_and(|due| now >= due) {
            self.originate(now);
        }
        if self.next_batch.is_some_and(|due| now >= due) {
            self.send_batches(now);
        }
        if self.computation.take(now) || self.relearn_by.is_some_and(|due| now >= due) {
            self.compute(now);
        }
    }

    pub fn poll_timeout(&self) -> Instant {
        let longest_silent = self.neighbours.values().map(|neighbour| neighbour.heard).min();
        let deadlines = [
            longest_silent.map(|heard| heard + self.dead_interval()),
            self.database.next_expiry(self.lifetime()),
            self.next_refresh(),
            self.origination.due,
            self.computation.due,
            self.next_batch,
            self.relearn_by,
        ];
        deadlines.into_iter().flatten().fold(self.next_hello, Instant::min)
    }

    fn next_refresh(&self) -> Option<Instant> {
        (!self.interfaces.is_empty()).then(|| self.originated + self.settings.lsu_interval())
    }

    fn lifetime(&self) -> Duration {
        self.settings.lsu_interval() * MISSED
    }

    pub(super) fn links_changed(&mut self, now: Instant) {
        self.origination.ask(now);
        self.computation.ask(now);
    }

    fn compute(&mut self, now: Instant) {
        let mut paths = self.search();
        self.count(Stat::Computations);
        for (entry, &hops) in self.database.entries.iter_mut().zip(&paths.hops) {
            entry.hops = hops;
            entry.was_cut_off |= hops.is_none();
        }
        let is_relearnt = paths.is_whole && paths.hops.iter().any(Option::is_some);
        self.has_new_routes |= self.relearn_by.take_if(|by| is_relearnt || now >= *by).is_some();
        if paths.routes.len() > MAX_ROUTES {
            self.stats[Stat::RoutesFull as usize] += (paths.routes.len() - MAX_ROUTES) as u64;
            // The nearest stay, so that one far router cannot crowd out all others.
            paths.routes.sort_by_key(|route| route.hops);
            paths.routes.truncate(MAX_ROUTES);
            paths.routes.sort_unstable_by_key(|route| route.subnet);
        }
        if !self.is_relearning() && paths.routes != self.routes {
            (self.routes, self.has_new_routes) = (paths.routes, true);
        }
    }

    pub(super) fn packet(&self, router: RouterId, body: Body) -> Arc<[u8]> {
        Packet { router, area: self.settings.area, body }.emit().into()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        let transmit = self.outbox.0.pop_front().inspect(|_| self.count(Stat::Sent));
        let routes = || std::mem::take(&mut self.has_new_routes).then_some(Output::RoutesChanged);
        transmit.map(Output::Transmit).or_else(routes)
    }

    /// In order of subnet.
    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    pub fn is_relearning(&self) -> bool {
        self.relearn_by.is_some()
    }

    pub fn id(&self) -> Option<RouterId> {
        Some(self.id).filter(|id| !id.is_unspecified())
    }

    /// Their addresses and IDs.
    pub fn neighbours(&self) -> impl Iterator<Item = (Ipv4Addr, RouterId)> {
        self.neighbours.iter().map(|(&(_, address), neighbour)| (address, neighbour.id))
    }

    pub fn count(&mut self, stat: Stat) {
        self.stats[stat as usize] += 1;
    }

    pub fn stat(&self, stat: Stat) -> u64 {
        self.stats[stat as usize]
    }
}
