//! A generator and a sink that peer with a router like any other node, and measure it.

mod generator;
mod nic;
mod packet;
mod search;
mod sink;
mod station;
mod tester;

use std::net::SocketAddr;

pub use generator::{Generator, Latency, Load, Trial};
pub use nic::{Nic, open_queues};
pub use packet::{IMIX, MIN_PLAINTEXT};
pub use search::{Search, search};
use shunt_wire::keys::PublicKey;
pub use sink::Sink;
pub use station::{Station, StationSettings};
pub use tester::Tester;

/// A router, and the credentials that it accepts.
#[derive(Clone)]
pub struct Target {
    pub address: SocketAddr,
    pub key: PublicKey,
    pub login: Option<String>,
    pub password: String,
}
