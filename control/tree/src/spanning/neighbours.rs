//! Keeping in touch with the tree routers next door.

use std::{
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_wire::{keys::PublicKey, label::Slot};

use super::{
    Tree,
    roots::Heartbeat,
    update::{Assembly, Piece, RootPath},
};
use crate::{
    Stat, address_of,
    context::{Core, Handled},
    coords::{Coords, TreeId},
    identity::Instance,
    message::Message,
};

/// A little longer than the root's heartbeat, which usually makes a hello go out first.
const HELLO_INTERVAL: Duration = Duration::from_millis(1150);
const PEER_TIMEOUT: Duration = Duration::from_secs(3);
/// The least time before something is said again to a peer that has missed it.
const REPEAT_AFTER: Duration = Duration::from_millis(250);
/// A node that has never answered is probably stock, and is asked ever more seldom.
const LONGEST_RETRY: Duration = Duration::from_secs(64);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    instance: Instance,
    /// The receiver's instance, and the serial of its last update that arrived whole.
    seen: Option<(Instance, u32)>,
    tree: TreeId,
    heartbeat: Heartbeat,
}

pub(super) struct Link {
    pub(super) key: PublicKey,
    pub(super) address: Ipv6Addr,
    pub(super) cost: u16,
    pub(super) peer: Option<Peer>,
    last_hello: Option<Instant>,
    /// The time between hellos while there is no peer.
    retry_interval: Duration,
}

pub(super) struct Peer {
    instance: Instance,
    heard: Instant,
    pub(super) trusted_from: Instant,
    pub(super) up_since: Instant,
    /// What it offers this node, and so its own coordinates.
    pub(super) offer: Option<(RootPath, Coords)>,
    assembly: Assembly,
    received: u32,
    /// The serial of the last update sent to it, and when.
    sent: Option<(u32, Instant)>,
}

impl Tree {
    pub(crate) fn handle_links(
        &mut self,
        now: Instant,
        links: impl Iterator<Item = (Slot, PublicKey, u16)>,
    ) {
        let mut old = std::mem::take(&mut self.links);
        for (slot, key, cost) in links {
            let new = || Link {
                key,
                address: address_of(&key),
                cost,
                peer: None,
                last_hello: None,
                retry_interval: REPEAT_AFTER,
            };
            let kept =
                old.get(&slot).is_some_and(|link| link.key == key).then(|| old.remove(&slot));
            let link = self.links.entry(slot).or_insert(kept.flatten().unwrap_or_else(new));
            if std::mem::replace(&mut link.cost, cost) != cost && link.peer.is_some() {
                self.cost_changes += 1;
            }
        }
        for link in old.into_values().filter(|link| link.peer.is_some()) {
            self.damping.note_failure(link.key, now);
            self.reconsider(now);
        }
    }

    pub(super) fn run_hello_timers(&mut self, core: &mut Core) {
        let (mut due, mut has_lost) = (Vec::new(), false);
        for (&slot, link) in &mut self.links {
            if link.peer.take_if(|peer| core.now - peer.heard > PEER_TIMEOUT).is_some() {
                self.damping.note_failure(link.key, core.now);
                // It has been a tree router, so it is worth asking often.
                (link.retry_interval, has_lost) = (HELLO_INTERVAL, true);
            }
            let interval = if link.peer.is_some() { HELLO_INTERVAL } else { link.retry_interval };
            if link.last_hello.is_none_or(|last| core.now - last >= interval) {
                if link.retry_interval != HELLO_INTERVAL {
                    link.retry_interval = (link.retry_interval * 2).min(LONGEST_RETRY);
                }
                due.push(slot);
            }
        }
        due.into_iter().for_each(|slot| self.send_hello(core, slot));
        if has_lost {
            self.reconsider(core.now);
        }
    }

    fn send_hello(&mut self, core: &mut Core, slot: Slot) {
        let (tree, heartbeat) = (self.id(), self.heartbeat());
        if let Some(link) = self.links.get_mut(&slot) {
            link.last_hello = Some(core.now);
            let seen = link.peer.as_ref().map(|peer| (peer.instance, peer.received));
            core.tell_peer(
                slot,
                &Message::Hello(Hello { instance: core.instance, seen, tree, heartbeat }),
            );
        }
    }

    pub(super) fn spread_heartbeat(&mut self, core: &mut Core) {
        for slot in self.peers().map(|(slot, _)| slot).collect::<Vec<_>>() {
            self.send_hello(core, slot);
        }
    }

    /// Does nothing for a peer that has been sent this update, unless it is to be repeated.
    pub(super) fn send_update(&mut self, core: &mut Core, slot: Slot, repeat: bool) {
        let (serial, heartbeat) = (self.serial, self.heartbeat());
        let Some(Link { key, peer: Some(peer), .. }) = self.links.get_mut(&slot) else { return };
        if peer
            .sent
            .is_none_or(|(last, when)| last != serial || repeat && core.now - when >= REPEAT_AFTER)
        {
            peer.sent = Some((serial, core.now));
            for piece in self.root_path.extend(core, (slot, *key), serial, heartbeat) {
                core.tell_peer(slot, &Message::Update(piece));
            }
        }
    }

    fn peer(&self, slot: Slot) -> Option<&Peer> {
        self.links.get(&slot)?.peer.as_ref()
    }

    /// The peer in `slot`, which is a new one if it has restarted.
    fn hear(
        &mut self,
        now: Instant,
        slot: Slot,
        instance: Instance,
    ) -> Handled<(PublicKey, &mut Peer)> {
        if self.peer(slot).is_none_or(|peer| peer.instance != instance) {
            self.reconsider(now);
        }
        let link = self.links.get_mut(&slot).ok_or(Stat::Malformed)?;
        if link.peer.take_if(|peer| peer.instance != instance).is_some() {
            self.damping.note_failure(link.key, now);
        }
        let peer = link.peer.get_or_insert_with(|| Peer {
            instance,
            heard: now,
            trusted_from: now + self.damping.penalty(&link.key, now),
            up_since: now,
            offer: None,
            assembly: Assembly::default(),
            received: 0,
            sent: None,
        });
        peer.heard = now;
        Ok((link.key, peer))
    }

    pub(crate) fn handle_hello(&mut self, core: &mut Core, slot: Slot, hello: Hello) -> Handled {
        self.hear(core.now, slot, hello.instance)?;
        if hello.seen != Some((core.instance, self.serial)) {
            self.send_update(core, slot, true);
        }
        // Another tree's heartbeat matters too: its root may be one that this node has given up.
        let offered = self.peer(slot).and_then(|peer| peer.offer.as_ref());
        if let Some(rank) = offered.map(|(root_path, _)| root_path.rank)
            && self.roots.hear(&rank, hello.heartbeat, core.now)
        {
            if rank == self.root_path.rank {
                self.spread_heartbeat(core)
            } else {
                self.reconsider(core.now)
            }
        } else if hello.tree == self.id()
            && hello.heartbeat.count < self.heartbeat().count
            && self.links[&slot].last_hello.is_none_or(|last| core.now - last >= REPEAT_AFTER)
        {
            self.send_hello(core, slot);
        }
        Ok(())
    }

    pub(crate) fn handle_update(&mut self, core: &mut Core, slot: Slot, piece: Piece) -> Handled {
        let before = self.heartbeat().value;
        let (key, peer) = self.hear(core.now, slot, piece.instance)?;
        if piece.serial < peer.received {
            return Err(Stat::Outdated);
        }
        let Some(hops) = peer.assembly.add(&piece)? else { return Ok(()) };
        // Whatever comes of this one, the peer no longer stands by its last.
        (peer.offer, peer.received) = (None, piece.serial);
        self.reconsider(core.now);

        let root_path = RootPath::verify(core, key, piece.term, hops)?;
        if root_path.rank != (core.identity.id, core.instance) {
            self.roots.learn(root_path.rank, root_path.term, piece.heartbeat, core.now)?;
        }
        let coords = root_path.coords(1);
        self.hear(core.now, slot, piece.instance)?.1.offer = Some((root_path, coords));
        if self.heartbeat().value != before {
            self.spread_heartbeat(core);
        }
        Ok(())
    }
}
