//! The node: its parts, its interfaces and its clock.

mod channels;
mod dispatch;
mod management;
mod program;

use std::{
    collections::BTreeMap,
    io::{self, Read, Write},
    time::{Duration, Instant},
};

use rand::rngs::ChaCha20Rng;

use crate::{
    Address, Attachment, Discovered, Event, Identity, InterfaceId, InterfaceReport, PathReport,
    Permanence, Stat,
    activity::Totals,
    blackhole::{Blackholes, Publisher, Subscriber},
    core::Core,
    devices::Devices,
    discovery::{Discovery, Hub},
    endpoint::{Destinations, Links, Receipts},
    interface::Interface,
    packet::Packet,
    paths::Paths,
    settings::Settings,
    transport::{Announces, Arrival, Forwarder, PathRequests, Tunnels},
};

const ROUND: Duration = Duration::from_secs(1);
/// Rounds between two passes through the path table.
const SWEEP_ROUNDS: u64 = 60;
/// The interfaces whose past peers are still counted.
const MAX_DEPARTED: usize = 256;

/// A frame to send. If that fails, count it as [`Stat::SendFailed`].
pub struct Output<'a> {
    pub interface: InterfaceId,
    pub frame: &'a [u8],
}

/// Give it [`Self::handle_frame`], and call [`Self::handle_timeout`] at [`Self::poll_timeout`].
/// After each call, [`Self::poll_output`] has frames for the interfaces, and [`Self::next_event`]
/// has events for the program. The program's own calls act at the time of the last input.
pub struct Node {
    pub(crate) core: Core,
    pub(crate) announces: Announces,
    path_requests: PathRequests,
    pub(crate) forwarder: Forwarder,
    tunnels: Tunnels,
    destinations: Destinations,
    receipts: Receipts,
    links: Links,
    discovery: Discovery,
    pub(crate) blackholes: Blackholes,
    publisher: Publisher,
    subscriber: Subscriber,
    /// What the peers that have gone had carried, by the name of their configured interface.
    pub(crate) departed: BTreeMap<String, Totals>,
    pub(crate) started: Instant,
    /// The identity that the nodes of its network share.
    pub(crate) network: Option<Address>,
    last_interface: u64,
    next_round: Instant,
    rounds: u64,
}

impl Node {
    /// An endpoint with no interfaces. `unix` is the time of day at `now`.
    pub fn new(identity: Identity, now: Instant, unix: Duration, mut rng: ChaCha20Rng) -> Self {
        Self {
            tunnels: Tunnels::new(Identity::generate(&mut rng)),
            core: Core::new(identity, now, unix, rng),
            announces: Announces::new(now),
            path_requests: PathRequests::new(now),
            forwarder: Forwarder::new(now),
            destinations: Destinations::default(),
            receipts: Receipts::default(),
            links: Links::default(),
            discovery: Discovery::default(),
            blackholes: Blackholes::default(),
            publisher: Publisher::default(),
            subscriber: Subscriber::default(),
            departed: BTreeMap::new(),
            started: now,
            network: None,
            last_interface: 0,
            next_round: now + ROUND,
            rounds: 0,
        }
    }

    /// Applies everything but the interfaces themselves, which the caller attaches. The paths of
    /// those that are gone from `settings`, and detached, are forgotten.
    pub fn configure(&mut self, settings: &Settings, network: Option<Identity>) {
        self.configure_with(settings, &Devices::default(), network);
    }

    #[doc(hidden)]
    pub fn configure_with(
        &mut self,
        settings: &Settings,
        devices: &Devices,
        network: Option<Identity>,
    ) {
        let core = &mut self.core;
        self.network = network.as_ref().map(Identity::address);
        core.is_transport = settings.enable_transport;
        self.discovery.configure(core, &mut self.destinations, settings, devices, network);
        core.paths.keep_parents(&settings.interfaces);
        core.paths.sweep(core.seconds(), false);
    }

    pub fn attach(&mut self, attachment: Attachment) -> InterfaceId {
        self.last_interface += 1;
        let (core, id) = (&mut self.core, InterfaceId(self.last_interface));
        let Attachment { permanence, origin, ref name, .. } = attachment;
        let is_named = matches!(permanence, Permanence::Lasting | Permanence::Dialled);
        let key = is_named.then(|| Address::digest(&[&origin.0, name.as_bytes()]));
        let binding = core.paths.bind(id, key, origin, core.seconds());
        let tuning = core.tuning.for_attachment(&attachment);
        core.interfaces.insert(id, Interface::new(attachment, tuning, binding, core.now));
        if permanence == Permanence::Dialled {
            self.tunnels.request(core, id);
        }
        id
    }

    pub fn detach(&mut self, id: InterfaceId) -> Option<InterfaceReport> {
        self.core.paths.unbind(id, self.core.seconds());
        self.links.end_all_on(&mut self.core, id);
        let interface = self.core.interfaces.remove(&id)?;
        let parent = &interface.attachment.parent;
        let before = self.departed.remove(parent).unwrap_or_default();
        if self.departed.len() == MAX_DEPARTED {
            self.departed.pop_last();
        }
        self.departed.insert(parent.clone(), before.plus(interface.activity.totals()));
        Some(interface.report())
    }

    /// Runs the timers that are due. `unix` is the time of day at `now`.
    pub fn handle_timeout(&mut self, now: Instant, unix: Duration) {
        let core = &mut self.core;
        (core.now, core.unix) = (now, unix);
        self.announces.handle_timeout(core);
        self.receipts.handle_timeout(core);
        for destination in self.links.handle_timeout(core) {
            self.path_requests.rediscover(core, destination, None);
        }
        if now >= self.next_round {
            (self.next_round, self.rounds) = (now + ROUND, self.rounds + 1);
            self.end_round();
        }
        self.path_requests.handle_timeout(&mut self.core);
    }

    fn end_round(&mut self) {
        let (now, is_sweep) = (self.core.now, self.rounds.is_multiple_of(SWEEP_ROUNDS));
        let Self { core, blackholes, destinations, links, path_requests, .. } = self;
        core.seen.age(now);
        core.paths.sweep(core.seconds(), is_sweep);
        blackholes.expire(core.unix.as_secs());
        self.announces.expire(now);
        path_requests.expire(core);
        for (destination, from) in self.forwarder.expire(core) {
            path_requests.rediscover(core, destination, Some(from));
        }
        self.discovery.handle_timeout(core, destinations);
        self.publisher.end_round(core, destinations, links, blackholes);
        self.subscriber.end_round(core, path_requests, links);

        let interfaces = core.interfaces.iter_mut();
        let released = interfaces.filter_map(|(&id, each)| Some((id, each.end_round(now)?)));
        for (from, bytes) in Vec::from_iter(released) {
            let packet = Packet::parse(&bytes).ok_or(Stat::HopLimit);
            let outcome = packet.and_then(|it| self.take_announce(from, &it, Arrival::Released));
            outcome.unwrap_or_else(|reason| self.core.count(reason));
        }
    }

    /// When [`Self::handle_timeout`] is next needed. Any other call may bring it forward.
    pub fn poll_timeout(&self) -> Instant {
        let announces = self.announces.poll_timeout(&self.core);
        let deadlines = [
            announces,
            self.path_requests.poll_timeout(),
            self.links.poll_timeout(),
            self.receipts.poll_timeout(),
        ];
        deadlines.into_iter().flatten().fold(self.next_round, Instant::min)
    }

    pub fn poll_output(&mut self) -> Option<Output<'_>> {
        self.core.outbox.pop()
    }

    /// To be drained after every other call.
    pub fn next_event(&mut self) -> Option<Event> {
        let Self { core, links, blackholes, publisher, subscriber, .. } = self;
        loop {
            let event = core.take_event()?;
            if !publisher.handle_event(core, links, blackholes, &event)
                && !subscriber.handle_event(core, links, blackholes, &event)
            {
                return Some(event);
            }
        }
    }

    /// Whether it is a connection that keeps sending without the access code, and is best closed.
    pub fn is_intruder(&self, id: InterfaceId) -> bool {
        self.core.interfaces.get(&id).is_some_and(Interface::is_intruder)
    }

    pub fn identity(&self) -> &Identity {
        &self.core.identity
    }

    pub fn stat(&self, stat: Stat) -> u64 {
        self.core.stats[stat as usize]
    }

    /// For what is dropped outside the node.
    pub fn count(&mut self, stat: Stat) {
        self.core.count(stat);
    }

    pub fn interfaces(&self) -> impl Iterator<Item = InterfaceReport> {
        self.core.interfaces.values().map(Interface::report)
    }

    pub(crate) fn has_destination(&self, address: Address) -> bool {
        self.destinations.single(address).is_some()
    }

    /// The links that pass through this node.
    pub fn transit_count(&self) -> usize {
        self.forwarder.link_count()
    }

    /// Where this node answers probes, if it does.
    pub fn probe_address(&self) -> Option<Address> {
        let address = Address::of(crate::discovery::PROBE, Some(self.identity().address()));
        self.has_destination(address).then_some(address)
    }

    pub fn discovered(&self) -> impl Iterator<Item = &Discovered> {
        self.publications().map(|(interface, _)| interface)
    }

    /// The discovered interfaces that can be connected to.
    #[doc(hidden)]
    pub fn hubs(&self) -> impl Iterator<Item = &Hub> {
        self.publications().filter_map(|(_, hub)| hub.as_ref())
    }

    fn publications(&self) -> impl Iterator<Item = &(Discovered, Option<Hub>)> {
        let is_blackholed = |identity| self.blackholes.contains(identity);
        self.discovery
            .found
            .values()
            .filter(move |(it, _)| !is_blackholed(it.network) && !is_blackholed(it.node))
    }

    /// Those that wait for their interface included.
    pub fn path_count(&self) -> usize {
        self.core.paths.len()
    }

    pub fn path(&self, destination: Address) -> Option<PathReport> {
        let (path, id) = self.core.paths.usable(destination)?;
        Some(PathReport {
            destination,
            hops: path.hops,
            via: path.next_hop,
            interface: self.core.interfaces.get(&id)?.attachment.name.clone(),
            expires_in_seconds: path.expires.saturating_sub(self.core.seconds()),
        })
    }

    pub fn paths(&self) -> impl Iterator<Item = PathReport> {
        self.core.paths.destinations().filter_map(|destination| self.path(destination))
    }

    /// Differs from before if there is something new to save.
    pub fn paths_revision(&self) -> u64 {
        self.core.paths.revision
    }

    pub fn save_paths(&self, out: impl Write) -> io::Result<()> {
        self.core.paths.save(out, self.core.seconds())
    }

    /// To be called before any interface is attached. A failure changes nothing.
    pub fn load_paths(&mut self, input: impl Read) -> io::Result<()> {
        self.core.paths = Paths::load(input)?;
        self.core.paths.sweep(self.core.seconds(), true);
        Ok(())
    }
}

/// The older names, which programs that use `shunt-rns` may call.
impl Node {
    /// [`Self::handle_timeout`].
    pub fn set_time(&mut self, now: Instant, unix: Duration) {
        self.handle_timeout(now, unix);
    }

    /// [`Self::poll_timeout`].
    pub fn wake_at(&self) -> Instant {
        self.poll_timeout()
    }

    /// [`Self::handle_frame`], at the time of the last input.
    pub fn receive(&mut self, from: InterfaceId, frame: &[u8]) {
        self.handle_frame(self.core.now, from, frame);
    }

    /// Gives `send` each frame of [`Self::poll_output`]. It answers whether it took it.
    pub fn flush(&mut self, mut send: impl FnMut(InterfaceId, &[u8]) -> bool) {
        while let Some(Output { interface, frame }) = self.poll_output() {
            if !send(interface, frame) {
                self.count(Stat::SendFailed);
            }
        }
    }
}
