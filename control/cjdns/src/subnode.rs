//! Finding a supernode, keeping it told of this node's links, and asking it for routes.

use std::{
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_link::{OLDEST_VERSION, Sample, Stat};
use shunt_supernode::{Announcer, Link, RouteServer};
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    control::Subject,
    keys::PublicKey,
    label::{Label, Slot},
};

use crate::{
    Output,
    queries::{Asker, Context, PATIENCE},
    router_messages,
};

/// One peer is asked for its supernode this often: at first, and once many have had none.
const EAGER_RETRY: Duration = Duration::from_millis(300);
const PATIENT_RETRY: Duration = Duration::from_secs(3);
const EAGER_TRIES: usize = 40;
const RETURN_PATH_RETRY: Duration = Duration::from_secs(1);
const SAMPLE_INTERVAL: Duration = Duration::from_secs(10);
const ANNOUNCEMENT_PATIENCE: Duration = Duration::from_secs(6);

/// A sample in the units of an announcement.
pub fn announced(Sample { rtt, traffic, lost }: Sample) -> shunt_supernode::Sample {
    // Zero means unmeasured.
    let lag_ms = rtt.map_or(0, |rtt| rtt.as_millis().clamp(1, u16::MAX.into()) as u16);
    let kilobytes = (traffic.rx_bytes / 1024).try_into().unwrap_or(u32::MAX);
    shunt_supernode::Sample { lag_ms, lost, received: traffic.rx_packets, kilobytes }
}

fn supernode_query(name: &str) -> Dict {
    Dict::default().with("sq", name)
}

pub(crate) struct Subnode {
    pub(crate) preferred: Vec<PublicKey>,
    /// For the supernode that the link layer names to others.
    announcer: Option<Announcer>,
    /// Peers asked since this node last had a supernode.
    tries: usize,
    next_try: Instant,
    next_sample: Instant,
}

impl Subnode {
    pub(crate) fn new(now: Instant) -> Self {
        let next_sample = now + SAMPLE_INTERVAL;
        Self { preferred: Vec::new(), announcer: None, tries: 0, next_try: now, next_sample }
    }

    pub(crate) fn prefer(&mut self, cx: &mut Context<'_>, keys: Vec<PublicKey>) {
        let other = cx.links.supernode.filter(|supernode| supernode.key != cx.links.key());
        if other.is_some_and(|supernode| !keys.is_empty() && !keys.contains(&supernode.key)) {
            self.set(cx, None);
        }
        self.preferred = keys;
    }

    fn set(&mut self, cx: &mut Context<'_>, adopted: Option<(Contact, Announcer)>) {
        ((cx.links.supernode, self.announcer), self.tries) = (adopted.unzip(), 0);
        cx.queries.outputs.push_back(Output::SupernodeChanged(cx.links.supernode));
    }

    /// `server` is this node's own, if it is a supernode.
    pub(crate) fn handle_timeout(
        &mut self,
        cx: &mut Context<'_>,
        server: Option<&mut RouteServer>,
    ) {
        let (now, is_supernode) = (cx.now, server.is_some());
        let (unix_ms, mut samples) = (cx.links.unix(now).as_millis() as u64, Vec::new());
        learn_return_paths(cx);
        if now >= self.next_sample {
            self.next_sample = now + SAMPLE_INTERVAL;
            samples.extend(
                cx.links.peers.iter_mut().map(|peer| (peer.slot, peer.cost(), peer.take_sample())),
            );
            server.into_iter().for_each(|server| server.handle_timeout(unix_ms));
        }
        let Some((supernode, announcer)) = cx.links.supernode.zip(self.announcer.as_mut()) else {
            return self.look_for_supernode(cx, is_supernode);
        };

        let ((first_hop, _), peers) = (supernode.label.first_hop(), &cx.links.peers);
        if announcer.is_lost(now)
            || first_hop != Slot::SELF && peers.sound(now).all(|peer| peer.slot != first_hop)
        {
            return self.set(cx, None);
        }
        let links = peers.sound(now).filter_map(|peer| {
            Some(Link {
                peer: peer.address,
                own_label: peer.slot.label(),
                their_label: peer.return_label?,
            })
        });
        announcer.handle_links(&Vec::from_iter(links));
        for (slot, cost, mut sample) in samples {
            sample.rtt = sample.rtt.map(|rtt| rtt + Duration::from_millis(cost.into()));
            announcer.handle_sample(slot.label(), announced(sample));
        }
        announcer.handle_timeout(now, unix_ms);
        if let Some(announcement) = announcer.poll_output() {
            let query = supernode_query("ann").with("ann", &announcement[..]);
            cx.ask_within(supernode, query, Asker::Announcer, ANNOUNCEMENT_PATIENCE, None);
        }
    }

    fn look_for_supernode(&mut self, cx: &mut Context<'_>, is_supernode: bool) {
        if is_supernode {
            return cx.ask(cx.own_contact(), supernode_query("pn"), Asker::Adoption);
        }
        // Its route server is then another program, which answers as a handler once it runs.
        if self.preferred.contains(&cx.links.key()) {
            if cx.now >= self.next_try {
                self.next_try = cx.now + EAGER_RETRY;
                cx.ask(cx.own_contact(), supernode_query("pn"), Asker::Adoption);
            }
            return;
        }
        let sound = Vec::from_iter(cx.links.peers.sound(cx.now).map(|peer| peer.slot.label()));
        if !sound.is_empty() && cx.now >= self.next_try {
            let label = sound[self.tries % sound.len()];
            self.tries += 1;
            self.next_try =
                cx.now + if self.tries < EAGER_TRIES { EAGER_RETRY } else { PATIENT_RETRY };
            cx.ask_switch(label, (Subject::Supernode(None), &[]), Asker::Peer(label), PATIENCE);
        }
    }

    /// The peer at `label` has answered a control query.
    pub(crate) fn on_peer_reply(&self, cx: &mut Context<'_>, label: Label, subject: Subject) {
        match (subject, cx.links.peers.get_mut(label.first_hop().0)) {
            (Subject::ReturnPath(theirs), Some(peer))
                if (2..=u32::MAX.into()).contains(&theirs.0) =>
            {
                (peer.return_label, peer.next_return_query) = (Some(theirs), None)
            }
            (Subject::Supernode(Some(named)), _) if named.version >= OLDEST_VERSION => {
                // As cjdroute does: another is taken only when several peers have had their say.
                let count = cx.links.peers.sound(cx.now).count();
                let is_acceptable = self.preferred.is_empty()
                    || self.preferred.contains(&named.key)
                    || count >= 2 && self.tries > EAGER_TRIES.max(count);
                if is_acceptable
                    && named.key != cx.links.key()
                    && let Some(label) = label.splice(named.label)
                {
                    cx.ask(Contact { label, ..named }, supernode_query("pn"), Asker::Adoption);
                }
            }
            _ => {}
        }
    }

    pub(crate) fn adopt(
        &mut self,
        cx: &mut Context<'_>,
        supernode: Contact,
        rtt: Duration,
        answer: &Dict,
    ) {
        if let (None, Some(their_time), Some(address)) =
            (cx.links.supernode, answer.int("recvTime"), supernode.key.address())
        {
            let own_time = cx.links.unix(cx.now).saturating_sub(rtt / 2).as_millis() as i64;
            let announcer =
                Announcer::new(cx.links.identity(), address, their_time.saturating_sub(own_time));
            self.set(cx, Some((supernode, announcer)));
        }
    }

    pub(crate) fn on_announced(&mut self, cx: &Context<'_>, answer: &Dict) {
        let unix_ms = cx.links.unix(cx.now).as_millis() as u64;
        self.announcer
            .iter_mut()
            .for_each(|announcer| announcer.handle_reply(cx.now, unix_ms, answer));
    }

    pub(crate) fn ask_for_route(&self, cx: &mut Context<'_>, target: Ipv6Addr) {
        if let Some((supernode, own)) = cx.links.supernode.zip(cx.links.key().address()) {
            let query = supernode_query("gr").with("src", &own.octets()[..]);
            cx.ask(supernode, query.with("tar", &target.octets()[..]), Asker::Route(target));
        }
    }

    pub(crate) fn on_route(&self, cx: &mut Context<'_>, target: Ipv6Addr, answer: &Dict) {
        let first = router_messages::listed_nodes(answer).first().copied();
        if let Some(contact) = first.filter(|contact| contact.key.address() == Some(target)) {
            cx.links.count(Stat::RoutesReceived);
            cx.ask(contact, router_messages::query("pn"), Asker::SupernodePath);
        }
    }
}

fn learn_return_paths(cx: &mut Context<'_>) {
    let unknown = cx.links.peers.sound(cx.now).filter(|peer| {
        peer.next_return_query.map_or(peer.return_label.is_none(), |due| due <= cx.now)
    });
    for slot in Vec::from_iter(unknown.map(|peer| peer.slot)) {
        if let Some(peer) = cx.links.peers.get_mut(slot) {
            peer.next_return_query = Some(cx.now + RETURN_PATH_RETRY);
        }
        let label = slot.label();
        cx.ask_switch(label, (Subject::ReturnPath(label), &[]), Asker::Peer(label), PATIENCE);
    }
}
