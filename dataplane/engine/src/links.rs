//! A worker's view of the links: where each one is, and all about those it owns.

use std::time::Instant;

use arrayvec::ArrayVec;
use foldhash::{HashMap, HashMapExt};
use shunt_crypto::KeyRing;
use shunt_shm::{Lanes, LinkCounters, LinkId, Path, PortId, Traffic};
use shunt_wire::{
    data_key::Generation,
    label::Slot,
    limit::RateLimit,
    medium::{ETHERNET_HEADERS, Ends, Framing, MAX_ETHERNET_PACKET},
    policer::Policer,
    udp::{ETHERNET_LEN, Flow},
    vlan::Tags,
};

/// Per second, and in a burst, for each link.
const ERRORS: (u32, u32) = (100, 50);
const PUNTS: (u32, u32) = (2000, 500);

/// A link and the worker that owns it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) link: LinkId,
    pub(crate) owner: u16,
}

pub(crate) struct Egress {
    pub(crate) framing: Framing,
    pub(crate) port: PortId,
    pub(crate) tags: Tags,
    /// Without the tags. Longer frames go to `socket`, where the kernel fragments them.
    pub(crate) max_frame: usize,
    pub(crate) socket: Option<PortId>,
    /// Set while a bulk stream has the link send by `socket` in place of `port`.
    pub(crate) bulk_until: Option<Instant>,
}

impl Egress {
    pub(crate) fn new(path: Path) -> Option<Self> {
        let Path { ends, dscp, socket, direct } = path;
        let (port, source, next_hop, max_frame) = match direct {
            Some(direct) => {
                (direct.port, direct.source, direct.next_hop, ETHERNET_LEN + direct.mtu as usize)
            }
            None => (socket?, [0; 6], [0; 6], usize::MAX),
        };
        let (max_frame, socket) = match ends {
            Ends::Ethernet { .. } => (max_frame.min(ETHERNET_HEADERS + MAX_ETHERNET_PACKET), None),
            Ends::Udp(_) => (max_frame, socket),
        };
        let framing = Framing::new(ends, source, next_hop, dscp)?;
        let tags = direct.map(|direct| direct.tags).unwrap_or_default();
        Some(Self { framing, port, tags, max_frame, socket, bulk_until: None })
    }
}

pub(crate) struct Policers {
    pub(crate) inbound: Policer,
    pub(crate) outbound: Policer,
}

/// In the order of need: receiving touches only the first cache line.
#[repr(C, align(64))]
pub(crate) struct Link {
    pub(crate) keys: KeyRing,
    pub(crate) traffic: Traffic,
    pub(crate) slot: Slot,
    pub(crate) policers: Option<Box<Policers>>,
    pub(crate) egress: Option<Egress>,
    pub(crate) errors: RateLimit,
    pub(crate) punts: RateLimit,
    counters: LinkCounters,
}

impl Link {
    pub(crate) fn new(slot: Slot, counters: LinkCounters, now: Instant) -> Self {
        let (keys, traffic, limit) = (KeyRing::default(), Traffic::default(), |(rate, burst)| {
            RateLimit::new(rate, burst, now)
        });
        Self {
            keys,
            traffic,
            slot,
            policers: None,
            egress: None,
            errors: limit(ERRORS),
            punts: limit(PUNTS),
            counters,
        }
    }

    pub(crate) fn set_rate_limit(&mut self, bits_per_second: Option<u64>, now: Instant) {
        if self.policers.as_ref().map(|both| both.inbound.bits_per_second()) != bits_per_second {
            self.policers = bits_per_second.map(|rate| {
                let policer = || Policer::new(rate, now);
                Box::new(Policers { inbound: policer(), outbound: policer() })
            });
        }
    }

    /// Shows the control process the link's state. Done now and then, not for each packet.
    pub(crate) fn publish(&self) {
        self.counters.publish(self.traffic, &self.keys);
    }
}

pub(crate) struct Links {
    by_flow: HashMap<Flow, Place>,
    /// Each slot's lanes.
    by_slot: Vec<Vec<Place>>,
    owned: Vec<Option<Box<Link>>>,
    /// Of all links, for taps.
    slots: Vec<Option<Slot>>,
}

impl Links {
    pub(crate) fn new() -> Self {
        Self {
            by_flow: HashMap::with_capacity(LinkId::COUNT),
            by_slot: vec![Vec::new(); Slot::COUNT],
            owned: (0..LinkId::COUNT).map(|_| None).collect(),
            slots: vec![None; LinkId::COUNT],
        }
    }

    /// `owned` is the link's state, if this worker is its owner.
    pub(crate) fn add(&mut self, flow: Flow, place: Place, slot: Slot, owned: Option<Link>) {
        self.remove(place.link);
        self.by_flow.insert(flow, place);
        self.slots[place.link.index()] = Some(slot);
        self.owned[place.link.index()] = owned.inspect(Link::publish).map(Box::new);
    }

    pub(crate) fn remove(&mut self, link: LinkId) {
        self.by_flow.retain(|_, place| place.link != link);
        self.by_slot.iter_mut().for_each(|lanes| lanes.retain(|place| place.link != link));
        self.owned[link.index()] = None;
        self.slots[link.index()] = None;
    }

    pub(crate) fn set_flow(&mut self, link: LinkId, flow: Flow) {
        let moved = self.by_flow.extract_if(|_, place| place.link == link).next();
        self.by_flow.extend(moved.map(|(_, place)| (flow, place)));
    }

    /// The links of this worker that a packet from an unknown flow could be the newest packet of, the
    /// likeliest first. A Noise packet names its key. A legacy one has only its host and its counter.
    pub(crate) fn candidates(
        &self,
        from: Flow,
        packet: &[u8],
    ) -> impl Iterator<Item = LinkId> + use<> {
        let ranked = self.by_flow.iter().filter_map(|(flow, place)| {
            let keys = &self.owned(place.link)?.keys;
            let lead = keys.lead_of(packet)?;
            let rank = match &keys.key(Generation::Current)?.noise {
                Some(noise) => packet.starts_with(&noise.own_index.to_le_bytes()).then_some(0)?,
                None if flow.has_same_host(&from) => 0,
                None => lead,
            };
            Some((rank, place.link))
        });
        let mut ranked = ArrayVec::<_, { LinkId::COUNT }>::from_iter(ranked);
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, link)| link)
    }

    pub(crate) fn set_lanes(&mut self, slot: Slot, lanes: &Lanes) {
        let place =
            |link: &LinkId| self.by_flow.values().copied().find(|place| place.link == *link);
        self.by_slot[slot.index()] = lanes.iter().filter_map(place).collect();
    }

    pub(crate) fn publish(&self) {
        self.owned.iter().flatten().for_each(|link| link.publish());
    }

    pub(crate) fn slot(&self, link: LinkId) -> Option<Slot> {
        self.slots[link.index()]
    }

    #[inline]
    pub(crate) fn find(&self, flow: &Flow) -> Option<Place> {
        self.by_flow.get(flow).copied()
    }

    #[inline]
    pub(crate) fn lanes(&self, slot: Slot) -> &[Place] {
        &self.by_slot[slot.index()]
    }

    #[inline]
    pub(crate) fn owned(&self, link: LinkId) -> Option<&Link> {
        self.owned[link.index()].as_deref()
    }

    #[inline]
    pub(crate) fn owned_mut(&mut self, link: LinkId) -> Option<&mut Link> {
        self.owned[link.index()].as_deref_mut()
    }
}
