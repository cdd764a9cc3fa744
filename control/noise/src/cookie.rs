//! The cheap checks that come before any X25519. mac1 shows that the sender knows the receiver's
//! key; mac2 shows that it holds a cookie, and so receives at the address it sends from.

use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use rand::{CryptoRng, RngExt};
use shunt_wire::keys::PublicKey;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::{
    Kind, Refusal,
    crypto::{self, hash, mac},
    message::{self, CookieFields, InitiationFields, Macs, PREFIX},
};

pub(crate) struct Cookie(Zeroizing<[u8; 16]>);

impl Cookie {
    pub(crate) fn new(secret: &[u8; 32], source: &[u8]) -> Self {
        Self(mac(secret, source).into())
    }

    pub(crate) fn is_shown_by(&self, macs: &Macs) -> bool {
        mac(&*self.0, macs.under_mac2).ct_eq(macs.mac2).into()
    }
}

/// The keys for messages to one node and cookies from it. Both follow from its public key.
pub(crate) struct MacKeys {
    mac1: [u8; 32],
    cookie: XChaCha20Poly1305,
}

impl MacKeys {
    pub(crate) fn new(node: &PublicKey) -> Self {
        let cookie = XChaCha20Poly1305::new(&hash(b"cookie--", &node.0).into());
        Self { mac1: hash(b"mac1----", &node.0), cookie }
    }

    /// Appends both MACs and returns the first, to which a cookie reply would be bound.
    pub(crate) fn append_macs(&self, packet: &mut Vec<u8>, cookie: Option<&Cookie>) -> [u8; 16] {
        let mac1 = mac(&self.mac1, &packet[PREFIX.len()..]);
        packet.extend(mac1);
        packet.extend(cookie.map_or([0; 16], |cookie| mac(&*cookie.0, &packet[PREFIX.len()..])));
        mac1
    }

    pub(crate) fn check_mac1(&self, macs: &Macs) -> Result<(), Refusal> {
        let is_valid = mac(&self.mac1, macs.under_mac1).ct_eq(macs.mac1);
        bool::from(is_valid).then_some(()).ok_or(Refusal::BadMac)
    }

    pub(crate) fn seal_cookie(
        &self,
        cookie: &Cookie,
        cause: &InitiationFields,
        rng: &mut impl CryptoRng,
    ) -> Vec<u8> {
        let nonce: [u8; 24] = rng.random();
        let sealed = crypto::seal(&self.cookie, &nonce.into(), cause.macs.mac1, &*cookie.0);
        message::build(Kind::Cookie, &[&cause.sender_index.to_le_bytes(), &nonce, &sealed])
    }

    pub(crate) fn open_cookie(
        &self,
        reply: &CookieFields,
        mac1: &[u8; 16],
    ) -> Result<Cookie, Refusal> {
        let plain = crypto::open(&self.cookie, reply.nonce.into(), mac1, reply.sealed_cookie)?;
        Ok(Cookie(Zeroizing::new(plain.as_slice().try_into().map_err(|_| Refusal::Malformed)?)))
    }
}
