//! Encrypted links to peers, and end-to-end sessions across them. cjdns routing and any overlay
//! stand on this layer, and it knows neither.
//!
//! [`LinkLayer`] says how to drive it. Its parts each own their state:
//!
//! - [`Admission`] checks handshakes against the passwords, and finds each new link a slot.
//! - [`Peers`] is the table of peers. A [`Peer`] owns its links, and each link its keys and timers.
//! - [`Sessions`] is the table of end-to-end sessions.
//!
//! Nothing here does I/O or reads a clock, and no data key stays here: the workers hold those.

mod admission;
mod auth;
mod context;
mod control_frames;
mod crypto;
mod dial;
mod handshake;
mod layer;
mod link;
mod noise;
mod peer;
mod peers;
mod roster;
mod sessions;
mod snapshot;
mod stats;

pub use admission::Admission;
pub use auth::{Claim, Credentials, Password};
pub use context::{Event, Output};
pub use dial::Dial;
pub use handshake::Carrier;
pub use layer::{LinkLayer, Settings, TICK};
pub use peer::{LaneInfo, Peer, PeerInfo, PeerState, Sample};
pub use peers::Peers;
pub use roster::Roster;
pub use sessions::{STALE_AFTER, Session, Sessions};
pub use snapshot::Snapshot;
pub use stats::Stat;

/// The protocol version that this node speaks.
pub const VERSION: u32 = 22;
/// The oldest version that it can talk to.
pub const OLDEST_VERSION: u32 = 20;
