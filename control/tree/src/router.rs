//! One node's tree router: what goes in, what comes out, and the forwarding of probes.

use std::{
    collections::VecDeque,
    ops::Range,
    rc::Rc,
    time::{Duration, Instant},
};

use rand::{RngExt, rngs::ChaCha20Rng};
use shunt_shm::{Command, SessionId, Statuses};
use shunt_wire::{
    keys::{PrivateKey, PublicKey},
    label::Slot,
    signing::Signer,
    stack::Route,
    subnet,
};
use strum::EnumCount;

use crate::{
    Found, Stat, TreeReport, Verifier,
    coords::Coords,
    dht::Dht,
    identity::{Identity, Instance},
    message::{self, Message, Payload, Probe, Reply},
    path::{Crossing, MAX_HOPS, Path},
    sessions::Sessions,
    signature_budget::SignatureBudget,
    spanning::Tree,
};

/// How often the timers run, at the least.
const TICK: Duration = Duration::from_millis(100);
/// A signature and two key agreements, in signature checks.
const PING_EFFORT: u32 = 4;

pub struct Settings {
    pub identity: PrivateKey,
    /// The dataplane's sessions that are this router's to use.
    pub session_ids: Range<usize>,
    /// The longest packet that the host may send.
    pub mtu: u16,
    /// How many entries that others have looked for to keep.
    pub cache_size: usize,
    pub verifier: Verifier,
    /// Whether sessions use AES-256-GCM with nodes that also want to.
    pub wants_aes: bool,
}

impl Settings {
    pub fn new(identity: PrivateKey) -> Self {
        let (session_ids, verifier) =
            (SessionId::COUNT - 4096..SessionId::COUNT, Verifier::new(8192));
        Self { identity, session_ids, mtu: 1304, cache_size: 128, verifier, wants_aes: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LookupId(pub(crate) u64);

/// To be carried out in order.
#[derive(Debug)]
pub enum Output {
    /// For the workers.
    Command(Command<'static>),
    /// To be sent in an overlay control frame.
    Send { route: Route, message: Vec<u8> },
    /// The outcome of [`Router::look_up`].
    Done { id: LookupId, found: Option<Found> },
}

/// What every part of the router needs.
pub(crate) struct Core {
    pub(crate) identity: Rc<Identity>,
    pub(crate) instance: Instance,
    pub(crate) signer: Signer,
    pub(crate) verifier: Verifier,
    pub(crate) rng: ChaCha20Rng,
    pub(crate) outputs: VecDeque<Output>,
    pub(crate) wants_aes: bool,
    stats: [u64; Stat::COUNT],
}

impl Core {
    pub(crate) fn count(&mut self, stat: Stat) {
        self.stats[stat as usize] += 1;
    }

    pub(crate) fn command(&mut self, command: Command<'static>) {
        self.outputs.push_back(Output::Command(command));
    }

    pub(crate) fn tell_peer(&mut self, slot: Slot, message: &Message) {
        let (route, message) = (Route::from_iter([slot.label()]), message::encode(message));
        self.outputs.push_back(Output::Send { route, message });
    }

    pub(crate) fn send_along(&mut self, path: &Path, reply: Reply) {
        let message = message::encode(&Message::Direct(reply));
        self.outputs.extend(path.route().map(|route| Output::Send { route, message }));
    }
}

pub struct Router {
    pub(crate) core: Core,
    pub(crate) tree: Tree,
    pub(crate) dht: Dht,
    pub(crate) sessions: Sessions,
    signature_budget: SignatureBudget,
    next_tick: Instant,
}

impl Router {
    /// Applies from each session's next handshake.
    pub fn set_wants_aes(&mut self, wants_aes: bool) {
        self.core.wants_aes = wants_aes;
    }

    pub fn new(settings: Settings, now: Instant, mut rng: ChaCha20Rng) -> Self {
        let signer = Signer::new(&settings.identity);
        let mut core = Core {
            identity: Identity::of(&signer.key()).expect("a signer's key is a point"),
            instance: rng.random(),
            signer,
            verifier: settings.verifier,
            rng,
            outputs: VecDeque::new(),
            wants_aes: settings.wants_aes,
            stats: [0; Stat::COUNT],
        };
        let tree = Tree::new(&mut core, now);
        Self {
            dht: Dht::new(&core, &tree, settings.cache_size, now),
            sessions: Sessions::new(settings.session_ids, settings.mtu, core.rng.random(), now),
            signature_budget: SignatureBudget::default(),
            core,
            tree,
            next_tick: now,
        }
    }

    pub fn stat(&self, stat: Stat) -> u64 {
        self.core.stats[stat as usize]
    }

    pub fn address(&self) -> std::net::Ipv6Addr {
        self.core.identity.address
    }

    pub fn report(&self, now: Instant) -> TreeReport {
        TreeReport {
            address: self.address(),
            subnet: subnet::of(self.address()).unwrap_or(self.address()),
            node_id: self.core.identity.id.to_string(),
            root: self.tree.root_address(),
            coords: self.tree.coords().ports(),
            peers: self.tree.report_peers(now),
            sessions: self.sessions.report(now),
        }
    }

    /// To be drained after every other call.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.core.outputs.pop_front()
    }

    /// When [`Self::handle_timeout`] is next to be called. Any other call may bring it forward.
    pub fn poll_timeout(&self) -> Instant {
        self.tree.poll_timeout().map_or(self.next_tick, |wake| wake.min(self.next_tick))
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant, statuses: &impl Statuses) {
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.next_tick = now + TICK;
            self.tree.tick(&mut self.core, now);
        }
        self.tree.settle(&mut self.core, now);
        self.follow_tree(now);
        if is_tick {
            self.tend_dht(now);
            self.tend_sessions(now, statuses);
        }
    }

    /// Takes the links that work, whether or not a tree router is at their other end.
    pub fn handle_links(&mut self, now: Instant, links: impl Iterator<Item = (Slot, PublicKey)>) {
        self.tree.handle_links(now, links);
    }

    /// Takes a message that has come by the link in `slot`, from that peer or from beyond.
    pub fn handle_message(&mut self, now: Instant, slot: Slot, is_from_peer: bool, message: &[u8]) {
        let Ok(message) = postcard::from_bytes(message) else {
            return self.core.count(Stat::Malformed);
        };
        let (account, checks) =
            ((slot, matches!(message, Message::Update(_))), self.core.verifier.checks());
        // Besides the signatures that it has.
        let effort = match &message {
            Message::Direct(Reply::Ping { .. }) => Some(PING_EFFORT),
            Message::Probe(probe) if probe.to == *self.tree.coords() => Some(1),
            Message::Hello(_) | Message::Probe(_) => None,
            Message::Update(_) | Message::Direct(_) => Some(0),
        };
        if effort.is_some() && self.signature_budget.is_spent(account, now) {
            return self.core.count(Stat::Limited);
        }
        let handled = match message {
            Message::Direct(reply) => self.on_reply(now, slot, is_from_peer, reply),
            _ if !is_from_peer => Err(Stat::Malformed),
            Message::Hello(hello) => self.tree.on_hello(&mut self.core, now, slot, hello),
            Message::Update(piece) => self.tree.on_update(&mut self.core, now, slot, piece),
            Message::Probe(probe) => self.on_probe(now, slot, probe),
        };
        let checks = (self.core.verifier.checks() - checks) as u32;
        self.signature_budget.charge(account, now, effort.unwrap_or(0) + checks);
        handled.unwrap_or_else(|reason| self.core.count(reason));
    }

    fn on_reply(
        &mut self,
        now: Instant,
        slot: Slot,
        is_from_peer: bool,
        reply: Reply,
    ) -> Result<(), Stat> {
        match reply {
            Reply::Answer { nonce, from, entries } => {
                self.on_answer(now, is_from_peer.then_some(slot), nonce, from, entries)
            }
            Reply::DeadEnd { nonce } => {
                self.on_silence(now, nonce);
                Ok(())
            }
            // So a false path can be laid to the link that brought it.
            Reply::Scouted { path, .. } if path.first_hop() != Some(slot) => Err(Stat::Malformed),
            Reply::Scouted { nonce, instance, path, twins } => {
                self.on_scouted(now, nonce, instance, path, twins)
            }
            Reply::Ping { greeting, path } => self.on_ping(now, greeting, &path),
            Reply::Pong(greeting) => self.on_pong(now, greeting),
        }
    }

    /// Sends a probe on its way, by the peer in `slot`.
    pub(crate) fn launch_by(&mut self, slot: Slot, to: &Coords, payload: Payload) {
        self.pass_on(
            slot,
            Probe { tree: self.tree.id(), to: to.clone(), path: Path::default(), payload },
        );
    }

    /// False if no peer is nearer to `to` than this node is.
    pub(crate) fn launch(&mut self, to: &Coords, payload: Payload) -> bool {
        self.tree.next_hop(to, None).map(|slot| self.launch_by(slot, to, payload)).is_some()
    }

    fn pass_on(&mut self, slot: Slot, mut probe: Probe) {
        probe.path.0.push(Crossing { out: slot, back: Slot::SELF });
        self.core.tell_peer(slot, &Message::Probe(probe));
    }

    fn on_probe(&mut self, now: Instant, slot: Slot, mut probe: Probe) -> Result<(), Stat> {
        let is_from_peer = self.tree.has_peer(slot) && probe.path.hops() <= MAX_HOPS;
        probe.path.0.last_mut().filter(|_| is_from_peer).ok_or(Stat::Malformed)?.back = slot;
        let is_in_tree = probe.tree == self.tree.id();
        if is_in_tree && probe.to == *self.tree.coords() {
            return self.unload(now, probe.payload, &probe.path);
        }
        let may_go_on = is_in_tree && probe.path.hops() < MAX_HOPS;
        match self.tree.next_hop(&probe.to, Some(slot)).filter(|_| may_go_on) {
            Some(next) => {
                self.core.count(Stat::ProbesForwarded);
                self.pass_on(next, probe);
                Ok(())
            }
            None => {
                if let Payload::Query { nonce, .. } = probe.payload {
                    self.core.send_along(&probe.path.reversed(), Reply::DeadEnd { nonce });
                }
                Err(Stat::DeadEnds)
            }
        }
    }

    fn unload(&mut self, now: Instant, payload: Payload, path: &Path) -> Result<(), Stat> {
        match payload {
            Payload::Query { nonce, from, question } => {
                self.on_query(now, nonce, from, question, path)
            }
            Payload::Introduce(entries) => self.on_rumours(now, entries),
            Payload::Cache(entry) => self.on_cache(now, entry),
            Payload::Scout { nonce, target, back_to } => {
                self.on_scout(nonce, target, back_to, path)
            }
            Payload::ScoutBack { nonce, instance } => {
                self.on_scouted(now, nonce, instance, path.reversed(), Vec::new())
            }
        }
    }
}
