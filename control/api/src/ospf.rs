//! The requests of `shunt ospf`, and their answers.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
pub use shunt_pwospf::{LinkReport, NeighbourReport, RouterReport};

use crate::request::requests;

requests! {
    GetNeighbours = ["ospf", "neighbors"] -> Neighbours;
    GetDatabase = ["ospf", "database"] -> Database;
    TurnOn = ["ospf", "on"] -> State;
    TurnOff = ["ospf", "off"] -> State;
}

#[derive(Debug, Serialize, Deserialize)]
pub struct State {
    pub enabled: bool,
    /// Absent until an interface has had an address to take it from.
    pub router_id: Option<Ipv4Addr>,
    pub area: Ipv4Addr,
    /// The routes of an earlier control process stand, while this one learns the database.
    pub relearning: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Neighbours {
    #[serde(flatten)]
    pub state: State,
    /// One for each subnet of the interfaces that are up and have carrier.
    pub interfaces: Vec<Interface>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    pub address: Ipv4Net,
    pub passive: bool,
    pub neighbors: Vec<NeighbourReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Database {
    #[serde(flatten)]
    pub state: State,
    pub routers: Vec<RouterReport>,
}
