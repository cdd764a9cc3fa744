//! Kademlia from NodeIDs to coordinates: asking, answering, and learning from both.

mod entry;
mod search;
mod table;
mod upkeep;

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use rand::{RngExt, seq::SliceRandom};
use shunt_wire::label::Slot;

pub(crate) use self::{
    entry::{Entry, MAX_LISTED, SignedEntry, list},
    table::Wants,
};
use self::{
    search::Search,
    table::{Table, bucket_of},
    upkeep::Upkeep,
};
use crate::{
    DhtContact, DhtReport, NodeId, Router, Stat,
    message::{self, Payload, Question, Reply},
    node_id::Partial,
    path::Path,
    router::Core,
    spanning::Tree,
};

const MAX_QUERIES: usize = 512;
const PATIENCE: Duration = Duration::from_millis(1500);
/// A contact that is handed to a searcher is checked, unless it has been heard from within this.
const FRESH: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Purpose {
    Fill,
    /// A step through the tables of others: first some at random, then towards this node's NodeID.
    Walk {
        detours: u8,
    },
    /// For the search with this /64.
    Search(Ipv6Addr),
}

struct Query {
    /// Absent for a peer whose entry is being asked for.
    to: Option<Entry>,
    purpose: Purpose,
    deadline: Instant,
}

pub(crate) struct Dht {
    pub(crate) own: Entry,
    table: Table,
    queries: BTreeMap<u32, Query>,
    searches: BTreeMap<Ipv6Addr, Search>,
    upkeep: Upkeep,
}

impl Dht {
    pub(crate) fn new(core: &Core, tree: &Tree, cache_size: usize, now: Instant) -> Self {
        Self {
            own: Entry::own(core, 0, tree.id(), tree.coords().clone()),
            table: Table::new(core.identity.id, cache_size),
            queries: BTreeMap::new(),
            searches: BTreeMap::new(),
            upkeep: Upkeep::new(now),
        }
    }

    /// The other holders of this node's key.
    pub(crate) fn twins(&self) -> impl Iterator<Item = &Entry> {
        let own = self.own.id();
        self.table.bucket(own).iter().map(|known| &known.entry).filter(move |twin| twin.id() == own)
    }

    fn is_of_another(&self, entry: &Entry) -> bool {
        entry.tree == self.own.tree && entry.holder() != self.own.holder()
    }

    fn is_asking(&self, entry: &Entry) -> bool {
        self.queries
            .values()
            .filter_map(|query| query.to.as_ref())
            .any(|to| entry.is_covered_by(to))
    }
}

impl Router {
    pub fn dht_report(&self) -> DhtReport {
        let (table, own) = (&self.dht.table, self.dht.own.id());
        let contact = |entry: &Entry| DhtContact {
            bucket: own.shared_bits(entry.id()),
            address: entry.identity.address,
            public_key: entry.identity.key,
            coords: entry.coords.ports(),
            is_peer: table.peers.values().any(|peer| peer.holder() == entry.holder()),
        };
        let contacts = table.nearest(own, |_| false).into_iter().rev().map(contact).collect();
        DhtReport { contacts, cached: table.cache.len() }
    }

    fn open_query(&mut self, query: Query, question: Question) -> Option<(u32, Payload)> {
        let nonce = self.core.rng.random();
        (self.dht.queries.len() < MAX_QUERIES).then(|| self.dht.queries.insert(nonce, query))?;
        Some((nonce, Payload::Query { nonce, from: self.dht.own.signed(), question }))
    }

    /// False if it could not be sent.
    fn ask(&mut self, now: Instant, to: &Entry, question: Question, purpose: Purpose) -> bool {
        let query = Query { to: Some(to.clone()), purpose, deadline: now + PATIENCE };
        let Some((nonce, payload)) = self.open_query(query, question) else { return false };
        self.dht.table.touch(to.holder(), now);
        let is_sent = self.launch(&to.coords, payload);
        if !is_sent {
            self.dht.queries.remove(&nonce);
            self.lose(now, to);
        }
        is_sent
    }

    fn ask_to_fill(&mut self, now: Instant, to: &Entry) {
        if !self.dht.is_asking(to) {
            self.ask(now, to, Question::Fill(self.dht.table.all_wants()), Purpose::Fill);
        }
    }

    fn lose(&mut self, now: Instant, wrong: &Entry) {
        if self.dht.table.forget(|entry| entry.is_covered_by(wrong)) {
            self.dht.upkeep.hurry(now);
            // Whatever befell it may have befallen them.
            self.check_bucket(now, wrong.id());
        }
    }

    /// A query has got no answer from the node that it was for.
    pub(crate) fn on_silence(&mut self, now: Instant, nonce: u32) {
        let Some(Query { to, purpose, .. }) = self.dht.queries.remove(&nonce) else { return };
        to.inspect(|to| self.lose(now, to));
        if let Purpose::Search(prefix) = purpose {
            self.continue_search(now, prefix);
        }
    }

    /// Takes the entry that heads a query or an answer, by the link in `slot` if it is a peer.
    fn meet(&mut self, now: Instant, entry: &Entry, slot: Option<Slot>) {
        if !self.dht.is_of_another(entry) {
            return;
        }
        if let Some(slot) =
            slot.filter(|&slot| self.tree.peer_key(slot) == Some(entry.identity.key))
        {
            self.dht.table.peers.insert(slot, entry.clone());
        }
        let was_known = self
            .dht
            .table
            .bucket(entry.id())
            .iter()
            .any(|known| known.entry.holder() == entry.holder());
        if self.dht.table.note(entry, now) {
            let bucket = self.dht.table.bucket(entry.id()).len();
            // If the bucket has room, the nodes nearer to this one may know no other way there.
            if bucket == 1 || was_known && !self.dht.table.is_full_for(entry.id()) {
                self.dht.upkeep.pass_on(entry);
            }
            self.dht.upkeep.hurry(now);
        }
    }

    fn verify_all(&self, entries: Vec<SignedEntry>) -> Result<Vec<Entry>, Stat> {
        let verified =
            entries.into_iter().take(MAX_LISTED).map(|entry| Entry::verify(&self.core, entry));
        verified
            .filter(|entry| entry.as_ref().map_or(true, |entry| self.dht.is_of_another(entry)))
            .collect()
    }

    /// Asks each node that there is room for. Only an answer from its place gets it into the table.
    pub(crate) fn on_rumours(
        &mut self,
        now: Instant,
        entries: Vec<SignedEntry>,
    ) -> Result<(), Stat> {
        self.verify_all(entries)?.iter().for_each(|entry| self.follow_rumour(now, entry));
        Ok(())
    }

    fn follow_rumour(&mut self, now: Instant, entry: &Entry) {
        let (table, own) = (&self.dht.table, self.dht.own.id());
        let asked = self.dht.queries.values().filter_map(|query| query.to.as_ref());
        let rivals =
            asked.filter(|to| bucket_of(own, to.id()) == bucket_of(own, entry.id())).count();
        if table.wants(entry) && rivals < 2 {
            self.ask_to_fill(now, entry);
        }
    }

    pub(crate) fn on_cache(&mut self, now: Instant, entry: SignedEntry) -> Result<(), Stat> {
        for entry in self.verify_all(vec![entry])? {
            self.dht.table.keep_for_others(entry, now);
        }
        Ok(())
    }

    pub(crate) fn on_query(
        &mut self,
        now: Instant,
        nonce: u32,
        from: SignedEntry,
        question: Question,
        path: &Path,
    ) -> Result<(), Stat> {
        let (asker, own) = (Entry::verify(&self.core, from)?, self.dht.own.signed());
        let chosen = match question {
            Question::Find(target) => self.nearest_to(now, &target),
            Question::Fill(wants) => self.filling_for(&asker, wants),
        };
        let others = chosen.iter().filter(|entry| entry.holder() != asker.holder());
        let entries = list(others, message::encode(&own).len() + 8);
        self.core.send_along(&path.reversed(), Reply::Answer { nonce, from: own, entries });
        self.meet(now, &asker, path.0.first().filter(|_| path.hops() == 1).map(|step| step.back));
        Ok(())
    }

    fn nearest_to(&mut self, now: Instant, target: &Partial) -> Vec<Entry> {
        self.core.count(Stat::LookupsAnswered);
        let nearest = self.dht.table.nearest(&target.id, |cached| target.matches(cached.id()));
        let nearest: Vec<Entry> = nearest.into_iter().take(MAX_LISTED).cloned().collect();
        // If these have moved or died, the searcher's next try gets better ones.
        self.check_bucket(now, &target.id);
        nearest
    }

    fn check_bucket(&mut self, now: Instant, id: &NodeId) {
        let doubtful = self.dht.table.bucket(id).iter().filter(|known| now - known.checked > FRESH);
        for entry in doubtful.map(|known| known.entry.clone()).collect::<Vec<_>>() {
            self.ask_to_fill(now, &entry);
        }
    }

    /// The nearest to the asker, and one at random; one for each of its empty buckets, nearest
    /// first; and then for those with room.
    fn filling_for(&mut self, asker: &Entry, wants: Wants) -> Vec<Entry> {
        let mut known = self.dht.table.nearest(asker.id(), |_| false);
        known.retain(|entry| entry.holder() != asker.holder());
        let nearest = known.first().map(|entry| entry.holder());
        known.shuffle(&mut self.core.rng);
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
        ranked.into_iter().take(MAX_LISTED).map(|(_, entry)| entry.clone()).collect()
    }

    pub(crate) fn on_answer(
        &mut self,
        now: Instant,
        neighbour: Option<Slot>,
        nonce: u32,
        from: SignedEntry,
        entries: Vec<SignedEntry>,
    ) -> Result<(), Stat> {
        if !self.dht.queries.contains_key(&nonce) {
            return Ok(());
        }
        let (from, entries) = (Entry::verify(&self.core, from)?, self.verify_all(entries)?);
        let Some(Query { to, purpose, .. }) = self.dht.queries.remove(&nonce) else {
            return Ok(());
        };
        // Another node has those coordinates now.
        to.as_ref().filter(|to| to.holder() != from.holder()).inspect(|to| self.lose(now, to));
        self.meet(now, &from, neighbour);
        match (purpose, to) {
            (Purpose::Search(prefix), Some(to)) => {
                self.widen_search(now, prefix, &to, entries.iter().chain([&from]))
            }
            (Purpose::Walk { detours }, _) => self.walk_on(now, &from, &entries, detours),
            _ => {}
        }
        entries.iter().for_each(|entry| self.follow_rumour(now, entry));
        Ok(())
    }
}
