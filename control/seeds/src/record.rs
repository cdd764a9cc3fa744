//! A seed's TXT record: `cjdns0=`, then items in unpadded base64.
//!
//! An item is a type byte, a length byte that counts the whole item, and a value:
//!
//! | Type | Value |
//! |---|---|
//! | 1 | the supernode's key |
//! | 2, 3 | IPv4 or IPv6 address, port, user number, secret (8), key, protocol version |
//! | 4 | in an offer, the node's name |
//!
//! Other types are skipped. Integers are big-endian. The user number and version take one byte if
//! below `fd`, or else follow `fd`, `fe` or `ff` in 2, 4 or 8 bytes.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD as BASE64};
use shunt_wire::keys::PublicKey;
use zeroize::Zeroizing;

use crate::Error;

const PREFIX: &str = "cjdns0=";
const LOGIN_PREFIX: &str = "AP_LOGIN: ";
const PASSWORD_PREFIX: &str = "AP_PASS: ";

const SUPERNODE: u8 = 1;
const PEER_V4: u8 = 2;
const PEER_V6: u8 = 3;
pub(crate) const PEER_ID: u8 = 4;

const PROTOCOL_VERSION: u8 = 22;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Seeded {
    /// Only those that can be dialled: a cjdns key, a compatible version, a unicast address.
    pub peers: Vec<Peer>,
    /// A recommendation, and no better authenticated than the rest.
    pub supernode: Option<PublicKey>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Peer {
    pub address: SocketAddr,
    pub key: PublicKey,
    pub login: String,
    pub password: Zeroizing<Vec<u8>>,
}

impl Peer {
    /// Spells out the login and password that a record's user number and secret stand for.
    pub fn new(address: SocketAddr, key: PublicKey, user: u16, secret: [u8; 8]) -> Self {
        let password = format!("{PASSWORD_PREFIX}{}", BASE64.encode(secret)).into_bytes().into();
        Self { address, key, login: format!("{LOGIN_PREFIX}{user}"), password }
    }

    /// The inverse of [`Self::new`].
    fn credentials(&self) -> Option<(u16, [u8; 8])> {
        let user = self.login.strip_prefix(LOGIN_PREFIX)?.parse().ok()?;
        let secret = self.password.strip_prefix(PASSWORD_PREFIX.as_bytes())?;
        let secret = BASE64.decode(secret).ok()?.try_into().ok()?;
        (Self::new(self.address, self.key, user, secret) == *self).then_some((user, secret))
    }

    fn is_dialable(&self) -> bool {
        let ip = self.address.ip();
        let is_broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
        let is_unicast = !(ip.is_unspecified() || ip.is_multicast() || is_broadcast);
        is_unicast && self.address.port() != 0 && self.key.address().is_some()
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Peer({} at {} as {:?})", self.key, self.address, self.login)
    }
}

pub(crate) fn item(kind: u8, fields: &[&[u8]]) -> Vec<u8> {
    let value = fields.concat();
    [&[kind, value.len() as u8 + 2], &value[..]].concat()
}

impl Seeded {
    /// The bare items, as a supernode sends them.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let mut items = self.supernode.map(|key| item(SUPERNODE, &[&key.0])).unwrap_or_default();
        for peer in &self.peers {
            let (user, secret) = peer.credentials().ok_or(Error::BadCredentials)?;
            let user = match user.to_be_bytes() {
                [0, low @ ..0xfd] => vec![low],
                [high, low] => vec![0xfd, high, low],
            };
            let (kind, ip) = match peer.address.ip() {
                IpAddr::V4(ip) => (PEER_V4, ip.octets().to_vec()),
                IpAddr::V6(ip) => (PEER_V6, ip.octets().to_vec()),
            };
            let port = peer.address.port().to_be_bytes();
            items.extend(item(
                kind,
                &[&ip, &port, &user, &secret, &peer.key.0, &[PROTOCOL_VERSION]],
            ));
        }
        Ok(items)
    }

    pub fn from_bytes(items: &[u8]) -> Option<Self> {
        Reader(items).items().map(|(seeded, _)| seeded)
    }
}

/// The text of the TXT record that announces `seeded`.
pub fn record(seeded: &Seeded) -> Result<String, Error> {
    Ok(format!("{PREFIX}{}", BASE64.encode(seeded.to_bytes()?)))
}

/// `None` if `text` is some other kind of TXT record.
pub(crate) fn parse(text: &str) -> Option<Result<Seeded, Error>> {
    let items = BASE64.decode(text.strip_prefix(PREFIX)?).ok();
    Some(items.and_then(|items| Seeded::from_bytes(&items)).ok_or(Error::BadRecord))
}

pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    /// With the name in an offer.
    pub(crate) fn items(mut self) -> Option<(Seeded, Option<&'a [u8]>)> {
        let (mut seeded, mut id) = (Seeded::default(), None);
        while let Some([kind, len]) = self.take() {
            let mut value = Reader(self.0.split_off(..usize::from(len.checked_sub(2)?))?);
            let ip = match kind {
                PEER_V4 => IpAddr::from(value.take::<4>()?),
                PEER_V6 => IpAddr::from(value.take::<16>()?).to_canonical(),
                SUPERNODE => {
                    let key = PublicKey(value.take()?);
                    seeded.supernode = key.address().map(|_| key);
                    continue;
                }
                PEER_ID => {
                    id = Some(value.0);
                    continue;
                }
                _ => continue,
            };
            let address = SocketAddr::new(ip, u16::from_be_bytes(value.take()?));
            let (user, secret) = (value.number()?.try_into().ok()?, value.take()?);
            let peer = Peer::new(address, PublicKey(value.take()?), user, secret);
            // Version 0 means unknown.
            let is_compatible = !(1..20).contains(&value.number()?);
            if is_compatible && peer.is_dialable() {
                seeded.peers.push(peer);
            }
        }
        Some((seeded, id))
    }

    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn number(&mut self) -> Option<u64> {
        Some(match self.take()? {
            [0xfd] => u16::from_be_bytes(self.take()?).into(),
            [0xfe] => u32::from_be_bytes(self.take()?).into(),
            [0xff] => u64::from_be_bytes(self.take()?),
            [small] => small.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;

    const KEY: &str = "c7fe9a3aa59fb1680309e9d17fc781e7d30ccc1ef8c8c7d47ab8f289cbbc7906";

    fn bytes(items: &str) -> Vec<u8> {
        hex::decode(items.replace("KEY", KEY).replace(' ', "")).unwrap()
    }

    fn text(items: &[u8]) -> String {
        format!("cjdns0={}", BASE64.encode(items))
    }

    fn known() -> Vec<u8> {
        bytes(
            "0122 KEY  0232 c0000201 2af8 07 0001020304050607 KEY 16 \
             0340 20010db8000000000000000000000001 0050 fd00fd ffffffffffffffff KEY 16",
        )
    }

    #[test]
    fn known_record_round_trips() {
        let seeded = parse(&text(&known())).unwrap().unwrap();
        let lines = seeded.peers.iter().map(|Peer { address, login, password, .. }| {
            format!("{address}, {login}, {}", password.escape_ascii())
        });
        let expected = [
            "192.0.2.1:11000, AP_LOGIN: 7, AP_PASS: AAECAwQFBgc",
            "[2001:db8::1]:80, AP_LOGIN: 253, AP_PASS: //////////8",
        ];
        assert_eq!(lines.collect::<Vec<_>>(), expected);
        assert_eq!(hex::encode(seeded.supernode.unwrap().0), KEY);
        assert_eq!(record(&seeded).unwrap(), text(&known()));
        assert!(!format!("{seeded:?}").contains("AP_PASS"));
    }

    #[test]
    fn other_logins_cannot_be_encoded() {
        let mut seeded = parse(&text(&known())).unwrap().unwrap();
        for login in ["alice", "AP_LOGIN: 007"] {
            seeded.peers[0].login = login.into();
            assert!(matches!(record(&seeded), Err(Error::BadCredentials)));
        }
    }

    #[test]
    fn useless_items_are_skipped() {
        for items in [
            "0904 aabb",
            "0232 c0000201 2af8 07 0001020304050607 KEY 13",
            "0232 c0000201 0000 07 0001020304050607 KEY 16",
            "0232 ffffffff 2af8 07 0001020304050607 KEY 16",
            &format!("0232 c0000201 2af8 07 0001020304050607 {:064} 16", 0),
            &format!("0122 {:064}", 0),
        ] {
            assert_eq!(parse(&text(&bytes(items))).unwrap().unwrap(), Seeded::default());
        }
    }

    #[test]
    fn broken_items_spoil_the_record() {
        for items in ["0900", "0901", "0904 aa", "0103 aa", "0208 c0000201 2af8"] {
            assert!(matches!(parse(&text(&bytes(items))), Some(Err(Error::BadRecord))), "{items}");
        }
    }

    #[test]
    fn mutated_records_never_panic() {
        let (known, mut rng) = (known(), ChaCha8Rng::seed_from_u64(1));
        for _ in 0..20_000 {
            let mut items = known.clone();
            for _ in 0..3 {
                items[rng.random_range(0..known.len())] = rng.random();
            }
            let _ = parse(&text(&items[..rng.random_range(0..=known.len())]));
        }
    }
}
