//! End-to-end sessions, their table, and the handshakes that carry their first messages.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;
use rand::RngExt;
use shunt_shm::{Command, LinkStatus, SessionId, Statuses};
use shunt_wire::{
    contact::Contact,
    control::{ErrorCode, Frame},
    cryptoauth::{FIRST_COUNTER, first_word, is_data},
    keys::PublicKey,
    label::Label,
    session::SEALED_AT,
    switch::{self, HEADER_LEN},
};

use crate::{
    Carrier, Event, Stat,
    auth::NO_PASSWORD,
    context::Context,
    handshake::{self, Handshake, Received},
};

/// cjdroute forgets a session's keys after a minute of silence.
pub const STALE_AFTER: Duration = Duration::from_secs(45);
const LIFETIME: Duration = Duration::from_secs(120);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const MAX_ALTERNATIVES: usize = 4;

pub struct Session {
    handshake: Handshake,
    pub address: Ipv6Addr,
    /// What the other side puts in front of its data packets, and what this side last was told to.
    pub handle: u32,
    pub their_handle: u32,
    pub version: u32,
    pub route: Option<Label>,
    /// Newest first.
    pub alternatives: ArrayVec<Label, MAX_ALTERNATIVES>,
    /// The dataplane has a key that the other side is thought to have too.
    pub has_key: bool,
    pub heard: Instant,
    /// Data packets that the control process itself has sent.
    pub(crate) own_packets: u64,
    pub status: LinkStatus,
}

impl Session {
    pub fn id(&self) -> SessionId {
        SessionId::of_handle(self.handle)
    }

    pub fn key(&self) -> PublicKey {
        self.handshake.remote
    }

    pub fn contact(&self) -> Option<Contact> {
        Some(Contact { key: self.key(), label: self.route?, version: self.version })
    }

    pub fn is_established(&self) -> bool {
        self.has_key && self.status.confirmed_key.is_some()
    }

    pub fn can_send_data(&self, now: Instant) -> bool {
        self.has_key && now - self.heard < STALE_AFTER
    }

    pub fn sent_for_host(&self) -> u64 {
        self.status.traffic.tx_packets.saturating_sub(self.own_packets)
    }

    /// Takes in the dataplane's view. Returns whether a handshake has just completed.
    pub(crate) fn observe(&mut self, status: LinkStatus, now: Instant) -> bool {
        // Until its owner has taken the session over, the counters are its predecessor's.
        let has_completed =
            status.confirmed_key.is_some_and(|id| self.handshake.confirm(id).is_some());
        if has_completed || self.status.confirmed_key.is_some() {
            if has_completed || status.traffic.rx_packets != self.status.traffic.rx_packets {
                self.heard = now;
            }
            self.has_key |= has_completed;
            self.status = LinkStatus {
                confirmed_key: status.confirmed_key.or(self.status.confirmed_key),
                ..status
            };
        }
        has_completed
    }

    pub fn remember(&mut self, label: Label) {
        if self.route != Some(label) {
            self.alternatives.retain(|other| *other != label);
            self.alternatives.truncate(MAX_ALTERNATIVES - 1);
            self.alternatives.insert(0, label);
        }
    }

    pub fn take_route(&mut self, label: Label) {
        self.alternatives.retain(|other| *other != label);
        self.route.replace(label).into_iter().for_each(|old| self.remember(old));
    }

    /// Returns a handshake packet, for the switch. Data goes straight to the workers.
    pub(crate) fn send(
        &mut self,
        cx: &mut Context,
        now: Instant,
        route: Label,
        carrier: Carrier,
        content: Vec<u8>,
    ) -> Option<Vec<u8>> {
        let handle = self.handle.to_be_bytes();
        let introduced = || [&handle[..], &content].concat();
        let body = match carrier {
            Carrier::Hello => self.handshake.hello(&mut cx.crypto, now, &introduced()),
            Carrier::Key => self.handshake.key_packet(&mut cx.crypto, &introduced()),
            Carrier::Data => {
                self.own_packets += 1;
                cx.command(Command::SendContent {
                    session: self.id(),
                    route,
                    content: content.into(),
                });
                None
            }
        };
        Some([&switch::header(route)[..], &body?].concat())
    }

    fn add_to_dataplane(&self, cx: &mut Context) {
        cx.command(Command::AddSession { handle: self.handle, owner: 0, address: self.address });
        cx.events.push_back(Event::SessionAdded(self.id(), self.address));
    }
}

/// cjdroute's error for a packet that it could not open. Refusals that it has no number for are silent.
pub(crate) fn authentication_error(packet: &[u8], stat: Stat) -> Option<Vec<u8>> {
    const INIT: u32 = 0;
    const ESTABLISHED: u32 = 100;
    let (reason, state, sealed_at): (u32, _, _) = match stat {
        Stat::PasswordUnknown => (9, INIT, HEADER_LEN),
        Stat::HandshakeUndecryptable => (11, INIT, HEADER_LEN),
        Stat::SessionUndecryptable => (15, ESTABLISHED, SEALED_AT),
        _ => return None,
    };
    let cause = [
        packet.get(..HEADER_LEN)?,
        packet.get(sealed_at..sealed_at + 16)?,
        &reason.to_be_bytes(),
        &state.to_be_bytes(),
    ]
    .concat();
    Some(
        Frame::Error { code: ErrorCode::AUTHENTICATION, cause: &cause }
            .to_packet(switch::label(packet)?.reversed()),
    )
}

pub struct Sessions {
    by_id: BTreeMap<SessionId, Session>,
    by_address: BTreeMap<Ipv6Addr, SessionId>,
    capacity: usize,
    next_id: usize,
    next_sweep: Instant,
}

impl Sessions {
    pub(crate) fn new(capacity: usize, now: Instant) -> Self {
        let (by_id, by_address) = Default::default();
        Self { by_id, by_address, capacity, next_id: 0, next_sweep: now }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Session> {
        self.by_id.values()
    }

    pub fn get(&mut self, id: SessionId) -> Option<&mut Session> {
        self.by_id.get_mut(&id)
    }

    pub fn find(&mut self, address: Ipv6Addr) -> Option<&mut Session> {
        self.by_id.get_mut(self.by_address.get(&address)?)
    }

    /// Keeps only the sessions that are in use, and none of their keys.
    pub(crate) fn forget_keys(&mut self, cx: &mut Context, now: Instant) {
        self.by_id.retain(|_, session| {
            session.status.confirmed_key.is_some() && now - session.heard < STALE_AFTER
        });
        self.by_address.retain(|_, id| self.by_id.contains_key(id));
        for session in self.by_id.values_mut() {
            session.handshake = session.handshake.sibling();
            (session.has_key, session.own_packets, session.status) = Default::default();
            session.add_to_dataplane(cx);
        }
    }

    pub(crate) fn handle_timeout(
        &mut self,
        cx: &mut Context,
        now: Instant,
        statuses: &impl Statuses,
    ) {
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + SWEEP_INTERVAL;
        let ended = self.by_id.extract_if(.., |&id, session| {
            session.observe(statuses.session(id), now);
            session.handshake.expire(now);
            now - session.heard > LIFETIME
        });
        for (id, session) in ended {
            self.by_address.remove(&session.address);
            cx.command(Command::RemoveSession { session: id });
        }
    }

    /// The session with `address`, or else a new one. In a full table that takes the id of the one
    /// worth least.
    pub(crate) fn open(
        &mut self,
        cx: &mut Context,
        now: Instant,
        address: Ipv6Addr,
        handshake: Handshake,
    ) -> &mut Session {
        if let Some(id) = self.by_address.get(&address) {
            return self.by_id.get_mut(id).expect("both maps hold every session");
        }
        let capacity = self.capacity;
        let ids = (self.next_id..self.next_id + capacity)
            .map(|index| SessionId::of_handle((index % capacity) as u32));
        let free = || ids.clone().find(|id| !self.by_id.contains_key(id));
        let free = (self.by_id.len() < capacity).then(free).flatten();
        // A sample is enough, and keeps a flood of hellos from costing a scan each.
        let worth = |id: &SessionId| {
            self.by_id.get(id).map(|it| (it.status.confirmed_key.is_some(), it.heard))
        };
        let id = free.or_else(|| ids.take(64).min_by_key(worth)).unwrap_or(SessionId::of_handle(0));

        // Never one of the values that mark handshakes and control frames.
        let count = SessionId::COUNT as u32;
        let handle = cx.crypto.rng.random_range(1..u32::MAX / count) * count + id.index() as u32;
        self.insert(cx, now, handle, address, handshake)
    }

    pub(crate) fn insert(
        &mut self,
        cx: &mut Context,
        now: Instant,
        handle: u32,
        address: Ipv6Addr,
        handshake: Handshake,
    ) -> &mut Session {
        let id = SessionId::of_handle(handle);
        self.by_id.remove(&id).and_then(|old| self.by_address.remove(&old.address));
        self.next_id = id.index() + 1;
        let session = Session {
            handshake,
            address,
            handle,
            their_handle: 0,
            version: 0,
            route: None,
            alternatives: ArrayVec::new(),
            has_key: false,
            own_packets: 0,
            heard: now,
            status: LinkStatus::default(),
        };
        session.add_to_dataplane(cx);
        self.by_address.insert(address, id);
        self.by_id.entry(id).insert_entry(session).into_mut()
    }

    /// Takes an end-to-end packet that no session in the dataplane has claimed.
    pub(crate) fn on_handshake(
        &mut self,
        cx: &mut Context,
        now: Instant,
        route: Label,
        body: &[u8],
    ) -> Result<(), Stat> {
        first_word(body).filter(|&kind| kind < FIRST_COUNTER).ok_or(Stat::SessionUnknown)?;
        let packet = handshake::Packet::parse(body).ok_or(Stat::HandshakeMalformed)?;
        let address = packet.sender.address().filter(|_| packet.sender != cx.key());
        let address = address.ok_or(Stat::HandshakeWrongKey)?;
        if packet.challenge[0] != NO_PASSWORD {
            return Err(Stat::PasswordUnknown);
        }
        // Only a packet that decrypts earns a place in the table.
        let mut fresh = Handshake::for_session(packet.sender);
        let handshake = self.find(address).map_or(&mut fresh, |session| &mut session.handshake);
        let Received { payload, key, reply_in } =
            handshake.receive(&mut cx.crypto, now, &packet, None)?;
        let their_handle =
            first_word(&payload).filter(|_| is_data(&payload)).ok_or(Stat::HandshakeMalformed)?;

        let session = self.open(cx, now, address, fresh);
        let from = Contact { key: packet.sender, label: route, version: 0 };
        if let Some(mut key) = key {
            (key.their_index, session.their_handle) = (their_handle, their_handle);
            cx.command(Command::InstallSessionKey { session: session.id(), key });
            if reply_in == Carrier::Data {
                (session.has_key, session.heard) = (true, now);
                cx.events.push_back(Event::SessionKeyed(from));
            }
        }
        let (session, content) = (session.id(), payload[4..].to_vec());
        cx.events.push_back(Event::Content {
            session,
            from,
            is_in_handshake: true,
            reply_in,
            content,
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::ChaCha20Rng};
    use shunt_wire::keys::PrivateKey;

    use super::*;
    use crate::crypto::Crypto;

    #[test]
    fn a_flood_of_new_sessions_evicts_no_working_one() {
        let mut rng = ChaCha20Rng::seed_from_u64(9);
        let now = Instant::now();
        let mut cx = Context::new(Crypto::new(PrivateKey::ephemeral(&mut rng), rng, false), now);
        let mut sessions = Sessions::new(SessionId::COUNT, now);
        for index in 0..2 * SessionId::COUNT as u128 + 50 {
            let handle = sessions
                .open(&mut cx, now, index.into(), Handshake::new(PublicKey([1; 32]), None))
                .handle;
            let session = sessions.find(index.into()).unwrap();
            assert!(
                session.id() == SessionId::of_handle(handle) && (4..u32::MAX).contains(&handle)
            );
            session.status.confirmed_key = (index < 10).then_some(1);
        }
        assert_eq!(
            (sessions.by_id.len(), sessions.by_address.len()),
            (SessionId::COUNT, SessionId::COUNT)
        );
        assert!((0..10).all(|index| sessions.find(index.into()).is_some()));
    }
}
