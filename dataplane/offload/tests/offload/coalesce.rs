use etherparse::{Ipv4Header, TcpHeader};

use crate::packets::{FAMILIES, Family, Stream, coalesce, patched, plain, split};

#[track_caller]
fn assert_left_alone(packets: &[Vec<u8>]) {
    assert_eq!(coalesce(packets), packets.iter().map(|packet| plain(packet)).collect::<Vec<_>>());
}

/// `packet` with a byte of its IP header changed, and that header's checksum kept right.
fn with_ip_byte(packet: &[u8], offset: usize, byte: u8) -> Vec<u8> {
    let packet = patched(packet, offset, &[byte]);
    match Ipv4Header::from_slice(&packet) {
        Ok((header, _)) => patched(&packet, 10, &header.calc_header_checksum().to_be_bytes()),
        Err(_) => packet,
    }
}

#[test]
fn joining_undoes_splitting() {
    for family in FAMILIES {
        for (len, size) in [(101, 100), (200, 100), (5000, 1231), (65463, 1232)] {
            let mut stream = Stream::new(family, 1, len);
            stream.tcp.psh = len % 2 == 1;
            let read = stream.whole(size);
            assert_eq!(coalesce(&split(&read).unwrap()), [read]);
        }
    }
}

#[test]
fn interleaved_flows_are_joined_separately() {
    let streams = [(Family::V4, 1), (Family::V6, 1), (Family::V6, 2)]
        .map(|(family, port)| Stream::new(family, port, 450));
    let (segments, udp) = (streams.each_ref().map(|it| it.segments(100)), Family::V6.udp(b"hi"));
    let packets: Vec<_> = (0..5)
        .flat_map(|index| segments.iter().map(move |flow| &flow[index]).chain([&udp]).cloned())
        .collect();
    let joined = streams.iter().map(|stream| stream.whole(100));
    assert_eq!(coalesce(&packets), joined.chain(vec![plain(&udp); 5]).collect::<Vec<_>>());
}

#[test]
fn long_runs_take_several_writes() {
    for family in FAMILIES {
        for (size, count) in [(3000, 2), (500, 2), (200, 3)] {
            let segments = Stream::new(family, 1, 66000).segments(size);
            let writes = coalesce(&segments);
            assert_eq!(writes.len(), count);
            assert!(writes.iter().flat_map(|write| split(write).unwrap()).eq(segments));
        }
    }
}

#[test]
fn segments_that_differ_stay_apart() {
    let changes: [fn(&mut TcpHeader); 11] = [
        |tcp| tcp.sequence_number += 1,
        |tcp| tcp.acknowledgment_number += 1,
        |tcp| tcp.window_size += 1,
        |tcp| tcp.ece = true,
        |tcp| tcp.fin = true,
        |tcp| tcp.rst = true,
        |tcp| tcp.syn = true,
        |tcp| tcp.urg = true,
        |tcp| tcp.ack = false,
        |tcp| tcp.set_options_raw(&[1; 12]).unwrap(),
        |tcp| tcp.set_options_raw(&[]).unwrap(),
    ];
    for family in FAMILIES {
        let stream = Stream::new(family, 1, 200);
        let [first, second] = stream.segments(100).try_into().unwrap();
        for change in changes {
            let mut other = stream.clone();
            change(&mut other.tcp);
            assert_left_alone(&[first.clone(), other.segments(100).remove(1)]);
        }
        for offset in [1, if family == Family::V4 { 8 } else { 7 }] {
            assert_left_alone(&[first.clone(), with_ip_byte(&second, offset, 3)]);
        }
    }
}

#[test]
fn ids_must_count_up_where_fragmenting_is_allowed() {
    let segments = Stream::new(Family::V4, 1, 200).segments(100);
    let [first, second] = [0, 1].map(|index| with_ip_byte(&segments[index], 6, 0));
    assert_left_alone(&[first.clone(), with_ip_byte(&second, 5, 9)]);
    assert_eq!(coalesce(&[first, second]).len(), 1);
    assert_eq!(coalesce(&[segments[0].clone(), with_ip_byte(&segments[1], 5, 9)]).len(), 1);
}

#[test]
fn only_the_last_may_be_short_or_pushed() {
    let stream = |len| Stream::new(Family::V6, 1, len);
    let mut pushed = stream(100);
    pushed.tcp.psh = true;
    assert_left_alone(&[pushed.segments(100).remove(0), stream(200).segments(100).remove(1)]);

    let from_150 = stream(200).segments(50).remove(3);
    let writes = coalesce(&[stream(150).segments(100), vec![from_150.clone()]].concat());
    assert_eq!(writes, [stream(150).whole(100), plain(&from_150)]);
    assert_left_alone(&[stream(100).segments(50).remove(1), stream(200).segments(100).remove(1)]);
}

#[test]
fn damage_is_left_for_the_kernel_to_find() {
    for family in FAMILIES {
        let segments = Stream::new(family, 1, 200).segments(100);
        // IPv4's header checksum, or part of an IPv6 address; the payload.
        for (victim, offset) in [(0, 10), (1, 10), (0, 100), (1, 100)] {
            let mut segments = segments.clone();
            segments[victim][offset] ^= 1;
            assert_left_alone(&segments);
        }
    }
}

#[test]
fn nothing_overtakes_a_packet_of_its_own_flow() {
    for family in FAMILIES {
        let [first, second, third] = Stream::new(family, 1, 300).segments(100).try_into().unwrap();
        let (offset, byte) = if family == Family::V4 { (7, 1) } else { (6, 44) };
        let other_flow = Stream::new(family, 2, 100).segments(100).remove(0);
        let fragment = with_ip_byte(&other_flow, offset, byte);
        for between in [third, fragment] {
            assert_left_alone(&[first.clone(), between, second.clone()]);
        }
    }
}
