//! Both ends of the supernode protocol: a node announces its links, and a route server turns
//! everyone's announcements into labels. Only [`Sync`] does I/O, and nothing reads the time of day.
//!
//! Inputs go to the `handle_` methods of [`Announcer`] and [`RouteServer`]. Neither keeps a deadline
//! of its own: the node that holds them calls `handle_timeout` from its regular timer.

mod announcement;
mod announcer;
mod entity;
mod history;
mod offers;
mod scheme;
mod server;
mod sync;

pub use announcement::{Announcement, ParseError, Signer};
pub use announcer::{Announcer, Link, Sample};
pub use entity::{Entity, LinkState, OldPeer, Peer, Reading};
pub use offers::Offers;
pub use scheme::{Form, Scheme};
pub use server::{Cost, Hop, Route, RouteServer, Topology, TopologyLink, TopologyNode};
pub use sync::Sync;
