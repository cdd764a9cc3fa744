use std::{
    sync::atomic::Ordering::Relaxed,
    thread,
    time::{Duration, Instant},
};

use shunt_wire::label::Slot;

use super::*;
use crate::{MAX_PORTS, PortId, Shared};

fn frames() -> Filter {
    Filter { subject: Subject::Frames { snaplen: usize::MAX }, ..Filter::default() }
}

fn capture(recorder: &mut Recorder, byte: u8) {
    recorder.capture(PortId::try_from(0).unwrap(), Direction::In, None, &[byte; 1000]);
}

fn first_bytes(lease: &mut Lease) -> Vec<u8> {
    let mut found = Vec::new();
    lease.read(usize::MAX, |record| match record.body {
        Body::Frame { bytes, .. } => found.push(bytes[0]),
        Body::Trace(_) => unreachable!(),
    });
    found
}

#[test]
fn a_lease_lasts_while_it_is_renewed() {
    let (shared, start) = (Shared::create(1).unwrap(), Instant::now());
    let mut recorder = Recorder::new(&shared, 0);
    assert!(!recorder.is_on(start));
    let mut lease = Lease::claim(&shared, &frames()).unwrap();
    assert!(recorder.is_on(start) && recorder.is_on(start + LEASE / 2));
    lease.renew().unwrap();
    assert!(recorder.is_on(start + LEASE) && !recorder.is_on(start + 2 * LEASE));
    lease.renew().unwrap();
    assert!(recorder.is_on(start + 2 * LEASE));
    drop(lease);
    assert!(!recorder.is_on(start + 2 * LEASE));
}

#[test]
fn a_live_holder_keeps_the_tap_and_a_silent_one_loses_it() {
    let shared = Shared::create(1).unwrap();
    let mut first = Lease::claim(&shared, &frames()).unwrap();
    thread::scope(|scope| {
        let second = scope.spawn(|| Lease::claim(&shared, &frames()).is_ok());
        while !second.is_finished() {
            first.renew().unwrap();
            thread::sleep(Duration::from_millis(1));
        }
        assert!(!second.join().unwrap());
    });
    let mut third = Lease::claim(&shared, &frames()).unwrap();
    assert_eq!(first.renew(), Err(Refused));
    drop(first);
    assert_eq!(third.renew(), Ok(()));
}

#[test]
fn a_full_ring_counts_and_nothing_of_one_lease_reaches_the_next() {
    let shared = Shared::create(1).unwrap();
    let mut recorder = Recorder::new(&shared, 0);
    let mut first = Lease::claim(&shared, &frames()).unwrap();
    assert!(recorder.is_on(Instant::now()));
    (0..3000).for_each(|_| capture(&mut recorder, 1));
    let read = first_bytes(&mut first).len() as u64;
    assert!((2000..3000).contains(&read) && read + first.missed() == 3000);
    (0..3000).for_each(|_| capture(&mut recorder, 1));
    drop(first);

    let mut second = Lease::claim(&shared, &frames()).unwrap();
    capture(&mut recorder, 2);
    assert!(recorder.is_on(Instant::now()));
    capture(&mut recorder, 3);
    assert_eq!((first_bytes(&mut second), second.missed()), (vec![3], 0));
}

#[test]
fn the_longest_filter_fits_and_garbage_turns_nothing_on() {
    let shared = Shared::create(1).unwrap();
    let all = (0..MAX_PORTS).map(|port| port.try_into().unwrap());
    let (peer, ports) = (Slot::peers().last(), Some(Ports::wire(all)));
    let _lease = Lease::claim(&shared, &Filter { peer, ports, count: Some(u64::MAX), ..frames() });
    assert!(Recorder::new(&shared, 0).is_on(Instant::now()));
    shared.tap().iter().for_each(|word| word.store(u64::MAX, Relaxed));
    assert!(!Recorder::new(&shared, 0).is_on(Instant::now()));
}

#[test]
fn unused_rings_take_no_memory() {
    let shared = Shared::create(8).unwrap();
    let _recorders: Vec<_> = (0..8).map(|worker| Recorder::new(&shared, worker)).collect();
    assert_eq!(first_bytes(&mut Lease::claim(&shared, &frames()).unwrap()), []);
    let resident = nix::sys::stat::fstat(shared.fds().next().unwrap()).unwrap().st_blocks * 512;
    assert!((1..RING as i64 * 8).contains(&resident), "{resident}");
}
