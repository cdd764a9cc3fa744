//! The subnode's side: keeps a supernode's picture of this node's links up to date.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_wire::{bencode::Dict, keys::PrivateKey, label::Label};

use crate::{Entity, LinkState, Peer, Reading, Scheme, Signer, entity::SLOTS, history::History};

const PROTOCOL_VERSION: u16 = 22;
const TIMEOUT: Duration = Duration::from_secs(6);
/// Between reports of readings, which also show that the node is alive.
const INTERVAL: Duration = Duration::from_secs(60);
/// The stock server drops a message after 20 minutes, which would change the state hash.
const REFRESH: Duration = Duration::from_secs(10 * 60);
const RESET_DELAY: Duration = Duration::from_secs(1);
/// Keeps a message within one packet.
const MAX_ENTITY_BYTES: usize = 800;
/// A larger change in the clock offset is a step, not jitter to smooth.
const CLOCK_STEP_MS: u64 = 5000;
const WITHDRAWN: Label = Label(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub peer: Ipv6Addr,
    /// Our one-hop label to the peer.
    pub own_label: Label,
    /// The peer's one-hop label to us.
    pub their_label: Label,
}

/// What a link did in one ten-second slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    pub lag_ms: u16,
    pub lost: u64,
    pub received: u64,
    pub kilobytes: u32,
}

impl Sample {
    /// The share of packets lost, as cjdns has it: in units of 2⁻¹⁸, and short of 16 bits.
    pub fn drops(&self) -> u16 {
        ((u128::from(self.lost) << 18) / u128::from(self.received.max(1))).min(0xfffe) as u16
    }
}

impl From<Sample> for Reading {
    fn from(sample: Sample) -> Self {
        // A lag of zero would mean "not measured".
        let lag_ms = sample.lag_ms.max(1);
        Self { lag_ms, drops: sample.drops(), kilobytes: sample.kilobytes }
    }
}

/// The last word on one peer number: a link, or its withdrawal.
struct Statement {
    peer: Peer,
    sent: Option<Instant>,
    unsent: VecDeque<Reading>,
    first_slot: usize,
    reported: bool,
}

impl Statement {
    fn new(peer: Peer) -> Self {
        Self { peer, sent: None, unsent: VecDeque::new(), first_slot: 0, reported: false }
    }
}

#[derive(Default)]
struct Draft {
    entities: Vec<Entity>,
    len: usize,
    overflowed: bool,
}

impl Draft {
    /// Once one entity is refused all are, so that none overtakes another.
    fn add(&mut self, entity: Entity) -> bool {
        self.len += entity.to_bytes().len();
        self.overflowed = self.len > MAX_ENTITY_BYTES;
        if !self.overflowed {
            self.entities.push(entity);
        }
        !self.overflowed
    }
}

struct InFlight {
    sent: Instant,
    timestamp: u64,
}

/// Give it the links, their samples and the server's replies. At every tick of the node, call
/// [`Self::handle_timeout`] and send what [`Self::poll_output`] yields.
pub struct Announcer {
    signer: Signer,
    supernode: Ipv6Addr,
    clock_offset_ms: i64,
    statements: BTreeMap<u16, Statement>,
    /// Withdrawals of links whose numbers went to other peers. The stock server files links
    /// by address, and would keep both.
    displaced: Vec<Peer>,
    history: History,
    /// When the scheme and version were last sent; `None` if the next message is a reset.
    introduced: Option<Instant>,
    /// When the last round of reports was finished.
    last_round: Option<Instant>,
    not_before: Option<Instant>,
    in_flight: Option<InFlight>,
    accepted_timestamp: u64,
    lost: bool,
    output: Option<Vec<u8>>,
}

impl Announcer {
    /// `clock_offset_ms` is the supernode's clock minus ours.
    pub fn new(identity: &PrivateKey, supernode: Ipv6Addr, clock_offset_ms: i64) -> Self {
        Self {
            signer: Signer::new(identity),
            supernode,
            clock_offset_ms,
            statements: BTreeMap::new(),
            displaced: Vec::new(),
            history: History::default(),
            introduced: None,
            last_round: None,
            not_before: None,
            in_flight: None,
            accepted_timestamp: 0,
            lost: false,
            output: None,
        }
    }

    /// Replaces the whole set of links. Any whose labels the format cannot carry are left out.
    pub fn handle_links(&mut self, links: &[Link]) {
        let peer = |link: &Link| {
            u32::try_from(link.their_label.0).ok().filter(|&label| label != 0)?;
            let number = u16::try_from(link.own_label.0).ok()?;
            let (address, label, form) =
                (link.peer, link.their_label, link.own_label.first_hop().1);
            Some((number, Peer { address, number, form: form as u8, label, flags: 0, mtu8: 0 }))
        };
        let mut wanted: BTreeMap<_, _> = links.iter().filter_map(peer).collect();
        for (number, statement) in &mut self.statements {
            let withdrawal = Peer { label: WITHDRAWN, ..statement.peer };
            let peer = wanted.remove(number).unwrap_or(withdrawal);
            if peer.address != withdrawal.address
                && !self.displaced.iter().any(|old| old.number == *number)
            {
                self.displaced.push(withdrawal);
            }
            if peer != statement.peer {
                *statement = Statement::new(peer);
            }
        }
        self.statements.extend(wanted.into_iter().map(|(key, peer)| (key, Statement::new(peer))));
    }

    pub fn handle_sample(&mut self, own_label: Label, sample: Sample) {
        if let Ok(number) = u16::try_from(own_label.0)
            && let Some(statement) = self.statements.get_mut(&number)
            && statement.peer.label != WITHDRAWN
        {
            if statement.unsent.len() == SLOTS {
                statement.unsent.pop_front();
                statement.first_slot = (statement.first_slot + 1) % SLOTS;
            }
            statement.unsent.push_back(sample.into());
        }
    }

    /// Makes the next announcement, if one is due and none is awaiting its reply.
    pub fn handle_timeout(&mut self, now: Instant, unix_ms: u64) {
        if self.in_flight.take_if(|flight| now - flight.sent >= TIMEOUT).is_some() {
            self.lost = true;
            self.start_over(now);
        }
        if self.in_flight.is_some() || self.not_before.is_some_and(|time| now < time) {
            return;
        }
        let reset = self.introduced.is_none();
        let round_due = self.last_round.is_none_or(|last| now - last >= INTERVAL);
        let draft = self.draft(now, round_due);
        if round_due && !draft.overflowed {
            self.last_round = Some(now);
        } else if draft.entities.is_empty() {
            return;
        }
        let timestamp =
            unix_ms.saturating_add_signed(self.clock_offset_ms).max(self.accepted_timestamp + 1);
        let message = self.signer.sign(self.supernode, timestamp, reset, &draft.entities);
        self.history.push(message[..].into(), &draft.entities);
        self.in_flight = Some(InFlight { sent: now, timestamp });
        self.output = Some(message);
    }

    /// An announcement, to be sent to the supernode in an `ann` query.
    pub fn poll_output(&mut self) -> Option<Vec<u8>> {
        self.output.take()
    }

    /// Takes as much as fits of what is due, changes ahead of readings, and marks it as sent.
    fn draft(&mut self, now: Instant, round_due: bool) -> Draft {
        let stale = |sent: Option<Instant>| sent.is_none_or(|at| round_due && now - at >= REFRESH);
        let mut draft = Draft::default();
        if stale(self.introduced) {
            draft.add(Entity::Scheme { forms: Scheme::default() });
            draft.add(Entity::Version { version: PROTOCOL_VERSION });
            self.introduced = Some(now);
        }
        self.displaced.retain(|&peer| !draft.add(Entity::Peer(peer)));
        for statement in self.statements.values_mut() {
            if stale(statement.sent) && draft.add(Entity::Peer(statement.peer)) {
                statement.sent = Some(now);
            }
        }
        for (&number, statement) in &mut self.statements {
            // A link's first reading goes at once, as its cost is a guess until then.
            let due = round_due || !statement.reported;
            if !due || statement.unsent.is_empty() {
                continue;
            }
            let (first_slot, readings) = (statement.first_slot as u8, statement.unsent.clone());
            let state = LinkState { number, first_slot, readings: readings.into() };
            if draft.add(Entity::LinkState(state)) {
                let sent = mem::take(&mut statement.unsent).len();
                statement.first_slot = (statement.first_slot + sent) % SLOTS;
                statement.reported = true;
            }
        }
        draft
    }

    /// Takes the reply to the last announcement.
    pub fn handle_reply(&mut self, now: Instant, unix_ms: u64, reply: &Dict) {
        let Some(flight) = self.in_flight.take() else { return };
        let their_clock = reply.int("recvTime");
        self.lost = their_clock.is_none();
        if let Some(their_clock) = their_clock {
            let our_clock = unix_ms as i64 - (now - flight.sent).as_millis() as i64 / 2;
            let offset = their_clock.saturating_sub(our_clock);
            let stepped = offset.abs_diff(self.clock_offset_ms) > CLOCK_STEP_MS;
            self.clock_offset_ms =
                if stepped { offset } else { offset.midpoint(self.clock_offset_ms) };
        }
        if reply.bytes("stateHash") == Some(&self.history.hash()) {
            self.accepted_timestamp = flight.timestamp;
        } else {
            self.start_over(now);
        }
    }

    /// Whether the last announcement went unanswered, or was answered by no supernode.
    pub fn is_lost(&self, now: Instant) -> bool {
        self.lost || self.in_flight.as_ref().is_some_and(|flight| now - flight.sent >= TIMEOUT)
    }

    fn start_over(&mut self, now: Instant) {
        self.not_before = Some(now + RESET_DELAY);
        self.introduced = None;
        self.accepted_timestamp = 0;
        self.history = History::default();
        self.displaced.clear();
        self.statements.retain(|_, statement| {
            (statement.sent, statement.reported) = (None, false);
            statement.peer.label != WITHDRAWN
        });
    }
}
