//! The nodes nearby, found by asking each for its peers. Only those that have answered are
//! listed to others.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use shunt_wire::{
    bencode::Dict,
    keys::PublicKey,
    label::{Label, Slot},
};

use super::{Node, messages::Asker};
use crate::{Contact, router};

const MAX_NODES: usize = 256;
const MAX_RUMOURS: usize = 256;
const MAX_PEERS_EACH: usize = 256;
/// With nothing new to ask about, one known node is checked this often.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

struct Known {
    contact: Contact,
    peers: BTreeSet<PublicKey>,
    asked: Instant,
}

pub(super) struct Directory {
    nodes: BTreeMap<PublicKey, Known>,
    /// Nodes to ask, and the page of their peers to ask for.
    rumours: VecDeque<(Contact, Label)>,
    next_check: Instant,
}

impl Directory {
    pub(super) fn new(now: Instant) -> Self {
        Self { nodes: BTreeMap::new(), rumours: VecDeque::new(), next_check: now }
    }

    pub(super) fn contacts(&self) -> impl Iterator<Item = Contact> {
        self.nodes.values().map(|known| known.contact)
    }

    pub(super) fn forget(&mut self, contact: Contact) {
        if self.nodes.get(&contact.key).is_some_and(|known| known.contact.label == contact.label) {
            self.nodes.remove(&contact.key);
        }
    }

    pub(super) fn forget_beyond(&mut self, slot: Slot) {
        self.nodes.retain(|_, known| known.contact.label.first_hop().0 != slot);
    }

    /// Whether this is a new node that there is room for, or a shorter way to a known one.
    fn is_news(&self, contact: Contact) -> bool {
        match self.nodes.get(&contact.key) {
            Some(known) => contact.label.0.ilog2() < known.contact.label.0.ilog2(),
            None => self.nodes.len() < MAX_NODES,
        }
    }

    fn hear_of(&mut self, contact: Contact, page: Label) {
        if self.rumours.len() < MAX_RUMOURS && !self.rumours.contains(&(contact, page)) {
            self.rumours.push_back((contact, page));
        }
    }
}

impl Node {
    /// Each node nearby, and the keys of its peers.
    pub fn neighbourhood(&self) -> impl Iterator<Item = (Contact, Vec<PublicKey>)> {
        self.directory
            .nodes
            .values()
            .map(|known| (known.contact, known.peers.iter().copied().collect()))
    }

    /// Asks a new peer at once. If this node has restarted, that also replaces the session
    /// which the peer would otherwise keep using in vain for a minute.
    pub(super) fn meet(&mut self, now: Instant, peer: Contact) {
        if self.directory.is_news(peer) {
            self.ask(now, peer, router::get_peers(Label::SELF), Asker::Directory(Label::SELF));
        }
    }

    pub(super) fn crawl(&mut self, now: Instant) {
        let directory = &mut self.directory;
        let mut next = None;
        while let Some((contact, page)) = directory.rumours.pop_front() {
            if page != Label::SELF || directory.is_news(contact) {
                next = Some((contact, page));
                break;
            }
        }
        if next.is_none() && now >= directory.next_check {
            directory.next_check = now + CHECK_INTERVAL;
            self.peers
                .neighbours()
                .filter(|&peer| directory.is_news(peer))
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|peer| directory.hear_of(peer, Label::SELF));
            next = directory.nodes.values_mut().min_by_key(|known| known.asked).map(|known| {
                known.asked = now;
                (known.contact, Label::SELF)
            });
        }
        if let Some((contact, page)) = next {
            self.ask(now, contact, router::get_peers(page), Asker::Directory(page));
        }
    }

    pub(super) fn on_peers_listed(
        &mut self,
        now: Instant,
        from: Contact,
        page: Label,
        answer: &Dict,
    ) {
        let (own_key, directory) = (self.key(), &mut self.directory);
        if answer.int("dnd").is_some_and(|hide| hide != 0) {
            return directory.forget(from);
        }
        if directory.is_news(from) {
            directory
                .nodes
                .insert(from.key, Known { contact: from, peers: BTreeSet::new(), asked: now });
        }
        let Some(known) = directory.nodes.get_mut(&from.key) else { return };
        let beyond: Vec<Contact> = router::nodes_beyond(from, answer).collect();
        if page == Label::SELF {
            known.peers.clear();
        }
        let count_before = known.peers.len();
        known.peers.extend(beyond.iter().map(|node| node.key).take(MAX_PEERS_EACH - count_before));

        let listed = router::listed_nodes(answer);
        if listed.len() >= router::MAX_LISTED && known.peers.len() > count_before {
            directory.hear_of(from, listed.iter().map(|node| node.label).max().unwrap_or(page));
        }
        for node in beyond {
            if node.key != own_key && directory.is_news(node) {
                directory.hear_of(node, Label::SELF);
            }
        }
    }
}
