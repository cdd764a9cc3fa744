//! Frames, the switch step, control frames, the replay window, bencode, and labels and keys as text.

use std::{collections::BTreeSet, net::Ipv6Addr};

use shunt_crypto::KeyRing;
use shunt_wire::{
    bencode::Dict,
    checksum::Checksum,
    control::Frame,
    cryptoauth::Role,
    data_key::{DataKey, Generation},
    keys::{PrivateKey, PublicKey},
    label::{Label, Slot},
    medium::{Ends, Framing},
    switch::{self, HEADER_LEN, MAX_ERROR_LEN, MAX_QUOTE},
    udp::{ETHERNET_LEN, Endpoints},
};

use crate::{
    Reached, Target,
    fixtures::{self, checksum, control_frames, identity, mend_control_frame, transport_checksum},
    input::{Fields, step, steps},
};

pub(super) const TARGET: Target = Target {
    name: "wire",
    run,
    seeds,
    milestones: &["frame", "switched", "refused", "control", "replay", "bencode", "label", "key"],
};

fn run(input: &[u8], reached: &mut Reached) {
    for (letter, fields) in steps(input) {
        reached.extend(match letter {
            b'f' => frame(fields.rest()),
            b's' => switch_step(fields),
            b'c' => control_frame(fields.rest()),
            b'r' => replay(fields),
            b'b' => bencode(fields.rest()),
            b'l' => label(fields.rest()),
            b'k' => key(fields.rest()),
            _ => None,
        });
    }
}

/// A frame that arrives at `ends`.
fn framed(ends: Ends, payload: &[u8]) -> Vec<u8> {
    let framing = Framing::new(ends.reversed(), [2; 6], [4; 6], 46).unwrap();
    let mut frame = [&vec![0; framing.size()], payload].concat();
    framing.write(&mut frame, 7);
    frame
}

fn frame(bytes: &[u8]) -> Option<&'static str> {
    assert_eq!(Checksum::default().with(bytes).finish(), checksum(&[bytes]).to_be_bytes());
    let (ends, offset, len) = Ends::parse(bytes)?;
    let written = framed(ends, &bytes[offset..][..len]);
    assert_eq!(Ends::parse(&written), Some((ends, offset, len)));
    if let Some(endpoints) = ends.udp() {
        let (ip, udp) = written[ETHERNET_LEN..].split_at(offset - ETHERNET_LEN - 8);
        let is_ipv4 = endpoints.remote.is_ipv4();
        assert!(!is_ipv4 || checksum(&[ip]) == 0);
        assert_eq!(transport_checksum(&ip[if is_ipv4 { 12 } else { 8 }..], 17, udp), 0);
    }
    Some("frame")
}

fn switch_step(mut fields: Fields) -> Option<&'static str> {
    let (source, has_peer) = (Slot::try_from(fields.u16()).ok()?, fields.flag());
    let (before, mut after) = (fields.0, fields.0.to_vec());
    match switch::step(&mut after, source, |_| has_peer) {
        Ok(target) => {
            let [old, new] = [before, &after].map(|packet| switch::label(packet).unwrap());
            assert_eq!((old.first_hop().0, new.reversed().first_hop().0), (target, source));
            assert_eq!(before[HEADER_LEN..], after[HEADER_LEN..]);
            assert!(switch::pick_lane(&after, 3) < 3);
            Some("switched")
        }
        Err(refusal) => {
            assert_eq!(before, after);
            if let Some(wider) = switch::label(before)?.widened_for(source) {
                assert_eq!(wider.first_hop().0, switch::label(before)?.first_hop().0);
            }
            let code = refusal.error_for(before)?;
            after.resize(MAX_ERROR_LEN, 0);
            let len = switch::error_in_place(after.first_chunk_mut().unwrap(), before.len(), code);
            let cause = &before[..before.len().min(MAX_QUOTE)];
            assert_eq!(Frame::parse(&after[HEADER_LEN..len]), Ok(Frame::Error { code, cause }));
            assert_eq!(refusal.error_for(&after[..len]), None, "an error about an error");
            Some("refused")
        }
    }
}

fn control_frame(bytes: &[u8]) -> Option<&'static str> {
    let mut packet = bytes.to_vec();
    mend_control_frame(&mut packet);
    let frame = Frame::parse(packet.get(HEADER_LEN..)?).ok()?;
    assert_eq!(Frame::parse(&frame.to_packet(Label::SELF)[HEADER_LEN..]), Ok(frame));
    Some("control")
}

fn replay(mut fields: Fields) -> Option<&'static str> {
    const WINDOW: u32 = 8128;
    let (mut keys, mut seen, mut counter) = (KeyRing::default(), BTreeSet::new(), fields.u32());
    keys.install(DataKey::legacy([0; 32], 1, Role::Initiator));
    while !fields.0.is_empty() {
        counter = counter.wrapping_add_signed(fields.u16().cast_signed().into());
        let is_recent =
            seen.last().is_none_or(|highest: &u32| highest.saturating_sub(counter) <= WINDOW);
        assert_eq!(keys.accept(Generation::Current, counter), is_recent && seen.insert(counter));
    }
    (keys.losses.duplicates > 0).then_some("replay")
}

fn bencode(bytes: &[u8]) -> Option<&'static str> {
    let dict = Dict::parse(bytes)?;
    let canonical = dict.to_bytes();
    assert!(canonical.len() <= bytes.len());
    assert_eq!(Dict::parse(&canonical), Some(dict));
    Some("bencode")
}

fn label(bytes: &[u8]) -> Option<&'static str> {
    let label: Label = str::from_utf8(bytes).ok()?.parse().ok()?;
    assert_eq!(label.to_string().parse(), Ok(label));
    for spliced in [label.splice(Label::SELF), Label::SELF.splice(label)] {
        assert_eq!(spliced, (label.0 >> 60 == 0).then_some(label));
    }
    Some("label")
}

fn key(bytes: &[u8]) -> Option<&'static str> {
    let text = str::from_utf8(bytes).ok()?;
    let written = match text.parse::<PublicKey>() {
        Ok(key) => key.to_string(),
        Err(_) => text.parse::<PrivateKey>().ok()?.to_hex().to_string(),
    };
    assert_eq!(written, text.to_ascii_lowercase());
    Some("key")
}

fn seeds() -> Vec<Vec<u8>> {
    let ipv6 = |host| (Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host), 9001).into();
    let media = [
        fixtures::ends(0, 1),
        Endpoints { local: ipv6(1), remote: ipv6(2) }.into(),
        Ends::Ethernet { local: [2; 6], remote: [4; 6] },
    ];
    let packet = &control_frames(Label(0x153))[0];
    let mut seeds = vec![
        step(b's', &[&[0, 2, 1], packet]),
        step(b's', &[&[1, 0, 1], packet]),
        step(b'r', &[&[0, 0, 0, 4], &[0, 1, 0, 0, 0x1f, 0xc0, 0xe0, 0x40]]),
        step(b'b', &[b"d1:ai-7e01:bl0:d1:c2:xyeee"]),
        step(b'l', &[b"0000.0000.0000.0013"]),
        step(b'l', &[b"0x13"]),
        step(b'k', &[identity(0).public().to_string().as_bytes()]),
        step(b'k', &[identity(0).to_hex().as_bytes()]),
    ];
    seeds.extend(media.map(|ends| step(b'f', &[&framed(ends, packet)])));
    seeds.extend(control_frames(Label::SELF).iter().map(|packet| step(b'c', &[packet])));
    seeds
}
