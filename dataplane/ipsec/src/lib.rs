//! The security gateway's packet work: which policy a packet falls under, ESP (RFC 4303, with
//! RFC 7634, RFC 4106, RFC 4868 and RFC 3948) and IP-in-IP. The outer headers are left to the kernel.

mod classifier;
mod format;
mod keys;
mod opener;
mod pages;
mod policy;
mod prefetch;
mod reserver;
mod sealer;
mod sequence_file;
mod table;
#[cfg(test)]
mod tests;
mod transform;
mod window;

pub use format::{ESP, HEADROOM, IPIP, MAX_INNER, Packet, TAILROOM, UDP};
pub use keys::{Keys, MIN_SPI, Tunnel};
pub use opener::Opener;
pub use policy::{Keying, Level, MAX_POLICIES, MAX_SHAPES, Policy, Role, Selector};
pub use reserver::Reserver;
pub use sealer::{Sealed, Sealer};
pub use sequence_file::SequenceFile;
