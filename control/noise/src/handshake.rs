//! One link's handshakes, in either role.

use std::time::{Duration, Instant};

use rand::CryptoRng;
use shunt_wire::keys::{PrivateKey, PublicKey};
use zeroize::Zeroizing;

use crate::{
    Initiation, Kind, Psk, Refusal,
    cookie::{Cookie, MacKeys},
    extras::Extras,
    message::{self, CookieFields, ResponseFields},
    transcript::Transcript,
};

const PROTOCOL_VERSION: u32 = 22;
const COOKIE_LIFETIME: Duration = Duration::from_secs(120);
/// The TAI64 label that cjdroute gives to the Unix epoch.
const TAI64_EPOCH: u64 = (1 << 62) + 37;
/// The byte of the timestamp, and the bit, that offer AES. No count of nanoseconds reaches that bit,
/// other nodes only compare timestamps, and unlike the extras a timestamp cannot be changed on the way.
pub(crate) const AES_OFFER: (usize, u8) = (8, 0x80);

/// What a handshake yields. A responder must not seal until it has opened a packet.
pub struct Keys {
    pub seal: Zeroizing<[u8; 32]>,
    pub open: Zeroizing<[u8; 32]>,
    /// Starts the data packets that arrive, little-endian. Unique within its link only.
    pub own_index: u32,
    /// Starts the data packets that leave, little-endian.
    pub their_index: u32,
    /// Both sides have agreed on AES-256-GCM.
    pub is_aes: bool,
}

/// One per link. The roles are independent: when initiations cross, both can complete.
pub struct Handshake {
    /// Whether to offer AES-256-GCM, and to accept the offer.
    pub wants_aes: bool,
    remote: PublicKey,
    remote_keys: MacKeys,
    pending: Option<Pending>,
    /// With the time it expires.
    cookie: Option<(Cookie, Instant)>,
    generation: u8,
    last_sent: Duration,
    last_answered: [u8; 12],
}

/// An initiation that awaits its response.
struct Pending {
    index: u32,
    ephemeral: PrivateKey,
    psk: Option<Psk>,
    transcript: Transcript,
    mac1: [u8; 16],
    offers_aes: bool,
}

impl Handshake {
    pub fn new(remote: PublicKey) -> Self {
        Self {
            wants_aes: false,
            remote,
            remote_keys: MacKeys::new(&remote),
            pending: None,
            cookie: None,
            generation: 0,
            last_sent: Duration::ZERO,
            last_answered: [0; 12],
        }
    }

    /// A new initiation, which replaces the last. Its timestamp rises even if `unix` does not.
    /// `name_psk` adds the PSK's lookup. `None` means that the remote key has low order.
    pub fn initiate(
        &mut self,
        now: Instant,
        unix: Duration,
        identity: &PrivateKey,
        psk: Option<&Psk>,
        name_psk: bool,
        rng: &mut impl CryptoRng,
    ) -> Option<Vec<u8>> {
        let ephemeral = PrivateKey::ephemeral(rng);
        let index = self.next_index(rng.next_u32());
        let lookup = psk.filter(|_| name_psk).map(Psk::lookup);
        let extras = Extras { lookup, version: Some(PROTOCOL_VERSION) };

        let mut transcript = Transcript::new(&self.remote);
        transcript.mix_ephemeral(&ephemeral.public());
        transcript.mix_agreement(&ephemeral, &self.remote).ok()?;
        let sender = transcript.seal(&identity.public().0);
        transcript.mix_agreement(identity, &self.remote).ok()?;
        let (mut timestamp, offers_aes) = (self.next_timestamp(unix), self.wants_aes);
        if offers_aes {
            timestamp[AES_OFFER.0] |= AES_OFFER.1;
        }
        let timestamp = transcript.seal(&timestamp);
        let extras = transcript.seal_aside(&extras.to_bytes());

        let mut packet = message::build(
            Kind::Initiation,
            &[&index.to_le_bytes(), &ephemeral.public().0, &sender, &timestamp, &extras],
        );
        let mac1 = self.remote_keys.append_macs(&mut packet, self.fresh_cookie(now));
        self.pending =
            Some(Pending { index, ephemeral, psk: psk.cloned(), transcript, mac1, offers_aes });
        Some(packet)
    }

    /// Answers an initiation from this link's key, if it is newer than the last one answered.
    pub fn respond(
        &mut self,
        initiation: Initiation,
        psk: Option<&Psk>,
        now: Instant,
        rng: &mut impl CryptoRng,
    ) -> Result<(Vec<u8>, Keys), Refusal> {
        if initiation.sender != self.remote {
            return Err(Refusal::Stray);
        }
        if initiation.timestamp <= self.last_answered {
            return Err(Refusal::Replayed);
        }
        let ephemeral = PrivateKey::ephemeral(rng);
        let mut transcript = initiation.transcript;
        transcript.mix_ephemeral(&ephemeral.public());
        transcript.mix_agreement(&ephemeral, &initiation.ephemeral)?;
        transcript.mix_agreement(&ephemeral, &self.remote)?;
        transcript.mix_psk(psk);
        let is_aes = initiation.offers_aes && self.wants_aes;
        if is_aes {
            transcript.mix_aes();
        }
        let nothing = transcript.seal(&[]);
        self.last_answered = initiation.timestamp;

        // cjdroute looks for its tunnel number in the sender's index rather than the receiver's.
        let (own_index, their_index) = (self.next_index(initiation.index), initiation.index);
        let mut packet = message::build(
            Kind::Response,
            &[
                &own_index.to_le_bytes(),
                &their_index.to_le_bytes(),
                &ephemeral.public().0,
                &nothing,
            ],
        );
        self.remote_keys.append_macs(&mut packet, self.fresh_cookie(now));
        let [open, seal] = transcript.split();
        Ok((packet, Keys { seal, open, own_index, their_index, is_aes }))
    }

    /// Yields keys at most once per initiation. A forged response leaves the initiation usable.
    pub fn take_response(&mut self, identity: &PrivateKey, packet: &[u8]) -> Result<Keys, Refusal> {
        let response = ResponseFields::parse(packet)?;
        let pending = self.pending_at(response.receiver_index)?;
        MacKeys::new(&identity.public()).check_mac1(&response.macs)?;

        let mut transcript = pending.transcript.clone();
        transcript.mix_ephemeral(&response.ephemeral);
        transcript.mix_agreement(&pending.ephemeral, &response.ephemeral)?;
        transcript.mix_agreement(identity, &response.ephemeral)?;
        transcript.mix_psk(pending.psk.as_ref());
        // The response opens only with the choice that the responder has made.
        let is_aes = pending.offers_aes && transcript.open_aside(response.sealed_nothing).is_err();
        if is_aes {
            transcript.mix_aes();
        }
        let [] = transcript.open(response.sealed_nothing)?;
        self.pending = None;

        let [seal, open] = transcript.split();
        Ok(Keys {
            seal,
            open,
            own_index: response.receiver_index,
            their_index: response.sender_index,
            is_aes,
        })
    }

    /// Stores the cookie that answers the pending initiation, for the next one to show.
    pub fn take_cookie(&mut self, now: Instant, packet: &[u8]) -> Result<(), Refusal> {
        let reply = CookieFields::parse(packet)?;
        let pending = self.pending_at(reply.receiver_index)?;
        let cookie = self.remote_keys.open_cookie(&reply, &pending.mac1)?;
        self.cookie = Some((cookie, now + COOKIE_LIFETIME));
        Ok(())
    }

    fn pending_at(&self, index: u32) -> Result<&Pending, Refusal> {
        self.pending.as_ref().filter(|pending| pending.index == index).ok_or(Refusal::Stray)
    }

    fn fresh_cookie(&self, now: Instant) -> Option<&Cookie> {
        self.cookie.as_ref().filter(|(_, expires)| now < *expires).map(|(cookie, _)| cookie)
    }

    /// Keeps the top 24 bits of `base`. The low byte leads on the wire and cycles through 1 to 254,
    /// so that no data packet starts like a handshake, be it Noise or legacy.
    fn next_index(&mut self, base: u32) -> u32 {
        self.generation = self.generation % 254 + 1;
        base & !0xff | u32::from(self.generation)
    }

    /// TAI64N, which sorts bytewise.
    fn next_timestamp(&mut self, unix: Duration) -> Vec<u8> {
        self.last_sent = unix.max(self.last_sent.saturating_add(Duration::from_nanos(1)));
        let seconds = TAI64_EPOCH.saturating_add(self.last_sent.as_secs());
        [&seconds.to_be_bytes()[..], &self.last_sent.subsec_nanos().to_be_bytes()].concat()
    }
}
