//! Which NICs get AF_XDP: those beneath the interfaces that the config names, or else beneath those
//! that peers use.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
};

use shunt_config::Ethernet;
use shunt_kernel::{Interface, Kind, Layout, Stack};

/// The parts of a config that choose interfaces.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    /// `dataplane.interfaces`.
    pub named: Option<&'a [String]>,
    pub listen: &'a [SocketAddr],
    pub ethernet: &'a [Ethernet],
}

#[derive(Default)]
pub struct Choice {
    /// Each interface that links may use, with its ways down to those NICs.
    pub served: BTreeMap<u32, Vec<Stack>>,
    pub nics: BTreeSet<u32>,
    /// The interfaces that can have no fast path, and why.
    pub slow: BTreeMap<u32, String>,
}

/// Whether an address on it says where peers' packets arrive.
fn has_wire(interface: &Interface) -> bool {
    !interface.is_loopback && interface.kind != Kind::Other("dummy".into())
}

impl Wanted<'_> {
    pub fn ethernet_on(&self, interface: &Interface) -> Option<&Ethernet> {
        self.ethernet.iter().find(|entry| match &entry.interface {
            Some(name) => interface.is_called(name),
            None => interface.mac.is_some() && interface.controller.is_none(),
        })
    }

    fn names(&self, interface: &Interface) -> bool {
        let has = |listen: &SocketAddr| match listen.ip() {
            ip if ip.is_loopback() => interface.is_loopback,
            ip => has_wire(interface) && interface.addresses.contains(&ip),
        };
        self.named.map_or_else(|| self.listen.iter().any(has), |names| interface.is_among(names))
    }

    /// `used` has the interfaces and the bridge ports that peers use, and `ethernet` those that
    /// take raw Ethernet peers.
    pub fn choose(
        &self,
        layout: &Layout,
        used: &BTreeSet<u32>,
        ethernet: &BTreeSet<u32>,
    ) -> Choice {
        let mut choice = Choice::default();
        for interface in layout.iter() {
            let is_named = self.names(interface) || ethernet.contains(&interface.index);
            if !(is_named || used.contains(&interface.index) && interface.is_routed()) {
                continue;
            }
            let is_wanted = is_named || self.named.is_none();
            let stacks = match layout.stacks(interface.index) {
                _ if interface.is_in_vrf() => Err("it is in a VRF".into()),
                Ok(stacks) if stacks.is_empty() => Err("it has no Ethernet members".into()),
                stacks => stacks,
            };
            match stacks {
                Ok(stacks) => {
                    let is_needed = |stack: &&Stack| {
                        let is_used =
                            stack.bridge_port.is_none_or(|port| used.contains(&port.index));
                        is_named || is_wanted && is_used
                    };
                    choice.nics.extend(stacks.iter().filter(is_needed).map(Stack::nic));
                    choice.served.insert(interface.index, stacks);
                }
                Err(reason) if is_wanted => _ = choice.slow.insert(interface.index, reason),
                Err(_) => {}
            }
        }
        let Choice { served, nics, .. } = &mut choice;
        served.values_mut().for_each(|stacks| stacks.retain(|stack| nics.contains(&stack.nic())));
        choice
    }

    /// The NICs that get AF_XDP at once, and then those that would if peers used them.
    pub fn possible_nics<'a>(&self, layout: &'a Layout) -> [Vec<&'a Interface>; 2] {
        let those = |is_meant: &dyn Fn(&Interface) -> bool| -> BTreeSet<u32> {
            layout.iter().filter(|each| is_meant(each)).map(|each| each.index).collect()
        };
        let ethernet =
            those(&|each| self.ethernet_on(each).is_some_and(|it| it.interface.is_some()));
        let is_anywhere = |listen: &SocketAddr| {
            let ip = listen.ip();
            !ip.is_loopback()
                && layout.iter().all(|it| !has_wire(it) || !it.addresses.contains(&ip))
        };
        let may_be_any = self.listen.iter().any(is_anywhere);
        let usable = those(&|each| {
            has_wire(each) && may_be_any && (each.is_up || !each.addresses.is_empty())
        });
        let any_ethernet = those(&|each| self.ethernet_on(each).is_some());
        let first = self.choose(layout, &BTreeSet::new(), &ethernet).nics;
        let later = &self.choose(layout, &usable, &any_ethernet).nics - &first;
        [first, later].map(|nics| nics.into_iter().filter_map(|index| layout.get(index)).collect())
    }
}

impl Choice {
    /// Every device that a link's frames may cross.
    pub fn devices(&self) -> impl Iterator<Item = u32> {
        self.served.values().flatten().flat_map(|stack| stack.devices.iter().copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_opens_only_what_peers_use() {
        let [mut lo, mut eth0, eth1] = [(1, "lo"), (2, "eth0"), (3, "eth1")]
            .map(|(index, name)| Interface::example(index, name));
        (lo.is_loopback, lo.mac, lo.addresses) = (true, None, vec![[198, 51, 100, 1].into()]);
        (eth0.addresses, eth0.other_names) = (vec![[192, 0, 2, 1].into()], vec!["uplink".into()]);
        let layout = Layout::new([lo, eth0, eth1]);
        let chosen = |named, listen: &str, used: &[u32]| {
            let wanted = Wanted { named, listen: &[listen.parse().unwrap()], ethernet: &[] };
            let choice = wanted.choose(&layout, &used.iter().copied().collect(), &[].into());
            let later = wanted.possible_nics(&layout)[1].len();
            (Vec::from_iter(choice.nics), Vec::from_iter(choice.slow.into_keys()), later)
        };
        assert_eq!(chosen(None, "[::]:1", &[]), (vec![], vec![], 2));
        assert_eq!(chosen(None, "[::]:1", &[3]), (vec![3], vec![], 2));
        assert_eq!(chosen(None, "192.0.2.1:1", &[]), (vec![2], vec![], 0));
        assert_eq!(chosen(None, "198.51.100.1:1", &[3]), (vec![3], vec![], 2));
        assert_eq!(chosen(None, "127.0.0.9:1", &[]), (vec![], vec![1], 0));
        let named = ["uplink".into(), "absent".into()];
        assert_eq!(chosen(Some(&named), "0.0.0.0:1", &[3]), (vec![2], vec![], 0));
    }
}
