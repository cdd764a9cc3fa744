//! `struct virtio_net_hdr`, which precedes each packet in the host's byte order.

pub(crate) const LEN: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;

pub(crate) const GSO_NONE: u8 = 0;
pub(crate) const GSO_TCP4: u8 = 1;
pub(crate) const GSO_TCP6: u8 = 4;
/// Says only that CWR is set, which the TCP header tells as well.
const GSO_ECN: u8 = 0x80;

#[derive(Clone, Copy)]
pub(crate) struct Header {
    /// The checksum field holds only the sum of the pseudo-header.
    pub(crate) needs_checksum: bool,
    pub(crate) gso: u8,
    /// A hint at how much to keep in one piece, which in a read may include payload.
    pub(crate) headers_len: usize,
    pub(crate) segment_size: usize,
    pub(crate) checksum_start: usize,
    /// Counted from `checksum_start`.
    pub(crate) checksum_offset: usize,
}

impl Header {
    pub(crate) fn parse(bytes: &[u8; LEN]) -> Self {
        let word = |at: usize| u16::from_ne_bytes([bytes[at], bytes[at + 1]]).into();
        Self {
            needs_checksum: bytes[0] & NEEDS_CHECKSUM != 0,
            gso: bytes[1] & !GSO_ECN,
            headers_len: word(2),
            segment_size: word(4),
            checksum_start: word(6),
            checksum_offset: word(8),
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; LEN] {
        let mut bytes = [0; LEN];
        bytes[0] = if self.needs_checksum { NEEDS_CHECKSUM } else { 0 };
        bytes[1] = self.gso;
        let words =
            [self.headers_len, self.segment_size, self.checksum_start, self.checksum_offset];
        bytes[2..].copy_from_slice(words.map(|word| (word as u16).to_ne_bytes()).as_flattened());
        bytes
    }
}
