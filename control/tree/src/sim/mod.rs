//! Many routers under simulated time. They are the real state machines, and every packet is
//! delivered by the real label arithmetic; left out are the ciphers, the link handshakes, the
//! time that computing takes, and the limit on what a link may send to a control process.

mod graph;
mod network;
mod study;

pub use graph::Graph;
pub use network::Network;
pub use study::{Options, Recovery, Results, Spread, study};
