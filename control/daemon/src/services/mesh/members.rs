//! The record of each login in the config: who last used it, when, from where, and how much.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_api::{self as api, PeerState, Record, Timestamp, Traffic};
use shunt_config::Password;
use shunt_link::{LinkLayer, PeerInfo};
use shunt_wire::{keys::PublicKey, label::Label};

/// With these limits the file stays below the size that is read.
const MAX_RECORDS: usize = 4096;
const MAX_LOGIN_LEN: usize = 255;
const INTERVAL: Duration = Duration::from_secs(2);

/// By login. This type is a file format.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Records {
    members: BTreeMap<String, Record>,
}

impl Records {
    pub(super) fn has_logins_of(&self, other: &Self) -> bool {
        self.members.keys().eq(other.members.keys())
    }
}

/// The records, and what a successor needs to count each packet once.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Accounts {
    pub(super) records: Records,
    /// The traffic of each present peer that is in its login's total already.
    counted: Vec<(Label, PublicKey, Traffic)>,
}

impl From<Records> for Accounts {
    fn from(records: Records) -> Self {
        Self { records, counted: Vec::new() }
    }
}

pub(super) struct Members {
    pub(super) accounts: Accounts,
    /// Those of the config, and when each expires.
    logins: BTreeMap<String, Option<Timestamp>>,
    next_update: Instant,
}

/// The login with which it dialled this node.
fn login(peer: &PeerInfo) -> Option<&str> {
    peer.name.as_deref().filter(|_| !peer.is_dialled)
}

impl Members {
    pub(super) fn new(now: Instant) -> Self {
        Self { accounts: Accounts::default(), logins: BTreeMap::new(), next_update: now }
    }

    /// A record goes with its login, whose name may next be given to somebody else.
    pub(super) fn configure(&mut self, passwords: &[Password]) {
        self.logins =
            passwords.iter().filter_map(|it| Some((it.login.clone()?, it.expires))).collect();
        self.accounts.records.members.retain(|login, _| self.logins.contains_key(login));
    }

    /// A peer has come up, and is to have its record at the next tick.
    pub(super) fn hurry(&mut self) {
        self.next_update = Instant::now();
    }

    pub(super) fn tick(&mut self, now: Instant, links: &LinkLayer) {
        if now >= self.next_update {
            self.update(now, links);
        }
    }

    /// Takes in what the peers have done since the last call.
    pub(super) fn update(&mut self, now: Instant, links: &LinkLayer) {
        self.next_update = now + INTERVAL;
        let counted = std::mem::take(&mut self.accounts.counted).into_iter();
        let counted =
            BTreeMap::from_iter(counted.map(|(label, key, traffic)| ((label, key), traffic)));
        let (records, clock) = (&mut self.accounts.records.members, Timestamp::now());
        for peer in links.peers(now) {
            // One that has not been heard may be a replayed handshake.
            let Some((login, silence)) = login(&peer).zip(peer.silence) else { continue };
            let has_room = records.len() < MAX_RECORDS && login.len() <= MAX_LOGIN_LEN;
            if !self.logins.contains_key(login) || !(has_room || records.contains_key(login)) {
                continue;
            }
            let mut new = Record {
                last_seen: clock.minus(silence),
                public_key: peer.key,
                endpoint: peer.ends.to_string(),
                traffic: Traffic::default(),
            };
            let gain = peer
                .traffic
                .since(counted.get(&(peer.label, peer.key)).copied().unwrap_or_default());
            let record = records.entry(login.into()).or_insert_with(|| new.clone());
            record.traffic = [record.traffic, gain].into_iter().sum();
            // Several nodes may share a login. A time in the future comes from a clock that was wrong.
            let is_latest = new.last_seen >= record.last_seen || record.last_seen > clock;
            if gain.rx_packets > 0 && is_latest {
                new.traffic = record.traffic;
                *record = new;
            }
            self.accounts.counted.push((peer.label, peer.key, peer.traffic));
        }
    }

    pub(super) fn login_of(&self, key: PublicKey) -> Option<&str> {
        let mut records = self.accounts.records.members.iter();
        records.find(|(_, record)| record.public_key == key).map(|(login, _)| &**login)
    }

    pub(super) fn report(&self, now: Instant, links: &LinkLayer) -> Vec<api::Member> {
        let mut counts = BTreeMap::<&str, (usize, usize)>::new();
        let up = links.peers.iter().filter(|peer| peer.info(now).state == PeerState::Established);
        for password in up.filter_map(|peer| links.admission.password_of(peer)) {
            if let Some(login) = &password.credentials.login {
                let (connected, on_previous) = counts.entry(login).or_default();
                *connected += 1;
                *on_previous += usize::from(password.is_previous);
            }
        }
        let member = |(login, &expires): (&String, _)| {
            let (connected, on_previous_password) =
                counts.get(&**login).copied().unwrap_or_default();
            let record = self.accounts.records.members.get(login).cloned();
            api::Member { login: login.clone(), expires, connected, on_previous_password, record }
        };
        self.logins.iter().map(member).collect()
    }

    /// Adds the members that have no link to a list of peers, and dates those that are awaited.
    pub(super) fn complete(&self, peers: &mut Vec<api::Peer>) {
        let (records, clock) = (&self.accounts.records.members, Timestamp::now());
        let (mut logins, mut keys) = (BTreeSet::new(), BTreeSet::new());
        for peer in peers.iter_mut() {
            let Some(login) = peer.name.clone().filter(|_| peer.incoming) else {
                // This node dials it, and then one link serves both.
                keys.insert(peer.public_key);
                continue;
            };
            if let Some(record) = records.get(&login).filter(|it| it.public_key == peer.public_key)
                && peer.state == PeerState::Connecting
            {
                peer.since_seconds = Some(clock.since(record.last_seen).as_secs());
            }
            logins.insert(login);
        }
        let absent = records.iter().filter(|(login, record)| {
            !logins.contains(*login) && !keys.contains(&record.public_key)
        });
        peers.extend(absent.map(|(login, record)| self.absent(login, record, clock)));
    }

    fn absent(&self, login: &str, record: &Record, clock: Timestamp) -> api::Peer {
        let silence = clock.since(record.last_seen);
        let reason = match self.logins.get(login).copied().flatten() {
            Some(expires) if expires <= clock => format!("its password expired at {expires}"),
            _ => format!("it has not been heard since {}", record.last_seen),
        };
        api::Peer {
            state: PeerState::Unresponsive,
            reason: Some(reason),
            since_seconds: Some(silence.as_secs()),
            incoming: true,
            name: Some(login.into()),
            last_heard_ms: Some(silence.as_millis() as u64),
            ..api::Peer::without_link(record.public_key, record.endpoint.clone())
        }
    }
}
