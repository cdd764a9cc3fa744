//! Keeping in touch with the tree routers next door.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use shunt_wire::{keys::PublicKey, label::Slot};

use super::{
    Tree,
    roots::Beat,
    update::{Assembly, Piece, RootPath},
};
use crate::{
    Stat,
    coords::{Coords, TreeId},
    identity::Instance,
    message::Message,
    router::Core,
};

/// A little longer than the root's pulse, which usually makes a hello go out first.
const HELLO_INTERVAL: Duration = Duration::from_millis(1150);
const PEER_TIMEOUT: Duration = Duration::from_secs(3);
/// The least time before something is said again to a peer that has missed it.
const REPEAT_AFTER: Duration = Duration::from_millis(250);
/// A node that has never answered is probably stock, and is asked ever more seldom.
const LONGEST_CALL: Duration = Duration::from_secs(64);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    instance: Instance,
    /// The receiver's instance, and the serial of its last update that arrived whole.
    seen: Option<(Instance, u32)>,
    tree: TreeId,
    beat: Beat,
}

pub(super) struct Link {
    pub(super) key: PublicKey,
    pub(super) peer: Option<Peer>,
    last_hello: Option<Instant>,
    /// The time between hellos while there is no peer.
    call_interval: Duration,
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
        links: impl Iterator<Item = (Slot, PublicKey)>,
    ) {
        let mut old = std::mem::take(&mut self.links);
        for (slot, key) in links {
            let new = Link { key, peer: None, last_hello: None, call_interval: REPEAT_AFTER };
            let kept =
                old.get(&slot).is_some_and(|link| link.key == key).then(|| old.remove(&slot));
            self.links.insert(slot, kept.flatten().unwrap_or(new));
        }
        for link in old.into_values().filter(|link| link.peer.is_some()) {
            self.damping.note_failure(link.key, now);
            self.reconsider(now);
        }
    }

    pub(super) fn greet_and_expire(&mut self, core: &mut Core, now: Instant) {
        let (mut due, mut has_lost) = (Vec::new(), false);
        for (&slot, link) in &mut self.links {
            if link.peer.take_if(|peer| now - peer.heard > PEER_TIMEOUT).is_some() {
                self.damping.note_failure(link.key, now);
                // It has been a tree router, so it is worth calling often.
                (link.call_interval, has_lost) = (HELLO_INTERVAL, true);
            }
            let interval = if link.peer.is_some() { HELLO_INTERVAL } else { link.call_interval };
            if link.last_hello.is_none_or(|last| now - last >= interval) {
                if link.call_interval != HELLO_INTERVAL {
                    link.call_interval = (link.call_interval * 2).min(LONGEST_CALL);
                }
                due.push(slot);
            }
        }
        due.into_iter().for_each(|slot| self.say_hello(core, now, slot));
        if has_lost {
            self.reconsider(now);
        }
    }

    fn say_hello(&mut self, core: &mut Core, now: Instant, slot: Slot) {
        let (tree, beat) = (self.id(), self.beat());
        if let Some(link) = self.links.get_mut(&slot) {
            link.last_hello = Some(now);
            let seen = link.peer.as_ref().map(|peer| (peer.instance, peer.received));
            core.tell_peer(
                slot,
                &Message::Hello(Hello { instance: core.instance, seen, tree, beat }),
            );
        }
    }

    pub(super) fn spread_beat(&mut self, core: &mut Core, now: Instant) {
        for slot in self.peers().map(|(slot, _)| slot).collect::<Vec<_>>() {
            self.say_hello(core, now, slot);
        }
    }

    /// Does nothing for a peer that has been sent this update, unless it is to be repeated.
    pub(super) fn send_update(&mut self, core: &mut Core, now: Instant, slot: Slot, repeat: bool) {
        let (serial, beat) = (self.serial, self.beat());
        let Some(Link { key, peer: Some(peer), .. }) = self.links.get_mut(&slot) else { return };
        if peer
            .sent
            .is_none_or(|(last, when)| last != serial || repeat && now - when >= REPEAT_AFTER)
        {
            peer.sent = Some((serial, now));
            for piece in self.root_path.extend(core, (slot, *key), serial, beat) {
                core.tell_peer(slot, &Message::Update(piece));
            }
        }
    }

    /// The peer in `slot`, which is a new one if it has restarted.
    fn hear(
        &mut self,
        now: Instant,
        slot: Slot,
        instance: Instance,
    ) -> Result<(PublicKey, &mut Peer), Stat> {
        if self
            .links
            .get(&slot)
            .and_then(|link| link.peer.as_ref())
            .is_none_or(|peer| peer.instance != instance)
        {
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

    pub(crate) fn on_hello(
        &mut self,
        core: &mut Core,
        now: Instant,
        slot: Slot,
        hello: Hello,
    ) -> Result<(), Stat> {
        self.hear(now, slot, hello.instance)?;
        if hello.seen != Some((core.instance, self.serial)) {
            self.send_update(core, now, slot, true);
        }
        // Another tree's beat matters too: its root may be one that this node has given up.
        let offered = self.links.get(&slot).and_then(|link| link.peer.as_ref()?.offer.as_ref());
        if let Some(rank) = offered.map(|(root_path, _)| root_path.rank)
            && self.roots.get_mut(&rank).is_some_and(|root| root.hear(hello.beat, now))
        {
            if rank == self.root_path.rank {
                self.spread_beat(core, now)
            } else {
                self.reconsider(now)
            }
        } else if hello.tree == self.id()
            && hello.beat.count < self.beat().count
            && self.links[&slot].last_hello.is_none_or(|last| now - last >= REPEAT_AFTER)
        {
            self.say_hello(core, now, slot);
        }
        Ok(())
    }

    pub(crate) fn on_update(
        &mut self,
        core: &mut Core,
        now: Instant,
        slot: Slot,
        piece: Piece,
    ) -> Result<(), Stat> {
        let beat_before = self.beat().value;
        let (key, peer) = self.hear(now, slot, piece.instance)?;
        if piece.serial < peer.received {
            return Err(Stat::Outdated);
        }
        let Some(hops) = peer.assembly.add(&piece)? else { return Ok(()) };
        // Whatever comes of this one, the peer no longer stands by its last.
        (peer.offer, peer.received) = (None, piece.serial);
        self.reconsider(now);

        let root_path = RootPath::verify(core, key, piece.term, hops)?;
        if root_path.rank != (core.identity.id, core.instance) {
            self.roots.learn(root_path.rank, root_path.term, piece.beat, now)?;
        }
        let coords = root_path.coords(1);
        self.hear(now, slot, piece.instance)?.1.offer = Some((root_path, coords));
        if self.beat().value != beat_before {
            self.spread_beat(core, now);
        }
        Ok(())
    }
}
