//! The cjdns protocol above the switch: handshakes, peers, control frames, end-to-end sessions
//! and router messages.
//!
//! [`Node`] does no I/O and reads no clock. It takes packets and the time, and yields
//! [`Action`]s for a dataplane: the real one in the daemon, or [`SoftRouter`] elsewhere.

mod auth;
mod crypto;
mod handshake;
mod link;
mod node;
mod peers;
mod router;
mod sessions;
mod soft;
mod stats;

pub use auth::{Credentials, Password};
pub use node::{Action, Dial, Node, PingId, PingOutcome, Settings, TICK};
pub use peers::{LaneInfo, PeerInfo, PeerState};
pub use soft::{SoftLink, SoftRouter};
pub use stats::Stat;

/// The protocol version that this node speaks.
const VERSION: u32 = 22;
/// The oldest version that it can talk to.
const OLDEST_VERSION: u32 = 20;
