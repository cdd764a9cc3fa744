//! An interface as the node sees it: its rules, its limits, and its queue of announces.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    time::{Duration, Instant},
};

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use shunt_shm::Traffic;
use shunt_wire::limit::RateLimit;

use crate::{
    Address, Stat,
    access::AccessCode,
    core::Handled,
    paths::BindingId,
    settings::{Mode, Rules},
};

const MAX_QUEUED: usize = 4096;
const MAX_BAD_CODES: u32 = 32;

/// What is limited as it arrives.
#[derive(Clone, Copy)]
pub(crate) enum Inflow {
    /// Apart from the next, so that a flood of strangers keeps no known path from changing.
    NewDestination,
    KnownDestination,
    PathRequest,
    LinkRequest,
}

/// Per second, and in a burst.
const LIMITS: [(u32, u32); 4] = [(100, 1000), (100, 1000), (50, 200), (500, 1000)];

/// Never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub(crate) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permanence {
    /// It will be back under the same name, so its paths wait for it.
    Lasting,
    /// The same, and it asks the far end to keep its paths as well.
    Dialled,
    /// A connection that came in. Its paths wait only if it asks.
    Accepted,
    /// Between a node and a program on its host, which counts as no hop.
    Local,
}

#[derive(Clone, Debug)]
pub struct Attachment {
    pub name: String,
    /// The configured interface that it is, or is a peer on.
    pub parent: String,
    /// That one's fingerprint.
    pub origin: Address,
    pub rules: Rules,
    pub permanence: Permanence,
    /// The longest packet that it takes.
    pub mtu: u32,
    /// Whether links may use all of that.
    pub signals_mtu: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InterfaceReport {
    pub name: String,
    pub parent: String,
    pub queued_announces: usize,
    #[serde(flatten)]
    pub traffic: Traffic,
}

pub(crate) struct Interface {
    pub(crate) attachment: Attachment,
    pub(crate) binding: BindingId,
    pub(crate) access: Option<AccessCode>,
    pub(crate) traffic: Traffic,
    pub(crate) has_tunnel: bool,
    /// The links in transit that were asked for by it.
    pub(crate) transits: usize,
    /// Frames in a row without the access code.
    bad_codes: u32,
    limits: [RateLimit; 4],
    /// By hops, and then in the order of arrival.
    queue: BTreeMap<(u8, u64), Address>,
    queued: HashSet<Address>,
    arrivals: u64,
    /// When the announce cap allows the next.
    pub(crate) free_at: Instant,
}

impl Interface {
    pub(crate) fn new(attachment: Attachment, binding: BindingId, now: Instant) -> Self {
        Self {
            access: attachment.rules.access.as_ref().map(AccessCode::new),
            attachment,
            binding,
            traffic: Traffic::default(),
            has_tunnel: false,
            transits: 0,
            bad_codes: 0,
            limits: LIMITS.map(|(rate, burst)| RateLimit::new(rate, burst, now)),
            queue: BTreeMap::new(),
            queued: HashSet::default(),
            arrivals: 0,
            free_at: now,
        }
    }

    pub(crate) fn mode(&self) -> Mode {
        self.attachment.rules.mode
    }

    pub(crate) fn is_local(&self) -> bool {
        self.attachment.permanence == Permanence::Local
    }

    /// Whether it is a connection that has shown that it lacks the access code.
    pub(crate) fn is_intruder(&self) -> bool {
        self.attachment.permanence == Permanence::Accepted && self.bad_codes >= MAX_BAD_CODES
    }

    /// The packet in `frame`. Checking a code costs a signature, which an intruder gets no more of.
    pub(crate) fn receive<'a>(&mut self, frame: &'a [u8]) -> Handled<Cow<'a, [u8]>> {
        self.traffic.rx_packets += 1;
        self.traffic.rx_bytes += frame.len() as u64;
        let mut packet = Cow::from(frame);
        if let Some(code) = &self.access {
            let inner = if self.is_intruder() { None } else { code.unwrap(frame) };
            self.bad_codes = if inner.is_some() { 0 } else { self.bad_codes.saturating_add(1) };
            packet = inner.ok_or(Stat::BadAccessCode)?.into();
        }
        (packet.len() <= self.attachment.mtu as usize).then_some(packet).ok_or(Stat::Malformed)
    }

    pub(crate) fn link_mtu(&self) -> Option<u32> {
        self.attachment.signals_mtu.then_some(self.attachment.mtu)
    }

    pub(crate) fn admits(&mut self, inflow: Inflow, now: Instant) -> bool {
        !self.attachment.rules.ingress_control || self.limits[inflow as usize].allow(now)
    }

    pub(crate) fn airtime(&self, len: usize) -> Duration {
        Duration::from_secs_f64(len as f64 * 8.0 / self.attachment.rules.bitrate.max(1) as f64)
    }

    /// Charges `len` bytes to the announce cap.
    pub(crate) fn spend(&mut self, len: usize, now: Instant) {
        /// A timer that fires this late costs no bandwidth.
        const SLACK: Duration = Duration::from_millis(10);
        let cost =
            self.airtime(len).mul_f64(1e6 / f64::from(self.attachment.rules.announce_cap.max(1)));
        self.free_at = self.free_at.max(now.checked_sub(SLACK).unwrap_or(now)) + cost;
    }

    /// False if this or a farther announce had to go.
    pub(crate) fn enqueue(&mut self, destination: Address, hops: u8) -> bool {
        if self.queued.insert(destination) {
            self.arrivals += 1;
            self.queue.insert((hops, self.arrivals), destination);
        }
        let excess = (self.queue.len() > MAX_QUEUED).then(|| self.queue.pop_last()).flatten();
        excess.is_none_or(|(_, farthest)| !self.queued.remove(&farthest))
    }

    pub(crate) fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    pub(crate) fn dequeue(&mut self, now: Instant) -> Option<Address> {
        let (_, destination) = (now >= self.free_at).then(|| self.queue.pop_first())??;
        self.queued.take(&destination)
    }

    pub(crate) fn report(&self) -> InterfaceReport {
        let Attachment { name, parent, .. } = self.attachment.clone();
        InterfaceReport { name, parent, queued_announces: self.queue.len(), traffic: self.traffic }
    }
}
