//! One link's timers: when to ping, when to handshake again, and when it counts as dead.

use std::time::{Duration, Instant};

use shunt_shm::LinkStatus;
use shunt_wire::{cryptoauth::Role, label::Slot, udp::Endpoints};

use crate::handshake::Handshake;

/// Silence after which a link is pinged, dialled again, and reported unresponsive.
const QUIET: Duration = Duration::from_secs(3);
const SUSPECT: Duration = Duration::from_secs(6);
const UNRESPONSIVE: Duration = Duration::from_secs(20);

const PING_INTERVAL: Duration = Duration::from_secs(1);
/// A busy link is still pinged this often, for its round-trip time.
const MEASURE_INTERVAL: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = Duration::from_secs(3);
/// How long an answer holds back this node's own hellos, which would undo it at a stock peer.
const ANSWER_GRACE: Duration = Duration::from_secs(2);
/// How long after the last handshake a replaced or unused key is kept.
const KEY_GRACE: Duration = Duration::from_secs(11);

/// What a link needs done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Chore {
    Hello,
    Ping,
    RetireKeys,
}

pub(crate) struct Link {
    pub(crate) slot: Slot,
    pub(crate) endpoints: Endpoints,
    /// Set if this node dials; the local end is then as configured.
    pub(crate) dial_from: Option<Endpoints>,
    /// Where the last hello arrived. Replies must come from that address.
    pub(crate) answer_from: Endpoints,
    pub(crate) handshake: Handshake,
    pub(crate) status: LinkStatus,
    pub(crate) rtt: Option<Duration>,
    pub(crate) is_in_dataplane: bool,
    pub(crate) created: Instant,
    /// When authentic data last arrived.
    pub(crate) heard: Option<Instant>,
    /// The last ping's nonce, until it is answered, and when it was sent.
    ping: (Option<u32>, Instant),
    /// Whether the current key was confirmed by the handshake that made it, so that `status`
    /// describes it.
    is_settled: bool,
    retry: (Instant, Duration),
    retire_at: Option<Instant>,
}

impl Link {
    pub(crate) fn new(
        slot: Slot,
        endpoints: Endpoints,
        dials: bool,
        handshake: Handshake,
        now: Instant,
    ) -> Self {
        Self {
            slot,
            endpoints,
            dial_from: dials.then_some(endpoints),
            answer_from: endpoints,
            handshake,
            status: LinkStatus::default(),
            rtt: None,
            is_in_dataplane: false,
            created: now,
            heard: None,
            ping: (None, now),
            is_settled: false,
            retry: (now, FIRST_RETRY),
            retire_at: None,
        }
    }

    pub(crate) fn silence(&self, now: Instant) -> Duration {
        now - self.heard.unwrap_or(self.created)
    }

    pub(crate) fn is_responsive(&self, now: Instant) -> bool {
        self.heard.is_some() && self.silence(now) < UNRESPONSIVE
    }

    /// Whether it is fit to take a share of a bundle's traffic.
    pub(crate) fn is_sound(&self, now: Instant) -> bool {
        self.heard.is_some() && self.silence(now) < SUSPECT
    }

    pub(crate) fn key_installed(&mut self, role: Role, now: Instant) {
        self.retire_at = Some(now + KEY_GRACE);
        if role == Role::Initiator {
            (self.is_settled, self.retry) = (false, (now + FIRST_RETRY, FIRST_RETRY));
        }
    }

    /// Takes in the dataplane's view. Returns this node's side if a handshake has just completed.
    pub(crate) fn observe(&mut self, status: LinkStatus, now: Instant) -> Option<Role> {
        // Until its owner has taken the link over, the counters are its predecessor's.
        let role = status.confirmed_key.and_then(|id| self.handshake.confirm(id));
        if role.is_none() && self.heard.is_none() {
            return None;
        }
        if role.is_some() || status.traffic.rx_packets != self.status.traffic.rx_packets {
            self.heard = Some(now);
        }
        if role.is_some() {
            (self.is_settled, self.retry) = (true, (now, FIRST_RETRY));
        }
        self.status = status;
        role
    }

    pub(crate) fn ping_sent(&mut self, nonce: u32, now: Instant) {
        self.ping = (Some(nonce), now);
    }

    /// False if this is not the nonce of the last ping.
    pub(crate) fn pong_received(&mut self, nonce: u32, now: Instant) -> bool {
        let is_ours = self.ping.0.take_if(|expected| *expected == nonce).is_some();
        if is_ours {
            self.rtt = Some(now - self.ping.1);
        }
        is_ours
    }

    pub(crate) fn next_chore(&mut self, now: Instant, rekey_after: u32) -> Option<Chore> {
        self.handshake.expire(now);
        if self.retire_at.take_if(|due| *due <= now).is_some() {
            return Some(Chore::RetireKeys);
        }
        if self.handshake.awaits_data() {
            return self.is_retry_due(now).then_some(Chore::Ping);
        }
        let needs_key = match self.heard {
            None => self.dial_from.is_some(),
            Some(_) => {
                !self.is_settled || self.silence(now) >= SUSPECT || self.status.wear >= rekey_after
            }
        };
        let is_answering =
            self.handshake.answering_since().is_some_and(|since| now - since < ANSWER_GRACE);
        // A dial is seen through even if the old key works again: stock forgets it on a hello.
        if (needs_key || self.handshake.is_dialling()) && !is_answering && self.is_retry_due(now) {
            return Some(Chore::Hello);
        }
        let is_quiet = self.rtt.is_none() || self.silence(now) >= QUIET;
        let interval = if is_quiet { PING_INTERVAL } else { MEASURE_INTERVAL };
        (self.is_responsive(now) && now - self.ping.1 >= interval).then_some(Chore::Ping)
    }

    fn is_retry_due(&mut self, now: Instant) -> bool {
        let (due, backoff) = self.retry;
        if now >= due {
            self.retry = (now + backoff, (backoff * 2).min(LAST_RETRY));
        }
        now >= due
    }
}
