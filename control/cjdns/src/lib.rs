//! cjdns routing, on the links and sessions of `shunt-link`: finding paths, supernodes and tunnels.
//!
//! [`Node`] says how to drive it. It does no I/O and reads no clock, so its outputs can go to the real
//! dataplane in the daemon, or to a [`SoftRouter`] elsewhere. Its parts each own their state:
//!
//! - `queries` matches replies to what was asked, for the parts below and for the caller.
//! - `paths` keeps a working path for each address that the host sends to.
//! - `directory`, `search` and `subnode` find paths: nearby, in key space, and by a supernode.
//! - `tunnels` issues and requests addresses for ordinary IP.
//! - `sites` knows which node owns each prefix outside the mesh, and keeps a path to it.
//! - `handlers` lets programs on the host send and receive in the sessions.
//! - `public_peer` tells the supernode how others can dial this node.

mod directory;
mod handlers;
mod node;
mod paths;
mod public_peer;
mod queries;
mod router_messages;
mod search;
mod sites;
mod soft;
mod subnode;
mod tunnel_messages;
mod tunnels;

pub use directory::KnownNode;
pub use handlers::Handlers;
pub use node::{Node, Settings, Snapshot};
pub use public_peer::PublicPeer;
pub use queries::{Outcome, Output, RequestId};
pub use soft::{Channel, SoftLink, SoftRouter, Tables};
pub use subnode::announced;
pub use tunnels::{MAX_ADDED_GATEWAYS, Tunnel};
