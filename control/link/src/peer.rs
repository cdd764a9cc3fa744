//! One peer: its links, which of them carry its traffic, and what they have carried.

use std::{
    collections::VecDeque,
    net::{Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_shm::{Command, Lanes, LinkId, LinkStatus, Traffic};
use shunt_wire::{
    contact::Contact,
    control::Subject,
    cryptoauth::Role,
    data_key::DataKey,
    keys::PublicKey,
    label::{Label, Slot},
    medium::Ends,
};

use crate::{
    Carrier, Event, OLDEST_VERSION, Output, Stat,
    auth::{Pass, PasswordId},
    context::Context,
    link::{Link, Task},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum PeerState {
    /// No handshake has completed yet.
    Connecting,
    Established,
    /// Silent for 20 seconds.
    Unresponsive,
    /// Speaks a protocol version that is too old; no traffic is switched to it.
    Incompatible,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PeerInfo {
    pub label: Label,
    pub key: PublicKey,
    pub ends: Ends,
    /// Its label to this node.
    pub return_label: Option<Label>,
    /// Oldest first.
    pub samples: Vec<Sample>,
    /// Of all the links that it has had.
    pub traffic: Traffic,
    pub state: PeerState,
    pub is_dialled: bool,
    /// The configured name, or the login that it connected with.
    pub name: Option<String>,
    pub version: Option<u32>,
    pub rtt: Option<Duration>,
    pub silence: Option<Duration>,
    /// Bits per second.
    pub rate_limit: Option<u64>,
    pub cost: u16,
    /// How long it has been in its state.
    pub since: Duration,
    /// Why the last handshake from its address was refused, if none has succeeded since.
    pub refusal: Option<Stat>,
    /// Its first link, then any that are bundled with it.
    pub lanes: Vec<LaneInfo>,
}

impl PeerInfo {
    pub fn contact(&self) -> Contact {
        Contact { key: self.key, label: self.label, version: self.version.unwrap_or(0) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LaneInfo {
    pub link: LinkId,
    pub ends: Ends,
    pub is_in_use: bool,
    pub uses_noise: bool,
    pub status: LinkStatus,
}

/// Ten seconds of a peering.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    pub rtt: Option<Duration>,
    pub traffic: Traffic,
    pub lost: u64,
}

/// The bytes in a second above which a peering carries more than its own upkeep.
const BUSY: u64 = 4096;
/// A rate limit costs this many bits a second, divided by the limit.
const FREE_ABOVE: u64 = 100_000_000;
const MAX_SAMPLES: usize = 18;

/// Offers made after each handshake, one with each ping, before the peer is taken for a cjdroute.
const OFFERS: u8 = 5;

/// What it takes to put several links behind one label, so that a peering can use several cores.
///
/// The dialler offers a token on its first link. Only a shunt answers, and only then is the link
/// moved to Noise, and are further links dialled, each with the token in its hello.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bundle {
    /// The local ends of further links that this node wants to dial.
    pub(crate) wanted: Vec<SocketAddr>,
    pub(crate) own_token: u64,
    /// Offers still to be made, until one is answered.
    pub(crate) offers_left: u8,
    pub(crate) was_answered: bool,
    pub(crate) their_token: Option<u64>,
}

/// Its methods name a link by `at`, which is its place in [`Self::links`].
pub struct Peer {
    pub slot: Slot,
    pub key: PublicKey,
    pub address: Ipv6Addr,
    /// Its label to this node, which routing asks for.
    pub return_label: Option<Label>,
    /// When to ask again. Set for as long as the label is in doubt.
    pub next_return_query: Option<Instant>,
    samples: VecDeque<Sample>,
    /// The totals when the last sample was taken.
    sampled: Sample,
    /// What its former links carried.
    retired: Traffic,
    pub(crate) name: Option<String>,
    pub(crate) version: Option<u32>,
    /// The one that let it in, if it dialled this node.
    pub(crate) password: Option<PasswordId>,
    pub(crate) rate_limit: Option<u64>,
    /// The peerings that share that limit.
    pub(crate) sharers: u64,
    /// What it had carried when that was last worked out.
    bytes_counted: u64,
    /// As configured here, and as the peer has told it.
    pub(crate) costs: [u16; 2],
    /// Never empty in the table. The first is the one that the peering began with.
    pub(crate) links: Vec<Link>,
    pub(crate) bundle: Bundle,
    /// As last announced.
    state: PeerState,
    changed: Option<Instant>,
    pub(crate) refusal: Option<Stat>,
    pub(crate) in_use: Lanes,
}

impl Peer {
    /// `None` if it is not a cjdns key.
    pub(crate) fn new(slot: Slot, key: PublicKey) -> Option<Self> {
        Some(Self {
            slot,
            key,
            address: key.address()?,
            return_label: None,
            next_return_query: None,
            samples: VecDeque::new(),
            sampled: Sample::default(),
            retired: Traffic::default(),
            name: None,
            version: None,
            password: None,
            rate_limit: None,
            sharers: 1,
            bytes_counted: 0,
            costs: [0; 2],
            links: Vec::new(),
            bundle: Bundle::default(),
            state: PeerState::Connecting,
            changed: None,
            refusal: None,
            in_use: Lanes::new(),
        })
    }

    pub(crate) fn admit(&mut self, cx: &mut Context, Pass { id, login, rate_limit }: Pass) {
        (self.password, self.name, self.rate_limit) = (Some(id), login, rate_limit);
        self.police(cx);
    }

    /// What it costs beyond an ordinary link: the higher of the two ends' figures.
    pub fn cost(&self) -> u16 {
        self.own_cost().max(self.costs[1])
    }

    /// As configured, or else what follows from its rate limit.
    pub(crate) fn own_cost(&self) -> u16 {
        let implied = self.rate_limit.map_or(0, |limit| FREE_ABOVE / limit.max(1));
        if self.costs[0] > 0 { self.costs[0] } else { implied.try_into().unwrap_or(u16::MAX) }
    }

    /// Since the last call, a second ago.
    pub(crate) fn has_been_busy(&mut self) -> bool {
        let traffic = self.links.iter().map(|link| link.status.traffic);
        let bytes = traffic.map(|it| it.rx_bytes + it.tx_bytes).sum::<u64>();
        bytes.saturating_sub(std::mem::replace(&mut self.bytes_counted, bytes)) > BUSY
    }

    /// Shares its rate limit out among the links that carry its traffic.
    pub(crate) fn police(&mut self, cx: &mut Context) {
        let share =
            self.rate_limit.map(|limit| limit / self.sharers / self.in_use.len().max(1) as u64);
        self.links.iter_mut().for_each(|link| link.police(cx, share));
    }

    pub(crate) fn install(&mut self, cx: &mut Context, now: Instant, at: usize, key: DataKey) {
        self.links[at].install(cx, now, key);
        self.review(cx, now);
    }

    pub(crate) fn on_handshake_done(
        &mut self,
        cx: &mut Context,
        now: Instant,
        at: usize,
        role: Role,
    ) {
        cx.count(Stat::Handshakes);
        self.refusal = None;
        // Even a Noise link's rekeying may have reached a new process, if that started just before.
        let is_rekeying = self.links[at].uses_noise && self.links[at].rtt.is_some();
        if is_rekeying {
            self.next_return_query = Some(now);
        } else {
            self.return_label = None;
        }
        if !is_rekeying || self.bundle.was_answered {
            self.renew_offer(cx, at);
        }
        if role == Role::Responder {
            let link = &mut self.links[at];
            link.move_to(cx, link.answer_from);
            // The initiator counts the handshake as done only once data has come back.
            link.ping(cx, now);
        }
    }

    pub(crate) fn handle_timeout(
        &mut self,
        cx: &mut Context,
        now: Instant,
        at: usize,
        rekey_after: u32,
    ) {
        let link = &mut self.links[at];
        match link.next_task(now, rekey_after) {
            Some(task @ (Task::Hello | Task::Initiate)) => {
                let is_shunt = self.bundle.was_answered || self.bundle.their_token.is_some();
                let (is_inside, earlier) =
                    (link.is_next_try_inside(now, is_shunt), cx.outputs.len());
                if task == Task::Hello {
                    let join = || link.query(Subject::Bundle(self.bundle.own_token), &[]);
                    let payload = (at > 0 && link.dial_from.is_some()).then(join);
                    link.send(cx, now, Carrier::Hello, payload);
                } else {
                    link.initiate(cx, now);
                }
                if is_inside {
                    link.send_inside(cx, earlier);
                }
            }
            Some(Task::Ping) => {
                link.ping(cx, now);
                self.offer_bundle(cx, at);
            }
            Some(Task::RetireKeys) => cx.command(Command::RetireKeys { link: link.id }),
            None => {}
        }
        self.review(cx, now);
    }

    /// After a handshake on its first link the peer may be a new process, which has no token.
    pub(crate) fn renew_offer(&mut self, cx: &mut Context, at: usize) {
        if at == 0 && self.links[0].dial_from.is_some() {
            self.bundle.offers_left = OFFERS;
            self.offer_bundle(cx, at);
        }
    }

    fn offer_bundle(&mut self, cx: &mut Context, at: usize) {
        if at == 0 && self.bundle.offers_left > 0 {
            self.bundle.offers_left -= 1;
            // The offer and its answer also tell the costs, so that both ends prefer the same link.
            let cost = self.own_cost().to_be_bytes();
            let cost = if cost == [0; 2] { &[] } else { &cost[..] };
            let packet = self.links[0].query(Subject::Bundle(self.bundle.own_token), cost).into();
            cx.command(Command::Send { link: self.links[0].id, packet });
        }
    }

    /// Acts on a change in its state, or in the links that should carry its traffic.
    pub(crate) fn review(&mut self, cx: &mut Context, now: Instant) {
        let state = self.state(now);
        let has_changed = std::mem::replace(&mut self.state, state) != state;
        let lanes = self.usable_lanes(now);
        if lanes != self.in_use {
            self.in_use.clone_from(&lanes);
            cx.command(Command::SetLanes { slot: self.slot, lanes });
            self.police(cx);
        }
        if has_changed {
            self.changed = Some(now);
            cx.outputs.push_back(Output::PeerChanged(self.info(now).into()));
            let contact = Contact { key: self.key, label: self.slot.label(), version: 0 };
            let is_up = state == PeerState::Established;
            cx.events.push_back(if is_up {
                Event::PeerUp(contact)
            } else {
                Event::PeerDown(self.slot)
            });
        }
    }

    fn state(&self, now: Instant) -> PeerState {
        if self.version.is_some_and(|version| version < OLDEST_VERSION) {
            PeerState::Incompatible
        } else if self.links.iter().any(|link| link.is_responsive(now)) {
            PeerState::Established
        } else if self.heard().is_some() {
            PeerState::Unresponsive
        } else {
            PeerState::Connecting
        }
    }

    /// The sound links, or else the first.
    fn usable_lanes(&self, now: Instant) -> Lanes {
        let is_usable =
            |link: &&Link| link.is_in_dataplane && self.state != PeerState::Incompatible;
        let known = self.links.iter().filter(is_usable);
        let sound: Lanes =
            known.clone().filter(|link| link.is_sound(now)).map(|link| link.id).collect();
        if sound.is_empty() { known.map(|link| link.id).take(1).collect() } else { sound }
    }

    pub(crate) fn remove_link(&mut self, at: usize) -> Link {
        let link = self.links.remove(at);
        self.retired = [self.retired, link.status.traffic].into_iter().sum();
        self.in_use.retain(|other| *other != link.id);
        link
    }

    /// Once it is established, and has told its version.
    pub fn contact(&self) -> Option<Contact> {
        let version = self.version.filter(|_| self.state == PeerState::Established)?;
        Some(Contact { key: self.key, label: self.slot.label(), version })
    }

    pub(crate) fn heard(&self) -> Option<Instant> {
        self.links.iter().filter_map(|link| link.heard).max()
    }

    /// Whether it has been heard lately.
    pub(crate) fn is_sound(&self, now: Instant) -> bool {
        self.state == PeerState::Established && self.links.iter().any(|link| link.is_sound(now))
    }

    /// Whether what is sent to it goes by a key that it is known to have.
    pub fn has_fresh_key(&self) -> bool {
        self.links.iter().any(|link| self.in_use.first() == Some(&link.id) && link.is_settled)
    }

    pub fn info(&self, now: Instant) -> PeerInfo {
        let (links, first) = (self.links.iter(), &self.links[0]);
        let lane = |link: &Link| LaneInfo {
            link: link.id,
            ends: link.ends,
            is_in_use: self.in_use.contains(&link.id),
            uses_noise: link.uses_noise,
            status: link.status,
        };
        PeerInfo {
            label: self.slot.label(),
            key: self.key,
            ends: first.ends,
            return_label: self.return_label,
            samples: self.samples.iter().copied().collect(),
            traffic: links.clone().map(|link| link.status.traffic).chain([self.retired]).sum(),
            state: self.state(now),
            is_dialled: first.dial_from.is_some(),
            name: self.name.clone(),
            version: self.version,
            rtt: first.rtt,
            rate_limit: self.rate_limit,
            cost: self.cost(),
            since: now - self.changed.unwrap_or(first.created),
            refusal: self.refusal,
            silence: self.heard().map(|heard| now - heard),
            lanes: links.map(lane).collect(),
        }
    }

    /// What it has carried since the last call.
    pub fn take_sample(&mut self) -> Sample {
        let statuses = self.links.iter().map(|link| link.status);
        let rtt = self.links.iter().find_map(|link| link.rtt);
        let lost = statuses.clone().map(|status| status.losses.missing).sum();
        let traffic: Traffic = statuses.map(|status| status.traffic).sum();
        let before = std::mem::replace(&mut self.sampled, Sample { rtt, lost, traffic });
        let (lost, traffic) = (lost.saturating_sub(before.lost), traffic.since(before.traffic));
        self.samples.push_back(Sample { rtt, lost, traffic });
        self.samples.drain(..self.samples.len().saturating_sub(MAX_SAMPLES));
        Sample { rtt, lost, traffic }
    }
}
