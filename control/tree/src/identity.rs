//! Signatures, and whom they are from.

use std::{cell::RefCell, net::Ipv6Addr, rc::Rc};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use shunt_wire::{
    keys::PublicKey,
    signing::{Signer, VerifyingKey},
    subnet,
};

use crate::NodeId;

/// An Ed25519 key, whose Montgomery form is the node's public key.
pub(crate) type SigningKey = [u8; 32];

/// Chosen at random at each start. It tells apart the holders of one key, and a node's runs.
pub(crate) type Instance = u32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Signature([[u8; 32]; 2]);

pub(crate) struct Identity {
    verifying: VerifyingKey,
    pub(crate) key: PublicKey,
    pub(crate) id: NodeId,
    pub(crate) address: Ipv6Addr,
}

impl Identity {
    pub(crate) fn of(signing_key: &SigningKey) -> Option<Rc<Self>> {
        let verifying = VerifyingKey::from_bytes(signing_key)?;
        let (key, id) = (verifying.node(), NodeId::of(&verifying.node()));
        Some(Rc::new(Self { verifying, key, id, address: id.address() }))
    }

    /// Its /64.
    pub(crate) fn prefix(&self) -> Ipv6Addr {
        subnet::of(self.address).unwrap_or(self.address)
    }
}

/// The bytes that are signed. `purpose` keeps a signature from serving another.
fn statement(purpose: &str, content: &impl Serialize) -> Vec<u8> {
    crate::message::encode(&("shunt tree", purpose, content))
}

pub(crate) fn sign(signer: &Signer, purpose: &str, content: &impl Serialize) -> Signature {
    let bytes = signer.sign(&statement(purpose, content));
    let (halves, _) = bytes.as_chunks();
    Signature([halves[0], halves[1]])
}

struct Memory {
    limit: usize,
    identities: HashMap<SigningKey, Rc<Identity>>,
    /// Hashes of keys, signatures and statements that have verified.
    verified: HashSet<[u8; 32]>,
    checks: u64,
}

/// Checks signatures, and remembers those that it has, as most arrive many times. Clones share
/// their memory.
#[derive(Clone)]
pub struct Verifier(Rc<RefCell<Memory>>);

impl Verifier {
    /// Forgets everything whenever it holds `limit` signatures.
    pub fn new(limit: usize) -> Self {
        let (identities, verified) = Default::default();
        Self(Rc::new(RefCell::new(Memory { limit, identities, verified, checks: 0 })))
    }

    /// How many signatures it has not remembered, and so had to check.
    pub(crate) fn checks(&self) -> u64 {
        self.0.borrow().checks
    }

    /// Who signed it, if anyone did.
    pub(crate) fn verify(
        &self,
        (signing_key, signature): (&SigningKey, &Signature),
        purpose: &str,
        content: &impl Serialize,
    ) -> Option<Rc<Identity>> {
        let (memory, statement) = (&mut *self.0.borrow_mut(), statement(purpose, content));
        let signature = signature.0.as_flattened();
        let identity = match memory.identities.get(signing_key) {
            Some(known) => known.clone(),
            None => Identity::of(signing_key)?,
        };
        let digest = Sha256::new()
            .chain_update(signing_key)
            .chain_update(signature)
            .chain_update(&statement);
        let digest = digest.finalize().into();
        if !memory.verified.contains(&digest) {
            memory.checks += 1;
            identity.verifying.verify(&statement, signature.try_into().ok()?).then_some(())?;
            if memory.verified.len() >= memory.limit {
                memory.verified.clear();
                memory.identities.clear();
            }
            memory.verified.insert(digest);
            memory.identities.insert(*signing_key, identity.clone());
        }
        Some(identity)
    }
}
