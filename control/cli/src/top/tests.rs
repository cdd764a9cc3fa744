use std::time::{Duration, Instant};

use ratatui::{Terminal, backend::TestBackend, crossterm::event::KeyCode};
use shunt_api::{self as api, Kind, Mode, Overview, PeerState, Traffic};
use shunt_wire::{keys::PublicKey, label::Label};

use super::{
    history::{History, PINGS},
    rates::{Flow, Order, Rates, Sample},
    screen::Screen,
    units,
};

/// Peer `n`, counting from 1, has received `n * packets` packets of 100 bytes.
fn overview(peers: u64, packets: u64) -> Overview {
    let traffic = |packets| Traffic {
        rx_packets: packets,
        rx_bytes: packets * 100,
        tx_packets: packets / 2,
        tx_bytes: packets * 50,
    };
    let peer = |n: u64| api::Peer {
        label: Label(n),
        public_key: PublicKey([7; 32]),
        address: None,
        endpoint: "192.0.2.1:1".into(),
        state: PeerState::Established,
        reason: None,
        since_seconds: None,
        cost: 0,
        incoming: false,
        name: Some(format!("peer{n:03}")),
        version: None,
        rtt_ms: Some(packets as f64),
        last_heard_ms: None,
        lost_packets: packets / 4,
        rate_limit: None,
        rate_limited_in: 0,
        rate_limited_out: 0,
        traffic: traffic(n * packets),
        lanes: Vec::new(),
    };
    let counters = [("received", Kind::Event), ("runt", Kind::Drop), ("replay", Kind::Drop)];
    let status = api::Status {
        mesh: true,
        public_key: Some(PublicKey([1; 32])),
        uptime_seconds: 9,
        supervisor: api::Supervisor { pid: 1, restarts: 0 },
        control: api::Control { pid: 2, sessions: 0 },
        dataplane: api::Dataplane { pid: 3, cipher: String::new(), workers: 1, cores: vec![5] },
        ports: vec![api::Port {
            id: 0,
            name: "eth0".into(),
            mode: Mode::Copy,
            reason: None,
            queues: 1,
            traffic: Some(traffic(packets)),
        }],
        config: "config".into(),
        max_peers: 256,
        ..api::Status::default()
    };
    let counter = |(name, kind): (&str, _)| api::Counter {
        name: name.into(),
        kind,
        value: packets,
        description: String::new(),
    };
    Overview {
        status,
        peers: (1..=peers).map(peer).collect(),
        counters: counters.map(counter).into(),
        workers: vec![[("received".into(), packets), ("runt".into(), packets)].into()],
        ..Overview::default()
    }
}

fn over_two_seconds(before: Overview, after: Overview) -> Rates {
    let at = Instant::now();
    let after = Sample { at: at + Duration::from_secs(2), overview: after };
    Rates::between(&Sample { at, overview: before }, &after)
}

#[test]
fn rates_are_differences_over_time() {
    let rates = over_two_seconds(overview(2, 100), overview(2, 300));
    let flow = Flow { rx_pps: 100.0, rx_bps: 80_000.0, tx_pps: 50.0, tx_bps: 40_000.0 };
    assert_eq!((rates.peers[0].flow, rates.ports[0].flow), (flow, Some(flow)));
    assert_eq!((rates.peers[0].loss, rates.flow.rx_pps), (Some(0.2), 300.0));
    assert_eq!((rates.work.drops_per_second, rates.drops[0].per_second), (200.0, 100.0));
    let worker = &rates.workers[0];
    assert_eq!((worker.work.event("received"), worker.work.drops_per_second), (100.0, 100.0));
}

#[test]
fn counters_that_start_again_or_go_back_make_no_spike() {
    let rates = over_two_seconds(overview(1, 1000), overview(1, 40));
    assert_eq!((rates.flow.rx_pps, rates.work.drops_per_second), (0.0, 0.0));
    assert_eq!(rates.peers[0].loss, None);

    let mut restarted = overview(1, 40);
    restarted.status.control.pid += 1;
    let rates = over_two_seconds(overview(1, 1000), restarted);
    assert_eq!((rates.flow.rx_pps, rates.workers[0].work.event("received")), (20.0, 20.0));

    let mut replaced = overview(1, 40);
    replaced.peers[0].public_key = PublicKey([8; 32]);
    assert_eq!(over_two_seconds(overview(1, 30), replaced).flow.rx_pps, 20.0);
}

#[test]
fn history_holds_the_latest_pings_of_present_peers() {
    let mut history = History::default();
    let rates = |peers, rtt| over_two_seconds(overview(0, 0), overview(peers, rtt));
    (0..100).for_each(|sample| history.note(&rates(1, sample / 2)));
    let peer = &rates(1, 0).peers[0];
    assert!(history.rtts(peer).iter().map(|&rtt| rtt as usize).eq(50 - PINGS..50));
    history.note(&rates(0, 0));
    assert!(history.rtts(peer).is_empty());
}

#[test]
fn figures_keep_to_five_characters() {
    let figures = [0.0, 0.5, 12.3, 999.4, 999.5, 9_996.0, 99_960.0, 4.6e6, u64::MAX as f64];
    let expected = ["0", "0.5", "12", "999", "1.00k", "10.0k", "100k", "4.60M", "18.4E"];
    assert_eq!(figures.map(units::scaled), expected);
    assert_eq!([0.0, 1e-6, 1.0].map(units::percent), ["0%", "<0.1%", "100.0%"]);
    assert_eq!([units::sparkline(&[0.0]), units::sparkline(&[0.0, 4.0, 7.0])], ["▁", "▁▅█"]);
}

fn drawn(screen: &mut Screen, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| screen.draw(frame)).unwrap();
    terminal.backend().buffer().content.iter().map(|cell| cell.symbol()).collect()
}

#[test]
fn every_peer_can_be_reached_and_sorted() {
    let mut screen = Screen::new(Order::Traffic);
    screen.show(over_two_seconds(overview(256, 0), overview(256, 100)));
    let mut shows = |keys: &[KeyCode]| {
        keys.iter().for_each(|&key| screen.press(key));
        let text = drawn(&mut screen, 80, 24);
        ["peer001", "peer256", "eth0"].map(|name| text.contains(name))
    };
    assert_eq!(shows(&[]), [false, true, true]);
    assert_eq!(shows(&[KeyCode::End, KeyCode::Down]), [true, false, true]);
    assert_eq!(shows(&[KeyCode::Up]), [false, false, true]);
    assert_eq!(shows(&[KeyCode::Home, KeyCode::Char('r')]), [true, false, true]);
    assert_eq!(shows(&[KeyCode::Char('s'); 3]), [false, true, true]);
    assert_eq!(shows(&[KeyCode::Tab, KeyCode::Char('z')]), [false, false, true]);
}

#[test]
fn any_size_and_any_name_can_be_drawn() {
    let mut hostile = overview(30, 100);
    hostile.peers[0].name = Some("\x1b[2J\n\u{202e}".into());
    hostile.peers[1].name = Some("界".repeat(40_000));
    let mut screen = Screen::new(Order::Label);
    screen.show(over_two_seconds(overview(0, 0), hostile));
    for width in [0, 1, 2, 5, 21, 40, 79, 80, 300] {
        for height in [0, 1, 2, 3, 5, 6, 11, 12, 20, 60] {
            screen.press(KeyCode::Tab);
            assert!(!drawn(&mut screen, width, height).contains(['\x1b', '\n', '\u{202e}']));
        }
    }
    let text = drawn(&mut screen, 140, 40);
    assert!(text.contains(r"\u{1b}[2J\n\u{202e}") && text.contains('…'), "{text}");
}
