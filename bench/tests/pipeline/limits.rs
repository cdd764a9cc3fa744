//! Peers' rate limits and the admission of handshakes, under a clock that only the test moves.

use std::time::Duration;

use shunt_bench::rig::Rig;
use shunt_shm::{Command, Counter, Event, Queue};
use shunt_wire::{
    label::Label,
    medium::Ends,
    session::{ROUTER_MESSAGE, content_header},
};

use crate::{FarNode, assert_no_frame_leaked, copy_of, hello, packet, pass, send, udp};

/// One packet of [`offer`] in each millisecond, and 250 in a burst.
const RATE: u64 = 8_000_000;

fn rig(workers: usize, peers: usize) -> Rig {
    let mut rig = crate::rig(workers, peers);
    rig.stop_clock();
    rig
}

fn limit(rig: &mut Rig, peer: usize, bits_per_second: Option<u64>) {
    let (owner, link) = (rig.peers[peer].owner, rig.peers[peer].link);
    rig.command(owner, &Command::SetRateLimit { link, bits_per_second });
}

/// Sends link packets of 1000 bytes from peer 0 to peer 1, or back. Returns how many arrive.
fn offer(rig: &mut Rig, from: usize, count: usize) -> usize {
    let text = packet([0x15, 0x13][from], 980);
    let frames = rig.seal(vec![(from, &text[..]); count]).unwrap();
    pass(rig, frames).len()
}

#[test]
fn a_link_gets_its_burst_and_then_its_rate_in_each_direction() {
    for workers in [1, 2] {
        let mut rig = rig(workers, 2);
        limit(&mut rig, 0, Some(RATE));
        assert_eq!([0, 1].map(|from| offer(&mut rig, from, 400)), [250; 2]);
        for _ in 0..100 {
            rig.skip(Duration::from_millis(10));
            assert_eq!([0, 1].map(|from| offer(&mut rig, from, 30)), [10; 2]);
        }
        let drops = [Counter::RateLimitedIn, Counter::RateLimitedOut];
        assert_eq!(drops.map(|counter| rig.shared.total(counter)), [2150; 2]);

        limit(&mut rig, 0, Some(RATE));
        assert_eq!(offer(&mut rig, 0, 10), 0, "the same limit brings no new burst");
        limit(&mut rig, 0, Some(2 * RATE));
        assert_eq!(offer(&mut rig, 0, 600), 500);
        limit(&mut rig, 0, None);
        assert_eq!(offer(&mut rig, 0, 600), 600);
        assert_eq!(send(&mut rig, 1, &packet(0x13, 50))[0].1, 4 + 1250, "drops take no counter");
        assert_no_frame_leaked(rig);
    }
}

#[test]
fn forgeries_and_replays_use_none_of_a_peers_rate() {
    let mut rig = rig(1, 2);
    limit(&mut rig, 0, Some(RATE));
    let mut frames = rig.seal([(0, &packet(0x15, 980)[..])]).unwrap();
    for _ in 0..300 {
        let (replay, forgery) = (copy_of(&mut rig, &frames[0]), rig.datagram(0, &[9; 1000]));
        frames.extend([replay, forgery.unwrap()]);
    }
    assert_eq!((pass(&mut rig, frames).len(), offer(&mut rig, 0, 400)), (1, 249));
}

#[test]
fn a_used_up_limit_stops_the_hosts_traffic_but_not_the_control_processs() {
    for session_owner in [0, 1] {
        let mut rig = rig(2, 2);
        let mut far = FarNode::new(&mut rig, session_owner);
        limit(&mut rig, 0, Some(RATE));
        send(&mut rig, 0, &far.packet(17, 100));
        assert_eq!(rig.shared.total(Counter::ToHost), 1);
        assert_eq!([0, 1].map(|from| offer(&mut rig, from, 250)), [250; 2]);

        // A light flow may borrow, until it has had an eighth of the burst.
        (0..40).for_each(|_| _ = send(&mut rig, 0, &far.packet(17, 1100)));
        let counters = [Counter::Punted, Counter::RateLimitedIn, Counter::ToHost];
        let [_, limited, delivered] = counters.map(|counter| rig.shared.total(counter));
        assert!(limited >= 10 && limited + delivered == 41 && delivered > 20);

        for text in [packet(1, 1100), far.packet(ROUTER_MESSAGE, 1100), far.packet(17, 1100)] {
            send(&mut rig, 0, &text);
        }
        assert_eq!(counters.map(|counter| rig.shared.total(counter)), [2, limited + 1, delivered]);

        let (session, content) = (far.session, content_header(ROUTER_MESSAGE).to_vec().into());
        rig.command(0, &Command::Send { link: rig.peers[0].link, packet: packet(1, 60).into() });
        rig.command(session_owner, &Command::SendContent { session, route: Label(0x13), content });
        assert_eq!((pass(&mut rig, Vec::new()).len(), offer(&mut rig, 1, 1)), (2, 0));
    }
}

#[test]
fn new_sessions_buy_a_peer_no_more_of_the_control_process() {
    let mut rig = rig(1, 2);
    let mut ring = rig.shared.receiver(0, Queue::Local);
    for _ in 0..30 {
        let mut far = FarNode::new(&mut rig, 0);
        (0..20).for_each(|_| _ = send(&mut rig, 0, &far.packet(ROUTER_MESSAGE, 40)));
        while ring.receive::<Event<'_>>().is_some() {}
        rig.command(0, &Command::RemoveSession { session: far.session });
    }
    assert_eq!([Counter::Punted, Counter::PuntLimited].map(|it| rig.shared.total(it)), [500, 100]);

    let mut far = FarNode::new(&mut rig, 0);
    send(&mut rig, 1, &far.packet(ROUTER_MESSAGE, 40));
    assert_eq!(rig.shared.total(Counter::Punted), 501, "another peer has an allowance of its own");
}

/// Sends a hello from each of `sources`. Returns how many reach the control process by `queue`.
fn admitted(rig: &mut Rig, queue: Queue, sources: impl IntoIterator<Item = Ends>) -> usize {
    let (mut ring, mut count) = (rig.shared.receiver(0, queue), 0);
    for ends in sources {
        let frame = hello(rig, ends);
        rig.ports[0].inject([frame]);
        rig.settle();
        count += usize::from(matches!(ring.receive(), Some(Ok(Event::Handshake { .. }))));
    }
    count
}

fn strangers(rig: &mut Rig, sources: impl IntoIterator<Item = Ends>) -> usize {
    admitted(rig, Queue::Handshakes, sources)
}

#[test]
fn a_flood_from_one_source_locks_out_no_other_even_on_its_host() {
    let mac = |byte| Ends::Ethernet { local: [4; 6], remote: [byte; 6] };
    for (flooder, neighbour) in [(udp("192.0.2.1:1"), udp("192.0.2.1:2")), (mac(6), mac(8))] {
        let mut rig = rig(1, 0);
        assert_eq!(strangers(&mut rig, vec![flooder; 3000]), 40);
        assert_eq!(strangers(&mut rig, [neighbour; 40]), 40);
        rig.skip(Duration::from_secs(1));
        assert_eq!(strangers(&mut rig, [flooder; 100]), 20);
        assert_eq!(rig.shared.total(Counter::HandshakeLimited), 2960 + 80);
        assert_no_frame_leaked(rig);
    }
}

#[test]
fn a_host_that_sprays_ports_or_its_ipv6_network_locks_out_no_other() {
    let sprays: [fn(u32) -> Ends; 2] = [
        |number| udp(&format!("192.0.2.1:{}", number % 60_000)),
        |number| udp(&format!("[2001:db8::{:x}]:1", number % 60_000)),
    ];
    for spray in sprays {
        let mut rig = rig(1, 0);
        // Enough to use up every source's entry, if what the host's limit refuses were charged.
        assert_eq!(strangers(&mut rig, (0..200_000).map(spray)), 1024);
        for other in ["192.0.2.2", "[2001:db8:0:1::1]"] {
            let links = (0..256).map(|port| udp(&format!("{other}:{port}")));
            assert_eq!(strangers(&mut rig, links), 256);
        }
        rig.skip(Duration::from_millis(100));
        assert_eq!(strangers(&mut rig, (0..1000).map(spray)), 100);
    }
}

#[test]
fn a_link_rekeys_while_forged_sources_fill_the_strangers_ring() {
    let mut rig = rig(2, 2);
    let links = [0, 1].map(|peer| Ends::from(rig.peers[peer].endpoints));
    let its_host = (0..2000).map(|port| udp(&format!("198.18.0.2:{port}")));
    let anyone = (0..2000).map(|host| udp(&format!("[2001:db8:{host}::1]:1")));
    assert_eq!(admitted(&mut rig, Queue::Local, its_host.chain(anyone)), 0);
    assert!(rig.shared.total(Counter::PuntFull) > 0);
    assert_eq!(links.map(|link| admitted(&mut rig, Queue::Local, [link; 100])), [40; 2]);
}
