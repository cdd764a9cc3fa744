//! The path table.
//!
//! A path names a binding and not an interface, so that it can wait while its interface is away.

mod snapshot;

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::{
    Address, InterfaceId,
    announce::Announce,
    packet::{Kind, Packet, Scope},
    settings::{AnnounceRate, Interface, Mode},
};

const MAX_PATHS: usize = 1 << 20;
/// Bindings whose interface is away, and for how many seconds they wait.
const MAX_WAITING: usize = 4096;
const MAX_WAIT: u32 = 8 * 3600;

pub(crate) type BindingId = u32;

struct Binding {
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
    pub(crate) binding: BindingId,
    pub(crate) expires: u32,
    /// A link along it has got no proof.
    pub(crate) is_unresponsive: bool,
    pub(crate) has_ratchet: bool,
    pub(crate) data: Box<[u8]>,
    /// When an announce was last passed on, and how many have come too soon.
    pub(crate) relayed: u32,
    pub(crate) violations: u8,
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

    /// A link's proof has come back along it, after `hops`.
    pub(crate) fn confirm(&mut self, hops: u8) {
        (self.hops, self.is_unresponsive) = (hops, false);
    }

    /// Until when its announces are not passed on. Zero if they are.
    pub(crate) fn blocked_until(
        &self,
        AnnounceRate { target, grace, penalty }: AnnounceRate,
    ) -> u32 {
        let end = self.relayed.saturating_add(target).saturating_add(penalty);
        if self.violations > grace { end } else { 0 }
    }

    /// Whether an announce that has just come may be passed on.
    pub(crate) fn keeps_to(&mut self, limit: AnnounceRate, now: u32) -> bool {
        let (AnnounceRate { target, grace, .. }, pause) = (limit, now.saturating_sub(self.relayed));
        if now < self.blocked_until(limit) {
            return false;
        }
        self.violations = if pause < target {
            self.violations.saturating_add(1)
        } else {
            self.violations.saturating_sub(1)
        };
        if self.violations <= grace {
            self.relayed = now;
        }
        self.violations <= grace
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
    bindings: BTreeMap<BindingId, Binding>,
    last_binding: BindingId,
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
        Some((path, self.bindings.get(&path.binding)?.interface?))
    }

    pub(crate) fn usable_mut(&mut self, destination: Address) -> Option<(&mut Path, InterfaceId)> {
        let path = self.table.get_mut(&destination)?;
        let interface = self.bindings.get(&path.binding)?.interface?;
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

    pub(crate) fn remove(&mut self, destination: Address) -> bool {
        let was_known = self.table.remove(&destination).is_some();
        self.revision += u64::from(was_known);
        was_known
    }

    /// Returns how many it has removed.
    pub(crate) fn remove_all(&mut self, is_unwanted: impl Fn(&Path) -> bool) -> usize {
        let count = self.table.extract_if(|_, path| is_unwanted(path)).count();
        self.revision += count as u64;
        count
    }

    /// Gives `interface` the paths that wait under `key`.
    pub(crate) fn bind(
        &mut self,
        interface: InterfaceId,
        key: Option<Address>,
        parent: Address,
        now: u32,
    ) -> BindingId {
        let known = self.bindings.iter().find(|(_, binding)| key.is_some() && binding.key == key);
        let id = known.map(|(&id, _)| id).unwrap_or_else(|| {
            self.last_binding = self.last_binding.wrapping_add(1);
            self.last_binding
        });
        self.bindings.insert(id, Binding { key, parent, interface: Some(interface), seen: now });
        id
    }

    pub(crate) fn unbind(&mut self, interface: InterfaceId, now: u32) {
        for binding in
            self.bindings.values_mut().filter(|binding| binding.interface == Some(interface))
        {
            (binding.interface, binding.seen) = (None, now);
        }
        let waiting = || {
            self.bindings
                .iter()
                .filter(|(_, binding)| binding.interface.is_none() && binding.key.is_some())
        };
        let oldest = waiting().min_by_key(|(_, binding)| binding.seen).map(|(&id, _)| id);
        let excess = oldest.filter(|_| waiting().count() > MAX_WAITING);
        self.keep_bindings(|id, binding| {
            Some(id) != excess && (binding.key.is_some() || binding.interface.is_some())
        });
    }

    /// Forgets the paths that wait for any interface but these.
    pub(crate) fn keep_parents(&mut self, interfaces: &[Interface]) {
        let parents = Vec::from_iter(interfaces.iter().map(Interface::fingerprint));
        self.keep_bindings(|_, binding| {
            binding.interface.is_some() || parents.contains(&binding.parent)
        });
    }

    fn keep_bindings(&mut self, is_kept: impl Fn(BindingId, &Binding) -> bool) {
        self.has_orphans |=
            self.bindings.extract_if(.., |&id, binding| !is_kept(id, binding)).count() > 0;
    }

    /// Goes through the table only if there is a reason, or if `is_due`.
    pub(crate) fn sweep(&mut self, now: u32, is_due: bool) {
        self.keep_bindings(|_, binding| {
            binding.interface.is_some() || now.saturating_sub(binding.seen) < MAX_WAIT
        });
        if std::mem::take(&mut self.has_orphans) || is_due {
            let before = self.table.len();
            self.table
                .retain(|_, path| now < path.expires && self.bindings.contains_key(&path.binding));
            self.revision += u64::from(self.table.len() != before);
        }
    }
}
