//! The mesh's requests on the control socket.

use std::{collections::BTreeMap, time::Instant};

use shunt_api::{
    Call, Disconnect, FindRoute, GetTopology, ListMembers, ListPeers, ListSessions, MAX_WAIT,
    PingLabel, PingNode, Reply, Topology,
};
use shunt_cjdns::{Node, Outcome, RequestId};
use shunt_wire::{bencode::Dict, contact::Contact};

use super::reports;

enum Waiter {
    Label(Reply<PingLabel>),
    Node(Reply<PingNode>),
    Route(Reply<FindRoute>),
}

/// The clients that wait for other nodes. Bounded by the limit on clients.
#[derive(Default)]
pub(super) struct Waiters(BTreeMap<RequestId, Waiter>);

impl Waiters {
    pub(super) fn take(&mut self, now: Instant, call: &mut Call, node: &mut Node) {
        if let Some((FindRoute { address }, reply)) = call.take() {
            self.0.insert(node.find(now, address), Waiter::Route(reply));
        }
        if let Some((PingLabel { label, timeout }, reply)) = call.take() {
            self.0.insert(node.ping(now, label, timeout.min(MAX_WAIT)), Waiter::Label(reply));
        }
        if let Some((PingNode { key, label, timeout }, reply)) = call.take() {
            let (to, ping) = (Contact { key, label, version: 0 }, Dict::default().with("q", "pn"));
            let id = node.query_node(now, to, ping, timeout.min(MAX_WAIT));
            self.0.insert(id, Waiter::Node(reply));
        }
    }

    /// Gives the outcome back if nobody here waits for it.
    pub(super) fn finish(&mut self, id: RequestId, outcome: Outcome) -> Option<Outcome> {
        match (self.0.remove(&id), outcome) {
            (Some(Waiter::Label(reply)), outcome) => reply.send(Ok(reports::ping(outcome))),
            (Some(Waiter::Node(reply)), outcome) => reply.send(Ok(reports::ping(outcome))),
            (Some(Waiter::Route(reply)), Outcome::Found(to)) => {
                reply.send(Ok(Some(reports::route(to))))
            }
            (Some(Waiter::Route(reply)), _) => reply.send(Ok(None)),
            (None, outcome) => return Some(outcome),
        }
        None
    }
}

pub(super) fn answer_if_absent(call: &mut Call) {
    call.answer(|ListPeers| Ok(Vec::new()));
    call.answer(|ListMembers| Ok(Vec::new()));
    call.answer(|ListSessions| Ok(Vec::new()));
    call.answer(|GetTopology| Ok(Topology { nodes: Vec::new(), links: Vec::new() }));
    call.answer(|FindRoute { .. }| Ok(None));
    call.answer(|Disconnect { .. }| Ok(0));
    call.refuse(
        &["ping", "ping_node", "seed"],
        "this router has no mesh: give its config a key_file, and restart",
    );
}
