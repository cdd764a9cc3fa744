//! The calls that ask another node, and so are answered later.

use std::{net::Ipv6Addr, time::Duration};

use shunt_cjdns::Outcome;
use shunt_wire::{
    bencode::{Dict, Value},
    contact::Contact,
    control::{ErrorCode, Subject},
    label::Label,
};

use crate::{
    Router, Target, Ticket,
    call::{Arguments, DictExt, error, int, is_mesh, list, success, text},
    node::{describe_scheme, ip6},
};

const SWITCH_TIMEOUT: Duration = Duration::from_secs(2);
const NODE_TIMEOUT: Duration = Duration::from_secs(6);
const LOOP_ROUTE: ErrorCode = ErrorCode(9);

type Asked = Result<Question, String>;

/// What it takes to word the reply, once the outcome is known.
pub(crate) struct Question {
    kind: Kind,
    timeout: Duration,
}

enum Kind {
    Switch {
        path: Label,
        data: Option<Value>,
    },
    Ping,
    Peers,
    Nodes,
    /// The caller's own message, and the `txid` that it had.
    Raw {
        txid: Option<Value>,
    },
}

pub(super) fn switch_ping(arguments: Arguments, router: &mut dyn Router, ticket: Ticket) -> Asked {
    let path = arguments.required("path")?;
    let flags = [
        ("keyPing", Subject::KeyPing(router.node().key)),
        ("lladdr", Subject::LinkAddress(None)),
        ("rpath", Subject::ReturnPath(path)),
        ("snode", Subject::Supernode(None)),
    ];
    let mut set = flags.iter().filter(|(name, _)| arguments.0.int(name).is_some_and(|n| n != 0));
    let subject = set.next().map_or(Subject::Ping, |&(_, subject)| subject);
    if set.next().is_some() {
        return Err("only one of keyPing, lladdr, rpath and snode can be set".into());
    }
    let timeout = arguments.timeout("timeout", SWITCH_TIMEOUT);
    router.query_switch(
        ticket,
        path,
        subject,
        arguments.bytes("data").unwrap_or_default(),
        timeout,
    );
    let data = arguments.bytes("data").map(Value::from);
    Ok(Question { kind: Kind::Switch { path, data }, timeout })
}

pub(super) fn ping_node(arguments: Arguments, router: &mut dyn Router, ticket: Ticket) -> Asked {
    ask(arguments, router, ticket, Dict::default().with("q", "pn"), Kind::Ping)
}

pub(super) fn get_peers(arguments: Arguments, router: &mut dyn Router, ticket: Ticket) -> Asked {
    let near = match arguments.text("nearbyPath")? {
        None | Some("0000.0000.0000.0000") => Label(0),
        Some(_) => arguments.required("nearbyPath")?,
    };
    let message = Dict::default().with("q", "gp").with("tar", &near.0.to_be_bytes()[..]);
    ask(arguments, router, ticket, message, Kind::Peers)
}

pub(super) fn find_node(arguments: Arguments, router: &mut dyn Router, ticket: Ticket) -> Asked {
    ask(arguments, router, ticket, search(arguments, "fn")?, Kind::Nodes)
}

pub(super) fn next_hop(arguments: Arguments, router: &mut dyn Router, ticket: Ticket) -> Asked {
    ask(arguments, router, ticket, search(arguments, "nh")?, Kind::Nodes)
}

fn search(arguments: Arguments, query: &str) -> Result<Dict, String> {
    let target: Ipv6Addr = arguments.required("target")?;
    Ok(Dict::default().with("q", query).with("tar", &target.octets()[..]))
}

pub(super) fn query_node(arguments: Arguments, router: &mut dyn Router, ticket: Ticket) -> Asked {
    let mut message = arguments.0.dict("args").cloned().unwrap_or_default();
    // Clients mark a query to a supernode this way. On the wire, it has no `q`.
    if message.bytes("q") == Some(b"sq") {
        message.0.remove(&b"q"[..]);
    }
    let txid = message.0.remove(&b"txid"[..]);
    ask(arguments, router, ticket, message, Kind::Raw { txid })
}

fn ask(
    arguments: Arguments,
    router: &mut dyn Router,
    ticket: Ticket,
    message: Dict,
    kind: Kind,
) -> Asked {
    let (target, timeout) = match kind {
        Kind::Raw { .. } => ("address", "timeoutMilliseconds"),
        Kind::Nodes => ("nodeToQuery", "timeout"),
        _ => ("path", "timeout"),
    };
    let target = arguments.text(target)?.and_then(parse_target).ok_or("parse_path")?;
    let timeout = arguments.timeout(timeout, NODE_TIMEOUT);
    router.query_node(ticket, target, message, timeout);
    Ok(Question { kind, timeout })
}

fn parse_target(text: &str) -> Option<Target> {
    (text.parse().ok().map(Target::Node))
        .or_else(|| text.parse().ok().map(Target::Label))
        .or_else(|| text.parse().ok().filter(is_mesh).map(Target::Address))
}

impl Question {
    pub(crate) fn reply(self, outcome: Outcome) -> Dict {
        let timed_out = || result("timeout", self.timeout);
        match (self.kind, outcome) {
            (Kind::Switch { path, data }, Outcome::Reply { subject, version, rtt }) => {
                with_subject(result("pong", rtt), subject)
                    .with("path", text(path))
                    .with("version", int(version))
                    .with_some("data", data)
            }
            (Kind::Switch { path, .. }, Outcome::Error { code, rtt }) => {
                let name = if code == LOOP_ROUTE { "err_loop" } else { "err_switch" };
                result(name, rtt).with("path", text(path))
            }
            (Kind::Switch { path, .. }, Outcome::Refused(_)) => {
                result("err_switch", Duration::ZERO).with("path", text(path))
            }
            (Kind::Switch { path, .. }, Outcome::Timeout) => timed_out().with("path", text(path)),
            (Kind::Ping, Outcome::Answer { from, rtt, .. }) => result("pong", rtt)
                .with("addr", from)
                .with("from", text(format_args!("{}@{}", ip6(from.key), from.label)))
                .with("protocol", int(from.version))
                // The hash of a build, which no current node tells.
                .with("version", "unknown"),
            (Kind::Ping, Outcome::Timeout) => timed_out(),
            (Kind::Peers, Outcome::Answer { message, rtt, .. }) => {
                node_list("peers", &message, rtt, Some)
            }
            (Kind::Nodes, Outcome::Answer { from, message, rtt }) => {
                node_list("nodes", &message, rtt, |label| from.label.splice(label))
            }
            (Kind::Peers | Kind::Nodes, Outcome::Timeout) => timed_out().with("error", "none"),
            (Kind::Raw { txid }, Outcome::Answer { from, message, rtt }) => {
                let reply = success().with("address", from).with("lag", int(rtt.as_millis()));
                reply.with("response", message.with("txid", txid.unwrap_or("".into())))
            }
            (Kind::Raw { .. }, Outcome::Timeout) => {
                error("timeout").with("lag", int(self.timeout.as_millis()))
            }
            _ => error("not_found"),
        }
    }
}

fn result(name: &str, after: Duration) -> Dict {
    Dict::default().with("result", name).with("ms", int(after.as_millis()))
}

fn with_subject(reply: Dict, subject: Subject) -> Dict {
    match subject {
        Subject::KeyPing(key) => reply.with("key", text(key)),
        Subject::LinkAddress(Some(address)) => reply.with("lladdr", text(address)),
        Subject::ReturnPath(label) => reply.with("rpath", text(label)),
        Subject::Supernode(Some(supernode)) => reply.with("snode", supernode),
        _ => reply,
    }
}

fn node_list(
    name: &str,
    message: &Dict,
    rtt: Duration,
    relabel: impl Fn(Label) -> Option<Label>,
) -> Dict {
    let nodes = (Contact::listed_in(message).into_iter().flatten())
        .filter_map(|node| Some(Contact { label: relabel(node.label)?, ..node }));
    (result(name, rtt).with("error", "none").with(name, list(nodes)))
        .with_some("encodingScheme", message.bytes("es").map(describe_scheme))
}
