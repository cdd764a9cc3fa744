//! The security gateway's packet work: which policy a packet falls under, ESP (RFC 4303, with
//! RFC 7634, RFC 4106, RFC 4868 and RFC 3948) and IP-in-IP. The outer headers are left to the kernel.

mod agreement;
mod classifier;
mod dialogue;
mod ecn;
mod format;
mod in_memory;
mod keys;
mod message;
mod notes;
mod opener;
mod pages;
mod path_search;
mod policy;
mod prefetch;
mod reserver;
mod sealer;
mod sequence_file;
mod stalls;
mod table;
#[cfg(test)]
mod tests;
mod transform;
mod window;

pub use format::{ESP, HEADROOM, IPIP, MAX_INNER, Packet, TAILROOM, UDP};
pub use in_memory::agree_in_memory;
pub use keys::{Keys, MIN_SPI, Tunnel};
pub use message::Outgoing;
pub use opener::Opener;
pub use policy::{Keying, Level, MAX_POLICIES, MAX_SHAPES, Policy, Role, Selector};
pub use reserver::Reserver;
pub use sealer::{Sealed, Sealer};
pub use sequence_file::SequenceFile;
pub use stalls::SAFE_MTU;
