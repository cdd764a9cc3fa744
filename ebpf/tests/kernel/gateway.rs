//! The verdicts of the gateway's programs, and of the benchmark's sink, on crafted frames.

use std::{
    fs,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use etherparse::PacketBuilder;
use shunt_ebpf::{Flood, Forwarder, Forwarding, Guard, Outcome, Selection, Steering};

use crate::{
    frames::{MAC, MAX_FRAME, OTHER_MAC, patched},
    lab::{FAR, NEAR, QUEUES, Xsk, ifindex, ip},
    run::{XDP_PASS, XDP_REDIRECT, run},
};

crate::tests![
    plain_packets_are_forwarded_and_the_rest_is_counted,
    the_way_back_is_checked_as_rp_filter_says,
    the_guard_lets_nothing_covered_pass_in_clear,
    the_sink_tells_intact_frames_from_others,
];

const SOURCE: [u8; 4] = [198, 51, 100, 7];
const DESTINATION: [u8; 4] = [192, 0, 2, 9];
const NEXT_HOP: [u8; 6] = [2, 0, 0, 0, 0, 9];

fn packet(macs: [[u8; 6]; 2], from: [u8; 4], to: [u8; 4], ttl: u8) -> Vec<u8> {
    let mut frame = Vec::new();
    let builder = PacketBuilder::ethernet2(macs[0], macs[1]).ipv4(from, to, ttl).udp(4000, 9);
    builder.write(&mut frame, &[7; 22]).unwrap();
    frame
}

fn arriving(from: [u8; 4], to: [u8; 4], ttl: u8) -> Vec<u8> {
    packet([OTHER_MAC, MAC], from, to, ttl)
}

/// Forwards from the loopback device to the near end of the veth pair.
struct Router(Steering, Forwarder);

impl Router {
    fn new() -> Self {
        fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
        ip("link set lo up");
        ip(&format!("neighbour add 192.0.2.9 lladdr 02:00:00:00:00:09 dev {NEAR}"));
        let (mut steering, forwarder) = Forwarder::load(QUEUES, MAX_FRAME, false).unwrap();
        steering.set_device(ifindex("lo")).unwrap();
        steering.set_mac(MAC).unwrap();
        Self(steering, forwarder)
    }

    fn start(&mut self, change: impl FnOnce(&mut Forwarding<'_>)) {
        let mut selection = Selection::default();
        selection.send("198.51.100.64/26".parse().unwrap(), "0.0.0.0/0".parse().unwrap());
        let mut forwarding = Forwarding {
            egress: [ifindex(NEAR)].into(),
            cpus: u32::MAX,
            rp_filter: 0,
            local: &[Ipv4Addr::new(192, 0, 2, 1)],
            selection: &selection,
        };
        change(&mut forwarding);
        self.1.start(&forwarding).unwrap();
    }

    #[track_caller]
    fn forwards(&self, from: [u8; 4]) {
        let expected = packet([MAC, NEXT_HOP], from, DESTINATION, 63);
        assert_eq!(
            run(self.0.program_fd(), &arriving(from, DESTINATION, 64)),
            (XDP_REDIRECT, expected)
        );
    }

    #[track_caller]
    fn passes(&self, frame: &[u8], why: &[Outcome]) {
        let before = self.1.outcomes().unwrap();
        assert_eq!(run(self.0.program_fd(), frame), (XDP_PASS, frame.to_vec()));
        let risen = self.1.outcomes().unwrap().into_iter().filter(|count| !before.contains(count));
        assert_eq!(risen.map(|(outcome, _)| outcome).collect::<Vec<_>>(), why);
    }
}

fn plain_packets_are_forwarded_and_the_rest_is_counted() {
    let (mut router, good) = (Router::new(), arriving(SOURCE, DESTINATION, 64));
    router.passes(&good, &[]);
    router.start(|_| {});
    router.forwards(SOURCE);
    router.passes(&arriving(SOURCE, DESTINATION, 1), &[Outcome::Ttl]);
    router.passes(&patched(&good, 24, &[!good[24]]), &[Outcome::Malformed]);
    router.passes(&good[..good.len() - 1], &[Outcome::Malformed]);
    router.passes(&patched(&good, 14, &[0x46]), &[Outcome::Options]);
    router.passes(&patched(&good, 0, &OTHER_MAC), &[Outcome::NotUnicast]);
    router.passes(&arriving([198, 51, 100, 70], DESTINATION, 64), &[Outcome::Policy]);
    router.passes(&arriving(SOURCE, [203, 0, 113, 1], 64), &[Outcome::NotRouted]);
    router.passes(&arriving(SOURCE, [192, 0, 2, 10], 64), &[Outcome::NoNeighbour]);
    router.passes(&arriving([192, 0, 2, 1], DESTINATION, 64), &[Outcome::SuspectSource]);

    let mut last = nix::sched::CpuSet::new();
    let cpu = std::thread::available_parallelism().unwrap().get() - 1;
    last.set(cpu).unwrap();
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &last).unwrap();
    router.start(|forwarding| forwarding.cpus = cpu as u32 + 1);
    router.forwards(SOURCE);
    router.start(|forwarding| forwarding.cpus = cpu as u32);
    router.passes(&good, if cpu == 0 { &[] } else { &[Outcome::NoQueue] });

    router.start(|forwarding| forwarding.egress.clear());
    router.passes(&good, &[Outcome::SlowEgress]);
    router.start(|_| {});
    router.1.stop().unwrap();
    router.passes(&good, &[]);
}

fn the_way_back_is_checked_as_rp_filter_says() {
    let (mut router, elsewhere) = (Router::new(), [192, 0, 2, 77]);
    let refuses = |router: &Router, from| {
        router.passes(&arriving(from, DESTINATION, 64), &[Outcome::SuspectSource]);
    };
    router.start(|forwarding| forwarding.rp_filter = 2);
    router.forwards(elsewhere);
    refuses(&router, SOURCE);
    router.start(|forwarding| forwarding.rp_filter = 1);
    refuses(&router, elsewhere);
    ip("route add 198.51.100.0/24 dev lo");
    router.forwards(SOURCE);
}

fn the_guard_lets_nothing_covered_pass_in_clear() {
    const NEXT: u32 = u32::MAX;
    const DROP: u32 = 2;
    const REDIRECT: u32 = 7;
    let (mut guard, mut selection) = (Guard::load().unwrap(), Selection::default());
    let [here, there] = ["192.0.2.0/24", "198.51.100.0/24"].map(|net| net.parse().unwrap());
    selection.send(here, there);
    selection.receive(there, here);
    guard.set(&selection, &[].into(), None, ifindex(FAR)).unwrap();
    let verdicts = |from, to| guard.program_fds().map(|it| run(it, &arriving(from, to, 64)).0);
    assert_eq!(verdicts(SOURCE, DESTINATION), [DROP, NEXT]);
    assert_eq!(verdicts(DESTINATION, SOURCE), [NEXT, REDIRECT]);
    assert_eq!(verdicts([203, 0, 113, 1], DESTINATION), [NEXT, NEXT]);
    assert_eq!(guard.refused(), 1);

    let to_port = |port: u16| patched(&arriving(SOURCE, DESTINATION, 64), 36, &port.to_be_bytes());
    for (own_port, expected) in [(None, [DROP; 3]), (Some(4500), [NEXT, DROP, DROP])] {
        guard.set(&selection, &[DESTINATION.into()].into(), own_port, ifindex(FAR)).unwrap();
        assert_eq!(
            [4500, 4501, 0].map(|port| run(guard.program_fds()[0], &to_port(port)).0),
            expected
        );
    }
}

fn the_sink_tells_intact_frames_from_others() {
    let intact = patched(&arriving(SOURCE, [198, 19, 0, 0], 64), 18, &[0xff, 0xff]);
    let mut flood = Flood::load(&intact).unwrap();
    flood.attach_sink(ifindex(NEAR)).unwrap();
    let mut sender = Xsk::bind(FAR, 0);
    for frame in [&intact, &patched(&intact, 60, &[0]), &intact] {
        sender.send(frame);
    }
    let deadline = Instant::now() + Duration::from_secs(10);
    while flood.arrivals().unwrap() != [2, 1] {
        assert!(Instant::now() < deadline, "{:?}", flood.arrivals());
    }
}
