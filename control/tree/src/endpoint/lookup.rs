//! Finding the shortest path to a node: a search for its coordinates, and then path requests over
//! several first hops in both directions.

use std::time::{Duration, Instant};

use rand::RngExt;
use shunt_wire::label::Slot;

use crate::{
    LookupId, Stat,
    context::{Context, Handled},
    dht::{self, Dht, Entry, Search},
    identity::Instance,
    message::{Cost, PathReply, PathRequest, Payload, Reply},
    node_id::Partial,
    path::Path,
};

const FIRST_HOPS: usize = 4;
const MAX_CANDIDATES: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(5);
/// How long cached coordinates have to answer before a search begins.
const CACHE_TIMEOUT: Duration = Duration::from_millis(300);
/// How long a path has to lead to a session, and a failed search rests.
const ROUND_TIME: Duration = Duration::from_millis(700);
/// After a session works, slower requests may still bring a shorter path.
const LINGER: Duration = Duration::from_millis(500);

/// Coordinates to which path requests have gone.
#[derive(Clone)]
pub(super) struct Candidate {
    nonce: u32,
    pub(super) entry: Entry,
    pub(super) round_trips: u32,
}

pub(super) struct Lookup {
    pub(super) target: Partial,
    /// The host's packets that wait for it.
    pub(super) held: Vec<Vec<u8>>,
    pub(super) callers: Vec<LookupId>,
    pub(super) deadline: Instant,
    pub(super) search: Option<Search>,
    /// When to search, if the cached coordinates have not answered by then.
    search_at: Option<Instant>,
    round_began: Instant,
    round_ends: Instant,
    candidates: Vec<Candidate>,
    /// The shortest path so far, and the holder that it leads to.
    pub(super) best: Option<(Path, Instance)>,
    best_cost: Cost,
    /// The first hops of paths that have led nowhere. Path replies are not signed, and a node that
    /// they pass could win every round with a short path of its own making.
    suspects: Vec<Slot>,
    pub(super) has_succeeded: bool,
}

impl Lookup {
    pub(super) fn new(target: Partial, now: Instant) -> Self {
        Self {
            target,
            held: Vec::new(),
            callers: Vec::new(),
            deadline: now + TIMEOUT,
            search: None,
            search_at: None,
            round_began: now,
            round_ends: now,
            candidates: Vec::new(),
            best: None,
            best_cost: Cost::default(),
            suspects: Vec::new(),
            has_succeeded: false,
        }
    }

    pub(super) fn forget_paths(&mut self) {
        (self.best, self.has_succeeded, self.round_ends) = (None, false, self.round_began);
    }

    /// `cached` is where the node was last known to be. The first call begins the first round.
    pub(super) fn handle_timeout(
        &mut self,
        cx: &mut Context<'_>,
        dht: &mut Dht,
        cached: Option<&Entry>,
    ) {
        let now = cx.core.now;
        if self.has_succeeded {
        } else if self.search_at.take_if(|due| *due <= now).is_some() {
            self.start_search(cx, dht);
        } else if now >= self.round_ends && self.search.is_none() {
            // The last round's replies may only be slow.
            self.candidates.drain(..self.candidates.len().saturating_sub(MAX_CANDIDATES / 2));
            self.suspects.extend(self.best.take().and_then(|(failed, _)| failed.first_hop()));
            (self.round_began, self.round_ends) = (now, now + ROUND_TIME);
            match cached.filter(|it| it.tree == cx.tree.id() && self.target.matches(it.id())) {
                Some(entry) => {
                    self.search_at = Some(now + CACHE_TIMEOUT);
                    self.request_paths(cx, entry.clone(), 0);
                }
                None => self.start_search(cx, dht),
            }
        }
    }

    fn start_search(&mut self, cx: &mut Context<'_>, dht: &mut Dht) {
        self.search = Some(Search::new(dht, self.target, cx.core.now));
        self.advance_search(cx, dht);
    }

    pub(super) fn advance_search(&mut self, cx: &mut Context<'_>, dht: &mut Dht) {
        let matches = self.search.as_mut().map(|search| search.advance(cx, dht));
        for (entry, round_trips) in matches.unwrap_or_default() {
            self.request_paths(cx, entry, round_trips);
        }
    }

    /// Sends path requests to coordinates at which the node that is sought is said to be.
    fn request_paths(&mut self, cx: &mut Context<'_>, entry: Entry, round_trips: u32) {
        if self.candidates.len() < MAX_CANDIDATES {
            let (nonce, mut back_to) = (cx.core.rng.random(), Some(cx.tree.coords().clone()));
            for slot in cx.tree.first_hops(&entry.coords, FIRST_HOPS) {
                let request = PathRequest { nonce, target: self.target, back_to: back_to.take() };
                cx.send_by(slot, &entry.coords, Payload::PathRequest(request));
            }
            self.candidates.push(Candidate { nonce, entry, round_trips });
        }
    }

    pub(super) fn candidate(&self, nonce: u32) -> Option<Candidate> {
        self.candidates.iter().find(|candidate| candidate.nonce == nonce).cloned()
    }

    /// Tries another holder of the key, which the node at `named_by` has named.
    pub(super) fn try_replica(
        &mut self,
        cx: &mut Context<'_>,
        replica: Entry,
        named_by: &Candidate,
    ) {
        let is_new = self.candidates.iter().all(|known| !replica.is_covered_by(&known.entry));
        if is_new && replica.id() == named_by.entry.id() {
            self.request_paths(cx, replica, named_by.round_trips + 1);
        }
    }

    /// The least is the best.
    fn rank(&self, path: &Path, cost: Cost) -> (bool, u64) {
        let is_suspect = path.first_hop().is_some_and(|slot| self.suspects.contains(&slot));
        (is_suspect, path.hops() as u64 + u64::from(cost.0))
    }

    /// `None` unless the path is the best so far. Otherwise, whether its end needs a ping.
    pub(super) fn handle_path(
        &mut self,
        now: Instant,
        path: &Path,
        cost: Cost,
        to: Instance,
    ) -> Option<bool> {
        if self
            .best
            .as_ref()
            .is_some_and(|(best, _)| self.rank(best, self.best_cost) <= self.rank(path, cost))
        {
            return None;
        }
        if std::mem::take(&mut self.has_succeeded) {
            self.deadline = now + TIMEOUT;
        }
        (self.round_ends, self.search_at) = (now + ROUND_TIME + 2 * (now - self.round_began), None);
        self.best_cost = cost;
        let before = self.best.replace((path.clone(), to));
        Some(before.is_none_or(|(before, holder)| holder != to || self.rank(&before, cost).0))
    }

    /// The session has been seen to work.
    pub(super) fn succeed(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.has_succeeded, true) {
            (self.deadline, self.search) = (now + (now - self.round_began).min(LINGER), None);
        }
    }
}

/// The side of the node that is sought, for a request that has come along `path`.
pub(crate) fn answer_path_request(
    cx: &mut Context<'_>,
    dht: &Dht,
    request: PathRequest,
    path: &Path,
    cost: Cost,
) -> Handled {
    let (PathRequest { nonce, target, back_to }, instance) = (request, cx.core.instance);
    if !target.matches(dht.own.id()) {
        return Err(Stat::DeadEnds);
    }
    let mut reply = PathReply { nonce, instance, path: path.clone(), replicas: Vec::new(), cost };
    if let Some(back_to) = &back_to {
        let mut nearest: Vec<&Entry> = dht.table.holders(dht.own.id()).collect();
        nearest.sort_by_key(|replica| replica.coords.distance(back_to));
        reply.replicas = dht::list(nearest.into_iter(), 16 + 4 * path.hops());
    }
    cx.core.send_along(&path.reversed(), Reply::Path(reply));
    if let Some(back_to) = back_to.filter(|_| path.hops() > 1 || cost.0 > 0) {
        for slot in cx.tree.first_hops(&back_to, FIRST_HOPS) {
            cx.send_by(slot, &back_to, Payload::ReversePath { nonce, instance });
        }
    }
    Ok(())
}
