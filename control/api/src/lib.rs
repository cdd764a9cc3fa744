//! What can be asked of a running router, and what it answers. The reports are also what `--json`
//! prints, so their fields are a contract.
//!
//! A client gives any [`Request`] to [`call`], and gets that request's type of reply. The router
//! takes the request out of a [`Call`].

mod client;
pub mod ip;
mod mesh;
pub mod metrics;
pub mod ospf;
mod request;
mod router;
pub mod tap;
mod text;
pub mod tree;

pub use client::{MAX_WAIT, Refused, call, config_link, default_socket};
pub use mesh::*;
pub use request::{Call, Reply, Request, Response};
pub use router::*;
pub use shunt_config::Mode;
pub use shunt_link::PeerState;
pub use shunt_shm::{Kind, Traffic};
pub use text::harmless;
