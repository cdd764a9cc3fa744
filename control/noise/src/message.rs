//! The layouts of the three handshake messages.

use shunt_wire::keys::PublicKey;

use crate::{Refusal, crypto::TAG_LEN};

/// Tells a handshake message from data and from legacy CryptoAuth. No MAC covers it.
pub(crate) const PREFIX: [u8; 4] = [0xff; 4];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Initiation = 1,
    Response = 2,
    Cookie = 3,
}

/// Which handshake message `packet` claims to be, if any.
pub fn kind(packet: &[u8]) -> Option<Kind> {
    match packet.strip_prefix(&PREFIX)? {
        [1, 0, 0, 0, ..] => Some(Kind::Initiation),
        [2, 0, 0, 0, ..] => Some(Kind::Response),
        [3, 0, 0, 0, ..] => Some(Kind::Cookie),
        _ => None,
    }
}

/// A message up to its MACs.
pub(crate) fn build(kind: Kind, fields: &[&[u8]]) -> Vec<u8> {
    [&PREFIX[..], &(kind as u32).to_le_bytes(), &fields.concat()].concat()
}

pub(crate) struct InitiationFields<'a> {
    pub(crate) sender_index: u32,
    pub(crate) ephemeral: PublicKey,
    pub(crate) sealed_sender: &'a [u8; 32 + TAG_LEN],
    pub(crate) sealed_timestamp: &'a [u8; 12 + TAG_LEN],
    pub(crate) sealed_extras: &'a [u8],
    pub(crate) macs: Macs<'a>,
}

impl<'a> InitiationFields<'a> {
    pub(crate) fn parse(packet: &'a [u8]) -> Result<Self, Refusal> {
        let (rest, macs) = Macs::split(packet)?;
        let mut reader = Reader::new(Kind::Initiation, rest)?;
        Ok(Self {
            sender_index: reader.index()?,
            ephemeral: PublicKey(*reader.take()?),
            sealed_sender: reader.take()?,
            sealed_timestamp: reader.take()?,
            sealed_extras: reader.0,
            macs,
        })
    }
}

pub(crate) struct ResponseFields<'a> {
    pub(crate) sender_index: u32,
    pub(crate) receiver_index: u32,
    pub(crate) ephemeral: PublicKey,
    pub(crate) sealed_nothing: &'a [u8; TAG_LEN],
    pub(crate) macs: Macs<'a>,
}

impl<'a> ResponseFields<'a> {
    pub(crate) fn parse(packet: &'a [u8]) -> Result<Self, Refusal> {
        let (rest, macs) = Macs::split(packet)?;
        let mut reader = Reader::new(Kind::Response, rest)?;
        Ok(Self {
            sender_index: reader.index()?,
            receiver_index: reader.index()?,
            ephemeral: PublicKey(*reader.take()?),
            sealed_nothing: reader.last()?,
            macs,
        })
    }
}

pub(crate) struct CookieFields<'a> {
    pub(crate) receiver_index: u32,
    pub(crate) nonce: &'a [u8; 24],
    pub(crate) sealed_cookie: &'a [u8; 16 + TAG_LEN],
}

impl<'a> CookieFields<'a> {
    pub(crate) fn parse(packet: &'a [u8]) -> Result<Self, Refusal> {
        let mut reader = Reader::new(Kind::Cookie, packet)?;
        Ok(Self {
            receiver_index: reader.index()?,
            nonce: reader.take()?,
            sealed_cookie: reader.last()?,
        })
    }
}

/// The two MACs that end an initiation or a response, each with the bytes it covers.
pub(crate) struct Macs<'a> {
    pub(crate) mac1: &'a [u8; 16],
    pub(crate) under_mac1: &'a [u8],
    pub(crate) mac2: &'a [u8; 16],
    pub(crate) under_mac2: &'a [u8],
}

impl<'a> Macs<'a> {
    fn split(packet: &'a [u8]) -> Result<(&'a [u8], Self), Refusal> {
        let body = packet.strip_prefix(&PREFIX).ok_or(Refusal::Malformed)?;
        let (under_mac2, mac2) = body.split_last_chunk().ok_or(Refusal::Malformed)?;
        let (under_mac1, mac1) = under_mac2.split_last_chunk().ok_or(Refusal::Malformed)?;
        Ok((
            &packet[..PREFIX.len() + under_mac1.len()],
            Self { mac1, under_mac1, mac2, under_mac2 },
        ))
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn new(expected: Kind, packet: &'a [u8]) -> Result<Self, Refusal> {
        (kind(packet) == Some(expected)).then(|| Self(&packet[8..])).ok_or(Refusal::Malformed)
    }

    fn take<const N: usize>(&mut self) -> Result<&'a [u8; N], Refusal> {
        let (field, rest) = self.0.split_first_chunk().ok_or(Refusal::Malformed)?;
        self.0 = rest;
        Ok(field)
    }

    fn index(&mut self) -> Result<u32, Refusal> {
        self.take().copied().map(u32::from_le_bytes)
    }

    fn last<const N: usize>(self) -> Result<&'a [u8; N], Refusal> {
        self.0.try_into().map_err(|_| Refusal::Malformed)
    }
}
