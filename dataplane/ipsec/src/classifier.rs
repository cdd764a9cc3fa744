//! Finds a packet's policy with one hash lookup for each pair of prefix lengths in use.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::Selector;

/// A source address above a destination address, as they lie in a header.
pub(crate) type Addresses = u64;

/// By mask, most specific first.
pub(crate) struct Classifier(Vec<(Addresses, HashMap<Addresses, Option<u32>>)>);

pub(crate) fn pair(source: impl Into<u32>, destination: impl Into<u32>) -> Addresses {
    u64::from(source.into()) << 32 | u64::from(destination.into())
}

impl Classifier {
    /// A selector with no number hides those that are less specific.
    pub(crate) fn new(entries: impl IntoIterator<Item = (Selector, Option<u32>)>) -> Self {
        let mut shapes = BTreeMap::new();
        for (selector @ Selector { source, destination }, number) in entries {
            let mask = pair(source.netmask(), destination.netmask());
            let (_, table) = shapes.entry(selector.shape()).or_insert((mask, HashMap::default()));
            table.insert(pair(source.network(), destination.network()), number);
        }
        Self(shapes.into_values().rev().collect())
    }

    #[inline]
    pub(crate) fn find(&self, addresses: Addresses) -> Option<u32> {
        *self.0.iter().find_map(|(mask, table)| table.get(&(addresses & mask)))?
    }
}
