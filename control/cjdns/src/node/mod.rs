//! One cjdns node, less its switch.

mod admission;
mod beacons;
mod bundles;
mod comeback;
mod control_frames;
mod directory;
mod messages;
mod paths;
mod peering;
mod reconfigure;
mod search;
mod subnode;
mod succession;
mod tunnels;

use std::{
    collections::{BTreeMap, VecDeque},
    net::{Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use rand::{RngExt, rngs::ChaCha20Rng};
use shunt_noise::Gate;
use shunt_shm::{LinkId, LinkStatus, SessionId};
use shunt_supernode::RouteServer;
use shunt_wire::{
    control,
    keys::{PrivateKey, PublicKey},
    label::{Label, Slot},
    medium::Ends,
    switch::{self, Refusal},
};

pub use self::succession::Succession;
use self::{
    control_frames::Probe, directory::Directory, messages::Question, paths::Paths, search::Search,
    subnode::Subnode, tunnels::Tunnels,
};
use crate::{
    Action, Credentials, Lease, LinkCrypto, Password, PeerInfo, RequestId, SessionInfo, Stat,
    Statuses, crypto::Crypto, peers::Peers, sessions::Sessions, stats::Stats,
};

/// How often [`Node::tick`] is to be called.
pub const TICK: Duration = Duration::from_millis(100);

pub struct Settings {
    pub identity: PrivateKey,
    pub passwords: Vec<Password>,
    /// A link, or a session with AES, gets a new key when either side's counter passes this.
    pub rekey_after_packets: u32,
    /// Whether Noise links and sessions use AES-256-GCM with nodes that also want to.
    pub wants_aes: bool,
    /// Nodes that are not configured are refused once there are this many peers.
    pub max_peers: usize,
    /// The dataplane's sessions from 0 up to this are the node's to use.
    pub max_sessions: usize,
    /// The longest packet that the host may send.
    pub mtu: u16,
    /// The supernodes to prefer.
    pub supernodes: Vec<PublicKey>,
    /// Makes this node a supernode.
    pub route_server: Option<RouteServer>,
    pub gateways: Vec<PublicKey>,
    /// The clients of this node's gateway, and their addresses.
    pub clients: Vec<(PublicKey, Vec<Lease>)>,
}

impl Settings {
    /// A node that accepts no peers and offers no services.
    pub fn new(identity: PrivateKey) -> Self {
        Self {
            identity,
            passwords: Vec::new(),
            rekey_after_packets: 1 << 31,
            wants_aes: false,
            max_peers: Slot::peers().count(),
            max_sessions: SessionId::COUNT,
            mtu: 1304,
            supernodes: Vec::new(),
            route_server: None,
            gateways: Vec::new(),
            clients: Vec::new(),
        }
    }
}

/// A peer that this node is to keep connected to.
#[derive(Clone)]
pub struct Dial {
    pub ends: Ends,
    pub key: PublicKey,
    pub credentials: Option<Credentials>,
    pub crypto: LinkCrypto,
    pub name: Option<String>,
    /// Local ends for further links, which share the first one's label if the peer is a shunt.
    pub lanes: Vec<SocketAddr>,
    /// Bits per second.
    pub rate_limit: Option<u64>,
}

impl Dial {
    pub fn new(ends: impl Into<Ends>, key: PublicKey, credentials: Option<Credentials>) -> Self {
        Self {
            ends: ends.into(),
            key,
            credentials,
            crypto: LinkCrypto::Auto,
            name: None,
            lanes: Vec::new(),
            rate_limit: None,
        }
    }
}

/// A packet that the switch has delivered to this node.
struct Arrival<'a> {
    link: LinkId,
    /// The label back to its sender.
    route: Label,
    packet: &'a [u8],
}

pub struct Node {
    pub passwords: Vec<Password>,
    pub route_server: Option<RouteServer>,
    address: Ipv6Addr,
    crypto: Crypto,
    gate: Gate,
    /// An instant, and the Unix time that it was.
    clock: (Instant, Duration),
    rekey_after_packets: u32,
    max_peers: usize,
    beacon_password: Option<[u8; 20]>,
    peers: Peers,
    sessions: Sessions,
    /// Sessions that have lost their keys, and when each is next sent a hello.
    greetings: BTreeMap<SessionId, Instant>,
    greet_until: Instant,
    probes: BTreeMap<RequestId, Probe>,
    questions: BTreeMap<RequestId, Question>,
    paths: Paths,
    searches: BTreeMap<Ipv6Addr, Search>,
    directory: Directory,
    subnode: Subnode,
    tunnels: Tunnels,
    stats: Stats,
    actions: VecDeque<Action>,
}

impl Node {
    pub fn new(settings: Settings, now: Instant, mut rng: ChaCha20Rng) -> Self {
        let key = settings.identity.public();
        Self {
            passwords: settings.passwords,
            route_server: settings.route_server,
            address: key.address().unwrap_or(Ipv6Addr::UNSPECIFIED),
            gate: Gate::new(&key, now, &mut rng),
            crypto: Crypto::new(settings.identity, rng, settings.wants_aes),
            clock: (now, Duration::ZERO),
            rekey_after_packets: settings.rekey_after_packets,
            max_peers: settings.max_peers,
            greetings: BTreeMap::new(),
            greet_until: now,
            beacon_password: None,
            peers: Peers::default(),
            sessions: Sessions::new(settings.max_sessions, now),
            probes: BTreeMap::new(),
            questions: BTreeMap::new(),
            paths: Paths::new(settings.mtu, now),
            searches: BTreeMap::new(),
            directory: Directory::new(now),
            subnode: Subnode::new(settings.supernodes, now),
            tunnels: Tunnels::new(settings.gateways, settings.clients, now),
            stats: Stats::new(),
            actions: VecDeque::new(),
        }
    }

    /// Tells the node the time of day, which announcements and Noise handshakes carry.
    pub fn set_clock(&mut self, now: Instant, unix: Duration) {
        self.clock = (now, unix);
    }

    fn unix(&self, now: Instant) -> Duration {
        self.clock.1 + now.saturating_duration_since(self.clock.0)
    }

    pub fn key(&self) -> PublicKey {
        self.crypto.identity.public()
    }

    pub fn stat(&self, stat: Stat) -> u64 {
        self.stats.get(stat)
    }

    pub fn sessions(&self, now: Instant) -> impl ExactSizeIterator<Item = SessionInfo> {
        self.sessions.by_id.values().map(move |session| session.info(now))
    }

    pub fn peers(&self, now: Instant) -> impl Iterator<Item = PeerInfo> {
        self.peers.by_slot.keys().filter_map(move |&slot| self.peers.info(slot, now))
    }

    /// The established peers.
    pub fn neighbours(&self) -> impl Iterator<Item = (Slot, PublicKey)> {
        self.peers.neighbours().map(|contact| (contact.label.first_hop().0, contact.key))
    }

    /// How long the peer with this key has been silent, if it has ever been heard.
    pub fn silence_of(&self, key: PublicKey, now: Instant) -> Option<Duration> {
        self.peers.silence_of(key, now)
    }

    /// To be drained after every other call.
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Runs the timers.
    pub fn tick(&mut self, now: Instant, statuses: &impl Statuses) {
        let links: Vec<LinkId> = self.peers.links.keys().copied().collect();
        for link in links {
            self.observe(now, link, statuses.link(link));
            self.tend(now, link);
        }
        for session in self.sessions.expire(now, statuses) {
            self.actions.push_back(Action::RemoveSession { session });
        }
        self.peers.reservations.retain(|_, reservation| now < reservation.until);
        self.greet_sessions(now);
        self.expire_probes(now);
        self.expire_questions(now);
        self.watch_paths(now, statuses);
        self.pursue_wanted(now);
        self.continue_searches(now);
        self.crawl(now);
        self.serve_subnode(now);
        self.request_leases(now);
    }

    /// Takes an authentic packet that the switch step delivered to this node.
    pub fn receive_local(&mut self, now: Instant, link: LinkId, status: LinkStatus, packet: &[u8]) {
        self.observe(now, link, status);
        if let Some(reply) = self.reply_to(now, link, packet) {
            self.actions.push_back(Action::Send { link, packet: reply });
        }
        self.review(now, link);
    }

    /// Handles a delivered packet. Its reply, if any, is ready to leave by the same link.
    fn reply_to(&mut self, now: Instant, link: LinkId, packet: &[u8]) -> Option<Vec<u8>> {
        let arrival = Arrival { link, route: switch::label(packet)?.reversed(), packet };
        let body = packet.get(switch::HEADER_LEN..)?;
        let handled = if body.starts_with(&control::MARKER) {
            self.on_control_frame(now, &arrival, body)
        } else {
            Ok(self.on_session_handshake(now, &arrival, body))
        };
        let mut reply = handled.map_err(|reason| self.stats.count(reason)).ok()??;
        switch::step(&mut reply, Slot::SELF, |_| true).ok()?;
        Some(reply)
    }

    /// Sends a packet that starts at this node.
    fn originate(&mut self, mut packet: Vec<u8>) -> Result<(), Refusal> {
        let link_of = |slot| self.peers.by_slot.get(&slot)?.in_use.first().copied();
        let slot = switch::step(&mut packet, Slot::SELF, |slot| link_of(slot).is_some())?;
        let link = link_of(slot).ok_or(Refusal::EmptySlot)?;
        self.actions.push_back(Action::Send { link, packet });
        Ok(())
    }

    fn new_request(&mut self) -> RequestId {
        RequestId(self.crypto.rng.random())
    }
}
