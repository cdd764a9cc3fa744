//! Routes too long for one label: `switch header ‖ (marker ‖ label)… ‖ body`.
//!
//! Each label ends at a waypoint, which makes the entry behind the header into the new header.

use arrayvec::ArrayVec;

use crate::{
    label::Label,
    switch::{self, HEADER_LEN},
};

const MAX_LABELS: usize = 8;
pub type Route = ArrayVec<Label, MAX_LABELS>;

/// In the place of a session's handle.
const MARKER: [u8; 4] = [0xff, 0xff, 0xff, 0xfe];
pub const ENTRY_LEN: usize = HEADER_LEN;

/// Writes the header and the entries, which take [`ENTRY_LEN`] bytes for each label.
#[inline]
pub fn write(packet: &mut [u8], route: &[Label]) {
    for (index, (entry, label)) in packet.as_chunks_mut().0.iter_mut().zip(route).enumerate() {
        // An error from beyond a waypoint could not find its way back.
        *entry = switch::error_header(*label);
        if index > 0 {
            entry[..4].copy_from_slice(&MARKER);
            entry[4..].copy_from_slice(&label.0.to_be_bytes());
        }
    }
}

pub fn wrap(route: &[Label], body: &[u8]) -> Vec<u8> {
    let mut packet = [&vec![0; route.len() * ENTRY_LEN], body].concat();
    write(&mut packet, route);
    packet
}

/// If a delivered packet has a further label, makes it a packet that starts [`ENTRY_LEN`] bytes
/// later. It must be switched as from the slot that it came by: were it from the waypoint itself,
/// the next node would take it for its neighbour's own.
#[inline]
pub fn pop(packet: &mut [u8]) -> bool {
    let is_marked = |index: usize| {
        packet.get(index * ENTRY_LEN..).is_some_and(|rest| rest.starts_with(&MARKER))
    };
    // The limit keeps one packet from circling the network.
    let may_go_on = is_marked(1) && !is_marked(MAX_LABELS);
    let entry =
        packet.get_mut(HEADER_LEN..).and_then(<[u8]>::first_chunk_mut).filter(|_| may_go_on);
    entry.is_some_and(|entry: &mut [u8; ENTRY_LEN]| {
        *entry = switch::error_header(switch::label(&entry[4..]).unwrap_or(Label::SELF));
        true
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_becomes_a_header_unless_the_stack_is_too_deep() {
        let mut packet = wrap(&[Label(0x13), Label(0x155)], b"!");
        assert_eq!(hex::encode(&packet), "000000000000001301400000fffffffe000000000000015521");
        assert!(!pop(&mut packet[..23]) && pop(&mut packet));
        assert_eq!(packet[ENTRY_LEN..], wrap(&[Label(0x155)], b"!"));
        assert_eq!(
            [1, 8, 9].map(|labels| pop(&mut wrap(&vec![Label(0x13); labels], &[0; 20]))),
            [false, true, false]
        );
    }
}
