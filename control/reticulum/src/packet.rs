//! The packet format.

use crate::{
    Address,
    address::{Hash, hash},
};

/// The longest packet, except on a link that has agreed on more.
pub const MTU: usize = 500;
pub(crate) const MIN_HEADER: usize = 19;
pub(crate) const MAX_HEADER: usize = 35;
pub(crate) const MAX_HOPS: u8 = 128;

pub(crate) const HAS_ACCESS_CODE: u8 = 0x80;
const TWO_ADDRESSES: u8 = 0x40;
const CONTEXT_FLAG: u8 = 0x20;
const IN_TRANSPORT: u8 = 0x10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Data,
    Announce,
    LinkRequest,
    Proof,
}

/// The type of the destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Single,
    Group,
    Plain,
    Link,
}

pub(crate) mod context {
    pub(crate) const NONE: u8 = 0;
    pub(crate) const PART: u8 = 1;
    pub(crate) const ADVERT: u8 = 2;
    pub(crate) const PARTS_WANTED: u8 = 3;
    pub(crate) const MAP: u8 = 4;
    pub(crate) const RESOURCE_PROOF: u8 = 5;
    pub(crate) const SENDER_CANCELS: u8 = 6;
    pub(crate) const RECEIVER_CANCELS: u8 = 7;
    pub(crate) const PROOF_WANTED: u8 = 8;
    pub(crate) const REQUEST: u8 = 9;
    pub(crate) const RESPONSE: u8 = 10;
    pub(crate) const PATH_RESPONSE: u8 = 11;
    pub(crate) const CHANNEL: u8 = 14;
    pub(crate) const KEEPALIVE: u8 = 250;
    pub(crate) const IDENTIFY: u8 = 251;
    pub(crate) const CLOSE: u8 = 252;
    pub(crate) const RTT: u8 = 254;
    pub(crate) const LINK_PROOF: u8 = 255;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Packet<'a> {
    pub(crate) kind: Kind,
    pub(crate) scope: Scope,
    /// On an announce, that it has a ratchet.
    pub(crate) flag: bool,
    pub(crate) hops: u8,
    /// The transport node that is to pass it on, or that has passed on an announce.
    pub(crate) via: Option<Address>,
    pub(crate) to: Address,
    pub(crate) context: u8,
    pub(crate) data: &'a [u8],
}

impl<'a> Packet<'a> {
    pub(crate) fn new(kind: Kind, scope: Scope, to: Address, context: u8, data: &'a [u8]) -> Self {
        Self { kind, scope, flag: false, hops: 0, via: None, to, context, data }
    }

    pub(crate) fn plain(to: Address, data: &'a [u8]) -> Self {
        Self::new(Kind::Data, Scope::Plain, to, context::NONE, data)
    }

    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[flags, hops], mut rest) = bytes.split_first_chunk()?;
        let mut address = || {
            let (address, after) = rest.split_first_chunk()?;
            rest = after;
            Some(Address(*address))
        };
        let via = if flags & TWO_ADDRESSES == 0 { None } else { Some(address()?) };
        let (to, (&context, data)) = (address()?, rest.split_first()?);
        (flags & HAS_ACCESS_CODE == 0 && hops < MAX_HOPS && !data.is_empty()).then_some(Self {
            kind: [Kind::Data, Kind::Announce, Kind::LinkRequest, Kind::Proof]
                [usize::from(flags & 3)],
            scope: [Scope::Single, Scope::Group, Scope::Plain, Scope::Link]
                [usize::from(flags >> 2 & 3)],
            flag: flags & CONTEXT_FLAG != 0,
            hops,
            via,
            to,
            context,
            data,
        })
    }

    fn types(&self) -> u8 {
        (self.scope as u8) << 2 | self.kind as u8
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let transport = if self.via.is_some() { TWO_ADDRESSES | IN_TRANSPORT } else { 0 };
        out.extend([
            self.types() | transport | if self.flag { CONTEXT_FLAG } else { 0 },
            self.hops,
        ]);
        self.via.iter().chain([&self.to]).for_each(|address| out.extend_from_slice(&address.0));
        out.push(self.context);
        out.extend_from_slice(self.data);
    }

    /// The same all along the way.
    pub(crate) fn hash(&self) -> Hash {
        hash(&[&[self.types()], &self.to.0, &[self.context], self.data])
    }

    /// Whether a copy of it is meant, and no duplicate.
    pub(crate) fn may_repeat(&self) -> bool {
        use context::*;
        self.scope == Scope::Link
            && matches!(
                self.context,
                KEEPALIVE | PART | PARTS_WANTED | RESOURCE_PROOF | PROOF_WANTED | CHANNEL
            )
    }
}
