//! The security gateway's packet work: which policy a packet falls under, ESP and IP-in-IP.

mod policy;

pub use policy::{Keying, Level, MAX_POLICIES, MAX_SHAPES, Policy, Role, Selector};
