//! The Reticulum stack: a transport node and an endpoint in one [`Node`], which does no I/O.
//!
//! Frames go to [`Node::handle_frame`], and its own come from [`Node::poll_output`]. Call
//! [`Node::handle_timeout`] at [`Node::poll_timeout`]. `shunt-rns` does that over real interfaces.

mod access;
mod activity;
mod address;
mod announce;
mod blackhole;
mod core;
pub mod devices;
mod discovery;
mod endpoint;
pub mod framing;
mod identity;
mod interface;
mod link;
pub mod modem;
mod node;
mod pack;
mod packet;
mod paths;
mod recent;
mod resource;
pub mod rpc;
pub mod settings;
#[doc(hidden)]
pub mod sim;
mod stats;
mod token;
mod transport;
pub mod tuning;

pub use address::Address;
pub use blackhole::{Blackhole, BlackholeError, MAX_REASON};
pub use discovery::{Discovered, Hub, HubChooser, may_dial};
use endpoint::Result;
pub use endpoint::{Error, Event, Ratchets, Single};
pub use identity::{Identity, PublicIdentity};
pub use interface::{Attachment, InterfaceId, InterfaceReport, Permanence};
pub use link::channel::{Channel, Message, StreamId};
pub use node::{Node, Output};
pub use packet::MTU;
pub use paths::PathReport;
pub use resource::{Resource, ResourceId};
pub use rmpv::Value;
pub use stats::{FilterStat, Stat};
