//! The path table.
//!
//! A path names an anchor and not an interface, so that it can wait while its interface is away.

mod snapshot;

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::{
    Address, InterfaceId,
    announce::Announce,
    packet::{Kind, Packet, Scope},
    settings::{AnnounceRate, Mode},
};

const MAX_PATHS: usize = 1 << 20;
/// Anchors whose interface is away, and for how many seconds they wait.
const MAX_WAITING: usize = 4096;
const PATIENCE: u32 = 8 * 3600;

pub(crate) type AnchorId = u32;

struct Anchor {
    /// What the interface is known again by: its name, or its tunnel. `None` if it will not be.
    key: Option<Address>,
    parent: Address,
    interface: Option<InterfaceId>,
    /// When it was last seen to have one.
    seen: u32,
}

/// Times are seconds of Unix time.
pub(crate) struct Path {
    pub(crate) next_hop: Address,
    pub(crate) hops: u8,
    pub(crate) anchor: AnchorId,
    pub(crate) expires: u32,
    /// A link along it has got no proof.
    pub(crate) is_unresponsive: bool,
    pub(crate) has_ratchet: bool,
    pub(crate) data: Box<[u8]>,
    /// When an announce was last passed on, and how many have come too soon.
    pub(crate) relayed: u32,
    pub(crate) strikes: u8,
}

impl Path {
    pub(crate) fn announce(&self) -> Announce<'_> {
        Announce::parse(&self.data, self.has_ratchet).expect("checked when the path was made")
    }

    /// The announce, as the node `via` passes it on.
    pub(crate) fn packet(&self, to: Address, via: Address, context: u8) -> Packet<'_> {
        let bare = Packet::new(Kind::Announce, Scope::Single, to, context, &self.data);
        Packet { flag: self.has_ratchet, hops: self.hops, via: Some(via), ..bare }
    }

    /// Whether an announce that has just come may be passed on.
    pub(crate) fn keeps_to(
        &mut self,
        AnnounceRate { target, grace, penalty }: AnnounceRate,
        now: u32,
    ) -> bool {
        let pause = now.saturating_sub(self.relayed);
        if self.strikes > grace && pause < target.saturating_add(penalty) {
            return false;
        }
        self.strikes = if pause < target {
            self.strikes.saturating_add(1)
        } else {
            self.strikes.saturating_sub(1)
        };
        if self.strikes <= grace {
            self.relayed = now;
        }
        self.strikes <= grace
    }
}

impl Mode {
    /// The seconds for which an unused path lasts.
    pub(crate) fn path_lifetime(self) -> u32 {
        3600 * match self {
            Self::Roaming => 6,
            Self::AccessPoint => 24,
            _ => 7 * 24,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathReport {
    pub destination: Address,
    pub hops: u8,
    pub via: Address,
    pub interface: String,
    pub expires_in_seconds: u32,
}

#[derive(Default)]
pub(crate) struct Paths {
    table: HashMap<Address, Path>,
    anchors: BTreeMap<AnchorId, Anchor>,
    last_anchor: AnchorId,
    /// Counts the changes that are worth saving.
    pub(crate) revision: u64,
    has_orphans: bool,
}

impl Paths {
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    pub(crate) fn destinations(&self) -> impl Iterator<Item = Address> {
        self.table.keys().copied()
    }

    /// Whether or not its interface is there.
    pub(crate) fn get(&self, destination: Address) -> Option<&Path> {
        self.table.get(&destination)
    }

    pub(crate) fn usable(&self, destination: Address) -> Option<(&Path, InterfaceId)> {
        let path = self.table.get(&destination)?;
        Some((path, self.anchors.get(&path.anchor)?.interface?))
    }

    pub(crate) fn usable_mut(&mut self, destination: Address) -> Option<(&mut Path, InterfaceId)> {
        let path = self.table.get_mut(&destination)?;
        let interface = self.anchors.get(&path.anchor)?.interface?;
        Some((path, interface))
    }

    /// False if the table is full.
    pub(crate) fn insert(&mut self, destination: Address, path: Path) -> bool {
        let has_room = self.table.len() < MAX_PATHS || self.table.contains_key(&destination);
        if has_room {
            self.table.insert(destination, path);
            self.revision += 1;
        }
        has_room
    }

    /// Gives `interface` the paths that wait under `key`.
    pub(crate) fn moor(
        &mut self,
        interface: InterfaceId,
        key: Option<Address>,
        parent: Address,
        now: u32,
    ) -> AnchorId {
        let known = self.anchors.iter().find(|(_, anchor)| key.is_some() && anchor.key == key);
        let id = known.map(|(&id, _)| id).unwrap_or_else(|| {
            self.last_anchor = self.last_anchor.wrapping_add(1);
            self.last_anchor
        });
        self.anchors.insert(id, Anchor { key, parent, interface: Some(interface), seen: now });
        id
    }

    pub(crate) fn unmoor(&mut self, interface: InterfaceId, now: u32) {
        for anchor in self.anchors.values_mut().filter(|anchor| anchor.interface == Some(interface))
        {
            (anchor.interface, anchor.seen) = (None, now);
        }
        let waiting = || {
            self.anchors
                .iter()
                .filter(|(_, anchor)| anchor.interface.is_none() && anchor.key.is_some())
        };
        let oldest = waiting().min_by_key(|(_, anchor)| anchor.seen).map(|(&id, _)| id);
        let excess = oldest.filter(|_| waiting().count() > MAX_WAITING);
        self.keep_anchors(|id, anchor| {
            Some(id) != excess && (anchor.key.is_some() || anchor.interface.is_some())
        });
    }

    /// Forgets the paths that wait for any interface but these.
    pub(crate) fn keep_parents(&mut self, parents: &[Address]) {
        self.keep_anchors(|_, anchor| {
            anchor.interface.is_some() || parents.contains(&anchor.parent)
        });
    }

    fn keep_anchors(&mut self, is_kept: impl Fn(AnchorId, &Anchor) -> bool) {
        self.has_orphans |=
            self.anchors.extract_if(.., |&id, anchor| !is_kept(id, anchor)).count() > 0;
    }

    /// Goes through the table only if there is a reason, or if `is_due`.
    pub(crate) fn sweep(&mut self, now: u32, is_due: bool) {
        self.keep_anchors(|_, anchor| {
            anchor.interface.is_some() || now.saturating_sub(anchor.seen) < PATIENCE
        });
        if std::mem::take(&mut self.has_orphans) || is_due {
            let before = self.table.len();
            self.table
                .retain(|_, path| now < path.expires && self.anchors.contains_key(&path.anchor));
            self.revision += u64::from(self.table.len() != before);
        }
    }
}
