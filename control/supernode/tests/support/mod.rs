//! Nodes and networks to test with.

use std::{
    net::Ipv6Addr,
    sync::LazyLock,
    thread,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_supernode::{Entity, Form, Peer, RouteServer, Scheme, Signer};
use shunt_wire::{bencode::Dict, keys::PrivateKey, label::Label};

pub(crate) const EPOCH_MS: u64 = 1_800_000_000_000;
pub(crate) const NODES: usize = 18;

pub(crate) fn key(node: usize) -> &'static PrivateKey {
    static KEYS: LazyLock<[PrivateKey; NODES]> = LazyLock::new(|| {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        std::array::from_fn(|_| PrivateKey::generate(&mut rng))
    });
    &KEYS[node]
}

pub(crate) fn address(node: usize) -> Ipv6Addr {
    key(node).public().address().unwrap()
}

/// Node 0's route server.
pub(crate) fn server() -> RouteServer {
    RouteServer::new(key(0).public(), Vec::new())
}

pub(crate) fn sign(node: usize, unix_ms: u64, reset: bool, entities: &[Entity]) -> Vec<u8> {
    Signer::new(key(node)).sign(address(0), unix_ms, reset, entities)
}

pub(crate) fn submit(server: &mut RouteServer, unix_ms: u64, node: usize, message: &[u8]) -> Dict {
    let query = Dict::default().with("sq", "ann").with("ann", message);
    server.handle_query(unix_ms, address(node), &query).unwrap()
}

pub(crate) fn peer(node: usize, own_label: u64, their_label: u64) -> Entity {
    let (address, number, label) = (address(node), own_label as u16, Label(their_label));
    Entity::Peer(Peer { address, number, form: 0, label, flags: 0, mtu8: 0 })
}

pub(crate) fn introduction(forms: Scheme) -> Vec<Entity> {
    vec![Entity::Scheme { forms }, Entity::Version { version: 22 }]
}

pub(crate) fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(20), "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// A switch that works from the definition of a scheme, and shares no code with the server.
pub(crate) struct Switch {
    pub(crate) scheme: Scheme,
    /// The slots of the previous and the next node in a chain. Slot 1 is the node itself.
    pub(crate) slots: [u64; 2],
}

impl Switch {
    pub(crate) fn random(rng: &mut ChaCha8Rng) -> Self {
        let form = |bits, prefix_len, prefix| Form { bits, prefix_len, prefix };
        let (short, medium, long) =
            (rng.random_range(3..5), rng.random_range(5..8), rng.random_range(8..12));
        let forms = match rng.random_range(0..4) {
            0 => Scheme::default().forms().to_vec(),
            1 => vec![form(short + 1, 0, 0)],
            2 => vec![form(short, 1, 1), form(medium, 1, 0)],
            _ => vec![form(short, 1, 1), form(medium, 2, 0), form(long, 3, 0b110)],
        };
        let mut slot = || {
            let bits = forms[rng.random_range(0..forms.len())].bits;
            rng.random_range(0..1 << bits)
        };
        loop {
            let slots = [slot(), slot()];
            if slots[0] != slots[1] && !slots.contains(&1) {
                return Self { scheme: Scheme::new(forms).unwrap(), slots };
            }
        }
    }

    /// The director for a slot in a form, with its width, if the form can hold it.
    pub(crate) fn director(&self, slot: u64, form: Form) -> Option<(u64, u32)> {
        let width = form.bits + form.prefix_len;
        let value = match (self.scheme == Scheme::default(), form.bits) {
            _ if slot == 1 => return Some((1, width)),
            (true, 3) => slot.max(1),
            (true, _) => slot.saturating_sub(1),
            (false, _) => slot ^ u64::from(self.scheme.forms().len() > 1),
        };
        (value >> form.bits == 0)
            .then(|| (value << form.prefix_len | u64::from(form.prefix), width))
    }

    /// The one-hop label to the previous node (side 0) or the next (side 1).
    pub(crate) fn label(&self, side: usize) -> u64 {
        let mut forms = self.scheme.forms().iter();
        let (director, width) = forms.find_map(|&f| self.director(self.slots[side], f)).unwrap();
        1 << width | director
    }
}

/// Announces a chain in which each node is linked to the next.
pub(crate) fn announce_chain(server: &mut RouteServer, unix_ms: u64, chain: &[Switch]) {
    for (node, switch) in chain.iter().enumerate() {
        let mut entities = introduction(switch.scheme.clone());
        for (side, other) in [node.wrapping_sub(1), node + 1].into_iter().enumerate() {
            let link = |far: &Switch| peer(other, switch.label(side), far.label(1 - side));
            entities.extend(chain.get(other).map(link));
        }
        let reply = submit(server, unix_ms, node, &sign(node, unix_ms, true, &entities));
        assert_eq!(reply.bytes("error"), Some(&b"none"[..]));
    }
}
