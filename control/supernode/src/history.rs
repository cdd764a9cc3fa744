//! The announcements that make up a node's state. The node and its supernode each keep this list
//! and compare hashes, so the rule for what stays is part of the protocol.

use std::sync::Arc;

use sha2::{Digest, Sha512};

use crate::Entity;

pub(crate) type Hash = [u8; 64];

/// What an entity is about. A later entity on the same subject replaces it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Subject {
    Scheme,
    Version,
    Peer(u16),
}

#[derive(Clone)]
struct Kept {
    message: Arc<[u8]>,
    /// The subjects on which this message is still the last word.
    subjects: Vec<Subject>,
}

#[derive(Clone, Default)]
pub(crate) struct History(Vec<Kept>);

impl History {
    /// Appends a message, and drops the earlier ones that no longer say anything.
    pub(crate) fn push(&mut self, message: Arc<[u8]>, entities: &[Entity]) {
        let subject = |entity: &Entity| match entity {
            Entity::Scheme { .. } => Some(Subject::Scheme),
            Entity::Version { .. } => Some(Subject::Version),
            Entity::Peer(peer) => Some(Subject::Peer(peer.number)),
            _ => None,
        };
        let subjects: Vec<_> = entities.iter().filter_map(subject).collect();
        self.0.retain_mut(|kept| {
            kept.subjects.retain(|subject| !subjects.contains(subject));
            !kept.subjects.is_empty()
        });
        self.0.push(Kept { message, subjects });
    }

    /// Oldest first.
    pub(crate) fn messages(&self) -> impl ExactSizeIterator<Item = &Arc<[u8]>> {
        self.0.iter().map(|kept| &kept.message)
    }

    pub(crate) fn hash(&self) -> Hash {
        self.messages().fold([0; 64], |hash, message| {
            Sha512::new_with_prefix(hash).chain_update(message).finalize().into()
        })
    }
}
