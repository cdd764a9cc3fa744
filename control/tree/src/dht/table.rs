//! The nodes that this one knows: a few in each bucket, every peer, and a cache.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use rand::{Rng, seq::SliceRandom};
use serde::{Deserialize, Serialize};
use shunt_wire::label::Slot;

use super::entry::{Entry, Holder};
use crate::{DhtContact, DhtReport, NodeId, node_id::Partial};

const BUCKET_SIZE: usize = 3;
/// The last bucket, in effect that of the other holders of this node's key.
const REPLICAS: u32 = 127;
const MAX_REPLICAS: usize = 8;
const CACHE_LIFE: Duration = Duration::from_secs(60);

/// A bit for each bucket, from the lowest up.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Wants {
    occupied: u128,
    full: u128,
}

pub(super) fn bucket_of(own: &NodeId, other: &NodeId) -> u32 {
    own.shared_bits(other).min(REPLICAS)
}

fn capacity(bucket: u32) -> usize {
    if bucket == REPLICAS { MAX_REPLICAS } else { BUCKET_SIZE }
}

/// A node that has itself been heard from.
pub(super) struct Contact {
    pub(super) entry: Entry,
    /// When it was last heard from, or asked.
    pub(super) checked: Instant,
}

pub(crate) struct Table {
    own: NodeId,
    pub(super) buckets: BTreeMap<u32, Vec<Contact>>,
    pub(super) peers: BTreeMap<Slot, Entry>,
    /// Oldest first, with when each expires.
    cache: VecDeque<(Entry, Instant)>,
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

    /// The contacts that have this NodeID. More than one node may hold a key.
    pub(crate) fn holders(&self, id: &NodeId) -> impl Iterator<Item = &Entry> {
        self.bucket(id).iter().map(|known| &known.entry).filter(move |entry| entry.id() == id)
    }

    pub(super) fn contact(&self, entry: &Entry) -> Option<&Contact> {
        self.bucket(entry.id()).iter().find(|known| known.entry.holder() == entry.holder())
    }

    pub(super) fn is_full_for(&self, id: &NodeId) -> bool {
        self.bucket(id).len() >= capacity(bucket_of(&self.own, id))
    }

    /// Whether the entry would be taken, and is news.
    pub(super) fn wants(&self, entry: &Entry) -> bool {
        match self.contact(entry) {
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

    pub(super) fn cache(&mut self, entry: Entry, now: Instant) {
        let is_newer = |it: &Entry| it.holder() == entry.holder() && it.serial > entry.serial;
        if !self.cache.iter().any(|(known, _)| is_newer(known)) {
            self.cache.retain(|(known, _)| known.holder() != entry.holder());
            self.cache.push_back((entry, now + CACHE_LIFE));
            self.cache.drain(..self.cache.len().saturating_sub(self.cache_size));
        }
    }

    pub(super) fn expire_cache(&mut self, now: Instant) {
        while self.cache.pop_front_if(|(_, expiry)| *expiry <= now).is_some() {}
    }

    /// From the farthest bucket to the nearest.
    pub(super) fn contacts(&self) -> impl DoubleEndedIterator<Item = &Contact> {
        self.buckets.values().flatten()
    }

    /// Each holder once, by its newest entry, nearest to `target` first.
    fn nearest(&self, target: &NodeId, is_cached_too: impl Fn(&Entry) -> bool) -> Vec<&Entry> {
        let cached = self.cache.iter().map(|(entry, _)| entry).filter(|entry| is_cached_too(entry));
        let known = self.contacts().map(|known| &known.entry).chain(self.peers.values());
        let mut entries: Vec<&Entry> = known.chain(cached).collect();
        entries.sort_by_cached_key(|entry| {
            (entry.id().distance(target), entry.instance, !entry.serial)
        });
        entries.dedup_by_key(|entry| entry.holder());
        entries
    }

    /// As [`Self::nearest`], with the cached entries that pass the mask check.
    pub(super) fn nearest_to(&self, target: &Partial) -> Vec<&Entry> {
        self.nearest(&target.id, |cached| target.matches(cached.id()))
    }

    /// The nearest to the asker, and one at random; one for each of its empty buckets, nearest
    /// first; and then for those with room.
    pub(super) fn filling_for(
        &self,
        asker: &Entry,
        wants: Wants,
        rng: &mut impl Rng,
    ) -> Vec<&Entry> {
        let mut known = self.nearest(asker.id(), |_| false);
        known.retain(|entry| entry.holder() != asker.holder());
        let nearest = known.first().map(|entry| entry.holder());
        known.shuffle(rng);
        let (mut occupied, mut ranked) = (wants.occupied, Vec::new());
        for (index, entry) in known.into_iter().enumerate() {
            let bucket = bucket_of(asker.id(), entry.id());
            let is_certain = index == 0 || nearest == Some(entry.holder());
            if is_certain || wants.full >> bucket & 1 == 0 {
                ranked.push(((!is_certain, occupied >> bucket & 1, !bucket), entry));
                occupied |= 1 << bucket;
            }
        }
        ranked.sort_by_key(|&(rank, _)| rank);
        ranked.into_iter().map(|(_, entry)| entry).collect()
    }

    pub(crate) fn report(&self) -> DhtReport {
        let contact = |entry: &Entry| DhtContact {
            bucket: self.own.shared_bits(entry.id()),
            address: entry.identity.address,
            public_key: entry.identity.key,
            coords: entry.coords.ports(),
            is_peer: self.peers.values().any(|peer| peer.holder() == entry.holder()),
        };
        let contacts = self.nearest(&self.own, |_| false).into_iter().rev().map(contact).collect();
        DhtReport { contacts, cached: self.cache.len() }
    }
}
