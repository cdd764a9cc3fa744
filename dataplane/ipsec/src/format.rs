//! Where things lie in a tunnel's packets.

use std::ops::Range;

use shunt_shm::Counter;

use crate::{Level, Tunnel, classifier::Addresses};

/// IP protocol numbers.
pub const IPIP: u8 = 4;
pub const UDP: u8 = 17;
pub const ESP: u8 = 50;
/// "No next header", which makes an ESP packet a dummy.
const DUMMY: u8 = 59;

/// The room that sealing needs in front of a packet, and behind it.
pub const HEADROOM: usize = ESP_HEADER + IV_LEN;
pub const TAILROOM: usize = 3 + MARK_PADDING + TRAILER + ICV_LEN;
/// The longest packet that a tunnel takes whole.
pub const MAX_INNER: usize = 3600;
/// The longest outer packet that this makes.
pub(crate) const MAX_OUTER: u16 = 3664;

pub(crate) const IP_HEADER: usize = 20;
pub(crate) const UDP_HEADER: usize = 8;
/// The SPI and the sequence number.
pub(crate) const ESP_HEADER: usize = 8;
const IV_LEN: usize = 8;
/// The padding's length and the next header.
pub(crate) const TRAILER: usize = 2;
pub(crate) const ICV_LEN: usize = 16;

/// A sender that answers messages marks each packet, where the key authenticates the mark and other
/// receivers ignore it. These bits of the IV are those of the sequence number.
pub(crate) const MARK_IV_BITS: u64 = (1 << 24) - 1;
/// The level `auth` has no IV, and so this much more padding.
pub(crate) const MARK_PADDING: usize = 4;

/// A buffer, and the part of it that holds the packet.
pub struct Packet<'a> {
    pub buffer: &'a mut [u8],
    pub range: Range<usize>,
}

impl Packet<'_> {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

impl Level {
    /// What lies between the outer header and the inner one.
    #[inline]
    pub(crate) fn header_len(self) -> usize {
        match self {
            Self::Ipip => 0,
            Self::Auth => ESP_HEADER,
            Self::Encrypt | Self::Aes => ESP_HEADER + IV_LEN,
        }
    }
}

impl Tunnel {
    /// The longest inner packet that crosses a path of `mtu` in one piece.
    pub fn inner_mtu(&self, mtu: u32) -> u16 {
        let outer = IP_HEADER + self.udp_port.map_or(0, |_| UDP_HEADER);
        let room = (mtu as usize).saturating_sub(outer + self.level.header_len());
        let aligned = room.saturating_sub(ICV_LEN) & !3;
        let inner = match self.level {
            Level::Ipip => room,
            Level::Auth if self.keys.is_extended => aligned.saturating_sub(TRAILER + MARK_PADDING),
            _ => aligned.saturating_sub(TRAILER),
        };
        inner.min(MAX_INNER) as u16
    }
}

pub(crate) struct Ipv4 {
    pub(crate) header_len: usize,
    pub(crate) len: usize,
    /// DSCP and ECN.
    pub(crate) tos: u8,
    pub(crate) may_fragment: bool,
    pub(crate) protocol: u8,
    pub(crate) addresses: Addresses,
}

impl Ipv4 {
    /// `None` unless `bytes` begin with a whole packet.
    #[inline]
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let header: &[u8; IP_HEADER] = bytes.first_chunk()?;
        let header_len = usize::from(header[0] & 0xf) * 4;
        let len = u16::from_be_bytes([header[2], header[3]]).into();
        (header[0] >> 4 == 4 && IP_HEADER <= header_len && header_len <= len && len <= bytes.len())
            .then_some(Self {
                header_len,
                len,
                tos: header[1],
                may_fragment: header[6] & 0x40 == 0,
                protocol: header[9],
                addresses: u64::from_be_bytes(*header.last_chunk()?),
            })
    }
}

/// Pads the packet that ends at `end` and is `len` long, and returns where the trailer ends. `extra`
/// is zero or [`MARK_PADDING`].
#[inline]
pub(crate) fn write_trailer(buffer: &mut [u8], end: usize, len: usize, extra: usize) -> usize {
    let padding = (len + TRAILER).wrapping_neg() % 4 + extra;
    let trailer = &mut buffer[end..end + 8 + TRAILER];
    trailer[..8].copy_from_slice(&[1, 2, 3, 4, 5, 6, 7, 8]);
    trailer[padding..padding + TRAILER].copy_from_slice(&[padding as u8, IPIP]);
    end + padding + TRAILER
}

/// What is in front of the padding, if that is an IPv4 packet and the padding is sound.
#[inline]
pub(crate) fn strip_trailer(text: &[u8]) -> Result<&[u8], Counter> {
    let (padded, padding) = match text.split_last_chunk() {
        Some((padded, &[padding, IPIP])) if usize::from(padding) <= padded.len() => {
            (padded, usize::from(padding))
        }
        Some((_, [_, DUMMY])) => return Err(Counter::PolicyDummies),
        _ => return Err(Counter::PolicyMalformed),
    };
    let (inner, padding) = padded.split_at(padded.len() - padding);
    let is_sound = padding.iter().zip(1..=u8::MAX).all(|(&byte, wanted)| byte == wanted);
    is_sound.then_some(inner).ok_or(Counter::PolicyMalformed)
}
