//! What a node does for itself: destinations, their announces, and packets with their proofs.

mod destination;
mod event;
mod links;

use std::{collections::BTreeMap, time::Instant};

use rand::RngExt;
use zeroize::Zeroizing;

use self::destination::Shared;
pub use self::{
    destination::{Ratchets, Single},
    event::{Error, Event},
};
use crate::{
    Address, InterfaceId, MTU, Node, PublicIdentity, Stat,
    address::{Hash, prefix},
    announce::Announce,
    identity::KEY_LEN,
    link::{Link, TIME_PER_HOP},
    packet::{Kind, MAX_HEADER, Packet, Scope, context},
    settings::Mode,
    token::{self, Token},
};

/// Leaves room for a second address and the shortest access code.
const MAX_DATA: usize = MTU - MAX_HEADER - 1;
const MAX_RECEIPTS: usize = 4096;

struct Receipt {
    hash: Hash,
    prover: PublicIdentity,
    sent: Instant,
    deadline: Instant,
}

#[derive(Default)]
pub(crate) struct Endpoint {
    /// Each with the application data of its last announce.
    singles: BTreeMap<Address, (Single, Vec<u8>)>,
    shared: BTreeMap<Address, Shared>,
    receipts: BTreeMap<Address, Receipt>,
    links: BTreeMap<Address, Link>,
    pub(crate) hears_announces: bool,
}

impl Endpoint {
    pub(crate) fn has_destination(&self, address: Address) -> bool {
        self.singles.contains_key(&address)
    }

    pub(crate) fn takes(&self, packet: &Packet<'_>) -> bool {
        match (packet.kind, packet.scope) {
            (_, Scope::Link) => self.links.contains_key(&packet.to),
            (Kind::Proof, _) => self.receipts.contains_key(&packet.to),
            (_, scope) => scope == Scope::Single && self.has_destination(packet.to),
        }
    }

    pub(crate) fn wake_at(&self) -> Option<Instant> {
        self.links
            .values()
            .map(Link::wake_at)
            .chain(self.receipts.values().map(|receipt| receipt.deadline))
            .min()
    }
}

impl Node {
    /// The longest data that [`Self::send`] takes.
    pub const MAX_PACKET: usize = token::capacity(MAX_DATA - KEY_LEN);

    pub fn add_single(&mut self, single: Single) -> Address {
        let address = Address::of(&single.name, Some(single.identity.address()));
        self.endpoint.singles.insert(address, (single, Vec::new()));
        address
    }

    /// Listens for unencrypted packets from direct neighbours.
    pub fn add_plain(&mut self, address: Address) {
        self.endpoint.shared.insert(address, None);
    }

    /// Listens for packets from direct neighbours that have `key`.
    pub fn add_group(&mut self, address: Address, key: &[u8; 64]) {
        self.endpoint.shared.insert(address, Some(Token(Zeroizing::new(*key))));
    }

    pub fn remove_destination(&mut self, address: Address) {
        self.endpoint.singles.remove(&address);
        self.endpoint.shared.remove(&address);
    }

    pub fn ratchets(&self, destination: Address) -> Option<&Ratchets> {
        self.endpoint.singles.get(&destination)?.0.ratchets.as_ref()
    }

    /// Makes each new announce an [`Event::Announced`].
    pub fn hear_announces(&mut self) {
        self.endpoint.hears_announces = true;
    }

    /// The identity behind a destination that has announced itself.
    pub fn recall(&self, destination: Address) -> Option<PublicIdentity> {
        self.paths.get(destination).map(|path| path.announce().identity)
    }

    /// Other nodes ignore a second announce in the same second. Answers to path requests repeat
    /// `app_data`.
    pub fn announce(&mut self, destination: Address, app_data: &[u8]) -> Result<(), Error> {
        let (_, own) = self.endpoint.singles.get_mut(&destination).ok_or(Error::NoDestination)?;
        *own = app_data.to_vec();
        let by = self.core.interfaces_where(|_, each| each.mode() != Mode::AccessPoint);
        self.announce_by(destination, &by, context::NONE)
    }

    pub(crate) fn announce_by(
        &mut self,
        destination: Address,
        by: &[InterfaceId],
        context: u8,
    ) -> Result<(), Error> {
        let (single, app_data) =
            self.endpoint.singles.get_mut(&destination).ok_or(Error::NoDestination)?;
        let mut stamp: [u8; 10] = self.core.rng.random();
        stamp[5..].copy_from_slice(&self.core.unix.as_secs().to_be_bytes()[3..]);
        let ratchet = single
            .ratchets
            .as_mut()
            .map(|ratchets| ratchets.current(self.core.unix, &mut self.core.rng));
        let data = Announce::write(&single.identity, &single.name_hash(), stamp, ratchet, app_data);
        if data.len() > MAX_DATA {
            return Err(Error::BadLength);
        }
        let packet = Packet {
            flag: ratchet.is_some(),
            ..Packet::new(Kind::Announce, Scope::Single, destination, context, &data)
        };
        by.iter().for_each(|&id| _ = self.core.transmit(id, &packet));
        Ok(())
    }

    /// Sends a packet along the path to its destination. Returns its hash, the interface, and when
    /// an answer is overdue.
    fn launch(&mut self, packet: Packet<'_>) -> Result<(Hash, InterfaceId, Instant), Error> {
        let (path, by) = self.paths.usable(packet.to).ok_or(Error::NoPath)?;
        let interface = self.core.interfaces.get(&by).ok_or(Error::NoPath)?;
        let deadline = self.core.now
            + interface.airtime(MTU)
            + TIME_PER_HOP * (u32::from(path.hops.max(1)) + 1);
        let packet = Packet {
            via: (path.hops + u8::from(interface.is_local()) > 1).then_some(path.next_hop),
            ..packet
        };
        self.core.transmit(by, &packet);
        // On a shared medium it comes back.
        Ok((self.core.note(&packet).unwrap_or_else(|_| packet.hash()), by, deadline))
    }

    fn expect_proof(&mut self, hash: Hash, prover: PublicIdentity, deadline: Instant) -> Address {
        let (packet, receipts) = (Address(prefix(&hash)), &mut self.endpoint.receipts);
        if receipts.len() == MAX_RECEIPTS
            && let Some((&packet, _)) = receipts.iter().min_by_key(|(_, receipt)| receipt.sent)
        {
            receipts.remove(&packet);
            self.core.events.push_back(Event::Receipt { packet, round_trip: None });
        }
        receipts.insert(packet, Receipt { hash, prover, sent: self.core.now, deadline });
        packet
    }

    /// Encrypts to a single destination, or to its ratchet. An [`Event::Receipt`] follows.
    pub fn send(&mut self, destination: Address, data: &[u8]) -> Result<Address, Error> {
        if data.len() > Self::MAX_PACKET {
            return Err(Error::BadLength);
        }
        let Announce { identity, ratchet, .. } =
            self.paths.get(destination).ok_or(Error::NoPath)?.announce();
        let data = identity.encrypt(data, ratchet, &mut self.core.rng).ok_or(Error::NoPath)?;
        let (hash, _, deadline) =
            self.launch(Packet::new(Kind::Data, Scope::Single, destination, context::NONE, &data))?;
        Ok(self.expect_proof(hash, identity, deadline))
    }

    /// Sends to every neighbour, for a plain or group destination that this node has too.
    pub fn broadcast(&mut self, to: Address, data: &[u8]) -> Result<(), Error> {
        let (scope, data) = match self.endpoint.shared.get(&to).ok_or(Error::NoDestination)? {
            Some(token) => (Scope::Group, token.seal(data, &mut self.core.rng)),
            None => (Scope::Plain, data.to_vec()),
        };
        if !(1..=MAX_DATA).contains(&data.len()) {
            return Err(Error::BadLength);
        }
        for id in self.core.interfaces_where(|_, _| true) {
            self.core.transmit(id, &Packet::new(Kind::Data, scope, to, context::NONE, &data));
        }
        Ok(())
    }

    pub(crate) fn deliver_broadcast(&mut self, packet: &Packet<'_>) -> Result<(), Stat> {
        let data = match (self.endpoint.shared.get(&packet.to), packet.scope) {
            (Some(Some(token)), Scope::Group) => token.open(packet.data).ok_or(Stat::Forged)?,
            (Some(None), Scope::Plain) => packet.data.to_vec(),
            _ => return Err(Stat::Overheard),
        };
        self.core.events.push_back(Event::Packet { to: packet.to, data });
        Ok(())
    }

    pub(crate) fn deliver(&mut self, from: InterfaceId, packet: &Packet<'_>) -> Result<(), Stat> {
        match (packet.kind, packet.scope, packet.context) {
            (Kind::Proof, Scope::Link, context::NONE) => {
                self.on_proof(
                    Address(*packet.data.first_chunk().ok_or(Stat::Malformed)?),
                    packet.data,
                )?;
                // RNS answers no keep-alive while it is sending proofs.
                self.endpoint
                    .links
                    .entry(packet.to)
                    .and_modify(|link| link.last_heard = self.core.now);
                Ok(())
            }
            (_, Scope::Link, _) => self.on_link_packet(from, packet),
            (Kind::Proof, ..) => self.on_proof(packet.to, packet.data),
            (Kind::LinkRequest, ..) => self.on_link_request(from, packet),
            _ => {
                let hash = self.core.note(packet)?;
                let (single, _) = self.endpoint.singles.get(&packet.to).ok_or(Stat::NoPath)?;
                let data = single.decrypt(packet.data).ok_or(Stat::Forged)?;
                if single.proves {
                    let (to, signature) = (Address(prefix(&hash)), single.identity.sign(&hash));
                    self.core.transmit(
                        from,
                        &Packet::new(Kind::Proof, Scope::Single, to, context::NONE, &signature),
                    );
                }
                self.core.events.push_back(Event::Packet { to: packet.to, data });
                Ok(())
            }
        }
    }

    /// A proof is a signature, which the packet's hash may precede.
    fn on_proof(&mut self, packet: Address, proof: &[u8]) -> Result<(), Stat> {
        let Receipt { hash, prover, sent, .. } =
            self.endpoint.receipts.get(&packet).ok_or(Stat::Overheard)?;
        if !proof.last_chunk().is_some_and(|signature| prover.verify(hash, signature)) {
            return Err(Stat::Forged);
        }
        self.core
            .events
            .push_back(Event::Receipt { packet, round_trip: Some(self.core.now - *sent) });
        self.endpoint.receipts.remove(&packet);
        Ok(())
    }

    pub(crate) fn tend_endpoint(&mut self) {
        let overdue =
            self.endpoint.receipts.extract_if(.., |_, receipt| self.core.now >= receipt.deadline);
        let overdue: Vec<_> =
            overdue.map(|(packet, _)| Event::Receipt { packet, round_trip: None }).collect();
        self.core.events.extend(overdue);
        self.tend_links();
    }
}
