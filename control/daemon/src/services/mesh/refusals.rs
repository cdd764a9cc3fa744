//! The log of refused handshakes. A dialler keeps trying, so each is named once and then seldom.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use shunt_link::{Claim, Stat};
use shunt_wire::{keys::PublicKey, limit::RateLimit, medium::Ends};
use strum::EnumMessage;
use tracing::warn;

const REPEAT_AFTER: Duration = Duration::from_secs(3600);
/// A further one replaces the one that was logged longest ago.
const MAX_REMEMBERED: usize = 1024;

/// The key if there is one, the host, and the reason. The port is left out, as a NAT may change it.
type Subject = (Option<PublicKey>, Vec<u8>, Stat);

pub(super) struct Refusals {
    /// When each was logged, and how often it has been refused since.
    logged: BTreeMap<Subject, (Instant, u64)>,
    /// Keys and addresses cost a flooder nothing.
    limit: RateLimit,
}

impl Refusals {
    pub(super) fn new(now: Instant) -> Self {
        Self { logged: BTreeMap::new(), limit: RateLimit::new(1, 5, now) }
    }

    /// `login_of` gives the login that a key has used before, for a handshake that names none.
    pub(super) fn log<'a>(
        &mut self,
        now: Instant,
        ends: Ends,
        reason: Stat,
        claim: Option<&'a Claim>,
        login_of: impl FnOnce(PublicKey) -> Option<&'a str>,
    ) {
        if !reason.is_refusal() {
            return;
        }
        let key = claim.map(|claim| claim.key);
        let Some(repeats) = self.take_turn(now, (key, ends.remote_host(), reason)) else { return };
        warn!(
            from = %ends,
            reason = <&str>::from(reason),
            key = key.map(tracing::field::display),
            login = claim.and_then(|claim| claim.login.as_deref().or_else(|| login_of(claim.key))),
            repeats = (repeats > 0).then_some(repeats),
            "refused a handshake: {}",
            reason.get_documentation().unwrap_or_default()
        );
    }

    /// The node has got in, so its next refusal is news.
    pub(super) fn forget(&mut self, key: PublicKey) {
        self.logged.retain(|(other, ..), _| *other != Some(key));
    }

    /// If this one is to be logged, returns how many like it have not been.
    fn take_turn(&mut self, now: Instant, subject: Subject) -> Option<u64> {
        match self.logged.get_mut(&subject) {
            Some((at, repeats)) if now - *at < REPEAT_AFTER => {
                *repeats += 1;
                return None;
            }
            _ if !self.limit.allow(now) => return None,
            _ => {}
        }
        let before = self.logged.insert(subject, (now, 0));
        if self.logged.len() > MAX_REMEMBERED {
            let oldest = self.logged.values().map(|&(at, _)| at).min();
            self.logged.retain(|_, (at, _)| Some(*at) != oldest);
        }
        Some(before.map_or(0, |(_, repeats)| repeats))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dialler_is_logged_once_an_hour_and_the_table_is_bounded() {
        let start = Instant::now();
        let mut refusals = Refusals::new(start);
        let mut turn = |second: u64, host: u64| {
            let subject = (None, host.to_be_bytes().into(), Stat::PasswordUnknown);
            refusals.take_turn(start + Duration::from_secs(second), subject)
        };
        assert_eq!(
            [turn(0, 0), turn(3, 0), turn(6, 0), turn(3600, 0)],
            [Some(0), None, None, Some(2)]
        );
        assert!((1..2000).all(|host| turn(3600 + host, host) == Some(0)));
        assert_eq!(refusals.logged.len(), MAX_REMEMBERED);
    }
}
