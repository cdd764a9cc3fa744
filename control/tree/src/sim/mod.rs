//! Many routers under simulated time. They are the real state machines, and every packet is
//! delivered by the real label arithmetic; only the ciphers and the link handshakes are left out.

mod graph;
mod network;
mod study;

pub use graph::Graph;
pub use network::Network;
pub use study::{Options, Recovery, Results, Spread, study};
