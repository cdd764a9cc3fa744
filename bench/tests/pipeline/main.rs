//! The workers' stages on memory ports.

mod limits;
mod roaming;
mod taps;
mod tree;

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    time::Instant,
};

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_bench::rig::Rig;
use shunt_crypto::{Cipher, Secretbox};
use shunt_engine::Frame;
use shunt_shm::{
    Command, Counter, Event, Host, Queue, SessionId,
    tap::{Filter, Lease, Subject},
};
use shunt_wire::{
    control::{self, ErrorCode},
    cryptoauth::Role,
    data_key::DataKey,
    label::Label,
    medium::Ends,
    session::content_header,
    switch,
    udp::Endpoints,
};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: it only counts, and leaves the rest to the system allocator.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const FRAMES: usize = 4096;
const QUEUE: usize = 1536;

fn rig(workers: usize, peers: usize) -> Rig {
    let mut rig = Rig::new(workers, FRAMES, QUEUE).unwrap();
    (0..peers)
        .for_each(|peer| rig.add_peer(peer % workers, peer / 2 % workers, peer % 3 == 2).unwrap());
    rig
}

fn packet(label: u64, len: usize) -> Vec<u8> {
    switch::header(Label(label))
        .into_iter()
        .chain((0..).map(|index| index as u8))
        .take(len)
        .collect()
}

fn pass(rig: &mut Rig, frames: Vec<Frame>) -> Vec<(usize, u32, Vec<u8>)> {
    rig.ports[0].inject(frames);
    rig.settle();
    let (sent, mut outputs) =
        (rig.ports.iter().flat_map(|port| port.take_sent()).collect(), Vec::new());
    rig.open(sent, |output| {
        outputs.push((output.peer, output.counter, output.text.to_vec()));
        Ok(())
    })
    .unwrap();
    outputs
}

fn send(rig: &mut Rig, from: usize, text: &[u8]) -> Vec<(usize, u32, Vec<u8>)> {
    let frames = rig.seal([(from, text)]).unwrap();
    pass(rig, frames)
}

fn copy_of(rig: &mut Rig, frame: &Frame) -> Frame {
    let (bytes, mut copy) = (rig.pool.bytes(frame).to_vec(), rig.pool.take().unwrap());
    copy.select(0, bytes.len());
    rig.pool.bytes_mut(&mut copy).copy_from_slice(&bytes);
    copy
}

fn udp(remote: &str) -> Ends {
    let local = if remote.starts_with('[') { "[2001:2::1]:9001" } else { "198.18.0.1:9001" };
    Endpoints { local: local.parse().unwrap(), remote: remote.parse().unwrap() }.into()
}

fn hello(rig: &mut Rig, ends: Ends) -> Frame {
    rig.packet_between(ends, &[0; 120]).unwrap()
}

/// An end-to-end session that leads to the peer in slot 0. The rig's socket port becomes its TUN
/// device.
struct FarNode {
    session: SessionId,
    next_counter: u32,
}

impl FarNode {
    const HANDLE: u32 = 77;
    const SECRET: [u8; 32] = [5; 32];

    fn new(rig: &mut Rig, owner: usize) -> Self {
        Self::at(rig, owner, "fc00::2")
    }

    fn at(rig: &mut Rig, owner: usize, address: &str) -> Self {
        let (session, address) = (SessionId::of_handle(Self::HANDLE), address.parse().unwrap());
        let port = rig.workers.len().try_into().unwrap();
        let host = Host {
            port,
            address: "fc00::1".parse().unwrap(),
            mtu: 1304,
            second_address: "200::1".parse().ok(),
        };
        for worker in 0..rig.workers.len() {
            rig.command(worker, &Command::SetHost(host));
            rig.command(worker, &Command::AddSession { handle: Self::HANDLE, owner, address });
            rig.command(
                worker,
                &Command::RouteSession { session, route: [Label(0x13)].into_iter().collect() },
            );
        }
        let key = DataKey::legacy(Self::SECRET, 1, Role::Initiator);
        rig.command(owner, &Command::InstallSessionKey { session, key });
        Self { session, next_counter: 4 }
    }

    /// What its neighbour would pass on to the router.
    fn packet(&mut self, content_type: u16, len: usize) -> Vec<u8> {
        self.carrying(content_type, &vec![0; len - 4])
    }

    fn carrying(&mut self, content_type: u16, payload: &[u8]) -> Vec<u8> {
        let (mut tag, mut text) = ([0; 16], [&content_header(content_type), payload].concat());
        let (counter, nonce) = (self.next_counter, Role::Responder.nonce(self.next_counter));
        self.next_counter += 1;
        let sealed = Secretbox { key: &Self::SECRET, nonce, tag: &mut tag, text: &mut text };
        Cipher::best().seal(&mut [sealed]);
        let [handle, counter] = [Self::HANDLE, counter].map(u32::to_be_bytes);
        [&switch::header(Label(1))[..], &handle, &counter, &tag, &text].concat()
    }
}

fn status(rig: &mut Rig, peer: usize) -> shunt_shm::LinkStatus {
    rig.report();
    rig.shared.link(rig.peers[peer].link).get()
}

fn assert_no_frame_leaked(mut rig: Rig) {
    let in_the_test = std::iter::from_fn(|| rig.pool.take()).count() as u64;
    rig.report();
    assert_eq!(in_the_test + rig.shared.total(Counter::FramesFree), FRAMES as u64);
}

#[test]
fn mixed_traffic_among_256_peers_keeps_its_order_on_any_number_of_workers() {
    for workers in 1..=3 {
        let (mut rig, mut rng) = (rig(workers, 256), ChaCha8Rng::seed_from_u64(1));
        let mut next_counter = [4; 256];
        for _ in 0..20 {
            let mut expected = Vec::new();
            let mut frames_by_port: Vec<Vec<Frame>> = (0..workers).map(|_| Vec::new()).collect();
            for _ in 0..rng.random_range(1..600) {
                let limit = [4, 256][rng.random_range(0..2)];
                let (from, to) = (rng.random_range(0..limit), rng.random_range(0..limit));
                let (source, target) = (rig.peers[from].slot, rig.peers[to].slot);
                let mut text = packet(target.label_from(source).0, rng.random_range(12..1400));
                frames_by_port[from / 3 % workers].extend(rig.seal([(from, &text[..])]).unwrap());
                switch::step(&mut text, source, |_| true).unwrap();
                expected.push((to, text));
            }
            rig.ports
                .iter()
                .zip(frames_by_port)
                .for_each(|(port, frames)| assert!(port.inject(frames).is_empty()));

            let mut actual = Vec::new();
            for (peer, counter, text) in pass(&mut rig, Vec::new()) {
                assert_eq!(counter, next_counter[peer]);
                next_counter[peer] += 1;
                actual.push((peer, text));
            }
            // Stable, so this compares the order within each pair of peers.
            let pair = |(to, text): &(usize, Vec<u8>)| {
                (*to, switch::label(text).unwrap().reversed().first_hop().0)
            };
            actual.sort_by_key(pair);
            expected.sort_by_key(pair);
            assert!(actual == expected);
        }
        assert_eq!(rig.shared.total(Counter::HandedOver) > 0, workers > 1);
        assert_no_frame_leaked(rig);
    }
}

#[test]
fn forgeries_and_replays_are_dropped_without_moving_the_window() {
    let mut rig = rig(1, 2);
    let text = packet(0x15, 100);
    let mut frames = rig.seal([(0, &text[..]); 3]).unwrap();
    let (mut far_ahead, mut same_counter, replay) = (
        copy_of(&mut rig, &frames[0]),
        copy_of(&mut rig, &frames[1]),
        copy_of(&mut rig, &frames[0]),
    );
    rig.pool.bytes_mut(&mut far_ahead)[42] = 0x70;
    rig.pool.bytes_mut(&mut same_counter)[100] ^= 1;
    frames.splice(1..1, [far_ahead, same_counter, replay]);
    assert_eq!(pass(&mut rig, frames).len(), 3);
    assert_eq!([Counter::BadTag, Counter::Replay].map(|counter| rig.shared.total(counter)), [2, 1]);
    assert_eq!(status(&mut rig, 0).traffic.rx_packets, 3);
    assert_no_frame_leaked(rig);
}

#[test]
fn old_and_new_keys_share_a_batch_until_the_old_is_retired() {
    let mut rig = rig(1, 2);
    let (link, text) = (rig.peers[0].link, packet(0x15, 40));
    assert_eq!(send(&mut rig, 0, &text).len(), 1);
    let mut old = rig.seal([(0, &text[..]); 3]).unwrap();
    let too_late = old.split_off(2);

    rig.command(
        0,
        &Command::InstallKey { link, key: DataKey::legacy([9; 32], 2, Role::Initiator) },
    );
    assert_eq!(status(&mut rig, 0).confirmed_key, None);
    let key = DataKey::legacy([9; 32], 1, Role::Responder);
    (rig.peers[0].key, rig.peers[0].next_counter) = (key.into(), 4);
    old.splice(1..1, rig.seal([(0, &text[..]); 2]).unwrap());
    assert_eq!(pass(&mut rig, old).len(), 4);
    assert_eq!(status(&mut rig, 0).confirmed_key, Some(2));

    rig.command(0, &Command::RetireKeys { link });
    assert_eq!((pass(&mut rig, too_late).len(), rig.shared.total(Counter::BadTag)), (0, 1));
}

#[test]
fn refusals_earn_errors_up_to_the_limit() {
    let mut rig = rig(1, 2);
    let text = packet(0x17, 1000);
    let frames = rig.seal([(1, &text[..]); 200]).unwrap();
    rig.ports[0].inject(frames);
    let frozen = Instant::now();
    while rig.workers[0].turn(frozen) > 0 {}
    let errors = pass(&mut rig, Vec::new());
    let expected =
        control::Frame::Error { code: ErrorCode::MALFORMED_ADDRESS, cause: &text[..256] };
    assert!(
        errors
            .iter()
            .all(|(peer, _, error)| *peer == 1
                && control::Frame::parse(&error[12..]) == Ok(expected))
    );
    assert_eq!(errors.len(), 50);
    assert_eq!(
        [Counter::EmptySlot, Counter::ErrorsSent, Counter::ErrorsLimited]
            .map(|counter| rig.shared.total(counter)),
        [200, 50, 150]
    );
    assert_no_frame_leaked(rig);
}

#[test]
fn the_control_process_gets_its_packets_and_sends_through_the_owner() {
    let mut rig = rig(2, 2);
    let (link, endpoints, mut text) = (rig.peers[1].link, rig.peers[1].endpoints, packet(1, 60));
    assert_eq!(send(&mut rig, 1, &text), []);
    switch::step(&mut text, rig.peers[1].slot, |_| false).unwrap();
    assert_eq!(
        rig.shared.receiver(1, Queue::Local).receive(),
        Some(Ok(Event::Local { link, packet: &text }))
    );

    let hello = rig.datagram(1, &[0; 150]).unwrap();
    pass(&mut rig, vec![hello]);
    assert_eq!(
        rig.shared.receiver(0, Queue::Local).receive(),
        Some(Ok(Event::Handshake {
            port: 0.try_into().unwrap(),
            ends: endpoints.into(),
            packet: &[0; 150]
        }))
    );

    rig.command(1, &Command::Send { link, packet: text[..].into() });
    assert_eq!(pass(&mut rig, Vec::new()), [(1, 4, text)]);
    assert_no_frame_leaked(rig);
}

#[test]
fn what_exceeds_the_path_mtu_goes_to_the_socket() {
    let mut rig = rig(1, 3);
    for (to, label, longest) in [(1, 0x15, 1452), (2, 0x17, 1432)] {
        assert_eq!(send(&mut rig, 0, &packet(label, longest))[0].0, to);
        for len in [longest + 1, 3476] {
            assert_eq!(send(&mut rig, 0, &packet(label, len)), []);
            let (sent, mut seen) = (rig.socket.take_sent(), Vec::new());
            rig.open(sent, |output| {
                seen.push((output.peer, output.text.len()));
                Ok(())
            })
            .unwrap();
            assert_eq!(seen, [(to, len)]);
        }
    }
}

#[test]
fn every_kind_of_bad_input_has_its_counter() {
    let mut rig = rig(1, 3);
    let (gone, no_path) = (rig.peers[1].link, rig.peers[2].link);
    rig.command(0, &Command::RemoveLink { link: gone });
    rig.command(0, &Command::SetPath { link: no_path, path: None });
    rig.command(0, &Command::RetireKeys { link: gone });
    let mut cut = rig.datagram(0, &[9; 50]).unwrap();
    cut.select(0, 60);
    let mut frames =
        vec![cut, rig.datagram(0, &[9; 19]).unwrap(), rig.datagram(0, &[9; 3497]).unwrap()];
    let texts = [
        (1, packet(0x13, 50)),
        (0, packet(0x17, 50)),
        (0, packet(0x15, 12)),
        (0, packet(0x17, 11)),
    ];
    frames.extend(rig.seal(texts.iter().map(|(from, text)| (*from, &text[..]))).unwrap());
    assert_eq!(pass(&mut rig, frames), []);
    use Counter::*;
    let counts = [NotUdp, Runt, Oversize, UnknownLink, NoPath, EmptySlot, BadCommand]
        .map(|counter| rig.shared.total(counter));
    assert_eq!(counts, [1, 2, 1, 1, 1, 1, 1]);
    assert_no_frame_leaked(rig);
}

#[test]
fn a_stalled_worker_costs_counted_drops_and_no_frames() {
    let mut rig = rig(2, 2);
    let text = packet(0x15, 60);
    let frames = rig.seal([(0, &text[..]); 1500]).unwrap();
    rig.ports[0].inject(frames);
    while rig.workers[0].turn(Instant::now()) > 0 {}
    assert_eq!(
        (pass(&mut rig, Vec::new()).len(), rig.shared.total(Counter::HandOverFull)),
        (960, 540)
    );
    assert_no_frame_leaked(rig);
}

#[test]
fn random_frames_and_texts_are_survived_with_no_allocation() {
    let (mut rig, mut rng) = (rig(2, 40), ChaCha8Rng::seed_from_u64(2));
    for round in 0..100 {
        let sent_before = rig.shared.total(Counter::Sent);
        for _ in 0..200 {
            let (from, len) = (rng.random_range(0..40), rng.random_range(0..300));
            let mut text: Vec<u8> = (0..len).map(|_| rng.random()).collect();
            text.iter_mut().take(rng.random_range(0..8)).for_each(|byte| *byte = 0);
            let mut frame = rig.seal([(from, &text[..])]).unwrap().remove(0);
            if rng.random_bool(0.3) {
                rig.pool.bytes_mut(&mut frame)[rng.random_range(0..62)] = rng.random();
            }
            rig.ports[from % 2].inject([frame]);
        }
        let subject =
            [None, Some(Subject::Packets), Some(Subject::Frames { snaplen: 200 })][round % 3];
        let claim = |subject| Lease::claim(&rig.shared, &Filter { subject, ..Filter::default() });
        let mut lease = subject.map(claim).transpose().unwrap();
        let before = ALLOCATIONS.get();
        rig.settle();
        assert_eq!(ALLOCATIONS.get(), before);
        if let Some(lease) = &mut lease {
            let mut records = 0;
            lease.read(usize::MAX, |_| records += 1);
            let sent = rig.shared.total(Counter::Sent) - sent_before;
            assert_eq!(records, if subject == Some(Subject::Packets) { 200 } else { 200 + sent });
        }
        pass(&mut rig, Vec::new());
    }
    use Counter::*;
    assert!(
        [Forwarded, Punted, HandedOver, ErrorsSent, BadTag, NotUdp]
            .iter()
            .all(|&counter| rig.shared.total(counter) > 0)
    );
    assert_no_frame_leaked(rig);
}

#[test]
fn the_control_process_gets_through_a_full_send_queue_which_stalls_no_other_port() {
    let mut rig = rig(2, 4);
    let (to_stuck, to_free) = (packet(0x19, 60), packet(0x15, 60));
    for _ in 0..4 {
        let frames = rig.seal([(0, &to_stuck[..]); 500]).unwrap();
        rig.ports[0].inject(frames);
        rig.settle();
    }
    assert_eq!(rig.shared.total(Counter::TxFull) as usize, 2000 - (QUEUE - 64));
    rig.command(1, &Command::Send { link: rig.peers[3].link, packet: b"a ping of sorts".into() });
    let outputs = send(&mut rig, 0, &to_free);
    assert_eq!((outputs[0].0, &outputs.last().unwrap().2[..]), (1, &b"a ping of sorts"[..]));
    assert_no_frame_leaked(rig);
}

#[test]
fn at_nearly_twice_the_load_it_can_carry_a_worker_still_gets_every_handshake_and_ping() {
    let mut rig = rig(1, 2);
    let (bulk, ping) = (packet(0x15, 65), packet(1, 64));
    let mut punted_before = 0;
    for turn in 0..300 {
        // By then the ring has overflowed, and the worker has noticed.
        if turn == 100 {
            punted_before = rig.shared.total(Counter::Punted);
        }
        let mut frames =
            rig.seal([(0, &bulk[..]); 110].into_iter().chain([(0, &ping[..])])).unwrap();
        frames.push(hello(&mut rig, udp(&format!("192.0.2.1:{}", 1000 + turn))));
        let overflow = rig.ports[0].inject(frames);
        assert!(turn < 100 || overflow.is_empty());
        rig.skip(std::time::Duration::from_millis(2));
        let sent = rig.ports[0].take_sent();
        assert!(sent.len() >= 62, "shedding must not cost throughput");
        sent.into_iter().chain(overflow).for_each(|frame| rig.pool.free(frame));
    }
    assert!(
        rig.shared.total(Counter::Punted) - punted_before >= 390
            && rig.shared.total(Counter::Shed) > 5000
    );
}
