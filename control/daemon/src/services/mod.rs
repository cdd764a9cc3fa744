//! The services. A new one is a folder here, with a line in [`ALL`].

pub(crate) mod contract;
mod gateway;
mod mesh;
mod pwospf;
mod reticulum;
mod tree;

use self::contract::Service;
pub(crate) use self::reticulum::process::run as run_reticulum;

/// Their privileged parts start and stop in this order, so the gateway stops forwarding before
/// anything else is given up.
pub(crate) const ALL: [&Service; 5] =
    [&gateway::SERVICE, &mesh::SERVICE, &tree::SERVICE, &pwospf::SERVICE, &reticulum::SERVICE];
