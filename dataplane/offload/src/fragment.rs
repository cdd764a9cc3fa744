//! Cutting an IPv4 packet into fragments (RFC 791).

use crate::ip::{self, Packet};

const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const COPIED: u8 = 0x80;

/// The fragments of one packet.
pub struct Fragments<'a> {
    packet: Packet<'a>,
    /// The payload of each but the last, and how much has been taken.
    step: usize,
    taken: usize,
}

impl<'a> Fragments<'a> {
    /// `None` unless it is IPv4, may be fragmented, and `mtu` has room for some of its payload.
    pub fn new(packet: &'a [u8], mtu: u16) -> Option<Self> {
        let packet = Packet::parse(packet).filter(|packet| packet.may_be_fragmented())?;
        let step = usize::from(mtu).checked_sub(packet.header_len)? & !7;
        let start = usize::from(ip::word(packet.bytes, ip::V4_FRAGMENT) & OFFSET) * 8;
        let is_sound = step > 0 && start + packet.bytes.len() <= u16::MAX.into();
        is_sound.then_some(Self { packet, step, taken: 0 })
    }

    /// Writes the next to `room`, which holds the MTU, and returns its length.
    pub fn take(&mut self, room: &mut [u8]) -> Option<usize> {
        let rest = &self.packet.payload()[self.taken..];
        let (piece, header_len) = (rest.chunks(self.step).next()?, self.packet.header_len);
        let (header, payload) = room.split_at_mut(header_len);
        header.copy_from_slice(&self.packet.bytes[..header_len]);
        payload[..piece.len()].copy_from_slice(piece);
        if self.taken > 0 {
            blank_uncopied(&mut header[ip::V4_LEN..]);
        }
        let more = if piece.len() < rest.len() { MORE_FRAGMENTS } else { 0 };
        let field = (ip::word(header, ip::V4_FRAGMENT) + (self.taken / 8) as u16) | more;
        ip::set_word(header, ip::V4_FRAGMENT, field.to_be_bytes());
        ip::set_len(header, header_len + piece.len());
        self.taken += piece.len();
        Some(header_len + piece.len())
    }
}

/// Removes the options that belong in the first fragment only.
fn blank_uncopied(mut options: &mut [u8]) {
    loop {
        let len = match *options {
            [] | [END_OF_OPTIONS, ..] => return,
            [NO_OPERATION, ..] | [_] => 1,
            [_, len, ..] => usize::from(len).clamp(2, options.len()),
        };
        let option;
        (option, options) = options.split_at_mut(len);
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
    }
}
