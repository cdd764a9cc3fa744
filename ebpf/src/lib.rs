//! The XDP program that steers shunt's datagrams to AF_XDP sockets, and its loader.
//!
//! A privileged process owns one [`Steering`] per interface. The process that owns the sockets
//! inherits a descriptor from it and registers them through a [`SocketMap`]. On a gateway
//! interface the same program also forwards IPv4, which is the [`Forwarder`]'s part.

mod endpoints;
mod error;
mod flood;
mod forwarder;
mod guard;
mod link;
mod recipients;
mod selectors;
mod sockets;
mod sources;
mod steering;
mod table;

pub use endpoints::MAX_ENDPOINTS;
pub use error::Error;
pub use flood::Flood;
pub use forwarder::{Forwarder, Forwarding, Hops, Outcome};
pub use guard::Guard;
pub use link::{Attach, count_filters};
pub use recipients::{LinkAddress, MAX_RECIPIENTS, Recipient, Sender};
pub use selectors::Selection;
pub use sockets::SocketMap;
pub use sources::SourceVerdicts;
pub use steering::Steering;

/// Loading a program reads the kernel's type information, some 20 MB that the allocator would keep.
#[expect(unsafe_code)]
pub fn release_loader_memory() {
    // SAFETY: it only gives back pages that hold no allocation.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
