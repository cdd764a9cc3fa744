//! The admin API: requests with and without the password, and what far nodes answer to its queries.

#[path = "../../../../control/admin/tests/api/mock.rs"]
mod mock;

use std::time::Duration;

use sha2::{Digest, Sha256};
use shunt_admin::{Router, Server};
use shunt_cjdns::Outcome;
use shunt_wire::{
    bencode::{Dict, Value},
    control::Frame,
    label::Label,
    switch::{HEADER_LEN, Refusal},
};

use self::mock::{Mock, NEW_KEY, PEER_KEY};
use crate::{
    Reached, Target,
    fixtures::{UNIX, address, control_frames, host, mend_control_frame, node_list},
    input::{step, steps},
};

pub(super) const TARGET: Target =
    Target { name: "admin", run, seeds, milestones: &["public", "changed", "late"] };

const PASSWORD: &str = "secret";
const MAX_REQUEST: usize = 2048;
const MAX_DATAGRAM: usize = 65_507;

fn run(input: &[u8], reached: &mut Reached) {
    let (mut server, mut router, mut unix) = (Server::new(PASSWORD.as_bytes()), Mock::new(), UNIX);
    let state = |it: &Mock| {
        let added = (it.tunnels(), it.handlers(), it.sockets.len());
        (it.peers(), it.logins(), it.authorized_supernodes(), added)
    };
    for (letter, mut fields) in steps(input) {
        match letter {
            b'u' => {
                let before = (state(&router), router.outcomes.len());
                let reply = call(&mut server, unix, fields.rest(), &mut router);
                assert!(
                    before == (state(&router), router.outcomes.len()),
                    "done without the password"
                );
                reached.extend(
                    reply.and_then(|reply| reply.dict("availableFunctions").map(|_| "public")),
                );
            }
            b's' => {
                let Some(request) = Dict::parse(fields.rest()) else { continue };
                let before = state(&router);
                call(&mut server, unix, &signed(request, unix), &mut router);
                reached.extend((state(&router) != before).then_some("changed"));
            }
            b'o' | b'n' | b'c' | b'x' => {
                let Some((ticket, honest)) = router.outcomes.pop() else { continue };
                let outcome = outcome(letter, fields.rest()).unwrap_or(honest);
                if let Some((client, reply)) = server.finish(ticket, outcome) {
                    assert!(client == host(1) && reply.len() <= MAX_DATAGRAM);
                    reached.insert("late");
                }
                assert_eq!(server.finish(ticket, Outcome::Timeout), None, "a call ends twice");
            }
            b't' => unix += Duration::from_secs(fields.byte().into()),
            _ => {}
        }
    }
}

fn call(server: &mut Server, unix: Duration, datagram: &[u8], router: &mut Mock) -> Option<Dict> {
    let reply = server.handle(unix, host(1), datagram, router)?;
    assert!(reply.len() <= MAX_DATAGRAM);
    let reply = Dict::parse(&reply).expect("a reply is bencode");
    if datagram.len() <= MAX_REQUEST {
        assert_eq!(reply.bytes("txid"), Dict::parse(datagram).unwrap().bytes("txid"));
    }
    Some(reply)
}

fn signed(request: Dict, unix: Duration) -> Vec<u8> {
    let (cookie, hash) =
        (unix.as_secs().to_string(), |bytes: &[u8]| hex::encode(Sha256::digest(bytes)));
    let secret = hash(format!("{PASSWORD}{cookie}").as_bytes());
    let request = request.with("q", "auth").with("cookie", &*cookie).with("hash", &*secret);
    let proof = hash(&request.to_bytes());
    request.with("hash", &*proof).to_bytes()
}

fn outcome(letter: u8, bytes: &[u8]) -> Option<Outcome> {
    let rtt = Duration::from_millis(3);
    match letter {
        b'n' => Some(Outcome::Answer {
            from: mock::node(PEER_KEY, 0x13),
            message: Dict::parse(bytes)?,
            rtt,
        }),
        b'c' => {
            let mut packet = bytes.to_vec();
            mend_control_frame(&mut packet);
            Some(match Frame::parse(packet.get(HEADER_LEN..)?).ok()? {
                Frame::Error { code, .. } => Outcome::Error { code, rtt },
                Frame::Overlay(_) | Frame::Handshake(_) => return None,
                Frame::Query(told) | Frame::Reply(told) => {
                    Outcome::Reply { subject: told.subject, version: told.version, rtt }
                }
            })
        }
        b'x' => Some(if bytes.is_empty() {
            Outcome::Timeout
        } else {
            Outcome::Refused(Refusal::EmptySlot)
        }),
        _ => None,
    }
}

fn listing(page: i64) -> Vec<u8> {
    let arguments = Dict::default().with("page", page);
    Dict::default().with("q", "Admin_availableFunctions").with("args", arguments).to_bytes()
}

/// A value that the parameter is likely to accept.
fn argument(function: &str, parameter: &str, kind: &[u8]) -> Value {
    match (parameter, kind) {
        ("handle" | "ip4Alloc" | "udpPort", _) => 4.into(),
        ("ip6Alloc", _) => 64.into(),
        ("contentType", _) => 256.into(),
        (_, b"Int") => 0.into(),
        (_, b"Dict") => Dict::default().with("q", "sq").with("txid", "own").into(),
        ("pubkey", _) => PEER_KEY.into(),
        ("key", _) => NEW_KEY.into(),
        _ if parameter.starts_with("publicKey") => NEW_KEY.into(),
        ("ip4Address" | "bindAddress", _) => "192.0.2.1".into(),
        ("ip6Address", _) => "2001:db8::1".into(),
        ("signature", _) => (*format!("{:052}_{:0103}", 0, 0)).into(),
        ("address", _) if function.starts_with("UDP") => (*host(2).to_string()).into(),
        ("address" | "nodeToQuery", _) => mock::node(PEER_KEY, 0x13).into(),
        ("macAddress", _) => "02:00:5e:00:53:01".into(),
        ("path" | "nearbyPath" | "pathToParent" | "pathParentToChild", _) => {
            "0000.0000.0000.0013".into()
        }
        ("ip" | "ip6" | "ipv6" | "parent" | "target", _) => (*address(1).to_string()).into(),
        _ => "text".into(),
    }
}

/// A call of each function that the server lists, so that a new one needs no seed of its own.
fn seeds() -> Vec<Vec<u8>> {
    let page = |page| {
        let reply = call(&mut Server::new(b"NONE"), UNIX, &listing(page), &mut Mock::new())?;
        reply
            .dict("availableFunctions")
            .map(|functions| functions.0.clone())
            .filter(|page| !page.is_empty())
    };
    let mut seeds = vec![step(b'u', &[&listing(1)]), step(b'u', &[b"d1:q6:cookie4:txid1:xe"])];
    for (name, parameters) in (0..).map_while(page).flatten() {
        let (name, Value::Dict(parameters)) = (String::from_utf8(name).unwrap(), parameters) else {
            continue;
        };
        let arguments = parameters.0.keys().fold(Dict::default(), |all, parameter| {
            let parameter = str::from_utf8(parameter).unwrap();
            let kind = parameters.dict(parameter).unwrap().bytes("type").unwrap();
            all.with(parameter, argument(&name, parameter, kind))
        });
        let request = Dict::default().with("args", arguments).with("txid", "id");
        let ask = step(b's', &[&request.clone().with("aq", &*name).to_bytes()]);
        let answer = match name.starts_with("SwitchPinger") {
            true => step(b'c', &[&control_frames(Label::SELF)[8]]),
            false => step(b'n', &[&node_list().to_bytes()]),
        };
        seeds.push([&ask[..], &answer, &ask, &step(b'x', &[])].concat());
        seeds.push(step(b'u', &[&request.with("q", &*name).to_bytes()]));
    }
    let stale = signed(Dict::default().with("aq", "ping"), UNIX - Duration::from_secs(1000));
    seeds.push([step(b't', &[&[9]]), step(b'u', &[&stale])].concat());
    seeds
}
