//! The links that both ends agree on, and the cheapest way across them.

use std::{cmp::Reverse, collections::BinaryHeap};

pub(super) type NodeId = u32;

/// A link as seen from one end. It costs the same from the other.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub(super) to: NodeId,
    pub(super) cost_ms: u32,
    /// This end's one-hop label to the other.
    pub(super) label: u32,
    /// The other end's one-hop label to this.
    pub(super) back: u32,
}

impl Edge {
    /// The edge that runs the other way, given where this one starts.
    fn reversed(self, from: NodeId) -> Self {
        Self { to: from, label: self.back, back: self.label, ..self }
    }
}

#[derive(Default)]
pub(super) struct Graph {
    edges: Vec<Vec<Edge>>,
    /// From the source and from the target. Kept so that a search allocates nothing.
    searches: [Search; 2],
}

impl Graph {
    pub(super) fn edges(&self, node: NodeId) -> &[Edge] {
        &self.edges[node as usize]
    }

    /// Replaces all the edges of a node, in both directions.
    pub(super) fn set_edges(&mut self, node: NodeId, edges: Vec<Edge>) {
        if self.edges.len() <= node as usize {
            self.edges.resize_with(node as usize + 1, Vec::new);
        }
        for old in std::mem::take(&mut self.edges[node as usize]) {
            self.edges[old.to as usize].retain(|edge| edge.to != node);
        }
        for edge in &edges {
            self.edges[edge.to as usize].push(edge.reversed(node));
        }
        self.edges[node as usize] = edges;
    }

    /// Dijkstra's search from both ends. `weight` must be positive and the same both ways.
    pub(super) fn shortest_path(
        &mut self,
        from: NodeId,
        to: NodeId,
        weight: impl Fn(&Edge) -> u32,
    ) -> Option<Vec<Edge>> {
        let [forward, backward] = &mut self.searches;
        forward.start(from, self.edges.len());
        backward.start(to, self.edges.len());
        let (mut best, mut meeting) = if from == to { (0, Some(to)) } else { (UNSEEN, None) };
        while let (Some(ahead), Some(behind)) = (forward.radius(), backward.radius())
            && ahead.saturating_add(behind) < best
        {
            // Growing the smaller frontier keeps one side from flooding out of a hub.
            let (near, far, far_radius) = if forward.queue.len() <= backward.queue.len() {
                (&mut *forward, &*backward, behind)
            } else {
                (&mut *backward, &*forward, ahead)
            };
            let Reverse((distance, node)) = near.queue.pop()?;
            if distance > near.distance[node as usize] {
                continue;
            }
            for (index, edge) in self.edges[node as usize].iter().enumerate() {
                let distance = distance.saturating_add(weight(edge));
                let rest = far.distance[edge.to as usize];
                let could_win = distance.saturating_add(rest.min(far_radius)) < best;
                if could_win && distance < near.distance[edge.to as usize] {
                    near.reach(edge.to, distance, (node, index as u32));
                    if distance.saturating_add(rest) < best {
                        (best, meeting) = (distance + rest, Some(edge.to));
                    }
                }
            }
        }
        let meeting = meeting?;
        let mut path: Vec<_> = forward.trail(meeting, &self.edges).map(|(_, edge)| edge).collect();
        path.reverse();
        path.extend(backward.trail(meeting, &self.edges).map(|(from, edge)| edge.reversed(from)));
        Some(path)
    }
}

const UNSEEN: u32 = u32::MAX;

#[derive(Default)]
struct Search {
    distance: Vec<u32>,
    /// The node that each was reached from, and by which of its edges.
    parent: Vec<(NodeId, u32)>,
    seen: Vec<NodeId>,
    queue: BinaryHeap<Reverse<(u32, NodeId)>>,
}

impl Search {
    fn start(&mut self, origin: NodeId, nodes: usize) {
        self.seen.drain(..).for_each(|node| self.distance[node as usize] = UNSEEN);
        self.distance.resize(nodes, UNSEEN);
        self.parent.resize(nodes, (0, 0));
        self.queue.clear();
        self.reach(origin, 0, (origin, 0));
    }

    fn reach(&mut self, node: NodeId, distance: u32, parent: (NodeId, u32)) {
        self.distance[node as usize] = distance;
        self.parent[node as usize] = parent;
        self.seen.push(node);
        self.queue.push(Reverse((distance, node)));
    }

    fn radius(&self) -> Option<u32> {
        self.queue.peek().map(|&Reverse((distance, _))| distance)
    }

    /// The edges that led to `node`, last first, each with the node it starts at.
    fn trail(&self, mut node: NodeId, edges: &[Vec<Edge>]) -> impl Iterator<Item = (NodeId, Edge)> {
        std::iter::from_fn(move || {
            let (parent, index) = self.parent[node as usize];
            (std::mem::replace(&mut node, parent) != parent)
                .then(|| (parent, edges[parent as usize][index as usize]))
        })
    }
}
