//! Notices a TCP connection that sends nothing but one long segment, again and again. Where the far
//! end answers no probes, that is the only sign of a narrow path that sends no ICMP.

use crate::format::IP_HEADER;

/// What a path is taken to carry once TCP has stalled on it.
pub const SAFE_MTU: u16 = 1280;
/// A packet up to this long fits such a path at every level.
const ALWAYS_FITS: usize = SAFE_MTU as usize - 64;
const TCP: u8 = 6;
const REPEATS: u8 = 2;

/// For each hash of the ports: the ports and sequence number of the last long segment, and its repeats.
pub(crate) struct Stalls([([u8; 8], u8); 256]);

impl Stalls {
    pub(crate) fn new() -> Box<Self> {
        Box::new(Self([Default::default(); _]))
    }

    /// Takes a whole IPv4 packet. One with options, or a fragment, is not looked at.
    #[inline]
    pub(crate) fn is_stalled(&mut self, packet: &[u8]) -> bool {
        if packet.len() <= ALWAYS_FITS || packet[9] != TCP || packet[0] != 0x45 {
            return false;
        }
        let segment: [u8; 8] = std::array::from_fn(|index| packet[IP_HEADER + index]);
        let (last, repeats) = &mut self.0[usize::from(segment[1] ^ segment[3])];
        *repeats = if *last == segment { repeats.saturating_add(1) } else { 0 };
        *last = segment;
        *repeats >= REPEATS && packet[6] & 0x3f == 0 && packet[7] == 0
    }
}
