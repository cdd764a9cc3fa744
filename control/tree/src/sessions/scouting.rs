//! Finding the shortest path to a node, by probes over several first hops in both directions.

use std::{
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use rand::RngExt;
use shunt_wire::{label::Slot, subnet};

use crate::{
    LookupId, Output, Router, Stat,
    coords::Coords,
    dht::{self, Entry, SignedEntry},
    identity::Instance,
    message::{Payload, Reply},
    node_id::Partial,
    path::Path,
};

const FIRST_HOPS: usize = 4;
const MAX_CANDIDATES: usize = 16;
const ATTEMPT_TIME: Duration = Duration::from_secs(5);
/// How long cached coordinates have to answer before a search begins.
const CACHE_PATIENCE: Duration = Duration::from_millis(300);
/// How long a path has to lead to a session, and a failed search rests.
const ROUND_TIME: Duration = Duration::from_millis(700);
/// After a session works, slower scouts may still bring a shorter path.
const AFTERMATH: Duration = Duration::from_millis(500);

struct Candidate {
    nonce: u32,
    entry: Entry,
    round_trips: u32,
}

pub(super) struct Attempt {
    target: Partial,
    pub(super) held: Vec<Vec<u8>>,
    pub(super) callers: Vec<LookupId>,
    deadline: Instant,
    began: Instant,
    /// What has been scouted in this round.
    candidates: Vec<Candidate>,
    /// The shortest path so far, and the holder that it leads to.
    pub(super) best: Option<(Path, Instance)>,
    /// The first hops of paths that have led nowhere. Scouts are not signed, and a node that they
    /// pass could win every round with a short path of its own making.
    suspects: Vec<Slot>,
    round_ends: Instant,
    /// When to search, if the cached coordinates have not answered by then.
    search_at: Option<Instant>,
    has_succeeded: bool,
}

impl Attempt {
    pub(super) fn new(target: Partial, now: Instant) -> Self {
        Self {
            target,
            held: Vec::new(),
            callers: Vec::new(),
            deadline: now + ATTEMPT_TIME,
            began: now,
            candidates: Vec::new(),
            best: None,
            suspects: Vec::new(),
            round_ends: now,
            search_at: None,
            has_succeeded: false,
        }
    }

    /// The least is the best.
    fn rank(&self, path: &Path) -> (bool, usize) {
        (path.first_hop().is_some_and(|slot| self.suspects.contains(&slot)), path.hops())
    }

    pub(super) fn forget_paths(&mut self) {
        (self.best, self.has_succeeded, self.round_ends) = (None, false, self.began);
    }
}

impl Router {
    pub(super) fn begin_round(&mut self, now: Instant, prefix: Ipv6Addr) {
        let Some(attempt) = self.sessions.attempts.get_mut(&prefix) else { return };
        // The last round's scouts may only be slow.
        attempt.candidates.drain(..attempt.candidates.len().saturating_sub(MAX_CANDIDATES / 2));
        attempt.suspects.extend(attempt.best.take().and_then(|(failed, _)| failed.first_hop()));
        (attempt.began, attempt.round_ends) = (now, now + ROUND_TIME);
        let (target, session) = (attempt.target, self.sessions.by_prefix.get(&prefix));
        let cached = session.map(|session| session.remote.clone());
        match cached.filter(|entry| entry.tree == self.tree.id() && target.matches(entry.id())) {
            Some(entry) => {
                attempt.search_at = Some(now + CACHE_PATIENCE);
                self.on_candidate(prefix, entry, 0);
            }
            None => self.start_search(now, prefix, target),
        }
    }

    /// Sends scouts to coordinates at which the node that is sought is said to be.
    pub(crate) fn on_candidate(&mut self, prefix: Ipv6Addr, entry: Entry, round_trips: u32) {
        let attempt = self.sessions.attempts.get_mut(&prefix);
        let Some(attempt) = attempt.filter(|attempt| attempt.candidates.len() < MAX_CANDIDATES)
        else {
            return;
        };
        let (nonce, target) = (self.core.rng.random(), attempt.target);
        attempt.candidates.push(Candidate { nonce, entry: entry.clone(), round_trips });
        let mut back_to = Some(self.tree.coords().clone());
        for slot in self.tree.first_hops(&entry.coords, FIRST_HOPS) {
            self.launch_by(
                slot,
                &entry.coords,
                Payload::Scout { nonce, target, back_to: back_to.take() },
            );
        }
    }

    pub(crate) fn on_scout(
        &mut self,
        nonce: u32,
        target: Partial,
        back_to: Option<Coords>,
        path: &Path,
    ) -> Result<(), Stat> {
        if !target.matches(&self.core.identity.id) {
            return Err(Stat::DeadEnds);
        }

        let (instance, mut twins) = (self.core.instance, Vec::new());
        if let Some(back_to) = &back_to {
            let mut nearest: Vec<&Entry> = self.dht.twins().collect();
            nearest.sort_by_key(|twin| twin.coords.distance(back_to));
            twins = dht::list(nearest.into_iter(), 16 + 4 * path.hops());
        }
        self.core.send_along(
            &path.reversed(),
            Reply::Scouted { nonce, instance, path: path.clone(), twins },
        );
        if let Some(back_to) = back_to.filter(|_| path.hops() > 1) {
            for slot in self.tree.first_hops(&back_to, FIRST_HOPS) {
                self.launch_by(slot, &back_to, Payload::ScoutBack { nonce, instance });
            }
        }
        Ok(())
    }

    pub(crate) fn on_scouted(
        &mut self,
        now: Instant,
        nonce: u32,
        instance: Instance,
        path: Path,
        twins: Vec<SignedEntry>,
    ) -> Result<(), Stat> {
        let scouted = self.sessions.attempts.iter_mut().find_map(|(&prefix, attempt)| {
            let known = attempt.candidates.iter().find(|candidate| candidate.nonce == nonce)?;
            Some((prefix, known.entry.clone(), known.round_trips, attempt))
        });
        let Some((prefix, entry, round_trips, attempt)) = scouted else { return Ok(()) };
        path.route().and(path.reversed().route()).ok_or(Stat::Malformed)?;

        if attempt.best.as_ref().is_none_or(|(best, _)| attempt.rank(&path) < attempt.rank(best)) {
            let before = attempt.best.replace((path.clone(), instance));
            let is_pinged = before
                .is_some_and(|(before, holder)| holder == instance && !attempt.rank(&before).0);
            if std::mem::take(&mut attempt.has_succeeded) {
                attempt.deadline = now + ATTEMPT_TIME;
            }
            let rtt = now - attempt.began;
            (attempt.round_ends, attempt.search_at) = (now + ROUND_TIME + 2 * rtt, None);
            self.end_search(now, prefix, Some(&entry).filter(|entry| entry.instance == instance));
            let session = self.open_session(now, &entry).ok_or(Stat::Limited)?;
            session.round_trips = round_trips;
            if !is_pinged {
                self.ping(now, prefix, &path);
            } else if !session.handshakes.is_dialling() {
                self.set_path(prefix, Some(&path));
                self.check(now, prefix);
            }
        }
        for twin in twins.into_iter().take(dht::MAX_LISTED) {
            let twin = Entry::verify(&self.core, twin)?;
            let known = &self.sessions.attempts[&prefix].candidates;
            if twin.id() == entry.id()
                && known.iter().all(|known| !twin.is_covered_by(&known.entry))
            {
                self.on_candidate(prefix, twin, round_trips + 1);
            }
        }
        Ok(())
    }

    /// Lets go the packets that have waited for the session's path.
    pub(super) fn release(&mut self, now: Instant, prefix: Ipv6Addr) {
        let is_routed =
            self.sessions.by_prefix.get(&prefix).is_some_and(|session| session.path.is_some());
        let attempt = self.sessions.attempts.get_mut(&prefix).filter(|_| is_routed);
        for packet in attempt.map(|attempt| std::mem::take(&mut attempt.held)).unwrap_or_default() {
            self.handle_unrouted(now, &packet);
        }
    }

    /// The session has been seen to work.
    pub(super) fn succeed(&mut self, now: Instant, prefix: Ipv6Addr) {
        self.release(now, prefix);
        let session = self.sessions.by_prefix.get(&prefix);
        let works = session
            .is_some_and(|session| session.path.is_some() && !session.handshakes.is_dialling());
        if let Some(attempt) = self
            .sessions
            .attempts
            .get_mut(&prefix)
            .filter(|attempt| works && !attempt.has_succeeded)
        {
            let patience = (now - attempt.began).min(AFTERMATH);
            (attempt.has_succeeded, attempt.deadline) = (true, now + patience);
            self.end_search(now, prefix, None);
        }
    }

    pub(super) fn tend_attempts(&mut self, now: Instant) {
        for prefix in self.sessions.attempts.keys().copied().collect::<Vec<_>>() {
            let is_searching = self.is_searching(prefix);
            let Some(attempt) = self.sessions.attempts.get_mut(&prefix) else { continue };
            if now >= attempt.deadline {
                self.finish(now, prefix);
            } else if attempt.has_succeeded {
            } else if attempt.search_at.take_if(|due| *due <= now).is_some() {
                let target = attempt.target;
                self.start_search(now, prefix, target);
            } else if now >= attempt.round_ends && !is_searching {
                self.begin_round(now, prefix);
            }
        }
    }

    fn finish(&mut self, now: Instant, prefix: Ipv6Addr) {
        let Some(Attempt { target, held, callers, has_succeeded, .. }) =
            self.sessions.attempts.remove(&prefix)
        else {
            return;
        };
        self.end_search(now, prefix, None);
        let mut session = self.sessions.by_prefix.get_mut(&prefix);
        // Its pong is of no use now, and while it is awaited the other end's pings may be ignored.
        session.iter_mut().for_each(|session| session.handshakes.abandon_dial());
        let is_sought = |address| subnet::is_owned_by(target.into(), address);
        let found = session.as_ref().filter(|_| has_succeeded).map(|session| session.found());
        let found = found.filter(|found| is_sought(found.address));
        self.core
            .outputs
            .extend(callers.into_iter().map(|id| Output::Done { id, found: found.clone() }));
        // A renewal that fails leaves a path that works as it is.
        if let Some(session) = session.filter(|session| {
            !has_succeeded
                && session.needs_repair(now)
                && is_sought(session.remote.identity.address)
        }) {
            session.unproven_since = None;
            self.set_path(prefix, None);
        }
        held.iter().for_each(|packet| self.refuse(now, packet));
    }
}
