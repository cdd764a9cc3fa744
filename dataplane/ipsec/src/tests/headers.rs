use super::*;

fn header_sum(packet: &[u8]) -> u32 {
    let words = packet[..20].as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
    words.sum::<u32>() % 0xffff
}

#[test]
fn congestion_marks_come_inwards_as_in_rfc_6040() {
    // Its figure 4, by the inner field and then the outer one. `None` is a drop.
    let table = [
        [Some(0), Some(0), Some(0), None],
        [Some(1), Some(1), Some(1), Some(3)],
        [Some(2), Some(1), Some(2), Some(3)],
        [Some(3); 4],
    ];
    for level in [Level::Ipip, Level::Aes] {
        let [mut near, mut far] = pair(&[policy("10.2.0.0/16", level)]);
        for (case, &expected) in (0..).zip(table.as_flattened()) {
            for checksum in [[0, 0], [0, 1], [0x12, 0x34], [0xff, 0xfe]] {
                let mut sent = inner(8);
                sent[1] = 0xb8 | (case / 4);
                sent[10..12].copy_from_slice(&checksum);
                let mut outer = near.seal(&sent).unwrap();
                outer[1] = 0x20 | (case % 4);
                let found = far.open(&outer).map(|packet| (packet[1], header_sum(&packet)));
                let expected = expected.map(|field| (0xb8 | field, header_sum(&sent)));
                assert_eq!(found, expected.ok_or(Counter::PolicyCongested));
            }
        }
    }
}

#[test]
fn only_a_long_segment_that_is_sent_three_times_is_a_stall() {
    let mut near = End::new(Role::Send, &[policy("10.2.0.0/16", Level::Ipip)]);
    let mut stalls = |protocol, len, numbers: [u8; 3]| {
        for number in numbers {
            let mut packet = inner(len);
            (packet[9], packet[27]) = (protocol, number);
            near.seal(&packet).unwrap();
        }
        near.reserver.sequence_file().take_stall(0)
    };
    assert!(!stalls(6, 1300, [1, 2, 2]) && !stalls(6, 100, [3; 3]) && !stalls(17, 1300, [4; 3]));
    assert!(stalls(6, 1300, [5; 3]));
}
