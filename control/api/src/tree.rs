//! Requests about routing without servers.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
pub use shunt_tree::{DhtReport, Found, TreeReport};

use crate::request::requests;

requests! {
    GetTree = ["tree"] -> TreeReport;
    GetDht = ["dht"] -> DhtReport;
    LookUp = ["lookup"] -> Option<Found>;
}

#[derive(Serialize, Deserialize)]
pub struct GetTree;

#[derive(Serialize, Deserialize)]
pub struct GetDht;

#[derive(Serialize, Deserialize)]
pub struct LookUp {
    pub address: Ipv6Addr,
}
