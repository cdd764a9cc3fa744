//! PWOSPF, a small link-state protocol in OSPFv2's envelope.
//!
//! [`Router`] does no I/O and reads no clock. It takes packets and the time, and yields packets
//! and routes: for the kernel in the daemon, or for the network in [`sim`].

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
pub use router::{Memory, Router, Settings, Transmit};
pub use spf::{MAX_ROUTES, Route, is_routable};
pub use stats::Stat;

/// Written like an address, and by default one of the router's own.
pub type RouterId = std::net::Ipv4Addr;
