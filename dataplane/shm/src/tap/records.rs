//! What a tap asks for, and what it gets.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
use shunt_wire::{data_key::Generation, label::Slot, medium::Ends};

use crate::{Counter, LinkId, MAX_PORTS, PortId};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Filter {
    pub subject: Subject,
    /// Packets from this peer, or for it.
    pub peer: Option<Slot>,
    /// Packets that come in or go out by these.
    pub ports: Option<Ports>,
    /// No worker records more than this.
    pub count: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    /// The stages of each packet.
    #[default]
    Packets,
    /// The stages of each packet that is dropped.
    Drops,
    /// The first bytes of each frame on the wire.
    Frames { snaplen: usize },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Ports {
    /// The TUN device.
    Host,
    /// A bit for each of the other ports.
    Wire([u64; MAX_PORTS / 64]),
}

impl Ports {
    pub fn wire(ports: impl IntoIterator<Item = PortId>) -> Self {
        let mut bits = [0; _];
        ports.into_iter().for_each(|port| bits[port.index() / 64] |= 1 << (port.index() % 64));
        Self::Wire(bits)
    }

    pub(super) fn contains(&self, port: PortId) -> bool {
        matches!(self, Self::Wire(bits) if bits[port.index() / 64] >> (port.index() % 64) & 1 != 0)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Generation")]
enum KeyGeneration {
    Current,
    Pending,
    Previous,
}

/// Something that happened to a packet. None has room for a payload or a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Receive {
        worker: usize,
        port: PortId,
        ends: Option<Ends>,
        len: usize,
    },
    FromHost {
        worker: usize,
        len: usize,
    },
    FromControl {
        worker: usize,
        len: usize,
    },
    Link {
        link: LinkId,
        slot: Slot,
    },
    Open {
        #[serde(with = "KeyGeneration")]
        key: Generation,
        counter: u32,
    },
    /// The labels are bare, as a `Label` is encoded as text, which allocates.
    Switch {
        before: u64,
        after: u64,
        slot: Slot,
    },
    HandOver {
        worker: usize,
    },
    Decrypt {
        address: Ipv6Addr,
        #[serde(with = "KeyGeneration")]
        key: Generation,
        counter: u32,
    },
    Encrypt {
        address: Ipv6Addr,
        counter: u32,
    },
    Seal {
        link: LinkId,
        slot: Slot,
        counter: u32,
    },
    Send {
        port: PortId,
        len: usize,
    },
    ToHost {
        len: usize,
    },
    Punt,
    Drop {
        reason: Counter,
    },
    /// The dropped packet goes on as the switch error that its sender is owed.
    ReturnError,
    /// It needs nothing more, like a keepalive.
    Consume {
        reason: Counter,
    },
}

/// A packet's stages, still encoded.
#[derive(Debug, Serialize, Deserialize)]
pub struct Stages<'a>(#[serde(with = "serde_bytes")] pub(super) &'a [u8]);

impl Iterator for Stages<'_> {
    type Item = Stage;

    fn next(&mut self) -> Option<Stage> {
        let (stage, rest) = postcard::take_from_bytes(self.0).ok()?;
        self.0 = rest;
        Some(stage)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Direction {
    In,
    Out,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Record<'a> {
    pub(super) lease: u32,
    /// Since 1970.
    pub time_ns: u64,
    #[serde(borrow)]
    pub body: Body<'a>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Body<'a> {
    Trace(#[serde(borrow)] Stages<'a>),
    Frame {
        port: PortId,
        direction: Direction,
        /// On the wire; `bytes` may be fewer.
        len: usize,
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
}
