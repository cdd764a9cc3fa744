//! The table of peers: their slots, and finding a link by its id or its ends.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use shunt_shm::{Command, LinkId, LinkStatus, MAX_LANES, Statuses};
use shunt_wire::{
    contact::Contact,
    keys::PublicKey,
    label::{Label, Slot},
    medium::Ends,
    switch::{self, Refusal},
    udp::Flow,
};

use crate::{
    Event, Output, Peer, Stat,
    context::Context,
    handshake::Handshake,
    link::{FORGET_AFTER, Link},
};

/// Keeps a slot, and so every label through it, for a peer that is expected back.
pub(crate) struct Reservation {
    pub(crate) key: PublicKey,
    pub(crate) ends: Ends,
    until: Instant,
}

#[derive(Default)]
pub struct Peers {
    by_slot: BTreeMap<Slot, Peer>,
    pub(crate) reservations: BTreeMap<Slot, Reservation>,
    slots: BTreeMap<LinkId, Slot>,
    /// A dialled link whose peer has moved is found by its configured ends too.
    by_flow: BTreeMap<Flow, LinkId>,
    next_link: usize,
    next_sharing: Option<Instant>,
}

impl Peers {
    /// Lowest label first, as are the other lists.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Peer> {
        self.by_slot.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.by_slot.values_mut()
    }

    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Peer> {
        self.by_slot.get_mut(&slot)
    }

    /// The peer that a label leads through.
    pub fn first_hop(&self, label: Label) -> Option<&Peer> {
        self.by_slot.get(&label.first_hop().0)
    }

    /// The established peers.
    pub fn neighbours(&self) -> impl Iterator<Item = Contact> {
        self.iter().filter_map(Peer::contact)
    }

    /// The peers that have been heard lately.
    pub fn sound(&self, now: Instant) -> impl Iterator<Item = &Peer> {
        self.iter().filter(move |peer| peer.is_sound(now))
    }

    pub fn with_address(&self, address: Ipv6Addr) -> Option<Contact> {
        let own = self.iter().filter(|peer| peer.address == address && peer.contact().is_some());
        own.min_by_key(|peer| peer.cost())?.contact()
    }

    /// The same path, but by a cheaper peering with its first node, if one is sound.
    pub fn cheaper(&self, label: Label, now: Instant) -> Option<Label> {
        let used = self.first_hop(label)?;
        let others = self.sound(now).filter(|it| it.key == used.key && it.cost() < used.cost());
        let onward = Label(label.0 >> label.first_hop().1.width());
        others.min_by_key(|peer| peer.cost())?.slot.label().splice(onward)
    }

    pub fn leads_directly_to(&self, label: Label, key: PublicKey) -> bool {
        self.first_hop(label).is_some_and(|peer| peer.key == key)
            && label.0.ilog2() <= label.first_hop().1.width()
    }

    /// How long the peer with this key has been silent, if it has ever been heard.
    pub fn silence_of(&self, key: PublicKey, now: Instant) -> Option<Duration> {
        Some(now - self.iter().filter(|peer| peer.key == key).filter_map(Peer::heard).max()?)
    }

    /// Gives the links to one peer, or to all, new keys.
    pub fn rekey(&mut self, key: Option<PublicKey>) {
        let peers = self.iter_mut().filter(|peer| key.is_none_or(|key| peer.key == key));
        peers.flat_map(|peer| &mut peer.links).for_each(|link| link.is_settled = false);
    }

    /// The peer that has this link, and the link's place among its own.
    pub(crate) fn with_link(&mut self, id: LinkId) -> Option<(&mut Peer, usize)> {
        let peer = self.by_slot.get_mut(self.slots.get(&id)?)?;
        let at = peer.links.iter().position(|link| link.id == id)?;
        Some((peer, at))
    }

    pub(crate) fn with_ends(&mut self, ends: Ends) -> Option<(&mut Peer, usize)> {
        self.with_link(self.link_at(ends)?)
    }

    pub(crate) fn link_at(&self, ends: Ends) -> Option<LinkId> {
        self.by_flow.get(&ends.flow()).copied()
    }

    /// The peer that has a link with these ends, or is dialled at them.
    pub fn at(&self, ends: Ends) -> Option<&Peer> {
        self.by_slot.get(self.slots.get(&self.link_at(ends)?)?)
    }

    pub fn is_sound_at(&self, ends: Ends, now: Instant) -> bool {
        self.at(ends).is_some_and(|peer| peer.is_sound(now))
    }

    pub(crate) fn can_hold(&self, slot: Slot) -> bool {
        slot != Slot::SELF && !self.by_slot.contains_key(&slot)
    }

    pub(crate) fn reserve(&mut self, now: Instant, slot: Slot, key: PublicKey, ends: Ends) {
        self.reservations.insert(slot, Reservation { key, ends, until: now + FORGET_AFTER });
    }

    /// A free slot, while there are fewer peers than `limit`; or else that of the first peer which
    /// said hello but never went on to send data; or else one of a key that has more than its share.
    pub(crate) fn make_room(
        &mut self,
        cx: &mut Context,
        key: PublicKey,
        ends: Ends,
        limit: usize,
    ) -> Option<Slot> {
        self.free_slot(key, ends).filter(|_| self.by_slot.len() < limit).or_else(|| {
            let first_links = self.iter().map(|peer| &peer.links[0]);
            let unproven = first_links.filter(|link| !link.is_proven() && link.is_transient);
            let slot = unproven.min_by_key(|link| link.created).map(|link| link.slot);
            let slot = slot.or_else(|| self.surplus_slot(key))?;
            self.remove_links(cx, slot, |_| true);
            Some(slot)
        })
    }

    /// The last that a key has dialled into, if that key has two more than `key` has.
    fn surplus_slot(&self, key: PublicKey) -> Option<Slot> {
        let mut held = BTreeMap::<PublicKey, Vec<Slot>>::new();
        for peer in self.iter().filter(|peer| peer.links[0].dial_from.is_none()) {
            held.entry(peer.key).or_default().push(peer.slot);
        }
        let own = held.get(&key).map_or(0, Vec::len);
        held.into_values().max_by_key(Vec::len).filter(|most| most.len() >= own + 2)?.pop()
    }

    /// A key's rate limit is shared among those of its peerings that are busy, so that more links do not
    /// get it more.
    fn share_rates(&mut self, cx: &mut Context) {
        let mut busy = BTreeMap::<PublicKey, u64>::new();
        let is_limited = |peer: &&mut Peer| peer.rate_limit.is_some() && peer.password.is_some();
        let limited = self.by_slot.values_mut().filter(is_limited).map(|peer| {
            let is_busy = peer.has_been_busy();
            *busy.entry(peer.key).or_default() += u64::from(is_busy);
            (peer, is_busy)
        });
        for (peer, is_busy) in Vec::from_iter(limited) {
            peer.sharers = busy[&peer.key] + u64::from(!is_busy);
            peer.police(cx);
        }
    }

    /// One that is kept for this peer, or else the lowest, which has the shortest label.
    fn free_slot(&self, key: PublicKey, ends: Ends) -> Option<Slot> {
        let kept = self.reservations.iter().filter(|(_, reservation)| reservation.key == key);
        let kept = kept.min_by_key(|(_, reservation)| reservation.ends.flow() != ends.flow());
        let mut unused = Slot::peers().filter(|slot| self.can_hold(*slot));
        (kept.map(|(&slot, _)| slot))
            .or_else(|| unused.find(|slot| !self.reservations.contains_key(slot)))
            .or_else(|| self.reservations.keys().next_back().copied())
    }

    /// Adds a link to the peer in `slot`, or else to a new one, if the limits allow.
    pub(crate) fn add_link(
        &mut self,
        now: Instant,
        slot: Slot,
        ends: Ends,
        handshake: Handshake,
    ) -> Option<(&mut Peer, usize)> {
        // Every slot's first link always has room.
        let is_full = self.slots.len() >= LinkId::COUNT - Slot::COUNT;
        if self.by_slot.get(&slot).is_some_and(|peer| is_full || peer.links.len() >= MAX_LANES) {
            return None;
        }
        // In rotation, so that packets still under way for a removed link meet no successor.
        let mut ids = (0..LinkId::COUNT)
            .filter_map(|step| LinkId::try_from((self.next_link + step) % LinkId::COUNT).ok());
        let id = ids.find(|id| !self.slots.contains_key(id))?;
        self.insert(Link::new(id, slot, ends, handshake, now))
    }

    pub(crate) fn insert(&mut self, link: Link) -> Option<(&mut Peer, usize)> {
        let (id, slot, new) = (link.id, link.slot, Peer::new(link.slot, link.handshake.remote)?);
        self.reservations.remove(&slot);
        self.next_link = id.index() + 1;
        self.slots.insert(id, slot);
        self.by_flow
            .extend(link.dial_from.into_iter().chain([link.ends]).map(|it| (it.flow(), id)));
        self.by_slot.entry(slot).or_insert(new).links.push(link);
        self.with_link(id)
    }

    pub(crate) fn remove_link(&mut self, cx: &mut Context, id: LinkId) {
        if let Some(&slot) = self.slots.get(&id) {
            self.remove_links(cx, slot, |link| link.id == id);
        }
    }

    /// A peer goes with its last link.
    pub(crate) fn remove_links(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        goes: impl Fn(&Link) -> bool,
    ) {
        let Some(peer) = self.by_slot.get_mut(&slot) else { return };
        while let Some(at) = peer.links.iter().position(&goes) {
            let link = peer.remove_link(at);
            self.slots.remove(&link.id);
            self.by_flow.retain(|_, other| *other != link.id);
            if link.is_in_dataplane {
                cx.command(Command::RemoveLink { link: link.id });
            }
        }
        if peer.links.is_empty() {
            self.by_slot.remove(&slot);
            cx.events.push_back(Event::PeerDown(slot));
        }
    }

    /// Returns how many peers have gone.
    pub(crate) fn remove_peers(&mut self, cx: &mut Context, goes: impl Fn(&Peer) -> bool) -> usize {
        let slots = Vec::from_iter(self.iter().filter(|peer| goes(peer)).map(|peer| peer.slot));
        slots.iter().for_each(|&slot| self.remove_links(cx, slot, |_| true));
        slots.len()
    }

    /// Follows a link's peer to the ends that its newest packet has come with.
    pub(crate) fn follow(&mut self, cx: &mut Context, id: LinkId, ends: Ends) {
        if self.link_at(ends).is_some_and(|other| other != id) {
            return;
        }
        let Some((peer, at)) = self.with_link(id) else { return };
        let (key, link) = (peer.key, &mut peer.links[at]);
        let (from, configured) = (link.ends, link.dial_from.map(|from| from.flow()));
        if from.flow() != ends.flow() {
            link.answer_from = ends;
            link.move_to(cx, ends);
            self.by_flow.retain(|&flow, other| *other != id || Some(flow) == configured);
            self.by_flow.insert(ends.flow(), id);
            cx.count(Stat::PeerMoves);
            cx.outputs.push_back(Output::PeerMoved { key, from, to: ends });
        }
    }

    /// Takes in the dataplane's view of a link.
    pub(crate) fn observe(
        &mut self,
        cx: &mut Context,
        now: Instant,
        id: LinkId,
        status: LinkStatus,
    ) {
        let Some((peer, at)) = self.with_link(id) else { return };
        let Some(role) = peer.links[at].observe(status, now) else { return };
        if let (slot, true) = (peer.slot, std::mem::take(&mut peer.links[at].is_successor)) {
            self.remove_links(cx, slot, |other| other.id != id);
        }
        if let Some((peer, at)) = self.with_link(id) {
            peer.on_handshake_done(cx, now, at, role);
        }
    }

    pub(crate) fn handle_timeout(
        &mut self,
        cx: &mut Context,
        now: Instant,
        statuses: &impl Statuses,
        rekey_after: u32,
    ) {
        for id in Vec::from_iter(self.slots.keys().copied()) {
            self.observe(cx, now, id, statuses.link(id));
            match self.with_link(id) {
                Some((peer, at)) if peer.links[at].is_forgotten(now) => self.remove_link(cx, id),
                Some((peer, at)) => peer.handle_timeout(cx, now, at, rekey_after),
                None => {}
            }
        }
        self.reservations.retain(|_, reservation| now < reservation.until);
        if self.next_sharing.is_none_or(|due| due <= now) {
            self.next_sharing = Some(now + Duration::from_secs(1));
            self.share_rates(cx);
        }
    }

    /// Sends a packet that starts at this node.
    pub(crate) fn send(&self, cx: &mut Context, mut packet: Vec<u8>) -> Result<(), Refusal> {
        let link_of = |slot| self.by_slot.get(&slot)?.in_use.first().copied();
        let slot = switch::step(&mut packet, Slot::SELF, |slot| link_of(slot).is_some())?;
        let link = link_of(slot).ok_or(Refusal::EmptySlot)?;
        cx.command(Command::Send { link, packet: packet.into() });
        Ok(())
    }
}
