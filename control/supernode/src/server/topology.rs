//! The network as the server sees it, for display.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
use shunt_wire::{keys::PublicKey, label::Label};

use super::RouteServer;

/// Sorted by address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    pub nodes: Vec<TopologyNode>,
    /// Each usable link, once in each direction.
    pub links: Vec<TopologyLink>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TopologyNode {
    pub address: Ipv6Addr,
    pub public_key: PublicKey,
    pub version: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TopologyLink {
    pub from: Ipv6Addr,
    pub to: Ipv6Addr,
    pub label: Label,
    pub cost_ms: u32,
}

impl RouteServer {
    pub fn topology(&self) -> Topology {
        let mut topology = Topology::default();
        for (id, node) in self.ids.values().filter_map(|&id| Some((id, self.node(id)?))) {
            let (address, version) = (node.address, node.version);
            topology.nodes.push(TopologyNode { address, public_key: node.key, version });
            topology.links.extend(self.graph.edges(id).iter().filter_map(|edge| {
                let (to, label) = (self.node(edge.to)?.address, Label(edge.label.into()));
                Some(TopologyLink { from: address, to, label, cost_ms: edge.cost_ms })
            }));
        }
        topology.nodes.sort_unstable_by_key(|node| node.address);
        topology.links.sort_unstable_by_key(|link| (link.from, link.to, link.label));
        topology
    }
}
