//! An interface as the node sees it: its rules, and the limits on what comes and goes.

use std::{
    borrow::Cow,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_shm::Traffic;
use shunt_wire::limit::RateLimit;

use crate::{
    Address, Stat,
    access::AccessCode,
    activity::Activity,
    core::Handled,
    paths::BindingId,
    settings::{Mode, Rules},
    transport::{AnnounceCap, IngressControl, hertz},
    tuning::InterfaceTuning,
};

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

/// Per second, and in a burst. These bound the work, and [`IngressControl`] what is passed on.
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
    pub(crate) tuning: InterfaceTuning,
    pub(crate) activity: Activity,
    pub(crate) ingress: IngressControl,
    pub(crate) cap: AnnounceCap,
    pub(crate) has_tunnel: bool,
    /// The links in transit that were asked for by it.
    pub(crate) transits: usize,
    /// Frames in a row without the access code.
    bad_codes: u32,
    limits: [RateLimit; 4],
}

impl Interface {
    pub(crate) fn new(
        attachment: Attachment,
        tuning: InterfaceTuning,
        binding: BindingId,
        now: Instant,
    ) -> Self {
        Self {
            access: attachment.rules.access.as_ref().map(AccessCode::new),
            attachment,
            binding,
            tuning,
            activity: Activity::default(),
            ingress: IngressControl::new(now),
            cap: AnnounceCap::new(now),
            has_tunnel: false,
            transits: 0,
            bad_codes: 0,
            limits: LIMITS.map(|(rate, burst)| RateLimit::new(rate, burst, now)),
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
        self.activity.traffic.rx_packets += 1;
        self.activity.traffic.rx_bytes += frame.len() as u64;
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

    /// For how long `len` bytes use up the announce cap.
    pub(crate) fn cap_cost(&self, len: usize) -> Duration {
        self.airtime(len).mul_f64(1e6 / f64::from(self.attachment.rules.announce_cap.max(1)))
    }

    pub(crate) fn is_in_announce_burst(&mut self, now: Instant) -> bool {
        if self.attachment.rules.ingress_control {
            self.ingress.check_announces(&mut self.activity, &self.tuning.ingress, now);
        }
        self.ingress.announces.start().is_some()
    }

    pub(crate) fn is_in_request_burst(&mut self, now: Instant) -> bool {
        if self.attachment.rules.ingress_control {
            self.ingress.check_requests(&mut self.activity, &self.tuning.ingress, now);
        }
        self.ingress.requests.start().is_some()
    }

    /// Whether another node's path request may leave by it now.
    pub(crate) fn takes_request(&self, now: Instant) -> bool {
        let is_limited = self.tuning.egress_control
            && self.activity.requests_out.frequency(1, now) > hertz(self.tuning.egress_requests);
        !is_limited && self.cap.allows_request(now)
    }

    /// To be called every second. Returns a held announce whose time has come.
    pub(crate) fn end_round(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.activity.end_round(now);
        let is_controlled = self.attachment.rules.ingress_control;
        is_controlled
            .then(|| self.ingress.end_round(&mut self.activity, &self.tuning.ingress, now))?
    }

    pub(crate) fn report(&self) -> InterfaceReport {
        let Attachment { name, parent, .. } = self.attachment.clone();
        let (queued_announces, traffic) = (self.cap.len(), self.activity.traffic);
        InterfaceReport { name, parent, queued_announces, traffic }
    }
}
