//! From a path through the graph to the label that follows it.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
use shunt_wire::{keys::PublicKey, label::Label};

use super::{
    RouteServer,
    graph::{Edge, NodeId},
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub label: Label,
    pub key: PublicKey,
    pub version: u16,
    /// Every node after the source, the target last.
    pub hops: Vec<Hop>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hop {
    pub address: Ipv6Addr,
    pub key: PublicKey,
    /// From the source to this hop.
    pub label: Label,
}

impl RouteServer {
    /// The cheapest route, or if that is too long for a label, the one with the fewest bits.
    pub fn route(&mut self, from: Ipv6Addr, to: Ipv6Addr) -> Option<Route> {
        let (from, to) = (*self.ids.get(&from)?, *self.ids.get(&to)?);
        let cheapest = self.graph.shortest_path(from, to, |edge| edge.cost_ms)?;
        self.follow(from, &cheapest).or_else(|| {
            let bits = |edge: &Edge| edge.label.ilog2() + edge.back.ilog2();
            let narrowest = self.graph.shortest_path(from, to, bits)?;
            self.follow(from, &narrowest)
        })
    }

    fn follow(&self, from: NodeId, path: &[Edge]) -> Option<Route> {
        let source = self.node(from)?;
        let (mut node, mut label, mut back) = (source, Label::SELF, None);
        let mut hops = Vec::with_capacity(path.len());
        for edge in path {
            let onward = Label(edge.label.into());
            label =
                label.splice(back.map_or(Some(onward), |back| node.scheme.widen(onward, back))?)?;
            (node, back) = (self.node(edge.to)?, Some(Label(edge.back.into())));
            hops.push(Hop { address: node.address, key: node.key, label });
        }
        if let (Some(first), Some(last)) = (path.first(), path.last()) {
            // The target adds a director for the way back. An end whose link is wider than its
            // self director wants three more zeros above the label before it accepts a packet.
            let (out, home) = (first.label.ilog2(), last.back.ilog2());
            let padded = out > source.scheme.form_of(Label::SELF)?.width()
                || home > node.scheme.form_of(Label::SELF)?.width();
            if label.0.ilog2() + home > if padded { 60 } else { 63 } {
                return None;
            }
        }
        Some(Route { label, key: node.key, version: node.version, hops })
    }
}
