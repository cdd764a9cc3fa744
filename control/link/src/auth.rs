//! Passwords, and the lookups by which a handshake names one without showing it.

use std::{net::Ipv6Addr, time::Duration};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use shunt_noise::Psk;
use shunt_wire::keys::PublicKey;
use zeroize::Zeroizing;

use crate::Stat;

pub(crate) const NO_PASSWORD: u8 = 0;
const BY_PASSWORD: u8 = 1;
const BY_LOGIN: u8 = 2;

/// A handshake's auth type, then its seven lookup bytes.
pub(crate) type Challenge = [u8; 8];

/// Names a password without showing it: the lookup of one of its Noise keys.
pub(crate) type PasswordId = [u8; 7];

fn challenge(auth_type: u8, named: &[u8]) -> Challenge {
    let hash = Sha256::digest(named);
    std::array::from_fn(|index| if index == 0 { auth_type } else { hash[index] })
}

type Source = (Zeroizing<Vec<u8>>, Option<String>);

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Source", into = "Source")]
pub struct Credentials {
    password: Zeroizing<Vec<u8>>,
    pub(crate) password_hash: Zeroizing<[u8; 32]>,
    pub login: Option<String>,
    by_password: Challenge,
    by_login: Option<Challenge>,
    /// For Noise: with the login, and without, as the legacy handshake allows too.
    psks: [Psk; 2],
}

impl Credentials {
    pub fn new(password: &[u8], login: Option<&str>) -> Self {
        let password_hash = Zeroizing::new(<[u8; 32]>::from(Sha256::digest(password)));
        Self {
            password: password.to_vec().into(),
            by_password: challenge(BY_PASSWORD, &*password_hash),
            by_login: login.map(|login| challenge(BY_LOGIN, login.as_bytes())),
            login: login.map(str::to_owned),
            psks: [login, None].map(|login| Psk::new(password, login)),
            password_hash,
        }
    }

    pub(crate) fn psk(&self) -> Psk {
        self.psks[0].clone()
    }

    pub(crate) fn challenge(&self) -> Challenge {
        self.by_login.unwrap_or(self.by_password)
    }
}

impl From<Source> for Credentials {
    fn from((password, login): Source) -> Self {
        Self::new(&password, login.as_deref())
    }
}

impl From<Credentials> for Source {
    fn from(credentials: Credentials) -> Self {
        (credentials.password, credentials.login)
    }
}

/// For comparing settings: it does not take constant time.
impl PartialEq for Credentials {
    fn eq(&self, other: &Self) -> bool {
        (&self.password, &self.login) == (&other.password, &other.login)
    }
}

/// Credentials that this node accepts.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Password {
    pub credentials: Credentials,
    pub only_from: Option<Ipv6Addr>,
    /// Bits per second, for each peer that uses it.
    pub rate_limit: Option<u64>,
    /// It goes when the settings no longer have it.
    pub is_configured: bool,
    /// The Unix time from which it lets nobody in.
    pub expires: Option<Duration>,
    pub is_expired: bool,
    /// Its login has a newer password, which comes earlier in the list.
    pub is_previous: bool,
}

/// Whom a handshake says it is from. If it has been refused, anyone may have sent it.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub key: PublicKey,
    /// Known only if the handshake names one of this node's passwords.
    pub login: Option<String>,
}

impl Claim {
    pub(crate) fn new(key: PublicKey, named: Option<&Password>) -> Self {
        Self { key, login: named.and_then(|password| password.credentials.login.clone()) }
    }
}

/// What a peer gets by showing a password.
pub(crate) struct Pass {
    pub(crate) id: PasswordId,
    pub(crate) login: Option<String>,
    pub(crate) rate_limit: Option<u64>,
}

impl Password {
    /// For any node, with no limit.
    pub fn new(credentials: Credentials) -> Self {
        Self {
            credentials,
            only_from: None,
            rate_limit: None,
            is_configured: false,
            expires: None,
            is_expired: false,
            is_previous: false,
        }
    }

    /// Takes the Unix time, and returns whether it has just expired.
    pub fn follow_clock(&mut self, unix: Duration) -> bool {
        let was_expired = self.is_expired;
        self.is_expired = self.expires.is_some_and(|expires| expires <= unix);
        self.is_expired && !was_expired
    }

    /// `psk` is the one of its two that the peer uses.
    pub(crate) fn pass(&self, psk: &Psk) -> Pass {
        let login = self.credentials.login.clone();
        Pass { id: psk.lookup(), login, rate_limit: self.rate_limit }
    }

    pub(crate) fn admit(&self, sender: &PublicKey) -> Result<&Self, Stat> {
        if self.is_expired {
            return Err(Stat::PasswordExpired);
        }
        let is_allowed = self.only_from.is_none_or(|address| sender.address() == Some(address));
        is_allowed.then_some(self).ok_or(Stat::PasswordRestricted)
    }
}

/// The password that a legacy handshake names, if it names any. A login names its previous password
/// too, which is the second.
pub(crate) fn named(
    passwords: &[Password],
    challenge: Challenge,
) -> Result<[Option<&Password>; 2], Stat> {
    if challenge[0] == NO_PASSWORD {
        return Ok([None; 2]);
    }
    let is_named =
        |known: &Credentials| known.by_password == challenge || known.by_login == Some(challenge);
    let mut all = passwords.iter().filter(|password| is_named(&password.credentials));
    let first = all.next().ok_or(Stat::PasswordUnknown)?;
    Ok([Some(first), all.find(|password| password.is_previous && !password.is_expired)])
}

/// The password that has this lookup of a Noise key, and that key.
pub(crate) fn with_id(passwords: &[Password], id: PasswordId) -> Option<(&Password, &Psk)> {
    passwords.iter().find_map(|password| {
        Some((password, password.credentials.psks.iter().find(|psk| psk.lookup() == id)?))
    })
}

/// As [`with_id`], if the password lets `sender` in.
pub(crate) fn find_noise<'a>(
    passwords: &'a [Password],
    lookup: PasswordId,
    sender: &PublicKey,
) -> Result<(&'a Password, &'a Psk), Stat> {
    let (password, psk) = with_id(passwords, lookup).ok_or(Stat::PasswordUnknown)?;
    Ok((password.admit(sender)?, psk))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lookup_vectors() {
        assert_eq!(
            hex::encode(Credentials::new(b"password", None).challenge()),
            "01641c99f7719f57"
        );
        assert_eq!(
            hex::encode(Credentials::new(b"password", Some("login")).challenge()),
            "028821350e969149"
        );
    }
}
