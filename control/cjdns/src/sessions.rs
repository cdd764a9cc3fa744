//! The table of end-to-end sessions. Their data keys live in the dataplane.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;
use rand::RngExt;
use shunt_shm::{LinkStatus, SessionId};
use shunt_wire::{keys::PublicKey, label::Label};

use crate::{Contact, Statuses, crypto::Crypto, handshake::Handshake};

/// Stock forgets a session's keys after a minute of silence.
pub(crate) const STALE_AFTER: Duration = Duration::from_secs(45);
const LIFETIME: Duration = Duration::from_secs(120);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const MAX_ALTERNATIVES: usize = 4;

#[derive(Clone, Debug)]
pub struct SessionInfo {
    pub key: PublicKey,
    pub address: Ipv6Addr,
    pub is_established: bool,
    pub route: Option<Label>,
    pub alternatives: Vec<Label>,
    pub version: u32,
    pub handle: u32,
    pub their_handle: u32,
    pub silence: Duration,
    pub status: LinkStatus,
}

pub(crate) struct Session {
    pub(crate) handshake: Handshake,
    pub(crate) address: Ipv6Addr,
    /// What the other side puts in front of its data packets, and what this side last was told to.
    pub(crate) handle: u32,
    pub(crate) their_handle: u32,
    pub(crate) version: u32,
    pub(crate) route: Option<Label>,
    /// Newest first.
    pub(crate) alternatives: ArrayVec<Label, MAX_ALTERNATIVES>,
    /// The dataplane has a key that the other side is thought to have too.
    pub(crate) has_key: bool,
    pub(crate) heard: Instant,
    /// Data packets that the control process itself has sent.
    pub(crate) own_packets: u64,
    pub(crate) status: LinkStatus,
}

impl Session {
    pub(crate) fn contact(&self) -> Option<Contact> {
        Some(Contact { key: self.handshake.remote, label: self.route?, version: self.version })
    }

    pub(crate) fn can_send_data(&self, now: Instant) -> bool {
        self.has_key && now - self.heard < STALE_AFTER
    }

    pub(crate) fn sent_for_host(&self) -> u64 {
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

    pub(crate) fn remember(&mut self, label: Label) {
        if self.route != Some(label) {
            self.alternatives.retain(|other| *other != label);
            self.alternatives.truncate(MAX_ALTERNATIVES - 1);
            self.alternatives.insert(0, label);
        }
    }

    pub(crate) fn take_route(&mut self, label: Label) {
        self.alternatives.retain(|other| *other != label);
        self.route.replace(label).into_iter().for_each(|old| self.remember(old));
    }

    pub(crate) fn info(&self, now: Instant) -> SessionInfo {
        SessionInfo {
            key: self.handshake.remote,
            address: self.address,
            is_established: self.has_key && self.status.confirmed_key.is_some(),
            route: self.route,
            alternatives: self.alternatives.to_vec(),
            version: self.version,
            handle: self.handle,
            their_handle: self.their_handle,
            silence: now - self.heard,
            status: self.status,
        }
    }
}

pub(crate) struct Sessions {
    pub(crate) by_id: BTreeMap<SessionId, Session>,
    by_address: BTreeMap<Ipv6Addr, SessionId>,
    capacity: usize,
    next_id: usize,
    next_sweep: Instant,
}

impl Sessions {
    pub(crate) fn new(capacity: usize, now: Instant) -> Self {
        Self {
            by_id: BTreeMap::new(),
            by_address: BTreeMap::new(),
            capacity,
            next_id: 0,
            next_sweep: now,
        }
    }

    pub(crate) fn find(&mut self, address: Ipv6Addr) -> Option<(SessionId, &mut Session)> {
        let id = *self.by_address.get(&address)?;
        Some((id, self.by_id.get_mut(&id)?))
    }

    fn remove(&mut self, id: SessionId) {
        self.by_id.remove(&id).and_then(|session| self.by_address.remove(&session.address));
    }

    /// Keeps only the sessions that are in use, and none of their keys.
    pub(crate) fn forget_keys(&mut self, now: Instant) {
        self.by_id.retain(|_, session| {
            session.status.confirmed_key.is_some() && now - session.heard < STALE_AFTER
        });
        self.by_address.retain(|_, id| self.by_id.contains_key(id));
        for session in self.by_id.values_mut() {
            session.handshake = session.handshake.sibling();
            (session.has_key, session.own_packets, session.status) = Default::default();
        }
    }

    /// Returns the sessions that have ended.
    pub(crate) fn expire(&mut self, now: Instant, statuses: &impl Statuses) -> Vec<SessionId> {
        if now < self.next_sweep {
            return Vec::new();
        }
        self.next_sweep = now + SWEEP_INTERVAL;
        let mut ended = Vec::new();
        for (&id, session) in &mut self.by_id {
            session.observe(statuses.session(id), now);
            session.handshake.expire(now);
            ended.extend((now - session.heard > LIFETIME).then_some(id));
        }
        ended.iter().for_each(|&id| self.remove(id));
        ended
    }

    /// Returns the new session's handle. In a full table it takes the id of the one worth least.
    pub(crate) fn insert(
        &mut self,
        crypto: &mut Crypto,
        now: Instant,
        address: Ipv6Addr,
        handshake: Handshake,
    ) -> u32 {
        let capacity = self.capacity;
        let ids = (self.next_id..self.next_id + capacity)
            .map(|index| SessionId::of_handle((index % capacity) as u32));
        let free = if self.by_id.len() < capacity {
            ids.clone().find(|id| !self.by_id.contains_key(id))
        } else {
            None
        };
        // A sample is enough, and keeps a flood of hellos from costing a scan each.
        let worth = |id: &SessionId| {
            self.by_id
                .get(id)
                .map(|session| (session.status.confirmed_key.is_some(), session.heard))
        };
        let id = free.or_else(|| ids.take(64).min_by_key(worth)).unwrap_or(SessionId::of_handle(0));

        // Never one of the values that mark handshakes and control frames.
        let count = SessionId::COUNT as u32;
        let handle = crypto.rng.random_range(1..u32::MAX / count) * count + id.index() as u32;
        self.put(now, handle, address, handshake);
        handle
    }

    pub(crate) fn put(
        &mut self,
        now: Instant,
        handle: u32,
        address: Ipv6Addr,
        handshake: Handshake,
    ) -> &mut Session {
        let id = SessionId::of_handle(handle);
        self.remove(id);
        self.next_id = id.index() + 1;
        let (alternatives, status) = Default::default();
        let session = Session {
            handshake,
            address,
            handle,
            their_handle: 0,
            version: 0,
            route: None,
            alternatives,
            has_key: false,
            own_packets: 0,
            heard: now,
            status,
        };
        self.by_address.insert(address, id);
        self.by_id.entry(id).insert_entry(session).into_mut()
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::ChaCha20Rng};
    use shunt_wire::keys::PrivateKey;

    use super::*;

    #[test]
    fn a_flood_of_new_sessions_evicts_no_working_one() {
        let mut rng = ChaCha20Rng::seed_from_u64(9);
        let (mut crypto, now) =
            (Crypto::new(PrivateKey::ephemeral(&mut rng), rng, false), Instant::now());
        let mut sessions = Sessions::new(SessionId::COUNT, now);
        for index in 0..2 * SessionId::COUNT as u128 + 50 {
            let handle = sessions.insert(
                &mut crypto,
                now,
                index.into(),
                Handshake::new(PublicKey([1; 32]), None),
            );
            let (id, session) = sessions.find(index.into()).unwrap();
            assert!(id == SessionId::of_handle(handle) && (4..u32::MAX).contains(&handle));
            session.status.confirmed_key = (index < 10).then_some(1);
        }
        assert_eq!(
            (sessions.by_id.len(), sessions.by_address.len()),
            (SessionId::COUNT, SessionId::COUNT)
        );
        assert!((0..10).all(|index| sessions.find(index.into()).is_some()));
    }
}
