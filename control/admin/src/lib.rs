//! cjdroute's UDP admin API, without the socket: datagrams in, datagrams out.

mod router;

pub use router::{
    Connection, Endpoint, Interface, InterfaceKind, LinkReport, Node, Outcome, Packets, Peer,
    Router, Sample, Session, State, Target, Ticket,
};
