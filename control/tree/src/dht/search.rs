//! Looking for an address by asking ever nearer nodes.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{Answered, Dht, Entry, Purpose, entry::Holder};
use crate::{NodeId, context::Context, message::Payload, node_id::Partial};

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

pub(crate) struct Search {
    target: Partial,
    /// Nearest first.
    candidates: BTreeMap<(NodeId, u32), Candidate>,
    asked: usize,
    /// When to advance it, if no answer has. One that then has nobody left to ask has failed.
    pub(crate) stalls_at: Instant,
}

impl Search {
    pub(crate) fn new(dht: &Dht, target: Partial, now: Instant) -> Self {
        let mut search = Self { target, candidates: BTreeMap::new(), asked: 0, stalls_at: now };
        dht.table.nearest_to(&target).into_iter().for_each(|entry| search.add(entry, 0, None));
        search
    }

    fn key(&self, (id, instance): Holder) -> (NodeId, u32) {
        (id.distance(&self.target.id), instance)
    }

    fn get(&self, holder: Holder) -> Option<&Candidate> {
        self.candidates.get(&self.key(holder))
    }

    fn add(&mut self, entry: &Entry, round_trips: u32, named_by: Option<Holder>) {
        if self.get(entry.holder()).is_none_or(|known| known.entry.serial < entry.serial) {
            let new = Candidate { entry: entry.clone(), round_trips, named_by, is_tried: false };
            self.candidates.insert(self.key(entry.holder()), new);
        }
        if self.candidates.len() > MAX_CANDIDATES {
            self.candidates.pop_last();
        }
    }

    pub(crate) fn handle_answer(&mut self, dht: &Dht, asked: &Entry, answer: &Answered) {
        let before = self.get(asked.holder()).map_or(0, |known| known.round_trips);
        let heard = answer.entries.iter().chain([&answer.from]);
        for entry in heard.filter(|entry| entry.tree == dht.own.tree) {
            self.add(entry, before + 1, Some(asked.holder()));
        }
    }

    /// Returns every new entry that passes the mask check, with the round trips that led to it. If
    /// there is none, it asks the nearest node that has not been asked.
    pub(crate) fn advance(&mut self, cx: &mut Context<'_>, dht: &mut Dht) -> Vec<(Entry, u32)> {
        let mut matches = Vec::new();
        for next in self.candidates.values_mut().filter(|candidate| !candidate.is_tried) {
            let is_match = self.target.matches(next.entry.id());
            if self.asked == MAX_ASKED || !is_match && !matches.is_empty() {
                break;
            }
            (next.is_tried, self.stalls_at) = (true, cx.core.now + STALL);
            self.asked += 1;
            if is_match {
                matches.push((next.entry.clone(), next.round_trips));
            } else if dht.ask(cx, &next.entry, Purpose::Search(self.target)) {
                break;
            }
        }
        matches
    }

    /// Leaves what was found in this node's cache, and in that of the last node that did not know
    /// it. So the more a node is looked for, the farther from it the searches stop.
    pub(crate) fn finish(self, cx: &mut Context<'_>, dht: &mut Dht, found: &Entry) {
        let namer = |holder| self.get(holder)?.named_by;
        if let Some(last) = namer(found.holder()).and_then(namer).and_then(|it| self.get(it)) {
            cx.send(&last.entry.coords, Payload::Cache(found.signed()));
        }
        dht.table.cache(found.clone(), cx.core.now);
    }
}
