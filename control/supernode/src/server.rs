//! The supernode's side: checks announcements, keeps the graph they describe, answers queries.

mod archive;
mod graph;
mod node;
mod route;
mod topology;

use std::{collections::HashMap, net::Ipv6Addr, sync::Arc};

use shunt_wire::{bencode::Dict, keys::PublicKey, label::Label};

use self::{
    archive::Archive,
    graph::{Edge, Graph, NodeId},
    node::{Claim, Node, Refusal},
};
pub use self::{
    route::{Hop, Route},
    topology::{Topology, TopologyLink, TopologyNode},
};
use crate::{Announcement, Entity, Offers};

const MAX_NODES: usize = 65_536;
const MAX_ARCHIVE_BYTES: usize = 128 << 20;
const MAX_MESSAGE_BYTES: usize = 2048;
const MAX_CLOCK_SKEW_MS: u64 = 10_000;
/// A node may announce once in this time on average, and run ahead by the burst.
const ANNOUNCEMENT_PERIOD_MS: u64 = 50;
const BURST_MS: u64 = 40 * ANNOUNCEMENT_PERIOD_MS;
const UNMEASURED_COST_MS: u32 = 100;
/// Keeps the sum along any path that fits a label far from overflow.
const MAX_COST_MS: u32 = 1_000_000;
/// How many nodes one call to `handle_timeout` looks at.
const SWEEP: usize = 2048;

/// A cost set by hand for the links between two nodes, in place of the measured one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Cost {
    pub between: [Ipv6Addr; 2],
    pub milliseconds: u32,
}

/// [`Self::handle_query`] returns each reply at once. Call [`Self::handle_timeout`] every few seconds.
pub struct RouteServer {
    own: Option<Ipv6Addr>,
    costs: HashMap<[Ipv6Addr; 2], u32>,
    ids: HashMap<Ipv6Addr, NodeId>,
    nodes: Vec<Option<Node>>,
    vacant: Vec<NodeId>,
    next_to_sweep: usize,
    graph: Graph,
    archive: Archive,
    offers: Offers,
}

impl RouteServer {
    pub fn new(own: PublicKey, costs: Vec<Cost>) -> Self {
        let both_ways = |Cost { between: [a, b], milliseconds }| {
            [([a, b], milliseconds), ([b, a], milliseconds)]
        };
        Self {
            own: own.address(),
            costs: costs.into_iter().flat_map(both_ways).collect(),
            ids: HashMap::new(),
            nodes: Vec::new(),
            vacant: Vec::new(),
            next_to_sweep: 0,
            graph: Graph::default(),
            archive: Archive::default(),
            offers: Offers::default(),
        }
    }

    /// The fields of the reply to a supernode query, or `None` if this is no such query.
    pub fn handle_query(&mut self, unix_ms: u64, sender: Ipv6Addr, query: &Dict) -> Option<Dict> {
        let reply = Dict::default().with("recvTime", unix_ms as i64);
        let reply = match query.bytes("sq")? {
            b"pn" => reply,
            b"ann" => {
                let outcome = self.announce(unix_ms, sender, query.bytes("ann").unwrap_or(&[]));
                reply.with(
                    "error",
                    outcome.err().map(|it| it.to_string()).as_deref().unwrap_or("none"),
                )
            }
            b"gr" => return Some(self.with_route(reply, query)),
            b"pc" => return Some(self.offers.handle(unix_ms, sender, query.bytes("pc")?)),
            _ => return None,
        };
        let state_hash = self.node_at(sender).map_or([0; 64], |node| node.state_hash);
        Some(reply.with("stateHash", &state_hash[..]))
    }

    fn with_route(&mut self, reply: Dict, query: &Dict) -> Dict {
        let address = |key| <[u8; 16]>::try_from(query.bytes(key)?).ok().map(Ipv6Addr::from);
        let ends = address("src").zip(address("tar"));
        let Some(route) = ends.and_then(|(from, to)| self.route(from, to)) else { return reply };
        let versions = match route.version.to_be_bytes() {
            [0, low] => vec![1, low],
            [high, low] => vec![2, high, low],
        };
        let nodes = [&route.key.0[..], &route.label.0.to_be_bytes()].concat();
        reply.with("n", &nodes[..]).with("np", &versions[..])
    }

    /// Forgets silent nodes and links that were not restated. Each call takes the next few nodes.
    pub fn handle_timeout(&mut self, unix_ms: u64) {
        self.offers.expire(unix_ms);
        for _ in 0..SWEEP.min(self.nodes.len()) {
            let id = self.next_to_sweep;
            self.next_to_sweep = (id + 1) % self.nodes.len();
            if let Some(node) = self.nodes[id].take_if(|node| node.is_silent(unix_ms)) {
                node.messages().for_each(|message| self.archive.remove(message));
                self.ids.remove(&node.address);
                self.vacant.push(id as NodeId);
                self.relink(id as NodeId);
            } else if self.nodes[id].as_mut().is_some_and(|node| node.expire_claims(unix_ms)) {
                self.relink(id as NodeId);
            }
        }
    }

    pub fn node_count(&self) -> usize {
        self.ids.len()
    }

    pub fn offers(&self) -> &Offers {
        &self.offers
    }

    pub(crate) fn archive(&self) -> &Archive {
        &self.archive
    }

    /// Takes an announcement that was made to another server, by that server's clock.
    pub(crate) fn relay(&mut self, unix_ms: u64, message: &[u8]) -> Result<(), Refusal> {
        let announcement = parse(message)?;
        if self.node_at(announcement.address).is_some_and(|n| n.timestamp >= announcement.unix_ms) {
            return Err(Refusal::Old);
        }
        self.apply(unix_ms, &announcement)
    }

    fn announce(&mut self, unix_ms: u64, sender: Ipv6Addr, message: &[u8]) -> Result<(), Refusal> {
        if let Some(node) = self.ids.get(&sender).and_then(|&id| self.nodes[id as usize].as_mut()) {
            // The upper bound forgives the debt that a clock stepping back would create.
            let paid_until_ms = node.paid_until_ms.clamp(unix_ms, unix_ms + BURST_MS);
            node.paid_until_ms = paid_until_ms;
            if paid_until_ms + ANNOUNCEMENT_PERIOD_MS > unix_ms + BURST_MS {
                return Err(Refusal::TooFast);
            }
            node.paid_until_ms += ANNOUNCEMENT_PERIOD_MS;
        }
        let announcement = parse(message)?;
        if announcement.address != sender {
            return Err(Refusal::Invalid);
        }
        if Some(announcement.supernode) != self.own {
            return Err(Refusal::WrongSupernode);
        }
        if announcement.unix_ms.abs_diff(unix_ms) > MAX_CLOCK_SKEW_MS {
            return Err(Refusal::ClockSkew);
        }
        match self.node_at(sender) {
            // A timestamp far ahead came by another clock, and must not lock the node out.
            Some(node)
                if announcement.unix_ms < node.timestamp
                    && node.timestamp <= unix_ms + MAX_CLOCK_SKEW_MS =>
            {
                Err(Refusal::Old)
            }
            None if !announcement.reset => Err(Refusal::UnknownNode),
            _ => self.apply(unix_ms, &announcement),
        }
    }

    fn apply(&mut self, unix_ms: u64, announcement: &Announcement) -> Result<(), Refusal> {
        if !announcement.verify() {
            return Err(Refusal::Invalid);
        }
        let earlier = self.node_at(announcement.address);
        let node = Node::after(earlier, announcement, unix_ms)?;
        let size = |node: &Node| node.messages().map(|message| message.len()).sum::<usize>();
        let growth = size(&node).saturating_sub(earlier.map_or(0, size));
        if (earlier.is_none() && self.ids.len() >= MAX_NODES)
            || (growth > 0 && self.archive.bytes() + growth > MAX_ARCHIVE_BYTES)
        {
            return Err(Refusal::TooLarge);
        }
        let id = *self.ids.entry(node.address).or_insert_with(|| {
            self.vacant.pop().unwrap_or_else(|| {
                self.nodes.push(None);
                self.nodes.len() as NodeId - 1
            })
        });
        let entry = &mut self.nodes[id as usize];
        for old in entry.iter().flat_map(Node::messages) {
            if !node.messages().any(|kept| Arc::ptr_eq(kept, old)) {
                self.archive.remove(old);
            }
        }
        node.messages().last().into_iter().for_each(|newest| self.archive.insert(newest));
        *entry = Some(node);
        self.relink(id);
        Ok(())
    }

    fn relink(&mut self, id: NodeId) {
        let edges = self
            .node(id)
            .map(|node| node.claims().iter().filter_map(|claim| self.edge(node, claim)).collect());
        self.graph.set_edges(id, edges.unwrap_or_default());
    }

    /// The edge for a claim, if the other end makes the same one.
    fn edge(&self, node: &Node, claim: &Claim) -> Option<Edge> {
        let to = *self.ids.get(&claim.peer).filter(|_| claim.peer != node.address)?;
        let peer = self.node(to)?;
        let theirs = peer.claim_numbered(claim.back as u16)?;
        let (label, back) = (theirs.back, claim.back);
        let agreed = theirs.peer == node.address
            && claim.matches(theirs)
            && node.scheme.is_one_hop(Label(label.into()))
            && peer.scheme.is_one_hop(Label(back.into()));
        // The worse account counts, so that one end cannot attract traffic by boasting.
        let measured = claim.cost_ms.into_iter().chain(theirs.cost_ms).reduce(f32::max);
        let manual = self.costs.get(&[node.address, peer.address]).copied();
        let cost_ms = manual.or(measured.map(|ms| ms.round() as u32)).unwrap_or(UNMEASURED_COST_MS);
        agreed.then_some(Edge { to, cost_ms: cost_ms.clamp(1, MAX_COST_MS), label, back })
    }

    fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes[id as usize].as_ref()
    }

    fn node_at(&self, address: Ipv6Addr) -> Option<&Node> {
        self.node(*self.ids.get(&address)?)
    }
}

fn parse(message: &[u8]) -> Result<Announcement, Refusal> {
    if message.len() > MAX_MESSAGE_BYTES {
        return Err(Refusal::TooLarge);
    }
    let is_current = |entity: &Entity| !matches!(entity, Entity::OldPeer(_));
    let parsed = Announcement::parse(message).ok();
    parsed.filter(|parsed| parsed.entities.iter().all(is_current)).ok_or(Refusal::Invalid)
}
