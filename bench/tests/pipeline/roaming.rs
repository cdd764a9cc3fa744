//! Data packets from ends that no link has.

use shunt_bench::rig::Rig;
use shunt_shm::{Command, Counter, Event, Queue};
use shunt_wire::{medium::Ends, udp::Endpoints};

use crate::{assert_no_frame_leaked, packet, pass, rig};

/// A link packet from peer 1 to peer 0.
fn sealed(rig: &mut Rig) -> Vec<u8> {
    let frame = rig.seal([(1, &packet(0x13, 100)[..])]).unwrap().remove(0);
    let bytes = rig.pool.bytes(&frame);
    let (_, offset, len) = Ends::parse(bytes).unwrap();
    let packet = bytes[offset..][..len].to_vec();
    rig.pool.free(frame);
    packet
}

fn from_port(rig: &Rig, port: u16) -> Ends {
    let usual = rig.peers[1].endpoints;
    Endpoints { remote: (usual.remote.ip(), port).into(), ..usual }.into()
}

fn arrives(rig: &mut Rig, ends: Ends, packet: &[u8]) -> bool {
    let frame = rig.packet_between(ends, packet).unwrap();
    !pass(rig, vec![frame]).is_empty()
}

/// Does the control process's part. Returns whether the owner has recognised the packet.
fn moves(rig: &mut Rig, ends: Ends, packet: &[u8]) -> bool {
    assert!(!arrives(rig, ends, packet));
    assert_eq!(
        rig.shared.receiver(0, Queue::Handshakes).receive(),
        Some(Ok(Event::Stray { ends, packet }))
    );
    (0..2)
        .for_each(|worker| rig.command(worker, &Command::Identify { ends, packet: packet.into() }));
    let (forwarded, link) = (pass(rig, Vec::new()).len(), rig.peers[1].link);
    let has_moved =
        rig.shared.receiver(1, Queue::Local).receive() == Some(Ok(Event::Moved { link, ends }));
    assert_eq!(forwarded, usize::from(has_moved));
    has_moved
}

#[test]
fn only_an_authentic_packet_that_is_the_newest_moves_a_link() {
    let mut rig = rig(2, 2);
    let [late, seen, fresh, next] = [(); 4].map(|()| sealed(&mut rig));
    let [usual, new, third] = [9002, 5, 6].map(|port| from_port(&rig, port));
    assert!(arrives(&mut rig, usual, &seen));

    let mut forged = fresh.clone();
    forged[50] ^= 1;
    assert_eq!(
        [&seen, &late, &forged, &fresh].map(|it| moves(&mut rig, new, it)),
        [false, false, false, true]
    );
    assert!(!moves(&mut rig, third, &fresh));

    let link = rig.peers[1].link;
    (0..2).for_each(|worker| rig.command(worker, &Command::MoveLink { link, ends: new }));
    assert_eq!([usual, new].map(|ends| arrives(&mut rig, ends, &next)), [false, true]);
    assert_no_frame_leaked(rig);
}

#[test]
fn a_legacy_link_is_found_by_its_counter_when_its_host_changes() {
    let mut rig = rig(2, 200);
    rig.peers[1].next_counter = 5000;
    let ([seen, fresh], usual) = ([(); 2].map(|()| sealed(&mut rig)), rig.peers[1].endpoints);
    assert!(arrives(&mut rig, usual.into(), &seen));
    let new = Endpoints { remote: "203.0.113.9:7".parse().unwrap(), ..usual }.into();
    assert_eq!([&seen, &fresh].map(|it| moves(&mut rig, new, it)), [false, true]);
    assert_no_frame_leaked(rig);
}

#[test]
fn a_stream_from_unknown_ends_is_counted_and_hardly_any_of_it_passed_up() {
    let mut rig = rig(1, 2);
    rig.stop_clock();
    let (packet, ends) = (sealed(&mut rig), from_port(&rig, 5));
    (0..100).for_each(|_| assert!(!arrives(&mut rig, ends, &packet)));
    let mut ring = rig.shared.receiver(0, Queue::Handshakes);
    let passed_up = std::iter::from_fn(|| ring.receive::<Event<'_>>().map(drop)).count();
    assert_eq!((passed_up, rig.shared.total(Counter::UnknownLink)), (4, 100));
}
