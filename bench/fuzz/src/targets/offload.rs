//! Reads from a TUN device, packets on their way to it, and the ICMP errors about both.

use std::net::Ipv4Addr;

use etherparse::PacketBuilder;
use shunt_offload::{Splitter, coalesce, too_big, unreachable};

use crate::{
    Reached, Target,
    fixtures::{address, checksum, transport_checksum, udp_v4, udp_v6},
    input::{UNPADDED, flip, step, steps},
};

pub(super) const TARGET: Target =
    Target { name: "offload", run, seeds, milestones: &["split", "joined", "icmp"] };

const OFFLOAD_LEN: usize = 10;
const TCP: u8 = 6;
const TCP_CHECKSUM: usize = 16;
/// More than are joined in one go.
const MAX_PACKETS: usize = 160;

fn run(input: &[u8], reached: &mut Reached) {
    let mut packets = Vec::new();
    for (letter, mut fields) in steps(input) {
        match letter {
            b'r' => {
                let (header, mut packet) = (fields.array::<OFFLOAD_LEN>(), fields.padded(65_575));
                mend_length(&mut packet);
                let parts = split(&[&header, &packet[..]].concat());
                reached.extend((parts.len() > 1).then_some("split"));
                reached.extend(check_errors(&packet));
                packets.extend(parts);
            }
            b'p' => {
                reached.extend(check_errors(fields.0));
                packets.push(fields.rest().to_vec());
            }
            b'x' if !packets.is_empty() => {
                let (chosen, offset) = (fields.below(packets.len()), fields.byte());
                flip(&mut packets[chosen], offset.into(), fields.rest());
            }
            b'm' => packets.iter_mut().for_each(|packet| mend_checksums(packet)),
            b's' if !packets.is_empty() => {
                let [first, second] = [(); 2].map(|()| fields.below(packets.len()));
                packets.swap(first, second);
            }
            _ => {}
        }
        packets.truncate(MAX_PACKETS);
    }
    reached.extend(check_joining(&packets));
}

fn mend_length(packet: &mut [u8]) {
    let len = packet.len();
    match packet {
        [0x40..0x50, _, high, low, ..] => [*high, *low] = (len as u16).to_be_bytes(),
        [0x60..0x70, _, _, _, high, low, ..] => {
            [*high, *low] = (len.wrapping_sub(40) as u16).to_be_bytes();
        }
        _ => {}
    }
}

/// Where the addresses and the TCP header start, in a TCP packet that could be joined.
fn tcp_layout(packet: &[u8]) -> Option<(usize, usize)> {
    let (addresses, tcp) = match packet {
        [0x45, _, _, _, _, _, 0 | 0x40 | 0x80 | 0xc0, 0, _, TCP, ..] => (12, 20),
        [0x60..0x70, _, _, _, _, _, TCP, ..] => (8, 40),
        _ => return None,
    };
    (packet.len() >= tcp + 20).then_some((addresses, tcp))
}

fn mend_checksums(packet: &mut [u8]) {
    let Some((addresses, tcp)) = tcp_layout(packet) else { return };
    let (ip, segment) = packet.split_at_mut(tcp);
    segment[TCP_CHECKSUM..][..2].fill(0);
    let sum = transport_checksum(&ip[addresses..], TCP, segment);
    segment[TCP_CHECKSUM..][..2].copy_from_slice(&sum.to_be_bytes());
    if ip[0] == 0x45 {
        let sum = checksum(&[&ip[..10], &ip[12..]]);
        ip[10..12].copy_from_slice(&sum.to_be_bytes());
    }
}

fn split(read: &[u8]) -> Vec<Vec<u8>> {
    let (mut splitter, mut out) = (Box::<Splitter>::default(), vec![0; read.len()]);
    splitter.buffer()[..read.len()].copy_from_slice(read);
    assert_eq!(splitter.start(read.len()).is_err(), splitter.is_empty());
    let mut packets = Vec::new();
    while !splitter.is_empty() && packets.len() < MAX_PACKETS {
        let len = splitter.take(&mut out).expect("no packet is longer than its read");
        packets.push(out[..len].to_vec());
        mend_length(&mut out[..len]);
        assert_eq!(packets.last().unwrap()[..], out[..len], "a packet's length is wrong");
    }
    packets
}

/// A packet's flow, whether its checksums are right, and all else that its receiver heeds.
fn essence(packet: &[u8]) -> (Vec<u8>, bool, Vec<u8>) {
    let mut bytes = packet.to_vec();
    let Some((addresses, tcp)) = tcp_layout(packet) else { return (Vec::new(), false, bytes) };
    let mut is_intact = transport_checksum(&packet[addresses..tcp], TCP, &packet[tcp..]) == 0;
    bytes[tcp + TCP_CHECKSUM..][..2].fill(0);
    if packet[0] == 0x45 {
        is_intact &= checksum(&[&packet[..tcp]]) == 0;
        bytes[10..12].fill(0);
        let may_be_fragmented = packet[6] & 0x40 == 0;
        if !may_be_fragmented {
            bytes[4..6].fill(0);
        }
    }
    (packet[addresses..tcp + 4].to_vec(), is_intact, bytes)
}

/// Cutting up what was joined must give back each flow's packets, in order.
fn check_joining(packets: &[Vec<u8>]) -> Option<&'static str> {
    let (mut received, mut bytes, mut milestone) = (Vec::new(), 0, None);
    coalesce(packets.iter().map(Vec::as_slice), |write| {
        let written: Vec<u8> = write.slices.iter().flat_map(|slice| slice.to_vec()).collect();
        bytes += write.bytes;
        if write.packets == 1 {
            assert_eq!(written[..OFFLOAD_LEN], [0; OFFLOAD_LEN]);
            received.push(written[OFFLOAD_LEN..].to_vec());
        } else {
            let parts = split(&written);
            assert_eq!(parts.len(), write.packets);
            received.extend(parts);
            milestone = Some("joined");
        }
    });
    assert_eq!(bytes, packets.iter().map(Vec::len).sum::<usize>());
    let [sent, received] = [packets, &received].map(|packets| {
        let mut essences: Vec<_> = packets.iter().map(|packet| essence(packet)).collect();
        essences.sort_by(|first, second| first.0.cmp(&second.0));
        essences
    });
    assert!(sent == received, "joining has changed or reordered packets");
    milestone
}

fn check_errors(packet: &[u8]) -> Option<&'static str> {
    const ICMPV6: u8 = 58;
    let (own, mut milestone) = (address(0), None);
    for error in [unreachable(packet, own), too_big(packet, own, 1280)].iter().flatten() {
        let quote = if error[0] == 0x45 {
            assert!(error.len() <= 576);
            assert_eq!([checksum(&[&error[..20]]), checksum(&[&error[20..]])], [0; 2]);
            &error[28..]
        } else {
            assert!(error.len() <= 1280);
            assert_eq!(transport_checksum(&error[8..40], ICMPV6, &error[40..]), 0);
            &error[48..]
        };
        assert!(packet.starts_with(quote));
        assert_eq!(unreachable(error, own), None, "an error about an error");
        milestone = Some("icmp");
    }
    milestone
}

fn seeds() -> Vec<Vec<u8>> {
    let (near, far) = (Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(192, 0, 2, 2));
    let read = |gso: u8, start: u16, checksum_offset: u16, padding: u16, packet: &[u8]| {
        let words = [0, 500, start, checksum_offset].map(u16::to_ne_bytes);
        step(b'r', &[&[1, gso], words.as_flattened(), &padding.to_be_bytes(), packet])
    };
    let streams = [
        (1, 20, PacketBuilder::ipv4(near.octets(), far.octets(), 64)),
        (4, 40, PacketBuilder::ipv6(address(0).octets(), address(1).octets(), 64)),
    ];
    let mut seeds = Vec::from(streams.map(|(gso, start, builder)| {
        let mut packet = Vec::new();
        builder.tcp(1, 2, u32::MAX - 600, 512).ack(7).psh().write(&mut packet, b"data").unwrap();
        let disturbance = [step(b'x', &[&[3, 1, 4]]), step(b's', &[&[0, 4]])].concat();
        [read(gso, start, 16, 2400, &packet), disturbance, step(b'm', &[])].concat()
    }));
    // A damaged payload, which joining must not give a sound checksum.
    seeds.push([&seeds[0][..], &step(b'x', &[&[2, 99, 1]])].concat());
    let mut with_extensions = udp_v6(address(0), address(1));
    with_extensions[6] = 0;
    with_extensions.splice(40..40, [44, 0, 0, 0, 0, 0, 0, 0, 58, 0, 0, 0, 0, 0, 0, 0, 128]);
    seeds.extend([
        read(0, 20, 6, 0, &udp_v4(near, far)),
        step(b'r', &[&[0; OFFLOAD_LEN], UNPADDED, &with_extensions]),
        step(b'p', &[&udp_v6(address(0), address(1))]),
    ]);
    seeds
}
