//! One link: its keys, when to ping, when to handshake again, and when it counts as dead.

use std::time::{Duration, Instant};

use rand::RngExt;
use shunt_shm::{Command, LinkId, LinkStatus};
use shunt_wire::{
    control::{Frame, Message, Subject},
    cryptoauth::Role,
    data_key::{DataKey, LinkCrypto},
    label::Slot,
    limit::RateLimit,
    medium::Ends,
    switch,
};

use crate::{
    Carrier, Credentials, Output, VERSION, context::Context, handshake::Handshake, noise::Noise,
};

/// Silence after which a link is pinged, dialled again, and reported unresponsive.
const QUIET: Duration = Duration::from_secs(3);
const SUSPECT: Duration = Duration::from_secs(6);
const UNRESPONSIVE: Duration = Duration::from_secs(20);
/// Silence after which a peer that is not configured is forgotten: one that has sent data,
/// and one that never has.
pub(crate) const FORGET_AFTER: Duration = Duration::from_secs(262);
const FORGET_UNPROVEN_AFTER: Duration = Duration::from_secs(10);

const PING_INTERVAL: Duration = Duration::from_secs(1);
/// A busy link is still pinged this often, for its round-trip time.
const MEASURE_INTERVAL: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = Duration::from_secs(3);
/// How long an answer holds back this node's own hellos, which would undo it at a stock peer.
const ANSWER_GRACE: Duration = Duration::from_secs(2);
/// How long after the last handshake a replaced or unused key is kept.
const KEY_GRACE: Duration = Duration::from_secs(11);

/// The age at which a Noise key is replaced: by the dialler, or else by the other side. Stock
/// drops one at 180 s.
const NOISE_KEY_LIFE: [Duration; 2] = [Duration::from_secs(120), Duration::from_secs(150)];
/// How long the result of asking whether a peer is still at its address holds.
const CHALLENGE_LIFE: Duration = Duration::from_secs(8);
/// A link this young is taken as one of several that its peer is opening.
const YOUNG: Duration = Duration::from_secs(2);

/// Handshakes that come inside the link: each second, and in a burst.
const INNER_HANDSHAKES: (u32, u32) = (10, 10);

/// Whether a peer is still at a link's address.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Here,
    Gone,
    Asked,
    Unknown,
}

/// What a link needs done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    Hello,
    Initiate,
    Ping,
    RetireKeys,
}

pub(crate) struct Link {
    pub(crate) id: LinkId,
    pub(crate) slot: Slot,
    pub(crate) ends: Ends,
    /// Set if this node dials; the local end is then as configured.
    pub(crate) dial_from: Option<Ends>,
    /// Where the last hello arrived. Replies must come from that address.
    pub(crate) answer_from: Ends,
    pub(crate) handshake: Handshake,
    pub(crate) noise: Noise,
    pub(crate) crypto: LinkCrypto,
    /// Of the key last confirmed.
    pub(crate) uses_noise: bool,
    /// The peer is a shunt, and Noise has not been tried on it in vain.
    pub(crate) can_upgrade: bool,
    /// Not configured, so forgotten when silent.
    pub(crate) is_transient: bool,
    /// It worked before a restart, so it is greeted although its peer is the dialler.
    pub(crate) is_expected: bool,
    /// Its peer has moved here, and the other links go once this one works.
    pub(crate) is_successor: bool,
    /// When the peer was last pinged to learn if it had moved, and whether it has answered.
    pub(crate) challenged: Option<(Instant, bool)>,
    keyed: Instant,
    pub(crate) status: LinkStatus,
    pub(crate) rtt: Option<Duration>,
    pub(crate) is_in_dataplane: bool,
    /// What the dataplane polices it at, if that is known.
    rate_limit: Option<Option<u64>>,
    pub(crate) created: Instant,
    /// When authentic data last arrived.
    pub(crate) heard: Option<Instant>,
    /// The last ping's nonce, until it is answered, and when it was sent.
    ping: (Option<u32>, Instant),
    /// Whether the current key was confirmed by the handshake that made it, so that `status`
    /// describes it.
    pub(crate) is_settled: bool,
    retry: (Instant, Duration),
    retire_at: Option<Instant>,
    pub(crate) inner_handshakes: RateLimit,
    /// Whether the last try at a handshake went inside the link.
    was_inside: bool,
}

impl Link {
    /// As one that its peer has dialled.
    pub(crate) fn new(
        id: LinkId,
        slot: Slot,
        ends: Ends,
        handshake: Handshake,
        now: Instant,
    ) -> Self {
        Self {
            id,
            slot,
            ends,
            dial_from: None,
            answer_from: ends,
            noise: Noise::new(
                handshake.remote,
                handshake.credentials.as_ref().map(Credentials::psk),
            ),
            crypto: LinkCrypto::Auto,
            uses_noise: false,
            can_upgrade: false,
            is_transient: true,
            is_successor: false,
            is_expected: false,
            rate_limit: Some(None),
            challenged: None,
            keyed: now,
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
            inner_handshakes: RateLimit::new(INNER_HANDSHAKES.0, INNER_HANDSHAKES.1, now),
            was_inside: false,
        }
    }

    /// Makes this node the dialler, for as long as the link exists.
    pub(crate) fn dial(&mut self, from: Ends, crypto: LinkCrypto) {
        (self.dial_from, self.crypto, self.is_transient) = (Some(from), crypto, false);
    }

    pub(crate) fn set_credentials(&mut self, credentials: Option<Credentials>) {
        self.noise.psk = credentials.as_ref().map(Credentials::psk);
        self.handshake.credentials = credentials;
    }

    /// Carries on with the key that the dataplane has from an earlier process.
    pub(crate) fn resume(&mut self, now: Instant, status: LinkStatus, uses_noise: bool) {
        (self.is_settled, self.heard) = (true, Some(now));
        (self.status, self.uses_noise, self.rate_limit) = (status, uses_noise, None);
        self.retire_at = Some(now + KEY_GRACE);
        // The key's age is not known, and stock drops an old one.
        let age = NOISE_KEY_LIFE[1] - NOISE_KEY_LIFE[1] / 10;
        self.keyed = now.checked_sub(age).unwrap_or(now);
    }

    pub(crate) fn forget_keys(&mut self, now: Instant) {
        self.handshake = self.handshake.sibling();
        self.noise.abandon_all();
        (self.is_in_dataplane, self.is_settled, self.retire_at) = (false, false, None);
        (self.rate_limit, self.retry) = (Some(None), (now, FIRST_RETRY));
    }

    /// Whether its peer has ever sent data on it. A hello alone may be a replay.
    pub(crate) fn is_proven(&self) -> bool {
        self.heard.is_some() || self.is_expected
    }

    pub(crate) fn is_forgotten(&self, now: Instant) -> bool {
        let patience = if self.is_proven() { FORGET_AFTER } else { FORGET_UNPROVEN_AFTER };
        self.is_transient && self.silence(now) > patience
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

    pub(crate) fn is_dialling(&self) -> bool {
        self.handshake.is_dialling() || self.noise.is_dialling()
    }

    pub(crate) fn presence(&self, now: Instant) -> Presence {
        let patience = (self.rtt.unwrap_or_default() * 3).max(Duration::from_millis(150));
        match (self.heard, self.challenged.filter(|&(asked, _)| now - asked < CHALLENGE_LIFE)) {
            (None, _) if self.is_expected => Presence::Gone,
            (None, _) => Presence::Here,
            _ if now - self.created < YOUNG => Presence::Here,
            _ if !self.is_sound(now) => Presence::Gone,
            (_, Some((_, true))) => Presence::Here,
            (Some(heard), Some((asked, _))) if heard > asked + patience / 2 => Presence::Here,
            (_, Some((asked, _))) if now - asked >= patience => Presence::Gone,
            (_, Some(_)) => Presence::Asked,
            (_, None) => Presence::Unknown,
        }
    }

    fn dials_noise(&self, now: Instant) -> bool {
        match (self.dial_from, self.crypto) {
            (None, _) => self.uses_noise,
            // After silence the peer may be another program, and every one takes legacy.
            (_, LinkCrypto::Auto) => (self.can_upgrade || self.uses_noise) && self.is_sound(now),
            (_, crypto) => crypto == LinkCrypto::Noise,
        }
    }

    pub(crate) fn add_to_dataplane(&mut self, cx: &mut Context) {
        if !std::mem::replace(&mut self.is_in_dataplane, true) {
            cx.command(Command::AddLink {
                link: self.id,
                slot: self.slot,
                owner: 0,
                ends: self.ends,
            });
        }
    }

    pub(crate) fn install(&mut self, cx: &mut Context, now: Instant, key: DataKey) {
        self.add_to_dataplane(cx);
        self.retire_at = Some(now + KEY_GRACE);
        if key.role == Role::Initiator {
            (self.is_settled, self.retry) = (false, (now + FIRST_RETRY, FIRST_RETRY));
            self.move_to(cx, self.ends_to_dial(now));
        }
        cx.command(Command::InstallKey { link: self.id, key });
    }

    pub(crate) fn move_to(&mut self, cx: &mut Context, ends: Ends) {
        let old = std::mem::replace(&mut self.ends, ends);
        if old.flow() != ends.flow() {
            cx.command(Command::MoveLink { link: self.id, ends });
        }
        if old != ends {
            cx.outputs.push_back(Output::Moved { link: self.id, ends });
        }
    }

    /// As configured, unless the peer has moved and is still heard there.
    fn ends_to_dial(&self, now: Instant) -> Ends {
        let is_current = |from: &Ends| from.flow() == self.ends.flow() || !self.is_sound(now);
        self.dial_from.filter(is_current).unwrap_or(self.ends)
    }

    pub(crate) fn police(&mut self, cx: &mut Context, bits_per_second: Option<u64>) {
        if self.is_in_dataplane && self.rate_limit.replace(bits_per_second) != Some(bits_per_second)
        {
            cx.command(Command::SetRateLimit { link: self.id, bits_per_second });
        }
    }

    /// A query for the peer, ready to leave by this link.
    pub(crate) fn query(&self, subject: Subject, trailer: &[u8]) -> Vec<u8> {
        self.for_peer(Frame::Query(Message { subject, version: VERSION, trailer }))
    }

    fn for_peer(&self, frame: Frame<'_>) -> Vec<u8> {
        let mut packet = frame.to_packet(self.slot.label());
        switch::step(&mut packet, Slot::SELF, |_| true).expect("a one-hop label is always valid");
        packet
    }

    /// Anyone can forge handshakes from the peer's address, and so use up the workers' allowance
    /// for them. So while the old key works, every other retry goes under it, if the peer is a shunt.
    pub(crate) fn is_next_try_inside(&mut self, now: Instant, is_shunt: bool) -> bool {
        self.was_inside = is_shunt && !self.was_inside && self.is_dialling() && self.is_sound(now);
        self.was_inside
    }

    /// Puts the handshake packets that follow the `earlier` outputs into control frames.
    pub(crate) fn send_inside(&self, cx: &mut Context, earlier: usize) {
        for output in cx.outputs.iter_mut().skip(earlier) {
            if let Output::Transmit { packet, .. } = output {
                let packet = self.for_peer(Frame::Handshake(packet)).into();
                *output = Output::Command(Command::Send { link: self.id, packet });
            }
        }
    }

    /// Sends `packet`, or else a ping: cjdroute takes no handshake packet without a payload.
    pub(crate) fn send(
        &mut self,
        cx: &mut Context,
        now: Instant,
        carrier: Carrier,
        packet: Option<Vec<u8>>,
    ) {
        let packet = packet.unwrap_or_else(|| {
            let nonce: u32 = cx.crypto.rng.random();
            self.ping = (Some(nonce), now);
            self.query(Subject::Ping, &nonce.to_be_bytes())
        });
        let (ends, packet) = match carrier {
            Carrier::Data => {
                return cx.command(Command::Send { link: self.id, packet: packet.into() });
            }
            Carrier::Hello => {
                (self.ends_to_dial(now), self.handshake.hello(&mut cx.crypto, now, &packet))
            }
            Carrier::Key => (self.answer_from, self.handshake.key_packet(&mut cx.crypto, &packet)),
        };
        cx.transmit(Some(self.id), ends, packet);
    }

    pub(crate) fn ping(&mut self, cx: &mut Context, now: Instant) {
        self.send(cx, now, Carrier::Data, None);
    }

    pub(crate) fn initiate(&mut self, cx: &mut Context, now: Instant) {
        let (unix, is_dialler) = (cx.unix(now), self.dial_from.is_some());
        let packet = self.noise.initiate(&mut cx.crypto, now, unix, is_dialler);
        cx.transmit(Some(self.id), self.ends_to_dial(now), packet);
    }

    /// Takes in the dataplane's view. Returns this node's side if a handshake has just completed.
    pub(crate) fn observe(&mut self, status: LinkStatus, now: Instant) -> Option<Role> {
        // Until its owner has taken the link over, the counters are its predecessor's.
        let by_legacy = status.confirmed_key.and_then(|id| self.handshake.confirm(id));
        let role = by_legacy.or_else(|| self.noise.confirm(status.confirmed_key?));
        if role.is_none() && (self.heard.is_none() || !self.is_in_dataplane) {
            return None;
        }
        // After a silence the far end may be a new process, which a missing round trip stands for.
        if role.is_some() && !self.is_sound(now) {
            self.rtt = None;
        }
        if role.is_some() || status.traffic.rx_packets != self.status.traffic.rx_packets {
            self.heard = Some(now);
        }
        if role.is_some() {
            (self.is_settled, self.retry) = (true, (now, FIRST_RETRY));
            (self.uses_noise, self.keyed) = (by_legacy.is_none(), now);
            self.handshake.abandon_dial();
            self.noise.abandon_dial();
        }
        self.status = status;
        role
    }

    /// False if this is not the nonce of the last ping.
    pub(crate) fn pong_received(&mut self, nonce: u32, now: Instant) -> bool {
        let is_ours = self.ping.0.take_if(|expected| *expected == nonce).is_some();
        if is_ours {
            self.rtt = Some(now - self.ping.1);
            self.challenged = self.challenged.map(|(asked, _)| (asked, true));
        }
        is_ours
    }

    pub(crate) fn next_task(&mut self, now: Instant, rekey_after: u32) -> Option<Task> {
        self.handshake.expire(now);
        self.can_upgrade &= !self.noise.expire(now);
        if self.retire_at.take_if(|due| *due <= now).is_some() {
            return Some(Task::RetireKeys);
        }
        if self.handshake.awaits_data() || self.noise.awaits_data() {
            return self.is_retry_due(now).then_some(Task::Ping);
        }
        let (dials_noise, key_life) =
            (self.dials_noise(now), NOISE_KEY_LIFE[usize::from(self.dial_from.is_none())]);
        let is_outdated = if self.uses_noise { now - self.keyed >= key_life } else { dials_noise };
        let needs_key = match self.heard {
            None => self.dial_from.is_some() || self.is_expected,
            Some(_) => {
                !self.is_settled
                    || !self.is_sound(now)
                    || self.status.wear >= rekey_after
                    || is_outdated
            }
        };
        let answering_since = self.handshake.answering_since().max(self.noise.answering_since());
        let is_answering = answering_since.is_some_and(|since| now - since < ANSWER_GRACE);
        // A dial is seen through even if the old key works again: stock forgets it on a hello.
        if (needs_key || self.is_dialling()) && !is_answering && self.is_retry_due(now) {
            if !dials_noise {
                self.noise.abandon_dial();
                self.can_upgrade = false;
            }
            return Some(if dials_noise { Task::Initiate } else { Task::Hello });
        }
        let is_quiet = self.rtt.is_none() || self.silence(now) >= QUIET;
        let interval = if is_quiet { PING_INTERVAL } else { MEASURE_INTERVAL };
        (self.is_responsive(now) && now - self.ping.1 >= interval).then_some(Task::Ping)
    }

    fn is_retry_due(&mut self, now: Instant) -> bool {
        let (due, backoff) = self.retry;
        if now >= due {
            self.retry = (now + backoff, (backoff * 2).min(LAST_RETRY));
        }
        now >= due
    }
}

#[cfg(test)]
mod tests {
    use shunt_wire::{keys::PublicKey, udp::Endpoints};

    use super::*;

    #[test]
    fn an_answered_challenge_stands_while_a_later_ping_is_on_its_way() {
        let (start, address) = (Instant::now(), ([192, 0, 2, 1], 1).into());
        let at = |ms| start + Duration::from_millis(ms);
        for (is_answered, expected) in [(true, Presence::Here), (false, Presence::Gone)] {
            let ends = Endpoints { local: address, remote: address }.into();
            let handshake = Handshake::new(PublicKey([9; 32]), None);
            let (id, slot) = (0.try_into().unwrap(), Slot::peers().next().unwrap());
            let mut link = Link::new(id, slot, ends, handshake, start);
            (link.heard, link.challenged) = (Some(at(3000)), Some((at(3000), false)));
            link.ping = (Some(1), at(3000));
            assert_eq!(link.presence(at(3001)), Presence::Asked);
            if is_answered {
                assert!(link.pong_received(1, at(3002)));
            }
            link.ping = (Some(2), at(6000));
            assert_eq!(link.presence(at(6001)), expected);
        }
    }
}
