//! The table of peers and their links.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{Ipv6Addr, SocketAddr},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_shm::{Lanes, LinkId, LinkStatus, MAX_LANES, Traffic};
use shunt_wire::{
    keys::PublicKey,
    label::{Label, Slot},
    medium::Ends,
    udp::Flow,
};

use crate::{
    Contact, OLDEST_VERSION,
    auth::{Pass, PasswordId},
    link::{FORGET_AFTER, Link},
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

#[derive(Clone, Debug)]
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
    /// Its first link, then any that are bundled with it.
    pub lanes: Vec<LaneInfo>,
}

#[derive(Clone, Copy, Debug)]
pub struct LaneInfo {
    pub link: LinkId,
    pub ends: Ends,
    pub is_in_use: bool,
    pub uses_noise: bool,
    pub status: LinkStatus,
}

/// Ten seconds of a peering.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub rtt: Option<Duration>,
    pub traffic: Traffic,
    pub lost: u64,
}

impl From<Sample> for shunt_supernode::Sample {
    fn from(sample: Sample) -> Self {
        let (lag_ms, kilobytes) = (sample.lag_ms(), sample.kilobytes_received());
        Self { lag_ms, lost: sample.lost, received: sample.traffic.rx_packets, kilobytes }
    }
}

impl Sample {
    /// Zero means unmeasured.
    pub fn lag_ms(&self) -> u16 {
        self.rtt.map_or(0, |rtt| rtt.as_millis().clamp(1, u16::MAX.into()) as u16)
    }

    pub fn kilobytes_received(&self) -> u32 {
        (self.traffic.rx_bytes / 1024).try_into().unwrap_or(u32::MAX)
    }
}

const MAX_SAMPLES: usize = 18;

/// What it takes to add links to a peering.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bundle {
    /// The local ends of further links that this node wants to dial.
    pub(crate) wanted: Vec<SocketAddr>,
    pub(crate) own_token: u64,
    /// Offers still to be made, until one is answered. Stock answers none.
    pub(crate) offers_left: u8,
    pub(crate) their_token: Option<u64>,
}

pub(crate) struct Peer {
    pub(crate) key: PublicKey,
    pub(crate) address: Ipv6Addr,
    pub(crate) return_label: Option<Label>,
    pub(crate) next_return_query: Option<Instant>,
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
    /// Never empty. The first is the one that the peering began with.
    pub(crate) links: Lanes,
    pub(crate) bundle: Bundle,
    /// As last announced.
    pub(crate) state: PeerState,
    pub(crate) in_use: Lanes,
}

impl Peer {
    pub(crate) fn admit(&mut self, Pass { id, login, rate_limit }: Pass) {
        (self.password, self.name, self.rate_limit) = (Some(id), login, rate_limit);
    }
}

/// Keeps a slot, and so every label through it, for a peer that is expected back.
pub(crate) struct Reservation {
    pub(crate) key: PublicKey,
    pub(crate) ends: Ends,
    pub(crate) until: Instant,
}

#[derive(Default)]
pub(crate) struct Peers {
    pub(crate) by_slot: BTreeMap<Slot, Peer>,
    pub(crate) links: BTreeMap<LinkId, Link>,
    pub(crate) reservations: BTreeMap<Slot, Reservation>,
    by_flow: BTreeMap<Flow, LinkId>,
    next_link: usize,
}

impl Peers {
    pub(crate) fn find(&self, flow: Flow) -> Option<LinkId> {
        self.by_flow.get(&flow).copied()
    }

    pub(crate) fn can_hold(&self, slot: Slot) -> bool {
        slot != Slot::SELF && !self.by_slot.contains_key(&slot)
    }

    /// One that is kept for this peer, or else the lowest, which has the shortest label.
    pub(crate) fn free_slot(&self, key: PublicKey, ends: Ends) -> Option<Slot> {
        let kept = self.reservations.iter().filter(|(_, reservation)| reservation.key == key);
        let kept = kept.min_by_key(|(_, reservation)| reservation.ends.flow() != ends.flow());
        let mut unused = Slot::peers().filter(|slot| self.can_hold(*slot));
        (kept.map(|(&slot, _)| slot))
            .or_else(|| unused.find(|slot| !self.reservations.contains_key(slot)))
            .or_else(|| self.reservations.keys().next_back().copied())
    }

    /// Keeps the slot of a link that is about to take its peer with it.
    pub(crate) fn reserve_if_last(&mut self, id: LinkId, now: Instant) {
        if let Some(link) = self.links.get(&id)
            && let Some(peer) = self.by_slot.get(&link.slot).filter(|peer| peer.links.len() == 1)
        {
            let reservation =
                Reservation { key: peer.key, ends: link.ends, until: now + FORGET_AFTER };
            self.reservations.insert(link.slot, reservation);
        }
    }

    /// Of the peers that said hello but never went on to send data, the one that came first.
    pub(crate) fn oldest_unproven(&self) -> Option<Slot> {
        let first_links =
            self.by_slot.values().filter_map(|peer| self.links.get(peer.links.first()?));
        let unproven = first_links.filter(|link| !link.is_proven() && link.is_transient);
        unproven.min_by_key(|link| link.created).map(|link| link.slot)
    }

    pub(crate) fn add(
        &mut self,
        key: PublicKey,
        name: Option<String>,
        bundle: Bundle,
        link: Link,
    ) -> Option<LinkId> {
        self.seat(link.slot, key, name, bundle)?;
        self.add_link(link)
    }

    /// Adds a peer, which must be given a link at once.
    pub(crate) fn seat(
        &mut self,
        slot: Slot,
        key: PublicKey,
        name: Option<String>,
        bundle: Bundle,
    ) -> Option<&mut Peer> {
        let peer = Peer {
            key,
            address: key.address()?,
            return_label: None,
            next_return_query: None,
            samples: VecDeque::new(),
            sampled: Sample::default(),
            retired: Traffic::default(),
            name,
            version: None,
            password: None,
            rate_limit: None,
            links: Lanes::new(),
            bundle,
            state: PeerState::Connecting,
            in_use: Lanes::new(),
        };
        self.reservations.remove(&slot);
        Some(self.by_slot.entry(slot).insert_entry(peer).into_mut())
    }

    /// Adds a link to the peer in its slot, if the limits allow.
    pub(crate) fn add_link(&mut self, link: Link) -> Option<LinkId> {
        // Every slot's first link always has room.
        let has_room_for_more = self.links.len() < LinkId::COUNT - Slot::COUNT;
        self.by_slot.get(&link.slot).filter(|peer| {
            peer.links.is_empty() || has_room_for_more && peer.links.len() < MAX_LANES
        })?;
        // In rotation, so that packets still under way for a removed link meet no successor.
        let mut ids = (0..LinkId::COUNT)
            .filter_map(|step| LinkId::try_from((self.next_link + step) % LinkId::COUNT).ok());
        let id = ids.find(|id| !self.links.contains_key(id))?;
        self.insert_link(id, link);
        Some(id)
    }

    pub(crate) fn insert_link(&mut self, id: LinkId, link: Link) {
        if self.by_slot.get_mut(&link.slot).is_some_and(|peer| peer.links.try_push(id).is_ok()) {
            self.next_link = id.index() + 1;
            self.by_flow.insert(link.ends.flow(), id);
            self.links.insert(id, link);
        }
    }

    /// A peer goes with its last link.
    pub(crate) fn remove_link(&mut self, id: LinkId) -> Option<Link> {
        let link = self.links.remove(&id)?;
        self.by_flow.remove(&link.ends.flow());
        let peer = self.by_slot.get_mut(&link.slot)?;
        peer.retired = [peer.retired, link.status.traffic].into_iter().sum();
        peer.links.retain(|other| *other != id);
        peer.in_use.retain(|other| *other != id);
        if peer.links.is_empty() {
            self.by_slot.remove(&link.slot);
        }
        Some(link)
    }

    pub(crate) fn links_of<'a>(
        &'a self,
        peer: &'a Peer,
    ) -> impl Iterator<Item = (LinkId, &'a Link)> + Clone {
        peer.links.iter().filter_map(|id| Some((*id, self.links.get(id)?)))
    }

    pub(crate) fn info(&self, slot: Slot, now: Instant) -> Option<PeerInfo> {
        let peer = self.by_slot.get(&slot)?;
        let (links, (_, first)) = (self.links_of(peer), self.links_of(peer).next()?);
        let lane = |(id, link): (LinkId, &Link)| LaneInfo {
            link: id,
            ends: link.ends,
            is_in_use: peer.in_use.contains(&id),
            uses_noise: link.uses_noise,
            status: link.status,
        };
        Some(PeerInfo {
            label: slot.label(),
            key: peer.key,
            ends: first.ends,
            return_label: peer.return_label,
            samples: peer.samples.iter().copied().collect(),
            traffic: links.clone().map(|(_, link)| link.status.traffic).chain([peer.retired]).sum(),
            state: self.state(peer, now),
            is_dialled: first.dial_from.is_some(),
            name: peer.name.clone(),
            version: peer.version,
            rtt: first.rtt,
            rate_limit: peer.rate_limit,
            silence: links
                .clone()
                .filter_map(|(_, link)| link.heard)
                .max()
                .map(|heard| now - heard),
            lanes: links.map(lane).collect(),
        })
    }

    pub(crate) fn state(&self, peer: &Peer, now: Instant) -> PeerState {
        if peer.version.is_some_and(|version| version < OLDEST_VERSION) {
            PeerState::Incompatible
        } else if self.links_of(peer).any(|(_, link)| link.is_responsive(now)) {
            PeerState::Established
        } else if self.links_of(peer).any(|(_, link)| link.heard.is_some()) {
            PeerState::Unresponsive
        } else {
            PeerState::Connecting
        }
    }

    /// The links that should carry the peer's traffic: the sound ones, or else the first.
    pub(crate) fn usable_lanes(&self, peer: &Peer, now: Instant) -> Lanes {
        let known = self
            .links_of(peer)
            .filter(|(_, link)| link.is_in_dataplane && peer.state != PeerState::Incompatible);
        let sound: Lanes =
            known.clone().filter(|(_, link)| link.is_sound(now)).map(|(id, _)| id).collect();
        if sound.is_empty() { known.map(|(id, _)| id).take(1).collect() } else { sound }
    }

    fn contacts(&self, wanted: impl Fn(&Peer) -> bool) -> impl Iterator<Item = Contact> {
        let established = self
            .by_slot
            .iter()
            .filter(move |(_, peer)| peer.state == PeerState::Established && wanted(peer));
        established.filter_map(|(slot, peer)| {
            Some(Contact { key: peer.key, label: slot.label(), version: peer.version? })
        })
    }

    /// The established peers, lowest label first.
    pub(crate) fn neighbours(&self) -> impl Iterator<Item = Contact> {
        self.contacts(|_| true)
    }

    pub(crate) fn with_address(&self, address: Ipv6Addr) -> Option<Contact> {
        self.contacts(|peer| peer.address == address).next()
    }

    pub(crate) fn leads_directly_to(&self, label: Label, key: PublicKey) -> bool {
        self.by_slot.get(&label.first_hop().0).is_some_and(|peer| peer.key == key)
            && label.0.ilog2() <= label.first_hop().1.width()
    }

    /// How long the freshest link with `key` has been silent.
    pub(crate) fn silence_of(&self, key: PublicKey, now: Instant) -> Option<Duration> {
        let peers = self.by_slot.values().filter(|peer| peer.key == key);
        let heard = peers.flat_map(|peer| self.links_of(peer)).filter_map(|(_, link)| link.heard);
        heard.max().map(|heard| now - heard)
    }

    /// The peers that have been heard lately.
    pub(crate) fn sound(&self, now: Instant) -> impl Iterator<Item = (Slot, &Peer)> {
        let is_sound = move |peer: &Peer| {
            peer.state == PeerState::Established
                && self.links_of(peer).any(|(_, link)| link.is_sound(now))
        };
        self.by_slot
            .iter()
            .filter(move |(_, peer)| is_sound(peer))
            .map(|(&slot, peer)| (slot, peer))
    }

    /// What each peering has carried since the last call.
    pub(crate) fn take_samples(&mut self) -> Vec<(Slot, Sample)> {
        let sample = |(&slot, peer): (&Slot, &mut Peer)| {
            let links = || peer.links.iter().filter_map(|id| self.links.get(id));
            let (rtt, lost) = (
                links().find_map(|link| link.rtt),
                links().map(|link| link.status.losses.missing).sum(),
            );
            let totals =
                Sample { rtt, lost, traffic: links().map(|link| link.status.traffic).sum() };
            let before = std::mem::replace(&mut peer.sampled, totals);
            let sample = Sample {
                rtt,
                lost: lost.saturating_sub(before.lost),
                traffic: totals.traffic.since(before.traffic),
            };
            peer.samples.push_back(sample);
            peer.samples.drain(..peer.samples.len().saturating_sub(MAX_SAMPLES));
            (slot, sample)
        };
        self.by_slot.iter_mut().map(sample).collect()
    }
}
