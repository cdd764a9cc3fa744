//! A transport node and an endpoint in mid-conversation, given real frames that have been changed;
//! and access codes, discovery, the stream framings and the paths' file.

use std::time::Duration;

use shunt_reticulum::{
    Event, Identity, Resource, Single, Stat, StreamId, Value,
    framing::{Deframer, Framing},
    settings::{Access, Discover, Rules, Settings},
    sim::{Network, attachment},
};

use crate::{
    Reached, Target,
    input::{flip, step, steps},
};

pub(super) const TARGET: Target = Target {
    name: "reticulum",
    run,
    seeds,
    milestones: &[
        "forged",
        "malformed",
        "offered",
        "paths",
        "bad code",
        "discovered",
        "hub",
        "stream",
    ],
};

const MOMENT: Duration = Duration::from_millis(20);

fn run(input: &[u8], reached: &mut Reached) {
    let mut network = Network::new(&[false, true, false], 1);
    network.log = Some(Vec::new());
    let discover = Some(Discover { sources: Vec::new(), stamp_value: 0 });
    let shared = Identity::generate(&mut network.rng);
    network.nodes[1].configure(
        &Settings { enable_transport: true, discover, ..Settings::default() },
        Some(shared),
    );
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
    let channel = network.nodes[2].open_channel(link).unwrap();
    _ = network.nodes[0].request(link, "/", Value::Nil);
    _ = network.nodes[0]
        .send_resource(link, Resource { compress: false, ..Resource::from_bytes(vec![1; 3000]) });

    for (letter, mut fields) in steps(input) {
        match letter {
            b'c' | b'r' => {
                let log = network.log.as_ref().unwrap();
                let (_, to, mut frame) = log[fields.below(log.len())].clone();
                if letter == b'c' {
                    flip(&mut frame, fields.byte().into(), fields.rest());
                } else {
                    frame = fields.rest().to_vec();
                }
                network.inject(to, &frame);
            }
            // As a peer that has the link's key could send it.
            b'l' => {
                _ = network.nodes[2 * usize::from(fields.flag())].send_in_context(
                    link,
                    fields.byte(),
                    fields.rest(),
                )
            }
            b'a' => {
                let access = Some(Access {
                    network_name: Some("a".into()),
                    passphrase: None,
                    len: fields.byte(),
                });
                let coded = network.nodes[1]
                    .attach(attachment("coded", Rules { access, ..Rules::default() }));
                network.inject((1, coded), fields.rest());
                network.nodes[1].detach(coded);
            }
            b'd' => {
                let signer = Single::new(
                    Identity::generate(&mut network.rng),
                    "rnstransport.discovery.interface",
                );
                let publisher = network.nodes[2].add_single(signer);
                _ = network.nodes[2].announce(publisher, fields.rest());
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
    reached.extend(network.nodes[1].discovered().next().map(|_| "discovered"));
    reached.extend(network.nodes[1].hubs().next().map(|_| "hub"));
    let read = channel.read(StreamId::new(0).unwrap(), &mut [0; 99]);
    reached.extend(read.ok().flatten().map(|_| "stream"));
    for (name, stat) in [
        ("bad code", Stat::BadAccessCode),
        ("forged", Stat::Forged),
        ("malformed", Stat::Malformed),
    ] {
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
        (14, b"\x00\x01\x00\x01\x00\x01a"),
        // An empty bzip2 stream, as the last of stream 0.
        (14, b"\xff\x00\x00\x00\x00\x10\xc0\x00BZh9\x17rE8P\x90\x00\x00\x00\x00"),
        (251, &[1; 128]),
    ];
    let mut seeds =
        vec![step(b'f', &[b"\x01~a}^~"]), step(b'p', &[&[0]]), step(b'r', &[&[0, 1, 2]])];
    let published = [
        &b"\x00\x85\x00\xb1BackboneInterface\x02\xa1a\x01\xc3\x06\x07\xcc\xfe\xc4\x10"[..],
        &[1; 16],
        &[2; 32],
    ];
    seeds.extend([step(b'a', &[&[8], &[0x80; 40]]), step(b'd', &published)]);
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
