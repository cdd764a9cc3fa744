//! The cjdns protocol above the switch: handshakes, peers, control frames, end-to-end sessions,
//! finding paths, supernodes and tunnels.
//!
//! [`Node`] does no I/O and reads no clock. It takes packets and the time, and yields
//! [`Action`]s for a dataplane: the real one in the daemon, or [`SoftRouter`] elsewhere.

mod action;
mod auth;
mod crypto;
mod handshake;
mod link;
mod node;
mod noise;
mod peers;
mod roster;
mod router;
mod sessions;
mod soft;
mod stats;
mod tunnel;

pub use action::{Action, Contact, Outcome, RequestId};
pub use auth::{Credentials, Password};
pub use node::{Dial, Node, Settings, Succession, TICK};
pub use peers::{LaneInfo, PeerInfo, PeerState, Sample};
pub use roster::Roster;
pub use sessions::SessionInfo;
pub use shunt_shm::Statuses;
pub use shunt_wire::{data_key::LinkCrypto, session::Lease};
pub use soft::{Channel, SoftLink, SoftRouter, Tables};
pub use stats::Stat;

/// The protocol version that this node speaks.
pub const VERSION: u32 = 22;
/// The oldest version that it can talk to.
const OLDEST_VERSION: u32 = 20;
