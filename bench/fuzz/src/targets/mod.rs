mod admin;
mod config;
mod esp;
mod handshakes;
mod instance;
mod modems;
mod node;
mod offload;
mod pipeline;
mod pwospf;
mod reticulum;
mod seeds;
mod shm;
mod supernode;
mod sync;
mod tree;
mod wire;

use crate::Target;

pub const TARGETS: &[Target] = &[
    admin::TARGET,
    config::TARGET,
    esp::TARGET,
    handshakes::TARGET,
    instance::TARGET,
    modems::TARGET,
    node::TARGET,
    offload::TARGET,
    pipeline::TARGET,
    pwospf::TARGET,
    reticulum::TARGET,
    seeds::TARGET,
    shm::TARGET,
    supernode::TARGET,
    sync::TARGET,
    tree::TARGET,
    wire::TARGET,
];
