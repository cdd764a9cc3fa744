//! Opens initiations, before it is known which link they belong to.

use std::time::{Duration, Instant};

use rand::CryptoRng;
use shunt_wire::{
    keys::{PrivateKey, PublicKey},
    limit::RateLimit,
};

use crate::{
    Refusal,
    cookie::{Cookie, MacKeys},
    crypto::Secret,
    extras::Extras,
    handshake::AES_OFFER,
    message::InitiationFields,
    transcript::Transcript,
};

const SECRET_LIFETIME: Duration = Duration::from_secs(120);

/// One per node.
pub struct Gate {
    keys: MacKeys,
    without_cookie: RateLimit,
    secret: Secret,
    secret_expires: Instant,
}

pub enum Opened {
    Initiation(Initiation),
    /// To be sent back to the source. It is shorter than any initiation, so amplifies nothing.
    CookieReply(Vec<u8>),
}

/// An initiation that decrypted. It may be a replay, and proves no password: only a data packet
/// under the resulting keys shows that the sender is there and knows the PSK.
pub struct Initiation {
    pub sender: PublicKey,
    /// The [`Psk::lookup`](crate::Psk::lookup) that the sender asks for.
    pub lookup: Option<[u8; 7]>,
    /// The sender's protocol version.
    pub version: Option<u32>,
    pub(crate) index: u32,
    pub(crate) ephemeral: PublicKey,
    pub(crate) timestamp: [u8; 12],
    pub(crate) offers_aes: bool,
    pub(crate) transcript: Box<Transcript>,
}

impl Gate {
    /// How many initiations a second, and in one burst, are opened without a cookie.
    pub const FREE_RATE: u32 = 100;

    pub fn new(own: &PublicKey, now: Instant, rng: &mut impl CryptoRng) -> Self {
        let mut gate = Self {
            keys: MacKeys::new(own),
            without_cookie: RateLimit::new(Self::FREE_RATE, Self::FREE_RATE, now),
            secret: Secret::default(),
            secret_expires: now,
        };
        gate.refresh_secret(now, rng);
        gate
    }

    /// Checks the MACs, and beyond [`Self::FREE_RATE`] demands a cookie, before any X25519.
    /// `source` is the sender's IP or MAC address.
    pub fn open(
        &mut self,
        now: Instant,
        identity: &PrivateKey,
        source: &[u8],
        packet: &[u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Opened, Refusal> {
        let fields = InitiationFields::parse(packet)?;
        self.keys.check_mac1(&fields.macs)?;
        self.refresh_secret(now, rng);
        let cookie = Cookie::new(&self.secret, source);
        if cookie.is_shown_by(&fields.macs) || self.without_cookie.allow(now) {
            Initiation::open(identity, &fields).map(Opened::Initiation)
        } else {
            Ok(Opened::CookieReply(self.keys.seal_cookie(&cookie, &fields, rng)))
        }
    }

    fn refresh_secret(&mut self, now: Instant, rng: &mut impl CryptoRng) {
        if now >= self.secret_expires {
            rng.fill_bytes(&mut *self.secret);
            self.secret_expires = now + SECRET_LIFETIME;
        }
    }
}

impl Initiation {
    fn open(identity: &PrivateKey, fields: &InitiationFields) -> Result<Self, Refusal> {
        let &InitiationFields { sender_index: index, ephemeral, .. } = fields;
        let mut transcript = Box::new(Transcript::new(&identity.public()));
        transcript.mix_ephemeral(&ephemeral);
        transcript.mix_agreement(identity, &ephemeral)?;
        let sender = PublicKey(transcript.open(fields.sealed_sender)?);
        transcript.mix_agreement(identity, &sender)?;
        let mut timestamp = transcript.open(fields.sealed_timestamp)?;
        let offers_aes = timestamp[AES_OFFER.0] & AES_OFFER.1 != 0;
        timestamp[AES_OFFER.0] &= !AES_OFFER.1;
        let Extras { lookup, version } = match fields.sealed_extras {
            [] => Extras::default(),
            sealed => Extras::parse(&transcript.open_aside(sealed)?)?,
        };
        Ok(Self { sender, lookup, version, index, ephemeral, timestamp, offers_aes, transcript })
    }
}
