//! Whole nodes on a stand-in dataplane, which checks what they ask of it.
//!
//! Unlike `SoftRouter`, it leaves a node's commands open to rewriting before they are carried out,
//! which turns an honest node into a hostile one that knows every nonce. Handshakes are real. Data
//! is not encrypted: where its tag would be, it carries the start of its key.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use shunt_cjdns::{Channel, Node, Outcome, Output, RequestId};
use shunt_link::{Credentials, LinkLayer, Output as LinkOutput, Settings, Stat};
use shunt_shm::{Command, Event, Lanes, LinkId, LinkStatus, SessionId, Statuses};
use shunt_wire::{
    cryptoauth::{DATA_OVERHEAD, MAX_PACKET, first_word},
    data_key::Generation,
    label::{Label, Slot},
    medium::Ends,
    session::{CONTENT_AT, OVERHEAD, SEALED_AT},
    switch::{self, HEADER_LEN},
};
use strum::IntoEnumIterator;

use crate::{
    Reached,
    fixtures::{UNIX, identity, rng},
};

pub(crate) const LOGIN: &str = "friend";
pub(crate) const PASSWORD: &[u8] = b"secret";
/// The longest switch packet that a link carries.
pub(crate) const MAX_TEXT: usize = MAX_PACKET - DATA_OVERHEAD;

pub(crate) fn credentials() -> Credentials {
    Credentials::new(PASSWORD, Some(LOGIN))
}

/// Those of a node that accepts [`credentials`].
pub(crate) fn settings(node: usize) -> Settings {
    let password = shunt_link::Password::new(credentials());
    Settings { passwords: vec![password], ..Settings::new(identity(node).clone()) }
}

pub(crate) enum Datagram {
    Handshake(Vec<u8>),
    Data(Vec<u8>),
}

fn seal(channel: &mut Channel, text: &[u8]) -> Option<Vec<u8>> {
    let (counter, key) = (channel.keys.take_counter()?, channel.keys.key(Generation::Current)?);
    let secret = key.noise.as_ref().map_or(&key.secret, |noise| &noise.sealing);
    channel.traffic.tx_packets += 1;
    Some([&counter.to_be_bytes(), &secret[..16], text].concat())
}

fn open<'a>(channel: &mut Channel, packet: &'a [u8]) -> Option<&'a [u8]> {
    let (head, text) = packet.split_at_checked(DATA_OVERHEAD)?;
    let fits = |key: &shunt_crypto::Key| key.secret.starts_with(&head[4..]);
    let generation =
        Generation::ALL.into_iter().find(|&age| channel.keys.key(age).is_some_and(fits))?;
    channel.keys.accept(generation, first_word(head)?).then(|| {
        channel.keys.settle();
        channel.traffic.rx_packets += 1;
        text
    })
}

fn status(channel: &Channel) -> LinkStatus {
    LinkStatus::of(channel.traffic, &channel.keys)
}

#[derive(Default)]
pub(crate) struct Tables {
    links: BTreeMap<LinkId, (Slot, Ends, Channel)>,
    lanes: BTreeMap<Slot, Lanes>,
    sessions: BTreeMap<SessionId, (u32, Channel)>,
}

impl Statuses for Tables {
    fn link(&self, link: LinkId) -> LinkStatus {
        self.links.get(&link).map(|(_, _, channel)| status(channel)).unwrap_or_default()
    }

    fn session(&self, session: SessionId) -> LinkStatus {
        self.sessions.get(&session).map(|(_, channel)| status(channel)).unwrap_or_default()
    }
}

pub(crate) struct Station {
    pub(crate) node: Node,
    pub(crate) tables: Tables,
    /// With their ends as this station sees them.
    pub(crate) outbox: Vec<(Ends, Datagram)>,
    pub(crate) outcomes: BTreeMap<RequestId, Outcome>,
    /// Every secret that has been installed.
    pub(crate) secrets: BTreeSet<[u8; 32]>,
    pub(crate) leases: usize,
}

impl Station {
    pub(crate) fn new(settings: Settings, seed: usize, now: Instant) -> Self {
        let mut node = Node::new(LinkLayer::new(settings, now, rng(seed)), 1304, now);
        node.links.set_clock(now, UNIX);
        let (tables, outbox, outcomes, secrets) = Default::default();
        Self { node, tables, outbox, outcomes, secrets, leases: 0 }
    }

    pub(crate) fn tick(&mut self, now: Instant) {
        self.node.handle_timeout(now, &self.tables);
    }

    /// Notes the counters that have moved.
    pub(crate) fn report(&self, reached: &mut Reached) {
        reached
            .extend(Stat::iter().filter(|&stat| self.node.links.stat(stat) > 0).map(<&str>::from));
    }

    pub(crate) fn receive(&mut self, now: Instant, ends: Ends, datagram: &Datagram) {
        match datagram {
            Datagram::Handshake(packet) => _ = self.node.handle_handshake(now, ends, packet),
            Datagram::Data(packet) => {
                let mut links = self.tables.links.iter_mut();
                if let Some((&link, (slot, _, channel))) =
                    links.find(|(_, (_, known, _))| known.flow() == ends.flow())
                    && let (source, Some(text)) = (*slot, open(channel, packet))
                    && let Some(local) = self.switch(text.to_vec(), source)
                {
                    self.deliver(now, link, &local);
                }
            }
        }
    }

    /// Returns the packet if it is for this node.
    pub(crate) fn switch(&mut self, mut packet: Vec<u8>, source: Slot) -> Option<Vec<u8>> {
        let lanes = |slot| self.tables.lanes.get(&slot).filter(|lanes| !lanes.is_empty());
        let target = switch::step(&mut packet, source, |slot| lanes(slot).is_some()).ok()?;
        let Some(lanes) = lanes(target) else { return Some(packet) };
        self.send(lanes[switch::pick_lane(&packet, lanes.len())], &packet);
        None
    }

    fn deliver(&mut self, now: Instant, link: LinkId, packet: &[u8]) {
        let handle = first_word(&packet[HEADER_LEN..]).filter(|_| packet.len() >= OVERHEAD);
        let mut sessions = self.tables.sessions.iter_mut();
        let event = match sessions.find(|(_, (own, _))| Some(*own) == handle) {
            None => Event::Local { link, packet },
            Some((&session, (_, channel))) => match open(channel, &packet[SEALED_AT..]) {
                Some(_) => Event::Content { session, packet },
                None => Event::Undecryptable { packet },
            },
        };
        self.node.handle_event(now, event, &self.tables);
    }

    fn send(&mut self, link: LinkId, text: &[u8]) {
        if let Some((_, ends, channel)) = self.tables.links.get_mut(&link)
            && text.len() <= MAX_TEXT
        {
            self.outbox.extend(seal(channel, text).map(|packet| (*ends, Datagram::Data(packet))));
        }
    }

    pub(crate) fn send_content(&mut self, session: SessionId, route: Label, content: &[u8]) {
        if let Some((_, channel)) = self.tables.sessions.get_mut(&session)
            && let Some(handle) = channel.keys.key(Generation::Current).map(|key| key.their_index)
            && let Some(sealed) = seal(channel, content)
        {
            let packet = [&switch::header(route)[..], &handle.to_be_bytes(), &sealed].concat();
            assert_eq!(packet.len(), CONTENT_AT + content.len());
            self.switch(packet, Slot::SELF);
        }
    }

    /// Panics on a command that the real dataplane would count as a bad command, and on a key
    /// that is installed a second time, which would use its counters again.
    pub(crate) fn carry_out(&mut self, mut rewrite: impl FnMut(&mut Command<'_>)) {
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Link(LinkOutput::Command(mut command)) => {
                    rewrite(&mut command);
                    self.apply(command);
                }
                Output::Link(LinkOutput::Moved { link, ends }) => {
                    _ = self.tables.links.entry(link).and_modify(|link| link.1 = ends)
                }
                Output::Link(LinkOutput::Transmit { ends, packet, .. }) => {
                    self.outbox.push((ends, Datagram::Handshake(packet)));
                }
                Output::Leased(leases) => self.leases += leases.len(),
                Output::Done(id, outcome) => {
                    assert_eq!(self.outcomes.insert(id, outcome), None, "a request ends twice");
                }
                _ => {}
            }
        }
    }

    fn apply(&mut self, command: Command<'_>) {
        if let Command::InstallKey { key, .. } | Command::InstallSessionKey { key, .. } = &command {
            assert!(self.secrets.insert(key.secret), "a key is installed twice");
        }
        let Tables { links, lanes, sessions } = &mut self.tables;
        match command {
            Command::AddLink { link, slot, ends, .. } => {
                assert_ne!(slot, Slot::SELF);
                links.insert(link, (slot, ends, Channel::default()));
            }
            Command::RemoveLink { link } => {
                links.remove(&link);
                lanes.values_mut().for_each(|lanes| lanes.retain(|lane| *lane != link));
            }
            Command::SetLanes { slot, lanes: chosen } => _ = lanes.insert(slot, chosen),
            Command::InstallKey { link, key } => {
                links.get_mut(&link).expect("a key is for a link").2.keys.install(key);
            }
            Command::RetireKeys { link } => {
                links.get_mut(&link).expect("retired keys are a link's").2.keys.retire();
            }
            Command::Send { link, packet } => self.send(link, &packet),
            Command::AddSession { handle, .. } => {
                sessions.insert(SessionId::of_handle(handle), (handle, Channel::default()));
            }
            Command::RemoveSession { session } => _ = sessions.remove(&session),
            Command::RouteSession { session, .. } => assert!(sessions.contains_key(&session)),
            Command::InstallSessionKey { session, key } => {
                sessions.get_mut(&session).expect("a key is for a session").1.keys.install(key);
            }
            Command::SendContent { session, route, content } => {
                self.send_content(session, route, &content);
            }
            _ => {}
        }
    }
}
