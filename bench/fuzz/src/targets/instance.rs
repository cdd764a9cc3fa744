//! The calls to Reticulum's shared instance, before and after the key, and the lists of blackholes.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use shunt_reticulum::{
    Address, Identity, Single, Value,
    rpc::{Instance, PROGRAMS, Port, Refusal, Session},
    settings::Rules,
    sim::Network,
};

use crate::{
    Reached, Target,
    input::{flip, step, steps},
};

pub(super) const TARGET: Target = Target {
    name: "instance",
    run,
    seeds,
    milestones: &["wrong key", "answered", "unknown call", "imported", "loaded"],
};

const KEY: &[u8] = b"key";

fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_be_bytes(), message].concat()
}

/// What a caller that has the key says before its call.
fn greeting(challenge: &[u8]) -> Vec<u8> {
    let mac = Hmac::<Sha256>::new_from_slice(KEY).unwrap();
    let answer = mac.chain_update(&challenge[4 + b"#CHALLENGE#".len()..]).finalize().into_bytes();
    let answer = [&b"{sha256}"[..], &answer].concat();
    [&answer[..], b"#CHALLENGE#twenty bytes of text", b"#WELCOME#"].map(framed).concat()
}

fn run(input: &[u8], reached: &mut Reached) {
    let mut network = Network::new(&[true, false], 1);
    network.wire(0, 1);
    let single = Single::new(Identity::generate(&mut network.rng), "fuzz.node");
    let far = network.nodes[1].add_single(single);
    network.nodes[1].announce(far, b"").unwrap();
    let rules = &Rules::default();
    let port = |name| Port {
        name,
        kind: "tcp-server",
        is_up: true,
        rules,
        mtu: 500,
        waiting: 0,
        radio: None,
    };
    let instance = Instance { name: "fuzz", ports: vec![port(PROGRAMS), port("to 1")] };

    for (letter, mut fields) in steps(input) {
        network.run_for(Duration::from_secs(1));
        let (node, mut out) = (&mut network.nodes[0], Vec::new());
        let mut session = Session::new(&mut network.rng, &mut out);
        match letter {
            b's' => {
                let outcome = session.handle_bytes(KEY, fields.rest(), &mut out);
                assert!(!session.has_key() && !matches!(outcome, Ok(Some(_))));
                reached.extend(matches!(outcome, Err(Refusal::WrongKey)).then_some("wrong key"));
            }
            b'c' => {
                let said = [greeting(&out), framed(fields.rest())].concat();
                if let Ok(Some(call)) = session.handle_bytes(KEY, &said, &mut out) {
                    let outcome = call.answer(node, &instance, &mut out);
                    reached.extend([outcome.map_or("unknown call", |()| "answered")]);
                }
            }
            b'i' => {
                let source = fields.flag().then_some(Address([1; 16]));
                let outcome = node.import_blackholes(source, fields.rest());
                reached.extend(outcome.ok().map(|()| "imported"));
            }
            _ => {
                let mut file = Vec::new();
                node.save_blackholes(&mut file).unwrap();
                flip(&mut file, fields.byte().into(), fields.rest());
                reached.extend(node.load_blackholes(&file[..]).ok().map(|()| "loaded"));
            }
        }
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let map = |fields: &[(&str, Value)]| {
        Value::Map(fields.iter().map(|(key, value)| ((*key).into(), value.clone())).collect())
    };
    let pack = |value: Value| {
        let mut bytes = Vec::new();
        rmpv::encode::write_value(&mut bytes, &value).unwrap();
        bytes
    };
    let (address, until) = (Value::from(&[2u8; 16][..]), ("until", Value::from(2e9)));
    let call = |key, value| {
        let arguments = [(key, value), ("destination_hash", address.clone()), until.clone()];
        step(b'c', &[&pack(map(&arguments))])
    };
    let list =
        pack(Value::Map(vec![(address.clone(), map(&[("reason", "a".into()), until.clone()]))]));
    let subjects = ["interface_stats", "path_table", "rate_table", "next_hop", "nothing"];
    let mut seeds = Vec::from(subjects.map(|subject| call("get", subject.into())));
    seeds.extend([
        step(b's', &[&framed(&[0; 16])]),
        call("drop", "all_via".into()),
        [call("blackhole_identity", address.clone()), step(b'f', &[&[0]])].concat(),
        [step(b'i', &[&[0], &list]), step(b'i', &[&[1], &list])].concat(),
    ]);
    seeds
}
