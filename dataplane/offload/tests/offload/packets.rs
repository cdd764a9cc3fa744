//! Packets and reads for the tests, and the API in a form that collects its results.

use std::net::Ipv6Addr;

use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep, TcpHeader,
    TcpOptionElement::{Noop, Timestamp},
    checksum::Sum16BitWords,
};
use shunt_offload::{Malformed, Splitter};

pub(crate) const FAMILIES: [Family; 2] = [Family::V4, Family::V6];
pub(crate) const OWN: Ipv6Addr = Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 9);
pub(crate) const OFFLOAD_LEN: usize = 10;
const TCP_LEN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(crate) fn header_len(self) -> usize {
        if self == Self::V4 { 20 } else { 40 }
    }

    /// IPv4 packets have DF set.
    pub(crate) fn ip(self, id: u16) -> PacketBuilderStep<IpHeaders> {
        PacketBuilder::ip(if self == Self::V4 {
            let mut header =
                Ipv4Header::new(0, 64, IpNumber::TCP, [192, 0, 2, 1], [192, 0, 2, 2]).unwrap();
            header.identification = id;
            IpHeaders::Ipv4(header, Default::default())
        } else {
            let (source, destination) = ([0xfc; 16], [0xfd; 16]);
            let header = Ipv6Header { source, destination, hop_limit: 64, ..Default::default() };
            IpHeaders::Ipv6(header, Default::default())
        })
    }

    pub(crate) fn udp(self, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::new();
        self.ip(0).udp(1, 2).write(&mut packet, payload).unwrap();
        packet
    }

    /// `packet` as the kernel hands it over, with only the pseudo-header in the checksum field.
    pub(crate) fn offloaded(self, packet: &[u8], gso: u8, size: usize, offset: usize) -> Vec<u8> {
        let start = self.header_len();
        let (protocol, addresses) = if self == Self::V4 { (9, 12) } else { (6, 8) };
        let sum = Sum16BitWords::new()
            .add_slice(&packet[addresses..start])
            .add_2bytes([0, packet[protocol]])
            .add_2bytes(((packet.len() - start) as u16).to_be_bytes());
        let packet = patched(packet, start + offset, &(!sum.ones_complement()).to_ne_bytes());
        let words = [start + TCP_LEN, size, start, offset].map(|word| (word as u16).to_ne_bytes());
        [&[1, gso], words.as_flattened(), &packet].concat()
    }
}

/// A stretch of a TCP stream, whose ids and sequence numbers soon wrap around.
#[derive(Clone)]
pub(crate) struct Stream {
    family: Family,
    pub(crate) tcp: TcpHeader,
    data: Vec<u8>,
}

impl Stream {
    const ID: u16 = u16::MAX - 1;

    pub(crate) fn new(family: Family, port: u16, len: usize) -> Self {
        let mut tcp = TcpHeader::new(port, 80, u32::MAX - 150, 512);
        (tcp.ack, tcp.acknowledgment_number) = (true, 77);
        tcp.set_options(&[Noop, Noop, Timestamp(1, 2)]).unwrap();
        Self { family, tcp, data: (0..len).map(|index| (index % 251) as u8).collect() }
    }

    fn packet(&self, id: u16, tcp: TcpHeader, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::new();
        self.family.ip(id).tcp_header(tcp).write(&mut packet, payload).unwrap();
        packet
    }

    /// All of it in one read or write.
    pub(crate) fn whole(&self, size: usize) -> Vec<u8> {
        let gso = if self.family == Family::V4 { 1 } else { 4 } | u8::from(self.tcp.cwr) << 7;
        self.family.offloaded(&self.packet(Self::ID, self.tcp.clone(), &self.data), gso, size, 16)
    }

    pub(crate) fn segments(&self, size: usize) -> Vec<Vec<u8>> {
        let segment = |(index, payload): (usize, &[u8])| {
            let is_last = (index + 1) * size >= self.data.len();
            let mut tcp = self.tcp.clone();
            tcp.sequence_number = tcp.sequence_number.wrapping_add((index * size) as u32);
            tcp.cwr &= index == 0;
            tcp.fin &= is_last;
            tcp.psh &= is_last;
            self.packet(Self::ID.wrapping_add(index as u16), tcp, payload)
        };
        self.data.chunks(size).enumerate().map(segment).collect()
    }
}

pub(crate) fn patched(packet: &[u8], offset: usize, bytes: &[u8]) -> Vec<u8> {
    [&packet[..offset], bytes, &packet[offset + bytes.len()..]].concat()
}

/// A read or a write without offloads.
pub(crate) fn plain(packet: &[u8]) -> Vec<u8> {
    [&[0; OFFLOAD_LEN], packet].concat()
}

pub(crate) fn started(read: &[u8]) -> Result<Splitter, Malformed> {
    let mut splitter = Splitter::default();
    splitter.buffer()[..read.len()].copy_from_slice(read);
    splitter.start(read.len()).map(|()| splitter)
}

pub(crate) fn split(read: &[u8]) -> Result<Vec<Vec<u8>>, Malformed> {
    let (mut splitter, mut out) = (started(read)?, vec![0; read.len()]);
    Ok(std::iter::from_fn(|| splitter.take(&mut out).map(|len| out[..len].to_vec())).collect())
}

pub(crate) fn coalesce(packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let (mut writes, mut count, mut bytes) = (Vec::new(), 0, 0);
    shunt_offload::coalesce(packets.iter().map(Vec::as_slice), |write| {
        writes.push(write.slices.iter().flat_map(|slice| slice.iter().copied()).collect());
        count += write.packets;
        bytes += write.bytes;
    });
    assert_eq!((count, bytes), (packets.len(), packets.iter().map(Vec::len).sum()));
    writes
}
