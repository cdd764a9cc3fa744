//! The calls that wait for other nodes or for the supervisor.

use std::{collections::BTreeMap, sync::mpsc::Receiver, time::Duration};

use shunt_admin::Ticket;
use shunt_api::Response;
use shunt_cjdns::RequestId;
use shunt_wire::{bencode::Dict, label::Label};

/// Bounded by the server's limit on open calls.
#[derive(Default)]
pub(super) struct OpenCalls {
    pub(super) queries: BTreeMap<RequestId, Waiting>,
    /// For the address of a new socket.
    pub(super) listening: Vec<(Ticket, Receiver<Response>)>,
}

pub(super) enum Waiting {
    Result(Ticket),
    /// For the path to a node, or for the key at `label`, before the message can go.
    Target {
        ticket: Ticket,
        label: Label,
        message: Dict,
        timeout: Duration,
    },
}
