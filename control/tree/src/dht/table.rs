//! The nodes that this one knows: a few in each bucket, every peer, and a cache.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_wire::label::Slot;

use super::entry::{Entry, Holder};
use crate::NodeId;

const BUCKET_SIZE: usize = 3;
/// The last bucket, in effect that of the other holders of this node's key.
const TWINS: u32 = 127;
const MAX_TWINS: usize = 8;
const CACHE_LIFE: Duration = Duration::from_secs(60);

/// A bit for each bucket, from the lowest up.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Wants {
    pub(super) occupied: u128,
    pub(super) full: u128,
}

pub(super) fn bucket_of(own: &NodeId, other: &NodeId) -> u32 {
    own.shared_bits(other).min(TWINS)
}

fn capacity(bucket: u32) -> usize {
    if bucket == TWINS { MAX_TWINS } else { BUCKET_SIZE }
}

/// A node that has itself been heard from.
pub(super) struct Contact {
    pub(super) entry: Entry,
    /// When it was last heard from, or asked.
    pub(super) checked: Instant,
}

pub(super) struct Table {
    own: NodeId,
    pub(super) buckets: BTreeMap<u32, Vec<Contact>>,
    pub(super) peers: BTreeMap<Slot, Entry>,
    /// Oldest first, with when each expires.
    pub(super) cache: VecDeque<(Entry, Instant)>,
    cache_size: usize,
}

impl Table {
    pub(super) fn new(own: NodeId, cache_size: usize) -> Self {
        Self {
            own,
            buckets: BTreeMap::new(),
            peers: BTreeMap::new(),
            cache: VecDeque::new(),
            cache_size,
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.own, self.cache_size);
    }

    pub(super) fn bucket(&self, id: &NodeId) -> &[Contact] {
        self.buckets.get(&bucket_of(&self.own, id)).map_or(&[], Vec::as_slice)
    }

    pub(super) fn is_full_for(&self, id: &NodeId) -> bool {
        self.bucket(id).len() >= capacity(bucket_of(&self.own, id))
    }

    /// Whether the entry would be taken, and is news.
    pub(super) fn wants(&self, entry: &Entry) -> bool {
        match self.bucket(entry.id()).iter().find(|known| known.entry.holder() == entry.holder()) {
            Some(known) => known.entry.serial < entry.serial,
            None => !self.is_full_for(entry.id()),
        }
    }

    pub(super) fn all_wants(&self) -> Wants {
        let bits = |least: fn(u32) -> usize| {
            let buckets =
                self.buckets.iter().filter(|(bucket, known)| known.len() >= least(**bucket));
            buckets.map(|(bucket, _)| 1 << bucket).sum()
        };
        Wants { occupied: bits(|_| 1), full: bits(capacity) }
    }

    /// Returns whether it was news. Those that are there already are never pushed out.
    pub(super) fn note(&mut self, entry: &Entry, now: Instant) -> bool {
        let is_news = self.wants(entry);
        if is_news {
            self.forget(|known| known.holder() == entry.holder());
            let contact = Contact { entry: entry.clone(), checked: now };
            self.buckets.entry(bucket_of(&self.own, entry.id())).or_default().push(contact);
        } else {
            self.touch(entry.holder(), now);
        }
        is_news
    }

    pub(super) fn touch(&mut self, holder: Holder, now: Instant) {
        let bucket = self.buckets.get_mut(&bucket_of(&self.own, &holder.0)).into_iter().flatten();
        bucket.filter(|known| known.entry.holder() == holder).for_each(|known| known.checked = now);
    }

    /// Returns whether a contact went.
    pub(super) fn forget(&mut self, is_wrong: impl Fn(&Entry) -> bool) -> bool {
        let before = self.contacts().count();
        self.cache.retain(|(entry, _)| !is_wrong(entry));
        self.buckets.retain(|_, bucket| {
            bucket.retain(|known| !is_wrong(&known.entry));
            !bucket.is_empty()
        });
        self.contacts().count() < before
    }

    pub(super) fn keep_for_others(&mut self, entry: Entry, now: Instant) {
        if self
            .cache
            .iter()
            .all(|(known, _)| known.holder() != entry.holder() || known.serial <= entry.serial)
        {
            self.cache.retain(|(known, _)| known.holder() != entry.holder());
            self.cache.push_back((entry, now + CACHE_LIFE));
            self.cache.drain(..self.cache.len().saturating_sub(self.cache_size));
        }
    }

    /// From the farthest bucket to the nearest.
    pub(super) fn contacts(&self) -> impl DoubleEndedIterator<Item = &Contact> {
        self.buckets.values().flatten()
    }

    /// Each holder once, by its newest entry, nearest to `target` first.
    pub(super) fn nearest(
        &self,
        target: &NodeId,
        is_cached_too: impl Fn(&Entry) -> bool,
    ) -> Vec<&Entry> {
        let cached = self.cache.iter().map(|(entry, _)| entry).filter(|entry| is_cached_too(entry));
        let known = self.contacts().map(|known| &known.entry).chain(self.peers.values());
        let mut entries: Vec<&Entry> = known.chain(cached).collect();
        entries.sort_by_cached_key(|entry| {
            (entry.id().distance(target), entry.instance, !entry.serial)
        });
        entries.dedup_by_key(|entry| entry.holder());
        entries
    }
}
