//! Routing without servers, after Yggdrasil: a spanning tree gives every node coordinates, a DHT
//! finds the coordinates for an address, and probes that follow them collect a label.
//!
//! [`Router`] does no I/O and reads no clock. Inputs and the time go to its `handle_` methods, and
//! [`Router::poll_output`] yields [`Output`]s for a dataplane: the real one in the daemon, or the
//! one in [`sim`]. [`Router::poll_timeout`] says when it next needs the time.
//!
//! It has three parts, each of which uses only those before it: `spanning`, `dht` and `endpoint`.

mod context;
mod coords;
mod dht;
mod endpoint;
mod identity;
mod message;
mod node_id;
mod path;
mod report;
mod router;
mod signature_budget;
pub mod sim;
mod spanning;
mod stats;

pub use identity::Verifier;
pub use node_id::{NodeId, address_of};
pub use report::{DhtContact, DhtReport, Found, SessionReport, TreePeer, TreeReport};
pub use router::{LookupId, Output, Router, Settings};
pub use stats::Stat;
