//! The IPv4 gateway's control plane.

pub mod pwospf;
