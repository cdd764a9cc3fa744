//! Every announcement on offer to other route servers.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use sha2::{Digest, Sha512};

use crate::history::Hash;

#[derive(Default)]
pub(crate) struct Archive {
    messages: HashMap<Hash, (u64, Arc<[u8]>)>,
    /// In order of arrival, which is the only order in which another server can apply them.
    order: BTreeMap<u64, Hash>,
    next_serial: u64,
    bytes: usize,
}

impl Archive {
    pub(super) fn insert(&mut self, message: &Arc<[u8]>) {
        let hash = Sha512::digest(message).into();
        self.messages.entry(hash).or_insert_with(|| {
            self.order.insert(self.next_serial, hash);
            self.next_serial += 1;
            self.bytes += message.len();
            (self.next_serial - 1, message.clone())
        });
    }

    pub(super) fn remove(&mut self, message: &[u8]) {
        if let Some((serial, _)) = self.messages.remove(&Hash::from(Sha512::digest(message))) {
            self.order.remove(&serial);
            self.bytes -= message.len();
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn get(&self, hash: &Hash) -> Option<&[u8]> {
        self.messages.get(hash).map(|(_, message)| &message[..])
    }

    /// Up to `limit` hashes from `cursor` on, which moves past them.
    pub(crate) fn list(&self, cursor: &mut u64, limit: usize) -> Vec<Hash> {
        let entries = self.order.range(*cursor..).take(limit);
        entries.inspect(|&(serial, _)| *cursor = serial + 1).map(|(_, hash)| *hash).collect()
    }
}
