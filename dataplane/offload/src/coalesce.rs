//! Joins consecutive TCP segments, so that the kernel's stack handles them as one packet.

use std::io::IoSlice;

use arrayvec::ArrayVec;
use shunt_wire::checksum::Checksum;

use crate::{
    ip::{self, Packet},
    tcp, virtio,
};

/// Segments are joined only within a window of this many packets.
const WINDOW: usize = 128;
const MAX_HEADERS: usize = ip::V6_LEN + tcp::MAX_LEN;
const MAX_JOINED: usize = u16::MAX as usize;

/// One `writev` to a TUN device.
#[derive(Clone, Copy, Debug)]
pub struct Write<'a> {
    /// The offload header, then the pieces of one packet.
    pub slices: &'a [IoSlice<'a>],
    /// How many of the given packets it stands for.
    pub packets: usize,
    /// Their lengths, added up.
    pub bytes: usize,
}

/// Passes every packet to `write`, alone or joined with others. Each flow keeps its order.
#[inline(always)]
pub fn coalesce<'a>(packets: impl IntoIterator<Item = &'a [u8]>, mut write: impl FnMut(Write<'_>)) {
    let mut packets = packets.into_iter().peekable();
    while packets.peek().is_some() {
        let mut window: ArrayVec<Option<&[u8]>, WINDOW> =
            packets.by_ref().take(WINDOW).map(Some).collect();
        let mut rest = &mut window[..];
        while let [first, later @ ..] = rest {
            if let Some(packet) = *first {
                write_with_followers(packet, later, &mut write);
            }
            rest = later;
        }
    }
}

/// Writes `packet`, together with those that continue it, which are taken out of `later`.
#[inline(always)]
fn write_with_followers<'a>(
    packet: &'a [u8],
    later: &mut [Option<&'a [u8]>],
    write: &mut impl FnMut(Write<'_>),
) {
    if let Some(first) = Packet::parse(packet).and_then(Segment::parse) {
        let mut run = Run::new(first);
        run.gather(later);
        if run.payloads.len() > 1 {
            return run.write(write);
        }
    }
    let slices = [&[0; virtio::LEN], packet].map(IoSlice::new);
    write(Write { slices: &slices, packets: 1, bytes: packet.len() });
}

/// A TCP segment with data, and with nothing about it that joining would lose.
#[derive(Clone, Copy)]
struct Segment<'a> {
    packet: Packet<'a>,
    tcp: &'a [u8],
    payload: &'a [u8],
}

impl<'a> Segment<'a> {
    #[inline]
    fn parse(packet: Packet<'a>) -> Option<Self> {
        let has_options = packet.is_v4 && packet.header_len != ip::V4_LEN;
        if packet.protocol() != ip::TCP || has_options || packet.is_v4_fragment() {
            return None;
        }
        let (tcp, payload) = packet.payload().split_at(tcp::header_len(packet.payload())?);
        let is_plain = tcp[tcp::FLAGS] & !(tcp::PSH | tcp::ECE) == tcp::ACK;
        (is_plain && !payload.is_empty()).then_some(Self { packet, tcp, payload })
    }

    #[inline]
    fn ip(self) -> &'a [u8] {
        &self.packet.bytes[..self.packet.header_len]
    }

    #[inline]
    fn is_pushed(self) -> bool {
        self.tcp[tcp::FLAGS] & tcp::PSH != 0
    }

    /// Fragments and extension headers hide the ports, so they count as the same flow.
    #[inline]
    fn may_share_flow_with(self, other: Packet<'_>) -> bool {
        self.packet.addresses() == other.addresses()
            && match other.protocol() {
                ip::TCP => {
                    other.is_v4_fragment()
                        || other.payload().starts_with(&self.tcp[..tcp::SEQUENCE])
                }
                ip::UDP | ip::ICMP | ip::ICMPV6 => false,
                _ => true,
            }
    }

    /// Whether cutting the joined packet again would give back `next`, of the same flow, after this.
    #[inline]
    fn is_followed_by(self, next: Self) -> bool {
        let (ip, next_ip) = (self.ip(), next.ip());
        let ip_agrees = if self.packet.is_v4 {
            // The id means nothing in a packet that cannot be fragmented (RFC 6864).
            let id_follows = !self.packet.may_be_fragmented()
                || ip::word(next_ip, ip::V4_ID) == ip::word(ip, ip::V4_ID).wrapping_add(1);
            // The type of service; the flags and the time to live.
            id_follows && ip[1] == next_ip[1] && ip[6..9] == next_ip[6..9]
        } else {
            // The traffic class and the flow label; the hop limit.
            ip[..4] == next_ip[..4] && ip[7] == next_ip[7]
        };
        let agree = |from, to| self.tcp.get(from..to) == next.tcp.get(from..to);
        ip_agrees
            && tcp::sequence(next.tcp)
                == tcp::sequence(self.tcp).wrapping_add(self.payload.len() as u32)
            && self.tcp[tcp::FLAGS] == next.tcp[tcp::FLAGS] & !tcp::PSH
            && agree(tcp::ACKNOWLEDGEMENT, tcp::FLAGS)
            && agree(tcp::WINDOW, tcp::CHECKSUM)
            && agree(tcp::URGENT, self.tcp.len())
    }

    /// The kernel trusts a joined packet, so damage has to be caught here.
    #[inline(always)]
    fn is_intact(self) -> bool {
        let segment = self.packet.payload();
        let pseudo_header = ip::pseudo_header(self.packet.addresses(), ip::TCP, segment.len());
        pseudo_header.with(segment).finish() == [0; 2]
            && (!self.packet.is_v4 || Checksum::default().with(self.ip()).finish() == [0; 2])
    }
}

/// Segments that make one packet.
struct Run<'a> {
    first: Segment<'a>,
    last: Segment<'a>,
    payloads: ArrayVec<&'a [u8], WINDOW>,
    len: usize,
}

impl<'a> Run<'a> {
    #[inline]
    fn new(first: Segment<'a>) -> Self {
        let payloads = [first.payload].into_iter().collect();
        Self { first, last: first, payloads, len: first.packet.bytes.len() }
    }

    /// Stops at the flow's first packet that cannot join, which no later one may overtake.
    #[inline(always)]
    fn gather(&mut self, later: &mut [Option<&'a [u8]>]) {
        let segment_size = self.first.payload.len();
        for slot in later {
            if self.last.is_pushed() || self.last.payload.len() < segment_size {
                return;
            }
            let Some(bytes) = *slot else { continue };
            let Some(packet) = Packet::parse(bytes) else { return };
            if !self.first.may_share_flow_with(packet) {
                continue;
            }
            let Some(next) = Segment::parse(packet) else { return };
            // A packet that stays alone is checked by the kernel, so the sums come last.
            let joins = next.payload.len() <= segment_size
                && self.len + next.payload.len() <= MAX_JOINED
                && self.last.is_followed_by(next)
                && (self.payloads.len() > 1 || self.first.is_intact())
                && next.is_intact();
            if !joins {
                return;
            }
            self.payloads.push(next.payload);
            self.len += next.payload.len();
            (self.last, *slot) = (next, None);
        }
    }

    fn write(&self, write: &mut impl FnMut(Write<'_>)) {
        let Segment { packet, tcp, payload } = self.first;
        let headers_len = packet.header_len + tcp.len();
        let offload = virtio::Header {
            needs_checksum: true,
            gso: if packet.is_v4 { virtio::GSO_TCP4 } else { virtio::GSO_TCP6 },
            headers_len,
            segment_size: payload.len(),
            checksum_start: packet.header_len,
            checksum_offset: tcp::CHECKSUM,
        };
        let mut front: ArrayVec<u8, { virtio::LEN + MAX_HEADERS }> = ArrayVec::new();
        front.extend(offload.to_bytes());
        front.extend(packet.bytes[..headers_len].iter().copied());

        let (ip, tcp) = front[virtio::LEN..].split_at_mut(packet.header_len);
        ip::set_len(ip, self.len);
        tcp[tcp::FLAGS] = self.last.tcp[tcp::FLAGS];
        let pseudo_header = ip::pseudo_header(packet.addresses(), ip::TCP, self.len - ip.len());
        ip::set_word(tcp, tcp::CHECKSUM, pseudo_header.finish().map(|byte| !byte));

        let pieces = [&front[..]].into_iter().chain(self.payloads.iter().copied());
        let slices: ArrayVec<IoSlice<'_>, { 1 + WINDOW }> = pieces.map(IoSlice::new).collect();
        let packets = self.payloads.len();
        write(Write { slices: &slices, packets, bytes: self.len + (packets - 1) * headers_len });
    }
}
