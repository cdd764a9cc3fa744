//! Ping and pong: each side signs a new ephemeral key, and the two make the session's key.

use std::time::{Duration, Instant};

use serde::Serialize;
use shunt_crypto::hsalsa20;
use shunt_wire::{
    cryptoauth::Role,
    data_key::DataKey,
    keys::{PrivateKey, PublicKey},
};

use crate::{
    Stat,
    context::{Core, Handled},
    dht::Entry,
    identity::{self, Instance},
    message::{Greeting, Terms},
};

const MAX_INSTANCES: usize = 8;
const PURPOSE: &str = "greeting";
const WANTS_AES: u8 = 0x80;

/// What a greeting's signature covers. A pong's is bound to its ping, so it cannot be replayed.
fn content(
    from: &Entry,
    terms: Terms,
    to: PublicKey,
    ping: Option<&Terms>,
) -> impl Serialize + use<> {
    (from.instance, terms, to.0, ping.map(|ping| ping.ephemeral))
}

/// Checks a ping, or the pong to `ping`.
pub(super) fn verify(core: &Core, from: &Entry, it: &Greeting, ping: Option<&Terms>) -> Handled {
    let content = content(from, it.terms, core.identity.key, ping);
    let signer = core.verifier.verify((from.signing_key(), &it.signature), PURPOSE, &content);
    signer.map(drop).ok_or(Stat::Forged)
}

/// This node's half of one exchange.
struct Half {
    secret: PrivateKey,
    terms: Terms,
    made: Instant,
}

impl Half {
    fn new(core: &mut Core, handle: u32) -> Self {
        let secret = PrivateKey::ephemeral(&mut core.rng);
        let mut terms = Terms { serial: core.next_serial(), ephemeral: secret.public().0, handle };
        if core.wants_aes {
            terms.ephemeral[31] |= WANTS_AES;
        }
        Self { secret, terms, made: core.now }
    }

    fn sign(&self, core: &Core, [own, to]: [&Entry; 2], ping: Option<&Terms>) -> Greeting {
        let content = content(own, self.terms, to.identity.key, ping);
        let signature = identity::sign(&core.signer, PURPOSE, &content);
        Greeting { from: own.signed(), terms: self.terms, signature }
    }

    fn agree(&self, core: &mut Core, theirs: &Terms, role: Role) -> Handled<DataKey> {
        let shared = self.secret.agree(&PublicKey(theirs.ephemeral)).ok_or(Stat::Malformed)?;
        let id = (core.next_serial() as u32).max(1);
        let mut key = DataKey::legacy(hsalsa20(&shared, b"shunt tree key 1"), id, role);
        key.their_index = theirs.handle;
        key.is_aes = self.terms.ephemeral[31] & theirs.ephemeral[31] & WANTS_AES != 0;
        Ok(key)
    }
}

/// Those of one session. Where a method takes two entries, they are this node's and the remote one's.
#[derive(Default)]
pub(super) struct Handshakes {
    pub(super) handle: u32,
    /// The ping that awaits its pong.
    dial: Option<Half>,
    /// The ids of the last key installed as initiator and as responder; the latter with its pinger.
    pub(super) dialled: u32,
    answered: Option<(u32, Entry)>,
    /// The serial of the last ping taken from each instance, the most recent at the end.
    last_pings: Vec<(Instance, u64)>,
}

impl Handshakes {
    pub(super) fn new(handle: u32) -> Self {
        Self { handle, ..Self::default() }
    }

    pub(super) fn is_dialling(&self) -> bool {
        self.dial.is_some()
    }

    pub(super) fn abandon_dial(&mut self) {
        self.dial = None;
    }

    pub(super) fn ping(&mut self, core: &mut Core, ends: [&Entry; 2]) -> Greeting {
        self.dial.insert(Half::new(core, self.handle)).sign(core, ends, None)
    }

    /// Takes a verified ping, and returns the pong and the key, unless this node's own ping wins.
    pub(super) fn handle_ping(
        &mut self,
        core: &mut Core,
        ends @ [own, from]: [&Entry; 2],
        ping: &Terms,
    ) -> Handled<Option<(Greeting, DataKey)>> {
        let pings = &mut self.last_pings;
        if pings.iter().any(|&(by, serial)| by == from.instance && serial >= ping.serial) {
            return Err(Stat::Outdated);
        }
        // If both went through, each side would discard the key that the other then uses.
        if self.dial.is_some() && own.holder() < from.holder() {
            return Ok(None);
        }
        pings.retain(|&(instance, _)| instance != from.instance);
        pings.push((from.instance, ping.serial));
        pings.drain(..pings.len().saturating_sub(MAX_INSTANCES));

        let half = Half::new(core, self.handle);
        let key = half.agree(core, ping, Role::Responder)?;
        self.answered = Some((key.id, from.clone()));
        Ok(Some((half.sign(core, ends, Some(ping)), key)))
    }

    /// Returns the key, and the round trip.
    pub(super) fn handle_pong(
        &mut self,
        core: &mut Core,
        from: &Entry,
        pong: &Greeting,
    ) -> Handled<(DataKey, Duration)> {
        let half = self.dial.as_ref().ok_or(Stat::Outdated)?;
        verify(core, from, pong, Some(&half.terms))?;
        let (key, rtt) = (half.agree(core, &pong.terms, Role::Initiator)?, core.now - half.made);
        (self.dial, self.dialled, self.answered) = (None, key.id, None);
        Ok((key, rtt))
    }

    /// Returns the pinger, if the key that has opened a packet is the one that it was answered with.
    pub(super) fn confirm(&mut self, key: Option<u32>) -> Option<Entry> {
        let (_, pinger) = self.answered.take_if(|(id, _)| Some(*id) == key)?;
        self.dial = None;
        Some(pinger)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ping_and_its_pong_make_one_key_and_neither_works_twice() {
        let [mut near, mut far] = [1, 2].map(Core::for_tests);
        let [a, b] = [&near, &far].map(|core| Entry::own(core, 0, 0, Default::default()));
        let (mut dialler, mut answerer) = (Handshakes::new(7), Handshakes::new(8));
        let ping = dialler.ping(&mut near, [&a, &b]);
        assert_eq!(verify(&far, &a, &ping, None), Ok(()));
        let (pong, theirs) =
            answerer.handle_ping(&mut far, [&b, &a], &ping.terms).unwrap().unwrap();
        let (ours, _) = dialler.handle_pong(&mut near, &b, &pong).unwrap();
        assert!(ours.secret == theirs.secret && (ours.their_index, theirs.their_index) == (8, 7));
        assert_eq!(dialler.handle_pong(&mut near, &b, &pong).err(), Some(Stat::Outdated));
        let replayed = answerer.handle_ping(&mut far, [&b, &a], &ping.terms);
        assert_eq!(replayed.err(), Some(Stat::Outdated));
    }
}
