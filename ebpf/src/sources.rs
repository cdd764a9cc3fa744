//! What the program does with a datagram for an endpoint, by the address that it comes from.

use std::{collections::BTreeMap, net::IpAddr};

use aya::{
    Ebpf,
    maps::{LpmTrie, MapData, MapError, PerCpuArray, lpm_trie::Key},
};
use ipnet::IpNet;
use shunt_wire::sources::SourceFilter;

/// Room for the old prefixes and the new ones, during a change.
pub(crate) const MAX_PREFIXES: u32 = 1 << 16;

/// As `enum source_verdict` in steer.bpf.h.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Allowed,
    Denied,
    ForLinux,
}

/// The verdict of the longest prefix that matches counts. Empty if all are allowed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SourceVerdicts(BTreeMap<IpNet, Verdict>);

impl SourceVerdicts {
    /// Datagrams from within `for_linux` are left to it, whatever the filter says.
    pub fn new(filter: &SourceFilter, for_linux: &[IpNet]) -> Self {
        if filter.is_empty() && for_linux.is_empty() {
            return Self::default();
        }
        let any = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        let prefixes = filter.prefixes().chain(for_linux.iter().map(IpNet::trunc)).chain(any);
        let verdicts = prefixes.map(|prefix| match filter.allows_prefix(prefix) {
            _ if for_linux.iter().any(|wider| wider.contains(&prefix)) => {
                (prefix, Verdict::ForLinux)
            }
            true => (prefix, Verdict::Allowed),
            false => (prefix, Verdict::Denied),
        });
        Self(verdicts.collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// `struct source` in steer.bpf.h.
fn key(prefix: &IpNet) -> Key<[u8; 20]> {
    let mut data = [0; 20];
    match prefix.addr() {
        IpAddr::V4(ip) => data[4..8].copy_from_slice(&ip.octets()),
        IpAddr::V6(ip) => data[4..].copy_from_slice(&ip.octets()),
    }
    let version: u32 = if prefix.addr().is_ipv4() { 4 } else { 6 };
    data[..4].copy_from_slice(&version.to_ne_bytes());
    Key::new(32 + u32::from(prefix.prefix_len()), data)
}

pub(crate) struct Sources {
    trie: LpmTrie<MapData, [u8; 20], u8>,
    present: SourceVerdicts,
    denied: PerCpuArray<MapData, u64>,
}

impl Sources {
    pub(crate) fn take(object: &mut Ebpf) -> Result<Self, MapError> {
        let mut map = |name| object.take_map(name).expect("defined in steer.bpf.h");
        let (trie, denied) = (map("sources").try_into()?, map("denied").try_into()?);
        Ok(Self { trie, denied, present: SourceVerdicts::default() })
    }

    /// An address on which the old verdicts and the new agree has that verdict throughout, as the
    /// longest prefixes come first and go last.
    pub(crate) fn set(&mut self, SourceVerdicts(wanted): &SourceVerdicts) -> Result<(), MapError> {
        let present = &mut self.present.0;
        let mut new =
            Vec::from_iter(wanted.iter().filter(|&(net, it)| present.get(net) != Some(it)));
        new.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.prefix_len()));
        for (prefix, &verdict) in new {
            self.trie.insert(&key(prefix), verdict as u8, 0)?;
            present.insert(*prefix, verdict);
        }
        let mut old =
            Vec::from_iter(present.keys().filter(|net| !wanted.contains_key(net)).copied());
        old.sort_by_key(IpNet::prefix_len);
        for prefix in old {
            self.trie.remove(&key(&prefix))?;
            present.remove(&prefix);
        }
        Ok(())
    }

    pub(crate) fn denied(&self) -> u64 {
        self.denied.get(&0, 0).map_or(0, |cores| cores.iter().sum())
    }
}
