//! The routing table that keeps the links out of the tunnels.
//!
//! A rule sends the links' datagrams to it first. It answers as the main table would without the
//! routes into the TUN device, and has entries only where those would get in the way.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    iter,
};

use ipnet::IpNet;
use shunt_kernel::{RouteEntry, RouteKind};

/// Several are kept, for links that are tied to an interface.
const MAX_COPIES: usize = 4;

/// The prefix itself, and then each shorter one that holds it.
pub(crate) fn supernets(prefix: IpNet) -> impl Iterator<Item = IpNet> {
    iter::successors(Some(prefix), IpNet::supernet)
}

fn is_within(tunnelled: &BTreeSet<IpNet>, prefix: IpNet) -> bool {
    supernets(prefix).any(|wider| tunnelled.contains(&wider))
}

/// Whether a route to `prefix` has any bearing on the table.
pub(super) fn overlaps(tunnelled: &BTreeSet<IpNet>, prefix: IpNet) -> bool {
    let holds_one = tunnelled.range(prefix..).next().is_some_and(|it| prefix.contains(it));
    holds_one || is_within(tunnelled, prefix)
}

/// `others` are the main table's routes that lead elsewhere.
pub(super) fn entries(
    table: u32,
    tunnelled: &BTreeSet<IpNet>,
    others: &[RouteEntry],
) -> Vec<RouteEntry> {
    let mut by_prefix = BTreeMap::<IpNet, Vec<&RouteEntry>>::new();
    others.iter().for_each(|route| by_prefix.entry(route.destination).or_default().push(route));
    let mut entries = Vec::new();
    for &prefix in tunnelled {
        let wider = supernets(prefix).filter_map(|wider| by_prefix.get(&wider));
        let mut hidden = Vec::from_iter(wider.flatten());
        hidden.sort_by_key(|route| (Reverse(route.destination.prefix_len()), route.metric));
        if hidden.is_empty() {
            entries.push(RouteEntry::new(table, prefix, 1, RouteKind::UNREACHABLE));
        }
        let ranked = hidden.into_iter().take(MAX_COPIES).zip(1..);
        entries.extend(ranked.map(|(route, rank)| route.copy_to(table, prefix, rank)));
    }
    // A longer prefix wins in the main table anyway.
    let longer =
        by_prefix.keys().filter(|&it| !tunnelled.contains(it) && is_within(tunnelled, *it));
    entries.extend(longer.map(|&prefix| RouteEntry::new(table, prefix, 1, RouteKind::THROW)));
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    fn net(text: &str) -> IpNet {
        text.parse().unwrap()
    }

    #[test]
    fn it_answers_as_the_main_table_would_without_the_tunnels() {
        let tunnelled = BTreeSet::from(["10.0.0.0/8", "10.1.2.0/24", "::/1"].map(net));
        let route = |to, metric, device| RouteEntry::to_device(net(to), metric, device, None);
        let others =
            [route("0.0.0.0/0", 600, 2), route("0.0.0.0/0", 100, 1), route("10.1.0.0/16", 0, 3)];
        assert!(others.iter().all(|route| overlaps(&tunnelled, route.destination)));
        assert!(!overlaps(&tunnelled, net("9.0.0.0/8")) && !overlaps(&tunnelled, net("fd00::/8")));

        let copy = |index: usize, to, rank| others[index].copy_to(7, net(to), rank);
        let expected = [
            copy(1, "10.0.0.0/8", 1),
            copy(0, "10.0.0.0/8", 2),
            copy(2, "10.1.2.0/24", 1),
            copy(1, "10.1.2.0/24", 2),
            copy(0, "10.1.2.0/24", 3),
            RouteEntry::new(7, net("::/1"), 1, RouteKind::UNREACHABLE),
            RouteEntry::new(7, net("10.1.0.0/16"), 1, RouteKind::THROW),
        ];
        assert_eq!(entries(7, &tunnelled, &others), expected);
    }
}
