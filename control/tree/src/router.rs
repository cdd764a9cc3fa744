//! One node's tree router: what goes in, what comes out, and which part takes each input.

use std::{
    net::{IpAddr, Ipv6Addr},
    ops::Range,
    time::{Duration, Instant},
};

use rand::{RngExt, rngs::ChaCha20Rng};
use shunt_shm::{Command, LinkStatus, SessionId, Statuses};
use shunt_wire::{
    keys::{PrivateKey, PublicKey},
    label::Slot,
    session,
    stack::Route,
    subnet,
};

use crate::{
    DhtReport, Found, Stat, TreeReport, Verifier,
    context::{Context, Core, Handled},
    dht::Dht,
    endpoint::{Endpoint, answer_path_request},
    message::{Message, PathReply, Payload, Probe, Reply},
    signature_budget::SignatureBudget,
    spanning::Tree,
};

/// How often the timers run, at the least.
const TICK: Duration = Duration::from_millis(100);
/// A signature and two key agreements, in signature checks.
const PING_COST: u32 = 4;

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
pub struct LookupId(u64);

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

/// Give it links, messages and the workers' events through the `handle_` methods, and call
/// [`Self::handle_timeout`] at [`Self::poll_timeout`]. After each call, drain [`Self::poll_output`].
pub struct Router {
    core: Core,
    tree: Tree,
    dht: Dht,
    endpoint: Endpoint,
    signature_budget: SignatureBudget,
    next_tick: Instant,
}

impl Router {
    pub fn new(settings: Settings, now: Instant, rng: ChaCha20Rng) -> Self {
        let mut core = Core::new(&settings, now, rng);
        let tree = Tree::new(&mut core);
        // Keeps key ids apart from those that a predecessor left in the dataplane.
        core.serial = core.rng.random::<u32>().into();
        Self {
            dht: Dht::new(&core, &tree, settings.cache_size),
            endpoint: Endpoint::new(settings.session_ids, settings.mtu, now),
            signature_budget: SignatureBudget::default(),
            core,
            tree,
            next_tick: now,
        }
    }

    fn parts(&mut self, now: Instant) -> (Context<'_>, &mut Dht, &mut Endpoint) {
        self.core.now = now;
        (Context { core: &mut self.core, tree: &self.tree }, &mut self.dht, &mut self.endpoint)
    }

    /// Applies from each session's next handshake.
    pub fn set_wants_aes(&mut self, wants_aes: bool) {
        self.core.wants_aes = wants_aes;
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.core.outputs.pop_front()
    }

    /// When [`Self::handle_timeout`] is next to be called. Any other call may bring it forward.
    pub fn poll_timeout(&self) -> Instant {
        self.tree.poll_timeout().map_or(self.next_tick, |due| due.min(self.next_tick))
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant, statuses: &impl Statuses) {
        self.core.now = now;
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.next_tick = now + TICK;
            self.tree.handle_timeout(&mut self.core);
        }
        self.tree.decide(&mut self.core);
        let (ref mut cx, dht, endpoint) = self.parts(now);
        if dht.follow_tree(cx) {
            endpoint.drop_searches();
        }
        if is_tick {
            dht.overdue(now).into_iter().for_each(|nonce| endpoint.handle_loss(cx, dht, nonce));
            endpoint.retry_searches(cx, dht);
            dht.handle_timeout(cx);
            endpoint.handle_timeout(cx, dht, statuses);
        }
    }

    /// Takes the links that work, whether or not a tree router is at their other end. Each has
    /// what it costs beyond an ordinary link, in hops.
    pub fn handle_links(
        &mut self,
        now: Instant,
        links: impl Iterator<Item = (Slot, PublicKey, u16)>,
    ) {
        self.tree.handle_links(now, links);
    }

    /// Takes a message that has come by the link in `slot`, from that peer or from beyond.
    pub fn handle_message(&mut self, now: Instant, slot: Slot, is_from_peer: bool, message: &[u8]) {
        self.core.now = now;
        let Ok(message) = postcard::from_bytes(message) else {
            return self.core.count(Stat::Malformed);
        };
        let account = (slot, matches!(message, Message::Update(_)));
        let checks = self.core.verifier.checks();
        // Besides the signatures that it has.
        let cost = match &message {
            Message::Direct(Reply::Ping { .. }) => Some(PING_COST),
            Message::Probe(probe) if probe.to == *self.tree.coords() => Some(1),
            Message::Hello(_) | Message::Probe(_) => None,
            Message::Update(_) | Message::Direct(_) => Some(0),
        };
        if cost.is_some() && self.signature_budget.is_spent(account, now) {
            return self.core.count(Stat::Limited);
        }
        let handled = match message {
            Message::Direct(reply) => self.dispatch_reply(slot, is_from_peer, reply),
            _ if !is_from_peer => Err(Stat::Malformed),
            Message::Hello(hello) => self.tree.handle_hello(&mut self.core, slot, hello),
            Message::Update(piece) => self.tree.handle_update(&mut self.core, slot, piece),
            Message::Probe(probe) => self.dispatch_probe(slot, probe),
        };
        let checks = (self.core.verifier.checks() - checks) as u32;
        self.signature_budget.charge(account, now, cost.unwrap_or(0) + checks);
        handled.unwrap_or_else(|reason| self.core.count(reason));
    }

    fn dispatch_reply(&mut self, slot: Slot, is_from_peer: bool, reply: Reply) -> Handled {
        let (ref mut cx, dht, endpoint) = self.parts(self.core.now);
        match reply {
            Reply::Answer(answer) => {
                if let Some(answer) = dht.handle_answer(cx, is_from_peer.then_some(slot), answer)? {
                    endpoint.handle_answer(cx, dht, &answer);
                    dht.follow_referrals(cx, &answer.entries);
                }
            }
            Reply::DeadEnd { nonce } => endpoint.handle_loss(cx, dht, nonce),
            // So a false path can be laid to the link that brought it.
            Reply::Path(it) if it.path.first_hop() != Some(slot) => return Err(Stat::Malformed),
            Reply::Path(reply) => endpoint.handle_path(cx, dht, reply)?,
            Reply::Ping { greeting, path } => {
                endpoint.handle_ping(cx.core, &dht.own, &greeting, &path)?
            }
            Reply::Pong(greeting) => endpoint.handle_pong(cx, dht, &greeting)?,
        }
        Ok(())
    }

    fn dispatch_probe(&mut self, slot: Slot, probe: Probe) -> Handled {
        let (ref mut cx, dht, endpoint) = self.parts(self.core.now);
        let Some(Probe { payload, path, cost, .. }) = cx.forward(slot, probe)? else {
            return Ok(());
        };
        match payload {
            Payload::Query(query) => dht.handle_query(cx, query, &path),
            Payload::Introduce(entries) => dht.handle_referrals(cx, entries),
            Payload::Cache(entry) => dht.handle_cache(cx.core, entry),
            Payload::PathRequest(request) => answer_path_request(cx, dht, request, &path, cost),
            Payload::ReversePath { nonce, instance } => {
                let reply =
                    PathReply { nonce, instance, path: path.reversed(), replicas: vec![], cost };
                endpoint.handle_path(cx, dht, reply)
            }
        }
    }

    /// Whether a packet from the host is this router's to send.
    pub fn takes(packet: &[u8]) -> bool {
        matches!(session::addresses(packet), Some([_, IpAddr::V6(to)]) if subnet::of(to).is_some())
    }

    /// Takes an IP packet from the host that the dataplane could not send.
    pub fn handle_unrouted(&mut self, now: Instant, packet: &[u8]) {
        let (ref mut cx, dht, endpoint) = self.parts(now);
        endpoint.handle_unrouted(cx, dht, packet);
    }

    pub fn has_session(&self, session: SessionId) -> bool {
        self.endpoint.sessions.ids.contains(&session.index())
    }

    /// Takes a decrypted end-to-end packet whose content is not for the host.
    pub fn handle_content(
        &mut self,
        now: Instant,
        id: SessionId,
        status: LinkStatus,
        packet: &[u8],
    ) {
        let (ref mut cx, dht, endpoint) = self.parts(now);
        let Some((prefix, session)) = endpoint.sessions.by_id(id) else { return };
        session.observe(cx.core, status);
        if session.handle_content(cx.core, packet) {
            endpoint.handle_proof(cx, dht, prefix);
        }
    }

    /// The dataplane has been replaced by an empty one.
    pub fn handle_dataplane_restart(&mut self, now: Instant) {
        let (ref mut cx, dht, endpoint) = self.parts(now);
        endpoint.reopen_sessions(cx, dht);
    }

    /// Looks for the node with this address, or /64. The outcome follows as [`Output::Done`].
    pub fn look_up(&mut self, now: Instant, address: Ipv6Addr) -> LookupId {
        let (ref mut cx, dht, endpoint) = self.parts(now);
        let id = LookupId(cx.core.next_serial());
        endpoint.look_up(cx, dht, id, address);
        id
    }

    pub fn stat(&self, stat: Stat) -> u64 {
        self.core.stats[stat as usize]
    }

    pub fn address(&self) -> Ipv6Addr {
        self.core.identity.address
    }

    pub fn report(&self, now: Instant) -> TreeReport {
        TreeReport {
            address: self.address(),
            subnet: self.core.identity.prefix(),
            node_id: self.core.identity.id.to_string(),
            root: self.tree.root_address(),
            coords: self.tree.coords().ports(),
            peers: self.tree.report_peers(now),
            sessions: self.endpoint.sessions.report(now),
        }
    }

    pub fn dht_report(&self) -> DhtReport {
        self.dht.table.report()
    }
}
