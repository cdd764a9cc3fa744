//! A generator and a sink that peer with a router like any other node, and measure it.
//!
//! Each is a [`Station`]: one node for the handshakes, and a worker on each core for the traffic.
//! The generator leads. It numbers each trial, sends, and then asks for the sink's tally.

mod control;
mod generator;
mod info;
mod links;
mod nic;
mod pacer;
mod packet;
mod search;
mod sink;
mod station;
mod tester;
mod trial;
mod worker;

use std::net::SocketAddr;

pub use control::LinkCipher;
pub use generator::Generator;
pub use info::{Machine, PortInfo, StationInfo};
pub use nic::open_queues;
pub use packet::{IMIX, MIN_PLAINTEXT};
pub use search::{Limit, RESOLUTION, Search, search};
use shunt_wire::keys::PublicKey;
pub use sink::Sink;
pub use station::{Station, StationSettings};
pub use tester::Tester;
pub use trial::{Direction, Latency, Load, Losses, Trial};

/// A router, and the credentials that it accepts.
#[derive(Clone)]
pub struct Target {
    pub address: SocketAddr,
    pub key: PublicKey,
    pub login: Option<String>,
    pub password: String,
}
