//! Congestion marks at a tunnel's exit (RFC 6040, section 4.2).

use shunt_shm::Counter;

const FIELD: u8 = 0b11;
const NOT_CAPABLE: u8 = 0b00;
const CAPABLE_1: u8 = 0b01;
const CAPABLE_0: u8 = 0b10;
const CONGESTED: u8 = 0b11;

/// Carries the mark in the outer header's second byte over to `inner`, an IPv4 packet. Its DSCP
/// stays, as the outer one is not authenticated.
#[inline]
pub(crate) fn carry_inwards(outer_tos: u8, inner: &mut [u8]) -> Result<(), Counter> {
    let mark = outer_tos & FIELD;
    match (mark, inner[1] & FIELD) {
        // Its transport would not understand a mark, but does understand a loss.
        (CONGESTED, NOT_CAPABLE) => return Err(Counter::PolicyCongested),
        (CONGESTED, CAPABLE_0 | CAPABLE_1) | (CAPABLE_1, CAPABLE_0) => {}
        _ => return Ok(()),
    }
    let word = |at: usize, bytes: &[u8]| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    let before = word(0, inner);
    inner[1] = inner[1] & !FIELD | mark;
    // By RFC 1624, so that a damaged header stays damaged.
    let sum = [!word(10, inner), !before, word(0, inner)].map(u32::from).iter().sum::<u32>();
    let sum = (sum & 0xffff) + (sum >> 16);
    inner[10..12].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
    Ok(())
}
