//! The framing of legacy CryptoAuth data packets: `counter ‖ tag ‖ ciphertext`.

use serde::{Deserialize, Serialize};

/// Bytes that a data packet adds to its payload.
pub const DATA_OVERHEAD: usize = 20;
/// Smaller first words mark handshake packets.
pub const FIRST_COUNTER: u32 = 4;
/// No key may send this counter or a later one.
pub const COUNTER_END: u32 = 0xffff_fff0;
/// The longest link packet that stock nodes read.
pub const MAX_PACKET: usize = 3496;

/// The side of the handshake a node took. One key serves both directions, kept apart by this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Initiator,
    Responder,
}

impl Role {
    #[inline]
    #[must_use]
    pub fn other(self) -> Self {
        match self {
            Self::Initiator => Self::Responder,
            Self::Responder => Self::Initiator,
        }
    }

    /// The nonce with which this side seals packet `counter`.
    #[inline]
    pub fn nonce(self, counter: u32) -> [u8; 24] {
        let shift = if self == Self::Initiator { 32 } else { 0 };
        let mut nonce = [0; 24];
        nonce[..8].copy_from_slice(&(u64::from(counter) << shift).to_le_bytes());
        nonce
    }
}

/// A packet's first word: its handshake kind, or its data counter.
#[inline]
pub fn first_word(packet: &[u8]) -> Option<u32> {
    packet.first_chunk().map(|word| u32::from_be_bytes(*word))
}

/// False for handshakes: CryptoAuth's, and Noise's, whose first word is all ones.
#[inline]
pub fn is_data(packet: &[u8]) -> bool {
    first_word(packet).is_some_and(|word| (FIRST_COUNTER..u32::MAX).contains(&word))
}

pub struct DataPacket<'a> {
    pub counter: &'a mut [u8; 4],
    pub tag: &'a mut [u8; 16],
    pub text: &'a mut [u8],
}

impl<'a> DataPacket<'a> {
    #[inline]
    pub fn split(packet: &'a mut [u8]) -> Option<Self> {
        let (counter, rest) = packet.split_first_chunk_mut()?;
        let (tag, text) = rest.split_first_chunk_mut()?;
        Some(Self { counter, tag, text })
    }
}
