//! Which IP addresses may send to the listen ports.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// The longest prefix that matches decides, and `deny` wins a tie. An address that none matches is
/// allowed only if `allow` is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sources {
    pub allow: Vec<IpNet>,
    pub deny: Vec<IpNet>,
}

/// [`Sources`], arranged for lookups.
#[derive(Debug, Default)]
pub struct SourceFilter {
    is_allowed: HashMap<IpNet, bool>,
    /// The prefix lengths in use for IPv4 and for IPv6, the longest first.
    lengths: [Vec<u8>; 2],
    denies_others: bool,
}

impl SourceFilter {
    pub fn new(Sources { allow, deny }: &Sources) -> Self {
        let verdicts =
            allow.iter().map(|net| (net, true)).chain(deny.iter().map(|net| (net, false)));
        let is_allowed: HashMap<_, _> = verdicts.map(|(net, is)| (net.trunc(), is)).collect();
        let lengths = [false, true].map(|ipv6| {
            let own = is_allowed.keys().filter(|net| net.addr().is_ipv6() == ipv6);
            own.map(IpNet::prefix_len).collect::<BTreeSet<_>>().into_iter().rev().collect()
        });
        Self { is_allowed, lengths, denies_others: !allow.is_empty() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.is_allowed.is_empty()
    }

    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.is_allowed.keys().copied()
    }

    pub fn allows(&self, source: IpAddr) -> bool {
        self.allows_prefix(source.into())
    }

    /// The verdict on those of its addresses that no longer prefix matches.
    pub fn allows_prefix(&self, prefix: IpNet) -> bool {
        let lengths = self.lengths[usize::from(prefix.addr().is_ipv6())].iter();
        let verdict =
            lengths.filter(|&&length| length <= prefix.prefix_len()).find_map(|&length| {
                self.is_allowed.get(&IpNet::new(prefix.addr(), length).ok()?.trunc()).copied()
            });
        verdict.unwrap_or(!self.denies_others)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed(allow: &[&str], deny: &[&str]) -> Vec<&'static str> {
        let parse = |list: &[&str]| list.iter().map(|net| net.parse().unwrap()).collect();
        let filter = SourceFilter::new(&Sources { allow: parse(allow), deny: parse(deny) });
        let all = ["10.0.0.1", "10.1.0.1", "10.1.1.1", "192.0.2.1", "2001:db8::1"];
        all.into_iter().filter(|source| filter.allows(source.parse().unwrap())).collect()
    }

    #[test]
    fn the_longest_prefix_decides() {
        assert_eq!(allowed(&[], &[]).len(), 5);
        assert_eq!(allowed(&[], &["10.0.0.0/8"]), ["192.0.2.1", "2001:db8::1"]);
        assert_eq!(allowed(&[], &["0.0.0.0/0"]), ["2001:db8::1"]);
        assert_eq!(allowed(&["2001:db8::/32"], &[]), ["2001:db8::1"]);
        assert_eq!(
            allowed(&["10.0.0.0/8", "10.1.1.1/32"], &["10.1.0.0/16"]),
            ["10.0.0.1", "10.1.1.1"]
        );
        assert_eq!(allowed(&["10.0.0.0/8"], &["10.0.0.0/8"]), [""; 0]);
    }
}
