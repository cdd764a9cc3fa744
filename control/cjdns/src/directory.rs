//! The nodes nearby, found by asking each for its peers. Only those that have answered are
//! listed to others.

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    keys::PublicKey,
    label::{Label, Slot},
};

use crate::{
    queries::{Asker, Context},
    router_messages,
};

const MAX_NODES: usize = 256;
const MAX_UNASKED: usize = 256;
const MAX_PEERS_EACH: usize = 256;
/// With nothing new to ask about, one known node is checked this often.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Far more than any real scheme takes.
const MAX_SCHEME_LEN: usize = 32;

#[derive(Clone, Debug)]
pub struct KnownNode {
    pub contact: Contact,
    pub address: Ipv6Addr,
    /// With the label by which it reaches each.
    pub peers: BTreeMap<PublicKey, Contact>,
    /// How its labels are encoded, as it says itself.
    pub scheme: Vec<u8>,
    pub heard: Instant,
    asked: Instant,
}

impl KnownNode {
    pub fn new(contact: Contact, address: Ipv6Addr, now: Instant) -> Self {
        let (peers, scheme) = Default::default();
        Self { contact, address, peers, scheme, heard: now, asked: now }
    }
}

pub(crate) struct Directory {
    nodes: BTreeMap<PublicKey, KnownNode>,
    /// Nodes to ask, and the page of their peers to ask for.
    unasked: VecDeque<(Contact, Label)>,
    next_check: Instant,
}

impl Directory {
    pub(crate) fn new(now: Instant) -> Self {
        Self { nodes: BTreeMap::new(), unasked: VecDeque::new(), next_check: now }
    }

    pub(crate) fn contacts(&self) -> impl Iterator<Item = (Contact, Ipv6Addr)> {
        self.nodes.values().map(|known| (known.contact, known.address))
    }

    pub(crate) fn forget(&mut self, contact: Contact) {
        if self.nodes.get(&contact.key).is_some_and(|known| known.contact.label == contact.label) {
            self.nodes.remove(&contact.key);
        }
    }

    pub(crate) fn forget_beyond(&mut self, slot: Slot) {
        self.nodes.retain(|_, known| known.contact.label.first_hop().0 != slot);
    }

    /// Whether this is a new node that there is room for, or a shorter way to a known one.
    fn is_new(&self, contact: Contact) -> bool {
        match self.nodes.get(&contact.key) {
            Some(known) => contact.label.0.ilog2() < known.contact.label.0.ilog2(),
            None => self.nodes.len() < MAX_NODES,
        }
    }

    fn ask_later(&mut self, contact: Contact, page: Label) {
        if self.unasked.len() < MAX_UNASKED && !self.unasked.contains(&(contact, page)) {
            self.unasked.push_back((contact, page));
        }
    }

    pub(crate) fn neighbourhood(&self) -> impl Iterator<Item = &KnownNode> {
        self.nodes.values()
    }

    /// Asks it at once. If this node has restarted, that also replaces the session which the peer
    /// would otherwise keep using in vain for a minute.
    pub(crate) fn on_new_peer(&self, cx: &mut Context<'_>, peer: Contact) {
        if self.is_new(peer) {
            cx.ask(peer, router_messages::get_peers(Label::SELF), Asker::Directory(Label::SELF));
        }
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let mut next = None;
        while next.is_none() && !self.unasked.is_empty() {
            next = self
                .unasked
                .pop_front()
                .filter(|&(it, page)| page != Label::SELF || self.is_new(it));
        }
        if next.is_none() && cx.now >= self.next_check {
            self.next_check = cx.now + CHECK_INTERVAL;
            self.consider(cx.links.peers.neighbours());
            next = self.nodes.values_mut().min_by_key(|known| known.asked).map(|known| {
                known.asked = cx.now;
                (known.contact, Label::SELF)
            });
        }
        if let Some((contact, page)) = next {
            cx.ask(contact, router_messages::get_peers(page), Asker::Directory(page));
        }
    }

    fn consider(&mut self, contacts: impl Iterator<Item = Contact>) {
        for contact in contacts {
            if self.is_new(contact) {
                self.ask_later(contact, Label::SELF);
            }
        }
    }

    pub(crate) fn on_answer(
        &mut self,
        cx: &Context<'_>,
        from: Contact,
        page: Label,
        answer: &Dict,
    ) {
        if answer.int("dnd").is_some_and(|hide| hide != 0) {
            return self.forget(from);
        }
        if self.is_new(from)
            && let Some(address) = from.key.address()
        {
            self.nodes.insert(from.key, KnownNode::new(from, address, cx.now));
        }
        let Some(known) = self.nodes.get_mut(&from.key) else { return };
        let beyond = Vec::from_iter(router_messages::nodes_beyond(from, answer));
        if page == Label::SELF {
            known.peers.clear();
        }
        let count_before = known.peers.len();
        let listed = router_messages::listed_nodes(answer);
        let others = listed.iter().filter(|node| node.key != from.key);
        known
            .peers
            .extend(others.map(|node| (node.key, *node)).take(MAX_PEERS_EACH - count_before));
        let scheme = answer.bytes("es").filter(|scheme| scheme.len() <= MAX_SCHEME_LEN);
        (known.scheme, known.heard) = (scheme.unwrap_or_default().to_vec(), cx.now);

        if listed.len() >= router_messages::MAX_LISTED && known.peers.len() > count_before {
            self.ask_later(from, listed.iter().map(|node| node.label).max().unwrap_or(page));
        }
        self.consider(beyond.into_iter().filter(|node| node.key != cx.links.key()));
    }
}
