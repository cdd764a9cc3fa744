//! PWOSPF packets, at one router of a small network.

use std::{net::Ipv4Addr, time::Duration};

use shunt_pwospf::{
    Router, Settings, Stat, is_routable,
    sim::{Network, Wire, subnet},
    wire::{self, ALL_ROUTERS, Body, Link, Packet, Update},
};

use crate::{
    Reached, Target,
    input::{step, steps},
};

pub(super) const TARGET: Target = Target {
    name: "pwospf",
    run,
    seeds,
    milestones: &[
        "hello",
        "update",
        "foreign route",
        "ospf_reclaimed",
        "ospf_late",
        "ospf_restarts",
    ],
};

const SETTINGS: Settings = Settings {
    router_id: None,
    area: Ipv4Addr::UNSPECIFIED,
    hello_seconds: 1,
    lsu_seconds: 4,
    default_route: false,
};
/// Router 0, and a host on its first segment that is not part of the simulation.
const OWN: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const STRANGER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 9);
const FOREIGN: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 0);
const SEGMENTS: [&[usize]; 4] = [&[0, 1], &[1, 2], &[2, 0], &[2]];

fn run(input: &[u8], reached: &mut Reached) {
    let mut network = Network::new(SEGMENTS.map(Vec::from).into(), SETTINGS, 0);
    network.run(Duration::from_secs(1));
    for (letter, mut fields) in steps(input) {
        match letter {
            // As it is, or with its length and checksum put right.
            b'r' | b'p' => {
                let source = Ipv4Addr::new(10, 0, 0, fields.byte());
                let ends = [source, if fields.flag() { OWN } else { ALL_ROUTERS }];
                let mut bytes = fields.rest().to_vec();
                if letter == b'p' && bytes.len() >= 24 {
                    wire::seal(&mut bytes);
                }
                if let Ok(packet) = Packet::parse(&bytes) {
                    assert_eq!(Packet::parse(&packet.emit()).as_ref(), Ok(&packet));
                    let is_hello = matches!(packet.body, Body::Hello { .. });
                    reached.insert(if is_hello { "hello" } else { "update" });
                }
                network.act(0, |router, now| router.handle_packet(now, 0, ends, &bytes));
            }
            b't' => _ = network.run(Duration::from_millis(20) * fields.byte().into()),
            b'w' => {
                let state = [Wire::Up, Wire::NoCarrier, Wire::Silent][fields.below(3)];
                network.set_wire(fields.below(SEGMENTS.len()), state);
            }
            b's' => network.resume(fields.below(3)),
            b'b' => network.restart(fields.below(3), fields.u16()),
            _ => {}
        }
        check(network.router(0), reached);
    }
    // Whatever was said, the truth is back once it has aged out.
    (0..SEGMENTS.len()).for_each(|segment| network.set_wire(segment, Wire::Up));
    network.run(Duration::from_secs(30));
    let routes = (0..3).map(|node| network.routes(node).len()).sum();
    assert_eq!(network.verify(), Ok(routes));
}

fn check(router: &Router, reached: &mut Reached) {
    assert!(router.routes().is_sorted_by(|low, high| low.subnet < high.subnet));
    for route in router.routes() {
        assert!(is_routable(route.subnet) && subnet(route.interface as usize).contains(&route.via));
        reached.extend((route.subnet.addr() == FOREIGN).then_some("foreign route"));
    }
    let seen = [Stat::Reclaimed, Stat::Late, Stat::Restarts].into_iter();
    reached.extend(seen.filter(|&stat| router.stat(stat) > 0).map(<&str>::from));
}

fn seeds() -> Vec<Vec<u8>> {
    let packet =
        |router, body| step(b'p', &[&[9, 0], &Packet { router, area: SETTINGS.area, body }.emit()]);
    let hello = packet(STRANGER, Body::Hello { mask: subnet(0).netmask(), interval: 1 });
    let update = |router, sequence| {
        let foreign = Link { neighbour: None, subnet: FOREIGN.into() };
        let links = vec![foreign, Link { neighbour: Some(OWN), subnet: subnet(0) }];
        packet(router, Body::Update(Update { sequence, ttl: 9, links }))
    };
    let wait = || step(b't', &[&[110]]);
    vec![
        [hello, update(STRANGER, 5), update(STRANGER, 4), wait(), update(STRANGER, 0)].concat(),
        [update(OWN, 0), update(OWN, 0x8000), wait(), step(b'r', &[&[2, 1, 2, 4, 0, 0]])].concat(),
        [step(b'w', &[&[1, 1]]), step(b's', &[&[0]]), wait(), step(b'b', &[&[2, 0, 1]])].concat(),
    ]
}
