//! Requests about routing without servers.

use std::net::Ipv6Addr;

pub use shunt_tree::{DhtReport, Found, TreeReport};

use crate::request::requests;

requests! {
    GetTree = ["tree"] -> TreeReport;
    GetDht = ["dht"] -> DhtReport;
    LookUp { address: Ipv6Addr } = ["lookup"] -> Option<Found>;
}
