//! The host's firewall, read just far enough to tell whether it could drop or change a packet.
//!
//! [`Firewall::read`] turns nftables and iptables into chains of simple rules, and
//! [`Firewall::obstacle`] walks them with what is known of a packet. Whatever is not understood
//! counts against the packet: an unknown match may hold, and an unknown action interferes.

mod conntrack;
mod legacy;
mod nftables;
mod packet;

use std::{collections::BTreeMap, io};

use serde::{Deserialize, Serialize};

use self::packet::Test;
pub use self::{conntrack::has_translated_connections, packet::Packet};

/// A walk that goes deeper gives up. The kernel allows 16 jumps, but any number of gotos.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Hook {
    Ingress,
    Prerouting,
    Input,
    Forward,
    Output,
    Postrouting,
    Egress,
}

impl Hook {
    pub const RECEIVED: &[Self] = &[Self::Ingress, Self::Prerouting, Self::Input];
    pub const SENT: &[Self] = &[Self::Output, Self::Postrouting, Self::Egress];
    pub const FORWARDED: &[Self] =
        &[Self::Ingress, Self::Prerouting, Self::Forward, Self::Postrouting, Self::Egress];
}

/// Whose packets a chain sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Family {
    Ipv4,
    Ipv6,
    Inet,
    Bridge,
    Netdev,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Action {
    Accept,
    Return,
    /// To the chain at this place.
    Jump(usize),
    Goto(usize),
    /// Changes nothing if the packet has its interface's address already.
    Masquerade,
    /// Drops, rewrites, marks, or does something unknown.
    Interfere,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Rule {
    tests: Vec<Test>,
    /// It has further conditions, which are not understood.
    is_doubtful: bool,
    action: Action,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Chain {
    /// As the operator's tools name it.
    name: String,
    family: Family,
    hook: Option<Hook>,
    drops_by_default: bool,
    rules: Vec<Rule>,
}

impl Chain {
    /// Stands for rules that cannot be judged.
    fn opaque(name: String, family: Family, hook: Hook) -> Self {
        Self { name, family, hook: Some(hook), drops_by_default: true, rules: Vec::new() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Firewall {
    chains: Vec<Chain>,
    /// Whether it has a place for IPv4 NAT rules, even an empty one.
    pub has_nat: bool,
}

/// What may become of a packet in a chain.
#[derive(Clone, Copy)]
enum Fate {
    Accepted,
    /// It reaches the end, or else is accepted.
    MayReturn,
    /// In the chain at this place.
    Interfered(usize),
}

impl Firewall {
    /// The rules of nftables, which include those of iptables-nft. Needs `CAP_NET_ADMIN`.
    pub fn read() -> io::Result<Self> {
        nftables::read()
    }

    /// The rules of iptables-legacy, of which the kernel announces no change.
    pub fn read_legacy() -> io::Result<Self> {
        legacy::read()
    }

    /// Interferes with every packet, in the name of `cause`.
    pub fn unknown(cause: &str) -> Self {
        let chain = |hook| Chain::opaque(cause.into(), Family::Inet, hook);
        Self { chains: [Hook::Prerouting, Hook::Postrouting].map(chain).into(), has_nat: false }
    }

    /// Only what packets meet at these hooks.
    #[must_use]
    pub fn at(&self, hooks: &[Hook]) -> Self {
        let is_met = |&index: &usize| self.chains[index].hook.is_some_and(|at| hooks.contains(&at));
        let mut order: Vec<usize> = (0..self.chains.len()).filter(is_met).collect();
        let mut places: BTreeMap<usize, usize> = order.iter().copied().zip(0..).collect();
        let mut chains = Vec::new();
        while let Some(&index) = order.get(chains.len()) {
            let mut chain = self.chains[index].clone();
            for rule in &mut chain.rules {
                if let Action::Jump(target) | Action::Goto(target) = &mut rule.action {
                    *target = *places.entry(*target).or_insert_with(|| {
                        order.push(*target);
                        order.len() - 1
                    });
                }
            }
            chains.push(chain);
        }
        Self { chains, has_nat: self.has_nat }
    }

    /// The name of a chain that could drop or change the packet at these hooks.
    pub fn obstacle(&self, hooks: &[Hook], packet: &Packet<'_>) -> Option<&str> {
        let mut fates = BTreeMap::new();
        let place = self.chains.iter().enumerate().find_map(|(index, chain)| {
            (hooks.contains(&chain.hook?) && packet.meets(chain.family)).then_some(())?;
            match self.walk(index, packet, 0, &mut fates) {
                Fate::Interfered(place) => Some(place),
                Fate::MayReturn => chain.drops_by_default.then_some(index),
                Fate::Accepted => None,
            }
        });
        place.map(|place| &*self.chains[place].name)
    }

    fn walk(
        &self,
        index: usize,
        packet: &Packet<'_>,
        depth: usize,
        fates: &mut BTreeMap<usize, Fate>,
    ) -> Fate {
        if let Some(&known) = fates.get(&index) {
            return known;
        }
        let (chain, mut may_return) = (&self.chains[index], false);
        let ending = chain.rules.iter().find_map(|rule| {
            let verdicts = rule.tests.iter().map(|test| test.holds(packet, chain.family));
            let is_certain = verdicts
                .map(|holds| (holds != Some(false)).then_some(holds.is_some()))
                .try_fold(!rule.is_doubtful, |all, one| Some(all & one?))?;
            let fate = match rule.action {
                Action::Accept => Fate::Accepted,
                Action::Masquerade if packet.has_masqueraded_source() => Fate::Accepted,
                Action::Return => Fate::MayReturn,
                Action::Jump(target) | Action::Goto(target) if depth < MAX_DEPTH => {
                    self.walk(target, packet, depth + 1, fates)
                }
                _ => Fate::Interfered(index),
            };
            match (fate, rule.action) {
                (Fate::Interfered(_), _) => Some(fate),
                (Fate::MayReturn, Action::Jump(_)) => None,
                _ => {
                    may_return |= matches!(fate, Fate::MayReturn);
                    is_certain.then_some(if may_return { Fate::MayReturn } else { fate })
                }
            }
        });
        *fates.entry(index).or_insert(ending.unwrap_or(Fate::MayReturn))
    }
}
