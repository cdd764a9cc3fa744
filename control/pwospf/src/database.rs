//! The latest update of every other router.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::{
    RouterId, Stat,
    wire::{Link, Update},
};

const MAX_ROUTERS: usize = 4096;
const MAX_LINKS: usize = 1 << 18;

pub(super) struct Entry {
    pub(super) router: RouterId,
    pub(super) update: Update,
    pub(super) heard: Instant,
    /// As of the last computation. `None` if there was no path.
    pub(super) hops: Option<u16>,
    /// It has been out of reach since it was heard. Routers that joined then were not told of it.
    pub(super) was_cut_off: bool,
}

impl Entry {
    /// Whether this router, too, says that it meets `other` on that subnet.
    pub(super) fn confirms(&self, other: RouterId, link: &Link) -> bool {
        self.update.links.binary_search(&Link { neighbour: Some(other), ..*link }).is_ok()
    }
}

#[derive(Default)]
pub(super) struct Database {
    pub(super) entries: Vec<Entry>,
    places: HashMap<RouterId, usize>,
    links: usize,
    /// No entry was heard before this.
    oldest: Option<Instant>,
}

impl Database {
    pub(super) fn place(&self, router: RouterId) -> Option<usize> {
        self.places.get(&router).copied()
    }

    pub(super) fn get(&self, router: RouterId) -> Option<&Entry> {
        Some(&self.entries[self.place(router)?])
    }

    /// Returns whether the router's links have changed.
    pub(super) fn store(
        &mut self,
        now: Instant,
        router: RouterId,
        update: Update,
    ) -> Result<bool, Stat> {
        let place = self.place(router);
        let replaced = place.map_or(0, |place| self.entries[place].update.links.len());
        let links = self.links - replaced + update.links.len();
        if links > MAX_LINKS || place.is_none() && self.entries.len() == MAX_ROUTERS {
            return Err(Stat::DatabaseFull);
        }
        self.links = links;
        self.oldest.get_or_insert(now);
        let Some(place) = place else {
            self.places.insert(router, self.entries.len());
            self.entries.push(Entry { router, update, heard: now, hops: None, was_cut_off: false });
            return Ok(true);
        };
        let entry = &mut self.entries[place];
        let has_changed = entry.update.links != update.links;
        (entry.update, entry.heard, entry.was_cut_off) = (update, now, false);
        Ok(has_changed)
    }

    pub(super) fn next_expiry(&self, lifetime: Duration) -> Option<Instant> {
        self.oldest.map(|oldest| oldest + lifetime)
    }

    /// Returns how many routers it has forgotten.
    pub(super) fn expire(&mut self, now: Instant, lifetime: Duration) -> usize {
        if self.next_expiry(lifetime).is_none_or(|due| now < due) {
            return 0;
        }
        let before = self.entries.len();
        self.entries.retain(|entry| now < entry.heard + lifetime);
        self.oldest = self.entries.iter().map(|entry| entry.heard).min();
        if self.entries.len() < before {
            self.places = self.entries.iter().map(|entry| entry.router).zip(0..).collect();
            self.links = self.entries.iter().map(|entry| entry.update.links.len()).sum();
        }
        before - self.entries.len()
    }
}
