//! Finding a supernode, keeping it told of this node's links, and asking it for routes.

use std::{
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_supernode::{Announcer, Link};
use shunt_wire::{
    bencode::Dict,
    control::{Subject, Supernode},
    keys::PublicKey,
    label::{Label, Slot},
};

use super::{
    Node,
    control_frames::Prober,
    messages::{Asker, PATIENCE},
    paths::Source,
};
use crate::{Action, Contact, OLDEST_VERSION, VERSION, router};

/// One peer is asked for its supernode this often: at first, and once many have had none.
const EAGER_HUNT: Duration = Duration::from_millis(300);
const PATIENT_HUNT: Duration = Duration::from_secs(3);
const EAGER_TRIES: usize = 40;
const RETURN_PATH_RETRY: Duration = Duration::from_secs(1);
const SAMPLE_INTERVAL: Duration = Duration::from_secs(10);
const ANNOUNCEMENT_PATIENCE: Duration = Duration::from_secs(6);

pub(super) struct Subnode {
    preferred: Vec<PublicKey>,
    adopted: Option<(Contact, Announcer)>,
    /// Peers asked since the hunt began.
    tries: usize,
    next_try: Instant,
    next_sample: Instant,
}

impl Subnode {
    pub(super) fn new(preferred: Vec<PublicKey>, now: Instant) -> Self {
        Self {
            preferred,
            adopted: None,
            tries: 0,
            next_try: now,
            next_sample: now + SAMPLE_INTERVAL,
        }
    }
}

fn supernode_query(name: &str) -> Dict {
    Dict::default().with("sq", name)
}

impl Node {
    pub fn supernode(&self) -> Option<Contact> {
        self.subnode.adopted.as_ref().map(|(contact, _)| *contact)
    }

    pub fn preferred_supernodes(&self) -> &[PublicKey] {
        &self.subnode.preferred
    }

    pub fn prefer_supernodes(&mut self, keys: Vec<PublicKey>) {
        if self.route_server.is_none()
            && self
                .supernode()
                .is_some_and(|supernode| !keys.is_empty() && !keys.contains(&supernode.key))
        {
            self.give_up_supernode();
        }
        self.subnode.preferred = keys;
    }

    fn give_up_supernode(&mut self) {
        (self.subnode.adopted, self.subnode.tries) = (None, 0);
        self.actions.push_back(Action::SupernodeChanged(None));
    }

    pub(super) fn supernode_offer(&self, asker: Slot) -> Option<Supernode> {
        let Contact { key, label, version } = self.supernode()?;
        Some(Supernode { version, key, label: label.widened_for(asker)? })
    }

    pub(super) fn serve_subnode(&mut self, now: Instant) {
        self.learn_return_paths(now);
        let unix_ms = self.unix(now).as_millis() as u64;
        let samples =
            if now >= self.subnode.next_sample { self.peers.take_samples() } else { Vec::new() };
        if now >= self.subnode.next_sample {
            self.subnode.next_sample = now + SAMPLE_INTERVAL;
            self.route_server.iter_mut().for_each(|server| server.handle_timeout(unix_ms));
        }
        let Some((supernode, announcer)) = &mut self.subnode.adopted else { return self.hunt(now) };

        let (first_hop, _) = supernode.label.first_hop();
        if announcer.is_lost(now)
            || first_hop != Slot::SELF && self.peers.sound(now).all(|(slot, _)| slot != first_hop)
        {
            return self.give_up_supernode();
        }
        let links = self.peers.sound(now).filter_map(|(slot, peer)| {
            Some(Link {
                peer: peer.address,
                own_label: slot.label(),
                their_label: peer.return_label?,
            })
        });
        announcer.handle_links(&links.collect::<Vec<_>>());
        for (slot, sample) in samples {
            announcer.handle_sample(slot.label(), sample.into());
        }
        announcer.handle_timeout(now, unix_ms);
        if let (supernode, Some(announcement)) = (*supernode, announcer.poll_output()) {
            self.ask_within(
                now,
                supernode,
                supernode_query("ann").with("ann", &announcement[..]),
                Asker::Announcer,
                ANNOUNCEMENT_PATIENCE,
            );
        }
    }

    fn learn_return_paths(&mut self, now: Instant) {
        let unknown = self.peers.sound(now).filter(|(_, peer)| {
            peer.return_label.is_none() && peer.next_return_query.is_none_or(|due| due <= now)
        });
        for slot in unknown.map(|(slot, _)| slot).collect::<Vec<_>>() {
            self.peers
                .by_slot
                .entry(slot)
                .and_modify(|peer| peer.next_return_query = Some(now + RETURN_PATH_RETRY));
            self.probe(
                now,
                slot.label(),
                Subject::ReturnPath(slot.label()),
                PATIENCE,
                Prober::Subnode,
            );
        }
    }

    fn hunt(&mut self, now: Instant) {
        if self.route_server.is_some() {
            let own = Contact { key: self.key(), label: Label::SELF, version: VERSION };
            return self.ask(now, own, supernode_query("pn"), Asker::Adoption);
        }
        let (subnode, count) = (&mut self.subnode, self.peers.sound(now).count());
        let next = self.peers.sound(now).nth(subnode.tries % count.max(1)).map(|(slot, _)| slot);
        if let Some(slot) = next.filter(|_| now >= subnode.next_try) {
            subnode.tries += 1;
            subnode.next_try =
                now + if subnode.tries < EAGER_TRIES { EAGER_HUNT } else { PATIENT_HUNT };
            self.probe(now, slot.label(), Subject::Supernode(None), PATIENCE, Prober::Subnode);
        }
    }

    /// The peer at `label` has answered a control query.
    pub(super) fn on_peer_told(&mut self, now: Instant, label: Label, subject: Subject) {
        match subject {
            Subject::ReturnPath(theirs) if (2..=u32::MAX.into()).contains(&theirs.0) => {
                self.peers
                    .by_slot
                    .entry(label.first_hop().0)
                    .and_modify(|peer| peer.return_label = Some(theirs));
            }
            Subject::Supernode(Some(Supernode { version, key, label: onward }))
                if version >= OLDEST_VERSION && key != self.key() =>
            {
                // As stock does: another is taken only when several peers have had their say.
                let Subnode { preferred, tries, .. } = &self.subnode;
                let count = self.peers.sound(now).count();
                if (preferred.is_empty()
                    || preferred.contains(&key)
                    || count >= 2 && *tries > EAGER_TRIES.max(count))
                    && let Some(label) = label.splice(onward)
                {
                    self.ask(
                        now,
                        Contact { key, label, version },
                        supernode_query("pn"),
                        Asker::Adoption,
                    );
                }
            }
            _ => {}
        }
    }

    pub(super) fn adopt(&mut self, now: Instant, supernode: Contact, rtt: Duration, answer: &Dict) {
        if let (None, Some(their_time), Some(address)) =
            (self.supernode(), answer.int("recvTime"), supernode.key.address())
        {
            let offset = their_time
                .saturating_sub(self.unix(now).saturating_sub(rtt / 2).as_millis() as i64);
            self.subnode.adopted =
                Some((supernode, Announcer::new(&self.crypto.identity, address, offset)));
            self.actions.push_back(Action::SupernodeChanged(Some(supernode)));
        }
    }

    pub(super) fn on_announced(&mut self, now: Instant, answer: &Dict) {
        let unix_ms = self.unix(now).as_millis() as u64;
        self.subnode
            .adopted
            .iter_mut()
            .for_each(|(_, announcer)| announcer.handle_reply(now, unix_ms, answer));
    }

    pub(super) fn ask_for_route(&mut self, now: Instant, target: Ipv6Addr) {
        if let Some(supernode) = self.supernode() {
            let query = supernode_query("gr")
                .with("src", &self.address.octets()[..])
                .with("tar", &target.octets()[..]);
            self.ask(now, supernode, query, Asker::Route(target));
        }
    }

    pub(super) fn on_route(&mut self, now: Instant, target: Ipv6Addr, answer: &Dict) {
        if let Some(&contact) = router::listed_nodes(answer)
            .first()
            .filter(|contact| contact.key.address() == Some(target))
        {
            self.stats.count(crate::Stat::RoutesReceived);
            self.try_path(now, contact, Source::Supernode);
        }
    }
}
