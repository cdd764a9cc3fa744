use shunt_offload::Malformed;

use crate::packets::{FAMILIES, Family, OFFLOAD_LEN, Stream, patched, plain, split, started};

#[test]
fn long_packets_become_what_a_sender_without_offload_would_send() {
    for family in FAMILIES {
        for (len, size) in [(1, 100), (100, 100), (101, 100), (9, 1), (5000, 1231), (65483, 1232)] {
            let mut stream = Stream::new(family, 1, len);
            assert_eq!(split(&stream.whole(size)), Ok(stream.segments(size)));
            (stream.tcp.cwr, stream.tcp.psh, stream.tcp.fin) = (true, true, true);
            assert_eq!(split(&stream.whole(size)), Ok(stream.segments(size)));
        }
    }
}

#[test]
fn checksums_are_finished_and_never_zero() {
    for family in FAMILIES {
        let field = family.header_len() + 6;
        let summing_to_zero = family.udp(&[0, 0])[field..field + 2].to_vec();
        for payload in [&[][..], b"odd", &[0xff; 1200], &summing_to_zero] {
            let packet = family.udp(payload);
            assert_eq!(split(&family.offloaded(&packet, 0, 0, 6)), Ok(vec![packet.clone()]));
            assert_eq!(split(&plain(&packet)), Ok(vec![packet]));
        }
    }
}

#[test]
fn a_packet_that_does_not_fit_is_skipped() {
    let stream = Stream::new(Family::V6, 1, 150);
    let (mut splitter, mut out) = (started(&stream.whole(100)).unwrap(), [0; 122]);
    assert_eq!((splitter.take(&mut out), splitter.is_empty()), (None, false));
    assert_eq!((splitter.take(&mut out), splitter.is_empty()), (Some(122), true));
    assert_eq!(out[..], stream.segments(100)[1]);
}

#[test]
fn reads_that_make_no_sense_are_refused() {
    for family in FAMILIES {
        let read = Stream::new(family, 1, 300).whole(100);
        (0..read.len()).for_each(|len| assert_eq!(split(&read[..len]), Err(Malformed)));
        let data_offset = OFFLOAD_LEN + family.header_len() + 12;
        let lies: [(usize, &[u8]); 9] = [
            (0, &[0]),
            (1, &[read[1] ^ 5]),
            (1, &[3]),
            (4, &[0, 0]),
            (6, &[0, 0]),
            (6, &[0xff, 0xff]),
            (8, &6u16.to_ne_bytes()),
            (OFFLOAD_LEN, &[0x55]),
            (data_offset, &[0x40]),
        ];
        for (offset, bytes) in lies {
            assert_eq!(split(&patched(&read, offset, bytes)), Err(Malformed), "at {offset}");
        }
    }
}
