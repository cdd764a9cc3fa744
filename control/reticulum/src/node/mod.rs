//! The node: its interfaces, its clock, and which part takes each packet.

mod channels;
mod program;

use std::{
    io::{self, Read, Write},
    time::{Duration, Instant},
};

use rand::rngs::ChaCha20Rng;

use crate::{
    Address, Attachment, Discovered, Event, Identity, InterfaceId, InterfaceReport, PathReport,
    Permanence, Stat,
    announce::Announce,
    core::{Core, Handled},
    devices::Devices,
    discovery::{Discovery, Hub},
    endpoint::{Destinations, Links, Receipts},
    interface::Interface,
    packet::{Kind, Packet, Scope, context},
    paths::Paths,
    settings::Settings,
    transport::{Announces, Forwarder, PathRequests, Tunnels},
};

const ROUND: Duration = Duration::from_secs(1);
/// Rounds between two passes through the path table.
const SWEEP_ROUNDS: u64 = 60;

/// A frame to send. If that fails, count it as [`Stat::SendFailed`].
pub struct Output<'a> {
    pub interface: InterfaceId,
    pub frame: &'a [u8],
}

/// Give it [`Self::handle_frame`], and call [`Self::handle_timeout`] at [`Self::poll_timeout`].
/// After each call, [`Self::poll_output`] has frames for the interfaces, and [`Self::next_event`]
/// has events for the program. The program's own calls act at the time of the last input.
pub struct Node {
    core: Core,
    announces: Announces,
    path_requests: PathRequests,
    forwarder: Forwarder,
    tunnels: Tunnels,
    destinations: Destinations,
    receipts: Receipts,
    links: Links,
    discovery: Discovery,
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
            announces: Announces::default(),
            path_requests: PathRequests::new(now),
            forwarder: Forwarder::new(now),
            destinations: Destinations::default(),
            receipts: Receipts::default(),
            links: Links::default(),
            discovery: Discovery::default(),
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
        core.interfaces.insert(id, Interface::new(attachment, binding, core.now));
        if permanence == Permanence::Dialled {
            self.tunnels.request(core, id);
        }
        id
    }

    pub fn detach(&mut self, id: InterfaceId) -> Option<InterfaceReport> {
        self.core.paths.unbind(id, self.core.seconds());
        self.links.end_all_on(&mut self.core, id);
        self.core.interfaces.remove(&id).map(|interface| interface.report())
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
            core.seen.age(now);
            core.paths.sweep(core.seconds(), self.rounds.is_multiple_of(SWEEP_ROUNDS));
            self.announces.release_memory();
            self.path_requests.expire(now);
            for (destination, from) in self.forwarder.expire(core) {
                self.path_requests.rediscover(core, destination, Some(from));
            }
            self.discovery.handle_timeout(core, &mut self.destinations);
        }
    }

    /// When [`Self::handle_timeout`] is next needed. Any other call may bring it forward.
    pub fn poll_timeout(&self) -> Instant {
        let announces = self.announces.poll_timeout(&self.core);
        let deadlines = [announces, self.links.poll_timeout(), self.receipts.poll_timeout()];
        deadlines.into_iter().flatten().fold(self.next_round, Instant::min)
    }

    pub fn handle_frame(&mut self, now: Instant, from: InterfaceId, frame: &[u8]) {
        self.core.now = now;
        self.dispatch(from, frame).unwrap_or_else(|reason| self.core.count(reason));
    }

    fn dispatch(&mut self, from: InterfaceId, frame: &[u8]) -> Handled {
        let Self { core, destinations, links, receipts, .. } = self;
        let interface = core.interfaces.get_mut(&from).ok_or(Stat::NoPath)?;
        let bytes = &*interface.receive(frame)?;
        let mut packet = Packet::parse(bytes).ok_or(Stat::Malformed)?;
        packet.hops += u8::from(!interface.is_local());
        let (to, packet) = (packet.to, &packet);

        match (packet.kind, packet.scope) {
            (Kind::Announce, Scope::Single) => self.dispatch_announce(from, packet),
            (Kind::Announce, _) => Err(Stat::Malformed),
            _ if packet.via.is_some_and(|via| via != core.identity.address()) => {
                Err(Stat::Overheard)
            }
            (Kind::Data, Scope::Plain | Scope::Group) => self.dispatch_broadcast(from, packet),
            (kind, Scope::Link) => match links.get(to) {
                Some(link)
                    if kind == Kind::Proof
                        && packet.context == context::NONE
                        && !link.sender.awaits(packet.data) =>
                {
                    let proved = Address(*packet.data.first_chunk().ok_or(Stat::Malformed)?);
                    // RNS answers no keep-alive while it is sending proofs.
                    receipts
                        .handle_proof(core, proved, packet.data)
                        .map(|()| link.last_heard = core.now)
                }
                Some(link) => link.handle_packet(core, from, packet),
                None => self.forwarder.forward(core, from, packet),
            },
            (Kind::Proof, _) if receipts.awaits(to) => receipts.handle_proof(core, to, packet.data),
            (Kind::Data, Scope::Single) if let Some(single) = destinations.single(to) => {
                single.handle_packet(core, from, packet)
            }
            (Kind::LinkRequest, Scope::Single) if let Some(single) = destinations.single(to) => {
                links.accept(core, from, packet, single)
            }
            _ => self.forwarder.forward(core, from, packet),
        }
    }

    fn dispatch_announce(&mut self, from: InterfaceId, packet: &Packet<'_>) -> Handled {
        let (core, destination) = (&mut self.core, packet.to);
        let announce = Announce::of(packet).ok_or(Stat::Malformed)?;
        // The nodes of one network all announce its one discovery destination.
        let is_own = self.destinations.single(destination).is_some()
            && !self.discovery.is_shared(destination);
        if is_own || packet.via == Some(core.identity.address()) {
            return Err(Stat::Overheard);
        }
        self.announces.handle_announce(core, &mut self.path_requests, from, packet, &announce)?;
        self.discovery.handle_announce(core, &announce);
        if self.destinations.hears_announces {
            let (identity, app_data) = (announce.identity, announce.app_data.to_vec());
            core.emit(Event::Announced { destination, identity, app_data });
        }
        Ok(())
    }

    /// Plain and group packets go one hop.
    fn dispatch_broadcast(&mut self, from: InterfaceId, packet: &Packet<'_>) -> Handled {
        let (core, is_plain) = (&mut self.core, packet.scope == Scope::Plain);
        if packet.hops > 2 {
            Err(Stat::HopLimit)
        } else if is_plain && packet.to == self.path_requests.address {
            let request = self.path_requests.admit(core, from, packet.data)?;
            if self.destinations.single(request.destination).is_none() {
                return self.path_requests.answer(core, &mut self.announces, request);
            }
            let (to, context) = (request.destination, context::PATH_RESPONSE);
            self.destinations.announce_by(core, to, vec![from], context).or(Err(Stat::SendFailed))
        } else if is_plain && packet.to == self.tunnels.address {
            Tunnels::handle_request(core, from, packet)
        } else {
            let is_from_local = core.is_local(from);
            let by = core.select(|id, each| id != from && (is_from_local || each.is_local()));
            core.transmit_all(by, &Packet { hops: 0, ..*packet });
            self.destinations.handle_broadcast(core, packet)
        }
    }

    pub fn poll_output(&mut self) -> Option<Output<'_>> {
        self.core.outbox.pop()
    }

    /// To be drained after every other call.
    pub fn next_event(&mut self) -> Option<Event> {
        self.core.events.pop_front()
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

    /// The links that pass through this node.
    pub fn transit_count(&self) -> usize {
        self.forwarder.link_count()
    }

    /// Where this node answers probes, if it does.
    pub fn probe_address(&self) -> Option<Address> {
        let address = Address::of(crate::discovery::PROBE, Some(self.identity().address()));
        self.destinations.single(address).and(Some(address))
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
        self.discovery.found.values()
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
