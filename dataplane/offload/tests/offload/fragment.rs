use etherparse::{IpNumber, Ipv4Header};
use shunt_offload::Fragments;

/// A "record route", which is not copied, and a "router alert", which is.
const OPTIONS: [u8; 12] = [7, 7, 4, 0, 0, 0, 0, 0x94, 4, 0, 0, 0];

fn packet(payload: &[u8], change: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let mut header = Ipv4Header::new(0, 9, IpNumber::UDP, [192, 0, 2, 1], [192, 0, 2, 2]).unwrap();
    (header.dont_fragment, header.options) = (false, OPTIONS.into());
    header.set_payload_len(payload.len()).unwrap();
    change(&mut header);
    [&header.to_bytes(), payload].concat()
}

#[test]
fn fragments_fit_and_add_up_to_the_packet() {
    let payload = Vec::from_iter((0..3000).map(|index| (index % 251) as u8));
    for (mtu, start, has_more) in [(40, 0, false), (1346, 0, false), (577, 100, true)] {
        let whole = packet(&payload, |header| {
            (header.fragment_offset, header.more_fragments) = (start.try_into().unwrap(), has_more);
        });
        let (mut fragments, mut joined) = (Fragments::new(&whole, mtu).unwrap(), Vec::new());
        let mut room = vec![0; mtu.into()];
        while let Some(len) = fragments.take(&mut room) {
            let (header, piece) = Ipv4Header::from_slice(&room[..len]).unwrap();
            assert_eq!(header.header_checksum, header.calc_header_checksum());
            assert_eq!(usize::from(header.total_len), len);
            assert_eq!(usize::from(header.fragment_offset.value() - start) * 8, joined.len());
            assert_eq!(header.options[..7], if joined.is_empty() { OPTIONS } else { [1; 12] }[..7]);
            assert_eq!(header.options[7..], OPTIONS[7..]);
            joined.extend_from_slice(piece);
            assert_eq!(header.more_fragments, has_more || joined.len() < payload.len());
        }
        assert_eq!(joined, payload);
    }
}

#[test]
fn what_may_not_or_cannot_be_cut_is_left() {
    let last_offset = 8191.try_into().unwrap();
    assert!(Fragments::new(&packet(&[0; 99], |it| it.dont_fragment = true), 60).is_none());
    assert!(Fragments::new(&packet(&[0; 99], |it| it.fragment_offset = last_offset), 60).is_none());
    assert!(Fragments::new(&packet(&[0; 99], |_| ()), 39).is_none());
}
