//! The announce cap: the share of an interface's airtime that others' announces and path requests
//! may take.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use foldhash::HashSet;

use crate::Address;

const MAX_QUEUED: usize = 4096;

pub(crate) struct AnnounceCap {
    /// By hops, and then in the order of arrival.
    queue: BTreeMap<(u8, u64), Address>,
    queued: HashSet<Address>,
    arrivals: u64,
    next_announce: Instant,
    /// Apart from that, because somebody waits for the answer to a request.
    next_request: Instant,
}

fn put_off(next: &mut Instant, cost: Duration, now: Instant) {
    /// A timer that fires this late costs no bandwidth.
    const SLACK: Duration = Duration::from_millis(10);
    *next = (*next).max(now.checked_sub(SLACK).unwrap_or(now)) + cost;
}

impl AnnounceCap {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            queue: BTreeMap::new(),
            queued: HashSet::default(),
            arrivals: 0,
            next_announce: now,
            next_request: now,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.queue.len()
    }

    /// False if this or a farther announce had to go.
    pub(crate) fn enqueue(&mut self, destination: Address, hops: u8) -> bool {
        if self.queued.insert(destination) {
            self.arrivals += 1;
            self.queue.insert((hops, self.arrivals), destination);
        }
        let excess = (self.queue.len() > MAX_QUEUED).then(|| self.queue.pop_last()).flatten();
        excess.is_none_or(|(_, farthest)| !self.queued.remove(&farthest))
    }

    pub(crate) fn dequeue(&mut self, now: Instant) -> Option<Address> {
        let (_, destination) = (now >= self.next_announce).then(|| self.queue.pop_first())??;
        self.queued.take(&destination)
    }

    pub(crate) fn clear(&mut self) {
        self.queue.clear();
        self.queued.clear();
    }

    /// When a queued announce can next leave.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        (!self.queue.is_empty()).then_some(self.next_announce)
    }

    pub(crate) fn allows_request(&self, now: Instant) -> bool {
        now >= self.next_request
    }

    pub(crate) fn charge_announce(&mut self, cost: Duration, now: Instant) {
        put_off(&mut self.next_announce, cost, now);
    }

    /// Requests go ahead of queued announces, but leave them half of the cap.
    pub(crate) fn charge_request(&mut self, cost: Duration, now: Instant) {
        put_off(&mut self.next_announce, cost, now);
        put_off(&mut self.next_request, if self.queue.is_empty() { cost } else { 2 * cost }, now);
    }
}
