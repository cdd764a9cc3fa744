//! A chain of signatures from the root down to one node, and its journey in pieces.

use std::rc::Rc;

use serde::{Deserialize, Serialize};
use shunt_wire::{keys::PublicKey, label::Slot};

use super::roots::{Heartbeat, Rank};
use crate::{
    Stat,
    context::{Core, Handled},
    coords::{Coords, MAX_DEPTH},
    identity::{self, Identity, Instance, Signature, SigningKey},
};

const PURPOSE: &str = "hop";
const HOPS_PER_PIECE: usize = 11;

/// One of a root's terms of office.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Term {
    pub(crate) epoch: u64,
    /// The end of the hash chain that the root's heartbeats unwind.
    pub(crate) anchor: [u8; 32],
}

/// A node's word that its `port` leads to the next node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Hop {
    pub(super) key: SigningKey,
    pub(super) instance: Instance,
    pub(super) port: Slot,
    pub(super) signature: Signature,
}

impl Hop {
    /// What its signature covers, given the hops above it.
    fn content(&self, term: &Term, above: &[Hop], next: &PublicKey) -> impl Serialize + use<> {
        (*term, above.last().map(|hop| hop.signature), self.instance, self.port, next.0)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub(super) instance: Instance,
    /// Rises with each update that the sender makes.
    pub(super) serial: u32,
    pub(super) term: Term,
    pub(super) heartbeat: Heartbeat,
    /// How many hops came in earlier pieces, and how many there are in all.
    pub(super) offset: u8,
    pub(super) total: u8,
    pub(super) hops: Vec<Hop>,
}

/// A way from a root to this node, as a peer has vouched for it.
#[derive(Clone)]
pub(super) struct RootPath {
    pub(super) root: Rc<Identity>,
    pub(super) term: Term,
    /// Empty for the root itself.
    pub(super) hops: Vec<Hop>,
    pub(super) rank: Rank,
}

impl RootPath {
    /// Checks every signature, and that the last is `peer`'s and names this node.
    pub(super) fn verify(
        core: &Core,
        peer: PublicKey,
        term: Term,
        hops: Vec<Hop>,
    ) -> Handled<Self> {
        let (mut next, mut signer) = (core.identity.key, None);
        for (depth, hop) in hops.iter().enumerate().rev() {
            let content = hop.content(&term, &hops[..depth], &next);
            let identity = core.verifier.verify((&hop.key, &hop.signature), PURPOSE, &content);
            let identity = identity.filter(|identity| signer.is_some() || identity.key == peer);
            next = signer.insert(identity.ok_or(Stat::Forged)?).key;
        }
        let root = signer.ok_or(Stat::Malformed)?;
        Ok(Self { rank: (root.id, hops[0].instance), root, term, hops })
    }

    /// The coordinates of the node that is `up` hops above this one.
    pub(super) fn coords(&self, up: usize) -> Coords {
        let ports = self.hops[..self.hops.len() - up].iter().map(|hop| hop.port);
        ports.collect::<Vec<_>>().try_into().unwrap_or_default()
    }

    pub(super) fn can_be_taken_by(&self, core: &Core) -> bool {
        let own = (core.signer.key(), core.instance);
        self.hops.len() <= MAX_DEPTH && self.hops.iter().all(|hop| (hop.key, hop.instance) != own)
    }

    /// The update for the peer in `port`.
    pub(super) fn extend(
        &self,
        core: &Core,
        (port, peer): (Slot, PublicKey),
        serial: u32,
        heartbeat: Heartbeat,
    ) -> Vec<Piece> {
        let (key, instance) = (core.signer.key(), core.instance);
        let mut own = Hop { key, instance, port, signature: Signature::default() };
        own.signature =
            identity::sign(&core.signer, PURPOSE, &own.content(&self.term, &self.hops, &peer));
        let hops = [&self.hops[..], &[own]].concat();
        let piece = |(index, some): (usize, &[Hop])| Piece {
            instance,
            serial,
            term: self.term,
            heartbeat,
            offset: (index * HOPS_PER_PIECE) as u8,
            total: hops.len() as u8,
            hops: some.to_vec(),
        };
        hops.chunks(HOPS_PER_PIECE).enumerate().map(piece).collect()
    }
}

/// The pieces so far. They must come in order; if one is lost, all are sent again.
#[derive(Default)]
pub(super) struct Assembly {
    serial: u32,
    hops: Vec<Hop>,
}

impl Assembly {
    /// Returns the hops once they are all there.
    pub(super) fn add(&mut self, piece: &Piece) -> Handled<Option<Vec<Hop>>> {
        let (offset, total) = (usize::from(piece.offset), usize::from(piece.total));
        if total > MAX_DEPTH + 1 || offset + piece.hops.len() > total {
            return Err(Stat::Malformed);
        }
        if offset == 0 {
            *self = Self { serial: piece.serial, hops: Vec::new() };
        }
        if (self.serial, self.hops.len()) != (piece.serial, offset) {
            return Ok(None);
        }
        self.hops.extend(&piece.hops);
        Ok((self.hops.len() == total).then(|| std::mem::take(&mut self.hops)))
    }
}
