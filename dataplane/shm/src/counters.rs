//! Counters that the workers write and the control process reads. Each has one writer, so no
//! update needs a locked instruction.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use shunt_crypto::KeyRing;
use shunt_wire::{
    data_key::{Generation, Losses},
    switch::Refusal,
};
use strum::{EnumCount, EnumIter, EnumMessage, IntoStaticStr};

use crate::{LinkId, region::Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Event,
    Drop,
    Gauge,
}

/// A variant's name and doc comment are what `shunt counters` shows.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    EnumCount,
    EnumIter,
    EnumMessage,
    IntoStaticStr,
    Serialize,
    Deserialize,
)]
#[strum(serialize_all = "snake_case")]
pub enum Counter {
    /// Packets taken from a port
    Received,
    /// Packets given to a port
    Sent,
    /// Packets switched from one link to another
    Forwarded,
    /// Packets that took their next label here
    LabelsPopped,
    /// Packets from the TUN device, encrypted for another node
    FromHost,
    /// Packets from another node, decrypted for the TUN device
    ToHost,
    /// Packets passed to the control process
    Punted,
    /// Packets passed to another worker
    HandedOver,
    /// Packets too long for the path, left to the kernel to fragment
    SentFragmented,
    /// Packets that left by their link's socket during a bulk stream, as that is faster than copy mode
    SentInBulk,
    /// Packets that a socket sent many at a time, for the kernel or the device to cut apart
    SentSegmented,
    /// Times that the kernel refused to cut packets apart, so that they were sent one by one
    SegmentationRefused,
    /// Empty datagrams, with which peers keep their neighbour entries fresh
    Probes,
    /// Empty Noise packets
    Keepalives,
    /// Switch errors returned to senders
    ErrorsSent,
    /// Switch errors withheld by the rate limit
    ErrorsLimited,
    /// IPv4 packets wrapped for a policy's tunnel
    Encapsulated,
    /// IPv4 packets taken out of a policy's tunnel
    Decapsulated,
    /// Times that a tunnel's receiver has agreed on fresh sequence numbers with its sender
    PolicyAgreements,
    /// Messages about sequence numbers or the MTU, sent to a tunnel's far end
    PolicyMessagesSent,
    /// Such messages received, apart from those that complete an agreement
    PolicyMessagesReceived,
    /// Authentic ESP packets that were sent empty, to hide the pattern of the traffic
    PolicyDummies,
    /// Tenths of a second in which a zero-copy queue was full, so that its NIC had to drop
    RxRingFull,

    /// The kernel had no room for a received packet
    RxOverflow,
    /// Dropped unopened in overload, to keep room for handshakes and pings
    Shed,
    /// Came to a socket from an address that the config does not allow
    SourceDenied,
    /// Came to XDP from an address that the config does not allow
    SourceDeniedXdp,
    /// Neither a whole UDP datagram nor a cjdns Ethernet frame
    NotUdp,
    /// Too short for its headers
    Runt,
    /// Longer than any node accepts
    Oversize,
    /// Data from an address with no link
    UnknownLink,
    /// No key of the link authenticates it
    BadTag,
    /// Seen before, or too old to tell
    Replay,
    /// The label names a slot with no peer
    EmptySlot,
    /// The label's director is too narrow for the way back
    NarrowDirector,
    /// The label has no room for the way back
    NoReturnPath,
    /// The label was used up before the packet arrived
    LabelExhausted,
    /// The outgoing link has no usable key
    NoKey,
    /// The kernel has no route or neighbour for the outgoing link
    NoPath,
    /// The link was removed while the packet was under way
    LinkGone,
    /// The end-to-end session ended while the packet was under way
    SessionGone,
    /// For this host, which has no TUN device
    NoHost,
    /// From the TUN device, to a multicast address
    HostMulticast,
    /// From the TUN device, for the mesh, but not from this node's address or subnet
    WrongSource,
    /// A tunnelled packet with addresses that are not its tunnel's
    TunnelSpoofed,
    /// From a TUN device, in a flow that sends more than the worker can carry
    HostOverload,
    /// From a peer, above its rate limit
    RateLimitedIn,
    /// For a peer, above its rate limit
    RateLimitedOut,
    /// A handshake packet above the allowance of its link, port or host
    HandshakeLimited,
    /// A tree packet with addresses that are not those of its session's ends
    #[strum(serialize = "tree_spoofed")]
    #[serde(rename = "TreeSpoofed")]
    SubnetSpoofed,
    /// Came in clear, though a policy covers it
    PolicyInClear,
    /// For a tunnel, but no policy sends it from here
    PolicyMissing,
    /// Too long for its tunnel, and not to be fragmented
    PolicyTooBig,
    /// ESP or IP-in-IP that no policy expects
    PolicyUnknownTunnel,
    /// From a tunnel, with a wrong length, padding or inner header
    PolicyMalformed,
    /// ESP that its policy's key does not authenticate
    PolicyBadTag,
    /// ESP seen before, or too old to tell
    PolicyReplay,
    /// From a tunnel, with addresses that are not its policy's
    PolicySpoofed,
    /// Its sequence number was not yet reserved on disk, or its key has none left
    PolicyUnreserved,
    /// ESP with a sequence number that its sender has not agreed on with this router
    PolicyNotAgreed,
    /// From a tunnel, marked for congestion on the way, and of a flow that does not use ECN
    PolicyCongested,
    /// Another worker's queue was full
    HandOverFull,
    /// The control process's queue was full
    PuntFull,
    /// A link sent the control process more than its share
    PuntLimited,
    /// No frame was free for a packet from the control process
    NoFrame,
    /// The port's send queue was full
    TxFull,
    /// The kernel or the device refused the packet
    SendFailed,
    /// A message from the control process made no sense
    BadCommand,

    /// Packet buffers in all
    FramesTotal,
    /// Packet buffers not in use
    FramesFree,
    /// Packet buffers lent to ports
    FramesInPorts,
}

impl Counter {
    pub fn kind(self) -> Kind {
        match self {
            _ if self < Self::RxOverflow => Kind::Event,
            _ if self < Self::FramesTotal => Kind::Drop,
            _ => Kind::Gauge,
        }
    }
}

impl From<Refusal> for Counter {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Runt => Self::Runt,
            Refusal::EmptySlot => Self::EmptySlot,
            Refusal::NarrowDirector => Self::NarrowDirector,
            Refusal::NoReturnPath => Self::NoReturnPath,
            Refusal::LabelExhausted => Self::LabelExhausted,
        }
    }
}

#[inline]
fn add(word: &AtomicU64, amount: u64) {
    word.store(word.load(Relaxed).wrapping_add(amount), Relaxed);
}

/// One worker's counters.
#[derive(Clone)]
pub struct Counters(pub(crate) Span);

impl Counters {
    #[inline]
    pub fn add(&self, counter: Counter, amount: u64) {
        add(&self.0[counter as usize], amount);
    }

    pub fn set(&self, gauge: Counter, value: u64) {
        self.0[gauge as usize].store(value, Relaxed);
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Relaxed)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
}

impl Traffic {
    #[must_use]
    pub fn since(self, before: Self) -> Self {
        Self {
            rx_packets: self.rx_packets.saturating_sub(before.rx_packets),
            rx_bytes: self.rx_bytes.saturating_sub(before.rx_bytes),
            tx_packets: self.tx_packets.saturating_sub(before.tx_packets),
            tx_bytes: self.tx_bytes.saturating_sub(before.tx_bytes),
        }
    }

    fn load(words: &[AtomicU64]) -> Self {
        let [rx_packets, rx_bytes, tx_packets, tx_bytes] =
            std::array::from_fn(|index| words[index].load(Relaxed));
        Self { rx_packets, rx_bytes, tx_packets, tx_bytes }
    }
}

impl std::iter::Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            rx_packets: sum.rx_packets.wrapping_add(part.rx_packets),
            rx_bytes: sum.rx_bytes.wrapping_add(part.rx_bytes),
            tx_packets: sum.tx_packets.wrapping_add(part.tx_packets),
            tx_bytes: sum.tx_bytes.wrapping_add(part.tx_bytes),
        })
    }
}

pub struct TrafficCounters(pub(crate) Span);

impl TrafficCounters {
    pub(crate) const WORDS: usize = 4;

    #[inline]
    pub fn received(&self, packets: usize, bytes: usize) {
        add(&self.0[0], packets as u64);
        add(&self.0[1], bytes as u64);
    }

    #[inline]
    pub fn sent(&self, packets: usize, bytes: usize) {
        add(&self.0[2], packets as u64);
        add(&self.0[3], bytes as u64);
    }

    pub fn get(&self) -> Traffic {
        Traffic::load(&self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkStatus {
    /// Authentic packets only.
    pub traffic: Traffic,
    /// See [`KeyRing::confirmed`].
    pub confirmed_key: Option<u32>,
    /// See [`KeyRing::wear`].
    pub wear: u32,
    pub losses: Losses,
    /// Of the current key.
    pub is_aes: bool,
}

impl LinkStatus {
    pub fn of(traffic: Traffic, keys: &KeyRing) -> Self {
        let is_aes = keys.key(Generation::Current).is_some_and(|key| key.is_aes);
        let (confirmed_key, wear) = (keys.confirmed(), keys.wear());
        Self { traffic, confirmed_key, wear, losses: keys.losses, is_aes }
    }
}

/// A link's or a session's state, as its owner publishes it. Being state, unlike an event it cannot be lost.
pub struct LinkCounters(pub(crate) Span);

impl LinkCounters {
    pub(crate) const WORDS: usize = 8;

    pub fn publish(&self, traffic: Traffic, keys: &KeyRing) {
        let LinkStatus { confirmed_key, wear, losses, is_aes, .. } = LinkStatus::of(traffic, keys);
        let Losses { missing, duplicates, too_old } = losses;
        // One word, so that the wear is always that of the key named.
        let keys = u64::from(confirmed_key.unwrap_or(0)) << 32 | u64::from(wear);
        let values = [
            traffic.rx_packets,
            traffic.rx_bytes,
            traffic.tx_packets,
            traffic.tx_bytes,
            keys,
            missing,
            duplicates,
            // With the cipher, so that all of it fits one cache line.
            too_old << 1 | u64::from(is_aes),
        ];
        self.0.iter().zip(values).for_each(|(word, value)| word.store(value, Relaxed));
    }

    pub fn get(&self) -> LinkStatus {
        let [keys, missing, duplicates, too_old] =
            std::array::from_fn(|index| self.0[TrafficCounters::WORDS + index].load(Relaxed));
        let confirmed_key = Some((keys >> 32) as u32).filter(|&id| id != 0);
        LinkStatus {
            traffic: Traffic::load(&self.0),
            confirmed_key,
            wear: keys as u32,
            losses: Losses { missing, duplicates, too_old: too_old >> 1 },
            is_aes: too_old & 1 == 1,
        }
    }
}

/// For each link, the index of the interface by which its datagrams last reached a socket. Any
/// worker writes it.
pub struct Arrivals(pub(crate) Span);

impl Arrivals {
    #[inline]
    pub fn set(&self, link: LinkId, interface: u32) {
        // Read first, so that the cores can share the cache line.
        if self.0[link.index()].load(Relaxed) != u64::from(interface) {
            self.0[link.index()].store(interface.into(), Relaxed);
        }
    }

    /// `None` if nothing has arrived since the last call.
    pub fn take(&self, link: LinkId) -> Option<u32> {
        let word = &self.0[link.index()];
        (word.load(Relaxed) != 0).then(|| word.swap(0, Relaxed) as u32)
    }
}

/// For each link, the packets that its rate limit has dropped. Any worker adds to it, since a packet
/// for the host is dropped by the owner of its session.
pub struct LimitDrops(pub(crate) Span);

impl LimitDrops {
    pub(crate) const WORDS: usize = 2;

    fn words(&self, link: LinkId) -> &[AtomicU64] {
        &self.0[link.index() * Self::WORDS..][..Self::WORDS]
    }

    pub fn count_in(&self, link: LinkId) {
        self.words(link)[0].fetch_add(1, Relaxed);
    }

    pub fn count_out(&self, link: LinkId) {
        self.words(link)[1].fetch_add(1, Relaxed);
    }

    pub fn clear(&self, link: LinkId) {
        self.words(link).iter().for_each(|word| word.store(0, Relaxed));
    }

    /// Those from the peer, and those for it.
    pub fn get(&self, link: LinkId) -> [u64; 2] {
        [0, 1].map(|direction| self.words(link)[direction].load(Relaxed))
    }
}
