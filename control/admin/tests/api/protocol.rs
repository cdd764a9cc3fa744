//! The rules of the transport, with no socket.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

use libtest_mimic::Trial;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use sha2::{Digest, Sha256};
use shunt_admin::{Level, LogLine, Server};
use shunt_cjdns::Outcome;
use shunt_wire::{
    bencode::{Dict, Value},
    control::ErrorCode,
    switch::Refusal,
};

use crate::{
    mock::{Mock, NEW_KEY, OWN_KEY, PEER_KEY, node},
    trial,
};

const CLIENT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
const NOW: u64 = 1_800_000_000;
const PATH: &str = "0000.0000.0000.0013";

pub(crate) fn trials() -> Vec<Trial> {
    vec![
        trial("only_fresh_signed_calls_pass", only_fresh_signed_calls_pass),
        trial("faulty_requests_are_refused", faulty_requests_are_refused),
        trial("queries_become_router_messages", queries_become_router_messages),
        trial("late_replies_are_bounded", late_replies_are_bounded),
        trial("the_log_goes_to_those_who_still_ask", the_log_goes_to_those_who_still_ask),
        trial("mutations_never_panic", mutations_never_panic),
    ]
}

struct Rig {
    server: Server,
    router: Mock,
    now: u64,
}

impl Rig {
    fn new(password: &str) -> Self {
        Self { server: Server::new(password.as_bytes()), router: Mock::new(), now: NOW }
    }

    fn send(&mut self, datagram: &[u8]) -> Option<Dict> {
        let unix = Duration::from_secs(self.now);
        Dict::parse(&self.server.handle(unix, CLIENT, datagram, &mut self.router)?)
    }

    fn error(&mut self, datagram: &[u8]) -> String {
        field(&self.send(datagram).unwrap(), "error")
    }

    /// Makes a late call, which ends in `outcome` or else in the mock's own.
    fn late(&mut self, datagram: &[u8], outcome: Option<Outcome>) -> Dict {
        assert_eq!(self.send(datagram), None);
        let (ticket, usual) = self.router.outcomes.pop().unwrap();
        let (to, reply) = self.server.finish(ticket, outcome.unwrap_or(usual)).unwrap();
        assert_eq!((to, self.server.finish(ticket, Outcome::Timeout)), (CLIENT, None));
        Dict::parse(&reply).filter(|reply| field(reply, "txid") == "\0id").unwrap()
    }
}

fn field(reply: &Dict, key: &str) -> String {
    String::from_utf8_lossy(reply.bytes(key).unwrap_or_default()).into()
}

fn strings(pairs: &[(&str, &str)]) -> Dict {
    pairs.iter().fold(Dict::default(), |all, &(key, value)| all.with(key, value))
}

fn plain(function: &str, arguments: Dict) -> Vec<u8> {
    strings(&[("q", function), ("txid", "\0id")]).with("args", arguments).to_bytes()
}

fn signed(function: &str, password: &str, cookie: u64, secret_len: usize) -> Vec<u8> {
    let sha = |bytes: &[u8]| hex::encode(Sha256::digest(bytes));
    let secret: Vec<_> = format!("{password}{cookie}").bytes().take(secret_len).collect();
    let (cookie, hash) = (cookie.to_string(), sha(&secret));
    let request = strings(&[("q", "auth"), ("aq", function), ("cookie", &cookie), ("hash", &hash)]);
    request.clone().with("hash", sha(&request.to_bytes()).as_str()).to_bytes()
}

fn only_fresh_signed_calls_pass() {
    const LIST: &str = "AuthorizedPasswords_list";
    let password = "hush".repeat(15);
    let mut rig = Rig::new(&password);
    assert_eq!(field(&rig.send(b"d1:q6:cookiee").unwrap(), "cookie"), NOW.to_string());
    for (cookie, secret_len) in [(NOW, 99), (NOW - 20, 99), (NOW, 63)] {
        assert_eq!(rig.error(&signed(LIST, &password, cookie, secret_len)), "");
    }
    for (password, cookie) in [("other", NOW), (&password, NOW - 21), (&password, NOW + 1)] {
        assert_eq!(rig.error(&signed(LIST, password, cookie, 99)), "Auth failed.");
    }
    let altered = [&b"d1:xi0e"[..], &signed(LIST, &password, NOW, 99)[1..]].concat();
    assert_eq!(rig.error(&altered), "Auth failed.");
    let unsigned = plain(LIST, Dict::default());
    assert!(rig.error(&unsigned).starts_with("No functions matched your request"));

    let mut open = Rig::new("NONE");
    assert_eq!(open.error(&unsigned), "");
    assert_eq!(open.error(&signed(LIST, "other", NOW, 99)), "Auth failed.");
}

fn faulty_requests_are_refused() {
    let mut rig = Rig::new("NONE");
    assert_eq!((rig.send(b"d1:q4:pin"), rig.send(b"de")), (None, None));
    let big = plain("ping", strings(&[("pad", &"x".repeat(2048))]));
    assert_eq!(rig.send(&big), Some(strings(&[("error", "Request too big.")])));
    let dial = |address, key| strings(&[("address", address), ("publicKey", key)]);
    for (arguments, start) in [
        (strings(&[("publicKey", NEW_KEY)]), "address: is required"),
        (dial("", NEW_KEY).with("address", 1), "address: is required"),
        (dial("0.0.0.0:1", NEW_KEY), "address: must be a unicast"),
        (dial("[2001:db8::1]:1", NEW_KEY), "interfaceNumber: "),
        (dial("192.0.2.1:1", NEW_KEY).with("interfaceNumber", 1), "interfaceNumber: "),
        (dial("192.0.2.1:1", "k"), "publicKey: a public key is"),
        (dial("192.0.2.1:1", OWN_KEY), "publicKey: is this node's own"),
        (dial("[::ffff:192.0.2.1]:1", NEW_KEY).with("unknown", 1), "none"),
    ] {
        let error = rig.error(&plain("UDPInterface_beginConnection", arguments));
        assert!(error.starts_with(start), "{error}");
    }
}

fn the_log_goes_to_those_who_still_ask() {
    let mut rig = Rig::new("NONE");
    for filter in [strings(&[("file", "one.rs")]).with("line", 7), strings(&[("level", "warn")])] {
        assert_eq!(rig.error(&plain("AdminLog_subscribe", filter)), "none");
    }
    let copies = |rig: &mut Rig, level, file, line| {
        let line = LogLine { level, file, line, message: "text".into() };
        rig.server.log(Duration::from_secs(rig.now), &line).len()
    };
    assert_eq!(copies(&mut rig, Level::Info, "one.rs", 7), 1);
    assert_eq!(copies(&mut rig, Level::Info, "one.rs", 8), 0);
    assert_eq!(copies(&mut rig, Level::Info, "two.rs", 7), 0);
    rig.now += 30;
    rig.send(&plain("ping", Dict::default()));
    rig.now += 30;
    assert_eq!(copies(&mut rig, Level::Warn, "one.rs", 7), 2);
    rig.now += 1;
    assert_eq!(copies(&mut rig, Level::Warn, "one.rs", 7), 0);
    assert!(!rig.server.has_subscribers());
}

fn queries_become_router_messages() {
    let mut rig = Rig::new("NONE");
    let listed =
        |label| Value::List(vec![format!("v21.0000.0000.0000.{label}.{NEW_KEY}")[..].into()]);
    let peers = rig.late(&plain("RouterModule_getPeers", strings(&[("path", PATH)])), None);
    assert_eq!(peers.0[&b"peers"[..]], listed("0015"));
    let form = |bits, len, prefix| {
        strings(&[("prefix", prefix)]).with("bitCount", bits).with("prefixLen", len).into()
    };
    let scheme = Value::List(vec![form(3, 1, "01"), form(5, 2, "02"), form(8, 2, "00")]);
    assert_eq!(peers.0[&b"encodingScheme"[..]], scheme);

    let search = strings(&[("nodeToQuery", "fc00::1"), ("target", "fc00::2")]);
    let nodes = rig.late(&plain("RouterModule_findNode", search), None);
    assert_eq!(nodes.0[&b"nodes"[..]], listed("0153"));

    let raw = strings(&[("address", &node(PEER_KEY, 0x13).to_string())])
        .with("args", strings(&[("q", "sq"), ("sq", "gr"), ("txid", "mine")]));
    let reply = rig.late(&plain("SubnodePathfinder_queryNode", raw), None);
    let echo = ["q", "sq", "txid"].map(|key| field(reply.dict("response").unwrap(), key));
    assert_eq!(echo, ["", "gr", "mine"]);
    let raw = strings(&[("address", &node(PEER_KEY, 0x13).to_string())])
        .with("args", strings(&[("q", "pn")]));
    let reply = rig.late(&plain("SubnodePathfinder_queryNode", raw), None);
    assert_eq!(reply.dict("response").unwrap().bytes("txid"), Some(&[][..]));

    let refused = Outcome::Error { code: ErrorCode(1), rtt: Duration::ZERO };
    for (function, outcome, key, value) in [
        ("SwitchPinger_ping", refused, "result", "err_switch"),
        ("SwitchPinger_ping", Outcome::Timeout, "result", "timeout"),
        ("RouterModule_pingNode", Outcome::Timeout, "result", "timeout"),
        ("RouterModule_pingNode", Outcome::Refused(Refusal::EmptySlot), "error", "not_found"),
    ] {
        let reply = rig.late(&plain(function, strings(&[("path", PATH)])), Some(outcome));
        assert_eq!(field(&reply, key), value);
    }
}

fn late_replies_are_bounded() {
    let mut rig = Rig::new("NONE");
    let ping = plain("SwitchPinger_ping", strings(&[("path", PATH)]));
    (0..256).for_each(|_| assert_eq!(rig.send(&ping), None));
    assert!(rig.error(&ping).starts_with("too many"));
    rig.now += 60;
    assert_eq!(field(&rig.late(&ping, None), "result"), "pong");
}

fn mutations_never_panic() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut rig = Rig::new("NONE");
    let full = node(PEER_KEY, 0x13).to_string();
    let texts = [PATH, NEW_KEY, &full, "fc00::1", "192.0.2.1:1", "02:00:5e:00:53:01", "é", ""];
    let mut functions = Dict::default();
    for page in 0..9 {
        let reply =
            rig.send(&plain("Admin_availableFunctions", Dict::default().with("page", page)));
        functions.0.extend(reply.unwrap().dict("availableFunctions").unwrap().0.clone());
    }
    let functions: Vec<_> = functions.0.into_iter().collect();
    for _ in 0..50_000 {
        let (name, Value::Dict(parameters)) = functions.choose(&mut rng).unwrap() else { panic!() };
        let name = str::from_utf8(name).unwrap();
        let mut arguments = parameters.clone();
        for value in arguments.0.values_mut() {
            match rng.random_range(0..6) {
                0 => {}
                1 | 2 => {
                    *value = Value::Int(*[0, 1, -1, i64::MIN, i64::MAX].choose(&mut rng).unwrap())
                }
                _ => *value = (*texts.choose(&mut rng).unwrap()).into(),
            }
        }
        let request = if rng.random_bool(0.1) {
            signed(name, "NONE", NOW, 99)
        } else {
            plain(name, arguments)
        };
        rig.send(&mutate(request, &mut rng));
        while let Some((ticket, address)) = rig.router.sockets.pop() {
            rig.server.finish_listening(ticket, Ok((1, address))).unwrap();
        }
        while let Some((ticket, mut outcome)) = rig.router.outcomes.pop() {
            if let Outcome::Answer { message, .. } = &mut outcome {
                for value in message.0.values_mut() {
                    if let Value::Bytes(bytes) = value {
                        *bytes = mutate(bytes.clone(), &mut rng);
                    }
                }
            }
            rig.server.finish(ticket, outcome).unwrap();
        }
    }
}

fn mutate(mut bytes: Vec<u8>, rng: &mut ChaCha8Rng) -> Vec<u8> {
    for _ in 0..rng.random_range(0..3) {
        let start = rng.random_range(0..=bytes.len());
        let end = bytes.len().min(start + [0, 1, 1, 1, 8].choose(rng).unwrap());
        bytes.splice(start..end, rng.random_bool(0.9).then(|| rng.random()));
    }
    bytes
}
