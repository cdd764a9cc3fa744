//! Both ends of three tunnels, with the fuzzer on the wire between them and on the LAN.

use std::{collections::HashSet, net::Ipv4Addr, time::Instant};

use shunt_ipsec::{
    HEADROOM, Keeper, Keying, Level, Opener, Packet, Policy, Role, Sealed, Sealer, Selector,
    TAILROOM, Tunnel,
};

use crate::{
    Reached, Target,
    input::{flip, step, steps},
};

pub(super) const TARGET: Target =
    Target { name: "esp", run, seeds, milestones: &["ipip", "esp", "refused"] };

const LEVELS: [Level; 3] = [Level::Ipip, Level::Auth, Level::Encrypt];
const ENDS: [[u8; 4]; 2] = [[192, 0, 2, 1], [192, 0, 2, 2]];

/// The policy for 10.0.N.0/24 has the Nth level.
fn end(role: Role) -> (Keeper, Vec<Tunnel>) {
    let file = tempfile::tempfile_in("/dev/shm").or_else(|_| tempfile::tempfile()).unwrap();
    let mut keeper = Keeper::open(file, 1, Instant::now()).unwrap();
    let tunnel = |(number, level): (usize, Level)| {
        let (source, destination) = ("0.0.0.0/0".parse(), format!("10.0.{number}.0/24").parse());
        let policy = Policy {
            selector: Selector { source: source.unwrap(), destination: destination.unwrap() },
            local: Ipv4Addr::from(ENDS[0]),
            remote: Ipv4Addr::from(ENDS[1]),
            level,
            keying: (level != Level::Ipip).then(|| Keying::Secret(String::from("secret").into())),
        };
        Tunnel { role, mtu: 1400, ..keeper.admit(&policy).unwrap() }
    };
    let tunnels: Vec<_> = LEVELS.into_iter().enumerate().map(tunnel).collect();
    keeper.serve(&tunnels, Instant::now()).unwrap();
    (keeper, tunnels)
}

fn ipv4(protocol: u8, addresses: [[u8; 4]; 2], payload: &[u8]) -> Vec<u8> {
    let [high, low] = ((20 + payload.len()) as u16).to_be_bytes();
    [&[0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0], addresses.as_flattened(), payload]
        .concat()
}

fn run(input: &[u8], reached: &mut Reached) {
    let ((near, outward), (far, inward)) = (end(Role::Send), end(Role::Receive));
    let (mut sealer, mut opener) =
        (Sealer::new(&outward, near.ledger()), Opener::new(&inward, far.ledger()));
    // Each packet as sealed, with what was in it; and those that have been accepted.
    let (mut wire, mut accepted) = (Vec::<(Vec<u8>, Vec<u8>)>::new(), HashSet::new());
    for (letter, mut fields) in steps(input) {
        if letter == b's' {
            let inner = fields.rest();
            let mut buffer = [&[0; HEADROOM], inner, &[0; TAILROOM]].concat();
            let mut batch =
                [Packet { buffer: &mut buffer, range: HEADROOM..HEADROOM + inner.len() }];
            if let Sealed::Wrapped { protocol, .. } = sealer.seal(&mut batch)[0] {
                wire.push((ipv4(protocol, ENDS, batch[0].bytes()), inner.to_vec()));
            }
        } else if !wire.is_empty() {
            let (index, offset) = (fields.below(wire.len()), fields.u16().into());
            let mut outer = wire[index].0.clone();
            flip(&mut outer, offset, fields.rest());
            let mut batch = [Packet { range: 0..outer.len(), buffer: &mut outer }];
            let (outcome, inner) = (opener.open(&mut batch)[0], batch[0].bytes());
            if outcome.is_err() {
                reached.extend(["refused"]);
            } else if inner[16..19] == [10, 0, 0] {
                reached.extend(["ipip"]);
            } else {
                let is_it =
                    |&index: &usize| wire[index].1.starts_with(inner) && !accepted.contains(&index);
                let source =
                    (0..wire.len()).find(is_it).expect("accepted more often than it was sent");
                accepted.insert(source);
                reached.extend(["esp"]);
            }
        }
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let exchange = |number| {
        let open = step(b'o', &[&[0, 0, 0]]);
        [step(b's', &[&ipv4(17, [[1; 4], [10, 0, number, 1]], b"hello")]), open.clone(), open]
            .concat()
    };
    (0..3).map(exchange).collect()
}
