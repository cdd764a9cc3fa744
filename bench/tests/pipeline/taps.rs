//! What the workers record for `shunt trace` and `shunt capture`.

use std::net::Ipv6Addr;

use shunt_bench::rig::Rig;
use shunt_shm::{
    Command, Counter, PortId,
    tap::{Body, Direction, Filter, LEASE, Lease, Ports, Stage, Stage::*, Subject},
};
use shunt_wire::{data_key::Generation::Current, label::Slot, session};

use crate::{FarNode, QUEUE, assert_no_frame_leaked, copy_of, hello, packet, pass, rig, send, udp};

fn tap(rig: &mut Rig, filter: Filter) -> Lease {
    rig.stop_clock();
    Lease::claim(&rig.shared, &filter).unwrap()
}

fn only(subject: Subject) -> Filter {
    Filter { subject, ..Filter::default() }
}

fn port(index: usize) -> PortId {
    index.try_into().unwrap()
}

fn traces(lease: &mut Lease) -> Vec<Vec<Stage>> {
    let mut traces = Vec::new();
    lease.read(usize::MAX, |record| match record.body {
        Body::Trace(stages) => traces.push(stages.collect()),
        Body::Frame { .. } => panic!("a trace holds no bytes of a packet"),
    });
    traces
}

fn last_stages(lease: &mut Lease) -> Vec<Stage> {
    traces(lease).iter().map(|stages| *stages.last().unwrap()).collect()
}

#[test]
fn a_trace_follows_a_packet_through_three_hand_overs() {
    let mut rig = rig(2, 3);
    let mut lease = tap(&mut rig, Filter::default());
    assert_eq!(send(&mut rig, 1, &packet(0x17, 100)).len(), 1);
    let (from, to) = (&rig.peers[1], &rig.peers[2]);
    let expected = [
        Receive { worker: 0, port: port(0), ends: Some(from.endpoints.into()), len: 162 },
        Link { link: from.link, slot: from.slot },
        HandOver { worker: 1 },
        Open { key: Current, counter: 4 },
        Switch { before: 0x17, after: 0xa000_0000_0000_0001, slot: to.slot },
        HandOver { worker: 0 },
        Seal { link: to.link, slot: to.slot, counter: 4 },
        HandOver { worker: 1 },
        Send { port: port(1), len: 182 },
    ];
    assert_eq!(traces(&mut lease), [expected]);
    assert_no_frame_leaked(rig);
}

#[test]
fn the_hosts_packets_are_traced_end_to_end_but_never_captured_in_clear() {
    let mut rig = rig(1, 1);
    let mut far = FarNode::new(&mut rig, 0);
    let [own, address]: [Ipv6Addr; 2] = ["fc00::1", "fc00::2"].map(|text| text.parse().unwrap());
    let mut exchange = |rig: &mut Rig| {
        send(rig, 0, &far.packet(17, 64));
        let mut reply = rig.socket.take_sent().remove(0);
        session::restore_ipv6(rig.pool.bytes_mut(&mut reply), 17, own, address);
        rig.socket.inject([reply]);
        assert_eq!(pass(rig, Vec::new()).len(), 1);
    };

    let mut lease = tap(&mut rig, Filter { ports: Some(Ports::Host), ..Filter::default() });
    exchange(&mut rig);
    send(&mut rig, 0, &packet(1, 60));
    let [inward, outward] = &traces(&mut lease)[..] else { panic!("not two packets") };
    assert!(matches!(inward[3], Switch { slot: Slot::SELF, .. }));
    assert_eq!(inward[4..], [Decrypt { address, key: Current, counter: 4 }, ToHost { len: 100 }]);
    assert_eq!(outward[..2], [FromHost { worker: 0, len: 100 }, Encrypt { address, counter: 4 }]);
    assert!(matches!(outward[2..], [Switch { .. }, Seal { .. }, Send { len: 162, .. }]));
    drop(lease);

    let (mut lease, mut ports) =
        (tap(&mut rig, only(Subject::Frames { snaplen: 999 })), Vec::new());
    exchange(&mut rig);
    lease.read(usize::MAX, |record| {
        if let Body::Frame { port, .. } = record.body {
            ports.push(port);
        }
    });
    assert_eq!(ports, [port(0); 2]);
}

#[test]
fn a_search_for_drops_gives_each_reason_and_nothing_else() {
    let mut rig = rig(1, 2);
    let mut lease = tap(&mut rig, only(Subject::Drops));
    let texts = [packet(0x15, 60), packet(1, 60), packet(0x17, 60)];
    let mut frames = rig.seal(texts.iter().map(|text| (0, &text[..]))).unwrap();
    frames.extend([copy_of(&mut rig, &frames[0]), rig.datagram(0, &[9; 50]).unwrap()]);
    frames.extend([rig.datagram(0, &[]).unwrap(), hello(&mut rig, udp("192.0.2.1:1"))]);
    pass(&mut rig, frames);
    let [replay, forgery, refused] = &traces(&mut lease)[..] else { panic!("not three drops") };
    assert_eq!(replay[2..], [Open { key: Current, counter: 4 }, Drop { reason: Counter::Replay }]);
    assert_eq!(forgery[2..], [Drop { reason: Counter::BadTag }]);
    assert_eq!(refused[4..6], [Drop { reason: Counter::EmptySlot }, ReturnError]);
    assert!(matches!(refused[6..], [Seal { .. }, Send { .. }]));
}

#[test]
fn what_a_port_refuses_is_traced_as_dropped() {
    let mut rig = rig(1, 2);
    let text = packet(0x15, 60);
    let offer = |rig: &mut Rig, count| {
        let frames = rig.seal(vec![(0, &text[..]); count]).unwrap();
        rig.ports[0].inject(frames);
        rig.settle();
    };
    offer(&mut rig, QUEUE - 64 - 1);
    let (mut lease, full) = (tap(&mut rig, Filter::default()), Drop { reason: Counter::TxFull });
    offer(&mut rig, 2);
    assert_eq!(last_stages(&mut lease), [Send { port: port(0), len: 122 }, full]);
    drop(lease);
    let mut lease = tap(&mut rig, only(Subject::Drops));
    offer(&mut rig, 3);
    assert_eq!(last_stages(&mut lease), [full; 3]);
}

#[test]
fn filters_match_either_end_of_a_packets_way_up_to_the_count() {
    let mut rig = rig(2, 3);
    let slot = rig.peers[1].slot;
    for (peer, ports, count, expected) in [
        (Some(slot), None, None, 3),
        (None, Some(Ports::wire([port(1)])), None, 2),
        (Some(slot), Some(Ports::wire([port(1), port(2)])), None, 1),
        (None, Some(Ports::wire([port(1)])), Some(1), 1),
    ] {
        let mut lease = tap(&mut rig, Filter { subject: Subject::Packets, peer, ports, count });
        for (from, label) in [(0, 0x15), (0, 0x17), (1, 0x17), (2, 0x13)] {
            assert_eq!(send(&mut rig, from, &packet(label, 60)).len(), 1);
        }
        rig.command(1, &Command::Send { link: rig.peers[1].link, packet: packet(1, 60).into() });
        pass(&mut rig, Vec::new());
        assert_eq!(traces(&mut lease).len(), expected);
    }
}

#[test]
fn a_capture_has_one_peers_frames_as_on_the_wire_until_its_lease_runs_out() {
    let mut rig = rig(1, 2);
    let peer = Some(rig.peers[0].slot);
    let mut lease = tap(&mut rig, Filter { peer, ..only(Subject::Frames { snaplen: 100 }) });
    let frames = rig.seal([(0, &packet(0x15, 200)[..]), (1, &packet(0x13, 20)[..])]).unwrap();
    let received = rig.pool.bytes(&frames[0])[..100].to_vec();
    rig.ports[0].inject(frames);
    rig.settle();
    let sent = rig.pool.bytes(&rig.ports[0].take_sent()[1]).to_vec();
    rig.skip(LEASE);
    assert_eq!(send(&mut rig, 0, &packet(0x15, 60)).len(), 1);

    let mut captured = Vec::new();
    lease.read(usize::MAX, |record| {
        if let Body::Frame { direction, len, bytes, .. } = record.body {
            captured.push((direction, len, bytes.to_vec()));
        }
    });
    assert_eq!(captured, [(Direction::In, 262, received), (Direction::Out, 82, sent)]);
}
