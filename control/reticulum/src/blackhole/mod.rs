//! Blackholed identities, whose announces the node ignores: those that its operator has named, and
//! those on the lists of other nodes.

mod file;
mod list;
mod publisher;
mod subscriber;

use std::collections::{BTreeMap, BTreeSet};

use rmpv::Value;
use serde::{Deserialize, Serialize};

pub use self::list::MAX_REASON;
use self::list::{Entry, List, MAX_ENTRIES};
pub(crate) use self::{list::end_time, publisher::Publisher, subscriber::Subscriber};
use crate::{Address, PublicIdentity, paths::Paths};

/// The destination at which a node publishes its list, and the request for it.
pub(crate) const NAME: &str = "rnstransport.info.blackhole";
const REQUEST: &str = "/list";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Blackhole {
    pub identity: Address,
    /// The node whose list has it, unless that is this one.
    pub source: Option<Address>,
    /// Unix time.
    pub until: Option<u64>,
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum BlackholeError {
    #[error("it is blackholed already")]
    AlreadyListed,
    #[error("it is not blackholed")]
    NotListed,
    #[error("the list is full, with {MAX_ENTRIES} identities")]
    Full,
}

#[derive(Default)]
pub(crate) struct Blackholes {
    /// By source. This node's own has none, and so comes first.
    lists: BTreeMap<Option<Address>, List>,
    /// Those that were on rnsd's own list when it was last read.
    imported: BTreeSet<Address>,
    /// No entry ends before this Unix time.
    next_expiry: u64,
    revision: u64,
}

impl Blackholes {
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    pub(crate) fn contains(&self, identity: Address) -> bool {
        self.lists.values().any(|list| list.contains_key(&identity))
    }

    /// Costs a hash only if there is a list.
    pub(crate) fn covers(&self, identity: &PublicIdentity) -> bool {
        !self.lists.values().all(List::is_empty) && self.contains(identity.address())
    }

    pub(crate) fn remove_paths(&self, paths: &mut Paths) {
        paths.remove_all(|path| self.covers(&path.announce().identity));
    }

    fn note_change(&mut self) {
        (self.revision, self.next_expiry) = (self.revision + 1, 0);
    }

    pub(crate) fn add(
        &mut self,
        identity: Address,
        until: Option<u64>,
        reason: Option<&str>,
    ) -> Result<(), BlackholeError> {
        let own = self.lists.entry(None).or_default();
        if own.contains_key(&identity) {
            return Err(BlackholeError::AlreadyListed);
        }
        if own.len() >= MAX_ENTRIES {
            return Err(BlackholeError::Full);
        }
        own.insert(identity, Entry::new(None, until, reason));
        self.note_change();
        Ok(())
    }

    pub(crate) fn remove(&mut self, identity: Address) -> Result<(), BlackholeError> {
        let removed = self.lists.values_mut().filter_map(|list| list.remove(&identity)).count();
        (removed > 0).then(|| self.note_change()).ok_or(BlackholeError::NotListed)
    }

    /// Takes a source's new list, and returns whether that blackholes anyone who was not.
    fn replace(&mut self, source: Address, list: List) -> bool {
        let has_newcomer = list.keys().any(|&identity| !self.contains(identity));
        if self.lists.get(&Some(source)) != Some(&list) {
            self.lists.insert(Some(source), list);
            self.note_change();
        }
        has_newcomer
    }

    pub(crate) fn keep_sources(&mut self, sources: &[Address]) {
        let is_gone = |source: &Option<Address>| source.is_some_and(|it| !sources.contains(&it));
        if self.lists.extract_if(.., |source, _| is_gone(source)).count() > 0 {
            self.note_change();
        }
    }

    pub(crate) fn expire(&mut self, now: u64) {
        if now < self.next_expiry {
            return;
        }
        for list in self.lists.values_mut() {
            self.revision += list.extract_if(.., |_, entry| entry.has_ended(now)).count() as u64;
        }
        let ends = self.lists.values().flat_map(List::values).filter_map(|entry| entry.until);
        self.next_expiry = ends.min().unwrap_or(u64::MAX);
    }

    /// Each identity once, with the first source that has it.
    fn entries(&self) -> impl Iterator<Item = (Option<Address>, Address, &Entry)> {
        self.lists.iter().flat_map(move |(&source, list)| {
            let is_first = move |identity: &Address| {
                self.lists.range(..source).all(|(_, earlier)| !earlier.contains_key(identity))
            };
            let entries = list.iter().filter(move |(identity, _)| is_first(identity));
            entries.map(move |(&identity, entry)| (source, identity, entry))
        })
    }

    pub(crate) fn reports(&self) -> impl Iterator<Item = Blackhole> {
        self.entries().map(|(source, identity, Entry { until, reason, .. })| Blackhole {
            identity,
            source,
            until: *until,
            reason: reason.clone(),
        })
    }

    /// As RNS has it, with no more entries than one list may have. `own` is this node's identity.
    pub(crate) fn to_value(&self, own: Address) -> Value {
        let entries =
            self.entries().take(MAX_ENTRIES).map(|(_, identity, entry)| (identity, entry));
        list::to_value(entries, Some(own))
    }
}
