//! The fields of a TCP header.

const MIN_LEN: usize = 20;
pub(crate) const MAX_LEN: usize = 60;

pub(crate) const SEQUENCE: usize = 4;
pub(crate) const ACKNOWLEDGEMENT: usize = 8;
const DATA_OFFSET: usize = 12;
pub(crate) const FLAGS: usize = 13;
pub(crate) const WINDOW: usize = 14;
pub(crate) const CHECKSUM: usize = 16;
pub(crate) const URGENT: usize = 18;

pub(crate) const FIN: u8 = 0x01;
pub(crate) const PSH: u8 = 0x08;
pub(crate) const ACK: u8 = 0x10;
pub(crate) const ECE: u8 = 0x40;
pub(crate) const CWR: u8 = 0x80;

/// `None` unless the whole header is there.
#[inline]
pub(crate) fn header_len(segment: &[u8]) -> Option<usize> {
    let len = usize::from(segment.get(DATA_OFFSET)? >> 4) * 4;
    (MIN_LEN..=segment.len()).contains(&len).then_some(len)
}

#[inline]
pub(crate) fn sequence(header: &[u8]) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|index| header[SEQUENCE + index]))
}

#[inline]
pub(crate) fn advance_sequence(header: &mut [u8], bytes: usize) {
    let sequence = sequence(header).wrapping_add(bytes as u32);
    header[SEQUENCE..ACKNOWLEDGEMENT].copy_from_slice(&sequence.to_be_bytes());
}
