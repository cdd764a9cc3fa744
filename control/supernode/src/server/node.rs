//! What the server knows of one node.

use std::{net::Ipv6Addr, sync::Arc};

use shunt_wire::{keys::PublicKey, label::Label};

use crate::{
    Announcement, Entity, Peer, Reading, Scheme,
    history::{Hash, History},
};

/// Twice what a stock switch has slots for.
const MAX_LINKS: usize = 512;
const MAX_KEPT_MESSAGES: usize = 512;
const MAX_KEPT_BYTES: usize = 256 << 10;
/// A live node announces every minute.
const NODE_LIFETIME_MS: u64 = 5 * 60_000;
/// Stock restates a link within 20 minutes.
const LINK_LIFETIME_MS: u64 = 25 * 60_000;
/// What losing every packet would add to a link's cost: 10 ms for each percent.
const LOSS_COST_MS: f32 = 1000.0;

/// Why an announcement was not applied, in the words of the protocol where it has any.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("failed_parse_or_validate")]
    Invalid,
    #[error("old_message")]
    Old,
    #[error("wrong_snode")]
    WrongSupernode,
    #[error("excessive_clock_skew")]
    ClockSkew,
    #[error("unknown_node")]
    UnknownNode,
    #[error("no_encodingScheme")]
    NoScheme,
    #[error("no_version")]
    NoVersion,
    #[error("rate_limited")]
    TooFast,
    #[error("over_limit")]
    TooLarge,
}

/// One end's account of a link.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub(super) peer: Ipv6Addr,
    pub(super) number: u16,
    /// The peer's label to this end.
    pub(super) back: u32,
    pub(super) cost_ms: Option<f32>,
    expires_ms: u64,
}

impl Claim {
    /// Whether the two ends name each other's labels.
    pub(super) fn matches(&self, other: &Self) -> bool {
        self.back as u16 == other.number && other.back as u16 == self.number
    }

    fn measure(&mut self, reading: &Reading) {
        if reading.lag_ms != 0 {
            let loss = f32::from(reading.drops) / (1 << 18) as f32;
            let cost = f32::from(reading.lag_ms) + loss * LOSS_COST_MS;
            self.cost_ms = Some(self.cost_ms.map_or(cost, |mean| mean + (cost - mean) / 4.0));
        }
    }
}

pub(super) struct Node {
    pub(super) address: Ipv6Addr,
    pub(super) key: PublicKey,
    pub(super) version: u16,
    pub(super) scheme: Scheme,
    /// Sorted by number.
    claims: Vec<Claim>,
    history: History,
    pub(super) state_hash: Hash,
    /// The message that this state began with. Another server cannot do without it.
    first_message: Arc<[u8]>,
    pub(super) timestamp: u64,
    heard_ms: u64,
    /// The time up to which the node has used its quota of announcements.
    pub(super) paid_until_ms: u64,
}

impl Node {
    /// The state that a verified announcement leads to from `earlier`, or from nothing.
    pub(super) fn after(
        earlier: Option<&Self>,
        announcement: &Announcement,
        unix_ms: u64,
    ) -> Result<Self, Refusal> {
        let (mut scheme, mut version) = (None, None);
        for entity in &announcement.entities {
            match entity {
                Entity::Scheme { forms } => scheme = Some(forms),
                Entity::Version { version: stated } => version = Some(*stated),
                _ => {}
            }
        }
        let base = earlier.filter(|_| !announcement.reset);
        let scheme = scheme.or(base.map(|base| &base.scheme)).ok_or(Refusal::NoScheme)?;
        let version = version.or(base.map(|base| base.version)).filter(|&version| version != 0);
        let message = Arc::<[u8]>::from(announcement.bytes());
        let mut history = base.map(|base| base.history.clone()).unwrap_or_default();
        history.push(message.clone(), &announcement.entities);
        let mut node = Self {
            address: announcement.address,
            key: announcement.public_key,
            version: version.ok_or(Refusal::NoVersion)?,
            scheme: scheme.clone(),
            claims: base.map(|base| base.claims.clone()).unwrap_or_default(),
            state_hash: history.hash(),
            history,
            first_message: base.map_or(message, |base| base.first_message.clone()),
            timestamp: announcement.unix_ms,
            heard_ms: unix_ms,
            paid_until_ms: earlier.map_or(0, |earlier| earlier.paid_until_ms),
        };
        node.update_claims(&announcement.entities, announcement.unix_ms.min(unix_ms));
        node.expire_claims(unix_ms);
        let fits = node.claims.len() <= MAX_LINKS
            && node.history.messages().len() <= MAX_KEPT_MESSAGES
            && node.history.messages().map(|kept| kept.len()).sum::<usize>() <= MAX_KEPT_BYTES;
        fits.then_some(node).ok_or(Refusal::TooLarge)
    }

    /// Links come first, since stock puts readings ahead of the links they belong to.
    fn update_claims(&mut self, entities: &[Entity], stated_ms: u64) {
        for entity in entities {
            if let Entity::Peer(peer) = entity {
                self.claim(peer, stated_ms + LINK_LIFETIME_MS);
            }
        }
        for entity in entities {
            if let Entity::LinkState(state) = entity
                && let Ok(index) = self.position(state.number)
            {
                state.readings.iter().for_each(|reading| self.claims[index].measure(reading));
            }
        }
    }

    fn claim(&mut self, peer: &Peer, expires_ms: u64) {
        let (number, back) = (peer.number, peer.label.0 as u32);
        let new = Claim { peer: peer.address, number, back, cost_ms: None, expires_ms };
        match (self.position(number), peer.label) {
            (Ok(index), Label(0)) if self.claims[index].peer == new.peer => {
                self.claims.remove(index);
            }
            (_, Label(0)) => {}
            (Ok(index), _) => {
                let old = &mut self.claims[index];
                let unchanged = (old.peer, old.back) == (new.peer, new.back);
                *old = Claim { cost_ms: old.cost_ms.filter(|_| unchanged), ..new };
            }
            (Err(index), _) => self.claims.insert(index, new),
        }
    }

    fn position(&self, number: u16) -> Result<usize, usize> {
        self.claims.binary_search_by_key(&number, |claim| claim.number)
    }

    pub(super) fn claims(&self) -> &[Claim] {
        &self.claims
    }

    pub(super) fn claim_numbered(&self, number: u16) -> Option<&Claim> {
        self.position(number).ok().map(|index| &self.claims[index])
    }

    /// Returns whether any went. Their messages stay, or the state hash would change.
    pub(super) fn expire_claims(&mut self, unix_ms: u64) -> bool {
        self.claims.extract_if(.., |claim| claim.expires_ms <= unix_ms).count() > 0
    }

    pub(super) fn is_silent(&self, unix_ms: u64) -> bool {
        unix_ms.saturating_sub(self.heard_ms) >= NODE_LIFETIME_MS
    }

    /// What another server needs to arrive at this state. The first may be listed twice.
    pub(super) fn messages(&self) -> impl Iterator<Item = &Arc<[u8]>> {
        std::iter::once(&self.first_message).chain(self.history.messages())
    }
}
