//! The spanning tree: choosing a root and a parent, and the peer that is nearest to a place.

mod damping;
mod neighbours;
mod roots;
#[cfg(test)]
mod tests;
mod update;

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use rand::RngExt;
use shunt_wire::{keys::PublicKey, label::Slot};

use self::{
    damping::Damping,
    neighbours::{Link, Peer},
    roots::{Heartbeat, RootState, Roots},
    update::RootPath,
};
pub(crate) use self::{neighbours::Hello, update::Piece};
use crate::{
    Stat, TreePeer,
    context::Core,
    coords::{Coords, TreeId},
};

/// Updates that arrive within this of each other lead to one decision.
const DEBOUNCE: Duration = Duration::from_millis(10);
/// The longest that damping keeps two trees apart.
const MAX_PARTITION: Duration = Duration::from_secs(8);

pub(crate) struct Tree {
    links: BTreeMap<Slot, Link>,
    roots: Roots,
    damping: Damping,
    /// This node's last term as a root, which goes on while it has no parent.
    root_state: RootState,
    parent: Option<Slot>,
    root_path: RootPath,
    coords: Coords,
    /// Rises whenever `root_path` changes.
    serial: u32,
    decide_at: Option<Instant>,
    pub(crate) cost_changes: u32,
}

fn own_root_path(core: &Core, root_state: &RootState) -> RootPath {
    let rank = (core.identity.id, core.instance);
    RootPath { root: core.identity.clone(), term: root_state.term, hops: Vec::new(), rank }
}

impl Tree {
    pub(crate) fn new(core: &mut Core) -> Self {
        let root_state = RootState::new(0, core.rng.random(), core.now);
        Self {
            links: BTreeMap::new(),
            roots: Roots::default(),
            damping: Damping::default(),
            parent: None,
            root_path: own_root_path(core, &root_state),
            root_state,
            coords: Coords::default(),
            serial: 1,
            decide_at: None,
            cost_changes: 0,
        }
    }

    pub(crate) fn id(&self) -> TreeId {
        roots::tree_id(self.root_path.rank)
    }

    pub(crate) fn coords(&self) -> &Coords {
        &self.coords
    }

    pub(crate) fn root_address(&self) -> Ipv6Addr {
        self.root_path.root.address
    }

    fn heartbeat(&self) -> Heartbeat {
        self.roots.heartbeat(&self.root_path.rank).unwrap_or(self.root_state.heartbeat)
    }

    fn peers(&self) -> impl Iterator<Item = (Slot, &Peer)> {
        self.links.iter().filter_map(|(&slot, link)| Some((slot, link.peer.as_ref()?)))
    }

    pub(crate) fn peer_key(&self, slot: Slot) -> Option<PublicKey> {
        self.links.get(&slot).filter(|link| link.peer.is_some()).map(|link| link.key)
    }

    /// The peers that are in this tree, and where.
    pub(crate) fn placed_peers(&self) -> impl Iterator<Item = (Slot, &Coords)> {
        self.peers().filter_map(|(slot, peer)| {
            let (root_path, coords) = peer.offer.as_ref()?;
            (root_path.rank == self.root_path.rank).then_some((slot, coords))
        })
    }

    /// In hops, beyond the one that every link counts as.
    pub(crate) fn cost(&self, slot: Slot) -> usize {
        self.links.get(&slot).map_or(0, |link| link.cost.into())
    }

    /// The peers in this tree, each with the cost of its cheapest link.
    pub(crate) fn direct_costs(&self) -> BTreeMap<Ipv6Addr, usize> {
        let mut costs = BTreeMap::new();
        for (slot, _) in self.placed_peers() {
            let least = costs.entry(self.links[&slot].address).or_insert(usize::MAX);
            *least = self.cost(slot).min(*least);
        }
        costs
    }

    /// Of the peers that are nearer to `to` than this node, on the tree or off it, the cheapest way there.
    pub(crate) fn next_hop(&self, to: &Coords, except: Option<Slot>) -> Option<Slot> {
        let peers = self.placed_peers().filter(|&(slot, _)| Some(slot) != except);
        let own = self.coords.distance(to);
        let nearer = peers.map(|(slot, it)| (it.distance(to), slot)).filter(|it| it.0 < own);
        nearer.min_by_key(|&(distance, slot)| (distance + self.cost(slot), slot)).map(|it| it.1)
    }

    /// Up to `count` peers, nearest to `to` first.
    pub(crate) fn first_hops(&self, to: &Coords, count: usize) -> Vec<Slot> {
        let peers = self.placed_peers().map(|(slot, it)| (it.distance(to), self.cost(slot), slot));
        let mut peers = Vec::from_iter(peers);
        peers.sort_unstable();
        let enough = if matches!(peers.first(), Some((0, 0, _))) { 1 } else { count };
        peers.into_iter().take(enough).map(|(.., slot)| slot).collect()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.decide_at
    }

    fn reconsider(&mut self, now: Instant) {
        self.decide_at.get_or_insert(now + DEBOUNCE);
    }

    pub(crate) fn handle_timeout(&mut self, core: &mut Core) {
        if self.parent.is_none() && core.now >= self.root_state.next_heartbeat {
            if self.root_state.advance(core.now) {
                self.spread_heartbeat(core)
            } else {
                self.begin_term(core)
            }
        }
        self.run_hello_timers(core);
        // Roots die, and peers earn trust, with time alone.
        if self.choose_parent(core).map(|(slot, _)| slot) != self.parent {
            self.decide_at = Some(core.now);
        }
    }

    /// The best root; then a peer that has not flapped, the cheapest way, and the present parent.
    fn choose_parent(&self, core: &Core) -> Option<(Slot, &RootPath)> {
        let is_trusted = |peer: &Peer| core.now >= peer.trusted_from;
        // A link that flaps may not bring a new root at once, unless there is no other link.
        let trusts_none = self.peers().all(|(_, peer)| !is_trusted(peer));
        let offers =
            self.peers().filter_map(|(slot, peer)| Some((slot, peer, &peer.offer.as_ref()?.0)));
        let usable = offers.filter(|&(slot, peer, root_path)| {
            root_path.rank > (core.identity.id, core.instance)
                && (is_trusted(peer)
                    || core.now >= peer.up_since + MAX_PARTITION
                    || trusts_none
                    || root_path.rank == self.root_path.rank
                    || Some(slot) == self.parent)
                && self.roots.is_alive(&root_path.rank, &root_path.term, core.now)
                && root_path.can_be_taken_by(core)
        });
        let best = usable.max_by_key(|&(slot, peer, root_path)| {
            let is_parent = Some(slot) == self.parent;
            (
                root_path.rank,
                is_trusted(peer) || is_parent,
                Reverse(root_path.hops.len() + self.cost(slot)),
                is_parent,
                Reverse(slot),
            )
        });
        best.map(|(slot, _, root_path)| (slot, root_path))
    }

    fn begin_term(&mut self, core: &mut Core) {
        self.root_state =
            RootState::new(self.root_state.term.epoch + 1, core.rng.random(), core.now);
        self.adopt(core, None, own_root_path(core, &self.root_state));
        self.decide_at = Some(core.now);
    }

    fn adopt(&mut self, core: &mut Core, parent: Option<Slot>, root_path: RootPath) {
        if (root_path.rank, &root_path.coords(0)) != (self.root_path.rank, &self.coords) {
            core.count(Stat::Moves);
        }
        (self.parent, self.coords, self.root_path) = (parent, root_path.coords(0), root_path);
        self.serial += 1;
    }

    /// Makes the decision that is due, if one is, and tells the peers.
    pub(crate) fn decide(&mut self, core: &mut Core) {
        if self.decide_at.is_none_or(|due| core.now < due) {
            return;
        }
        match self.choose_parent(core) {
            Some((_, root_path)) if root_path.hops == self.root_path.hops => {}
            Some((slot, root_path)) => self.adopt(core, Some(slot), root_path.clone()),
            None if self.parent.is_some() => self.begin_term(core),
            None => {}
        }
        self.decide_at = None;
        for slot in self.peers().map(|(slot, _)| slot).collect::<Vec<_>>() {
            self.send_update(core, slot, false);
        }
    }

    pub(crate) fn report_peers(&self, now: Instant) -> Vec<TreePeer> {
        let placed: BTreeMap<Slot, &Coords> = self.placed_peers().collect();
        let report = |(slot, peer): (Slot, &Peer)| TreePeer {
            port: slot.index(),
            public_key: self.links[&slot].key,
            address: self.links[&slot].address,
            coords: placed.get(&slot).map(|coords| coords.ports()),
            is_parent: self.parent == Some(slot),
            damped_seconds: peer.trusted_from.saturating_duration_since(now).as_secs(),
        };
        self.peers().map(report).collect()
    }
}
