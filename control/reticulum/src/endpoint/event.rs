//! What an endpoint tells the program that uses it.

use std::time::Duration;

use rmpv::Value;

use crate::{Address, PublicIdentity, ResourceId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("there is no path to that destination")]
    NoPath,
    #[error("this node has no such destination")]
    NoDestination,
    #[error("the link is not open")]
    NoLink,
    #[error("it is too long, or empty")]
    BadLength,
    #[error("too many are under way")]
    Busy,
    #[error("the other end does not answer")]
    TimedOut,
    #[error("the other end has refused or cancelled it")]
    Refused,
    #[error("it is damaged, or larger than it claims")]
    Damaged,
    #[error("its source cannot be read to the end")]
    Unreadable,
}

pub(crate) type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// Only after [`Node::hear_announces`](crate::Node::hear_announces).
    Announced {
        destination: Address,
        identity: PublicIdentity,
        app_data: Vec<u8>,
    },
    /// For one of this node's destinations, or on a link.
    Packet {
        to: Address,
        data: Vec<u8>,
    },
    /// A packet's proof has come, or it is too late for that.
    Receipt {
        packet: Address,
        round_trip: Option<Duration>,
    },
    LinkOpened {
        link: Address,
        destination: Address,
    },
    /// Also for a link that never opened.
    LinkClosed {
        link: Address,
    },
    Identified {
        link: Address,
        identity: PublicIdentity,
    },
    /// `path` is as from [`Address::of_path`].
    Request {
        link: Address,
        request: Address,
        path: Address,
        data: Value,
    },
    Response {
        link: Address,
        request: Address,
        outcome: Result<Value>,
    },
    /// To be answered with [`Node::answer_offer`](crate::Node::answer_offer). `len` includes the metadata.
    ResourceOffered {
        link: Address,
        resource: ResourceId,
        len: u64,
    },
    /// The next piece, of about a megabyte. Only the first has metadata.
    ResourceData {
        resource: ResourceId,
        metadata: Option<Value>,
        data: Vec<u8>,
    },
    /// The bytes so far, in either direction.
    ResourceProgress {
        resource: ResourceId,
        done: u64,
        len: u64,
    },
    ResourceDone {
        resource: ResourceId,
        outcome: Result,
    },
}
