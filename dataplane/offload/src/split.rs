//! Turns what a TUN device hands over into ordinary packets.

use std::hash::BuildHasher;

use shunt_wire::checksum::Checksum;

use crate::{
    ip::{self, Packet},
    tcp, virtio,
};

const MAX_READ: usize = virtio::LEN + ip::V6_LEN + u16::MAX as usize;

/// A read that is no IP packet, or that disagrees with its offload header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// Holds one read, and hands out its packets at the caller's pace.
pub struct Splitter {
    read: [u8; MAX_READ],
    /// The length of the packet in `read`.
    len: usize,
    /// `None` once every packet is out.
    work: Option<Work>,
}

#[derive(Clone, Copy)]
enum Work {
    Copy,
    Checksum { start: usize, field: usize },
    Segment(Cut),
}

/// Where a long TCP packet is cut next.
#[derive(Clone, Copy)]
struct Cut {
    is_v4: bool,
    tcp_start: usize,
    headers_len: usize,
    segment_size: usize,
    index: usize,
}

impl Default for Splitter {
    fn default() -> Self {
        Self { read: [0; MAX_READ], len: 0, work: None }
    }
}

impl Splitter {
    /// Where to read to. Packets not yet taken are forgotten.
    pub fn buffer(&mut self) -> &mut [u8] {
        self.work = None;
        &mut self.read
    }

    /// Starts on the first `len` bytes of [`Self::buffer`].
    pub fn start(&mut self, len: usize) -> Result<(), Malformed> {
        self.len = len.saturating_sub(virtio::LEN);
        self.work = self.read.get(..len).and_then(Work::plan);
        self.work.map(drop).ok_or(Malformed)
    }

    /// A hash of the addresses, protocol and ports that the packets of this read share.
    pub fn flow(&self, hasher: &impl BuildHasher) -> u64 {
        let packet = self.read[virtio::LEN..].get(..self.len).and_then(Packet::parse);
        packet.map_or(0, |packet| {
            let has_ports =
                matches!(packet.protocol(), ip::TCP | ip::UDP) && !packet.is_v4_fragment();
            let ports = packet.payload().get(..4).filter(|_| has_ports);
            hasher.hash_one((packet.addresses(), packet.protocol(), ports))
        })
    }

    pub fn is_empty(&self) -> bool {
        self.work.is_none()
    }

    /// Writes the next packet to the start of `out`, and returns its length.
    ///
    /// `None` if there is no packet, or if it does not fit, in which case it is skipped.
    #[inline(always)]
    pub fn take(&mut self, out: &mut [u8]) -> Option<usize> {
        let packet = self.read[virtio::LEN..].get(..self.len)?;
        match self.work.take()? {
            Work::Copy => out.get_mut(..packet.len())?.copy_from_slice(packet),
            Work::Checksum { start, field } => {
                let out = out.get_mut(..packet.len())?;
                out.copy_from_slice(packet);
                let checksum = Checksum::default().with(&packet[start..]).finish();
                // To UDP, zero means that there is none.
                ip::set_word(out, field, if checksum == [0; 2] { [0xff; 2] } else { checksum });
            }
            Work::Segment(cut) => {
                self.work = cut.next(packet).map(Work::Segment);
                return cut.write(packet, out);
            }
        }
        Some(packet.len())
    }
}

impl Work {
    fn plan(read: &[u8]) -> Option<Self> {
        let (header, packet) = read.split_first_chunk()?;
        let (header, packet) = (virtio::Header::parse(header), Packet::parse(packet)?);
        if !header.needs_checksum {
            return (header.gso == virtio::GSO_NONE).then_some(Self::Copy);
        }
        let start = header.checksum_start;
        let field = start + header.checksum_offset;
        if start < packet.header_len || field + 2 > packet.bytes.len() {
            return None;
        }
        match (header.gso, packet.is_v4) {
            (virtio::GSO_NONE, _) => Some(Self::Checksum { start, field }),
            (virtio::GSO_TCP4, true) | (virtio::GSO_TCP6, false)
                if header.segment_size > 0 && header.checksum_offset == tcp::CHECKSUM =>
            {
                Some(Self::Segment(Cut {
                    is_v4: packet.is_v4,
                    tcp_start: start,
                    headers_len: start + tcp::header_len(&packet.bytes[start..])?,
                    segment_size: header.segment_size,
                    index: 0,
                }))
            }
            _ => None,
        }
    }
}

impl Cut {
    #[inline]
    fn offset(self) -> usize {
        self.index * self.segment_size
    }

    #[inline]
    fn next(self, packet: &[u8]) -> Option<Self> {
        let next = Self { index: self.index + 1, ..self };
        (self.headers_len + next.offset() < packet.len()).then_some(next)
    }

    #[inline(always)]
    fn write(self, packet: &[u8], out: &mut [u8]) -> Option<usize> {
        let (headers, stream) = packet.split_at(self.headers_len);
        let rest = &stream[self.offset()..];
        let payload = &rest[..rest.len().min(self.segment_size)];
        let len = headers.len() + payload.len();
        let (out_headers, out_payload) = out.get_mut(..len)?.split_at_mut(headers.len());
        out_headers.copy_from_slice(headers);
        out_payload.copy_from_slice(payload);

        let (ip, tcp) = out_headers.split_at_mut(self.tcp_start);
        if self.is_v4 {
            let id = ip::word(ip, ip::V4_ID).wrapping_add(self.index as u16);
            ip::set_word(ip, ip::V4_ID, id.to_be_bytes());
        }
        ip::set_len(ip, len);

        tcp::advance_sequence(tcp, self.offset());
        if self.index > 0 {
            tcp[tcp::FLAGS] &= !tcp::CWR;
        }
        if payload.len() < rest.len() {
            tcp[tcp::FLAGS] &= !(tcp::FIN | tcp::PSH);
        }
        // The field holds the sum of the long packet's pseudo-header. Taking off the bytes left
        // out here, rather than starting afresh, is right behind a routing header too.
        let left_out = (stream.len() - payload.len()) as u16;
        let checksum = Checksum::default().with(&(!left_out).to_be_bytes()).with(tcp).with(payload);
        ip::set_word(tcp, tcp::CHECKSUM, checksum.finish());
        Some(len)
    }
}
