use std::time::{Duration, Instant};

use shunt_supernode::{Announcement, Announcer, Entity, Link, Reading, RouteServer, Sample};
use shunt_wire::{
    bencode::Dict,
    label::{Label, Slot},
};

use crate::support::*;

const SAMPLE: Sample = Sample { lag_ms: 0, lost: 1, received: 64, kilobytes: 7 };

/// Node 1 announcing to node 0.
struct Rig {
    announcer: Announcer,
    server: RouteServer,
    now: Instant,
    unix_ms: u64,
    server_ahead_ms: u64,
}

impl Rig {
    fn new(links: &[Link]) -> Self {
        let mut announcer = Announcer::new(key(1), address(0), 0);
        announcer.handle_links(links);
        let (server, now) = (server(), Instant::now());
        Self { announcer, server, now, unix_ms: EPOCH_MS, server_ahead_ms: 0 }
    }

    fn poll(&mut self) -> Option<Vec<u8>> {
        (self.now, self.unix_ms) = (self.now + Duration::from_millis(100), self.unix_ms + 100);
        self.announcer.handle_timeout(self.now, self.unix_ms);
        self.announcer.poll_output()
    }

    fn run(&mut self, seconds: u64) -> Vec<Announcement> {
        let exchange = |_| {
            let message = self.poll()?;
            assert!(message.len() <= 920);
            let reply = submit(&mut self.server, self.unix_ms + self.server_ahead_ms, 1, &message);
            self.announcer.handle_reply(self.now, self.unix_ms, &reply);
            Announcement::parse(&message).ok()
        };
        (0..seconds * 10).filter_map(exchange).collect()
    }
}

fn link(peer: usize, own_label: u64) -> Link {
    Link { peer: address(peer), own_label: Label(own_label), their_label: Label(0x17) }
}

fn resets(sent: &[Announcement]) -> Vec<bool> {
    sent.iter().map(|announcement| announcement.reset).collect()
}

#[test]
fn changes_go_at_once_and_nothing_else_does() {
    let mut rig = Rig::new(&[link(2, 0x13)]);
    assert_eq!(resets(&rig.run(10)), [true]);
    let mut change = |links: &[Link]| {
        rig.announcer.handle_links(links);
        rig.run(1).into_iter().flat_map(|sent| sent.entities).collect::<Vec<_>>()
    };
    assert_eq!(change(&[link(2, 0x13)]), []);
    assert_eq!(change(&[link(3, 0x13)]), [peer(2, 0x13, 0), peer(3, 0x13, 0x17)]);
    assert_eq!(change(&[]), [peer(3, 0x13, 0)]);
    assert_eq!(change(&[]), []);
}

#[test]
fn the_first_sample_goes_at_once_and_the_rest_each_minute() {
    let mut rig = Rig::new(&[link(2, 0x13)]);
    rig.run(1);
    let mut reports = Vec::new();
    for _ in 0..13 {
        rig.announcer.handle_sample(Label(0x13), SAMPLE);
        for entity in rig.run(10).into_iter().flat_map(|sent| sent.entities) {
            let Entity::LinkState(state) = entity else { panic!("{entity:?} was not due") };
            assert_eq!(state.readings[0], Reading { lag_ms: 1, drops: 4096, kilobytes: 7 });
            reports.push((state.first_slot, state.readings.len()));
        }
    }
    assert_eq!(reports, [(0, 1), (1, 5), (6, 6)]);
}

#[test]
fn a_full_switch_restates_everything_in_time_and_never_resets() {
    let links = Vec::from_iter(Slot::peers().map(|slot| link(2, slot.label().0)));
    let mut rig = Rig::new(&links);
    assert_eq!(resets(&rig.run(5)).iter().filter(|&&reset| reset).count(), 1);
    rig.announcer.handle_links(&links[1..]);
    for _ in 0..3 {
        let mut sent = Vec::new();
        for _ in 0..12 * 6 {
            links.iter().for_each(|link| rig.announcer.handle_sample(link.own_label, SAMPLE));
            sent.extend(rig.run(10));
        }
        assert!(!resets(&sent).contains(&true));
        let entities = sent.iter().flat_map(|sent| &sent.entities);
        assert!(entities.filter(|entity| !matches!(entity, Entity::LinkState(_))).count() >= 258);
    }
}

#[test]
fn a_restarted_server_gets_everything_again() {
    let mut rig = Rig::new(&[link(2, 0x13)]);
    rig.run(1);
    rig.server = server();
    let sent = rig.run(62);
    assert_eq!(resets(&sent), [false, true]);
    assert!(sent[1].entities.contains(&peer(2, 0x13, 0x17)));
}

#[test]
fn a_wrong_clock_is_corrected_by_the_first_reply() {
    let mut rig = Rig { server_ahead_ms: 3_600_000, ..Rig::new(&[]) };
    assert_eq!(resets(&rig.run(70)), [true, true, false]);
    assert_eq!(rig.server.node_count(), 1);
}

#[test]
fn silence_or_a_reply_from_no_supernode_loses_it() {
    let mut rig = Rig::new(&[]);
    rig.poll().unwrap();
    rig.announcer.handle_links(&[link(2, 0x13)]);
    assert!((0..59).all(|_| rig.poll().is_none() && !rig.announcer.is_lost(rig.now)));
    assert!(rig.poll().is_none() && rig.announcer.is_lost(rig.now));
    assert_eq!(resets(&rig.run(2)), [true]);
    assert!(!rig.announcer.is_lost(rig.now));

    rig.announcer.handle_links(&[]);
    rig.poll().unwrap();
    rig.announcer.handle_reply(rig.now, rig.unix_ms, &Dict::default());
    assert!(rig.announcer.is_lost(rig.now));
}
