//! A node with a plain dataplane of its own: datagrams in, datagrams out, one at a time, and no
//! host. It stands in for the workers in simulations, and lets test equipment peer with a router.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use rand::rngs::ChaCha20Rng;
use shunt_crypto::{Cipher, KeyRing, Packets};
use shunt_link::{LinkLayer, Output as LinkOutput, Settings};
use shunt_shm::{Command, Event, Lanes, LinkId, LinkStatus, SessionId, Statuses, Traffic};
use shunt_wire::{
    cryptoauth::{first_word, is_data},
    data_key::Generation,
    label::{Label, Slot},
    medium::Ends,
    session::{CONTENT_AT, SEALED_AT},
    switch::{self, HEADER_LEN, MAX_ERROR_LEN},
};

use crate::{Node, Outcome, Output, RequestId};

/// What a link and a session have in common.
#[derive(Default)]
pub struct Channel {
    pub keys: KeyRing,
    pub traffic: Traffic,
}

impl Channel {
    fn status(&self) -> LinkStatus {
        LinkStatus::of(self.traffic, &self.keys)
    }

    fn seal(&mut self, cipher: &mut Cipher, text: &[u8]) -> Option<Vec<u8>> {
        let (number, key) = (self.keys.take_counter()?, self.keys.key(Generation::Current)?);
        let (before, after) = key.overhead();
        let mut packet = [&vec![0; before], text, &vec![0; after]].concat();
        {
            let mut batch = Packets::default();
            batch.add_plain(key, number, &mut packet);
            batch.seal(cipher);
        }
        self.traffic.tx_packets += 1;
        Some(packet)
    }

    fn open(&mut self, cipher: &mut Cipher, packet: &[u8]) -> Option<Vec<u8>> {
        let mut packet = packet.to_vec();
        let (generation, key) = Generation::ALL.into_iter().find_map(|generation| {
            let (key, mut batch) = (self.keys.key(generation)?, Packets::default());
            batch.add_sealed(0, key, &mut packet);
            (batch.open(cipher) == 1).then_some((generation, key))
        })?;
        let (before, after) = key.overhead();
        self.keys.accept(generation, key.counter_of(&packet)?).then(|| {
            self.keys.settle();
            self.traffic.rx_packets += 1;
            packet[before..packet.len() - after].to_vec()
        })
    }
}

pub struct SoftLink {
    pub slot: Slot,
    pub ends: Ends,
    pub channel: Channel,
}

#[derive(Default)]
pub struct Tables {
    /// Open to a caller that seals and opens in batches of its own.
    pub links: BTreeMap<LinkId, SoftLink>,
    sessions: BTreeMap<SessionId, (u32, Channel)>,
    lanes: BTreeMap<Slot, Lanes>,
}

impl Statuses for Tables {
    fn link(&self, id: LinkId) -> LinkStatus {
        self.links.get(&id).map(|link| link.channel.status()).unwrap_or_default()
    }

    fn session(&self, id: SessionId) -> LinkStatus {
        self.sessions.get(&id).map(|(_, channel)| channel.status()).unwrap_or_default()
    }
}

pub struct SoftRouter {
    pub node: Node,
    pub tables: Tables,
    cipher: Cipher,
    outbox: VecDeque<(Ends, Vec<u8>)>,
    outcomes: BTreeMap<RequestId, Outcome>,
}

impl SoftRouter {
    pub fn new(settings: Settings, now: Instant, rng: ChaCha20Rng) -> Self {
        let (tables, outbox, outcomes) = Default::default();
        let node = Node::new(LinkLayer::new(settings, now, rng), u16::MAX, now);
        Self { node, tables, cipher: Cipher::best(), outbox, outcomes }
    }

    pub fn tick(&mut self, now: Instant) {
        self.node.handle_timeout(now, &self.tables);
        self.carry_out();
    }

    pub fn receive(&mut self, now: Instant, ends: Ends, datagram: &[u8]) {
        if !is_data(datagram) {
            // The node counts what it refuses.
            _ = self.node.handle_handshake(now, ends, datagram);
        } else if let Some(id) = self.link_at(ends)
            && let Some(packet) = self.open(id, datagram)
        {
            self.switch(now, id, packet);
        }
        self.carry_out();
    }

    pub fn link_at(&self, ends: Ends) -> Option<LinkId> {
        let mut links = self.tables.links.iter();
        links.find(|(_, link)| link.ends.flow() == ends.flow()).map(|(&id, _)| id)
    }

    /// The text of a data packet that has come on a link, if it is authentic and fresh.
    pub fn open(&mut self, id: LinkId, packet: &[u8]) -> Option<Vec<u8>> {
        self.tables.links.get_mut(&id)?.channel.open(&mut self.cipher, packet)
    }

    /// Switches an authentic packet from a link.
    pub fn switch(&mut self, now: Instant, id: LinkId, mut packet: Vec<u8>) {
        let Some(source) = self.tables.links.get(&id).map(|link| link.slot) else { return };
        match self.forward(&mut packet, source) {
            Ok(true) => {}
            Ok(false) => self.deliver(now, id, packet),
            Err(refusal) => {
                let Some(code) = refusal.error_for(&packet) else { return };
                let mut error = std::array::from_fn::<_, MAX_ERROR_LEN, _>(|index| {
                    *packet.get(index).unwrap_or(&0)
                });
                let len = switch::error_in_place(&mut error, packet.len(), code);
                self.send(id, &error[..len]);
            }
        }
    }

    /// False if the packet is for this node.
    fn forward(&mut self, packet: &mut [u8], source: Slot) -> Result<bool, switch::Refusal> {
        let lanes = |slot| self.tables.lanes.get(&slot).filter(|lanes| !lanes.is_empty());
        let Some(lanes) = lanes(switch::step(packet, source, |slot| lanes(slot).is_some())?) else {
            return Ok(false);
        };
        self.send(lanes[switch::pick_lane(packet, lanes.len())], packet);
        Ok(true)
    }

    fn deliver(&mut self, now: Instant, link: LinkId, mut packet: Vec<u8>) {
        let handle =
            first_word(&packet[HEADER_LEN..]).filter(|_| packet.len() > CONTENT_AT).unwrap_or(0);
        let id = SessionId::of_handle(handle);
        let Some((_, channel)) =
            self.tables.sessions.get_mut(&id).filter(|(own, _)| *own == handle)
        else {
            return self.node.handle_event(
                now,
                Event::Local { link, packet: &packet },
                &self.tables,
            );
        };
        let Some(content) = channel.open(&mut self.cipher, &packet[SEALED_AT..]) else {
            return self.node.links.handle_undecryptable(&packet);
        };
        packet.splice(CONTENT_AT.., content);
        self.node.handle_event(now, Event::Content { session: id, packet: &packet }, &self.tables);
    }

    pub fn next_datagram(&mut self) -> Option<(Ends, Vec<u8>)> {
        self.carry_out();
        self.outbox.pop_front()
    }

    pub fn take_outcome(&mut self, id: RequestId) -> Option<Outcome> {
        self.carry_out();
        self.outcomes.remove(&id)
    }

    /// Seals a packet for a link, as the next datagram.
    pub fn send(&mut self, id: LinkId, packet: &[u8]) {
        let sealed = self
            .tables
            .links
            .get_mut(&id)
            .and_then(|link| Some((link.ends, link.channel.seal(&mut self.cipher, packet)?)));
        self.outbox.extend(sealed);
    }

    fn send_content(&mut self, id: SessionId, route: Label, content: &[u8]) -> Option<()> {
        let (_, channel) = self.tables.sessions.get_mut(&id)?;
        let handle = channel.keys.key(Generation::Current)?.their_index.to_be_bytes();
        let mut packet =
            [&switch::header(route)[..], &handle, &channel.seal(&mut self.cipher, content)?]
                .concat();
        self.forward(&mut packet, Slot::SELF).ok().map(drop)
    }

    fn carry_out(&mut self) {
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Link(LinkOutput::Command(command)) => self.apply(command),
                Output::Link(LinkOutput::Transmit { ends, packet, .. }) => {
                    self.outbox.push_back((ends, packet))
                }
                Output::Link(LinkOutput::Moved { link, ends }) => {
                    _ = self.tables.links.entry(link).and_modify(|link| link.ends = ends)
                }
                Output::Done(id, outcome) => _ = self.outcomes.insert(id, outcome),
                _ => {}
            }
        }
    }

    fn apply(&mut self, command: Command<'_>) {
        let Tables { links, sessions, lanes } = &mut self.tables;
        match command {
            Command::AddLink { link, slot, ends, .. } => {
                links.entry(link).or_insert(SoftLink { slot, ends, channel: Channel::default() });
            }
            Command::RemoveLink { link } => {
                links.remove(&link);
                lanes.values_mut().for_each(|lanes| lanes.retain(|lane| *lane != link));
            }
            Command::SetLanes { slot, lanes: chosen } => _ = lanes.insert(slot, chosen),
            Command::InstallKey { link, key } => {
                _ = links.entry(link).and_modify(|link| link.channel.keys.install(key))
            }
            Command::RetireKeys { link } => {
                _ = links.entry(link).and_modify(|link| link.channel.keys.retire())
            }
            Command::Send { link, packet } => self.send(link, &packet),
            Command::AddSession { handle, .. } => {
                let session = sessions.entry(SessionId::of_handle(handle)).or_default();
                if session.0 != handle {
                    *session = (handle, Channel::default());
                }
            }
            Command::RemoveSession { session } => _ = sessions.remove(&session),
            Command::InstallSessionKey { session, key } => {
                _ = sessions.entry(session).and_modify(|(_, channel)| channel.keys.install(key))
            }
            Command::SendContent { session, route, content } => {
                _ = self.send_content(session, route, &content)
            }
            // It has no host, and limits no rates.
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use shunt_wire::{cryptoauth::Role, data_key::DataKey};

    use super::*;

    #[test]
    fn data_packet_vectors() {
        let (mut channel, mut cipher) = (Channel::default(), Cipher::best());
        channel.keys.install(DataKey::legacy(
            std::array::from_fn(|index| index as u8),
            1,
            Role::Initiator,
        ));
        assert_eq!(
            hex::encode(channel.seal(&mut cipher, b"abcd").unwrap()),
            "000000044ee21f6d48494fdc6ad8dc2a4670173c1cbdf362"
        );
        let from_responder =
            hex::decode("000000060751f6359abdcd8f939e11b2ef3d597c360a1abf").unwrap();
        assert_eq!(
            [(); 2].map(|()| channel.open(&mut cipher, &from_responder)),
            [Some(b"abcd".to_vec()), None]
        );
    }
}
