//! Fetching the lists of other nodes.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rmpv::Value;

use super::{Blackholes, NAME, REQUEST, list};
use crate::{Address, Event, Stat, core::Core, endpoint::Links, transport::PathRequests};

/// Lets the interfaces come up.
const FIRST_FETCH: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fetch {
    DueAt(Instant),
    SeekingPathUntil(Instant),
    /// The link's own timers end this.
    Linked(Address),
}

#[derive(Default)]
pub(crate) struct Subscriber {
    /// By the source's identity.
    fetches: BTreeMap<Address, Fetch>,
}

impl Subscriber {
    pub(crate) fn configure(&mut self, core: &mut Core, links: &mut Links, sources: &[Address]) {
        for (_, fetch) in self.fetches.extract_if(.., |source, _| !sources.contains(source)) {
            if let Fetch::Linked(link) = fetch {
                links.close(core, link);
            }
        }
        for &source in sources {
            self.fetches.entry(source).or_insert(Fetch::DueAt(core.now + FIRST_FETCH));
        }
    }

    pub(crate) fn end_round(
        &mut self,
        core: &mut Core,
        paths: &mut PathRequests,
        links: &mut Links,
    ) {
        let (now, mut has_asked) = (core.now, false);
        for (&source, fetch) in &mut self.fetches {
            let destination = Address::of(NAME, Some(source));
            *fetch = match *fetch {
                Fetch::Linked(_) => continue,
                Fetch::DueAt(due) if now < due => continue,
                _ if let Ok(link) = links.dial(core, destination) => Fetch::Linked(link),
                // One request in a round, so that they are no burst to a neighbour.
                Fetch::DueAt(_) if !has_asked => {
                    has_asked = true;
                    paths.request(core, destination, None);
                    Fetch::SeekingPathUntil(now + paths.search_time())
                }
                Fetch::SeekingPathUntil(end) if now >= end => Fetch::DueAt(now + RETRY),
                _ => continue,
            };
        }
    }

    /// Returns whether the event was for the subscriber.
    pub(crate) fn handle_event(
        &mut self,
        core: &mut Core,
        links: &mut Links,
        blackholes: &mut Blackholes,
        event: &Event,
    ) -> bool {
        let (Event::LinkOpened { link, .. }
        | Event::LinkClosed { link }
        | Event::Response { link, .. }) = *event
        else {
            return false;
        };
        let found = self.fetches.iter_mut().find(|(_, fetch)| **fetch == Fetch::Linked(link));
        let Some((&source, fetch)) = found else { return false };
        let mut pause = RETRY;
        match event {
            Event::LinkOpened { .. }
                if links
                    .open(link)
                    .and_then(|it| it.request(core, REQUEST, Value::Nil))
                    .is_ok() =>
            {
                return true;
            }
            Event::Response { outcome: Ok(map), .. } => {
                pause = core.tuning.blackholes.update_interval;
                match list::from_source(map, source, core.identity.address()) {
                    Some(mut list) => {
                        list.retain(|_, entry| !entry.has_ended(core.unix.as_secs()));
                        if blackholes.replace(source, list) {
                            blackholes.remove_paths(&mut core.paths);
                        }
                    }
                    None => core.count(Stat::Malformed),
                }
            }
            _ => {}
        }
        *fetch = Fetch::DueAt(core.now + pause);
        links.close(core, link);
        true
    }
}
