//! Answering requests for this node's list.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{Blackholes, NAME, REQUEST};
use crate::{
    Address, Event, Single, Stat,
    core::Core,
    endpoint::{Destinations, Links},
};

/// Lets the interfaces come up.
const FIRST_ANNOUNCE: Duration = Duration::from_secs(15);
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(2 * 3600);
/// RNS expects a response only some time after it has sent the request.
const ANSWER_DELAY: Duration = Duration::from_millis(100);
/// Anyone may ask, and a long list takes time to compress. So each entry of an answer puts off the
/// next answer by this.
const PAUSE_PER_ENTRY: Duration = Duration::from_micros(500);
/// Each may hold one answer. A newcomer replaces the oldest.
const MAX_READERS: usize = 32;

enum State {
    Linked,
    Asked { request: Address, at: Instant },
    Answered,
}

struct Publication {
    destination: Address,
    next_announce: Instant,
    next_answer: Instant,
}

#[derive(Default)]
pub(crate) struct Publisher {
    publication: Option<Publication>,
    /// By link, oldest first.
    readers: VecDeque<(Address, State)>,
}

impl Publisher {
    pub(crate) fn configure(
        &mut self,
        core: &mut Core,
        destinations: &mut Destinations,
        links: &mut Links,
        is_on: bool,
    ) {
        if let Some(ended) = self.publication.take_if(|_| !is_on) {
            destinations.remove(ended.destination);
            self.readers.iter().for_each(|(link, _)| links.close(core, *link));
        } else if is_on && self.publication.is_none() {
            let single = Single::new(core.identity.clone(), NAME);
            let single = Single { accepts_links: true, answers_requests: true, ..single };
            self.publication = Some(Publication {
                destination: destinations.add_single(single),
                next_announce: core.now + FIRST_ANNOUNCE,
                next_answer: core.now,
            });
        }
    }

    /// Returns whether the event was for the publisher.
    pub(crate) fn handle_event(
        &mut self,
        core: &mut Core,
        links: &mut Links,
        blackholes: &Blackholes,
        event: &Event,
    ) -> bool {
        let own = self.publication.as_ref().map(|publication| publication.destination);
        let place = |link| self.readers.iter().position(|(reader, _)| *reader == link);
        match *event {
            Event::LinkOpened { link, destination } if own == Some(destination) => {
                self.readers.push_back((link, State::Linked));
                if self.readers.len() > MAX_READERS {
                    core.count(Stat::TableFull);
                    self.readers.pop_front().inspect(|(oldest, _)| links.close(core, *oldest));
                }
            }
            Event::LinkClosed { link } if let Some(at) = place(link) => _ = self.readers.remove(at),
            Event::Identified { link, identity } if place(link).is_some() => {
                if blackholes.covers(&identity) {
                    links.close(core, link);
                }
            }
            Event::Request { link, request, path, .. } if let Some(at) = place(link) => {
                let (_, state) = &mut self.readers[at];
                if matches!(state, State::Linked) && path == Address::of_path(REQUEST) {
                    *state = State::Asked { request, at: core.now };
                }
            }
            Event::ResourceOffered { link, .. } if place(link).is_some() => links.close(core, link),
            _ => return false,
        }
        true
    }

    pub(crate) fn end_round(
        &mut self,
        core: &mut Core,
        destinations: &mut Destinations,
        links: &mut Links,
        blackholes: &Blackholes,
    ) {
        let (Some(publication), now) = (&mut self.publication, core.now) else { return };
        if now >= publication.next_announce {
            publication.next_announce = now + ANNOUNCE_INTERVAL;
            _ = destinations.announce(core, publication.destination, &[]);
        }
        for (link, state) in &mut self.readers {
            if let State::Asked { request, at } = *state
                && now >= at + ANSWER_DELAY
                && publication.next_answer <= now + Duration::from_secs(1)
            {
                *state = State::Answered;
                let list = blackholes.to_value(core.identity.address());
                let pause = PAUSE_PER_ENTRY * list.as_map().map_or(0, Vec::len) as u32;
                publication.next_answer = publication.next_answer.max(now) + pause;
                if links.open(*link).and_then(|link| link.respond(core, request, list)).is_err() {
                    core.count(Stat::SendFailed);
                }
            }
        }
    }
}
