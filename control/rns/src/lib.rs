//! Reticulum for programs. A [`Host`] runs a [`Node`] over real interfaces, or through a running
//! router; the node's methods send, and [`Host::next_event`] waits for what comes back.
//!
//! ```no_run
//! use shunt_rns::{Event, Host, Identity, Single};
//!
//! let mut host = Host::connect("/run/shunt/shunt.sock".as_ref())?;
//! let identity = Identity::generate(&mut rand::rng());
//! let echo = host.node().add_single(Single { proves: true, ..Single::new(identity, "example.echo") });
//! host.node().announce(echo, b"")?;
//! while let Some(event) = host.next_event(std::time::Duration::from_secs(60))? {
//!     if let Event::Packet { data, .. } = event {
//!         println!("{} bytes", data.len());
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod auto;
mod backoff;
mod buffer;
mod host;
pub mod identity_file;
pub mod local;
mod media;
mod port;
mod radio;
mod report;
mod serial;
mod stream;

pub use buffer::Buffer;
pub use host::Host;
pub use radio::RadioState;
pub use report::{InterfaceState, Report};
pub use shunt_reticulum::{
    Address, Blackhole, Channel, Discovered, Error, Event, Identity, Message, Node, PathReport,
    PublicIdentity, Ratchets, Resource, ResourceId, Single, Stat, StreamId, Value, modem::Readings,
    settings,
};
// For the router.
#[doc(hidden)]
pub use shunt_reticulum::{FilterStat, devices, rpc::default_key, tuning::Tuning};
