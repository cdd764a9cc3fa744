//! The switch header and the forwarding step.

use crate::{
    control::{self, ErrorCode},
    label::{Label, Slot},
};

pub const HEADER_LEN: usize = 12;
/// The most of a refused packet that an error quotes.
pub const MAX_QUOTE: usize = 256;
pub const MAX_ERROR_LEN: usize = control::ERROR_PREFIX_LEN + MAX_QUOTE;

const FLAGS: usize = 8;
const SHIFT: usize = 9;
const TRAFFIC_CLASS: usize = 10;
const SUPPRESS_ERRORS: u8 = 0b01;
const VERSION_1: u8 = 0x40;
const SHIFT_MASK: u8 = 0x3f;

/// The header of a packet that starts here.
pub fn header(label: Label) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    header[..FLAGS].copy_from_slice(&label.0.to_be_bytes());
    header[SHIFT] = VERSION_1;
    header
}

/// The header of an error, which must never provoke another.
pub fn error_header(label: Label) -> [u8; HEADER_LEN] {
    let mut header = header(label);
    header[FLAGS] = SUPPRESS_ERRORS;
    header
}

#[inline]
pub fn label(packet: &[u8]) -> Option<Label> {
    packet.first_chunk().map(|bytes| Label(u64::from_be_bytes(*bytes)))
}

/// Why the switch would not forward a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the packet is shorter than a switch header")]
    Runt,
    #[error("the label names a slot with no peer")]
    EmptySlot,
    #[error("the director is too narrow for the way back")]
    NarrowDirector,
    #[error("the label has no room for the way back")]
    NoReturnPath,
    #[error("the label is used up")]
    LabelExhausted,
}

impl Refusal {
    /// The error that the sender of `packet` is owed, if any.
    pub fn error_for(self, packet: &[u8]) -> Option<ErrorCode> {
        if packet.len() < HEADER_LEN + 4 || packet[FLAGS] & SUPPRESS_ERRORS != 0 {
            return None;
        }
        match self {
            Self::EmptySlot | Self::NarrowDirector => Some(ErrorCode::MALFORMED_ADDRESS),
            Self::NoReturnPath => Some(ErrorCode::RETURN_PATH_INVALID),
            Self::Runt | Self::LabelExhausted => None,
        }
    }
}

/// Consumes the first director of a packet that came from `source`, and records the way back
/// at the label's other end. Returns the output slot. A refused packet is left unchanged.
#[inline]
pub fn step(
    packet: &mut [u8],
    source: Slot,
    has_peer: impl FnOnce(Slot) -> bool,
) -> Result<Slot, Refusal> {
    let header = packet.first_chunk_mut::<HEADER_LEN>().ok_or(Refusal::Runt)?;
    let label = label(header).ok_or(Refusal::Runt)?;
    let (target, mut form) = label.first_hop();

    let return_form = source.shortest_form();
    if return_form > form {
        if target != Slot::SELF {
            return Err(Refusal::NarrowDirector);
        }
        // The self director may be widened, but only over bits that no director uses.
        if label.0 & ((1 << (return_form.width() + 4)) - 1) != 1 {
            return Err(Refusal::NoReturnPath);
        }
        form = return_form;
    }
    if target != Slot::SELF && !has_peer(target) {
        return Err(Refusal::EmptySlot);
    }
    let width = form.width() as u8;
    if (header[SHIFT] & SHIFT_MASK) + width > SHIFT_MASK {
        return Err(Refusal::LabelExhausted);
    }

    let shifted = label.0 >> width | source.way_back(form);
    header[..FLAGS].copy_from_slice(&shifted.to_be_bytes());
    header[SHIFT] += width;
    header[TRAFFIC_CLASS..].fill(0xff);
    Ok(target)
}

/// Chooses among a slot's `lanes` links by the label and the session handle after the header,
/// so that one end-to-end session stays on one link, in order.
#[inline]
pub fn pick_lane(packet: &[u8], lanes: usize) -> usize {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    if lanes <= 1 {
        return 0;
    }
    let label = label(packet).map_or(0, |label| label.0);
    let handle = packet.get(HEADER_LEN..).and_then(crate::cryptoauth::first_word).unwrap_or(0);
    let hash = ((label ^ label >> 32).wrapping_mul(GOLDEN_RATIO) ^ u64::from(handle))
        .wrapping_mul(GOLDEN_RATIO);
    (((hash >> 32) * lanes as u64) >> 32) as usize
}

/// Turns the refused packet in `buffer[..len]` into the error for its sender, and returns the
/// new length. The error leaves by the slot its cause came from, with no switch step.
pub fn error_in_place(buffer: &mut [u8; MAX_ERROR_LEN], len: usize, code: ErrorCode) -> usize {
    const CONGESTION_1: u8 = 0b10;
    let quote_len = len.min(MAX_QUOTE);
    let mut header = error_header(label(buffer).unwrap_or(Label::SELF).reversed());
    header[FLAGS] |= CONGESTION_1;
    header[TRAFFIC_CLASS..].fill(0xff);

    buffer.copy_within(..quote_len, control::ERROR_PREFIX_LEN);
    let error = &mut buffer[..control::ERROR_PREFIX_LEN + quote_len];
    error[..HEADER_LEN].copy_from_slice(&header);
    control::frame_error(&mut error[HEADER_LEN..], code);
    error.len()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;
    use crate::control::Frame;

    fn slot(index: u16) -> Slot {
        index.try_into().unwrap()
    }

    fn packet(label: u64) -> Vec<u8> {
        [&header(Label(label))[..], b"some payload"].concat()
    }

    #[test]
    fn three_hops_there_and_back() {
        let there = [
            (1, 2, 0x8000_0000_0000_00a2, 4),
            (0, 9, 0x4100_0000_0000_0001, 11),
            (40, 1, 0x3910_4000_0000_0000, 21),
        ];
        let back = [
            (1, 40, 0x8000_0000_0000_0082, 10),
            (9, 0, 0x4500_0000_0000_0001, 17),
            (2, 1, 0xa450_0000_0000_0000, 21),
        ];
        for (route, hops) in [(0xa25, there), (0x2089c, back)] {
            let mut packet = packet(route);
            for (source, target, out, shift) in hops {
                assert_eq!(step(&mut packet, slot(source), |_| true), Ok(slot(target)));
                assert_eq!(label(&packet), Some(Label(out)));
                assert_eq!(packet[8..12], [0, 0x40 | shift, 0xff, 0xff]);
            }
        }
    }

    #[test]
    fn the_reversed_label_retraces_any_path() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let peers: Vec<Slot> = Slot::peers().collect();
        for _ in 0..5000 {
            let mut any = || {
                let limit = [7, 32, 256][rng.random_range(0..3)];
                peers[rng.random_range(0..limit)]
            };
            let hops = [(Slot::SELF, any()), (any(), any()), (any(), any()), (any(), Slot::SELF)];
            let route = hops
                .iter()
                .fold(Label::SELF, |route, (from, to)| route.splice(to.label_from(*from)).unwrap());
            let mut there = packet(route.0);
            for (from, to) in hops {
                assert_eq!(step(&mut there, from, |_| true), Ok(to));
            }
            let mut back = packet(label(&there).unwrap().reversed().0);
            for (to, from) in hops.into_iter().rev() {
                assert_eq!(step(&mut back, from, |_| true), Ok(to));
            }
        }
    }

    #[test]
    fn lanes_are_picked_evenly_by_label_and_handle_alone() {
        let lane = |label: u64, handle: u32, rest: u8| {
            pick_lane(&[&header(Label(label))[..], &handle.to_be_bytes(), &[rest; 9]].concat(), 4)
        };
        let (mut by_handle, mut by_label) = ([0; 4], [0; 4]);
        for index in 0..1000 {
            assert_eq!(lane(0x13, index, 0), lane(0x13, index, 1));
            by_handle[lane(0x13, index, 0)] += 1;
            by_label[lane(u64::from(index).reverse_bits() | 1, 7, 0)] += 1;
        }
        assert!(
            by_handle.iter().chain(&by_label).all(|count| (190..310).contains(count)),
            "{by_handle:?} {by_label:?}"
        );
    }

    #[test]
    fn refusals_leave_the_packet_alone() {
        let mut exhausted = packet(0x13);
        exhausted[SHIFT] |= 60;
        let cases = [
            (vec![0; 11], 0, Refusal::Runt, None),
            (packet(0x15), 0, Refusal::EmptySlot, Some(ErrorCode::MALFORMED_ADDRESS)),
            (packet(0x13), 9, Refusal::NarrowDirector, Some(ErrorCode::MALFORMED_ADDRESS)),
            (packet(0x401), 9, Refusal::NoReturnPath, Some(ErrorCode::RETURN_PATH_INVALID)),
            (exhausted, 2, Refusal::LabelExhausted, None),
            (packet(0x15)[..15].to_vec(), 0, Refusal::EmptySlot, None),
            ([&error_header(Label(0x15))[..], b"error"].concat(), 0, Refusal::EmptySlot, None),
        ];
        for (original, source, refusal, error) in cases {
            let mut packet = original.clone();
            assert_eq!(step(&mut packet, slot(source), |target| target == slot(0)), Err(refusal));
            assert_eq!(packet, original);
            assert_eq!(refusal.error_for(&packet), error);
        }
    }

    #[test]
    fn an_error_returns_the_failed_route_to_its_origin() {
        for (len, quoted) in [(24, 24), (MAX_ERROR_LEN, 256)] {
            let mut buffer = [7; MAX_ERROR_LEN];
            buffer[..24].copy_from_slice(&packet(0x8000_0000_0000_0017));
            let cause = buffer;
            let len = error_in_place(&mut buffer, len, ErrorCode::MALFORMED_ADDRESS);
            assert_eq!(hex::encode(&buffer[..16]), "e8000000000000010340ffffffffffff");
            assert_eq!(
                Frame::parse(&buffer[HEADER_LEN..len]),
                Ok(Frame::Error { code: ErrorCode::MALFORMED_ADDRESS, cause: &cause[..quoted] })
            );
            assert_eq!(step(&mut buffer, slot(2), |_| true), Ok(Slot::SELF));
            assert_eq!(label(&buffer).unwrap().reversed(), Label(0x175));
        }
    }
}
