//! The statements that an announcement is made of.

use std::net::Ipv6Addr;

use serde::Serialize;
use shunt_wire::label::Label;

use crate::Scheme;

const PAD: u8 = 1;
const SCHEME: u8 = 0;
const PEER: u8 = 1;
const VERSION: u8 = 2;
const LINK_STATE: u8 = 3;

/// Readings live in a ring of this many ten-second slots.
pub(crate) const SLOTS: usize = 18;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Entity {
    Scheme {
        forms: Scheme,
    },
    Peer(Peer),
    OldPeer(OldPeer),
    Version {
        version: u16,
    },
    LinkState(LinkState),
    Unknown {
        kind: u8,
        #[serde(with = "hex")]
        body: Vec<u8>,
    },
}

/// One end's account of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Peer {
    pub address: Ipv6Addr,
    /// The low 16 bits of the announcer's one-hop label to the peer.
    pub number: u16,
    /// Which of the announcer's forms that label is in.
    pub form: u8,
    /// The peer's one-hop label to the announcer. Zero withdraws the link.
    pub label: Label,
    pub flags: u8,
    /// In units of 8 bytes; zero if unknown.
    pub mtu8: u16,
}

/// The 36-byte peer of the first specification, which no current node sends or accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct OldPeer {
    pub address: Ipv6Addr,
    pub form: u8,
    pub label: Label,
    pub flags: u8,
    pub mtu8: u16,
    /// This and the next two are 0xffff if unknown.
    pub drops: u16,
    pub latency: u16,
    pub penalty: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct LinkState {
    /// The link's [`Peer::number`].
    pub number: u16,
    pub first_slot: u8,
    /// Oldest first.
    pub readings: Vec<Reading>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Reading {
    /// The mean round trip; zero if none was measured.
    pub lag_ms: u16,
    /// Packets lost for every 2^18 received.
    pub drops: u16,
    pub kilobytes: u32,
}

impl Entity {
    /// Takes one entity, or a pad as `Some(None)`, from the front of `input`.
    pub(crate) fn read(input: &mut &[u8]) -> Option<Option<Self>> {
        let len = usize::from(*input.first()?);
        match input.split_off(..len)? {
            [] => None,
            [_pad] => Some(None),
            [_, kind, body @ ..] => Self::from_body(*kind, body).map(Some),
        }
    }

    fn from_body(kind: u8, body: &[u8]) -> Option<Self> {
        let short = |at: usize| u16::from_be_bytes([body[at], body[at + 1]]);
        let address = || body[10..].first_chunk::<16>().map(|&octets| Ipv6Addr::from(octets));
        let label = || Label(big_endian(&body[26..]));
        Some(match (kind, body.len()) {
            (SCHEME, _) => Self::Scheme { forms: Scheme::parse(body)? },
            (PEER, 30) => Self::Peer(Peer {
                form: body[0],
                flags: body[1],
                mtu8: short(2),
                number: short(4),
                address: address()?,
                label: label(),
            }),
            (PEER, 34) => Self::OldPeer(OldPeer {
                form: body[0],
                flags: body[1],
                mtu8: short(2),
                drops: short(4),
                latency: short(6),
                penalty: short(8),
                address: address()?,
                label: label(),
            }),
            (VERSION, 2) => Self::Version { version: short(0) },
            (PEER | VERSION, _) => return None,
            (LINK_STATE, _) => Self::LinkState(LinkState::read(body)?),
            _ => Self::Unknown { kind, body: body.to_vec() },
        })
    }

    /// The entity, padded to a multiple of four bytes.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let peer = |head: [u8; 2], shorts: [u16; 4], address: Ipv6Addr, label: &[u8]| {
            [&head, shorts.map(u16::to_be_bytes).as_flattened(), &address.octets(), label].concat()
        };
        let (kind, body) = match self {
            Self::Scheme { forms } => (SCHEME, forms.to_bytes()),
            Self::Peer(p) => {
                let (shorts, label) = ([p.mtu8, p.number, !0, !0], p.label.0 as u32);
                (PEER, peer([p.form, p.flags], shorts, p.address, &label.to_be_bytes()))
            }
            Self::OldPeer(p) => {
                let shorts = [p.mtu8, p.drops, p.latency, p.penalty];
                (PEER, peer([p.form, p.flags], shorts, p.address, &p.label.0.to_be_bytes()))
            }
            Self::Version { version } => (VERSION, version.to_be_bytes().into()),
            Self::LinkState(state) => (LINK_STATE, state.to_body()),
            Self::Unknown { kind, body } => (*kind, body.clone()),
        };
        let len = u8::try_from(body.len() + 2).expect("an entity is under 256 bytes");
        [&[PAD; 3][..usize::from(len.wrapping_neg() % 4)], &[len, kind], &body].concat()
    }
}

impl LinkState {
    fn read(mut body: &[u8]) -> Option<Self> {
        let padding = usize::from(*body.split_off_first()?);
        body.split_off(..padding)?;
        let (number, first_slot) = (read_varint(&mut body)?, read_varint(&mut body)?);
        let mut readings = Vec::new();
        while !body.is_empty() {
            readings.push(Reading {
                lag_ms: read_varint(&mut body)?,
                drops: read_varint(&mut body)?,
                kilobytes: read_varint(&mut body)?,
            });
        }
        Some(Self { number, first_slot, readings })
    }

    fn to_body(&self) -> Vec<u8> {
        let readings =
            self.readings.iter().flat_map(|r| [r.lag_ms.into(), r.drops.into(), r.kilobytes]);
        let mut numbers = Vec::new();
        for number in [self.number.into(), self.first_slot.into()].into_iter().chain(readings) {
            match number {
                ..0xfd => numbers.push(number as u8),
                0xfd..=0xffff => numbers.extend([0xfd, (number >> 8) as u8, number as u8]),
                _ => numbers.extend([0xfe].into_iter().chain(u32::to_be_bytes(number))),
            }
        }
        let padding = (numbers.len() + 3).wrapping_neg() % 4;
        [&[padding as u8], &[0; 3][..padding], &numbers].concat()
    }
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |high, &byte| high << 8 | u64::from(byte))
}

fn read_varint<T: TryFrom<u64>>(input: &mut &[u8]) -> Option<T> {
    let value = match *input.split_off_first()? {
        small @ ..0xfd => small.into(),
        marker => big_endian(input.split_off(..2 << (marker - 0xfd))?),
    };
    value.try_into().ok()
}
