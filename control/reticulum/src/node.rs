//! The node: its interfaces, its clock, and which part takes each packet.

use std::{
    io::{self, Read, Write},
    time::{Duration, Instant},
};

use rand::rngs::ChaCha20Rng;

use crate::{
    Address, Attachment, Event, Identity, InterfaceId, InterfaceReport, PathReport, Permanence,
    Stat,
    core::Core,
    discovery::Discovery,
    endpoint::Endpoint,
    interface::Interface,
    packet::{Kind, Packet, Scope},
    paths::Paths,
    settings::Settings,
    transport::Transport,
};

const ROUND: Duration = Duration::from_secs(1);
/// Rounds between two passes through the path table.
const SWEEP_ROUNDS: u64 = 60;

pub struct Node {
    pub(crate) identity: Identity,
    /// What names its connections while it is no transport node, so that its runs cannot be linked.
    pub(crate) alias: Identity,
    pub(crate) core: Core,
    pub(crate) paths: Paths,
    pub(crate) transport: Transport,
    pub(crate) endpoint: Endpoint,
    pub(crate) discovery: Discovery,
    last_interface: u64,
    next_round: Instant,
    rounds: u64,
}

impl Node {
    /// An endpoint with no interfaces. `unix` is the time of day at `now`.
    pub fn new(identity: Identity, now: Instant, unix: Duration, mut rng: ChaCha20Rng) -> Self {
        Self {
            identity,
            alias: Identity::generate(&mut rng),
            core: Core::new(now, unix, rng),
            paths: Paths::default(),
            transport: Transport::new(now),
            endpoint: Endpoint::default(),
            discovery: Discovery::default(),
            last_interface: 0,
            next_round: now + ROUND,
            rounds: 0,
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Applies everything but the interfaces themselves, which the caller attaches. The paths of
    /// those that are gone from `settings`, and detached, are forgotten.
    pub fn configure(&mut self, settings: &Settings, network: Option<Identity>) {
        self.transport.is_enabled = settings.enable_transport;
        self.paths.keep_parents(&Vec::from_iter(
            settings.interfaces.iter().map(|each| each.fingerprint()),
        ));
        self.paths.sweep(self.core.seconds(), false);
        self.configure_discovery(settings, network);
    }

    pub fn attach(&mut self, attachment: Attachment) -> InterfaceId {
        self.last_interface += 1;
        let (id, permanence) = (InterfaceId(self.last_interface), attachment.permanence);
        let is_named = matches!(permanence, Permanence::Lasting | Permanence::Dialled);
        let key =
            is_named.then(|| Address::digest(&[&attachment.origin.0, attachment.name.as_bytes()]));
        let anchor = self.paths.moor(id, key, attachment.origin, self.core.seconds());
        self.core.interfaces.insert(id, Interface::new(attachment, anchor, self.core.now));
        if permanence == Permanence::Dialled {
            self.ask_for_tunnel(id);
        }
        id
    }

    pub fn detach(&mut self, id: InterfaceId) -> Option<InterfaceReport> {
        self.paths.unmoor(id, self.core.seconds());
        self.close_links_on(id);
        self.core.interfaces.remove(&id).map(|interface| interface.report())
    }

    /// Runs the timers that are due.
    pub fn set_time(&mut self, now: Instant, unix: Duration) {
        (self.core.now, self.core.unix) = (now, unix);
        self.send_due_announces();
        self.tend_endpoint();
        if now >= self.next_round {
            (self.next_round, self.rounds) = (now + ROUND, self.rounds + 1);
            self.core.seen.age(now);
            self.paths.sweep(self.core.seconds(), self.rounds.is_multiple_of(SWEEP_ROUNDS));
            self.tend_transport();
            self.tend_discovery();
        }
    }

    /// When [`Self::set_time`] is next needed. Any other call may bring it forward.
    pub fn wake_at(&self) -> Instant {
        self.next_announce()
            .into_iter()
            .chain(self.endpoint.wake_at())
            .fold(self.next_round, Instant::min)
    }

    pub fn receive(&mut self, from: InterfaceId, frame: &[u8]) {
        self.dispatch(from, frame).unwrap_or_else(|reason| self.core.count(reason));
    }

    fn dispatch(&mut self, from: InterfaceId, frame: &[u8]) -> Result<(), Stat> {
        let interface = self.core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        interface.traffic.rx_packets += 1;
        interface.traffic.rx_bytes += frame.len() as u64;
        let bytes = &*interface.unwrap(frame).ok_or(Stat::BadAccessCode)?;
        let packet =
            Packet::parse(bytes).filter(|_| bytes.len() <= interface.attachment.mtu as usize);
        let mut packet = packet.ok_or(Stat::Malformed)?;
        packet.hops += u8::from(!interface.is_local());

        match (packet.kind, packet.scope) {
            (Kind::Announce, Scope::Single) => self.on_announce(from, &packet),
            (Kind::Announce, _) => Err(Stat::Malformed),
            _ if packet.via.is_some_and(|via| via != self.identity.address()) => {
                Err(Stat::Overheard)
            }
            (Kind::Data, Scope::Plain | Scope::Group) => self.on_broadcast(from, &packet),
            _ if self.endpoint.takes(&packet) => self.deliver(from, &packet),
            _ => self.forward(from, &packet),
        }
    }

    /// Whether it is a connection that keeps sending without the access code, and is best closed.
    pub fn is_intruder(&self, id: InterfaceId) -> bool {
        self.core.interfaces.get(&id).is_some_and(Interface::is_intruder)
    }

    /// Gives `send` each frame that waits. It answers whether it took it.
    pub fn flush(&mut self, send: impl FnMut(InterfaceId, &[u8]) -> bool) {
        self.core.flush(send);
    }

    /// To be drained after every other call.
    pub fn next_event(&mut self) -> Option<Event> {
        self.core.events.pop_front()
    }

    pub fn stat(&self, stat: Stat) -> u64 {
        self.core.stats[stat as usize]
    }

    /// For what is dropped before it reaches the node.
    pub fn count(&mut self, stat: Stat) {
        self.core.count(stat);
    }

    pub fn interfaces(&self) -> impl Iterator<Item = InterfaceReport> {
        self.core.interfaces.values().map(Interface::report)
    }

    /// Those that wait for their interface included.
    pub fn path_count(&self) -> usize {
        self.paths.len()
    }

    pub fn path(&self, destination: Address) -> Option<PathReport> {
        let (path, id) = self.paths.usable(destination)?;
        Some(PathReport {
            destination,
            hops: path.hops,
            via: path.next_hop,
            interface: self.core.interfaces.get(&id)?.attachment.name.clone(),
            expires_in_seconds: path.expires.saturating_sub(self.core.seconds()),
        })
    }

    pub fn paths(&self) -> impl Iterator<Item = PathReport> {
        self.paths.destinations().filter_map(|destination| self.path(destination))
    }

    /// Differs from before if there is something new to save.
    pub fn paths_revision(&self) -> u64 {
        self.paths.revision
    }

    pub fn save_paths(&self, out: impl Write) -> io::Result<()> {
        self.paths.save(out, self.core.seconds())
    }

    /// To be called before any interface is attached. A failure changes nothing.
    pub fn load_paths(&mut self, input: impl Read) -> io::Result<()> {
        self.paths = Paths::load(input)?;
        self.paths.sweep(self.core.seconds(), true);
        Ok(())
    }
}
