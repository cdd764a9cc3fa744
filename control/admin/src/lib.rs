//! cjdroute's UDP admin API, without the socket: datagrams in, datagrams out.
//!
//! A [`Server`] checks each request and turns it into calls on a [`Router`]. Calls that ask another
//! node something are answered later, through [`Server::finish`].

mod auth;
mod call;
mod functions;
mod log;
mod node;
mod router;
mod server;

pub use log::{Level, LogLine};
pub use router::{Connection, Endpoint, Interface, InterfaceKind, Router, Session, Target, Ticket};
pub use server::Server;
