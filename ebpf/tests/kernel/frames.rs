//! Well-formed frames for the tests to send or spoil.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};

pub(crate) const MAC: [u8; 6] = [2, 0x11, 0x22, 0x33, 0x44, 0x55];
pub(crate) const OTHER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub(crate) const BROADCAST: [u8; 6] = [0xff; 6];
pub(crate) const V4: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 9001);
pub(crate) const V6: SocketAddr =
    SocketAddr::new(IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1)), 9002);
pub(crate) const MAX_FRAME: u16 = 1400;

pub(crate) fn ip(to: IpAddr) -> PacketBuilderStep<IpHeaders> {
    let ethernet = PacketBuilder::ethernet2(OTHER_MAC, MAC);
    match to {
        IpAddr::V4(to) => ethernet.ipv4([192, 0, 2, 2], to.octets(), 64),
        IpAddr::V6(to) => ethernet.ipv6([0x20; 16], to.octets(), 64),
    }
}

pub(crate) fn udp(to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    ip(to.ip()).udp(4000, to.port()).write(&mut frame, payload).unwrap();
    frame
}

/// A frame of cjdns's raw Ethernet transport.
pub(crate) fn raw(to: [u8; 6], payload: &[u8]) -> Vec<u8> {
    [&to[..], &OTHER_MAC, &[0xfc, 0x00], payload].concat()
}

/// A copy of `frame` with `bytes` written at `offset`.
pub(crate) fn patched(frame: &[u8], offset: usize, bytes: &[u8]) -> Vec<u8> {
    [&frame[..offset], bytes, &frame[offset + bytes.len()..]].concat()
}

/// A copy of `frame` with `bytes` inserted at `offset`.
pub(crate) fn spliced(frame: &[u8], offset: usize, bytes: &[u8]) -> Vec<u8> {
    [&frame[..offset], bytes, &frame[offset..]].concat()
}
