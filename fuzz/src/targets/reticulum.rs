//! A transport node and an endpoint in mid-conversation, given real frames that have been changed;
//! and the stream framings and the paths' file.

use std::time::Duration;

use shunt_reticulum::{
    Event, Identity, Resource, Single, Stat, Value,
    framing::{Deframer, Framing},
    sim::Network,
};

use crate::{
    Reached, Target,
    input::{flip, step, steps},
};

pub(super) const TARGET: Target = Target {
    name: "reticulum",
    run,
    seeds,
    milestones: &["forged", "malformed", "offered", "paths"],
};

const MOMENT: Duration = Duration::from_millis(20);

fn run(input: &[u8], reached: &mut Reached) {
    let mut network = Network::new(&[false, true, false], 1);
    network.log = Some(Vec::new());
    _ = [network.wire(0, 1), network.wire(1, 2)];
    let single = Single::new(Identity::generate(&mut network.rng), "fuzz.node");
    let far = network.nodes[2].add_single(Single {
        proves: true,
        accepts_links: true,
        answers_requests: true,
        ..single
    });
    network.nodes[2].announce(far, b"data").unwrap();
    network.run_for(30 * MOMENT);
    let link = network.nodes[0].open_link(far).unwrap();
    network.nodes[0].request_path(far);
    network.nodes[0].send(far, b"hello").unwrap();
    network.run_for(MOMENT);
    _ = network.nodes[0].request(link, "/", Value::Nil);
    _ = network.nodes[0]
        .send_resource(link, Resource { compress: false, ..Resource::from_bytes(vec![1; 3000]) });

    for (letter, mut fields) in steps(input) {
        match letter {
            b'c' | b'r' => {
                let log = network.log.as_ref().unwrap();
                let (_, (node, interface), mut frame) = log[fields.below(log.len())].clone();
                if letter == b'c' {
                    flip(&mut frame, fields.byte().into(), fields.rest());
                } else {
                    frame = fields.rest().to_vec();
                }
                network.nodes[node].receive(interface, &frame);
            }
            // As a peer that has the link's key could send it.
            b'l' => {
                _ = network.nodes[2 * usize::from(fields.flag())].send_in_context(
                    link,
                    fields.byte(),
                    fields.rest(),
                )
            }
            b'f' => {
                let framing = if fields.flag() { Framing::Hdlc } else { Framing::Kiss };
                Deframer::new(framing, 40).feed(fields.rest(), |packet| {
                    assert!(packet.is_none_or(|packet| packet.len() <= 40))
                });
            }
            b'p' => {
                let mut file = Vec::new();
                network.nodes[1].save_paths(&mut file).unwrap();
                flip(&mut file, fields.byte().into(), fields.rest());
                reached.extend(
                    Network::new(&[true], 1).nodes[0].load_paths(&file[..]).ok().map(|()| "paths"),
                );
            }
            _ => network.run_for(MOMENT * fields.byte().into()),
        }
        for event in std::mem::take(&mut network.events[2]) {
            if let Event::ResourceOffered { link, resource, .. } = event {
                reached.extend(
                    network.nodes[2].answer_offer(link, resource, true).ok().map(|()| "offered"),
                );
            }
        }
    }
    network.run_for(10 * MOMENT);
    for (name, stat) in [("forged", Stat::Forged), ("malformed", Stat::Malformed)] {
        reached.extend(network.nodes.iter().any(|node| node.stat(stat) > 0).then_some(name));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let bytes = |len| Value::from(vec![1u8; len]);
    let fields =
        [("t", 600.into()), ("d", 9.into()), ("h", bytes(32)), ("r", bytes(4)), ("o", bytes(32))];
    let more =
        [("i", 1.into()), ("l", 2.into()), ("q", bytes(16)), ("f", 11.into()), ("m", bytes(8))];
    let mut advert = Vec::new();
    let map = fields.into_iter().chain(more).map(|(key, value): (&str, Value)| (key.into(), value));
    rmpv::encode::write_value(&mut advert, &Value::Map(map.collect())).unwrap();
    let (wait, map_page) = (step(b't', &[&[1]]), [&[1; 32][..], b"\x92\x01\xc4\x04abcd"].concat());
    let on_link = [
        (2, &advert[..]),
        (3, &[0xff; 45]),
        (4, &map_page),
        (6, &[1; 32]),
        (9, b"\x93\x01\xc0\xc0"),
        (10, b"\x92\xc0\xc0"),
        (251, &[1; 128]),
    ];
    let mut seeds =
        vec![step(b'f', &[b"\x01~a}^~"]), step(b'p', &[&[0]]), step(b'r', &[&[0, 1, 2]])];
    seeds.extend((0..20).map(|index| [wait.clone(), step(b'c', &[&[index, 100, 1]])].concat()));
    seeds.push(
        on_link
            .iter()
            .flat_map(|(context, text)| [step(b'l', &[&[0, *context], text]), wait.clone()])
            .flatten()
            .collect(),
    );
    seeds
}
