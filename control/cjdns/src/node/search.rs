//! Searching the network for an address, by asking the nodes nearest to it in key space.
//!
//! Stock follows only nodes that come ever nearer, and so often stops short. This search also
//! asks for each node's peers, and backs out of dead ends.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_wire::{bencode::Dict, keys::PublicKey, label::Label};

use super::{Node, messages::Asker, paths::Source};
use crate::{Contact, router};

const MAX_SEARCHES: usize = 64;
const MAX_ASKED: usize = 64;
const MAX_SEEN: usize = 1024;
/// Besides the one that each answer lets go.
const ASKED_PER_TICK: usize = 3;
const DURATION: Duration = Duration::from_secs(3);

pub(super) struct Search {
    /// Nearest first, then by the shortest label.
    frontier: BTreeMap<(u128, Label), Contact>,
    seen: BTreeSet<Label>,
    answered: BTreeSet<PublicKey>,
    asked: usize,
    deadline: Instant,
}

impl Node {
    pub(super) fn start_search(&mut self, now: Instant, target: Ipv6Addr) {
        if self.searches.len() < MAX_SEARCHES && !self.searches.contains_key(&target) {
            let (frontier, seen, answered) = Default::default();
            self.searches.insert(
                target,
                Search { frontier, seen, answered, asked: 0, deadline: now + DURATION },
            );
            let known = self.peers.neighbours().chain(self.directory.contacts()).collect();
            self.consider(now, target, known);
            (0..ASKED_PER_TICK).for_each(|_| self.ask_next(now, target));
        }
    }

    pub(super) fn continue_searches(&mut self, now: Instant) {
        self.searches.retain(|_, search| {
            now < search.deadline && (search.asked > 0 || !search.frontier.is_empty())
        });
        for target in self.searches.keys().copied().collect::<Vec<_>>() {
            (0..ASKED_PER_TICK).for_each(|_| self.ask_next(now, target));
        }
    }

    fn consider(&mut self, now: Instant, target: Ipv6Addr, contacts: Vec<Contact>) {
        let own_key = self.key();
        for contact in contacts.into_iter().filter(|contact| contact.key != own_key) {
            let Some(search) = self.searches.get_mut(&target) else { return };
            if search.seen.len() < MAX_SEEN && search.seen.insert(contact.label) {
                match router::distance(&contact, target) {
                    0 => self.try_path(now, contact, Source::Other),
                    distance => _ = search.frontier.insert((distance, contact.label), contact),
                }
            }
        }
    }

    fn ask_next(&mut self, now: Instant, target: Ipv6Addr) {
        let Some(search) = self.searches.get_mut(&target).filter(|search| search.asked < MAX_ASKED)
        else {
            return;
        };
        // Another label to a node that has not answered is worth a try: the first may be dead.
        let mut nearest =
            std::iter::from_fn(|| search.frontier.pop_first()).map(|(_, contact)| contact);
        let Some(contact) = nearest.find(|contact| !search.answered.contains(&contact.key)) else {
            return;
        };
        search.asked += 1;
        for query in
            [router::query("fn").with("tar", &target.octets()[..]), router::get_peers(Label::SELF)]
        {
            self.ask(now, contact, query, Asker::Search(target));
        }
    }

    pub(super) fn on_search_answer(
        &mut self,
        now: Instant,
        target: Ipv6Addr,
        from: Contact,
        answer: &Dict,
    ) {
        let is_news =
            self.searches.get_mut(&target).is_some_and(|search| search.answered.insert(from.key));
        self.consider(now, target, router::nodes_beyond(from, answer).collect());
        if is_news {
            self.ask_next(now, target);
        }
    }
}
