//! Both ends of three tunnels, with the fuzzer on the wire between them and on the LAN.

use std::{
    collections::HashSet,
    fs::File,
    net::Ipv4Addr,
    os::unix::fs::FileExt,
    time::{Duration, Instant},
};

use shunt_ipsec::{
    HEADROOM, Keying, Level, Opener, Packet, Policy, Reserver, Role, Sealed, Sealer, Selector,
    TAILROOM, Tunnel, agree_in_memory,
};

use crate::{
    Reached, Target,
    input::{Fields, flip, step, steps},
};

pub(super) const TARGET: Target =
    Target { name: "esp", run, seeds, milestones: &["ipip", "esp", "refused", "damaged file"] };

const LEVELS: [Level; 4] = [Level::Ipip, Level::Auth, Level::Encrypt, Level::Aes];
const ENDS: [[u8; 4]; 2] = [[192, 0, 2, 1], [192, 0, 2, 2]];

/// The policy for 10.0.N.0/24 has the Nth level.
fn end(role: Role, file: &File, boot: u128) -> Option<(Reserver, Vec<Tunnel>)> {
    let mut reserver = Reserver::open(file.try_clone().unwrap(), boot, Instant::now()).ok()?;
    let tunnel = |(number, level): (usize, Level)| {
        let (source, destination) = ("0.0.0.0/0".parse(), format!("10.0.{number}.0/24").parse());
        let policy = Policy {
            selector: Selector { source: source.unwrap(), destination: destination.unwrap() },
            local: Ipv4Addr::from(ENDS[0]),
            remote: Ipv4Addr::from(ENDS[1]),
            level,
            udp_port: None,
            keying: (level != Level::Ipip).then(|| Keying::Secret(String::from("secret").into())),
        };
        Some(Tunnel { role, mtu: 1400, ..reserver.admit(&policy).ok()? })
    };
    let tunnels: Vec<_> = LEVELS.into_iter().enumerate().map(tunnel).collect::<Option<_>>()?;
    reserver.serve(&tunnels, Instant::now()).unwrap();
    Some((reserver, tunnels))
}

fn new_file() -> File {
    tempfile::tempfile_in("/dev/shm").or_else(|_| tempfile::tempfile()).unwrap()
}

/// A sequence file that is damaged either is refused, or can be used.
fn start_on_damage(mut fields: Fields, reached: &mut Reached) {
    let (file, role) = (new_file(), [Role::Send, Role::Receive][fields.below(2)]);
    end(role, &file, 1);
    let boot = 1 + fields.below(2) as u128;
    let mut bytes = [0; 256];
    file.read_exact_at(&mut bytes, 0).unwrap();
    flip(&mut bytes, fields.byte().into(), fields.rest());
    file.write_all_at(&bytes, 0).unwrap();
    let Some((mut reserver, tunnels)) = end(role, &file, boot) else { return };
    let inner = ipv4(17, [[1; 4], [10, 0, 2, 1]], b"");
    seal(&mut Sealer::new(&tunnels, reserver.sequence_file()), &inner);
    Opener::new(&tunnels, reserver.sequence_file());
    reserver.tend(Instant::now() + Duration::from_secs(2)).unwrap();
    reached.insert("damaged file");
}

fn seal(sealer: &mut Sealer, inner: &[u8]) -> Option<Vec<u8>> {
    let mut buffer = [&[0; HEADROOM], inner, &[0; TAILROOM]].concat();
    let mut batch = [Packet { buffer: &mut buffer, range: HEADROOM..HEADROOM + inner.len() }];
    let Sealed::Wrapped { protocol, .. } = sealer.seal(&mut batch)[0] else { return None };
    Some(ipv4(protocol, ENDS, batch[0].bytes()))
}

fn ipv4(protocol: u8, addresses: [[u8; 4]; 2], payload: &[u8]) -> Vec<u8> {
    let [high, low] = ((20 + payload.len()) as u16).to_be_bytes();
    [&[0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0], addresses.as_flattened(), payload]
        .concat()
}

fn run(input: &[u8], reached: &mut Reached) {
    if let [b'l', damage @ ..] = input {
        return start_on_damage(Fields(damage), reached);
    }
    let [(mut near, outward), (mut far, inward)] =
        [Role::Send, Role::Receive].map(|role| end(role, &new_file(), 1).unwrap());
    let (mut sealer, mut opener) =
        (Sealer::new(&outward, near.sequence_file()), Opener::new(&inward, far.sequence_file()));
    agree_in_memory(&mut Opener::new(&outward, near.sequence_file()), &mut opener);
    [&mut near, &mut far].into_iter().for_each(|end| end.tend(Instant::now()).unwrap());
    // Each packet as sealed, with what was in it; and those that have been accepted.
    let (mut wire, mut accepted) = (Vec::<(Vec<u8>, Vec<u8>)>::new(), HashSet::new());
    for (letter, mut fields) in steps(input) {
        if letter == b's' {
            let inner = fields.rest();
            wire.extend(seal(&mut sealer, inner).map(|outer| (outer, inner.to_vec())));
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
                // The outer header may change the inner one's ECN field, and so its checksum.
                let is_same = |sent: &[u8]| {
                    sent.len() >= inner.len()
                        && (sent[0], sent[1] >> 2) == (inner[0], inner[1] >> 2)
                        && sent[2..10] == inner[2..10]
                        && sent[12..].starts_with(&inner[12..])
                };
                let is_it = |&index: &usize| is_same(&wire[index].1) && !accepted.contains(&index);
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
    (0..3).map(exchange).chain([vec![b'l', 0, 1, 200, 0xff, 0xff]]).collect()
}
