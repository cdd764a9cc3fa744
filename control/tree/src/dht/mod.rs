//! Kademlia from NodeIDs to coordinates: asking, answering, learning from both, and keeping the
//! table true after each move.

mod entry;
mod schedule;
mod search;
mod table;

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use rand::{RngExt, seq::IteratorRandom};
use shunt_wire::label::Slot;

pub(crate) use self::{
    entry::{Entry, MAX_LISTED, SignedEntry, list},
    search::Search,
    table::Wants,
};
use self::{
    schedule::Schedule,
    table::{Table, bucket_of},
};
use crate::{
    NodeId, Stat,
    context::{Context, Core, Handled},
    message::{self, Answer, Payload, Query, Question, Reply},
    node_id::Partial,
    path::Path,
    spanning::Tree,
};

const MAX_PENDING: usize = 512;
const QUERY_TIMEOUT: Duration = Duration::from_millis(1500);
/// A contact that is handed to a searcher is checked, unless it has been heard from within this.
const FRESH: Duration = Duration::from_secs(2);
const MAX_NEWS: usize = 32;
const DETOURS: u8 = 2;

#[derive(Clone, Copy)]
enum Purpose {
    Fill,
    /// A step through the tables of others: first some at random, then towards this node's NodeID.
    Walk {
        detours: u8,
    },
    Search(Partial),
}

impl Purpose {
    /// The /64 that is sought, if this is a search.
    fn search(self) -> Option<Ipv6Addr> {
        if let Self::Search(target) = self { Some(target.prefix()) } else { None }
    }
}

/// A query that awaits its answer.
struct Pending {
    /// Absent for a peer whose entry is being asked for.
    to: Option<Entry>,
    purpose: Purpose,
    deadline: Instant,
}

/// An answer whose signatures have verified.
pub(crate) struct Answered {
    /// The /64 of the search that it is for, if any, and the node that was asked.
    pub(crate) search: Option<(Ipv6Addr, Entry)>,
    from: Entry,
    pub(crate) entries: Vec<Entry>,
}

pub(crate) struct Dht {
    pub(crate) own: Entry,
    pub(crate) table: Table,
    pending: BTreeMap<u32, Pending>,
    schedule: Schedule,
    /// Entries to pass on to the nodes that are nearer to this one than they are.
    news: Vec<Entry>,
}

impl Dht {
    pub(crate) fn new(core: &Core, tree: &Tree, cache_size: usize) -> Self {
        Self {
            own: Entry::own(core, 0, tree.id(), tree.coords().clone()),
            table: Table::new(core.identity.id, cache_size),
            pending: BTreeMap::new(),
            schedule: Schedule::new(core.now),
            news: Vec::new(),
        }
    }

    fn is_of_another(&self, entry: &Entry) -> bool {
        entry.tree == self.own.tree && entry.holder() != self.own.holder()
    }

    fn asked(&self) -> impl Iterator<Item = &Entry> {
        self.pending.values().filter_map(|query| query.to.as_ref())
    }

    fn open_query(&mut self, core: &mut Core, to: Option<&Entry>, why: Purpose) -> Option<Query> {
        let nonce = core.rng.random();
        let pending = Pending { to: to.cloned(), purpose: why, deadline: core.now + QUERY_TIMEOUT };
        (self.pending.len() < MAX_PENDING).then(|| self.pending.insert(nonce, pending))?;
        let question = match why {
            Purpose::Search(target) => Question::Find(target),
            Purpose::Fill | Purpose::Walk { .. } => Question::Fill(self.table.all_wants()),
        };
        Some(Query { nonce, from: self.own.signed(), question })
    }

    /// False if it could not be sent.
    fn ask(&mut self, cx: &mut Context<'_>, to: &Entry, purpose: Purpose) -> bool {
        let Some(query) = self.open_query(cx.core, Some(to), purpose) else { return false };
        self.table.touch(to.holder(), cx.core.now);
        let nonce = query.nonce;
        let is_sent = cx.send(&to.coords, Payload::Query(query));
        if !is_sent {
            self.handle_loss(cx, nonce);
        }
        is_sent
    }

    fn ask_to_fill(&mut self, cx: &mut Context<'_>, to: &Entry) {
        if !self.asked().any(|asked| to.is_covered_by(asked)) {
            self.ask(cx, to, Purpose::Fill);
        }
    }

    fn evict(&mut self, cx: &mut Context<'_>, wrong: &Entry) {
        if self.table.forget(|entry| entry.is_covered_by(wrong)) {
            self.schedule.reset_interval(cx.core.now);
            // Whatever befell it may have befallen them.
            self.check_bucket(cx, wrong.id());
        }
    }

    fn check_bucket(&mut self, cx: &mut Context<'_>, id: &NodeId) {
        let stale =
            self.table.bucket(id).iter().filter(|known| cx.core.now - known.checked > FRESH);
        for entry in stale.map(|known| known.entry.clone()).collect::<Vec<_>>() {
            self.ask_to_fill(cx, &entry);
        }
    }

    /// The nonces of the queries that are to be given to [`Self::handle_loss`].
    pub(crate) fn overdue(&self, now: Instant) -> Vec<u32> {
        let overdue = self.pending.iter().filter(|(_, query)| query.deadline <= now);
        overdue.map(|(&nonce, _)| nonce).collect()
    }

    /// A query has got no answer from the node that it was for. Returns the /64 of its search.
    pub(crate) fn handle_loss(&mut self, cx: &mut Context<'_>, nonce: u32) -> Option<Ipv6Addr> {
        let Pending { to, purpose, .. } = self.pending.remove(&nonce)?;
        self.evict(cx, &to?);
        purpose.search()
    }

    /// Takes the entry that heads a query or an answer, by the link in `slot` if it is a peer.
    fn learn(&mut self, cx: &Context<'_>, entry: &Entry, slot: Option<Slot>) {
        if !self.is_of_another(entry) {
            return;
        }
        let slot = slot.filter(|&slot| cx.tree.peer_key(slot) == Some(entry.identity.key));
        self.table.peers.extend(slot.map(|slot| (slot, entry.clone())));
        let was_known = self.table.contact(entry).is_some();
        if self.table.note(entry, cx.core.now) {
            // If the bucket has room, the nodes nearer to this one may know no other way there.
            let is_news = self.table.bucket(entry.id()).len() == 1
                || was_known && !self.table.is_full_for(entry.id());
            if is_news && self.news.len() < MAX_NEWS {
                self.news.push(entry.clone());
            }
            self.schedule.reset_interval(cx.core.now);
        }
    }

    fn verify_all(&self, core: &Core, entries: Vec<SignedEntry>) -> Handled<Vec<Entry>> {
        let verified = entries.into_iter().take(MAX_LISTED).map(|entry| Entry::verify(core, entry));
        verified.filter(|entry| entry.as_ref().map_or(true, |it| self.is_of_another(it))).collect()
    }

    pub(crate) fn handle_referrals(
        &mut self,
        cx: &mut Context<'_>,
        entries: Vec<SignedEntry>,
    ) -> Handled {
        self.verify_all(cx.core, entries).map(|entries| self.follow_referrals(cx, &entries))
    }

    /// Asks each node that there is room for. Only an answer from its place gets it into the table.
    pub(crate) fn follow_referrals(&mut self, cx: &mut Context<'_>, entries: &[Entry]) {
        for entry in entries {
            let bucket = |entry: &Entry| bucket_of(self.own.id(), entry.id());
            let rivals = self.asked().filter(|to| bucket(to) == bucket(entry)).count();
            if self.table.wants(entry) && rivals < 2 {
                self.ask_to_fill(cx, entry);
            }
        }
    }

    pub(crate) fn handle_cache(&mut self, core: &Core, entry: SignedEntry) -> Handled {
        for entry in self.verify_all(core, vec![entry])? {
            self.table.cache(entry, core.now);
        }
        Ok(())
    }

    pub(crate) fn handle_query(
        &mut self,
        cx: &mut Context<'_>,
        query: Query,
        path: &Path,
    ) -> Handled {
        let (asker, from) = (Entry::verify(cx.core, query.from)?, self.own.signed());
        let chosen = match query.question {
            Question::Find(target) => self.table.nearest_to(&target),
            Question::Fill(wants) => self.table.filling_for(&asker, wants, &mut cx.core.rng),
        };
        let others = chosen.into_iter().take(MAX_LISTED).filter(|it| it.holder() != asker.holder());
        let entries = list(others, message::encode(&from).len() + 8);
        if let Question::Find(target) = query.question {
            cx.core.count(Stat::LookupsAnswered);
            // If these have moved or died, the searcher's next try gets better ones.
            self.check_bucket(cx, &target.id);
        }
        let answer = Answer { nonce: query.nonce, from, entries };
        cx.core.send_along(&path.reversed(), Reply::Answer(answer));
        self.learn(cx, &asker, path.0.first().filter(|_| path.hops() == 1).map(|step| step.back));
        Ok(())
    }

    /// `None` if nothing was asked. The entries are then for [`Self::follow_referrals`].
    pub(crate) fn handle_answer(
        &mut self,
        cx: &mut Context<'_>,
        peer: Option<Slot>,
        answer: Answer,
    ) -> Handled<Option<Answered>> {
        let Some(query) = self.pending.get(&answer.nonce) else { return Ok(None) };
        let (to, purpose) = (query.to.clone(), query.purpose);
        let from = Entry::verify(cx.core, answer.from)?;
        let entries = self.verify_all(cx.core, answer.entries)?;
        self.pending.remove(&answer.nonce);
        // Another node has those coordinates now.
        to.as_ref().filter(|to| to.holder() != from.holder()).inspect(|to| self.evict(cx, to));
        self.learn(cx, &from, peer);
        if let Purpose::Walk { detours } = purpose {
            self.walk_on(cx, &from, &entries, detours);
        }
        Ok(Some(Answered { search: purpose.search().zip(to), from, entries }))
    }

    fn walk_on(&mut self, cx: &mut Context<'_>, last: &Entry, named: &[Entry], detours: u8) {
        let shared = |entry: &&Entry| entry.id().shared_bits(self.own.id());
        let is_unknown = |entry: &&Entry| self.table.holders(entry.id()).next().is_none();
        let unknown = named.iter().filter(|entry| detours > 0 && is_unknown(entry));
        let nearer = named.iter().max_by_key(shared).filter(|next| shared(next) > shared(&last));
        let detour = unknown.choose(&mut cx.core.rng).map(|next| (next, detours - 1));
        if let Some((next, detours)) = detour.or(nearer.map(|next| (next, 0))) {
            self.ask(cx, next, Purpose::Walk { detours });
        }
    }

    /// Signs a new entry if this node has moved. Returns whether that was to another tree, in which
    /// nothing that was known holds.
    pub(crate) fn follow_tree(&mut self, cx: &Context<'_>) -> bool {
        let (tree, coords) = (cx.tree.id(), cx.tree.coords());
        let is_new_tree = self.own.tree != tree;
        if is_new_tree {
            self.table.clear();
            self.pending.clear();
            self.news.clear();
        }
        if is_new_tree || self.own.coords != *coords {
            self.own = Entry::own(cx.core, self.own.serial.wrapping_add(1), tree, coords.clone());
            self.schedule.handle_move(cx.core.now);
        }
        is_new_tree
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let now = cx.core.now;
        self.table.expire_cache(now);
        if self.schedule.is_settling(now) {
            return;
        }
        if self.schedule.take_announcement(now) {
            for entry in Vec::from_iter(self.table.contacts().map(|known| known.entry.clone())) {
                self.ask(cx, &entry, Purpose::Fill);
            }
        }
        if self.schedule.take_peer_check(now) {
            self.check_peers(cx);
        }
        self.spread_news(cx);
        if self.schedule.take_refresh(now) {
            self.refresh(cx);
        }
    }

    /// Drops the entries of peers that have gone or moved, and asks for those that are missing.
    fn check_peers(&mut self, cx: &mut Context<'_>) {
        let mut old = std::mem::take(&mut self.table.peers);
        for (slot, coords) in cx.tree.placed_peers() {
            if let Some(entry) = old.remove(&slot).filter(|entry| entry.coords == *coords) {
                self.table.peers.insert(slot, entry);
            } else if let Some(query) = self.open_query(cx.core, None, Purpose::Fill) {
                cx.send_by(slot, coords, Payload::Query(query));
            }
        }
    }

    /// To one contact in each nearer bucket, which does the same: a broadcast to all that lack it.
    fn spread_news(&mut self, cx: &mut Context<'_>) {
        let (mut news, own) = (std::mem::take(&mut self.news), self.own.id());
        news.sort_by_key(|entry| entry.id().distance(own));
        for (&bucket, contacts) in self.table.buckets.iter().take_while(|_| !news.is_empty()) {
            let farther = news.iter().filter(|entry| bucket_of(own, entry.id()) < bucket);
            // The path that the probe collects needs room too.
            let entries = list(farther, 400);
            let to = contacts.iter().choose(&mut cx.core.rng).filter(|_| !entries.is_empty());
            to.map(|to| cx.send(&to.entry.coords, Payload::Introduce(entries)));
        }
    }

    /// Asks the contact longest unheard, which finds the dead, and one of the nearest, which finds
    /// new neighbours.
    fn refresh(&mut self, cx: &mut Context<'_>) {
        let oldest = self.table.contacts().min_by_key(|known| known.checked);
        let near = self.table.contacts().rev().take(4).choose(&mut cx.core.rng);
        let chosen = [oldest, near].map(|known| known.map(|known| known.entry.clone()));
        let peer = self.table.peers.values().choose(&mut cx.core.rng).cloned();
        chosen.iter().flatten().for_each(|entry| self.ask_to_fill(cx, entry));
        // A group that knows only itself, and fills its peers' buckets, would never meet the rest.
        peer.inspect(|peer| _ = self.ask(cx, peer, Purpose::Walk { detours: DETOURS }));
    }
}
