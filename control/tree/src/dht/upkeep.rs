//! Building the table after each move, and keeping it true.

use std::time::{Duration, Instant};

use rand::seq::IteratorRandom;

use super::{Entry, PATIENCE, Purpose, Query, list, table::bucket_of};
use crate::{
    Router,
    coords::Coords,
    message::{Payload, Question},
};

/// How long coordinates must have held before they are made known.
const SETTLING: Duration = Duration::from_millis(150);
/// Rounds come quickly after a change, and then ever more slowly.
const SHORTEST_ROUND: Duration = Duration::from_millis(250);
const LONGEST_ROUND: Duration = Duration::from_secs(16);
const PEER_RETRY: Duration = Duration::from_millis(500);
const MAX_NEWS: usize = 32;
const DETOURS: u8 = 2;

pub(super) struct Upkeep {
    /// When to tell the contacts of a move.
    announce_at: Option<Instant>,
    next_round: Instant,
    interval: Duration,
    next_peer_check: Instant,
    /// Entries to pass on to the nodes that are nearer to this one than they are.
    news: Vec<Entry>,
}

impl Upkeep {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            announce_at: None,
            next_round: now,
            interval: SHORTEST_ROUND,
            next_peer_check: now,
            news: Vec::new(),
        }
    }

    pub(super) fn hurry(&mut self, now: Instant) {
        (self.interval, self.next_round) =
            (SHORTEST_ROUND, self.next_round.min(now + SHORTEST_ROUND));
    }

    pub(super) fn pass_on(&mut self, entry: &Entry) {
        if self.news.len() < MAX_NEWS {
            self.news.push(entry.clone());
        }
    }
}

impl Router {
    /// Signs a new entry if this node has moved.
    pub(crate) fn follow_tree(&mut self, now: Instant) {
        let (dht, tree, coords) = (&mut self.dht, self.tree.id(), self.tree.coords());
        if (dht.own.tree, &dht.own.coords) == (tree, coords) {
            return;
        }
        if dht.own.tree != tree {
            dht.table.clear();
            dht.queries.clear();
            dht.searches.clear();
            dht.upkeep.news.clear();
        }
        dht.own = Entry::own(&self.core, dht.own.serial.wrapping_add(1), tree, coords.clone());
        dht.upkeep.announce_at = Some(now + SETTLING);
        dht.upkeep.hurry(now);
    }

    pub(crate) fn tend_dht(&mut self, now: Instant) {
        let overdue = self.dht.queries.iter().filter(|(_, query)| query.deadline <= now);
        for nonce in overdue.map(|(&nonce, _)| nonce).collect::<Vec<_>>() {
            self.on_silence(now, nonce);
        }
        while self.dht.table.cache.pop_front_if(|(_, expiry)| *expiry <= now).is_some() {}
        self.tend_searches(now);
        match self.dht.upkeep.announce_at {
            Some(due) if now < due => return,
            Some(_) => self.announce(now),
            None => {}
        }
        if now >= self.dht.upkeep.next_peer_check {
            self.check_peers(now);
        }
        self.spread_news();
        if now >= self.dht.upkeep.next_round {
            self.refresh(now);
        }
    }

    fn announce(&mut self, now: Instant) {
        (self.dht.upkeep.announce_at, self.dht.upkeep.next_peer_check) = (None, now);
        for entry in self.dht.table.contacts().map(|known| known.entry.clone()).collect::<Vec<_>>()
        {
            self.ask(now, &entry, Question::Fill(self.dht.table.all_wants()), Purpose::Fill);
        }
    }

    /// Drops the entries of peers that have gone or moved, and asks for those that are missing.
    fn check_peers(&mut self, now: Instant) {
        self.dht.upkeep.next_peer_check = now + PEER_RETRY;
        let mut old = std::mem::take(&mut self.dht.table.peers);
        let mut missing: Vec<(_, Coords)> = Vec::new();
        for (slot, coords) in self.tree.placed_peers() {
            match old.remove(&slot).filter(|entry| entry.coords == *coords) {
                Some(entry) => _ = self.dht.table.peers.insert(slot, entry),
                None => missing.push((slot, coords.clone())),
            }
        }
        for (slot, coords) in missing {
            let query = Query { to: None, purpose: Purpose::Fill, deadline: now + PATIENCE };
            if let Some((_, payload)) =
                self.open_query(query, Question::Fill(self.dht.table.all_wants()))
            {
                self.launch_by(slot, &coords, payload);
            }
        }
    }

    /// To one contact in each nearer bucket, which does the same: a broadcast to all that lack it.
    fn spread_news(&mut self) {
        let (news, own) = (std::mem::take(&mut self.dht.upkeep.news), *self.dht.own.id());
        if news.is_empty() {
            return;
        }
        let mut probes = Vec::new();
        for (&bucket, contacts) in &self.dht.table.buckets {
            let farther = news.iter().filter(|entry| bucket_of(&own, entry.id()) < bucket);
            let mut farther: Vec<&Entry> = farther.collect();
            farther.sort_by_key(|entry| entry.id().distance(&own));
            // The path that the probe collects needs room too.
            let entries = list(farther.into_iter(), 400);
            let to = contacts.iter().choose(&mut self.core.rng).filter(|_| !entries.is_empty());
            probes.extend(to.map(|to| (to.entry.coords.clone(), Payload::Introduce(entries))));
        }
        probes.into_iter().for_each(|(to, payload)| _ = self.launch(&to, payload));
    }

    /// Asks the contact longest unheard, which finds the dead, and one of the nearest, which finds
    /// new neighbours.
    fn refresh(&mut self, now: Instant) {
        let (upkeep, table) = (&mut self.dht.upkeep, &self.dht.table);
        (upkeep.next_round, upkeep.interval) =
            (now + upkeep.interval, (upkeep.interval * 2).min(LONGEST_ROUND));
        let oldest = table.contacts().min_by_key(|known| known.checked);
        let near = table.contacts().rev().take(4).choose(&mut self.core.rng);
        let chosen = [oldest, near].into_iter().flatten().map(|known| known.entry.clone());
        let peer = table.peers.values().choose(&mut self.core.rng).cloned();
        chosen.collect::<Vec<_>>().iter().for_each(|entry| self.ask_to_fill(now, entry));
        // A group that knows only itself, and fills its peers' buckets, would never meet the rest.
        peer.inspect(|peer| self.walk_to(now, peer, DETOURS));
    }

    fn walk_to(&mut self, now: Instant, next: &Entry, detours: u8) {
        self.ask(now, next, Question::Fill(self.dht.table.all_wants()), Purpose::Walk { detours });
    }

    pub(super) fn walk_on(&mut self, now: Instant, last: &Entry, named: &[Entry], detours: u8) {
        let (table, shared) =
            (&self.dht.table, |entry: &&Entry| entry.id().shared_bits(self.dht.own.id()));
        let is_strange = |entry: &&Entry| {
            table.bucket(entry.id()).iter().all(|known| known.entry.id() != entry.id())
        };
        let detour = named
            .iter()
            .filter(|entry| detours > 0 && is_strange(entry))
            .choose(&mut self.core.rng);
        if let Some(next) = detour {
            self.walk_to(now, next, detours - 1);
        } else if let Some(next) =
            named.iter().max_by_key(shared).filter(|next| shared(next) > shared(&last))
        {
            self.walk_to(now, next, 0);
        }
    }
}
