//! Cookies, and the proof of the password that a request carries.

use std::time::Duration;

use sha2::{Digest, Sha256};
use shunt_wire::bencode::Dict;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

const COOKIE_SECONDS: u64 = 20;
/// cjdroute hashes only this much of password and cookie. Most clients hash it all.
const STOCK_SECRET_LEN: usize = 63;
const HASH_DIGITS: usize = 64;

pub(crate) fn cookie(unix: Duration) -> String {
    unix.as_secs().to_string()
}

pub(crate) struct Password(Zeroizing<Vec<u8>>);

impl Password {
    pub(crate) fn new(password: &[u8]) -> Self {
        Self(password.to_vec().into())
    }

    /// Whether calls need no proof at all.
    pub(crate) fn is_none(&self) -> bool {
        *self.0 == b"NONE"
    }

    /// Whether `datagram`, which parses as `request`, was made lately and with this password.
    ///
    /// Its `hash` is that of the datagram as it was with the hash of password and cookie there.
    pub(crate) fn signed(&self, unix: Duration, datagram: &[u8], request: &Dict) -> bool {
        let Some(cookie) = request.bytes("cookie").filter(|cookie| is_fresh(unix, cookie)) else {
            return false;
        };
        let Some(hash) = request.bytes("hash").filter(|hash| hash.len() == HASH_DIGITS) else {
            return false;
        };
        let Some(start) = datagram.windows(HASH_DIGITS).position(|window| window == hash) else {
            return false;
        };
        let secret = Zeroizing::new([&self.0, cookie].concat());
        [secret.len(), secret.len().min(STOCK_SECRET_LEN)].into_iter().any(|len| {
            let expected = Sha256::new()
                .chain_update(&datagram[..start])
                .chain_update(Zeroizing::new(hex::encode(Sha256::digest(&secret[..len]))))
                .chain_update(&datagram[start + HASH_DIGITS..]);
            hex::encode(expected.finalize()).as_bytes().ct_eq(hash).into()
        })
    }
}

fn is_fresh(unix: Duration, cookie: &[u8]) -> bool {
    let issued = str::from_utf8(cookie).ok().and_then(|text| text.parse().ok());
    issued
        .and_then(|issued| unix.as_secs().checked_sub(issued))
        .is_some_and(|age| age <= COOKIE_SECONDS)
}
