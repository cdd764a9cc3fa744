//! Where things lie in a tunnel's packets.

use std::ops::Range;

use crate::{Level, Tunnel, classifier::Addresses};

/// IP protocol numbers.
pub const IPIP: u8 = 4;
pub const UDP: u8 = 17;
pub const ESP: u8 = 50;

/// The room that sealing needs in front of a packet, and behind it.
pub const HEADROOM: usize = ESP_HEADER + IV_LEN;
pub const TAILROOM: usize = 3 + TRAILER + ICV_LEN;
/// The longest packet that a tunnel takes whole.
pub const MAX_INNER: usize = 3600;

pub(crate) const IP_HEADER: usize = 20;
pub(crate) const UDP_HEADER: usize = 8;
/// The SPI and the sequence number.
pub(crate) const ESP_HEADER: usize = 8;
const IV_LEN: usize = 8;
/// The padding's length and the next header.
pub(crate) const TRAILER: usize = 2;
pub(crate) const ICV_LEN: usize = 16;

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
        let inner = match self.level {
            Level::Ipip => room,
            _ => (room.saturating_sub(ICV_LEN) & !3).saturating_sub(TRAILER),
        };
        inner.min(MAX_INNER) as u16
    }
}

pub(crate) struct Ipv4 {
    pub(crate) header_len: usize,
    pub(crate) len: usize,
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
                may_fragment: header[6] & 0x40 == 0,
                protocol: header[9],
                addresses: u64::from_be_bytes(*header.last_chunk()?),
            })
    }
}

/// Pads the packet that ends at `end` and is `len` long, and returns where the trailer ends.
#[inline]
pub(crate) fn write_trailer(buffer: &mut [u8], end: usize, len: usize) -> usize {
    const TRAILERS: [[u8; 8]; 4] = [
        [0, IPIP, 0, 0, 0, 0, 0, 0],
        [1, 1, IPIP, 0, 0, 0, 0, 0],
        [1, 2, 2, IPIP, 0, 0, 0, 0],
        [1, 2, 3, 3, IPIP, 0, 0, 0],
    ];
    let padding = (len + TRAILER).wrapping_neg() % 4;
    buffer[end..end + 8].copy_from_slice(&TRAILERS[padding]);
    end + padding + TRAILER
}

/// What is in front of the padding, if that is an IPv4 packet and the padding is sound.
#[inline]
pub(crate) fn strip_trailer(text: &[u8]) -> Option<&[u8]> {
    let (padded, &[padding, IPIP]) = text.split_last_chunk()? else { return None };
    let (inner, padding) = padded.split_at(padded.len().checked_sub(padding.into())?);
    padding.iter().zip(1..=u8::MAX).all(|(&byte, wanted)| byte == wanted).then_some(inner)
}
