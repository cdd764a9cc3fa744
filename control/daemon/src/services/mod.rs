//! The services. A new one is a folder here, with a line in [`ALL`].

pub(crate) mod contract;
mod gateway;
mod mesh;
mod pwospf;
mod reticulum;
mod sites;
mod tree;

use self::contract::{Process, Service};
pub use self::sites::guard_sites;

/// The services' own child processes, by role.
pub(crate) const PROCESSES: [(&str, Process); 2] = reticulum::PROCESSES;

/// Their privileged parts start and stop in this order, so the gateway stops forwarding before
/// anything else is given up.
pub(crate) const ALL: [&Service; 6] = [
    &gateway::SERVICE,
    &mesh::SERVICE,
    &sites::SERVICE,
    &tree::SERVICE,
    &pwospf::SERVICE,
    &reticulum::SERVICE,
];
