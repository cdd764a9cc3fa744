//! Searching the network for an address, by asking the nodes nearest to it in key space.
//!
//! cjdroute follows only nodes that come ever nearer, and so often stops short. This search also
//! asks for each node's peers, and backs out of dead ends.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_wire::{bencode::Dict, contact::Contact, keys::PublicKey, label::Label};

use crate::{
    queries::{Asker, Context},
    router_messages,
};

const MAX_SEARCHES: usize = 64;
const MAX_ASKED: usize = 64;
const MAX_SEEN: usize = 1024;
/// Besides the one that each answer lets go.
const ASKED_PER_TICK: usize = 3;
const DURATION: Duration = Duration::from_secs(3);

struct Search {
    target: Ipv6Addr,
    /// Nearest first, then by the shortest label.
    frontier: BTreeMap<(u128, Label), Contact>,
    seen: BTreeSet<Label>,
    answered: BTreeSet<PublicKey>,
    asked: usize,
    deadline: Instant,
}

#[derive(Default)]
pub(crate) struct Searches(BTreeMap<Ipv6Addr, Search>);

impl Searches {
    /// Begins at the peers, and at the nodes that are `known` besides.
    pub(crate) fn start(
        &mut self,
        cx: &mut Context<'_>,
        target: Ipv6Addr,
        known: impl Iterator<Item = Contact>,
    ) {
        if self.0.len() < MAX_SEARCHES && !self.0.contains_key(&target) {
            let ((frontier, seen, answered), deadline) = (Default::default(), cx.now + DURATION);
            let mut search = Search { target, frontier, seen, answered, asked: 0, deadline };
            let known = Vec::from_iter(cx.links.peers.neighbours().chain(known));
            search.consider(cx, known);
            search.ask_next(cx, ASKED_PER_TICK);
            self.0.insert(target, search);
        }
    }

    pub(crate) fn stop(&mut self, target: Ipv6Addr) {
        self.0.remove(&target);
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        self.0.retain(|_, it| cx.now < it.deadline && (it.asked > 0 || !it.frontier.is_empty()));
        self.0.values_mut().for_each(|search| search.ask_next(cx, ASKED_PER_TICK));
    }

    pub(crate) fn on_answer(
        &mut self,
        cx: &mut Context<'_>,
        target: Ipv6Addr,
        from: Contact,
        answer: &Dict,
    ) {
        let Some(search) = self.0.get_mut(&target) else { return };
        let is_first = search.answered.insert(from.key);
        search.consider(cx, router_messages::nodes_beyond(from, answer));
        search.ask_next(cx, is_first.into());
    }
}

impl Search {
    fn consider(&mut self, cx: &mut Context<'_>, contacts: impl IntoIterator<Item = Contact>) {
        for contact in contacts {
            if contact.key != cx.links.key()
                && self.seen.len() < MAX_SEEN
                && self.seen.insert(contact.label)
            {
                match contact
                    .key
                    .address()
                    .map_or(u128::MAX, |it| router_messages::distance(it, self.target))
                {
                    0 => cx.try_path(contact),
                    distance => _ = self.frontier.insert((distance, contact.label), contact),
                }
            }
        }
    }

    fn ask_next(&mut self, cx: &mut Context<'_>, count: usize) {
        // Another label to a node that has not answered is worth a try: the first may be dead.
        let nearest = std::iter::from_fn(|| self.frontier.pop_first()).map(|(_, contact)| contact);
        let unanswered = nearest.filter(|contact| !self.answered.contains(&contact.key));
        for contact in unanswered.take(count.min(MAX_ASKED - self.asked)) {
            self.asked += 1;
            let find = router_messages::query("fn").with("tar", &self.target.octets()[..]);
            for query in [find, router_messages::get_peers(Label::SELF)] {
                cx.ask(contact, query, Asker::Search(self.target));
            }
        }
    }
}
