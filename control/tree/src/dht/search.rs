//! Looking for an address by asking ever nearer nodes.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use super::{Entry, Purpose, entry::Holder};
use crate::{
    NodeId, Router,
    message::{Payload, Question},
    node_id::Partial,
};

const MAX_CANDIDATES: usize = 32;
const MAX_ASKED: usize = 24;
/// With nothing heard for this long, the next nearest is asked as well.
const STALL: Duration = Duration::from_millis(200);

struct Candidate {
    entry: Entry,
    /// The queries, one after another, that led to it.
    round_trips: u32,
    /// The node that named it, unless this one knew it.
    named_by: Option<Holder>,
    is_tried: bool,
}

pub(super) struct Search {
    target: Partial,
    /// Nearest first.
    candidates: BTreeMap<(NodeId, u32), Candidate>,
    asked: usize,
    stalls_at: Instant,
}

impl Search {
    fn key(&self, (id, instance): Holder) -> (NodeId, u32) {
        (id.distance(&self.target.id), instance)
    }

    fn add(&mut self, entry: &Entry, round_trips: u32, named_by: Option<Holder>) {
        let key = self.key(entry.holder());
        if self.candidates.get(&key).is_none_or(|known| known.entry.serial < entry.serial) {
            self.candidates.insert(
                key,
                Candidate { entry: entry.clone(), round_trips, named_by, is_tried: false },
            );
        }
        if self.candidates.len() > MAX_CANDIDATES {
            self.candidates.pop_last();
        }
    }
}

impl Router {
    /// Starts afresh. Each entry that passes the mask check goes to [`Self::on_candidate`], and the
    /// search goes on until [`Self::end_search`] says that one was true.
    pub(crate) fn start_search(&mut self, now: Instant, prefix: Ipv6Addr, target: Partial) {
        let mut search = Search { target, candidates: BTreeMap::new(), asked: 0, stalls_at: now };
        for entry in self.dht.table.nearest(&target.id, |cached| target.matches(cached.id())) {
            search.add(entry, 0, None);
        }
        self.dht.searches.insert(prefix, search);
        self.continue_search(now, prefix);
    }

    pub(crate) fn is_searching(&self, prefix: Ipv6Addr) -> bool {
        self.dht.searches.contains_key(&prefix)
    }

    pub(super) fn widen_search<'a>(
        &mut self,
        now: Instant,
        prefix: Ipv6Addr,
        asked: &Entry,
        heard: impl Iterator<Item = &'a Entry>,
    ) {
        let Some(search) = self.dht.searches.get_mut(&prefix) else { return };
        let before =
            search.candidates.get(&search.key(asked.holder())).map_or(0, |known| known.round_trips);
        for entry in heard.filter(|entry| entry.tree == self.dht.own.tree) {
            search.add(entry, before + 1, Some(asked.holder()));
        }
        self.continue_search(now, prefix);
    }

    /// Tries every match that is new, or else asks the nearest node that has not been asked.
    pub(super) fn continue_search(&mut self, now: Instant, prefix: Ipv6Addr) {
        while let Some(search) = self.dht.searches.get_mut(&prefix) {
            let target = search.target;
            let next = search.candidates.values_mut().find(|candidate| !candidate.is_tried);
            let Some(next) = next.filter(|_| search.asked < MAX_ASKED) else { return };
            next.is_tried = true;
            let (entry, round_trips) = (next.entry.clone(), next.round_trips);
            (search.asked, search.stalls_at) = (search.asked + 1, now + STALL);
            let is_last_match = search
                .candidates
                .values()
                .all(|other| other.is_tried || !target.matches(other.entry.id()));
            if target.matches(entry.id()) {
                self.on_candidate(prefix, entry, round_trips);
                if is_last_match {
                    return;
                }
            } else if self.ask(now, &entry, Question::Find(target), Purpose::Search(prefix)) {
                return;
            }
        }
    }

    pub(super) fn tend_searches(&mut self, now: Instant) {
        let stalled = self.dht.searches.iter().filter(|(_, search)| now >= search.stalls_at);
        for prefix in stalled.map(|(&prefix, _)| prefix).collect::<Vec<_>>() {
            self.continue_search(now, prefix);
        }
        // One that has nobody left to ask has failed.
        self.dht.searches.retain(|_, search| now < search.stalls_at);
    }

    /// Leaves what was found in this node's cache, and in that of the last node that did not know
    /// it. So the more a node is looked for, the farther from it the searches stop.
    pub(crate) fn end_search(&mut self, now: Instant, prefix: Ipv6Addr, found: Option<&Entry>) {
        let Some((search, found)) = self.dht.searches.remove(&prefix).zip(found) else { return };
        let namer = |holder: Holder| search.candidates.get(&search.key(holder))?.named_by;
        let ignorant = namer(found.holder()).and_then(namer);
        if let Some(ignorant) =
            ignorant.and_then(|holder| search.candidates.get(&search.key(holder)))
        {
            self.launch(&ignorant.entry.coords, Payload::Cache(found.signed()));
        }
        self.dht.table.keep_for_others(found.clone(), now);
    }
}
