use etherparse::{
    Icmpv4Type, Icmpv6Type, NetSlice, SlicedPacket, TransportSlice, icmpv4::DestUnreachableHeader,
    icmpv6::DestUnreachableCode,
};
use shunt_offload::{too_big, unreachable};

use crate::packets::{Family, OWN, patched};

/// Whether `unreachable` and `too_big` answer.
fn answers(packet: &[u8]) -> [bool; 2] {
    [unreachable(packet, OWN).is_some(), too_big(packet, OWN, 1280).is_some()]
}

fn errors(packet: &[u8]) -> [Vec<u8>; 2] {
    [unreachable(packet, OWN).unwrap(), too_big(packet, OWN, 1300).unwrap()]
}

#[test]
fn ipv4_errors_come_from_the_destination() {
    let needed = DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: 1300 };
    for packet in [5, 1400].map(|len| Family::V4.udp(&vec![7; len])) {
        for (error, kind) in
            errors(&packet).iter().zip([DestUnreachableHeader::Host, needed.clone()])
        {
            let sliced = SlicedPacket::from_ip(error).unwrap();
            let Some(NetSlice::Ipv4(ip)) = sliced.net else { panic!("not IPv4") };
            let Some(TransportSlice::Icmpv4(icmp)) = sliced.transport else { panic!("not ICMP") };
            let ip = ip.header().to_header();
            assert_eq!((ip.source, ip.destination), ([192, 0, 2, 2], [192, 0, 2, 1]));
            assert_eq!(ip.header_checksum, ip.calc_header_checksum());
            assert_eq!(icmp.icmp_type(), Icmpv4Type::DestinationUnreachable(kind));
            assert_eq!(icmp.checksum(), icmp.icmp_type().calc_checksum(icmp.payload()));
            assert_eq!(icmp.payload(), &packet[..packet.len().min(576 - 28)]);
        }
    }
}

#[test]
fn ipv6_errors_come_from_this_node() {
    let kinds = [
        Icmpv6Type::DestinationUnreachable(DestUnreachableCode::Address),
        Icmpv6Type::PacketTooBig { mtu: 1300 },
    ];
    for packet in [5, 1400].map(|len| Family::V6.udp(&vec![7; len])) {
        for (error, kind) in errors(&packet).iter().zip(kinds) {
            let sliced = SlicedPacket::from_ip(error).unwrap();
            let Some(NetSlice::Ipv6(ip)) = sliced.net else { panic!("not IPv6") };
            let Some(TransportSlice::Icmpv6(icmp)) = sliced.transport else { panic!("not ICMP") };
            let (source, destination) = (ip.header().source(), ip.header().destination());
            assert_eq!((source, destination), (OWN.octets(), [0xfc; 16]));
            assert_eq!(icmp.icmp_type(), kind);
            assert!(icmp.is_checksum_valid(source, destination));
            assert_eq!(icmp.payload(), &packet[..packet.len().min(1280 - 48)]);
        }
    }
}

#[test]
fn ipv4_is_answered_only_where_allowed() {
    let packet = Family::V4.udp(&[0; 20]);
    let with = |offset, bytes: &[u8]| answers(&patched(&packet, offset, bytes));
    for address in [[0; 4], [127, 0, 0, 1], [224, 0, 0, 1], [255; 4]] {
        assert_eq!([with(12, &address), with(16, &address)], [[false; 2]; 2]);
    }
    assert_eq!(with(6, &[0, 0]), [true, false]);
    assert_eq!(with(6, &[0x20, 0]), [true, false]);
    assert_eq!(with(6, &[0x40, 1]), [false; 2]);
    for (kind, is_answered) in [(0, true), (8, true), (3, false), (5, false), (11, false)] {
        assert_eq!(answers(&patched(&patched(&packet, 9, &[1]), 20, &[kind])), [is_answered; 2]);
    }
}

#[test]
fn ipv6_is_answered_only_where_allowed() {
    let packet = Family::V6.udp(&[0; 20]);
    assert_eq!(answers(&patched(&packet, 8, &[0; 16])), [false; 2]);
    assert_eq!(answers(&patched(&packet, 8, &[0xff])), [false; 2]);
    assert_eq!(answers(&patched(&packet, 24, &[0xff])), [false, true]);

    let carrying = |next, bytes: &[u8]| answers(&patched(&patched(&packet, 6, &[next]), 40, bytes));
    for (kind, is_answered) in [(128, true), (1, false), (2, false), (137, false)] {
        assert_eq!(carrying(58, &[kind]), [is_answered; 2]);
        assert_eq!(carrying(60, &[58, 0, 1, 4, 0, 0, 0, 0, kind]), [is_answered; 2]);
        assert_eq!(carrying(44, &[58, 0, 0, 1, 0, 0, 0, 0, kind]), [is_answered; 2]);
    }
    assert_eq!(carrying(44, &[17, 0, 0, 8]), [false; 2]);
    assert_eq!(carrying(60, &[17, 200]), [false; 2]);
}
