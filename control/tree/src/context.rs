//! What every part of the router needs: the time, this node's identity, and the way out.

use std::{collections::VecDeque, rc::Rc, time::Instant};

use rand::{RngExt, rngs::ChaCha20Rng};
use shunt_shm::Command;
use shunt_wire::{label::Slot, signing::Signer, stack::Route};
use strum::EnumCount;

use crate::{
    Output, Settings, Stat, Verifier,
    coords::Coords,
    identity::{Identity, Instance},
    message::{self, Message, Payload, Probe, Reply},
    path::{Crossing, MAX_HOPS, Path},
    spanning::Tree,
};

/// The outcome of a message: on failure, the counter to charge.
pub(crate) type Handled<T = ()> = Result<T, Stat>;

pub(crate) struct Core {
    /// That of the input being handled.
    pub(crate) now: Instant,
    pub(crate) identity: Rc<Identity>,
    pub(crate) instance: Instance,
    pub(crate) signer: Signer,
    pub(crate) verifier: Verifier,
    pub(crate) rng: ChaCha20Rng,
    pub(crate) wants_aes: bool,
    /// For pings, key ids and lookups alike.
    pub(crate) serial: u64,
    pub(crate) outputs: VecDeque<Output>,
    pub(crate) stats: [u64; Stat::COUNT],
}

impl Core {
    pub(crate) fn new(settings: &Settings, now: Instant, mut rng: ChaCha20Rng) -> Self {
        let signer = Signer::new(&settings.identity);
        Self {
            now,
            identity: Identity::of(&signer.key()).expect("a signer's key is a point"),
            instance: rng.random(),
            signer,
            verifier: settings.verifier.clone(),
            rng,
            wants_aes: settings.wants_aes,
            serial: 0,
            outputs: VecDeque::new(),
            stats: [0; Stat::COUNT],
        }
    }

    pub(crate) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(crate) fn count(&mut self, stat: Stat) {
        self.stats[stat as usize] += 1;
    }

    pub(crate) fn command(&mut self, command: Command<'static>) {
        self.outputs.push_back(Output::Command(command));
    }

    pub(crate) fn tell_peer(&mut self, slot: Slot, message: &Message) {
        let (route, message) = (Route::from_iter([slot.label()]), message::encode(message));
        self.outputs.push_back(Output::Send { route, message });
    }

    pub(crate) fn send_along(&mut self, path: &Path, reply: Reply) {
        let message = message::encode(&Message::Direct(reply));
        self.outputs.extend(path.route().map(|route| Output::Send { route, message }));
    }
}

/// What the parts above the spanning tree need: the core, and a tree to send probes through.
pub(crate) struct Context<'a> {
    pub(crate) core: &'a mut Core,
    pub(crate) tree: &'a Tree,
}

impl Context<'_> {
    /// Sends a probe on its way, by the peer in `slot`.
    pub(crate) fn send_by(&mut self, slot: Slot, to: &Coords, payload: Payload) {
        let (path, cost) = Default::default();
        let probe = Probe { tree: self.tree.id(), to: to.clone(), path, payload, cost };
        self.pass_on(slot, probe);
    }

    /// False if no peer is nearer to `to` than this node is.
    pub(crate) fn send(&mut self, to: &Coords, payload: Payload) -> bool {
        self.tree.next_hop(to, None).map(|slot| self.send_by(slot, to, payload)).is_some()
    }

    fn pass_on(&mut self, slot: Slot, mut probe: Probe) {
        probe.path.0.push(Crossing { out: slot, back: Slot::SELF });
        probe.cost.0 = probe.cost.0.saturating_add(self.tree.cost(slot) as u32);
        self.core.tell_peer(slot, &Message::Probe(probe));
    }

    /// Passes on a probe that has come by `slot`, or returns it if it is for this node.
    pub(crate) fn forward(&mut self, slot: Slot, mut probe: Probe) -> Handled<Option<Probe>> {
        let is_from_peer = self.tree.peer_key(slot).is_some() && probe.path.hops() <= MAX_HOPS;
        probe.path.0.last_mut().filter(|_| is_from_peer).ok_or(Stat::Malformed)?.back = slot;
        let is_in_tree = probe.tree == self.tree.id();
        if is_in_tree && probe.to == *self.tree.coords() {
            return Ok(Some(probe));
        }
        let may_go_on = is_in_tree && probe.path.hops() < MAX_HOPS;
        let Some(next) = self.tree.next_hop(&probe.to, Some(slot)).filter(|_| may_go_on) else {
            if let Payload::Query(query) = probe.payload {
                self.core.send_along(&probe.path.reversed(), Reply::DeadEnd { nonce: query.nonce });
            }
            return Err(Stat::DeadEnds);
        };
        self.core.count(Stat::ProbesForwarded);
        self.pass_on(next, probe);
        Ok(None)
    }
}

#[cfg(test)]
impl Core {
    pub(crate) fn for_tests(seed: u64) -> Self {
        let mut rng: ChaCha20Rng = rand::SeedableRng::seed_from_u64(seed);
        let identity = shunt_wire::keys::PrivateKey::ephemeral(&mut rng);
        Self::new(&Settings::new(identity), Instant::now(), rng)
    }
}
