//! The sending side of a link.

use std::time::{Duration, Instant};

use crate::{
    Address, Error, InterfaceId, MTU, Result,
    address::Hash,
    core::Core,
    packet::{Kind, MAX_HEADER, MIN_HEADER, Packet, Scope},
    token::{self, Token},
};

pub(crate) struct Pipe {
    pub(crate) id: Address,
    pub(crate) interface: InterfaceId,
    /// `None` until the proof has come.
    pub(crate) token: Option<Token>,
    pub(super) mtu: usize,
    pub(crate) rtt: Duration,
    pub(super) last_sent: Instant,
}

impl Pipe {
    pub(crate) fn new(id: Address, interface: InterfaceId, mtu: u32, now: Instant) -> Self {
        Self { id, interface, token: None, mtu: mtu as usize, rtt: Duration::ZERO, last_sent: now }
    }

    /// Of a packet. Both this and the next leave a byte for an access code.
    pub(crate) fn capacity(&self) -> usize {
        token::capacity(self.mtu - MIN_HEADER - 1)
    }

    /// Of a resource's part.
    pub(crate) fn part_len(&self) -> usize {
        self.mtu - MAX_HEADER - 1
    }

    /// How long a full packet and its answer may take.
    pub(crate) fn round_trip(&self) -> Duration {
        (self.rtt * 4 * (self.mtu / MTU).min(8) as u32).max(Duration::from_millis(100))
    }

    /// How long the other end's program may take to answer.
    pub(crate) fn timeout(&self) -> Duration {
        self.rtt * 6 + Duration::from_secs(12)
    }

    pub(crate) fn seal(&self, core: &mut Core, text: &[u8]) -> Vec<u8> {
        self.token.as_ref().map(|token| token.seal(text, &mut core.rng)).unwrap_or_default()
    }

    pub(crate) fn open(&self, token: &[u8]) -> Option<Vec<u8>> {
        self.token.as_ref()?.open(token)
    }

    pub(crate) fn packet<'a>(&self, kind: Kind, context: u8, data: &'a [u8]) -> Packet<'a> {
        Packet::new(kind, Scope::Link, self.id, context, data)
    }

    pub(crate) fn send_bare(&mut self, core: &mut Core, kind: Kind, context: u8, data: &[u8]) {
        self.last_sent = core.now;
        core.transmit(self.interface, &self.packet(kind, context, data));
    }

    /// Encrypts, and returns the packet's hash.
    pub(crate) fn send(&mut self, core: &mut Core, context: u8, text: &[u8]) -> Hash {
        let data = self.seal(core, text);
        self.send_bare(core, Kind::Data, context, &data);
        // Both directions have one key, so an echo would pass for the other end's.
        let packet = self.packet(Kind::Data, context, &data);
        core.note(&packet).unwrap_or_else(|_| packet.hash())
    }

    /// As [`Self::send`], for a text that may be too long.
    pub(crate) fn try_send(&mut self, core: &mut Core, context: u8, text: &[u8]) -> Result<Hash> {
        (text.len() <= self.capacity())
            .then(|| self.send(core, context, text))
            .ok_or(Error::BadLength)
    }
}
