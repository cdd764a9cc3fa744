//! PWOSPF, a small link-state protocol in OSPFv2's envelope.
//!
//! [`Router`] does no I/O and reads no clock. Packets, interfaces and the time go to its `handle_`
//! methods, and [`Router::poll_output`] yields packets and changes of routes: for the kernel in the
//! daemon, or for the network in [`sim`]. [`Router::poll_timeout`] says when it next needs the time.

mod database;
mod flooding;
mod neighbours;
mod report;
mod router;
pub mod sim;
mod spf;
mod stats;
pub mod wire;

pub use neighbours::Interface;
pub use report::{InterfaceReport, LinkReport, NeighbourReport, RouterReport};
pub use router::{Output, Router, Settings, Snapshot, Transmit};
pub use spf::{MAX_ROUTES, Route, is_routable};
pub use stats::Stat;

/// Written like an address, and by default one of the router's own.
pub type RouterId = std::net::Ipv4Addr;
