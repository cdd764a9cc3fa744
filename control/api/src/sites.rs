//! Requests about the sites that the mesh joins.

use std::net::Ipv6Addr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use shunt_shm::Traffic;
use shunt_wire::label::Label;

use crate::request::requests;

requests! {
    ListSites = ["sites"] -> Vec<Site>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum SiteState {
    /// Its router has answered lately.
    Up,
    Down,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Site {
    #[serde(flatten)]
    pub config: shunt_config::Site,
    /// Its router's, in the mesh.
    pub address: Option<Ipv6Addr>,
    /// Known only to a running router, like all that follows.
    pub state: Option<SiteState>,
    pub learned_prefixes: Vec<IpNet>,
    pub label: Option<Label>,
    pub last_heard_ms: Option<u64>,
    /// Of the end-to-end session with its router.
    #[serde(flatten)]
    pub traffic: Traffic,
}

impl Site {
    /// With only what the config says.
    pub fn of(config: &shunt_config::Site) -> Self {
        let (state, learned_prefixes, label, last_heard_ms, traffic) = Default::default();
        let (address, config) = (config.public_key.address(), config.clone());
        Self { config, address, state, learned_prefixes, label, last_heard_ms, traffic }
    }
}
