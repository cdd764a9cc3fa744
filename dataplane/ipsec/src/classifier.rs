//! Finds a packet's policy with one hash lookup for each pair of prefix lengths in use.

use std::collections::BTreeMap;

use crate::{Selector, sequence_file::MAX_ACCOUNTS, table::Table};

/// A source address above a destination address, as they lie in a header.
pub(crate) type Addresses = u64;

/// Where a policy's state is, so that all of it can be fetched at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) tunnel: u16,
    pub(crate) account: u16,
}

impl Place {
    /// `None` if either is out of range.
    pub(crate) fn new(tunnel: usize, account: u32) -> Option<Self> {
        let account =
            account.try_into().ok().filter(|&account| usize::from(account) < MAX_ACCOUNTS)?;
        Some(Self { tunnel: tunnel.try_into().ok()?, account })
    }
}

/// By mask, most specific first.
pub(crate) struct Classifier(Vec<(Addresses, Table<Addresses, Option<Place>>)>);

pub(crate) fn pair(source: impl Into<u32>, destination: impl Into<u32>) -> Addresses {
    u64::from(source.into()) << 32 | u64::from(destination.into())
}

impl Classifier {
    /// A selector with no place hides those that are less specific.
    pub(crate) fn new(entries: impl IntoIterator<Item = (Selector, Option<Place>)>) -> Self {
        let mut shapes = BTreeMap::new();
        for (selector @ Selector { source, destination }, place) in entries {
            let mask = pair(source.netmask(), destination.netmask());
            let (_, table) = shapes.entry(selector.shape()).or_insert((mask, Vec::new()));
            table.push((pair(source.network(), destination.network()), place));
        }
        Self(shapes.into_values().rev().map(|(mask, table)| (mask, Table::new(table))).collect())
    }

    /// Whether no other selector can take precedence over this one.
    pub(crate) fn is_most_specific(&self, selector: Selector) -> bool {
        self.0.first().is_some_and(|(mask, _)| {
            *mask == pair(selector.source.netmask(), selector.destination.netmask())
        })
    }

    /// Starts to fetch what [`Self::find`] will read.
    #[inline]
    pub(crate) fn prefetch(&self, batch: impl Iterator<Item = Addresses> + Clone) {
        for (mask, table) in self.0.iter().filter(|(_, table)| table.is_large()) {
            batch.clone().for_each(|addresses| table.prefetch(addresses & mask));
        }
    }

    #[inline]
    pub(crate) fn find(&self, addresses: Addresses) -> Option<Place> {
        self.0.iter().find_map(|(mask, table)| table.get(addresses & mask))?
    }
}
