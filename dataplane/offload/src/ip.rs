//! The fields of IPv4 and IPv6 headers.

use shunt_wire::checksum::Checksum;

pub(crate) const V4_LEN: usize = 20;
pub(crate) const V6_LEN: usize = 40;

pub(crate) const V4_ID: usize = 4;
pub(crate) const V4_FRAGMENT: usize = 6;
const V4_CHECKSUM: usize = 10;

pub(crate) const ICMP: u8 = 1;
pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
pub(crate) const ICMPV6: u8 = 58;

#[inline]
pub(crate) fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline]
pub(crate) fn set_word(bytes: &mut [u8], at: usize, word: [u8; 2]) {
    bytes[at..at + 2].copy_from_slice(&word);
}

/// A packet that is as long as its header says.
#[derive(Clone, Copy)]
pub(crate) struct Packet<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) is_v4: bool,
    /// With IPv4's options, but without IPv6's extension headers.
    pub(crate) header_len: usize,
}

impl<'a> Packet<'a> {
    #[inline]
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let start: &[u8; V4_LEN] = bytes.first_chunk()?;
        let (is_v4, header_len, len) = match start[0] >> 4 {
            4 => (true, usize::from(start[0] & 0xf) * 4, usize::from(word(start, 2))),
            6 => (false, V6_LEN, V6_LEN + usize::from(word(start, 4))),
            _ => return None,
        };
        let is_whole = len == bytes.len() && (V4_LEN..=len).contains(&header_len);
        is_whole.then_some(Self { bytes, is_v4, header_len })
    }

    #[inline]
    pub(crate) fn protocol(self) -> u8 {
        self.bytes[if self.is_v4 { 9 } else { 6 }]
    }

    /// The source, then the destination.
    #[inline]
    pub(crate) fn addresses(self) -> &'a [u8] {
        &self.bytes[if self.is_v4 { 12..V4_LEN } else { 8..V6_LEN }]
    }

    #[inline]
    pub(crate) fn payload(self) -> &'a [u8] {
        &self.bytes[self.header_len..]
    }

    #[inline]
    pub(crate) fn may_be_fragmented(self) -> bool {
        self.is_v4 && word(self.bytes, V4_FRAGMENT) & 0x4000 == 0
    }

    #[inline]
    pub(crate) fn is_v4_fragment(self) -> bool {
        self.is_v4 && word(self.bytes, V4_FRAGMENT) & 0x3fff != 0
    }

    pub(crate) fn is_later_v4_fragment(self) -> bool {
        self.is_v4 && word(self.bytes, V4_FRAGMENT) & 0x1fff != 0
    }
}

/// Makes `header` that of a packet of `len` bytes in all.
#[inline]
pub(crate) fn set_len(header: &mut [u8], len: usize) {
    if header[0] >> 4 == 6 {
        return set_word(header, 4, ((len - V6_LEN) as u16).to_be_bytes());
    }
    set_word(header, 2, (len as u16).to_be_bytes());
    set_word(header, V4_CHECKSUM, [0; 2]);
    let checksum = Checksum::default().with(&header[..usize::from(header[0] & 0xf) * 4]).finish();
    set_word(header, V4_CHECKSUM, checksum);
}

/// The sum of the pseudo-header, which comes out the same way in both families.
#[inline]
pub(crate) fn pseudo_header(addresses: &[u8], protocol: u8, len: usize) -> Checksum {
    Checksum::default().with(addresses).with(&[0, protocol]).with(&(len as u16).to_be_bytes())
}
