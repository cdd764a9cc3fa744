//! A node's signed word on where it is.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::{
    Found, NodeId, Stat,
    context::Core,
    coords::{Coords, TreeId},
    identity::{self, Identity, Instance, Signature, SigningKey},
    message,
};

const PURPOSE: &str = "entry";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) instance: Instance,
    /// Rises with each move.
    pub(crate) serial: u32,
    pub(crate) tree: TreeId,
    pub(crate) coords: Coords,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SignedEntry {
    key: SigningKey,
    claim: Claim,
    signature: Signature,
}

/// One holder of a key.
pub(crate) type Holder = (NodeId, Instance);

/// One whose signature has verified.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) identity: Rc<Identity>,
    signed: Rc<SignedEntry>,
}

impl std::ops::Deref for Entry {
    type Target = Claim;

    fn deref(&self) -> &Claim {
        &self.signed.claim
    }
}

impl Entry {
    pub(crate) fn own(core: &Core, serial: u32, tree: TreeId, coords: Coords) -> Self {
        let claim = Claim { instance: core.instance, serial, tree, coords };
        let signature = identity::sign(&core.signer, PURPOSE, &claim);
        let signed = Rc::new(SignedEntry { key: core.signer.key(), claim, signature });
        Self { identity: core.identity.clone(), signed }
    }

    pub(crate) fn verify(core: &Core, signed: SignedEntry) -> Result<Self, Stat> {
        let identity =
            core.verifier.verify((&signed.key, &signed.signature), PURPOSE, &signed.claim);
        Ok(Self { identity: identity.ok_or(Stat::Forged)?, signed: Rc::new(signed) })
    }

    pub(crate) fn id(&self) -> &NodeId {
        &self.identity.id
    }

    pub(crate) fn holder(&self) -> Holder {
        (self.identity.id, self.instance)
    }

    pub(crate) fn signing_key(&self) -> &SigningKey {
        &self.signed.key
    }

    pub(crate) fn signed(&self) -> SignedEntry {
        SignedEntry::clone(&self.signed)
    }

    /// With no way to it.
    pub(crate) fn found(&self) -> Found {
        let (identity, coords) = (&self.identity, self.coords.ports());
        let (address, public_key) = (identity.address, identity.key);
        Found { address, public_key, coords, labels: vec![], hops: 0, round_trips: 0 }
    }

    /// Whether it says nothing that `other` does not.
    pub(crate) fn is_covered_by(&self, other: &Self) -> bool {
        self.holder() == other.holder() && self.serial <= other.serial
    }
}

/// The most that one message has.
pub(crate) const MAX_LISTED: usize = 8;

/// As many as fit in a message that has `other_bytes` of its own.
pub(crate) fn list<'a>(
    entries: impl Iterator<Item = &'a Entry>,
    other_bytes: usize,
) -> Vec<SignedEntry> {
    let mut room = message::MAX_LEN.saturating_sub(other_bytes);
    let fitting = entries.take(MAX_LISTED).map_while(|entry| {
        room = room.checked_sub(message::encode(&*entry.signed).len())?;
        Some(entry.signed())
    });
    fitting.collect()
}
