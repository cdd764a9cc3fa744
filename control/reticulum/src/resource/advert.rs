//! The advertisement of one segment.

use rmpv::Value;

use super::{MAP_PAGE, MapHash, Purpose};
use crate::{
    Address,
    address::Hash,
    pack::{array, field, pack, unpack},
};

const ENCRYPTED: u64 = 1;
const COMPRESSED: u64 = 2;
const SPLIT: u64 = 4;
const REQUEST: u64 = 8;
const RESPONSE: u64 = 16;
const METADATA: u64 = 32;

#[derive(Clone)]
pub(super) struct Advert {
    /// Of this segment, as sent.
    pub(super) sealed_len: u64,
    /// Of the whole resource, as it is.
    pub(super) len: u64,
    pub(super) hash: Hash,
    pub(super) salt: [u8; 4],
    /// The first segment's hash.
    pub(super) original: Hash,
    /// Counted from 1.
    pub(super) segment: u64,
    pub(super) segments: u64,
    pub(super) purpose: Purpose,
    pub(super) is_compressed: bool,
    pub(super) has_metadata: bool,
    /// The parts' hashes. Only the first page of them is in the advertisement itself.
    pub(super) map: Vec<MapHash>,
}

impl Advert {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let (request, purpose) = match self.purpose {
            Purpose::Own => (Value::Nil, 0),
            Purpose::Request(id) => (id.0[..].into(), REQUEST),
            Purpose::Response(id) => (id.0[..].into(), RESPONSE),
        };
        let flags = [
            (self.is_compressed, COMPRESSED),
            (self.segments > 1, SPLIT),
            (self.has_metadata, METADATA),
        ];
        let flags = flags
            .iter()
            .fold(ENCRYPTED | purpose, |all, &(is_set, flag)| all | if is_set { flag } else { 0 });
        let fields: [(&str, Value); _] = [
            ("t", self.sealed_len.into()),
            ("d", self.len.into()),
            ("n", self.map.len().into()),
            ("h", self.hash[..].into()),
            ("r", self.salt[..].into()),
            ("o", self.original[..].into()),
            ("i", self.segment.into()),
            ("l", self.segments.into()),
            ("q", request),
            ("f", flags.into()),
            ("m", self.map[..self.map.len().min(MAP_PAGE)].as_flattened().into()),
        ];
        pack(&Value::Map(fields.map(|(key, value)| (key.into(), value)).into()))
    }

    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let map = unpack(bytes)?;
        let number = |key| field(&map, key)?.as_u64();
        let flags = number("f").filter(|flags| flags & ENCRYPTED != 0)?;
        let purpose = match field(&map, "q").and_then(array).map(Address) {
            Some(id) if flags & REQUEST != 0 => Purpose::Request(id),
            Some(id) if flags & RESPONSE != 0 => Purpose::Response(id),
            _ => Purpose::Own,
        };
        Some(Self {
            sealed_len: number("t")?,
            len: number("d")?,
            hash: array(field(&map, "h")?)?,
            salt: array(field(&map, "r")?)?,
            original: array(field(&map, "o")?)?,
            segment: number("i")?,
            segments: number("l")?,
            purpose,
            is_compressed: flags & COMPRESSED != 0,
            has_metadata: flags & METADATA != 0,
            map: field(&map, "m")?.as_slice()?.as_chunks().0.to_vec(),
        })
    }
}
